"""The one label matcher: a user's labelled values against entities, periods or rows."""

import unicodedata
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import listing
from ifepanel._core.typing import Array


def as_index(labels: Iterable[Any]) -> pd.Index:
    """A one-level index of the labels, with tuples kept whole."""
    return pd.Index(list(labels), tupleize_cols=False)


def as_numbers(values: Any, option: str) -> Array:
    """A float copy of the values, with NaN for missing ones."""
    cells = np.asarray(values)
    if cells.dtype.kind in "biuf":
        return cells.astype(float)
    cells = np.where(pd.isna(cells), np.nan, cells.astype(object))
    is_time = np.asarray(values).dtype.kind in "mM"
    for cell in cells.flat:
        if is_time or isinstance(cell, str) or not hasattr(cell, "__float__"):
            raise ValueError(
                f"{option} must hold numbers; it holds {cell!r}. Convert text with "
                "pd.to_numeric, and move labels into the index."
            )
    return cells.astype(float)


def plain_spelling(label: object) -> str:
    """A label without regard to case, outer spaces, width or invisible characters."""
    text = str(label)
    if not text.isascii():
        shown = (c for c in text if unicodedata.category(c) != "Cf")
        text = unicodedata.normalize("NFKC", "".join(shown))
    return " ".join(text.split()).casefold()


def _loose(label: object) -> object:
    """A label without regard to case, spaces or type."""
    text = plain_spelling(label).replace(" ", "")
    try:
        return float(text)
    except ValueError:
        return text


def match_labels(
    labels: Iterable[Any],
    wanted: pd.Index,
    option: str,
    role: str = "entity",
    lacks: str = "has no entry for",
) -> Array:
    """The position of each wanted label among ``labels``, which may hold others too."""
    known = labels if isinstance(labels, pd.Index) else as_index(labels)
    if known.nlevels != wanted.nlevels:
        known, wanted = as_index(known), as_index(wanted)
    if known.has_duplicates:
        fix = (
            "Use reset_index before fitting"
            if role == "row"
            else f"Give each {role} once"
        )
        repeated = listing(known[known.duplicated()].unique())
        raise ValueError(f"{option} repeats the labels {repeated}. {fix}.")
    positions = np.asarray(known.get_indexer(wanted))
    absent = wanted[positions < 0].unique()
    if absent.empty:
        return positions
    spellings = {_loose(label): label for label in known}
    near = [label for label in absent if _loose(label) in spellings]
    if near:
        advice = (
            f"It has {listing(spellings[_loose(label)] for label in near)}, which "
            "differ in case, spaces or type: make the labels identical."
        )
    else:
        advice = (
            f"Its labels are {listing(known)}. Labels are matched, never positions: "
            f"label it by {role}, and cover every {role} in the fit."
        )
    raise ValueError(f"{option} {lacks} {listing(absent)}. {advice}")


def locate(
    labels: Iterable[Any] | None,
    size: int,
    entities: pd.Index,
    option: str,
    *,
    labelled: bool,
    n_supplied: int | None = None,
    role: str = "entity",
) -> Array:
    """The position of each entity among ``size`` values, which may have no labels.

    The entities of unlabelled data are positions, out of ``n_supplied`` before any
    was dropped.
    """
    if labelled:
        if labels is None:
            raise ValueError(
                f"{option} has no labels but the data do, so its order cannot be "
                "checked. Pass a pandas Series or DataFrame labelled by entity."
            )
        return match_labels(labels, entities, option, role)
    if labels is not None and list(labels) != list(range(size)):
        raise ValueError(
            f"{option} has labels but the data do not, so they cannot be matched. "
            "Pass a bare array in the order of the data, or fit on pandas objects."
        )
    positions = np.asarray(entities, dtype=int)
    expected = positions.max() + 1 if n_supplied is None else n_supplied
    if size != expected:
        raise ValueError(
            f"{option} covers {size} entities and the data hold {expected}. Give one "
            "row for each, in the order of the data."
        )
    return positions


def align_square(
    matrix: Any,
    entities: pd.Index,
    option: str,
    *,
    labelled: bool,
    n_supplied: int | None = None,
) -> Array:
    """A float copy of an entity-by-entity matrix, in the order of ``entities``."""
    find = partial(locate, labelled=labelled, n_supplied=n_supplied)
    if isinstance(matrix, pd.DataFrame):
        rows, columns = (
            find(labels, len(labels), entities, f"The {side} of {option}")
            for side, labels in (("index", matrix.index), ("header", matrix.columns))
        )
        return as_numbers(matrix.iloc[rows, columns], option)
    values = np.asarray(matrix)
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise ValueError(
            f"{option} must be a square matrix; got a {type(matrix).__name__} of "
            f"shape {values.shape}."
        )
    rows = find(None, len(values), entities, option)
    return as_numbers(values[np.ix_(rows, rows)], option)


def name_pairs(flagged: Array, entities: pd.Index) -> str:
    """The first pairs of labels at which an N x N mask is true."""
    rows, columns = np.nonzero(np.triu(flagged | flagged.T))
    shown = listing(zip(entities[rows[:3]], entities[columns[:3]], strict=True))
    return shown if len(rows) <= 3 else f"{shown} and {len(rows) - 3} more"


def one_row_each(frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.Index]:
    """One row for each label of the first index level, and the labels that vary."""
    keys = frame.index.get_level_values(0)
    codes, labels = pd.factorize(keys, use_na_sentinel=False)
    groups = frame.groupby(codes)
    low, high = groups.min(), groups.max()
    varies = ~np.isclose(low, high, rtol=1e-12, atol=0, equal_nan=True).all(axis=1)
    return low.set_axis(labels.rename(keys.name)), labels[varies]


def check_degrees(values: Array) -> None:
    """Require rows of latitude and longitude that can be degrees."""
    lat, lon = values.T
    off_globe = np.unique(lat[np.abs(lat) > 90])
    if off_globe.size:
        raise ValueError(
            f"Latitudes lie between -90 and 90; got {listing(off_globe)}. Are lat and "
            "lon swapped? For projected coordinates use euclidean."
        )
    off_globe = np.unique(lon[np.abs(lon) > 360])
    if off_globe.size:
        raise ValueError(
            f"Longitudes lie between -360 and 360; got {listing(off_globe)}. Give "
            "degrees, or use euclidean for projected coordinates."
        )
