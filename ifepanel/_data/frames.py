"""Other libraries' tables as pandas frames, and the columns and levels of one."""

from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import listing, suggestion


def as_pandas(data: Any) -> Any:
    """A pandas object for a polars one or linearmodels' PanelData; else unchanged."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if hasattr(data, "values2d"):
        return data.dataframe
    if hasattr(data, "dims") and hasattr(data, "coords") and data.ndim > 1:
        return _from_xarray(data)
    if hasattr(data, "collect") and hasattr(data, "collect_schema"):
        data = data.collect()
    if hasattr(data, "to_pandas"):
        try:
            return data.to_pandas()
        except ImportError:
            # polars needs pyarrow for that conversion, but not for these.
            if hasattr(data, "columns"):
                return pd.DataFrame(data.to_dict(as_series=False))
            return pd.Series(data.to_list(), name=data.name)
    return data


def _from_xarray(data: Any) -> pd.DataFrame:
    """From PanelOLS's layouts: (time, entity) and (variable, time, entity)."""
    if data.ndim > 3:
        raise ValueError(f"A DataArray needs two or three dimensions; got {data.dims}.")
    *_, periods, entities = labels = [data.get_index(name) for name in data.dims]
    names = labels[0] if data.ndim == 3 else [data.name or "x"]
    values = np.asarray(data).T.reshape(len(entities) * len(periods), len(names))
    return pd.DataFrame(
        values, pd.MultiIndex.from_product([entities, periods]), list(names)
    )


def without_empty_rows(frame: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """The frame without rows empty in every column and label, and their count."""
    if not frame.shape[1] or not frame.iloc[:, 0].hasnans:
        return frame, 0
    empty = frame.isna().all(axis=1).to_numpy(copy=True)
    if frame.index.nlevels == 2:
        empty &= (
            frame.index.to_frame(index=False, allow_duplicates=True)
            .isna()
            .all(axis=1)
            .to_numpy()
        )
    return (frame[~empty] if empty.any() else frame), int(empty.sum())


def get_column(frame: pd.DataFrame, name: Any, wanted_by: str) -> pd.Series:
    """A column, or an index level as a column."""
    if name in frame.columns:
        column = frame[name]
        if isinstance(column, pd.DataFrame):
            raise ValueError(
                f"The data have {column.shape[1]} columns named {name!r}. Rename or "
                "drop all but one."
            )
        return column
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), frame.index, name=name)
    raise ValueError(f"{wanted_by} names {name!r}, {not_a_column(frame, name)}")


def level_of(frame: pd.DataFrame, name: Any, level: int, wanted_by: str) -> pd.Index:
    """New rows' entities (level 0) or periods (1): by name, or else by position."""
    named = name in frame.columns or (name is not None and name in frame.index.names)
    if frame.index.nlevels == 2 and not named:
        return frame.index.get_level_values(level)
    return pd.Index(get_column(frame, name, wanted_by))


def not_a_column(frame: pd.DataFrame, name: Any) -> str:
    """The end of a message about a name that the data lack."""
    names = [str(n) for n in (*frame.columns, *frame.index.names) if n is not None]
    hint = suggestion(name, names)
    if any(str(name) in n and any(mark in n for mark in ";\t|,") for n in names):
        hint = " The file seems to have been read with the wrong sep= in read_csv."
    elif sum(n.startswith("Unnamed: ") for n in names) > len(names) / 2:
        hint = " The file seems to have lines above its header: use skiprows=."
    return f"which is not in the data.{hint} The columns are {listing(names, 12)}."
