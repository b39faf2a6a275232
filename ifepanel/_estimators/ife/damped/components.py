"""The principal components of Y - X.b, as b moves.

Both classes take a weighted stack (outcome, regressors) without additive effects.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ifepanel._core.layout import OnGrid
from ifepanel._core.linalg import (
    combine,
    flatten,
    orthonormal,
    principal_components,
)
from ifepanel._core.typing import Array
from ifepanel._factors.descent import Stopping
from ifepanel._factors.design import Design
from ifepanel._factors.incomplete import IncompleteProblem, Point

# A missing cell weighs this much of the ratio of noise to signal.
_ANCHOR = 0.1
_LARGE = 200
_ROUGH, _FINE = 1e-2, 1e-5


class Components(NamedTuple):
    """Unweighted loadings and factors, and whether they are at a minimum."""

    loadings: Array
    factors: Array
    converged: bool = True


class Tracker(Protocol):
    def moments(self, params: Array) -> Array:
        """The instruments' inner products with what the components leave."""

    def components(self, params: Array) -> Components: ...


class CompleteTracker:
    """For a complete grid whose weights are a product."""

    def __init__(
        self, design: Design, stack: Array, instruments: Array, n_factors: int
    ) -> None:
        assert design.scales is not None
        self._scales, self._count = design.scales, n_factors
        self._stack, self._instruments = stack, instruments
        self._products = flatten(instruments) @ flatten(stack).T
        self._last: tuple[Array, Array, Array] | None = None

    def _weighted(self, params: Array) -> tuple[Array, Array]:
        if self._last is None or not np.array_equal(params, self._last[0]):
            resid = combine(np.append(1, -params), self._stack)
            factors = self._followed(resid)
            if factors is None:
                factors = principal_components(resid, self._count)[1]
            self._last = params, resid @ factors, factors
        return self._last[1:]

    def _followed(self, resid: Array) -> Array | None:
        """The factors by subspace iteration from the last ones, if that is quicker."""
        if self._last is None or min(resid.shape) < _LARGE:
            return None
        factors, size = self._last[2], np.inf
        while True:
            image = resid.T @ (resid @ factors)
            strengths = factors.T @ image
            miss = np.linalg.solve(strengths, (image - factors @ strengths).T)
            previous, size = size, float(np.linalg.norm(miss))
            if size < 1e-13:
                return factors
            if size > previous / 3:
                return None
            factors = orthonormal(image)

    def components(self, params: Array) -> Components:
        sides = zip(self._weighted(params), self._scales, strict=True)
        loadings, factors = (side / scale[:, None] for side, scale in sides)
        return Components(loadings, factors)

    def moments(self, params: Array) -> Array:
        loadings, factors = self._weighted(params)
        common = flatten(self._instruments @ factors) @ loadings.ravel()
        return np.asarray(self._products @ np.append(1, -params) - common)


class IncompleteTracker:
    """Least squares over the observed cells, each fit starting from the one before.

    That minimum need not exist, since loadings can grow where nothing is observed. So
    missing cells count as zeros with a small weight, which vanishes with the noise.
    """

    def __init__(
        self,
        design: Design,
        stack: Array,
        instruments: Array,
        n_factors: int,
        start: Array,
        maxiter: int,
    ) -> None:
        self._design, self._maxiter = design, maxiter
        self._stack = design.unweigh(stack)
        self._instruments = flatten(design.weigh(instruments))
        weights = np.ones(design.shape) if design.weights is None else design.weights
        by_entity = weights.sum(axis=1) / design.observed.sum(axis=1)
        self._observed, self._missing = weights, ~design.observed * by_entity[:, None]
        self._anchor = _ANCHOR
        problem = self._problem(start)
        layout = problem.layout
        roots = layout.matrix(layout.root_weights)
        factors = principal_components(
            layout.matrix(problem.stack[0]) * roots, n_factors
        )[1]
        self._point: Point = problem.start(
            np.zeros(0), factors / roots.mean(axis=0)[:, None]
        )
        for _ in range(8):
            problem = self._fit(start, _ROUGH)[0]
            resid = self._resid(problem)
            noise = np.vdot(weights * resid, resid) / problem.total
            previous, self._anchor = self._anchor, _ANCHOR * min(float(noise), 1)
            if self._anchor > previous / 2:
                break

    def _problem(self, params: Array) -> IncompleteProblem:
        resid = combine(np.append(1, -params), self._stack)
        weights = self._observed + self._anchor * self._missing
        return IncompleteProblem(resid[None], OnGrid(weights), self._design.effects)

    def _fit(self, params: Array, tol: float) -> tuple[IncompleteProblem, bool]:
        problem, last = self._problem(params), self._point
        start = problem.point(last.params, last.factors, last.offset)
        run = problem.minimise(start, Stopping(tol, self._maxiter), near=tol < _ROUGH)
        self._point = run.point
        return problem, run.converged

    def _resid(self, problem: IncompleteProblem) -> Array:
        weights = problem.layout.weights
        return np.asarray(
            self._point.weighted_resid / np.where(weights > 0, weights, 1)
        )

    def components(self, params: Array) -> Components:
        problem, converged = self._fit(params, _FINE)
        loadings, factors = problem.sides(self._point.loadings, self._point.factors)
        return Components(loadings, factors, converged)

    def moments(self, params: Array) -> Array:
        resid = self._resid(self._fit(params, _FINE)[0])
        return np.asarray(self._instruments @ resid.ravel())
