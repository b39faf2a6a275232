"""Match weights, clusters and other side inputs to the rows, by label."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import also_as
from ifepanel._core.typing import Array
from ifepanel._data.columns import to_categories
from ifepanel._data.frames import as_pandas, get_column
from ifepanel._data.index import PanelIndex, read_index
from ifepanel._data.matching import match_labels


@dataclass(frozen=True, eq=False)
class Source:
    """All the rows that the user gave, before any was dropped.

    ``frame`` is None once a result has been saved. ``labelled`` is false for bare
    arrays, whose layout is PanelOLS's: periods down, entities across. ``n_empty`` rows
    held nothing at all, and are not in the index.
    """

    index: PanelIndex
    frame: pd.DataFrame | None
    labelled: bool = True
    n_empty: int = 0

    def column(self, name: Any, option: str) -> pd.Series:
        """A column of the data, indexed by (entity, time)."""
        if self.frame is None:
            raise ValueError(
                f"{option} names the column {name!r}, but a loaded result keeps only "
                "the model's own variables. Pass the values as a Series."
            )
        return get_column(self.frame, name, option).set_axis(self.index.pairs())

    def align(
        self, value: Any, option: str, needed: Array | None = None
    ) -> pd.DataFrame:
        """A frame with one row for each row of the data, in the data's order.

        The value may name columns, or be labelled by row, by (entity, time), by
        entity or by period. Labels must cover the ``needed`` rows.
        """
        names = [value] if isinstance(value, str) else value
        few = isinstance(names, list | tuple) and 0 < len(names) < len(self.index)
        if few and all(isinstance(name, str) for name in names):
            return pd.concat([self.column(name, option) for name in names], axis=1)
        value = as_pandas(value)
        if not isinstance(value, pd.Series | pd.DataFrame):
            return self._by_position(value, option)
        frame = value.to_frame() if isinstance(value, pd.Series) else value
        index = self.index
        if frame.index.equals(index.row_labels):
            return frame
        if (placed := self._beside_arrays(frame)) is not None:
            return placed
        frame = self._lengthened(frame, option)
        needed = np.ones(len(index), dtype=bool) if needed is None else needed
        labels, wanted, role = self._counterpart(frame.index, option)
        positions = np.zeros(len(index), dtype=int)
        positions[needed] = match_labels(
            labels,
            wanted[needed],
            f"The index of {option}",
            role,
            "does not cover the rows of",
        )
        return frame.iloc[positions]

    def _beside_arrays(self, frame: pd.DataFrame) -> pd.DataFrame | None:
        """Bare arrays have no labels to match, so a full panel goes by its layout."""
        index = self.index
        if self.labelled or frame.index.nlevels != 2 or len(frame) != len(index):
            return None
        if frame.index.isin(index.row_labels).all() or frame.index.has_duplicates:
            return None
        own = read_index(frame)
        if own.shape != index.shape:
            return None
        entities, periods = own.grid_positions()
        return frame.iloc[np.lexsort((periods, entities))]

    def _lengthened(self, frame: pd.DataFrame, option: str) -> pd.DataFrame:
        """A frame of periods by entities, or the reverse, as one column."""
        entities, periods = self.index.entities, self.index.periods
        if frame.shape[1] < 2 or frame.index.nlevels > 1 or frame.columns.nlevels > 1:
            return frame

        def shared(labels: pd.Index, axis: pd.Index) -> float:
            return float(axis.isin(labels).sum() / max(len(axis), len(labels)))

        usual = shared(frame.columns, entities) * shared(frame.index, periods)
        turned = shared(frame.columns, periods) * shared(frame.index, entities)
        if frame.columns.name is not None and frame.columns.name == periods.name:
            turned += 1
        if not (usual or turned or frame.columns.isin(entities).all()):
            return frame
        return (frame.T if turned > usual else frame).unstack().to_frame(option)

    def _counterpart(
        self, labels: pd.Index, option: str
    ) -> tuple[pd.Index, pd.Index, str]:
        """The labels, each row's own label of the same kind, and that kind."""
        index = self.index
        if labels.nlevels == 2:
            pairs = index.pairs()
            if list(labels.names) == list(pairs.names)[::-1] != list(pairs.names):
                labels = labels.swaplevel()
            return labels, pairs, "(entity, time) pair"
        axes = {
            "entity": (index.entities, index.entity_codes),
            "period": (index.periods, index.period_codes),
        }
        distinct = labels.unique()
        found = {r: distinct.get_indexer(axis) >= 0 for r, (axis, _) in axes.items()}
        named = [r for r, (axis, _) in axes.items() if axis.name == labels.name]
        roles = named if labels.name is not None else []
        # Whole numbers can cover an axis by accident, as row numbers cover the years,
        # so without a name they count only if they are exactly its labels.
        numbered = labels.dtype.kind in "iuf"
        roles = roles or [
            role
            for role, hits in found.items()
            if (hits.all() and len(hits) == len(labels))
            or (not numbered and hits.any())
        ]
        if len(roles) > 1:
            raise ValueError(
                f"The index of {option} could label each entity or each period. Give "
                f"it the level's name, as with .rename_axis({index.entities.name!r})."
            )
        if roles:
            axis, codes = axes[roles[0]]
            return labels, axis[codes], roles[0]
        rows = index.row_labels
        if rows.nlevels == 1 and rows.is_unique and labels.name == rows.name:
            return labels, rows, "row"
        raise ValueError(
            f"The index of {option} does not cover the rows of the data. Index it like "
            f"the data, or by entity with the index named {index.entities.name!r}."
        )

    def _by_position(self, value: Any, option: str) -> pd.DataFrame:
        values, index = np.asarray(value), self.index
        by_row = values.ndim in (1, 2) and len(values) == len(index)
        if (
            not by_row
            and values.ndim == 2
            and 1 in values.shape
            and values.shape != index.shape[::-1]
        ):
            values = values.ravel()
        if values.shape[-2:] == index.shape[::-1] and values.ndim <= 3 and not by_row:
            entities, periods = index.grid_positions()
            values = values[..., periods, entities].T
        elif values.ndim == 1 and not by_row and len(values) in index.shape:
            if index.shape[0] == index.shape[1]:
                raise also_as(ValueError, "AmbiguityError")(
                    f"{option} could have one value for each entity or for each "
                    "period. Pass a Series that is labelled by one of them."
                )
            values = values[index.grid_positions()[index.shape.index(len(values))]]
        if values.ndim not in (1, 2) or len(values) != len(index):
            raise ValueError(
                f"{option} has shape {values.shape}, and the data have {len(index)} "
                "rows. Give one value for each row, a column's name, or a Series "
                "indexed like the data or by entity."
            )
        return pd.DataFrame(values)


def category_codes(frame: pd.DataFrame) -> Array:
    """Each column's category codes as a row; -1 where a value is missing."""
    codes = [to_categories(column).codes for _, column in frame.items()]
    return np.array(codes, dtype=np.int64).reshape(frame.shape[::-1])


def renumbered(codes: Array) -> Array:
    """Rows of codes, counted from 0 without gaps."""
    rows = [np.unique(row, return_inverse=True)[1] for row in codes]
    return np.array(rows, dtype=np.int64).reshape(codes.shape)
