"""The columns of a frame, as the names that a formula's code looks up."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ifepanel._core.typing import Array
from ifepanel._data.columns import plain_column
from ifepanel._data.frames import get_column


class FrameReader:
    """A frame's columns and index levels by name, remembering which were read."""

    def __init__(
        self,
        frame: pd.DataFrame,
        placeholders: dict[str, str],
        derived: Mapping[str, Any] | None = None,
        as_floats: bool = False,
    ) -> None:
        self.frame, self.placeholders = frame, placeholders
        self.derived, self.as_floats = derived or {}, as_floats
        self.read: dict[str, pd.Series] = {}

    def __contains__(self, key: str) -> bool:
        name = self.placeholders.get(key, key)
        return (
            key in self.derived
            or name in self.frame.columns
            or name in self.frame.index.names
        )

    def __getitem__(self, key: str) -> Any:
        if key in self.derived:
            return self.derived[key]
        if key not in self:
            raise KeyError(key)
        name = self.placeholders.get(key, key)
        column = self.read[name] = plain_column(
            get_column(self.frame, name, "The formula")
        )
        if self.as_floats and column.dtype.kind == "i":
            return column.astype(float)
        return column.copy(deep=False)

    def on(self, rows: Array) -> "FrameReader":
        derived = {name: values[rows] for name, values in self.derived.items()}
        return FrameReader(self.frame[rows], self.placeholders, derived, self.as_floats)
