"""Normal equations for slopes by row, slopes by column and categories.

Each row's slopes are eliminated exactly, which leaves a system for the shorter side.
"""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ifepanel._core.layout import Layout, OnGrid
from ifepanel._core.linalg import (
    invert_grams,
    orthonormal,
    weighted_grams,
)
from ifepanel._core.typing import Array
from ifepanel._factors.direct import Plan

Solver = Callable[[Array], Array]

# Most systems are solved in so many iterations, before a factorisation is even planned.
TRIAL_STEPS = 20
_SMALL_SYSTEM, _SMALL_PANEL = 250, 20_000
_CHAIN_STEPS = 100


class RowRegression:
    """Each row's own weighted regression on the same columns, or on each of a batch."""

    def __init__(self, columns: Array, weights: Array | Layout) -> None:
        self.columns = columns
        self.layout = weights if isinstance(weights, Layout) else OnGrid(weights)
        self.weights = self.layout.weights
        self.grams = weighted_grams(self.layout.operator, columns)

    @cached_property
    def inverses(self) -> Array:
        return invert_grams(self.grams)

    def take(self, members: Array) -> "RowRegression":
        """Part of a batch, given by sorted positions."""
        if len(members) == len(self.columns):
            return self
        part = copy.copy(self)
        part.columns, part.inverses = self.columns[members], self.inverses[members]
        return part

    def solve(self, moments: Array) -> Array:
        """Slopes, given each row's weighted products with the columns."""
        return np.asarray(np.einsum("...ijk,...ik->...ij", self.inverses, moments))

    def fit(self, values: Array) -> tuple[Array, Array]:
        """Unweighted residuals and slopes."""
        slopes = self.solve(self.layout.matrix(self.weights * values) @ self.columns)
        fitted = self.layout.outer(slopes, self.columns)
        return np.subtract(values, fitted, out=fitted), slopes


class ReducedSystem:
    """The equations for the column and category terms.

    A vector of unknowns holds the T x n slopes on ``loadings``, then the effects of
    each grouping in turn.
    """

    def __init__(self, rows: RowRegression, loadings: Array, groups: Array) -> None:
        self.rows, self.loadings, self.groups = rows, loadings, groups
        self.layout = layout = rows.layout
        self.columns = RowRegression(loadings, layout.transposed)
        totals = [np.bincount(g.ravel(), layout.weights.ravel()) for g in groups]
        self.group_totals = np.concatenate([np.empty(0), *totals])
        self._slope_shape = (layout.shape[1], loadings.shape[1])
        self.n_slopes = layout.shape[1] * loadings.shape[1]
        self._starts = (
            np.cumsum([self.n_slopes, *map(len, totals)])[:-1] if totals else ()
        )

    def slopes(self, unknowns: Array) -> Array:
        """A view of the T x n block."""
        return unknowns[..., : self.n_slopes].reshape(
            *unknowns.shape[:-1], *self._slope_shape
        )

    def _categories(self, unknowns: Array) -> Array:
        pairs = zip(self.groups, self._starts, strict=True)
        return np.asarray(sum(unknowns[start:][codes] for codes, start in pairs))

    def _category_sums(self, weighted: Array) -> list[Array]:
        return [np.bincount(codes.ravel(), weighted.ravel()) for codes in self.groups]

    def expand(self, unknowns: Array, skipped: int = 0) -> Array:
        """The variable that the unknowns describe, without the first loadings' part."""
        sides = self.loadings[:, skipped:], self.slopes(unknowns)[:, skipped:]
        values = self.layout.outer(*sides)
        if len(self.groups):
            values += self._categories(unknowns)
        return values

    def collect(self, weighted: Array) -> Array:
        """The transpose of ``expand``, for a stack of variables."""
        slopes = self.layout.transposed.times(weighted, self.loadings)
        slopes = slopes.reshape(len(weighted), self.n_slopes)
        if not len(self.groups):
            return slopes
        sums = [np.concatenate(self._category_sums(values)) for values in weighted]
        return np.hstack([slopes, np.reshape(sums, (-1, len(self.group_totals)))])

    def collect_fitted(self, by_row: Array) -> Array:
        """The slopes' part of ``collect``, for the fit of each set of row slopes."""
        across, factors = self.layout.transposed, self.rows.columns
        parts = [across.through(factors, slopes, self.loadings) for slopes in by_row]
        return np.reshape(parts, (len(by_row), self.n_slopes))

    def respond(
        self, unknowns: Array, moments: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """The system's product with the unknowns, and the rows' slopes that go with it.

        ``moments`` adds to what those slopes must fit. Only categories need a pass
        over the cells' values; the rest are products with the weights.
        """
        layout, across = self.layout, self.layout.transposed
        slopes, factors = self.slopes(unknowns), self.rows.columns
        moments = moments + layout.through(self.loadings, slopes, factors)
        image = np.einsum("tjk,tk->tj", self.columns.grams, slopes)
        if len(self.groups):
            categories = self._categories(unknowns)
            weighted = layout.weights * categories
            moments = moments + layout.matrix(weighted) @ factors
            image += across.matrix(weighted) @ self.loadings
        by_row = self.rows.solve(moments)
        image -= across.through(factors, by_row, self.loadings)
        if not len(self.groups):
            return image.ravel(), by_row
        categories += layout.outer(
            np.hstack([self.loadings, by_row]), np.hstack([slopes, -factors])
        )
        sums = self._category_sums(layout.weights * categories)
        return np.concatenate([image.ravel(), *sums]), by_row

    def apply(self, unknowns: Array) -> Array:
        return self.respond(unknowns)[0]

    @cached_property
    def _gauge(self) -> Array:
        return orthonormal(self.rows.columns)

    def _preconditioner(self, solve: Solver) -> Solver:
        """Kept off the directions that the rows' slopes undo."""
        totals = np.where(self.group_totals > 0, self.group_totals, np.inf)

        def off_gauge(slopes: Array) -> Array:
            return np.asarray(slopes - self._gauge @ (self._gauge.T @ slopes))

        def precondition(gradient: Array) -> Array:
            step = np.empty_like(gradient)
            solved = off_gauge(solve(off_gauge(self.slopes(gradient))))
            step[..., : self.n_slopes] = solved.reshape(*step.shape[:-1], self.n_slopes)
            step[..., self.n_slopes :] = gradient[..., self.n_slopes :] / totals
            return step

        return precondition

    def jacobi(self, ridge: Array | None = None) -> Solver:
        """Each column's own block, with a ``ridge`` added to it."""
        if ridge is None:
            return self._preconditioner(self.columns.solve)
        inverses = invert_grams(self.columns.grams + ridge)
        return self._preconditioner(
            lambda slopes: np.einsum("tjk,...tk->...tj", inverses, slopes)
        )

    def direct(self, ridge: Array | float = 0.0) -> Solver:
        """A factorisation, which is all but exact unless there are categories."""
        solve = self._plan.factorise(
            self.rows.columns,
            self.rows.inverses,
            self.loadings,
            self.columns.grams + ridge,
        )
        return self._preconditioner(solve)

    @property
    def _plan(self) -> Plan:
        return self.layout.once(Plan, lambda: Plan(self.layout))

    @property
    def calls_for_direct(self) -> bool:
        """Whether ``direct`` is too cheap, or iteration too slow, to put it off."""
        if self.n_slopes <= _SMALL_SYSTEM and self.layout.weights.size <= _SMALL_PANEL:
            return self.worth_of_direct() < TRIAL_STEPS
        coupled = self.n_slopes > 0 and self.rows.columns.size > 0
        return (
            coupled and self.layout.is_chain and self.worth_of_direct() < _CHAIN_STEPS
        )

    def worth_of_direct(self) -> float:
        """How many iterations cost as much as ``direct``; infinite if it is no use."""
        widths = self.rows.columns.shape[1], self.loadings.shape[1]
        return self._plan.cost_in_iterations(*widths) if min(widths) else np.inf
