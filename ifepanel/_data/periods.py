"""The order of the periods, and where the calendar has gaps."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import listing, warn
from ifepanel._core.typing import Array
from ifepanel.exceptions import DataWarning

_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
_ISO_DATE = re.compile(r"\d{4}[-/]\d\d([-/]\d\d([T ]\d\d:\d\d.*)?)?")
_QUARTER_OR_MONTH = re.compile(r"(\d{4})[-: ]?([QqMm])(\d\d?)")
_WRITTEN_DATE = re.compile(r"(\w{1,9}[-./ ,]*){1,2}\d{4}|\d{4}([-./]\d\d?){2}")
_DATE_FORMS = [
    *(
        form.replace("m", month)
        for month in "mbB"
        for form in ("%d %m %Y", "%m %d %Y", "%m %Y")
    ),
    "%Y %m %d",
]
_LARGEST = 2.0**62
_DAY = np.timedelta64(1, "D")


def calendar(labels: pd.Index) -> Array | None:
    """Each distinct label's position in time, counted in periods from the first.

    The labels may come in any order. Returns None if they have no order.
    """
    if isinstance(labels, pd.CategoricalIndex):
        by_value = calendar(labels.categories.take(labels.codes))
        if not labels.ordered:
            return by_value
        if by_value is not None:
            if (np.diff(by_value[np.argsort(labels.codes)]) > 0).all():
                return by_value
            warn(
                "The ordered time categories are not in the order of their values: "
                f"{listing(labels.categories)}. The categories' order is used.",
                DataWarning,
            )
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
    # Two files put together can give numbers or dates in one and text in the other.
    return _parse([str(item).strip() for item in items])


def _parse(texts: list[str]) -> Any:
    if all(_NUMBER.fullmatch(text) for text in texts):
        return pd.Index(pd.to_numeric(texts))
    if all(_ISO_DATE.fullmatch(text) for text in texts):
        return _dates([text.replace("/", "-") for text in texts])
    if (dates := _written_dates(texts)) is not None:
        return dates
    parts = [m for text in texts if (m := _QUARTER_OR_MONTH.fullmatch(text))]
    if len(parts) == len(texts) and len({m[2].upper() for m in parts}) == 1:
        per_year = 4 if parts[0][2] in "Qq" else 12
        return pd.Index(
            [float((int(m[1]) - 2000) * per_year + int(m[3])) for m in parts]
        )
    return None


def _written_dates(texts: list[str]) -> Any:
    """Dates such as 31/12/1980 or Dec 31, 1980, if all readings give one calendar."""
    if not all(_WRITTEN_DATE.fullmatch(text) for text in texts):
        return None
    spaced = [" ".join(re.findall(r"\d+|[^\W\d]+", text)) for text in texts]
    readings = [
        pd.DatetimeIndex(pd.to_datetime(spaced, format=form, errors="coerce"))
        for form in _DATE_FORMS
    ]
    readings = [dates for dates in readings if not dates.hasnans]
    if not readings or any(dates.has_duplicates for dates in readings):
        return readings[0] if readings else None
    first, *others = (_date_positions(dates) for dates in readings)
    return (
        readings[0] if all(np.array_equal(first, other) for other in others) else None
    )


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
    if values.dtype.kind in "iu" and np.abs(values.astype(float)).max() < _LARGEST:
        return _integer_positions(values.astype(np.int64))
    values = values.astype(float)
    if not np.isfinite(values).all():
        raise ValueError("The time labels hold an infinite value. Drop those rows.")
    if np.abs(values).max() >= _LARGEST / 100:
        raise ValueError(
            "The time labels are too large to count periods by. Number the periods."
        )
    if (values == values.round()).all():
        return _integer_positions(values.astype(np.int64))
    for scaled in (values * 10, values * 100):
        if np.allclose(scaled, scaled.round(), rtol=0, atol=1e-6):
            coded = _coded_positions(scaled.round().astype(np.int64))
            if coded is not None:
                return coded
    regular = _in_typical_steps(values)
    return _ranks(values) if regular is None else regular


def _in_typical_steps(values: Array, slack: float = 0.15) -> Array | None:
    """Positions, if every gap is near a multiple of the usual one."""
    gaps = np.diff(np.sort(values))
    if not len(gaps):
        return _ranks(values)
    anchor = np.quantile(gaps, 0.25, method="lower")
    with np.errstate(over="ignore"):
        steps = gaps / gaps[(gaps > 0.6 * anchor) & (gaps < 1.4 * anchor)].mean()
    whole = np.maximum(steps.round(), 1)
    if whole.max() > 2**40 or np.abs(steps - whole).max() > slack:
        return None
    return np.append(0, np.cumsum(whole)).astype(np.int64)[_ranks(values)]


def _years(values: Array, divisor: int) -> bool:
    return bool(((values >= 1500 * divisor) & (values < 2300 * divisor)).all())


def _coded_positions(values: Array) -> Array | None:
    """Codes of a year and a half, quarter, month or week in it, such as 200112."""
    for divisor, lengths in ((10, (2, 4)), (100, (2, 4, 12, 52))):
        year, part = np.divmod(values, divisor)
        if _years(values, divisor) and part.min() >= 1:
            for per_year in lengths:
                if part.max() <= per_year:
                    return _steps(year * per_year + part)
            if part.max() == 53:
                long_years = np.unique(year[part == 53])
                return _steps(year * 52 + part + np.searchsorted(long_years, year))
    return None


def _integer_positions(values: Array) -> Array:
    """Codes such as 200112 and 20011231, and day counts, are dates."""
    if (coded := _coded_positions(values)) is not None:
        return coded
    if _years(values, 10_000):
        dates = pd.to_datetime(values.astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return _date_positions(dates)
    steps = _steps(values)
    spaced = len(values) > 1 and np.diff(np.sort(steps)).min() >= 28
    regular = _in_typical_steps(steps) if spaced else None
    return steps if regular is None else regular


def _date_positions(dates: pd.DatetimeIndex) -> Array:
    """Count in the coarsest unit that tells the dates apart."""
    days = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
    gaps = np.diff(np.sort(days)) / _DAY
    if (gaps == 0).any():
        return _steps(dates.asi8)
    if len(set(gaps)) <= 1:
        return _ranks(days)
    day_numbers = days.astype(np.int64)
    if gaps.min() >= 7 and (regular := _in_typical_steps(day_numbers)) is not None:
        return regular
    for unit, least, typical in (("Y", 300, 300), ("M", 20, 28)):
        numbers = days.astype(f"datetime64[{unit}]").astype(np.int64)
        distinct = len(set(numbers)) == len(days)
        if distinct and gaps.min() >= least and np.median(gaps) >= typical:
            return _steps(numbers)
    if np.median(gaps) >= 7 and gaps.min() >= 4:
        weeks = (day_numbers + 3) // 7  # day 0 is a Thursday
        if np.median(gaps) % 7 == 0 and len(set(weeks)) == len(days):
            return _steps(weeks)
        return np.asarray(_in_typical_steps(day_numbers, slack=np.inf))
    if np.is_busday(days).all():
        return _steps(np.busday_count(days.min(), days))
    return _steps(day_numbers)
