"""Columns of any dtype as numbers or categories."""

import datetime
import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.typing import Array

_MOST_COLUMNS, _MANY_COLUMNS, _MOST_PRODUCTS = 10_000, 2_000, 1e11
_MARKS = r"\s$€£¥%()'\u2019+\-\u2212\u2013"
_NUMBER_LIKE = re.compile(rf"[{_MARKS}]*[.,]?\d[\d.,{_MARKS}]*([eE][+-]?\d+)?\s*")
_PLACEHOLDER = re.compile(
    r"\s*([.\-\u2013\u2014?*]*|n\.?/?a\.?|nan|null|none|missing|#.*)\s*", re.IGNORECASE
)


def plain_column(column: pd.Series) -> pd.Series:
    """Nullable, Arrow-backed and narrow dtypes as ordinary NumPy ones."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "Mmc":
        return column
    if dtype.kind in "biuf":
        if dtype.kind == "f" or (not isinstance(dtype, np.dtype) and column.hasnans):
            target: Any = np.float64
        else:
            target = np.bool_ if dtype.kind == "b" else np.int64
            if dtype.kind == "u" and len(column) and column.max() >= 2**63:
                target = np.float64
        if dtype == target:
            return column
        blank = {"na_value": np.nan} if target is np.float64 else {}
        values = column.to_numpy(dtype=target, **blank)
    else:
        values = column.to_numpy(dtype=object, na_value=np.nan)
        present = values[column.notna().to_numpy()]
        if all(isinstance(value, Real | Decimal | np.bool_) for value in present):
            values = values.astype(float)
    return pd.Series(values, column.index, name=column.name, dtype=values.dtype)


def is_text(column: pd.Series) -> bool:
    """Whether a plain column holds labels rather than numbers."""
    return bool(column.dtype.kind == "O")


def reject_numbers_as_text(column: pd.Series, name: str) -> None:
    """Refuse a text column that is mostly numbers, which would become dummies."""
    if isinstance(column.dtype, pd.CategoricalDtype) or not is_text(column):
        return
    values = list(column.dropna().unique())
    if any(isinstance(value, datetime.date | pd.Period) for value in values[:1]):
        raise not_numeric(name, "dates")
    texts = [str(value) for value in values]
    telling = [text for text in texts if not _PLACEHOLDER.fullmatch(text)]
    if 2 * sum(bool(_NUMBER_LIKE.fullmatch(text)) for text in telling) <= len(telling):
        return
    unreadable = pd.to_numeric(pd.Series(texts), errors="coerce").isna().to_numpy()
    raise ValueError(
        f"The column {name!r} holds numbers as text, such as "
        f"{texts[unreadable.argmax()]!r}. Read the file with the right decimal=, "
        "thousands= and na_values=, or convert it with pd.to_numeric. If its values "
        f"are categories, write C({name}) or make it a pd.Categorical."
    )


def not_numeric(name: str, what: str) -> ValueError:
    return ValueError(
        f"{name!r} holds {what}, not real numbers. Convert it to numbers, or wrap it "
        "in C() to use it as categories."
    )


def to_numbers(column: pd.Series, name: str) -> Array:
    """A column as floats, with NaN for missing values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    column = plain_column(column)
    if is_text(column):
        reject_numbers_as_text(column, name)
        raise ValueError(
            f"{name!r} must be numeric, but it holds text such as "
            f"{column.dropna().iloc[0]!r}. Convert it to numbers."
        )
    if column.dtype.kind not in "biuf":
        raise not_numeric(name, f"values of type {column.dtype}")
    return np.asarray(column, dtype=float)


def to_categories(column: Any) -> pd.Categorical:
    """Categories in their declared order if they have one, else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(column)
    return pd.Categorical(plain_column(pd.Series(column)))


def check_width(widths: dict[str, int], n_rows: int) -> None:
    """Refuse at once terms with so many columns that the fit would not end."""
    total = sum(widths.values())
    if total > _MOST_COLUMNS or (
        total > _MANY_COLUMNS and n_rows * total**2 > _MOST_PRODUCTS
    ):
        widest = max(widths, key=widths.__getitem__)
        raise ValueError(
            f"The model would have {total:,} columns, {widths[widest]:,} of them from "
            f"{widest!r}. The limit is {_MOST_COLUMNS:,}, or {_MANY_COLUMNS:,} if rows "
            f"times columns squared exceed {_MOST_PRODUCTS:.0e}. Absorb dummies with "
            "EntityEffects, TimeEffects or other_effects, and keep a continuous "
            "variable out of C()."
        )


def is_single(column: pd.Series) -> bool:
    """Whether a column is stored in single precision, or less."""
    return bool(column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) < 8)


def rounding_error(values: Array, from_single: bool) -> float:
    """A typical rounding error of values that were once in single precision, or zero.

    Whole numbers are exact. A difference of large numbers keeps their coarser steps.
    """
    sample = values[:: len(values) // 2000 + 1]
    with np.errstate(over="ignore"):
        exact = (sample.astype(np.float32) == sample).all()
    if not (exact or from_single) or (
        exact
        and (sample == sample.round()).all()
        and np.abs(sample).max(initial=0) < 2**24
    ):
        return 0.0
    size = float(np.sqrt(np.mean(sample**2)))
    error = size * float(np.finfo(np.float32).eps)
    if not exact:
        return 2 * error
    mantissas, exponents = np.frexp(sample[sample != 0])
    digits = (mantissas * 2**24).astype(np.int64)
    step = float(np.ldexp(digits & -digits, exponents - 24).min())
    # Steps that are large beside the spread are exact fractions, such as halves.
    return max(error, step) if step < 1e-3 * sample.std() else error
