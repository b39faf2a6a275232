"""``lag``, ``lead`` and ``diff``, and a guard against their row-wise imitations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.cells import unordered_periods
from ifepanel._core.checks import check_integer, warn
from ifepanel._core.typing import Array
from ifepanel._data.frames import level_of
from ifepanel._data.index import PanelIndex
from ifepanel._data.periods import calendar
from ifepanel.exceptions import DataWarning

# Each function's direction on the calendar.
SHIFTS = {"lag": -1, "lead": 1, "diff": -1}
_ADVICE = (
    "Use lag(x, k), lead(x, k) or diff(x, k), which work within entities on the "
    "calendar; or compute it beforehand, and make it a column."
)


@dataclass(frozen=True, eq=False)
class Timeline:
    """Each row's entity code and its position on the calendar."""

    entities: Array
    times: Array

    @classmethod
    def of(cls, index: PanelIndex) -> "Timeline":
        if index.times is None:
            raise unordered_periods("lag, lead and diff")
        return cls(index.entity_codes, index.times[index.period_codes])

    @classmethod
    def of_new(cls, frame: pd.DataFrame, fitted: PanelIndex) -> "Timeline":
        """For new rows, whose periods are counted together with the fitted ones."""
        entities = level_of(frame, fitted.entities.name, 0, "A lag in the formula")
        labels = level_of(frame, fitted.periods.name, 1, "A lag in the formula")
        periods = fitted.periods.append(labels.unique()).unique()
        if (times := calendar(periods)) is None:
            raise unordered_periods("lag, lead and diff")
        return cls(pd.factorize(entities)[0], times[periods.get_indexer(labels)])

    @cached_property
    def _keys(self) -> pd.MultiIndex:
        keys = pd.MultiIndex.from_arrays([self.entities, self.times])
        if not keys.is_unique:
            raise ValueError("A lag needs each (entity, time) pair to appear once.")
        return keys

    def rows_at(self, offset: int) -> Array:
        """For each row, that of its entity so many periods on; -1 if there is none."""
        wanted = pd.MultiIndex.from_arrays([self.entities, self.times + offset])
        return np.asarray(self._keys.get_indexer(wanted))

    def lagged(self, values: Array, lag: int) -> Array:
        """(..., n) values so many periods earlier; NaN where that row is absent."""
        earlier = self.rows_at(-lag)
        return np.where(earlier < 0, np.nan, values[..., earlier])


def lag_name(name: str, lag: int) -> str:
    return f"lag({name}, {lag})" if lag else name


def shifted(function: str, values: Any, k: Any, timeline: Timeline) -> Any:
    """A Series or frame by position, with NaN where the other period is absent."""
    steps = check_integer(f"The k of {function}(x, k)", k, 0, 10**9)
    values = values.reset_index(drop=True)
    if not isinstance(values, pd.DataFrame) and values.dtype.kind in "biu":
        values = values.astype(float)
    moved = values.reindex(timeline.rows_at(SHIFTS[function] * steps))
    moved = moved.reset_index(drop=True)
    return values - moved if function == "diff" else moved


def check_row_order(
    name: str, index: PanelIndex, values_in: Callable[[Array], Array], own: Array
) -> None:
    """Refuse a term that depends on the order of the rows, unless it is right as it is.

    ``values_in(order)`` evaluates it on reordered rows, and ``own`` is its (m, n)
    value.
    """

    def agrees(order: Array) -> bool:
        try:
            values = values_in(order)
        except ValueError:
            return True  # it is tied to the rows as they are, by outside values
        if values.shape != own.shape:
            return False
        slack = 1e-9 * np.abs(own[np.isfinite(own)]).max(initial=0)
        return bool(np.allclose(values, own[:, order], 1e-9, slack, equal_nan=True))

    rng, size = np.random.default_rng(0), len(index)
    if agrees(rng.permutation(size)) or not agrees(np.arange(size)):
        return  # it ignores the order, or it is random
    by_time = np.lexsort([rng.random(size), index.period_codes])
    if not agrees(by_time) or not agrees(index.sort(np.arange(size))):
        raise ValueError(
            f"The term {name!r} depends on the order of the rows, so it can run from "
            f"one entity into the next, or across periods out of order. {_ADVICE}"
        )
    cells = index.cells
    steps = np.diff(
        cells.periods if cells.times is None else cells.times[cells.periods]
    )
    if (steps[np.diff(cells.entities) == 0] > 1).any():
        warn(
            f"The term {name!r} counts an entity's rows, so it closes up the gaps "
            f"between its periods. {_ADVICE}",
            DataWarning,
        )
