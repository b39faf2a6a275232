"""Which entity and period each row belongs to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.cells import Cells
from ifepanel._core.checks import listing, warn
from ifepanel._core.typing import Array
from ifepanel._data.frames import get_column
from ifepanel._data.matching import plain_spelling
from ifepanel._data.periods import calendar
from ifepanel.exceptions import DataWarning

_TIME_WORDS = frozenset(
    [
        "time",
        "t",
        "year",
        "yr",
        "years",
        "date",
        "day",
        "week",
        "month",
        "quarter",
        "qtr",
        "period",
        "wave",
    ]
)


@dataclass(frozen=True, eq=False)
class PanelIndex:
    """Sorted entities and periods, each row's position in both, and its own label."""

    entities: pd.Index
    periods: pd.Index
    entity_codes: Array
    period_codes: Array
    row_labels: pd.Index

    def __len__(self) -> int:
        return len(self.entity_codes)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entities), len(self.periods)

    @cached_property
    def times(self) -> Array | None:
        """The periods' positions on the calendar, or None if they have no order."""
        return calendar(self.periods)

    def positions(self) -> Array:
        """Each row's position in the flattened N x T grid."""
        return np.asarray(
            self.entity_codes.astype(np.int64) * len(self.periods) + self.period_codes
        )

    @cached_property
    def _layout(self) -> tuple[Cells, Array | None]:
        positions, order = self.positions(), None
        if not (positions[1:] > positions[:-1]).all():
            order = np.argsort(positions)
            positions = positions[order]
        complete = len(positions) == self.shape[0] * self.shape[1]
        return Cells(self.shape, None if complete else positions, self.times), order

    @property
    def cells(self) -> Cells:
        """Where the rows lie, once they are sorted by entity and period."""
        return self._layout[0]

    def sort(self, values: Array) -> Array:
        """(..., n) values from the user's order of rows into that of ``cells``."""
        order = self._layout[1]
        return values if order is None else values.take(order, axis=-1)

    def first_rows(self, count: int) -> Array:
        """The positions of so many rows, from the start of the sorted order."""
        order = self._layout[1]
        return np.arange(min(count, len(self))) if order is None else order[:count]

    def unsort(self, values: Array) -> Array:
        """The inverse of ``sort``, as a new array."""
        unsorted, order = np.empty_like(values), self._layout[1]
        unsorted[..., slice(None) if order is None else order] = values
        return unsorted

    def pairs(self) -> pd.MultiIndex:
        """The rows as an (entity, time) index."""
        return pd.MultiIndex(
            [self.entities, self.periods],
            [self.entity_codes, self.period_codes],
            names=[self.entities.name, self.periods.name],
            verify_integrity=False,
        )

    def grid_positions(self) -> tuple[Array, Array]:
        """Each row's place among the entities and the periods of a bare array.

        As in PanelOLS, the labels ascend or descend if they do so in the rows, and
        otherwise come in the order in which they first appear.
        """

        def places(codes: Array, groups: Array) -> Array:
            order = np.argsort(groups, kind="stable")
            steps = np.diff(codes[order].astype(np.int64))[np.diff(groups[order]) == 0]
            if (steps > 0).all():
                return codes
            return np.asarray(
                codes.max() - codes if (steps < 0).all() else pd.factorize(codes)[0]
            )

        entities, periods = self.entity_codes, self.period_codes
        return places(entities, periods), places(periods, entities)

    def describe_rows(self, mask: Array) -> str:
        """The first rows of a mask, for a message."""
        rows = np.flatnonzero(mask)
        shown = listing(self.pairs()[rows[:3]])
        return shown if len(rows) <= 3 else f"{shown} and {len(rows) - 3} more"

    def take(self, kept: Array) -> "PanelIndex":
        """The rows of a mask, without the entities and periods that it empties."""
        if kept.all():
            return self
        entities, entity_codes = _used(self.entities, self.entity_codes[kept])
        periods, period_codes = _used(self.periods, self.period_codes[kept])
        return PanelIndex(
            entities, periods, entity_codes, period_codes, self.row_labels[kept]
        )

    def drawn(
        self, rows: Array, entities: Array | None, periods: Array | None
    ) -> "PanelIndex":
        """The rows at some positions; an axis with new codes is labelled by those."""

        def axis(labels: pd.Index, own: Array, new: Array | None) -> Any:
            if new is None:
                return _used(labels, own[rows])
            return pd.RangeIndex(new.max() + 1, name=labels.name), new

        first = axis(self.entities, self.entity_codes, entities)
        second = axis(self.periods, self.period_codes, periods)
        labels = pd.RangeIndex(len(rows))
        return PanelIndex(first[0], second[0], first[1], second[1], labels)


def _used(labels: pd.Index, codes: Array) -> tuple[pd.Index, Array]:
    used = np.bincount(codes, minlength=len(labels)) > 0
    if used.all():
        return labels, codes
    return labels[used], (np.cumsum(used) - 1).astype(codes.dtype)[codes]


def read_index(frame: pd.DataFrame, entity: Any = None, time: Any = None) -> PanelIndex:
    """Validate the (entity, time) structure of a frame's rows."""
    if not len(frame):
        raise ValueError("The data have no rows.")
    if entity is None and time is None:
        if frame.index.nlevels != 2:
            raise ValueError(
                "The data need a two-level (entity, time) index, and theirs has "
                f"{frame.index.nlevels} level(s). Either name the two columns, as in "
                "entity='state', time='year', or use "
                "data.set_index(['state', 'year'])."
            )
        axes = [_level(frame.index, 0), _level(frame.index, 1)]
    elif entity is None or time is None:
        raise ValueError(
            "Give both entity= and time=, or neither and use "
            "data.set_index([entity, time])."
        )
    else:
        axes = [_named(frame, entity, "entity"), _named(frame, time, "time")]
    for role, (labels, codes) in zip(("entity", "time"), axes, strict=True):
        if codes.min() < 0 or labels.hasnans:
            absent = (codes < 0) | np.append(labels.isna(), True)[codes]
            if absent.any():
                raise ValueError(
                    f"The {role} level {labels.name!r} is missing (NaN) in "
                    f"{absent.sum()} row(s), first at position {absent.argmax()}. "
                    "Fill in or drop those rows."
                )
    (entities, entity_codes), (periods, period_codes) = (_used(*axis) for axis in axes)
    if isinstance(entities, pd.CategoricalIndex):
        entities = entities.categories.take(entities.codes).rename(entities.name)
    _warn_of_lookalikes(entities)
    _warn_if_time_first(entities, periods)
    times = calendar(periods)
    entities, entity_codes = _ordered(entities, entity_codes, _sort_order(entities))
    periods, period_codes = _ordered(
        periods,
        period_codes,
        _sort_order(periods) if times is None else times.argsort(),
    )
    index = PanelIndex(entities, periods, entity_codes, period_codes, frame.index)
    _check_unique(index)
    return index


def _level(index: pd.MultiIndex, position: int) -> tuple[pd.Index, Array]:
    return index.levels[position], np.asarray(index.codes[position])


def _named(frame: pd.DataFrame, name: Any, option: str) -> tuple[pd.Index, Array]:
    if not pd.api.types.is_hashable(name):
        raise TypeError(f"{option}= takes the name of a column or of an index level.")
    codes, labels = pd.factorize(get_column(frame, name, f"{option}="))
    return pd.Index(labels, name=name, tupleize_cols=False), codes


def _sort_order(labels: pd.Index) -> Array:
    try:
        return np.asarray(labels.argsort())
    except TypeError:
        return np.argsort([repr(label) for label in labels])


def _ordered(labels: pd.Index, codes: Array, order: Array) -> tuple[pd.Index, Array]:
    if (np.diff(order) > 0).all():
        return labels, codes
    return labels.take(order), np.argsort(order).astype(codes.dtype)[codes]


def _check_unique(index: PanelIndex) -> None:
    cells = index.positions()
    if (cells[1:] > cells[:-1]).all():
        return
    repeated = pd.Index(cells).duplicated()
    if repeated.any():
        raise ValueError(
            "Each (entity, time) pair must appear once, but these are repeated: "
            f"{index.describe_rows(repeated)}. Drop or aggregate the duplicate rows."
        )


def lookalikes(labels: pd.Index) -> pd.Index:
    """The text labels that differ from another only in case, spaces or Unicode form."""
    if labels.dtype.kind != "O":
        return labels[:0]
    plain = pd.Index([plain_spelling(label) for label in labels])
    return labels[plain.duplicated(keep=False)]


def _warn_of_lookalikes(entities: pd.Index) -> None:
    if len(alike := lookalikes(entities)):
        warn(
            f"The entity labels {listing(alike, 6)} differ only in case, spaces, "
            "Unicode form or type, and count as different entities. If they are the "
            "same, clean them, as with .str.strip().",
            DataWarning,
        )


def _warn_if_time_first(entities: pd.Index, periods: pd.Index) -> None:
    def evidence(labels: pd.Index) -> int:
        typed = labels.inferred_type in ("datetime64", "datetime", "date", "period")
        return 2 * typed + (str(labels.name).strip().lower() in _TIME_WORDS)

    if evidence(entities) > 0 and evidence(periods) == 0:
        warn(
            f"The entity level {entities.name!r} looks like time and the time level "
            f"{periods.name!r} does not. The order is (entity, time): if they are "
            "reversed, use data.swaplevel().",
            DataWarning,
        )
