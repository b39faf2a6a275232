"""Where the entities lie: subsets, shared places and spacing."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ifepanel._core.parallel import batches
from ifepanel._core.typing import Array
from ifepanel._space.kernels import TIE, Kernel
from ifepanel._space.metrics import BLOCK_CELLS, MatrixMetric, Metric
from ifepanel._space.neighbours import EuclideanMetric, GraphMetric

MAX_WHOLE = 1500
PATCH_SIZE = 750
MAX_PATCHES = 8
_MIN_SAMPLED = 64
_MOST_NEIGHBOURS = 8
_BINS = 2000


@dataclass(frozen=True, eq=False)
class _Subset(Metric):
    whole: Metric
    rows: Array

    @property
    def size(self) -> int:
        return len(self.rows)

    def between(self, rows: Array, start: int = 0) -> Array:
        distances = np.empty((len(rows), self.size - start))
        for block in batches(len(rows), BLOCK_CELLS // self.whole.size):
            to_all = self.whole.between(self.rows[rows[block]])
            distances[block] = to_all[:, self.rows[start:]]
        return distances


def subset(metric: Metric, rows: Array) -> Metric:
    if isinstance(metric, EuclideanMetric):
        return replace(metric, points=metric.points[rows])
    if isinstance(metric, GraphMetric):
        return metric.restricted(rows)
    return _Subset(metric, rows)


def distinct_places(metric: Metric) -> tuple[Metric, Array]:
    """The metric between distinct places, and the place of each entity.

    Every kernel gives full weight at distance zero, so a place acts as one entity.
    """
    if isinstance(metric, EuclideanMetric):
        points, places = np.unique(metric.points, axis=0, return_inverse=True)
        return replace(metric, points=points), places.ravel()
    if isinstance(metric, MatrixMetric) and (metric.matrix == 0).sum() > metric.size:
        # Zero alone is not enough: regions that share a border may be at distance 0.
        _, firsts, kinds = np.unique(
            metric.matrix, axis=0, return_index=True, return_inverse=True
        )
        rows, places = np.unique(firsts[kinds.ravel()], return_inverse=True)
        return replace(metric, matrix=metric.matrix[np.ix_(rows, rows)]), places
    return metric, np.arange(metric.size)


def _evenly_spaced(size: int, count: int) -> Array:
    return ((np.arange(count) + 0.5) * size / count).astype(int)


def patches(metric: Metric) -> list[tuple[Array, Array]]:
    """Rows and distances of all entities, or of a few compact groups of very many."""
    if metric.size <= MAX_WHOLE:
        everyone = np.arange(metric.size)
        return [(everyone, metric.between(everyone))]
    count = min(MAX_PATCHES, 2 * metric.size // PATCH_SIZE)
    from_centres = metric.between(_evenly_spaced(metric.size, count))
    groups = np.argsort(from_centres, axis=1, kind="stable")[:, :PATCH_SIZE]
    return [
        (rows, subset(metric, rows).between(np.arange(PATCH_SIZE))) for rows in groups
    ]


@dataclass(frozen=True, eq=False)
class Spacing:
    """The sorted finite distances from some of ``size`` points to all of them.

    ``closest`` has a row for each of those points: its smallest distances, in order.
    """

    distances: Array
    closest: Array
    size: int

    @classmethod
    def of_entities(cls, metric: Metric) -> "Spacing":
        """Exact up to about 2,000 entities, and from a sample of them beyond."""
        n_rows = min(metric.size, max(_MIN_SAMPLED, BLOCK_CELLS // metric.size))
        distances = metric.between(_evenly_spaced(metric.size, n_rows))
        few = np.arange(min(metric.size, _MOST_NEIGHBOURS + 1))
        closest = np.partition(distances, few, axis=1)[:, few]
        return cls(np.sort(distances[np.isfinite(distances)]), closest, metric.size)

    @classmethod
    def of_strangers(cls, size: int) -> "Spacing":
        """For points that are all infinitely far apart."""
        return cls(np.zeros(1), np.zeros((1, 1)), size)

    @classmethod
    def of_periods(cls, times: Array) -> "Spacing":
        """For periods at the given positions on the calendar."""
        return cls.of_entities(EuclideanMetric(times[:, None].astype(float)))

    @property
    def n_rows(self) -> int:
        return len(self.closest)

    @property
    def farthest(self) -> float:
        return float(self.distances[-1])

    @property
    def nearest(self) -> float:
        """The smallest positive distance, or zero if there is none."""
        return self._at(int(np.searchsorted(self.distances, 0, side="right")))

    def spans(self, bandwidths: Array) -> Array:
        """Whether each bandwidth reaches past every pair there is."""
        all_finite = len(self.distances) == self.n_rows * self.size
        return np.asarray(
            all_finite & ((bandwidths > self.farthest * TIE) | (self.size == 1))
        )

    def _at(self, rank: int) -> float:
        return float(self.distances[min(rank, len(self.distances) - 1)])

    def radius(self, neighbours: int) -> float:
        """The distance within which nine points in ten have so many others.

        A mean count would leave the sparse parts of clustered data unconnected.
        """
        needed = self.closest[:, : neighbours + 1]
        needed = np.where(np.isfinite(needed), needed, 0).max(axis=1)
        return float(np.quantile(needed, 0.9, method="inverted_cdf"))

    @property
    def smallest_gap(self) -> float:
        """The distance between the two closest points."""
        return self._at(self.n_rows)

    @cached_property
    def _histogram(self) -> tuple[Array, Array]:
        total = len(self.distances)
        starts = np.flatnonzero(np.diff(self.distances, prepend=-1))
        if len(starts) > _BINS:
            ranks = np.geomspace(self.n_rows, total, _BINS, endpoint=False)
            starts = np.unique(np.append(0, ranks.astype(int)))
        counts = np.diff(starts, append=total)
        return np.add.reduceat(self.distances, starts) / counts, counts

    def mean_square(self, kernel: Kernel, bandwidth: float) -> float:
        """The mean over all pairs of the squared weight: K-bar times l_n / n."""
        centres, counts = self._histogram
        total = counts @ kernel(centres, bandwidth) ** 2
        return float(total / (self.n_rows * self.size))

    def cutoff(self, share: float) -> float:
        """The cutoff that holds most nearly this share of all pairs.

        It lies midway between two distances, so rounding it changes nothing.
        """
        wanted = share * self.n_rows * self.size
        edge = self._at(int(wanted))
        fewer = int(np.searchsorted(self.distances, edge / TIE, side="left"))
        more = int(np.searchsorted(self.distances, edge * TIE, side="right"))
        count = fewer if fewer and wanted - fewer < more - wanted else more
        return (self._at(count - 1) + self._at(count)) / 2
