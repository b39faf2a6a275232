"""A panel regression as plain arrays."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from ifepanel._core.cells import Cells
from ifepanel._core.linalg import flatten
from ifepanel._core.typing import Array
from ifepanel._factors.span import GridSpan, Span, WeightedSpan


@dataclass(frozen=True, eq=False)
class Effects:
    """The additive effects.

    Attributes
    ----------
    known_factors : (T, a)
        Each column has one slope per entity: ones for entity effects, trends.
    known_loadings : (N, b)
        Each column has one slope per period: ones for time effects.
    groups : (g, N, T)
        Category codes from 0 of any other effects.
    """

    known_factors: Array
    known_loadings: Array
    groups: Array

    @property
    def present(self) -> bool:
        return bool(
            self.known_factors.size or self.known_loadings.size or self.groups.size
        )

    def transposed(self) -> "Effects":
        return Effects(
            self.known_loadings, self.known_factors, self.groups.transpose(0, 2, 1)
        )

    def folded(self, observed: Array) -> "Effects":
        """Rewrite region-by-period effects as known loadings, and the mirror case.

        Such effects overlap the factors, and the bias terms must know that.
        """
        effects = self
        for seen in (observed, observed.T):
            effects = effects._fold_into_loadings(seen).transposed()
        return effects

    def _fold_into_loadings(self, observed: Array) -> "Effects":
        if not len(self.groups):
            return self
        n_entities, n_periods = observed.shape
        rows, columns = np.nonzero(observed)
        loadings, kept = self.known_loadings, []
        for position, group in enumerate(self.groups):
            codes = group[observed]
            nodes = n_entities + codes.max() + 1
            links = sparse.coo_array(
                (np.ones(len(rows)), (rows, n_entities + codes)), (nodes, nodes)
            )
            region = connected_components(links, directed=False)[1][:n_entities]
            cells = region[rows] * n_periods + columns
            if is_nested(codes, cells) and is_nested(cells, codes):
                dummies = region[:, None] == np.unique(region)
                loadings = linalg.orth(np.hstack([loadings, dummies]))
            else:
                kept.append(position)
        return Effects(self.known_factors, loadings, self.groups[kept])


def is_nested(fine: Array, coarse: Array) -> bool:
    """Whether each category of ``fine`` lies within one category of ``coarse``."""
    parent = np.zeros(fine.max() + 1, dtype=coarse.dtype)
    parent[fine] = coarse
    return bool((parent[fine] == coarse).all())


@dataclass(frozen=True, eq=False)
class Design:
    """Outcome, regressors, weights and effects on the N x T grid.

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
    """

    y: Array
    x: Array
    weights: Array | None
    effects: Effects
    times: Array | None
    level: int | None = None
    rounding: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.y.shape[0], self.y.shape[1]

    @cached_property
    def observed(self) -> Array:
        if self.weights is None:
            return np.broadcast_to(True, self.shape)
        return np.asarray(self.weights > 0)

    @cached_property
    def nobs(self) -> int:
        return self.y.size if self.weights is None else int(self.observed.sum())

    @property
    def is_complete(self) -> bool:
        return self.nobs == self.y.size

    @cached_property
    def cells(self) -> Cells:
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
        if len(self.effects.groups) or not self.is_complete:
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
        rows, columns = self.effects.known_loadings, self.effects.known_factors
        if loadings is not None and factors is not None:
            rows, columns = np.hstack([loadings, rows]), np.hstack([factors, columns])
        if self.scales is not None:
            return GridSpan(rows, columns, *self.scales, self.root_weights)
        weights = np.ones(self.shape) if self.weights is None else self.weights
        return WeightedSpan(rows, columns, self.effects.groups, weights)

    def within(self) -> Array:
        """The outcome and then the slopes' regressors, weighted, without effects."""
        stack = np.empty((1 + len(self.slopes), *self.shape))
        residual = self.span().residual if self.effects.present else self.weigh
        for target, values in zip(
            stack, [self.y, *(self.x[k] for k in self.slopes)], strict=True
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


def supported_rows(groupings: list[tuple[Array, int]], size: int) -> Array:
    """Drop, until none is left, the categories that their own parameters fit exactly.

    Each grouping is the rows' category codes and the parameters per category.
    """
    kept = np.ones(size, dtype=bool)
    while True:
        before = kept.sum()
        for codes, parameters in groupings:
            thin = np.bincount(codes, kept) <= parameters
            if thin.any():
                kept &= ~thin[codes]
        if kept.sum() == before:
            return kept
