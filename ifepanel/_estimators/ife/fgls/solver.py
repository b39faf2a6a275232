"""Generalised least squares, with or without factors, for any inverse covariance.

The objective is r' Omega^-1 r, where r is the weighted Y - X.b - L F' net of the
additive effects. Without factors that is Bai, Choi and Liao's estimator on demeaned
data; with them it is the objective of Bai and Liao's section 3.4.2.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ifepanel._core.linalg import (
    combine,
    conjugate_gradients,
    flatten,
    invert_triangular,
    orthonormal,
    triangular_factor,
)
from ifepanel._core.typing import Array
from ifepanel._factors.fit import Fit
from ifepanel._factors.least_squares import normalise
from ifepanel._factors.reduced import RowRegression

_ROUNDING = 1e-13
_PROJECTION_TOLERANCE = 1e-9
_ABSORBED = 1e-12


def generalised_least_squares(
    fit: Fit, inverse: Callable[[Array], Array], deviations: Array
) -> tuple[Fit, Array, Array]:
    """The new fit, the slopes' covariance, and their weights on the errors.

    ``inverse`` multiplies (N, T) values by Omega^-1, and ``deviations`` holds the
    (N, 1) roots of Omega's diagonal.
    """
    design = fit._design
    x = design.within()[1:]
    # Orthonormal regressors keep the normal equations well conditioned.
    to_slopes = invert_triangular(triangular_factor(x / deviations))
    x = combine(to_slopes.T, x)
    if fit.n_factors:
        problem = _WeightedProblem(fit, x, inverse, deviations)
        point, converged, iterations = problem.minimise()
        shift, (information, solved) = (
            point.shift,
            _Tangent(problem, point).information(),
        )
        loadings, factors = normalise(design, point.loadings, point.factors)
        fit = replace(
            fit,
            resid=point.resid,
            loadings=loadings,
            factors=factors,
            converged=fit.converged and converged,
            _iterations=iterations,
        )
    else:
        solved = flatten(
            np.array([inverse(regressor) for regressor in x]).reshape(x.shape)
        )
        information = solved @ flatten(x).T
        shift = np.linalg.solve(information, solved @ fit.resid.ravel())
        fit = replace(fit, resid=fit.resid - combine(shift, x))
    if np.linalg.eigvalsh(information).min(initial=1) < _ABSORBED:
        raise ValueError(
            "Under the FGLS weights the factors absorb a regressor, so its coefficient "
            "is not identified. Use fewer factors, or a higher threshold."
        )
    params = fit.params.copy()
    params[design.slopes] += to_slopes @ shift
    cov = to_slopes @ np.linalg.solve(information, to_slopes.T)
    sensitivity = to_slopes @ np.linalg.solve(information, solved)
    return replace(fit, params=params), cov, sensitivity.reshape(x.shape)


@dataclass(frozen=True, eq=False)
class _WeightedPoint:
    """``shift`` is the slopes' move from least squares; ``solved`` is Omega^-1 r."""

    shift: Array
    loadings: Array
    factors: Array
    resid: Array
    solved: Array

    @property
    def objective(self) -> float:
        return float(np.vdot(self.resid, self.solved))


class _WeightedProblem:
    """Newton's method in a trust region, from the least-squares fit."""

    def __init__(
        self, fit: Fit, x: Array, inverse: Callable[[Array], Array], deviations: Array
    ) -> None:
        self.fit, self.x, self.inverse = fit, x, inverse
        self.design = design = fit._design
        # Takes unweighted values to weighted ones without additive effects.
        self.within = design.span().residual
        self.precisions = design.weigh(np.ones(design.shape) / deviations) ** 2

    def within_transposed(self, values: Array) -> Array:
        return self.design.weigh(self.within(self.design.unweigh(values)))

    def _moved(
        self, point: _WeightedPoint, step: tuple[Array, Array, Array]
    ) -> _WeightedPoint:
        shift, by_entity, by_period = step
        loadings = point.loadings + by_entity
        # Updating by the change spares the residuals the rounding of large factors.
        change = by_entity @ point.factors.T + loadings @ by_period.T
        resid = point.resid - combine(shift, self.x) - self.within(change)
        loadings, factors = normalise(self.design, loadings, point.factors + by_period)
        return _WeightedPoint(
            point.shift + shift, loadings, factors, resid, self.inverse(resid)
        )

    def minimise(self) -> tuple[_WeightedPoint, bool, int]:
        fit, stopping = self.fit, self.fit._stopping
        shift, solved = np.zeros(len(self.x)), self.inverse(fit.resid)
        point = _WeightedPoint(shift, fit.loadings, fit.factors, fit.resid, solved)
        radius = math.sqrt(point.objective) / 2
        for iteration in range(stopping.maxiter):
            tangent, length = _Tangent(self, point), math.sqrt(point.objective)
            gradient = tangent.collect(point.solved)
            slope = math.sqrt(abs(gradient @ tangent.precondition(gradient)))
            enough = max(stopping.tol, _ROUNDING) * length
            if slope <= enough:
                return point, True, iteration
            accuracy = max(slope * min(0.1, math.sqrt(slope / length)), enough / 10)
            step = conjugate_gradients(
                tangent.hessian, tangent.precondition, gradient, accuracy, radius
            )
            trial = self._moved(point, tangent.split(step.solution))
            noise = _ROUNDING * point.objective
            agreement = (point.objective - trial.objective + noise) / (
                step.gain + noise
            )
            if agreement < 0.25:
                radius = step.length / 4
            elif agreement > 0.75:
                radius = max(radius, 2 * step.length)
            if agreement > 0:
                point = trial
        return point, False, stopping.maxiter


class _Tangent:
    """Moves of the slopes, loadings and factors from a point, as one vector."""

    def __init__(self, problem: _WeightedProblem, point: _WeightedPoint) -> None:
        self.problem, self.point = problem, point
        known = problem.design.effects
        self._by_entity = RowRegression(point.factors, problem.precisions)
        self._by_period = RowRegression(point.loadings, problem.precisions.T)
        # Moves along these change nothing, or nothing that other moves cannot.
        self._idle_loadings = orthonormal(known.known_loadings)
        self._idle_factors = orthonormal(
            np.hstack([point.factors, known.known_factors])
        )
        self._pull = problem.within_transposed(point.solved)

    def split(self, move: Array) -> tuple[Array, Array, Array]:
        point, count = self.point, len(self.problem.x)
        moves = move[count:].reshape(-1, point.factors.shape[1])
        return move[:count], moves[: len(point.loadings)], moves[len(point.loadings) :]

    def expand(self, move: Array) -> Array:
        """The first-order change in the fitted values."""
        (shift, by_entity, by_period), point = self.split(move), self.point
        common = by_entity @ point.factors.T + point.loadings @ by_period.T
        return np.asarray(combine(shift, self.problem.x) + self.problem.within(common))

    def collect(self, values: Array) -> Array:
        """The transpose of ``expand``."""
        point, cells = self.point, self.problem.within_transposed(values)
        return _joined(
            flatten(self.problem.x) @ values.ravel(),
            cells @ point.factors,
            cells.T @ point.loadings,
        )

    def gauss_newton(self, move: Array) -> Array:
        return self.collect(self.problem.inverse(self.expand(move)))

    def hessian(self, move: Array) -> Array:
        shift, by_entity, by_period = self.split(move)
        bend = _joined(0 * shift, self._pull @ by_period, self._pull.T @ by_entity)
        return np.asarray(self.gauss_newton(move) - bend)

    def precondition(self, gradient: Array, slopes: float = 1) -> Array:
        """The diagonal blocks of the problem with a diagonal Omega, inverted."""
        shift, by_entity, by_period = self.split(gradient)
        return _joined(
            slopes * shift,
            _solve_off(self._by_entity, self._idle_loadings, by_entity),
            _solve_off(self._by_period, self._idle_factors, by_period),
        )

    def information(self) -> tuple[Array, Array]:
        """Z' Omega^-1 Z and Omega^-1 Z, for the GLS residuals Z of X on L A' + B F'."""
        x, inverse = self.problem.x, self.problem.inverse
        projected, solved = np.empty_like(x), np.empty_like(x)
        for k, regressor in enumerate(x):
            # The error in the result is of the order of this tolerance squared.
            step = conjugate_gradients(
                self.gauss_newton,
                lambda gradient: self.precondition(gradient, slopes=0),
                self.collect(inverse(regressor)),
                _PROJECTION_TOLERANCE,
            )
            projected[k] = regressor - self.expand(step.solution)
            solved[k] = inverse(projected[k])
        return flatten(projected) @ flatten(solved).T, flatten(solved)


def _joined(*parts: Array) -> Array:
    return np.concatenate([part.ravel() for part in parts])


def _solve_off(regression: RowRegression, idle: Array, moments: Array) -> Array:
    slopes = regression.solve(moments - idle @ (idle.T @ moments))
    return np.asarray(slopes - idle @ (idle.T @ slopes))
