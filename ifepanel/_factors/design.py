"""A panel regression as plain arrays."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ifepanel._core.cells import Cells
from ifepanel._core.layout import InRows, Layout, OnGrid
from ifepanel._core.linalg import flatten
from ifepanel._core.progress import steps
from ifepanel._core.typing import Array
from ifepanel._factors.groupings import is_nested, linked_sets
from ifepanel._factors.span import GridSpan, Span, WeightedSpan

WORKING_COPIES = 5
_SMALL_GRID = 20_000
_DENSE_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Effects:
    """The additive effects.

    Attributes
    ----------
    known_factors : (T, a)
        Each column has one slope per entity: ones for entity effects, trends.
    known_loadings : (N, b)
        Each column has one slope per period: ones for time effects.
    groups : (g, ...)
        Category codes from 0 of any other effects, held as the variables are.
    unfolded : Effects, optional
        The same effects before ``folded``, which are cheaper to remove from rows.
    """

    known_factors: Array
    known_loadings: Array
    groups: Array
    unfolded: "Effects | None" = None

    @property
    def present(self) -> bool:
        return bool(
            self.known_factors.size or self.known_loadings.size or self.groups.size
        )

    def folded(self, cells: Cells) -> "Effects":
        """Rewrite region-by-period effects as known loadings, and the mirror case.

        Such effects overlap the factors, and the bias terms must know that. The
        ``groups`` must be held in rows.
        """
        known, kept = [self.known_loadings, self.known_factors], []
        sides = cells.entities, cells.periods
        for position, codes in enumerate(self.groups):
            for axis in (0, 1):
                region = _regions(codes, sides[axis], sides[1 - axis])
                if region is not None:
                    dummies = region[:, None] == np.unique(region)
                    known[axis] = linalg.orth(np.hstack([known[axis], dummies]))
                    break
            else:
                kept.append(position)
        if len(kept) == len(self.groups):
            return self
        return Effects(known[1], known[0], self.groups[kept], self)


def _regions(codes: Array, own: Array, other: Array) -> Array | None:
    """Each of ``own``'s region, if the categories are regions by ``other``."""
    if not is_nested(codes, other):
        return None
    region = linked_sets(own, codes)[1]
    pairs = region[own].astype(np.int64) * (int(other.max()) + 1) + other
    return (
        region if is_nested(np.unique(pairs, return_inverse=True)[1], codes) else None
    )


@dataclass(frozen=True, eq=False)
class Design:
    """Outcome, regressors, weights and effects, on the N x T grid or in rows.

    Attributes
    ----------
    y : (N, T)
    x : (K, N, T)
        Both are zero in missing cells.
    weights : (N, T) or None
        Zero in missing cells; None for a complete, unweighted panel.
    effects : Effects
    times : (T,) or None
        Positions on the calendar, so that gaps show; None if periods have no order.
    level : int or None
        The position in ``x`` of a constant that the effects absorb. Its coefficient
        is the mean outcome, from which the model derives the intercept.
    rounding : (K,) or None
        The typical rounding error of each regressor's values.
    rows : Cells or None
        If given, every (N, T) above is (n,): one value for each of these cells. Only
        least squares and the removal of effects take such a design.
    """

    y: Array
    x: Array
    weights: Array | None
    effects: Effects
    times: Array | None
    level: int | None = None
    rounding: Array | None = None
    rows: Cells | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, which a worker can derive again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def shape(self) -> tuple[int, int]:
        return (
            (self.y.shape[0], self.y.shape[1]) if self.rows is None else self.rows.shape
        )

    @cached_property
    def on_grid(self) -> "Design":
        """The same design on the N x T grid; an error if memory cannot hold that."""
        if (cells := self.rows) is None:
            return self
        self.check_grid()
        weights = self.weights
        if weights is None and cells.positions is not None:
            weights = np.ones(cells.size)
        effects = replace(
            self.effects, groups=cells.spread(self.effects.groups), unfolded=None
        )
        return replace(
            self,
            y=cells.spread(self.y),
            x=cells.spread(self.x),
            weights=None if weights is None else cells.spread(weights),
            effects=effects,
            rows=None,
        )

    def check_grid(self) -> None:
        if not self.is_complete:
            self.cells.check_grid(WORKING_COPIES * (len(self.x) + 2))

    def held_for(self, n_factors: int) -> "Design":
        """The design in the form on which least squares is cheaper."""
        share = self.nobs / math.prod(self.shape)
        small = math.prod(self.shape) <= _SMALL_GRID
        dense = share == 1 or small or (n_factors and share >= _DENSE_SHARE)
        return self.on_grid if dense else self

    def gather(self, values: Array) -> Array:
        """Values as the design holds them, in the observed cells."""
        return self.cells.gather(values) if self.rows is None else values

    def hold(self, values: Array) -> Array:
        """The inverse of ``gather``."""
        return self.cells.spread(values) if self.rows is None else values

    @cached_property
    def layout(self) -> Layout:
        weights = np.ones(self.y.shape) if self.weights is None else self.weights
        return OnGrid(weights) if self.rows is None else InRows(weights, self.rows)

    @cached_property
    def observed(self) -> Array:
        if self.weights is None:
            return np.broadcast_to(True, self.y.shape)
        return np.asarray(self.weights > 0)

    @cached_property
    def nobs(self) -> int:
        return self.y.size if self.weights is None else int(self.observed.sum())

    @property
    def is_complete(self) -> bool:
        return self.nobs == math.prod(self.shape)

    @cached_property
    def cells(self) -> Cells:
        if self.rows is not None:
            return self.rows
        positions = None if self.is_complete else np.flatnonzero(self.observed)
        return Cells(self.shape, positions, self.times)

    @cached_property
    def root_weights(self) -> Array | None:
        return None if self.weights is None else np.sqrt(self.weights)

    @cached_property
    def scales(self) -> tuple[Array, Array] | None:
        """Entity and period factors of the root weights, if they are a product.

        With them, and no other effects, the problem is an unweighted one rescaled.
        """
        if len(self.effects.groups) or self.rows is not None or not self.is_complete:
            return None
        root = self.root_weights
        if root is None:
            return np.ones(self.shape[0]), np.ones(self.shape[1])
        rows, columns = root[:, 0], root[0] / root[0, 0]
        if np.allclose(np.outer(rows, columns), root, rtol=1e-13, atol=0):
            return rows, columns
        return None

    @property
    def slopes(self) -> Array:
        """Positions of the regressors that the solver estimates."""
        return np.array([k for k in range(len(self.x)) if k != self.level], dtype=int)

    @property
    def free_shape(self) -> tuple[int, int]:
        """The dimensions of the grid that the additive effects leave."""
        return (
            self.shape[0] - self.effects.known_loadings.shape[1],
            self.shape[1] - self.effects.known_factors.shape[1],
        )

    @property
    def noise(self) -> Array:
        """The length of each regressor's rounding errors."""
        if self.rounding is None:
            return np.zeros(len(self.x))
        total = self.nobs if self.weights is None else self.weights.sum()
        return np.asarray(self.rounding * np.sqrt(total))

    def factor_parameters(self, n_factors: int) -> int:
        """The r (N' + T' - r) free parameters of the common component."""
        return n_factors * (sum(self.free_shape) - n_factors)

    def calendar(self, purpose: str) -> Array:
        """The periods' positions, for a method that depends on their order."""
        return self.cells.calendar(purpose)

    def weigh(self, values: Array) -> Array:
        """Values times the root weights; the same array if there are none."""
        return values if self.root_weights is None else values * self.root_weights

    def unweigh(self, values: Array) -> Array:
        """The inverse of ``weigh``, with zeros in missing cells."""
        if self.root_weights is None:
            return values
        return np.asarray(values / np.where(self.observed, self.root_weights, np.inf))

    def means(self, stack: Array) -> Array:
        """The weighted mean of each variable of a stack."""
        if self.weights is None:
            return np.asarray(flatten(stack).mean(axis=1))
        return np.asarray(flatten(stack) @ self.weights.ravel() / self.weights.sum())

    def span(self, loadings: Array | None = None, factors: Array | None = None) -> Span:
        """All that the effects, and slopes on these loadings and factors, can fit."""
        if loadings is None or factors is None:
            return self._additive_span
        return self._span(self.effects, loadings, factors)

    @cached_property
    def _additive_span(self) -> Span:
        none = (np.zeros((size, 0)) for size in self.shape)
        return self._span(self.effects.unfolded or self.effects, *none)

    def _span(self, effects: Effects, loadings: Array, factors: Array) -> Span:
        rows = np.hstack([loadings, effects.known_loadings])
        columns = np.hstack([factors, effects.known_factors])
        if self.scales is not None:
            return GridSpan(rows, columns, *self.scales, self.root_weights)
        return WeightedSpan(rows, columns, effects.groups, self.layout)

    def within(self) -> Array:
        """The outcome and then the slopes' regressors, weighted, without effects."""
        stack = np.empty((1 + len(self.slopes), *self.y.shape))
        residual = self.span().residual if self.effects.present else self.weigh
        variables = [self.y, *(self.x[k] for k in self.slopes)]
        for values, target in zip(
            steps(variables, "Removing effects"), stack, strict=True
        ):
            target[...] = residual(values)
        return stack

    def subset(self, entities: Array, periods: Array) -> "Design":
        """The design on some entities and periods, given by position."""
        cells = (..., entities[:, None], periods)
        effects = Effects(
            _basis(self.effects.known_factors[periods]),
            _basis(self.effects.known_loadings[entities]),
            self.effects.groups[cells],
        )
        return replace(
            self,
            y=self.y[cells],
            x=np.ascontiguousarray(self.x[cells]),
            weights=None if self.weights is None else self.weights[cells],
            effects=effects,
            times=None if self.times is None else self.times[periods],
        )


def _basis(columns: Array) -> Array:
    return np.asarray(linalg.orth(columns)) if columns.size else columns
