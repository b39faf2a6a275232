"""How many parameters some categorical effects really have."""

import numpy as np
from scipy import sparse

from ifepanel._core.typing import Array
from ifepanel._factors.groupings import is_nested, linked_sets

_MOST_DENSE = 2000


def effects_rank(groupings: list[Array]) -> int:
    """The rank of their dummies, from the rows' codes.

    It is exact for two groupings, and for more if all but the finest have at most 2,000
    categories together. Otherwise it counts what they share in pairs, and can be high.
    """
    ordered = sorted(groupings, key=lambda codes: -codes.max())
    sizes = [int(codes.max()) + 1 for codes in ordered]
    if len(ordered) < 3 or sum(sizes[1:]) > _MOST_DENSE:
        # In each linked set, two groupings share one parameter.
        shared = (
            max((linked_sets(earlier, codes)[0] for earlier in ordered[:k]), default=0)
            for k, codes in enumerate(ordered)
        )
        return sum(sizes) - sum(shared)
    rows = np.arange(len(ordered[0]))
    finest, *others = (
        sparse.csr_array((np.ones(len(rows)), (rows, c))) for c in ordered
    )
    rest = sparse.hstack(others, format="csr")
    crossed = finest.T @ rest
    explained = crossed.T @ sparse.diags_array(1 / np.bincount(ordered[0])) @ crossed
    values = np.linalg.eigvalsh((rest.T @ rest - explained).toarray())
    return sizes[0] + int(np.sum(values > 1e-9 * max(values[-1], 1)))


def panelols_count(groupings: list[Array]) -> int:
    """PanelOLS's count: one parameter is shared, and a nested grouping has none."""
    distinct: list[Array] = []
    for codes in sorted(groupings, key=lambda codes: -codes.max()):
        if not any(is_nested(finer, codes) for finer in distinct):
            distinct.append(codes)
    return sum(int(codes.max()) for codes in distinct) + bool(distinct)
