"""Distances whose neighbours are found by search, without an N x N matrix."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ifepanel._core.parallel import batches
from ifepanel._core.typing import Array
from ifepanel._space.kernels import Kernel
from ifepanel._space.metrics import BLOCK_CELLS, Metric, Pairs

EARTH_RADIUS_KM = 6371.0088
_PROBED_POINTS = 256
# Above this share of all pairs, dense blocks beat a sparse product.
_DENSE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class EuclideanMetric(Metric):
    """Straight-line distances between the rows of ``points``."""

    points: Array
    name: str = "Euclidean"
    finds_neighbours: bool = True

    @property
    def size(self) -> int:
        return len(self.points)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points)

    def _from_chord(self, chord: Array) -> Array:
        return chord

    def _to_chord(self, distance: float) -> float:
        return distance

    def _measure(self, first: Array, second: Array) -> Array:
        # One formula serves blocks and pairs, so that they agree on a kernel's edge.
        squares = np.zeros(np.broadcast_shapes(first.shape, second.shape))
        for axis in self.points.T:
            gaps = axis[first] - axis[second]
            squares += np.square(gaps, out=gaps)
        return self._from_chord(np.sqrt(squares, out=squares))

    def between(self, rows: Array, start: int = 0) -> Array:
        return self._measure(rows[:, None], np.arange(start, self.size))

    def _search_radius(self, reach: float) -> float:
        """A little more than is needed: the tree rounds in its own way."""
        diameter = float(np.linalg.norm(np.ptp(self.points, axis=0)))
        return min(self._to_chord(reach), diameter) * (1 + 1e-9)

    def _mean_count(self, radius: float) -> float:
        probes = self.points[self._tree.indices[:: self.size // _PROBED_POINTS + 1]]
        counts = self._tree.query_ball_point(probes, radius, return_length=True)
        return float(counts.mean())

    def _candidates(self, radius: float) -> Iterator[tuple[Array, Array]]:
        count = self._mean_count(radius)
        if count * self.size <= 2 * BLOCK_CELLS:
            found = self._tree.query_pairs(radius, output_type="ndarray")
            yield found[:, 0], found[:, 1]
            return
        for block in batches(self.size, int(BLOCK_CELLS / count)):
            rows = self._tree.indices[block]
            found = type(self._tree)(self.points[rows]).sparse_distance_matrix(
                self._tree, radius, output_type="ndarray"
            )
            first, second = rows[found["i"]], found["j"]
            upper = first < second
            yield first[upper], second[upper]

    def pairs(self, reach: float) -> Iterator[Pairs]:
        for first, second in self._candidates(self._search_radius(reach)):
            distance = self._measure(first, second)
            near = distance <= reach
            yield Pairs(first[near], second[near], distance[near])

    def smooth(self, kernel: Kernel, bandwidth: float, values: Array) -> Array:
        count = self._mean_count(self._search_radius(kernel.reach(bandwidth)))
        if count > _DENSE_SHARE * self.size:
            blockwise = replace(self, finds_neighbours=False)
            return Metric.smooth(blockwise, kernel, bandwidth, values)
        return super().smooth(kernel, bandwidth, values)


@dataclass(frozen=True, eq=False)
class SphereMetric(EuclideanMetric):
    """Great-circle distances in km between unit vectors."""

    name: str = "great-circle, km"

    @classmethod
    def from_degrees(cls, latitude: Array, longitude: Array) -> "SphereMetric":
        """The metric for points given by latitude and longitude."""
        north, east = np.radians(latitude), np.radians(longitude % 360)
        ring = np.where(np.abs(latitude) == 90, 0.0, np.cos(north))
        axes = ring * np.cos(east), ring * np.sin(east), np.sin(north)
        return cls(np.column_stack(axes))

    def _from_chord(self, chord: Array) -> Array:
        chord /= 2
        np.arcsin(np.minimum(chord, 1, out=chord), out=chord)
        chord *= 2 * EARTH_RADIUS_KM
        return chord

    def _to_chord(self, distance: float) -> float:
        return 2 * math.sin(min(distance / EARTH_RADIUS_KM, math.pi) / 2)


@dataclass(frozen=True, eq=False)
class GraphMetric(Metric):
    """The fewest links between the ``nodes`` of a graph; infinite if there is no path.

    ``links`` is a symmetric boolean CSR matrix. Paths may pass through nodes that
    are not among ``nodes``, so dropping an entity moves no others apart.
    """

    links: Any
    nodes: Array
    name: str = "graph, links"
    finds_neighbours = True

    @property
    def size(self) -> int:
        return len(self.nodes)

    def between(self, rows: Array, start: int = 0) -> Array:
        from scipy.sparse.csgraph import dijkstra

        distances = np.empty((len(rows), self.size - start))
        for block in batches(len(rows), BLOCK_CELLS // self.links.shape[0]):
            steps = dijkstra(
                self.links, indices=self.nodes[rows[block]], unweighted=True
            )
            distances[block] = steps[:, self.nodes[start:]]
        return distances

    def restricted(self, rows: Array) -> "GraphMetric":
        """The same distances among ``rows``, on as little of the graph as they need."""
        from scipy.sparse.csgraph import dijkstra

        nodes = self.nodes[rows]
        steps = dijkstra(self.links, indices=nodes[0], unweighted=True)
        # No shortest path within a ball strays beyond twice its radius.
        kept = np.flatnonzero(steps <= 2 * steps[nodes].max())
        return GraphMetric(self.links[kept][:, kept], np.searchsorted(kept, nodes))

    def pairs(self, reach: float) -> Iterator[Pairs]:
        n_nodes = self.links.shape[0]
        position = np.full(n_nodes, -1)
        position[self.nodes] = np.arange(self.size)
        identity = sparse.eye_array(n_nodes, dtype=bool, format="csr")
        for block in batches(self.size, 4 * BLOCK_CELLS // n_nodes):
            ring = previous = identity[self.nodes[block]]
            steps = 1
            while steps <= reach and ring.nnz:
                # A link leads only to the ring before, the same ring or the next.
                previous, ring = ring, (ring @ self.links) > (ring + previous)
                rows, columns = ring.nonzero()
                first, second = rows + block.start, position[columns]
                upper = first < second
                yield Pairs(
                    first[upper], second[upper], np.full(upper.sum(), float(steps))
                )
                steps += 1
