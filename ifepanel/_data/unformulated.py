"""Variables given as frames or arrays, without a formula."""

from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import listing
from ifepanel._core.typing import Array
from ifepanel._data.columns import (
    check_width,
    is_text,
    plain_column,
    reject_numbers_as_text,
    to_categories,
    to_numbers,
)
from ifepanel._data.frames import get_column

Levels = dict[str, list[Any] | None]


def label_arrays(dependent: Any, exog: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Frames for a (T, N) outcome and (K, T, N) regressors, PanelOLS's layout."""
    y = np.asarray(dependent)
    y = y[0] if y.ndim == 3 and len(y) == 1 else y
    x = np.zeros((0, *y.shape)) if exog is None else np.asarray(exog)
    x = x[None] if x.ndim == 2 else x
    if y.ndim != 2 or x.shape[1:] != y.shape:
        raise ValueError(
            "Without labels, dependent must be a (time, entity) array and exog a "
            f"(variable, time, entity) array; got shapes {y.shape} and {x.shape}. "
            "Otherwise use pandas objects and data.set_index([entity, time])."
        )
    index = pd.MultiIndex.from_product(
        [range(y.shape[1]), range(y.shape[0])], names=["entity", "time"]
    )
    names = [f"x{k + 1}" for k in range(len(x))]
    return (
        pd.DataFrame({"y": y.T.ravel()}, index),
        pd.DataFrame(x.T.reshape(y.size, len(x)), index, names),
    )


def learn_levels(exog: pd.DataFrame, kept: Array) -> Levels:
    """The categories of each text column among the kept rows; None for numbers."""
    levels: Levels = {}
    for name in exog.columns:
        column = plain_column(get_column(exog, name, "exog"))
        reject_numbers_as_text(column, name)
        levels[name] = None
        if is_text(column):
            seen = to_categories(column[kept]).remove_unused_categories()
            levels[name] = seen.categories.tolist()
    check_width(
        {name: len(v) if v else 1 for name, v in levels.items()}, int(kept.sum())
    )
    return levels


def expand(exog: pd.DataFrame, levels: Levels) -> tuple[Array, list[str]]:
    """Numbers as they are, and dummies for all but the first level, as in PanelOLS."""
    columns, names = [], []
    for name, known in levels.items():
        column = get_column(exog, name, "The model")
        if known is None:
            columns.append(to_numbers(column, name))
            names.append(name)
            continue
        codes = pd.Index(known).get_indexer(column.astype(object))
        if (unknown := (codes < 0) & column.notna().to_numpy()).any():
            raise ValueError(
                f"{name!r} has the level(s) {listing(column[unknown].unique())}, which "
                "the fit did not see. Drop those rows."
            )
        for code, level in enumerate(known[1:], 1):
            columns.append(np.where(codes < 0, np.nan, codes == code))
            names.append(f"{name}.{level}")
    return np.array(columns).reshape(len(names), len(exog)), names
