"""What a prediction adds to the regressors: each row's effects, and its offset."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import listing, suggestion
from ifepanel._core.typing import Array
from ifepanel._data.columns import to_numbers
from ifepanel._data.frames import level_of
from ifepanel._data.index import PanelIndex
from ifepanel._data.rows import Rows
from ifepanel._estimators.nonlinear.panel import total_offset
from ifepanel._estimators.nonlinear.sample import LikelihoodSample


@dataclass(frozen=True, eq=False)
class FittedEffects:
    """Each array runs over all the data's entities, and then any periods.

    ``turns`` is the order in which the infinite effects were found, and ``sets`` tells
    which effects are linked, if not all are.
    """

    index: PanelIndex
    values: Array
    time_effects: bool
    turns: Array | None
    sets: Array | None

    def of_rows(self, frame: pd.DataFrame | None) -> Array:
        """Their sum in new rows, or else in the model's own."""
        entities = self._codes(0, frame)
        if not self.time_effects:
            return np.asarray(self.values[entities])
        periods = len(self.index.entities) + self._codes(1, frame)
        parts = self.values[entities], self.values[periods]
        # Of two infinite effects, the one that was found first settles the outcome.
        settled = [np.isinf(part) for part in parts]
        if self.turns is not None:
            settled[0] &= self.turns[entities] < self.turns[periods]
        with np.errstate(invalid="ignore"):
            total = parts[0] + parts[1]
        if self.sets is not None:
            total[self.sets[entities] != self.sets[periods]] = np.nan
        return np.asarray(np.select(settled, parts, total))

    def _codes(self, level: int, frame: pd.DataFrame | None) -> Array:
        if frame is None:
            return (self.index.entity_codes, self.index.period_codes)[level]
        known = (self.index.entities, self.index.periods)[level]
        labels = level_of(frame, known.name, level, "predict")
        codes: Array = known.get_indexer(labels)
        if (codes < 0).any():
            raise ValueError(
                f"The fit has no effect for {listing(labels[codes < 0].unique())}. "
                "For new entities or periods use which='regressors'."
            )
        return codes


def sets_of_effects(sample: LikelihoodSample) -> Array | None:
    """A number for each linked set; None if there is just one."""
    if sample.effects.n_sets < 2:
        return None
    sets = np.full(len(sample.present), -1)
    sets[sample.present] = sample.effects.bases
    return sets


def offset_columns(rows: Rows) -> dict[str, str]:
    """The offset and the exposure, if they are columns of the data as these stand.

    The name alone proves nothing: ``np.log(data["size"])`` is also named "size".
    """
    frame = rows.source.frame
    return {
        role: name
        for role, ([name], [values]) in rows.blocks.items()
        if frame is not None
        and name in frame
        and np.array_equal(np.asarray(frame[name])[rows.kept], values)
    }


def new_offset(
    rows: Rows, columns: dict[str, str], frame: pd.DataFrame, given: dict[str, Any]
) -> Array | None:
    """For new rows: what is ``given``, and the ``columns`` for the rest."""
    # An offset that is meant to replace the exposure must not be added to it.
    if given.keys() <= rows.blocks.keys():
        given = {role: name for role, name in columns.items() if name in frame} | given
    for role, block in rows.blocks.items():
        if role not in given:
            raise ValueError(
                f"The fit has an {role} ({block.names[0]!r}), whose values in the new "
                f"data are not known. Pass {role}= to predict."
            )
    return total_offset({k: _in_rows(frame, k, value) for k, value in given.items()})


def _in_rows(frame: pd.DataFrame, role: str, value: Any) -> Array:
    if isinstance(value, str):
        if value not in frame:
            hint = suggestion(value, map(str, frame.columns))
            raise ValueError(f"{role}={value!r} is no column of the new data.{hint}")
        value = frame[value]
    elif isinstance(value, pd.Series) and not set(frame.index) <= set(value.index):
        raise ValueError(
            f"{role} lacks some rows of the new data. Give it their index, or pass an "
            "array in their order."
        )
    return to_numbers(pd.Series(value, frame.index), role)
