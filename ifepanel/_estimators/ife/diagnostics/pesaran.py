"""Pesaran's (2004) CD statistic, and the models that it does not suit."""

import math

import numpy as np

from ifepanel._core.cells import Cells
from ifepanel._core.parallel import batches
from ifepanel._core.typing import Array
from ifepanel._estimators.ife.panel import FactorPanel
from ifepanel._space.metrics import BLOCK_CELLS

# Categories that ignore the calendar come to at most 1, and time effects to T.
_TIED_TO_PERIODS = 1.5


def pesaran_cd(cells: Cells, resid: Array) -> float:
    """The sum over pairs of sqrt(T_ij) rho_ij, over the root of their number.

    Each correlation is taken in the pair's common periods. NaN if no pair has one.
    """
    values, seen = cells.spread(resid), 1.0 * cells.observed
    total, pairs, squares = 0.0, 0, values**2
    for block in batches(len(values), BLOCK_CELLS // (4 * len(values))):
        later = slice(block.start, None)
        common = np.maximum(seen[block] @ seen[later].T, 1)
        first, second = values[block] @ seen[later].T, seen[block] @ values[later].T
        product = values[block] @ values[later].T - first * second / common
        raw = squares[block] @ seen[later].T, seen[block] @ squares[later].T
        left, right = raw[0] - first**2 / common, raw[1] - second**2 / common
        used = np.triu((left > 1e-12 * raw[0]) & (right > 1e-12 * raw[1]), 1)
        total += np.sum(product[used] * np.sqrt(common[used] / (left * right)[used]))
        pairs += int(used.sum())
    return total / math.sqrt(pairs) if pairs else math.nan


def biasing_terms(panel: FactorPanel) -> str | None:
    """What makes a period's residuals sum to zero (Juodis and Reese 2022)."""
    if panel.n_factors:
        return "factors"
    if panel.effects.time:
        return "time effects"
    index = panel.rows.index
    for codes in panel.rows.groups:
        keys, counts = np.unique(
            codes * index.shape[1] + index.period_codes, return_counts=True
        )
        induced = counts * (counts - 1) / np.bincount(codes)[keys // index.shape[1]]
        if induced.sum() > _TIED_TO_PERIODS * np.bincount(index.period_codes).max():
            return "other effects that are concentrated in some periods"
    return None
