"""Distances between entities by position, worked through in bounded memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ifepanel._core.parallel import batches
from ifepanel._core.progress import steps
from ifepanel._core.typing import Array
from ifepanel._space.kernels import Kernel

BLOCK_CELLS = 2**22
MIN_COMMON_PERIODS = 5
_FARTHEST_CORRELATION = 0.01
_SAMPLED_ENTITIES = 2000


class Pairs(NamedTuple):
    """Pairs of entities, with ``first < second``, and their distances."""

    first: Array
    second: Array
    distance: Array


class Metric(ABC):
    """A symmetric distance between ``size`` entities, zero on the diagonal.

    A subclass supplies ``between``. One that can find neighbours without looking
    at every pair also overrides ``pairs`` and sets ``finds_neighbours``.
    """

    name: str
    finds_neighbours = False

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of entities."""

    @abstractmethod
    def between(self, rows: Array, start: int = 0) -> Array:
        """Distances from the entities ``rows`` to entities ``start`` onwards."""

    def row_blocks(self) -> Iterator[slice]:
        """Groups of entities whose distances to all others fit in one block."""
        return batches(self.size, BLOCK_CELLS // self.size)

    def pairs(self, reach: float) -> Iterator[Pairs]:
        """Every pair no farther apart than ``reach``, a block at a time."""
        for block in self.row_blocks():
            distances = self.between(np.arange(block.start, block.stop), block.start)
            first, second = np.nonzero(np.triu(distances <= reach, 1))
            yield Pairs(
                first + block.start, second + block.start, distances[first, second]
            )

    def smooth(self, kernel: Kernel, bandwidth: float, values: Array) -> Array:
        """``K @ values`` for the N x N kernel weights K and an N x m array."""
        if self.finds_neighbours and kernel.support < np.inf:
            return self._smooth_sparse(kernel, bandwidth, values)
        smoothed = np.zeros(values.shape)
        for block in steps(list(self.row_blocks()), "Summing over pairs"):
            start, stop = block.start, block.stop
            weights = kernel(self.between(np.arange(start, stop), start), bandwidth)
            smoothed[block] += weights @ values[start:]
            smoothed[stop:] += weights[:, stop - start :].T @ values[block]
        return smoothed

    def _smooth_sparse(self, kernel: Kernel, bandwidth: float, values: Array) -> Array:
        values = np.ascontiguousarray(values, dtype=float)
        smoothed = values.copy()
        for first, second, distance in self.pairs(kernel.reach(bandwidth)):
            upper: Any = sparse.coo_array(
                (kernel(distance, bandwidth), (first, second)), (self.size, self.size)
            )
            smoothed += upper @ values
            smoothed += upper.T @ values
        return smoothed

    def radius(self, neighbours: Array) -> Array:
        """The distances within which an entity has, on average, so many others.

        Beyond a few thousand entities the average is over an evenly spaced sample.
        """
        n_sampled = min(self.size, _SAMPLED_ENTITIES, 8 * BLOCK_CELLS // self.size + 1)
        rows = np.linspace(0, self.size - 1, n_sampled).round().astype(int)
        distances = self.between(rows).ravel()
        distances = distances[np.isfinite(distances)]
        # Each sampled entity contributes its own zero.
        ranks = np.ceil((np.asarray(neighbours) + 1) * n_sampled).astype(int) - 1
        ranks = np.minimum(ranks, distances.size - 1)
        return np.asarray(np.partition(distances, ranks)[ranks])


@dataclass(frozen=True, eq=False)
class MatrixMetric(Metric):
    """Distances given as an N x N matrix."""

    matrix: Array
    name: str = "supplied matrix"

    @property
    def size(self) -> int:
        return len(self.matrix)

    def between(self, rows: Array, start: int = 0) -> Array:
        return self.matrix[rows, start:]


@dataclass(frozen=True, eq=False)
class CorrelationMetric(Metric):
    """min(1 / |rho|, 100) - 1 for residual correlations rho (Gong and Kim, sec. 4).

    Each pair uses its common periods. A pair with too few of them, or with an
    entity whose residuals are zero, is as far apart as the distance allows.
    """

    resid: Array
    observed: Array | None = None
    name: str = "correlation"

    @property
    def size(self) -> int:
        return len(self.resid)

    @cached_property
    def _unit_resid(self) -> Array:
        norms = np.linalg.norm(self.resid, axis=1, keepdims=True)
        # Residuals that are rounding error have no correlation to speak of.
        norms[norms <= 1e-10 * np.sqrt(np.mean(norms**2))] = np.inf
        return np.asarray(self.resid / norms)

    def correlations(self, rows: Array, start: int = 0) -> Array:
        """Residual correlations of the entities ``rows`` with ``start`` onwards."""
        left, right = self._unit_resid[rows], self._unit_resid[start:]
        products = left @ right.T
        if self.observed is None:
            return np.asarray(products)
        seen_left = self.observed[rows].astype(float)
        seen_right = self.observed[start:].astype(float)
        scale = np.sqrt((left**2 @ seen_right.T) * (seen_left @ (right**2).T))
        enough = min(MIN_COMMON_PERIODS, self.resid.shape[1])
        usable = (seen_left @ seen_right.T >= enough) & (scale > 0)
        return np.asarray(
            np.divide(products, scale, out=np.zeros_like(scale), where=usable)
        )

    def between(self, rows: Array, start: int = 0) -> Array:
        distances = self.correlations(rows, start)
        np.abs(distances, out=distances)
        np.clip(distances, _FARTHEST_CORRELATION, 1, out=distances)
        np.reciprocal(distances, out=distances)
        distances -= 1
        own = np.flatnonzero(rows >= start)
        distances[own, rows[own] - start] = 0
        return distances
