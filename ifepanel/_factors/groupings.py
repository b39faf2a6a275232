"""How the rows' categories relate: linked, nested, or too small to fit."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ifepanel._core.typing import Array


def linked_sets(first: Array, second: Array) -> tuple[int, Array]:
    """How many sets the rows link two groupings into, and the set of each ``first``."""
    size = int(first.max()) + 1
    nodes = size + int(second.max()) + 1
    ends = first, size + second.astype(int)
    links = sparse.coo_array((np.ones(len(first)), ends), (nodes, nodes))
    count, labels = connected_components(links, directed=False)
    return int(count), labels[:size]


def is_nested(fine: Array, coarse: Array) -> bool:
    """Whether each category of ``fine`` lies within one category of ``coarse``."""
    parent = np.zeros(fine.max() + 1, dtype=coarse.dtype)
    parent[fine] = coarse
    return bool((parent[fine] == coarse).all())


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
