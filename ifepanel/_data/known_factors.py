"""Observed common variables, on which each entity gets its own slope."""

from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import listing
from ifepanel._data.columns import to_numbers
from ifepanel._data.frames import as_pandas
from ifepanel._data.matching import match_labels
from ifepanel._data.rows import Rows

_FORMS = (
    "Give a Series or DataFrame indexed by time, or columns of the data that vary by "
    "period alone."
)


def read_known_factors(given: Any, rows: Rows) -> pd.DataFrame | None:
    """A numeric frame with one row for each of the periods."""
    if given is None:
        return None
    given, periods = as_pandas(given), rows.index.periods
    if isinstance(given, pd.Series):
        given = given.to_frame("factor" if given.name is None else given.name)
    if isinstance(given, np.ndarray):
        raise ValueError(f"known_factors has no labels. {_FORMS}")
    if isinstance(given, pd.DataFrame) and _is_by_time(given.index, rows):
        frame = given.iloc[
            match_labels(
                given.index, periods, "known_factors", "period", "has no row for"
            )
        ]
        values = _numbers(frame)
    else:
        frame = rows.source.align(given, "known_factors", rows.kept)[rows.kept]
        by_row, codes = _numbers(frame), rows.index.period_codes
        values = np.empty((len(periods), frame.shape[1]))
        values[codes] = by_row
        if not np.array_equal(values[codes], by_row, equal_nan=True):
            raise ValueError(f"known_factors varies within a period. {_FORMS}")
    for name, column in zip(frame.columns, values.T, strict=True):
        if not np.isfinite(column).all():
            raise ValueError(
                f"The known factor {name!r} is missing or infinite in the period(s) "
                f"{listing(periods[~np.isfinite(column)])}. Fill it in or drop them."
            )
    return pd.DataFrame(values, periods, [str(name) for name in frame.columns])


def _is_by_time(labels: pd.Index, rows: Rows) -> bool:
    """A column of a flat frame has row numbers, which can pass for periods."""
    if labels.nlevels > 1 or labels.equals(rows.source.index.row_labels):
        return False
    named = labels.name is not None and labels.name == rows.index.periods.name
    return named or labels.dtype.kind not in "iu" or 2 * len(labels) <= len(rows.kept)


def _numbers(frame: pd.DataFrame) -> Any:
    columns = [to_numbers(column, str(name)) for name, column in frame.items()]
    return np.array(columns).reshape(frame.shape[::-1]).T
