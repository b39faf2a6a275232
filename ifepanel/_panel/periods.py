"""The order of the periods, and where the calendar has gaps."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import listing
from ifepanel._core.typing import Array

_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d.*)?)?")
_QUARTER_OR_MONTH = re.compile(r"(\d{4})[-: ]?([QqMm])(\d\d?)")
_DAY = np.timedelta64(1, "D")


def calendar(labels: pd.Index) -> Array | None:
    """Each distinct label's position in time, counted in periods from the first.

    The labels may come in any order. Returns None if they have no order.
    """
    if isinstance(labels, pd.CategoricalIndex):
        by_value = calendar(labels.categories.take(labels.codes))
        if not labels.ordered:
            return by_value
        order = np.argsort(labels.codes)
        if by_value is not None and (np.diff(by_value[order]) > 0).all():
            return by_value
        return _steps(np.asarray(labels.codes, dtype=np.int64))
    values = _as_values(labels)
    if values is None:
        return None
    if values.has_duplicates:
        same = labels[values.duplicated(keep=False)]
        raise ValueError(
            f"The time labels {listing(same)} name the same period in different ways. "
            "Write each period one way."
        )
    if isinstance(values, pd.PeriodIndex):
        if values.freqstr != "D":
            return _steps(values.asi8)
        values = values.to_timestamp()
    if isinstance(values, pd.DatetimeIndex):
        return _date_positions(values)
    if isinstance(values, pd.TimedeltaIndex):
        return _steps(values.asi8)
    return _number_positions(np.asarray(values))


def _as_values(labels: pd.Index) -> Any:
    """Labels as an index of numbers, dates or periods, if they can be read so."""
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return labels
    items = labels.tolist()
    if all(isinstance(item, str) for item in items):
        return _parse([item.strip() for item in items])
    if all(isinstance(item, datetime.date) for item in items):
        return _dates(items)
    values = pd.Index(items)
    if isinstance(values, pd.PeriodIndex) or values.dtype.kind in "iufbm":
        return values
    return None


def _parse(texts: list[str]) -> Any:
    if all(_NUMBER.fullmatch(text) for text in texts):
        return pd.Index(pd.to_numeric(texts))
    if all(_ISO_DATE.fullmatch(text) for text in texts):
        # "2001-02" after "2000-01" is a fiscal year, which these also order rightly.
        return _dates(texts)
    parts = [m for text in texts if (m := _QUARTER_OR_MONTH.fullmatch(text))]
    if len(parts) == len(texts) and len({m[2].upper() for m in parts}) == 1:
        per_year = 4 if parts[0][2] in "Qq" else 12
        return pd.Index(
            [float((int(m[1]) - 2000) * per_year + int(m[3])) for m in parts]
        )
    return None


def _dates(items: list[Any]) -> Any:
    try:
        return pd.DatetimeIndex(pd.to_datetime(items, format="ISO8601"))
    except (TypeError, ValueError):
        return None


def _steps(values: Array) -> Array:
    """Whole numbers, counted from the least in their largest common step."""
    offsets = values.astype(np.int64) - int(values.min())
    return np.asarray(offsets // max(int(np.gcd.reduce(offsets)), 1))


def _ranks(values: Array) -> Array:
    return np.argsort(np.argsort(values))


def _number_positions(values: Array) -> Array:
    values = values.astype(float)
    if not np.isfinite(values).all():
        raise ValueError("The time labels hold an infinite value. Drop those rows.")
    if (values == values.round()).all():
        return _integer_positions(values.astype(np.int64))
    if len(values) == 1:
        return np.zeros(1, dtype=np.int64)
    order = np.argsort(values)
    gaps = np.diff(values[order])
    steps = gaps / np.median(gaps[gaps < 1.5 * gaps.min()])
    if np.abs(steps - steps.round()).max() > 0.15:
        return _ranks(values)
    return np.append(0, np.cumsum(steps.round())).astype(np.int64)[_ranks(values)]


def _integer_positions(values: Array) -> Array:
    """Codes such as 200112, 20014 and 20011231 are dates, not counts."""

    def years(divisor: int) -> bool:
        return bool(((values >= 1500 * divisor) & (values < 2300 * divisor)).all())

    for divisor, per_year in ((100, 12), (10, 4)):
        year, part = np.divmod(values, divisor)
        if years(divisor) and ((part >= 1) & (part <= per_year)).all():
            return _steps(year * per_year + part)
    if years(10_000):
        dates = pd.to_datetime(values.astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return _date_positions(dates)
    return _steps(values)


def _date_positions(dates: pd.DatetimeIndex) -> Array:
    """Count in the coarsest unit that tells the dates apart."""
    days = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
    gaps = np.diff(np.sort(days)) / _DAY
    if (gaps == 0).any():
        return _steps(dates.asi8)
    if len(set(gaps)) <= 1:
        return _ranks(days)
    day_numbers = days.astype(np.int64)
    for unit, least, typical in (("Y", 300, 300), ("M", 20, 28)):
        numbers = days.astype(f"datetime64[{unit}]").astype(np.int64)
        distinct = len(set(numbers)) == len(days)
        if distinct and gaps.min() >= least and np.median(gaps) >= typical:
            return _steps(numbers)
    if np.median(gaps) >= 7 and gaps.min() >= 4:
        weeks = (day_numbers + 3) // 7  # day 0 is a Thursday
        if np.median(gaps) % 7 == 0 and len(set(weeks)) == len(days):
            return _steps(weeks)
        typical_gap = np.median(gaps[gaps < 1.5 * gaps.min()])
        steps = np.maximum((gaps / typical_gap).round(), 1)
        return np.append(0, np.cumsum(steps)).astype(np.int64)[_ranks(days)]
    if np.is_busday(days).all():
        return _steps(np.busday_count(days.min(), days))
    return _steps(day_numbers)
