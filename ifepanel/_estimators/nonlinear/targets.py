"""What is estimated: the coefficients, or average effects (section 3.5)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.information import Precision
from ifepanel._estimators.nonlinear.sample import LikelihoodSample, Parameters


class Target(ABC):
    """A function of the parameters, with one value for each row of the results."""

    @abstractmethod
    def values(self, draws: Parameters) -> Array:
        """The values, regressors by draws, for parameters with a column a draw."""

    @abstractmethod
    def cov(self, precision: Precision) -> Array:
        """The covariance of the estimated values."""

    @abstractmethod
    def bias_from_effects(self, at: Parameters, bias: Array, variance: Array) -> Array:
        """The bias left if the effects have this bias and variance in each row."""

    @abstractmethod
    def part(self, rows: Array, estimate: Parameters) -> Array:
        """The values for the rows of a mask, times those rows' share of the data."""

    def of_halves(self, halves: list[tuple[Array, Parameters]]) -> Array:
        """The mean of the values in two halves, given their rows and estimates."""
        return np.asarray(np.mean([self.at(estimate) for _, estimate in halves], 0))

    def at(self, estimate: Parameters) -> Array:
        """The values for one set of parameters."""
        column = Parameters(estimate.coef[:, None], estimate.effects[:, None])
        return self.values(column)[:, 0]


@dataclass(frozen=True, eq=False)
class Coefficients(Target):
    """The coefficients, theta."""

    sample: LikelihoodSample

    def values(self, draws: Parameters) -> Array:
        return draws.coef

    def cov(self, precision: Precision) -> Array:
        information = precision.information
        root = information.to_coef
        if self.sample.weights is not None:
            # Sampling weights make a score's variance their product with its weight.
            spread = np.sqrt(self.sample.weighted(information.weights))
            root = root @ information.columns.T * spread
        return np.asarray(root @ root.T)

    def bias_from_effects(self, at: Parameters, bias: Array, variance: Array) -> Array:
        return np.zeros(len(at.coef))

    def part(self, rows: Array, estimate: Parameters) -> Array:
        return np.asarray(self.at(estimate) * rows.mean())


@dataclass(frozen=True, eq=False)
class Average(Target):
    """Effects on the mean outcome, averaged over the rows.

    The ``weights`` sum to less than one by the weight of the entities whose outcome
    never varies, which have no effect.
    """

    sample: LikelihoodSample
    weights: Array

    @abstractmethod
    def _derivative(self, at: Parameters, order: int) -> Array:
        """A derivative of each row's weighted effects in its index."""

    @abstractmethod
    def _gradients(self, at: Parameters) -> tuple[Array, Array]:
        """Derivatives of the averages in the coefficients and the effects."""

    def _sensitivities(self, precision: Precision) -> tuple[Array, Array]:
        """To the coefficients as the effects follow them; and to each row's score."""
        information = precision.information
        by_coef, by_effects = self._gradients(precision.estimate)
        by_score = self.sample.effects.spread(information.solve(by_effects))
        return by_coef - information.means.T @ by_effects, by_score

    def _variances(self, precision: Precision) -> Array:
        """Of the rows' scores. Counts seldom have the variance of their model."""
        if precision.observed and self.sample.family.is_binary:
            return self.sample.weighted(precision.information.weights)
        return precision.score**2

    def cov(self, precision: Precision) -> Array:
        """The delta method over the coefficients and every effect."""
        information = precision.information
        by_coef, by_score = self._sensitivities(precision)
        by_score += information.columns @ (information.to_coef.T @ by_coef)
        return np.asarray(by_score.T * self._variances(precision) @ by_score)

    def with_coefficients(self, precision: Precision, coef_cov: Array) -> Array:
        """``cov``, with all that moves with the coefficients taken from ``coef_cov``.

        The effects' errors do, unless the scores' variances are their information.
        """
        information = precision.information
        by_coef, by_score = self._sensitivities(precision)
        roots = np.sqrt(self._variances(precision))[:, None]
        columns, own = roots * information.columns, roots * by_score
        shared = np.linalg.lstsq(columns, own, rcond=None)[0]
        own -= columns @ shared
        by_coef += np.linalg.solve(information.to_coef.T, shared)
        return np.asarray(by_coef.T @ coef_cov @ by_coef + own.T @ own)

    def bias_from_effects(self, at: Parameters, bias: Array, variance: Array) -> Array:
        first, second = (self._derivative(at, order) for order in (1, 2))
        return np.asarray(bias @ first + variance @ second / 2)

    def part(self, rows: Array, estimate: Parameters) -> Array:
        return replace(self, weights=self.weights * rows).at(estimate)

    def of_halves(self, halves: list[tuple[Array, Parameters]]) -> Array:
        # Halves of an odd number overlap, and then cover more than the whole.
        covered = sum(self.weights @ rows for rows, _ in halves) / self.weights.sum()
        return np.asarray(sum(self.part(*half) for half in halves) / covered)


@dataclass(frozen=True, eq=False)
class AverageEffects(Average):
    """The effect of each column, moved alone.

    Attributes
    ----------
    points : ndarray
        The regressors at which each row of the sample is evaluated.
    discrete : ndarray
        Which regressors get a change from 0 to 1 and not a derivative.
    """

    points: Array
    discrete: Array

    def values(self, draws: Parameters) -> Array:
        family, index = self.sample.family, self.sample.index(draws, self.points)
        values: Array = draws.coef * (self.weights @ family.slope(index))
        for column in np.flatnonzero(self.discrete):
            coef = draws.coef[column]
            off = index - self.points[:, [column]] * coef
            values[column] = self.weights @ (family.mean(off + coef) - family.mean(off))
        return values

    def _derivative(self, at: Parameters, order: int) -> Array:
        index = self.sample.index(at, self.points)
        derivative = self.sample.family.mean_derivative
        rows = np.outer(derivative(index, order + 1), at.coef)
        for column in np.flatnonzero(self.discrete):
            off = index - self.points[:, column] * at.coef[column]
            on = off + at.coef[column]
            rows[:, column] = derivative(on, order) - derivative(off, order)
        return np.asarray(rows * self.weights[:, None])

    def _gradients(self, at: Parameters) -> tuple[Array, Array]:
        index, slope = self.sample.index(at, self.points), self.sample.family.slope
        rows = self._derivative(at, 1)
        by_coef = self.points.T @ rows
        by_coef += self.weights @ slope(index) * np.eye(len(self.discrete))
        for column in np.flatnonzero(self.discrete):
            on = index + (1 - self.points[:, column]) * at.coef[column]
            by_coef[column, column] = self.weights @ slope(on)
        return by_coef, self.sample.effects.totals(rows)
