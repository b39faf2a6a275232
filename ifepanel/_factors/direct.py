"""A Cholesky factor of the reduced normal equations, dense or banded.

Iteration is slow where entities and periods are weakly linked, as in a staircase of
spells. There few rows differ in their weights, or each touches only a few neighbouring
columns, and either makes a factorisation cheap.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ifepanel._core.layout import Layout
from ifepanel._core.linalg import row_products
from ifepanel._core.parallel import batches
from ifepanel._core.typing import Array

_BLOCK_FLOATS = 2**20
_NARROW = 128
_LEAST_STEP = 32
_MOST_FLOATS, _FLOATS_PER_CELL = 2**22, 8
# The equations are singular; the first of these shares of their diagonal that works.
_RIDGES = (1e-10, 1e-7, 1e-4, 1e-1, 1e2)


class _Stretch(NamedTuple):
    """Some patterns of weights, and the run of columns that holds them."""

    patterns: slice
    window: slice


class Plan:
    """What depends on the weights alone: rows' patterns and columns' order."""

    def __init__(self, layout: Layout) -> None:
        self._layout, operator = layout, layout.operator
        n_rows, size = layout.shape
        # Rows whose weights are proportional share a pattern. A chance match would
        # only slow the iteration that this factor serves.
        probe = np.column_stack([np.ones(size), np.random.default_rng(0).random(size)])
        totals, keys = (operator @ probe).T
        used = np.flatnonzero(totals > 0)
        _, first, pattern = np.unique(
            np.round(keys[used] / totals[used], 13), True, True
        )
        self._order, starts, ends = _narrow_order(operator[used[first]])
        ranking = np.argsort(starts, kind="stable")
        self._examples = used[first[ranking]]
        shares = totals[used] / totals[used[first]][pattern]
        members = np.argsort(ranking)[pattern], used
        self._members = sparse.csr_array((shares, members), (len(first), n_rows))
        self._blocks = list(_blocks(starts[ranking], ends[ranking], size))
        self._width = max(b.window.stop - b.window.start for b in self._blocks)

    def cost_in_iterations(self, row_width: int, column_width: int) -> float:
        """From rough counts of nanoseconds, on which only speed depends."""
        layout, product = self._layout, row_width * column_width
        size, band = layout.shape[1] * column_width, self._width * column_width
        stored = size * min(size, 2 * band)
        if stored > max(_MOST_FLOATS, _FLOATS_PER_CELL * layout.weights.size):
            return np.inf
        forming = sum(
            1e5
            + (window.stop - window.start) ** 2
            * (
                (rows.stop - rows.start) * (2 + column_width**2 / 10)
                + 4 * column_width**2
            )
            for rows, window in self._blocks
        )
        factoring = size * band**2 / (80 if self._is_dense else 10) + 6 * stored
        per_cell = 1.5 * product if sparse.issparse(layout.operator) else 0.2 * product
        iteration = 8e4 + layout.weights.size * (1.5 + per_cell)
        return float(
            (forming + factoring) / (iteration + 8 * layout.shape[0] * product)
        )

    @property
    def _is_dense(self) -> bool:
        return bool(3 * self._width > self._layout.shape[1])

    @cached_property
    def _weights(self) -> Any:
        return self._layout.operator[self._examples][:, self._order]

    def factorise(
        self, factors: Array, inverses: Array, loadings: Array, own: Array
    ) -> Callable[[Array], Array]:
        """Solves for (..., T, n) slopes.

        The rows regress on ``factors``, with ``inverses`` of their Gram matrices. The
        columns regress on ``loadings``, and ``own`` holds their diagonal blocks.
        """
        order, (count, width, _) = self._order, own.shape
        size, band = count * width, self._width * width
        if self._is_dense:
            storage = matrix = np.zeros((size, size))
        else:
            # A view with these strides is the square matrix, as far as the band goes.
            storage = np.zeros((size + 1, 2 * band))
            strides = (2 * band - 1) * storage.itemsize, storage.itemsize
            matrix = np.lib.stride_tricks.as_strided(storage[1:], (size, size), strides)
        blocks = matrix.reshape(count, width, count, width)
        squares = self._members @ row_products(loadings, loadings)
        squares = squares.reshape(-1, width, width).swapaxes(0, 1).copy()
        inverses, factors = inverses[self._examples], factors[order]
        for rows, window in self._blocks:
            weights = self._weights[rows, window]
            weights = weights.toarray() if sparse.issparse(weights) else weights
            weighted = weights[:, :, None] * factors[window]
            shared = weighted @ inverses[rows] @ weighted.swapaxes(1, 2)
            shared = np.ascontiguousarray(shared.transpose(1, 2, 0))
            blocks[window, :, window] -= shared[:, None] @ squares[:, rows]
        blocks[np.arange(count), :, np.arange(count)] += own[order]
        scale = np.einsum("tjj->tj", own[order]).ravel()
        lower = storage.T if self._is_dense else storage[1:, :band].T
        solve = _cholesky(lower, np.where(scale > 0, scale, 1), self._is_dense)

        def solved(slopes: Array) -> Array:
            found = solve(slopes[..., order, :].reshape(-1, size).T).T
            result = np.empty_like(slopes)
            result[..., order, :] = found.reshape(slopes.shape)
            return result

        return solved


def _cholesky(lower: Array, scale: Array, dense: bool) -> Callable[[Array], Array]:
    factorise, solve = (
        (lapack.dpotrf, lapack.dpotrs) if dense else (lapack.dpbtrf, lapack.dpbtrs)
    )
    diagonal = np.einsum("ii->i", lower) if dense else lower[0]
    for ridge in _RIDGES:
        diagonal += ridge * scale
        factor, failed = factorise(
            lower, lower=True, **{"clean": False} if dense else {}
        )
        if not failed:
            return partial(_substitute, factor, solve)
    return lambda right: right / scale[:, None]


def _substitute(factor: Array, solve: Any, right: Array) -> Array:
    if solve is lapack.dpotrs and right.shape[1] == 1:
        # For one vector this is twice as fast as the routine for matrices.
        half = blas.dtrsv(factor, right[:, 0], lower=True)
        return np.asarray(blas.dtrsv(factor, half, lower=True, trans=1)[:, None])
    return np.asarray(solve(factor, right, lower=True)[0]) if right.size else right


def _narrow_order(weights: Any) -> tuple[Array, Array, Array]:
    """An order of the columns, and where each row's weights start and end in it."""
    n_rows, size = weights.shape
    if size <= _NARROW:
        return np.arange(size), np.zeros(n_rows, dtype=int), np.full(n_rows, size)
    links = sparse.csr_array(weights)

    def spans(order: Array) -> tuple[Array, Array, Array]:
        places, firsts = np.argsort(order)[links.indices], links.indptr[:-1]
        starts = np.minimum.reduceat(places, firsts)
        return order, starts, np.maximum.reduceat(places, firsts) + 1

    def widest(found: tuple[Array, Array, Array]) -> int:
        return int(np.max(found[2] - found[1]))

    natural = spans(np.arange(size))
    if widest(natural) <= 2 * np.diff(links.indptr).max():
        return natural
    graph = sparse.block_array([[None, links.T], [links, None]], format="csr")
    nodes = reverse_cuthill_mckee(graph, symmetric_mode=True)
    return min(natural, spans(nodes[nodes < size]), key=widest)


def _blocks(starts: Array, ends: Array, size: int) -> Iterator[_Stretch]:
    """Runs of the sorted patterns that start near one another."""
    step = max(int(np.max(ends - starts)) // 2, _LEAST_STEP)
    edges = np.unique(np.searchsorted(starts, np.arange(0, size + step, step)))
    for low, high in pairwise(edges):
        window = slice(int(starts[low]), int(ends[low:high].max()))
        for part in batches(
            high - low, _BLOCK_FLOATS // (window.stop - window.start) ** 2
        ):
            yield _Stretch(slice(low + part.start, low + part.stop), window)
