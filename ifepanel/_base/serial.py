"""A cheap check for serial correlation, for covariances that assume there is none."""

import math

import numpy as np

from ifepanel._base.method import Estimation
from ifepanel._base.panel import Panel
from ifepanel._core.cells import typical_step
from ifepanel._core.linalg import group_sums, invert_grams
from ifepanel._core.typing import Array
from ifepanel._data.effects import known_factor_basis

_MOST_ROWS = 100_000
# It must be both this large, and this many standard errors from zero.
_MATERIAL, _CLEAR = 0.1, 3.0
_SPARE_PERIODS = 3


def own_columns(panel: Panel, estimation: Estimation, periods: Array) -> Array:
    """What each entity has its own slopes on, weighted, in the first sorted rows."""
    basis = known_factor_basis(panel.effects, panel.used.index)
    if estimation.factors is not None:
        basis = np.hstack([basis, estimation.factors])
    roots = estimation.root_weights
    roots = panel.root_weights if roots is None else roots
    return basis[periods] * (1 if roots is None else roots[: len(periods), None])


def serial_correlation(panel: Panel, estimation: Estimation) -> float | None:
    """The residuals' correlation at lag one, if it is clear and material.

    Each entity's own ratio is set against the one that fitting its effects and
    loadings would cause by itself. In a large panel the first entities stand for all.
    """
    scores = estimation.scores
    cells = scores._cells
    if cells.times is None:
        return None
    ends = cells.entity_counts.cumsum()
    sizes = cells.entity_counts[: np.searchsorted(ends, _MOST_ROWS) + 1]
    entities = np.repeat(np.arange(len(sizes)), sizes)
    first = np.arange(len(entities))
    periods = (
        first if cells.positions is None else cells.positions[first]
    ) % cells.shape[1]
    resid = scores.row_resid[first]

    basis = own_columns(panel, estimation, periods)
    grams = invert_grams(group_sums(entities, basis[:, :, None] * basis[:, None]))

    free, squares = sizes - basis.shape[1], np.bincount(entities, resid**2)
    usable = (free >= _SPARE_PERIODS) & (squares > 1e-20 * squares.mean())
    follows = (np.diff(entities) == 0) & (
        np.diff(cells.times[periods]) < 2 * typical_step(cells.times)
    )
    later = np.flatnonzero(follows & usable[entities[1:]]) + 1
    if len(later) < 2:
        return None
    owner = entities[later]
    induced = np.einsum("np,npq,nq->n", basis[later], grams[owner], basis[later - 1])
    terms = resid[later] * resid[later - 1] * free[owner] / squares[owner] + induced
    correlation = float(terms.mean())
    error = max(
        math.sqrt(np.sum(np.bincount(groups, terms - correlation) ** 2)) / len(terms)
        for groups in (owner, periods[later], later)
    )
    return correlation if abs(correlation) > max(_MATERIAL, _CLEAR * error) else None
