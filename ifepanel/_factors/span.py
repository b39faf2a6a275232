"""Weighted least squares on slopes by entity, slopes by period and categories.

A span holds every matrix ``U factors' + loadings C' + category effects``. With the
known loadings and factors it is the additive effects. With the estimated ones added
it is the tangent space of the model, and its residuals are Bai's Z.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ifepanel._core.linalg import conjugate_gradients, inverse_grams, orthonormal
from ifepanel._core.typing import Array

EXACT = 1e-14
SPARSE_SHARE = 0.05


class Projection(NamedTuple):
    """Weighted residuals and the slopes that produced them."""

    resid: Array
    entity_slopes: Array
    period_slopes: Array


class Span(Protocol):
    """Both methods take unweighted N x T values."""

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


class RowRegression:
    """Each row's own weighted regression on the same columns."""

    def __init__(self, columns: Array, weights: Array) -> None:
        self.columns, self.weights = columns, weights
        self._inverses = inverse_grams(weights, columns)

    def solve(self, moments: Array) -> Array:
        """Slopes, given each row's weighted products with the columns."""
        return np.asarray(np.einsum("ijk,ik->ij", self._inverses, moments))

    def fit(self, values: Array) -> tuple[Array, Array]:
        """Unweighted residuals and slopes."""
        slopes = self.solve((self.weights * values) @ self.columns)
        return values - slopes @ self.columns.T, slopes


class ReducedSystem:
    """Normal equations for the column and category terms, with rows eliminated.

    A vector of unknowns holds the T x n slopes on ``loadings``, then the effects of
    each grouping in turn.
    """

    def __init__(self, rows: RowRegression, loadings: Array, groups: Array) -> None:
        self.rows, self.loadings, self.groups = rows, loadings, groups
        self._columns = RowRegression(loadings, rows.weights.T)
        self._gauge = orthonormal(rows.columns)
        totals = [np.bincount(g.ravel(), rows.weights.ravel()) for g in groups]
        self._group_scale = 1 / np.concatenate(
            [np.empty(0), *(np.where(total > 0, total, np.inf) for total in totals)]
        )
        self._slope_shape = (rows.weights.shape[1], loadings.shape[1])
        self._ends = np.cumsum([np.prod(self._slope_shape), *map(len, totals)])
        self.size = int(self._ends[-1])

    def slopes(self, unknowns: Array) -> Array:
        """A view of the T x n block."""
        return unknowns[: self._ends[0]].reshape(self._slope_shape)

    def expand(self, unknowns: Array) -> Array:
        """The N x T matrix that the unknowns describe."""
        values = np.dot(self.loadings, self.slopes(unknowns).T)
        for codes, start in zip(self.groups, self._ends, strict=False):
            values += unknowns[start:][codes]
        return np.asarray(values)

    def collect(self, weighted: Array) -> Array:
        """The transpose of ``expand``."""
        sums = [np.bincount(codes.ravel(), weighted.ravel()) for codes in self.groups]
        return np.concatenate([(weighted.T @ self.loadings).ravel(), *sums])

    def precondition(self, gradient: Array) -> Array:
        """Block Jacobi, kept off the directions that the rows' slopes undo."""
        step = self._off_gauge(
            self._columns.solve(self._off_gauge(self.slopes(gradient)))
        )
        return np.concatenate(
            [step.ravel(), gradient[self._ends[0] :] * self._group_scale]
        )

    def _off_gauge(self, slopes: Array) -> Array:
        return np.asarray(slopes - self._gauge @ (self._gauge.T @ slopes))

    @cached_property
    def _cells(self) -> tuple[Array, Array, Array] | None:
        """The observed cells and their weights, if the grid is nearly empty."""
        weights = self.rows.weights
        if np.count_nonzero(weights) > SPARSE_SHARE * weights.size:
            return None
        rows, columns = np.nonzero(weights)
        return rows, columns, weights[rows, columns]

    def apply(self, unknowns: Array) -> Array:
        if self._cells is not None:
            return self._apply_by_cell(unknowns, *self._cells)
        return self.collect(self.rows.weights * self.rows.fit(self.expand(unknowns))[0])

    def _apply_by_cell(
        self, unknowns: Array, rows: Array, columns: Array, weights: Array
    ) -> Array:
        """A nearly empty grid is weakly linked, and takes thousands of iterations."""

        def totals(codes: Array, size: int, terms: Array) -> Array:
            sums = [np.bincount(codes, column, size) for column in terms.T]
            return np.array(sums).reshape(terms.shape[1], size).T

        n_rows, n_columns = self.rows.weights.shape
        loadings, factors = self.loadings[rows], self.rows.columns[columns]
        groups = self.groups[:, rows, columns]
        values = np.einsum("cn,cn->c", loadings, self.slopes(unknowns)[columns])
        for codes, start in zip(groups, self._ends, strict=False):
            values += unknowns[start:][codes]
        slopes = self.rows.solve(
            totals(rows, n_rows, (weights * values)[:, None] * factors)
        )
        resid = weights * (values - np.einsum("cm,cm->c", slopes[rows], factors))
        sums = [
            np.bincount(codes, resid, size)
            for codes, size in zip(groups, np.diff(self._ends), strict=True)
        ]
        by_column = totals(columns, n_columns, resid[:, None] * loadings)
        return np.concatenate([by_column.ravel(), *sums])


class WeightedSpan:
    """Any weights and missing cells: eliminate the longer side, iterate on the rest."""

    def __init__(
        self, loadings: Array, factors: Array, groups: Array, weights: Array
    ) -> None:
        self._flipped = weights.shape[0] < weights.shape[1]
        if self._flipped:
            loadings, factors = factors, loadings
            groups = np.ascontiguousarray(groups.transpose(0, 2, 1))
        self._orient: Callable[[Array], Array] = (
            _transposed_copy if self._flipped else np.asarray
        )
        self._rows = RowRegression(factors, self._orient(weights))
        self._system = ReducedSystem(self._rows, loadings, groups)

    @cached_property
    def _root_weights(self) -> Array:
        return np.sqrt(self._rows.weights)

    def residual(self, values: Array) -> Array:
        return self.project(values).resid

    def project(self, values: Array, tolerance: float = EXACT) -> Projection:
        rows, system = self._rows, self._system
        resid, by_row = rows.fit(self._orient(values))
        length = np.linalg.norm(self._root_weights * resid)
        # A second pass removes what rounding left of large row effects.
        resid, refinement = rows.fit(resid)
        step = conjugate_gradients(
            system.apply,
            system.precondition,
            system.collect(rows.weights * resid),
            tolerance * float(length),
        )
        resid, shift = rows.fit(resid - system.expand(step.solution))
        if not step.solved:
            self._check(resid, float(length))
        by_row, by_column = by_row + refinement + shift, system.slopes(step.solution)
        resid = self._orient(resid * self._root_weights)
        if self._flipped:
            return Projection(resid, by_column, by_row)
        return Projection(resid, by_row, by_column)

    def _check(self, resid: Array, length: float) -> None:
        gradient = self._system.collect(self._rows.weights * resid)
        if not gradient @ self._system.precondition(gradient) <= (1e-7 * length) ** 2:
            raise ValueError(
                "The effects and factors could not be separated numerically: the "
                "observed cells link entities and periods too weakly, or the weights "
                "span too many orders of magnitude. Use fewer factors or effects, or "
                "drop the sparsest entities and periods."
            )


def _transposed_copy(values: Array) -> Array:
    return np.ascontiguousarray(values.T)
