"""The jackknife for any estimator: leaving out one group, and splitting in halves."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from ifepanel._core.cells import Cells
from ifepanel._core.parallel import parallel_map
from ifepanel._core.typing import Array
from ifepanel._resampling.runner import Run

Output = TypeVar("Output")

_LEAST_GROWTH = 0.3


def leave_each_out(
    without: Callable[[int], Output], groups: Array, run: Run
) -> list[Output]:
    """Call ``without(group)`` for each of the rows' groups, in order."""
    return parallel_map(
        without,
        np.unique(groups).tolist(),
        n_jobs=run.n_jobs,
        progress=run.progress,
        description="Jackknife",
    )


class Part(NamedTuple):
    """An estimate, and the size of the panel that it came from."""

    params: Array
    shape: tuple[int, int]
    nobs: int


def first_periods(cells: Cells) -> Array:
    """The rows in the first half of the periods; or of each spell, if spells differ."""
    common, counts = cells.periods < (cells.shape[1] + 1) // 2, cells.entity_counts
    shares = np.bincount(cells.entities, common) / counts
    if np.mean(np.abs(shares - 0.5) <= 0.25) >= 0.9:
        return common
    return np.asarray(cells.ranks() < (counts[cells.entities] + 1) // 2)


def first_entities(cells: Cells) -> Array:
    """The rows of the first half of the entities."""
    return cells.entities < (cells.shape[0] + 1) // 2


def split_panel_bias(
    whole: Part, splits: Mapping[str, Array], refit: Callable[[Array, str], Part]
) -> Array:
    """The bias, from refits on the two sides of masks for "periods" and "entities".

    The bias has one part in proportion to entities over observations, and one to
    periods over observations. Each split doubles one of them in a balanced panel;
    otherwise the halves' actual proportions set the weights.
    """
    if not splits:
        return np.zeros(len(whole.params))
    pairs = [[refit(mask, name), refit(~mask, name)] for name, mask in splits.items()]
    columns = [["periods", "entities"].index(name) for name in splits]
    shifts = [(a.params + b.params) / 2 - whole.params for a, b in pairs]
    growth = np.array([_proportions(p) / _proportions([whole]) - 1 for p in pairs])
    if np.linalg.svd(growth[:, columns], compute_uv=False)[-1] < _LEAST_GROWTH:
        raise ValueError(
            "The jackknife cannot tell the bias from the entities and that from the "
            "periods apart, because the entities' spells overlap too little. Use "
            "analytical corrections, such as ['bai', 'dynamic']."
        )
    return np.asarray(np.linalg.solve(growth[:, columns], shifts).sum(axis=0))


def _proportions(parts: list[Part]) -> Array:
    """Entities and periods for each observation."""
    shapes = np.sum([part.shape for part in parts], axis=0)
    return np.asarray(shapes / sum(part.nobs for part in parts))
