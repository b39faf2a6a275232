"""P-values and critical values from draws of a statistic, along the last axis."""

import math

import numpy as np

from ifepanel._core.typing import Array


def drawn_pvalues(drawn: Array, observed: Array) -> Array:
    """The share of draws, the sample itself among them, that are at least as large."""
    beyond = np.sum(~(drawn < np.asarray(observed)[..., None]), axis=-1)
    return np.where(np.isnan(observed), np.nan, (1 + beyond) / (1 + drawn.shape[-1]))


def drawn_critical_values(drawn: Array, alpha: float) -> Array:
    """The value beyond which p-values are at most alpha; infinite if they never are."""
    reps = drawn.shape[-1]
    in_tail = math.floor(alpha * (reps + 1) + 1e-9)
    if in_tail == 0:
        return np.full(drawn.shape[:-1], np.inf)
    return np.sort(drawn, axis=-1)[..., -min(in_tail, reps)]
