"""The additive effects of a likelihood: their sums, and their normal equations.

A vector of effects holds the entities' and then, under time effects, the periods'.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from ifepanel._core.typing import Array
from ifepanel._factors.design import linked_sets

# Takes (draws, m, effects) weighted totals to the effects that reproduce them.
Solver = Callable[[Array], Array]

_GRID_PER_ROW = 4
_LARGEST_DENSE_SIDE = 1000
_ITERATIONS, _TOLERANCE = 200, 1e-13


class _Sides(NamedTuple):
    """The longer side is eliminated; the ``free`` levels of the shorter one remain."""

    long: Array
    short: Array
    shape: tuple[int, int]
    long_part: slice
    short_part: slice
    free: Array


@dataclass(frozen=True, eq=False)
class EffectDummies:
    """Rows are sorted by entity. Both codes count from zero without gaps."""

    entity: Array
    period: Array | None

    @cached_property
    def counts(self) -> Array:
        """Each entity's number of rows."""
        return np.bincount(self.entity)

    @property
    def n_entities(self) -> int:
        return len(self.counts)

    @property
    def size(self) -> int:
        return int(self.adder.shape[0])

    @property
    def rank(self) -> int:
        return self.size - (0 if self.period is None else len(np.unique(self._bases)))

    @cached_property
    def bounds(self) -> Array:
        """Each entity's first row, and the number of rows at the end."""
        return np.concatenate([[0], np.cumsum(self.counts)])

    @cached_property
    def _entity_adder(self) -> Any:
        n_rows = len(self.entity)
        return sparse.csr_array((np.ones(n_rows), np.arange(n_rows), self.bounds))

    @cached_property
    def adder(self) -> Any:
        """The effects' dummies, as effects by rows."""
        if self.period is None:
            return self._entity_adder
        ends = np.arange(len(self.period) + 1)
        periods = sparse.csc_array((np.ones(len(self.period)), self.period, ends))
        return sparse.vstack([self._entity_adder, periods.tocsr()], format="csr")

    def by_entity(self, values: Array) -> Array:
        """Sums over each entity's rows."""
        return np.asarray(self._entity_adder @ values)

    def repeat(self, values: Array) -> Array:
        """Each entity's value on each of its rows."""
        return np.repeat(values, self.counts, axis=0)

    def totals(self, values: Array) -> Array:
        """Sums over each effect's rows."""
        return np.asarray(self.adder @ values)

    def parts(self, effects: Array) -> list[Array]:
        """Each row's entity effect, and its period effect if it has one."""
        own = self.repeat(effects[: self.n_entities])
        if self.period is None:
            return [own]
        return [own, effects[self.n_entities :].take(self.period, axis=0)]

    def spread(self, effects: Array) -> Array:
        """The sum of each row's effects."""
        total, *others = self.parts(effects)
        for other in others:
            total += other
        return total

    def solver(self, weights: Array) -> Solver:
        """For rows by draws of weights. Each linked set's first period is zero."""
        totals = self.totals(weights).T[:, None]
        if self.period is None:
            return lambda sums: np.asarray(sums / totals)
        sides, signs = self._sides, np.ones(self.size)
        signs[: self.n_entities] = -1
        long_totals = totals[..., sides.long_part]
        if sides.shape[0] * sides.shape[1] <= _GRID_PER_ROW * len(weights):
            solvers = [_on_grid(sides, weights, long_totals)]
        else:
            pairs = zip(weights.T, long_totals[:, 0], strict=True)
            solvers = [_scattered(sides, *pair) for pair in pairs]

        def solve(sums: Array) -> Array:
            pieces = zip(solvers, np.split(sums, len(solvers)), strict=True)
            effects = np.concatenate([solver(piece) for solver, piece in pieces])
            return np.asarray(effects - signs * effects[..., self._bases])

        return solve

    @cached_property
    def _bases(self) -> Array:
        """For each effect, the position of the first period that is linked to it."""
        assert self.period is not None
        of_period = linked_sets(self.period, self.entity)[1]
        of_entity = of_period[self.period[self.bounds[:-1]]]
        first = np.unique(of_period, return_index=True)[1]
        return np.asarray(self.n_entities + first[np.append(of_entity, of_period)])

    @cached_property
    def _sides(self) -> _Sides:
        assert self.period is not None
        count = self.n_entities
        sides = [
            (count, self.entity, slice(None, count)),
            (self.size - count, self.period, slice(count, None)),
        ]
        long, short = sorted(sides, key=lambda side: -side[0])
        # Holding the best-observed level of each set keeps the equations well scaled.
        order = np.argsort(-np.bincount(short[1]), kind="stable")
        held = np.unique(self._bases[short[2]][order], return_index=True)[1]
        free = np.sort(np.delete(order, held))
        return _Sides(long[1], short[1], (long[0], short[0]), long[2], short[2], free)


def solve_each(matrices: Array, vectors: Array) -> Array:
    """Solve a stack of systems, giving NaN for those that are singular."""
    try:
        return np.asarray(np.linalg.solve(matrices, vectors))
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(vectors.shape, np.nan)
        pairs = zip(matrices[:, None], vectors[:, None], strict=True)
        return np.concatenate([solve_each(*pair) for pair in pairs])


def _eliminating(sides: _Sides, shares: Any, totals: Array, reduced: Solver) -> Solver:
    """``shares`` holds the weights over their ``totals`` on the longer side."""

    def solve(sums: Array) -> Array:
        effects, long = np.zeros(sums.shape), sums[..., sides.long_part]
        short = effects[..., sides.short_part]
        rest = sums[..., sides.short_part] - long @ shares
        short[..., sides.free] = reduced(rest[..., sides.free])
        back = shares.T if sparse.issparse(shares) else shares.swapaxes(1, 2)
        effects[..., sides.long_part] = long / totals - short @ back
        return effects

    return solve


def _dense(links: Array, free: Array) -> Solver:
    """The Schur complement is the Laplacian of ``links``, which no rounding cancels."""
    diagonal = np.arange(links.shape[-1])
    links[..., diagonal, diagonal] = 0
    links[..., diagonal, diagonal] = -links.sum(axis=-1)
    matrices = -links[:, free[:, None], free]
    return lambda rest: solve_each(matrices, rest.swapaxes(1, 2)).swapaxes(1, 2)


def _on_grid(sides: _Sides, weights: Array, totals: Array) -> Solver:
    grid = np.zeros((weights.shape[1], *sides.shape))
    grid[:, sides.long, sides.short] = weights.T
    shares = grid / totals.swapaxes(1, 2)
    reduced = _dense(grid.swapaxes(1, 2) @ shares, sides.free)
    return _eliminating(sides, shares, totals, reduced)


def _scattered(sides: _Sides, weights: Array, totals: Array) -> Solver:
    """One draw, in memory linear in the rows."""
    cells = sides.long, sides.short
    grid = sparse.csr_array((weights, cells), sides.shape)
    shares = sparse.csr_array((weights / totals[sides.long], cells), sides.shape)
    if sides.shape[1] <= _LARGEST_DENSE_SIDE:
        dense = _dense((grid.T @ shares).toarray()[None], sides.free)
        solve = _eliminating(sides, shares, totals, lambda rest: dense(rest[None])[0])
    else:
        iterative = _LongSides(grid[:, sides.free], shares[:, sides.free])
        solve = _eliminating(sides, shares, totals, iterative)
    return lambda sums: solve(sums[0])[None]


class _LongSides:
    """Conjugate gradients are slow only on thin chains, whose factors stay sparse."""

    def __init__(self, grid: Any, shares: Any) -> None:
        self.grid, self.shares, self.factor = grid.T, shares, None
        self.diagonal = grid.sum(axis=0)

    def __call__(self, rest: Array) -> Array:
        return np.reshape([self._solve(vector) for vector in rest], rest.shape)

    def _solve(self, vector: Array) -> Array:
        if self.factor is None:
            roots = np.sqrt(self.diagonal)
            scaled = LinearOperator(
                (len(roots),) * 2,
                lambda v: v - self.grid @ (self.shares @ (v / roots)) / roots,
                dtype=float,
            )
            found, failed = cg(
                scaled, vector / roots, rtol=_TOLERANCE, maxiter=_ITERATIONS
            )
            if not failed:
                return np.asarray(found / roots)
            matrix = sparse.diags_array(self.diagonal) - self.grid @ self.shares
            try:
                self.factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A")
            except RuntimeError:
                return np.full(vector.shape, np.nan)
        assert self.factor is not None
        return np.asarray(self.factor.solve(vector))
