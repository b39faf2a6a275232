"""Tree and graph searches against dense distance matrices."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from ifepanel._space import neighbours
from ifepanel._space.kernels import KERNELS, get_kernel
from ifepanel._space.neighbours import EuclideanMetric, GraphMetric, SphereMetric


def plane(rng):
    points = rng.integers(0, 25, (150, 2)).astype(float)
    return EuclideanMetric(points), cdist(points, points), [0, 1, 2**0.5, 5, 1e300]


def globe(rng):
    lat, lon = rng.uniform(-90, 90, 150), rng.uniform(-180, 360, 150)
    north, east = np.radians(lat), np.radians(lon)
    haversine = np.sin((north[:, None] - north) / 2) ** 2 + (
        np.outer(np.cos(north), np.cos(north)) * np.sin((east[:, None] - east) / 2) ** 2
    )
    dense = 2 * 6371.0088 * np.arcsin(np.sqrt(haversine))
    return SphereMetric.from_degrees(lat, lon), dense, [0, 900, 6000, 30000]


def network(rng):
    linked = np.triu(rng.random((90, 90)) < 0.025, 1)
    linked |= linked.T
    dense = np.where(linked, 1, np.inf)
    np.fill_diagonal(dense, 0)
    for via in range(90):
        dense = np.minimum(dense, dense[:, [via]] + dense[via])
    nodes = rng.permutation(90)[:70]
    metric = GraphMetric(sparse.csr_array(linked), nodes)
    return metric, dense[np.ix_(nodes, nodes)], [0, 0.5, 1, 2.5, 4, 1e300]


@pytest.mark.parametrize("block_cells", [2**22, 200])
@pytest.mark.parametrize("make", [plane, globe, network])
def test_search_equals_the_dense_matrix(make, block_cells, monkeypatch):
    monkeypatch.setattr(neighbours, "BLOCK_CELLS", block_cells)
    rng = np.random.default_rng(0)
    metric, dense, reaches = make(rng)
    rows = np.array([7, 2, 40])
    np.testing.assert_allclose(metric.between(rows, 5), dense[rows, 5:], rtol=1e-10)
    values = rng.normal(size=(metric.size, 3))
    for reach in reaches:
        found = np.zeros(dense.shape)
        for first, second, distance in metric.pairs(reach):
            np.add.at(found, (first, second), 1)
            np.testing.assert_allclose(distance, dense[first, second], rtol=1e-10)
        np.testing.assert_array_equal(found, np.triu(dense <= reach, 1))
        for kernel in KERNELS["bartlett"], get_kernel(lambda x: np.exp(-x)):
            np.testing.assert_allclose(
                metric.smooth(kernel, reach, values),
                kernel(dense, reach) @ values,
                atol=1e-9,
            )


@pytest.mark.parametrize("make", [plane, globe])
def test_a_pair_exactly_at_the_reach_is_found(make):
    metric, _, _ = make(np.random.default_rng(1))
    dense = metric.between(np.arange(metric.size))
    for reach in dense[0, 1:30]:
        found = sum(len(pairs.first) for pairs in metric.pairs(reach))
        assert found == np.triu(dense <= reach, 1).sum()


def test_one_place_under_two_names_is_at_distance_zero():
    metric = SphereMetric.from_degrees(
        np.array([10.0, 10, 90, 90]), np.array([-170.0, 190, 0, 77])
    )
    dense = metric.between(np.arange(4))
    assert dense[0, 1] == dense[2, 3] == 0
