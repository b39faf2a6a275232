"""Tests that all entities have the same slopes, from a pooled fit's scores."""

import math

import numpy as np

from ifepanel._core.cells import Cells
from ifepanel._core.linalg import gram, norms
from ifepanel._core.scores import Scores
from ifepanel._core.typing import Array
from ifepanel._factors.entitywise import EntityBasis

_NOTHING_LEFT = 1e-8
_GAP_SHARE = 0.1
_TOO_SHORT = (
    "Too few entities have more periods than coefficients of their own, so their "
    "slopes cannot be compared. Use fewer regressors, factors or averages."
)


def _regressors(scores: Scores) -> tuple[Array, EntityBasis]:
    """What is left of the regressors once the model's other terms are removed."""
    slopes = scores._slopes
    if not len(slopes):
        raise ValueError("The model has no slopes to compare. Add a regressor.")
    sensitivity = scores.row_sensitivity()[slopes]
    sensitivity /= norms(sensitivity)[:, None]
    x = np.linalg.solve(gram(sensitivity), sensitivity)
    limits = _NOTHING_LEFT * norms(x)[:, None] / math.sqrt(scores.shape[0])
    return x, EntityBasis(scores._cells, x, limits)


def delta(scores: Scores, own_parameters: int) -> float:
    """Pesaran and Yamagata's (2008) adjusted Delta-tilde, with each entity's own T."""
    cells, resid = scores._cells, scores.row_resid
    x, basis = _regressors(scores)
    free, squares = cells.entity_counts - own_parameters, cells.by_entity(resid**2)
    used = (free > basis.ranks) & (basis.ranks > 0) & (squares > 1e-24 * squares.max())
    if used.sum() < 2:
        raise ValueError(_TOO_SHORT)
    precision = free / np.where(used, squares, np.inf)
    weighted = x * cells.repeat(precision)
    resid = resid - np.linalg.lstsq(weighted @ x.T, weighted @ resid, None)[0] @ x
    distances = precision * np.sum(basis.coordinates(resid) ** 2, axis=0)
    rank, free = basis.ranks[used], free[used]
    spread = np.sqrt(2 * rank * (free - rank) / (free + 2))
    return float(np.sum((distances[used] - rank) / spread) / math.sqrt(used.sum()))


def split_sample(scores: Scores, own_columns: Array) -> float:
    """Whether entities whose slopes lie high early on also lie high later.

    Each half of a spell is cleared of ``own_columns`` by itself, and a gap parts them,
    so under the null their scores are all but independent, however persistent the
    errors. Their products are summed over entities, and divided by their own length.
    """
    cells, x = scores._cells, _regressors(scores)[1].basis
    cells.calendar("The split-sample test")
    share = (cells.ranks() + 0.5) / cells.repeat(cells.entity_counts)
    early, late = (
        _half_scores(cells, x, scores.row_resid, own_columns, half)
        for half in (share < (1 - _GAP_SHARE) / 2, share > (1 + _GAP_SHARE) / 2)
    )
    products = np.sum(early * late, axis=0)
    if np.count_nonzero(np.abs(products) > 1e-16) < 2:
        raise ValueError(f"In each half of the periods: {_TOO_SHORT}")
    return float(products.sum() / np.linalg.norm(products))


def _half_scores(
    cells: Cells, x: Array, resid: Array, own_columns: Array, half: Array
) -> Array:
    columns = own_columns.T * half
    limits = _NOTHING_LEFT * np.sqrt(cells.by_entity(columns**2))
    left = EntityBasis(cells, columns, limits).residual(resid * half)
    lengths = np.sqrt(cells.by_entity(left**2))
    varies = lengths > _NOTHING_LEFT * np.sqrt(cells.by_entity(resid**2))
    return np.asarray(cells.by_entity(x * left) / np.where(varies, lengths, np.inf))
