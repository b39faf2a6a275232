"""What "fgls" and "threshold" share: lags, the threshold's rate and a caution."""

import math

import numpy as np

from ifepanel._core.cells import Cells, typical_step
from ifepanel._core.checks import check_integer, warn
from ifepanel._core.typing import Array
from ifepanel._space.kernels import newey_west_lags
from ifepanel.exceptions import InferenceWarning

_FEW_PERIODS, _TOO_FEW_PERIODS = 20, 10


def lags_and_calendar(given: object, cells: Cells, name: str) -> tuple[int, Array]:
    """The ``lags`` option, and the periods' positions; without lags any order does."""
    n_periods = cells.shape[1]
    times = np.arange(n_periods) if cells.times is None else cells.times
    longest = int(times[-1] - times[0])
    lags = min(newey_west_lags(n_periods) * typical_step(times), longest)
    if given is not None:
        lags = check_integer("lags", given, 0, longest)
    if lags:
        return lags, cells.calendar(f"{name!r}, unless lags=0,")
    return 0, np.arange(n_periods)


def threshold_rate(lags: int, n_entities: int, n_periods: int) -> float:
    """The paper's gamma_T = sqrt(log(L N) / T), with L at least 1."""
    return math.sqrt(math.log(max(lags, 1) * n_entities) / n_periods)


def short_panel_notes(n_periods: int) -> list[str]:
    """Both types average over time, and more entities do not make up for that."""
    if n_periods >= _FEW_PERIODS:
        return []
    note = (
        f"Error covariances are estimated from only {n_periods} periods, so the "
        "standard errors may be far too small. Compare with cov_type='clustered' and "
        "cluster_entity=True."
    )
    if n_periods < _TOO_FEW_PERIODS:
        warn(note, InferenceWarning)
    return [note]
