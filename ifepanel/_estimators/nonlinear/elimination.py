"""The normal equations of weighted entity and period effects, in linear memory.

The longer side is eliminated. What is left is the Laplacian of the links that it makes
between the levels of the shorter side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ifepanel._core.linalg import conjugate_gradients
from ifepanel._core.typing import Array

# Takes (draws, m, effects) weighted totals to the effects that reproduce them.
Solver = Callable[[Array], Array]

_GRID_PER_ROW = 4
_SHORT_SIDE, _LARGEST_DENSE_SIDE = 200, 1000
_ITERATIONS, _TOLERANCE = 100, 1e-13


class TwoSides(NamedTuple):
    """Each row's two levels, and where the two sides lie in a vector of effects.

    ``sets`` numbers the linked sets of the shorter side, and ``free`` lists its levels
    but for one in each set.
    """

    long: Array
    short: Array
    shape: tuple[int, int]
    long_part: slice
    short_part: slice
    sets: Array
    free: Array


def two_way_solvers(sides: TwoSides, weights: Array, totals: Array) -> list[Solver]:
    """One for all the draws, or one for each. ``totals`` are the longer side's."""
    cells = sides.long, sides.short
    if sides.shape[0] * sides.shape[1] <= _GRID_PER_ROW * len(weights):
        grids = np.zeros((weights.shape[1], *sides.shape))
        grids[:, cells[0], cells[1]] = weights.T
        if sides.shape[1] <= _SHORT_SIDE:
            direct = _dense(
                grids.swapaxes(1, 2) @ (grids / totals.swapaxes(1, 2)), sides.free
            )
            return [_eliminating(sides, grids, totals, direct)]
    else:
        grids = [sparse.csr_array((own, cells), sides.shape) for own in weights.T]  # type: ignore[assignment]
    return [
        _of_one_draw(_eliminating(sides, grid, own, _Laplacian(sides, grid, own)))
        for grid, own in zip(grids, totals[:, 0], strict=True)
    ]


def _of_one_draw(solve: Solver) -> Solver:
    return lambda sums: solve(sums[0])[None]


def solve_each(matrices: Array, vectors: Array) -> Array:
    """Solve a stack of systems, giving NaN for those that are singular."""
    try:
        return np.asarray(np.linalg.solve(matrices, vectors))
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(vectors.shape, np.nan)
        pairs = zip(matrices[:, None], vectors[:, None], strict=True)
        return np.concatenate([solve_each(*pair) for pair in pairs])


def _eliminating(sides: TwoSides, grid: Any, totals: Array, reduced: Solver) -> Solver:
    back = grid.T if grid.ndim == 2 else grid.swapaxes(1, 2)

    def solve(sums: Array) -> Array:
        effects, long = np.empty(sums.shape), sums[..., sides.long_part] / totals
        short = reduced(sums[..., sides.short_part] - long @ grid)
        effects[..., sides.short_part] = short
        effects[..., sides.long_part] = long - short @ back / totals
        return effects

    return solve


def _dense(links: Array, free: Array) -> Solver:
    """Taking the diagonal from the links leaves nothing for rounding to cancel."""
    diagonal = np.arange(links.shape[-1])
    links[..., diagonal, diagonal] = 0
    links[..., diagonal, diagonal] = -links.sum(axis=-1)
    matrices = -links[:, free[:, None], free]

    def solve(rest: Array) -> Array:
        levels = np.zeros(rest.shape)
        solved = solve_each(matrices, rest[..., free].swapaxes(1, 2))
        levels[..., free] = solved.swapaxes(1, 2)
        return levels

    return solve


class _Laplacian:
    """Conjugate gradients are slow only on thin chains, whose factors stay sparse."""

    def __init__(self, sides: TwoSides, grid: Any, totals: Array) -> None:
        self.sides, self.grid, self.totals = sides, grid, totals
        self.diagonal = grid.sum(axis=0)
        self.direct = self._factored() if sides.shape[1] <= _SHORT_SIDE else None

    def __call__(self, rest: Array) -> Array:
        levels = np.zeros(rest.shape)
        for level, vector in zip(levels, rest, strict=True):
            if self.direct is None and not self._iterate(vector, level):
                self.direct = self._factored()
        return levels if self.direct is None else self.direct(rest)

    def _iterate(self, vector: Array, level: Array) -> bool:
        sets, diagonal, grid = self.sides.sets, self.diagonal, self.grid

        def scaled(values: Array) -> Array:
            """Without the sum over each set, which only rounding leaves."""
            excess = np.bincount(sets, values) / np.bincount(sets, diagonal)
            return np.asarray(values / diagonal - excess[sets])

        step = conjugate_gradients(
            lambda v: diagonal * v - (grid @ v / self.totals) @ grid,
            scaled,
            vector := scaled(vector) * diagonal,
            _TOLERANCE * np.sqrt(vector**2 @ (1 / diagonal)),
            limit=_ITERATIONS,
        )
        level[:] = step.solution
        return step.solved

    def _factored(self) -> Solver:
        free = self.sides.free
        links = self.grid.T @ (sparse.diags_array(1 / self.totals) @ self.grid)
        if not sparse.issparse(links) or links.shape[0] <= _LARGEST_DENSE_SIDE:
            dense = _dense(sparse.coo_array(links).toarray()[None], free)
            return lambda rest: dense(rest[None])[0]
        matrix = (sparse.diags_array(self.diagonal) - links).tocsc()[free][:, free]
        try:
            factor = splu(matrix, "MMD_AT_PLUS_A")
        except RuntimeError:
            return lambda rest: np.full(rest.shape, np.nan)

        def solve(rest: Array) -> Array:
            levels = np.zeros(rest.shape)
            levels[:, free] = factor.solve(rest[:, free].T).T
            return levels

        return solve
