"""What is estimated: the coefficients, or average effects (section 3.5)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.information import Precision
from ifepanel._estimators.nonlinear.links import Link
from ifepanel._estimators.nonlinear.sample import BinarySample, Parameters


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
        """The bias left by estimated entity effects with this bias and variance."""

    @abstractmethod
    def part_without(self, period: int, estimate: Parameters) -> Array:
        """The values for the other periods, times those periods' share of the data."""

    def at(self, estimate: Parameters) -> Array:
        """The values for one set of parameters."""
        column = Parameters(estimate.coef[:, None], estimate.effects[:, None])
        return self.values(column)[:, 0]


@dataclass(frozen=True, eq=False)
class Coefficients(Target):
    """The coefficients, theta."""

    sample: BinarySample

    def values(self, draws: Parameters) -> Array:
        return draws.coef[self.sample.n_dummies :]

    def cov(self, precision: Precision) -> Array:
        root = precision.information.to_coef[self.sample.n_dummies :]
        return np.asarray(root @ root.T)

    def bias_from_effects(self, at: Parameters, bias: Array, variance: Array) -> Array:
        return np.zeros(len(at.coef) - self.sample.n_dummies)

    def part_without(self, period: int, estimate: Parameters) -> Array:
        return np.asarray(self.at(estimate) * np.mean(self.sample.period != period))


@dataclass(frozen=True, eq=False)
class Average(Target):
    """Effects on the probability of a one, averaged over the rows.

    The ``weights`` sum to less than one by the weight of the entities whose outcome
    never varies, which have no effect.
    """

    sample: BinarySample
    link: Link
    weights: Array

    @abstractmethod
    def _derivative(self, at: Parameters, order: int) -> Array:
        """A derivative of each row's weighted effects in its entity effect."""

    @abstractmethod
    def _gradients(self, at: Parameters) -> tuple[Array, Array]:
        """Derivatives of the averages in the coefficients and the entity effects."""

    def cov(self, precision: Precision) -> Array:
        """The delta method over the coefficients and every entity effect."""
        information = precision.information
        by_coef, by_effects = self._gradients(precision.estimate)
        by_slopes = information.to_coef.T @ (by_coef - information.means.T @ by_effects)
        per_score = by_effects / information.entity_weights[:, None]
        if precision.observed:
            return np.asarray(by_slopes.T @ by_slopes + by_effects.T @ per_score)
        influence = information.columns @ by_slopes + self.sample.spread(per_score)
        influence *= precision.score[:, None]
        return np.asarray(influence.T @ influence)

    def with_coefficients(self, precision: Precision, coef_cov: Array) -> Array:
        """``cov``, with the coefficients' part taken from ``coef_cov``."""
        information = precision.information
        by_coef, by_effects = self._gradients(precision.estimate)
        by_slopes = information.to_coef.T @ (by_coef - information.means.T @ by_effects)
        root = information.to_coef[self.sample.n_dummies :]
        units = np.linalg.norm(root, axis=1, keepdims=True)
        gradient = np.linalg.lstsq((root / units).T, by_slopes, rcond=None)[0] / units
        change = gradient.T @ (coef_cov - root @ root.T) @ gradient
        return np.asarray(self.cov(precision) + change)

    def bias_from_effects(self, at: Parameters, bias: Array, variance: Array) -> Array:
        first, second = (self.sample.totals(self._derivative(at, n)) for n in (1, 2))
        return np.asarray(bias @ first + variance @ second / 2)

    def part_without(self, period: int, estimate: Parameters) -> Array:
        weights = np.where(self.sample.period == period, 0, self.weights)
        return replace(self, weights=weights).at(estimate)


@dataclass(frozen=True, eq=False)
class AverageEffects(Average):
    """The effect of each column, moved alone.

    Attributes
    ----------
    points : ndarray
        The regressors at which each row of the sample is evaluated.
    discrete : ndarray
        Which reported regressors get a change from 0 to 1 and not a derivative.
    """

    points: Array
    discrete: Array

    def values(self, draws: Parameters) -> Array:
        index = self._index(draws)
        density = self.weights @ self.link.pdf(index)
        values: Array = draws.coef[self.sample.n_dummies :] * density
        for position, column in self._discrete_columns():
            coef = draws.coef[column]
            off = index - self.points[:, [column]] * coef
            change = self.link.cdf(off + coef) - self.link.cdf(off)
            values[position] = self.weights @ change
        return values

    def _index(self, estimate: Parameters) -> Array:
        effects = self.sample.spread(estimate.effects)
        return np.asarray(self.points @ estimate.coef + effects)

    def _discrete_columns(self) -> list[tuple[int, int]]:
        """Positions among the reported regressors, and among all columns."""
        positions = np.flatnonzero(self.discrete).tolist()
        return [(position, position + self.sample.n_dummies) for position in positions]

    def _derivative(self, at: Parameters, order: int) -> Array:
        index, derivative = self._index(at), self.link.cdf_derivative
        rows = np.outer(derivative(index, order + 1), at.coef[self.sample.n_dummies :])
        for position, column in self._discrete_columns():
            off = index - self.points[:, column] * at.coef[column]
            on = off + at.coef[column]
            rows[:, position] = derivative(on, order) - derivative(off, order)
        return np.asarray(rows * self.weights[:, None])

    def _gradients(self, at: Parameters) -> tuple[Array, Array]:
        index, rows = self._index(at), self._derivative(at, 1)
        by_coef = self.points.T @ rows
        density = self.weights @ self.link.pdf(index)
        by_coef[self.sample.n_dummies :] += density * np.eye(len(self.discrete))
        for position, column in self._discrete_columns():
            on = index + (1 - self.points[:, column]) * at.coef[column]
            by_coef[column, position] = self.weights @ self.link.pdf(on)
        return by_coef, self.sample.totals(rows)
