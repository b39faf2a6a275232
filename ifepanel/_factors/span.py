"""Weighted least squares on slopes by entity, slopes by period and categories.

A span holds every matrix ``U factors' + loadings C' + category effects``. With the
known loadings and factors it is the additive effects. With the estimated ones added
it is the tangent space of the model, and its residuals are Bai's Z.
"""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ifepanel._core.layout import Layout
from ifepanel._core.linalg import conjugate_gradients, orthonormal
from ifepanel._core.typing import Array
from ifepanel._factors.reduced import TRIAL_STEPS, ReducedSystem, RowRegression, Solver

EXACT = 1e-14


class InseparableError(ValueError):
    """A projection that rounding prevents."""


class Projection(NamedTuple):
    """Weighted residuals and the slopes that produced them."""

    resid: Array
    entity_slopes: Array
    period_slopes: Array


class Span(Protocol):
    """Both methods take unweighted values, as the design holds them."""

    def project(self, values: Array, tolerance: float = EXACT) -> Projection: ...

    def residual(self, values: Array) -> Array: ...


class GridSpan:
    """The closed form, for a complete grid whose weights are a product."""

    def __init__(
        self,
        loadings: Array,
        factors: Array,
        entity_scale: Array,
        period_scale: Array,
        root_weights: Array | None,
    ) -> None:
        self._root_weights = root_weights
        self._entity_scale = entity_scale[:, None]
        self._period_scale = period_scale[:, None]
        self._loadings = loadings * self._entity_scale
        self._factors = factors * self._period_scale
        self._left, self._right = map(orthonormal, (self._loadings, self._factors))

    def _split(self, values: Array) -> tuple[Array, Array, Array]:
        if self._root_weights is not None:
            values = values * self._root_weights
        left, right = self._left, self._right
        by_entity = values @ right
        by_period = (left.T @ values).T - right @ (by_entity.T @ left)
        resid = np.hstack([by_entity, left]) @ np.hstack([right, by_period]).T
        return np.subtract(values, resid, out=resid), by_entity, by_period

    def residual(self, values: Array) -> Array:
        return self._split(values)[0]

    def project(self, values: Array, tolerance: float = EXACT) -> Projection:
        resid, by_entity, by_period = self._split(values)
        by_entity = by_entity @ np.linalg.inv(self._factors.T @ self._right)
        by_period = by_period @ np.linalg.inv(self._loadings.T @ self._left)
        return Projection(
            resid, by_entity / self._entity_scale, by_period / self._period_scale
        )


class WeightedSpan:
    """Any weights and missing cells: eliminate the longer side, iterate on the rest.

    If that proves slow, a factorisation takes over, and serves every later variable.
    """

    def __init__(
        self, loadings: Array, factors: Array, groups: Array, layout: Layout
    ) -> None:
        layout = layout.tall
        if layout.flipped:
            loadings, factors = factors, loadings
        self._rows = RowRegression(factors, layout)
        self._system = ReducedSystem(self._rows, loadings, groups)
        self._jacobi = self._system.jacobi()
        self._direct: Solver | None = None

    def residual(self, values: Array) -> Array:
        return self.project(values).resid

    def project(self, values: Array, tolerance: float = EXACT) -> Projection:
        rows, system = self._rows, self._system
        resid, by_row = rows.fit(values)
        by_column = np.zeros((len(rows.columns), 0))
        length = np.sqrt(np.vdot(rows.weights * resid, resid))
        # A second pass removes what rounding left of large row effects.
        resid, refinement = rows.fit(resid)
        by_row += refinement
        if system.n_slopes or len(system.groups):
            solution, solved = self._solve(self._gradient(resid), tolerance * length)
            resid -= system.expand(solution)
            resid, shift = rows.fit(resid)
            by_row, by_column = by_row + shift, system.slopes(solution)
            if not solved:
                self._check(resid, length)
        resid *= rows.layout.root_weights
        if rows.layout.flipped:
            return Projection(resid, by_column, by_row)
        return Projection(resid, by_row, by_column)

    def _gradient(self, resid: Array) -> Array:
        return np.asarray(self._system.collect((self._rows.weights * resid)[None])[0])

    def _solve(self, target: Array, tolerance: float) -> tuple[Array, bool]:
        system, solution = self._system, np.zeros_like(target)
        iterate = partial(conjugate_gradients, system.apply, tolerance=tolerance)
        for limit in (lambda: TRIAL_STEPS, system.worth_of_direct):
            if self._direct is not None or system.calls_for_direct:
                break
            step = iterate(self._jacobi, target, limit=limit())
            solution += step.solution
            if step.solved or np.isinf(limit()):
                return solution, step.solved
            target = target - system.apply(step.solution)
        self._direct = self._direct or system.direct()
        step = iterate(self._direct, target, measure=self._jacobi)
        return solution + step.solution, step.solved

    def _check(self, resid: Array, length: float) -> None:
        gradient = self._gradient(resid)
        if not gradient @ self._jacobi(gradient) <= (1e-7 * length) ** 2:
            raise InseparableError(
                "The effects and factors could not be separated numerically: the "
                "observed cells link entities and periods too weakly, or the weights "
                "span too many orders of magnitude. Use fewer factors or effects, or "
                "drop the sparsest entities and periods."
            )
