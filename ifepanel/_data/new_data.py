"""A fitted model's regressors for new data, with or without a formula."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import listing
from ifepanel._core.typing import Array
from ifepanel._data.formula import Coding
from ifepanel._data.frames import as_pandas
from ifepanel._data.index import PanelIndex
from ifepanel._data.shifts import Timeline
from ifepanel._data.unformulated import Levels, expand


def new_regressors(
    data: Any,
    names: list[str],
    coding: Coding | None,
    levels: Levels | None,
    namespace: Mapping[str, Any],
    fitted: PanelIndex,
) -> tuple[Array, pd.DataFrame]:
    """The named regressors for new data, and those data as a frame."""
    frame = as_pandas(data)
    if isinstance(frame, dict):
        frame = pd.DataFrame({k: np.atleast_1d(v) for k, v in frame.items()})
    if isinstance(frame, pd.Series) and frame.index.inferred_type == "string":
        wanted = " ".join(names)
        if any(label in wanted for label in frame.index):  # one row, as iloc gives
            frame = frame.to_frame().T.infer_objects()
    if isinstance(frame, pd.Series):
        frame = frame.to_frame(names[0] if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame):
        values = np.asarray(frame, dtype=float)
        values = values.T.reshape(-1, len(values)) if values.ndim == 3 else values
        if values.ndim != 2 or values.shape[1] != len(names):
            raise ValueError(
                f"An array to predict from needs one column for each of "
                f"{listing(names)}; got shape {values.shape}."
            )
        return values.T, pd.DataFrame(values, columns=names)
    if coding is not None:
        x = coding.transform(frame, namespace, lambda: Timeline.of_new(frame, fitted))
        built = coding.names
    else:
        x, built = expand(frame.rename(columns=str), levels or {})
    return x[[built.index(name) for name in names]], frame
