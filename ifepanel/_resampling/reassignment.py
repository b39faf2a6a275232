"""Give each entity another's whole path."""

import numpy as np

from ifepanel._core.cells import Cells
from ifepanel._core.typing import Array


def keeping_neighbours(distances: Array, rng: np.random.Generator) -> Array:
    """A random donor for each entity, such that neighbours' donors are neighbours.

    The entities are put in two independent random orders, in each of which neighbours
    lie close together. The k-th of one order takes the path of the k-th of the other.
    """
    finite = np.isfinite(distances)
    distances = np.where(finite, distances, 2 * distances[finite].max() + 1)
    donors = np.empty(len(distances), dtype=int)
    donors[_halving_order(distances, rng)] = _halving_order(distances, rng)
    return donors


def _halving_order(distances: Array, rng: np.random.Generator) -> Array:
    """Split every group in halves along a random long axis, again and again."""
    order = rng.permutation(len(distances))
    groups = [(0, len(order))]
    while groups:
        start, stop = groups.pop()
        if stop - start < 2:
            continue
        members = order[start:stop]
        one = members[rng.integers(len(members))]
        other = members[distances[one, members].argmax()]
        along = distances[one, members] ** 2 - distances[other, members] ** 2
        order[start:stop] = members[
            np.argsort(rng.choice([-1, 1]) * along, kind="stable")
        ]
        middle = (start + stop + 1) // 2
        groups += [(start, middle), (middle, stop)]
    return order


def moved_paths(cells: Cells, donors: Array) -> Array:
    """For each sorted row, its donor's row in the same or the nearest period."""
    donor = donors[cells.entities]
    wanted = donor * cells.shape[1] + cells.periods
    if cells.positions is None:
        return np.asarray(wanted)
    last = (cells.entity_counts.cumsum() - 1)[donor]
    first = last - cells.entity_counts[donor] + 1
    after = np.searchsorted(cells.positions, wanted)
    before, after = np.clip(after - 1, first, last), np.clip(after, first, last)
    gaps = [np.abs(cells.positions[rows] - wanted) for rows in (before, after)]
    return np.asarray(np.where(gaps[0] <= gaps[1], before, after))
