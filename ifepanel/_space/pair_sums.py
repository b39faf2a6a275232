"""Kernel-weighted sums over pairs of entities, for a whole grid of bandwidths."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ifepanel._core.parallel import batches
from ifepanel._core.typing import Array
from ifepanel._space.kernels import Kernel
from ifepanel._space.metrics import BLOCK_CELLS, Metric, Pairs

_STORED_FLOATS = 2**25
_DENSE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class PairBlock:
    """Some pairs i <= k, and each bandwidth's weights for them."""

    first: Array
    second: Array
    weights: Array

    @cached_property
    def _window(self) -> tuple[slice, slice, Array] | None:
        """The rectangle that holds the pairs, if they fill enough of it."""
        rows = slice(int(self.first.min()), int(self.first.max()) + 1)
        columns = slice(rows.start, int(self.second.max()) + 1)
        if columns.stop - rows.stop < 0.1 * (rows.stop - rows.start):
            rows = columns  # a square product of a matrix with itself costs half
        width = columns.stop - columns.start
        cells = (rows.stop - rows.start) * width
        if len(self.first) < _DENSE_SHARE * cells or cells > 4 * BLOCK_CELLS:
            return None
        return (
            rows,
            columns,
            (self.first - rows.start) * width + self.second - rows.start,
        )

    def products(self, left: Array, right: Array) -> Array:
        """The inner product of row i of ``left`` and row k of ``right``, by pair."""
        if self._window is not None:
            rows, columns, cells = self._window
            return np.asarray((left[rows] @ right[columns].T).take(cells))
        return np.concatenate(
            [
                np.einsum("pt,pt->p", left[self.first[part]], right[self.second[part]])
                for part in batches(len(self.first), BLOCK_CELLS // left.shape[1])
            ]
        )

    def both_ways(self, left: Array, right: Array) -> Array:
        """``products`` of (i, k) plus those of (k, i)."""
        if left is right:
            return 2 * self.products(left, left)
        if self._window is not None and self._window[0] == self._window[1]:
            rows, _, cells = self._window
            square = left[rows] @ right[rows].T
            return np.asarray((square + square.T).take(cells))
        return self.products(np.hstack([left, right]), np.hstack([right, left]))


class PairGrid:
    """The blocks of a metric: stored if they are small, else made on each pass."""

    def __init__(self, metric: Metric, kernel: Kernel, bandwidths: Array) -> None:
        self.metric, self.kernel, self.bandwidths = metric, kernel, bandwidths
        stored, size = [], 0
        for block in self._generate():
            size += block.weights.size + 3 * len(block.first)
            if size > _STORED_FLOATS:
                break
            stored.append(block)
        self._stored = stored if size <= _STORED_FLOATS else None

    def blocks(self) -> Iterable[PairBlock]:
        return self._generate() if self._stored is None else self._stored

    def _generate(self) -> Iterator[PairBlock]:
        own = np.arange(self.metric.size)
        diagonal = Pairs(own, own, np.zeros(len(own)))
        found = self.metric.pairs(self.kernel.reach(self.bandwidths.max()))
        if len(own) ** 2 <= BLOCK_CELLS:
            yield self._weighted(
                Pairs(*map(np.concatenate, zip(diagonal, *found, strict=True)))
            )
            return
        yield self._weighted(diagonal)
        yield from (self._weighted(pairs) for pairs in found if len(pairs.first))

    def _weighted(self, pairs: Pairs) -> PairBlock:
        weights = np.array([self.kernel(pairs.distance, b) for b in self.bandwidths])
        # Sums take each pair both ways, which would count an entity's own term twice.
        weights[:, pairs.first == pairs.second] = 0.5
        return PairBlock(
            pairs.first.astype(np.intp), pairs.second.astype(np.intp), weights
        )
