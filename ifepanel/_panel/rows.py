"""A model's variables in long form: one column of each array for each row."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.typing import Array
from ifepanel._panel.aligned import Source, renumbered
from ifepanel._panel.formula import Coding
from ifepanel._panel.index import PanelIndex
from ifepanel._panel.unformulated import new_regressors


@dataclass(frozen=True, eq=False)
class Rows:
    """The usable rows, in the user's order, with nothing missing or infinite.

    Attributes
    ----------
    source : Source
        All the rows given; ``kept`` marks those that are here.
    y : (n,)
    x : (K, n)
    weights : (n,) or None
    groups : (g, n)
        Category codes of the other effects.
    dropped : dict
        How many rows were left out, by reason.
    coding : Coding or None
        How the formula made ``x``; ``levels`` does that job without a formula.
    """

    source: Source
    kept: Array
    index: PanelIndex
    y: Array
    y_name: str
    x: Array
    x_names: list[str]
    weights: Array | None
    groups: Array
    group_names: list[str]
    dropped: dict[str, int]
    formula: str | None = None
    coding: Coding | None = None
    levels: dict[str, list[Any] | None] | None = None

    def take(self, mask: Array, reason: str) -> "Rows":
        """The rows of a mask; the rest are counted under ``reason``."""
        if mask.all():
            return self
        kept = self.kept.copy()
        kept[self.kept] = mask
        count = self.dropped.get(reason, 0) + int((~mask).sum())
        return replace(
            self,
            kept=kept,
            index=self.index.take(mask),
            y=self.y[mask],
            x=np.compress(mask, self.x, axis=1),
            weights=None if self.weights is None else self.weights[mask],
            groups=renumbered(self.groups[:, mask]),
            dropped=self.dropped | {reason: count},
        )

    def without_columns(self, positions: list[int]) -> "Rows":
        kept = [k for k in range(len(self.x)) if k not in positions]
        return replace(self, x=self.x[kept], x_names=[self.x_names[k] for k in kept])

    @property
    def terms(self) -> dict[str, list[str]]:
        """The remaining columns of each term of the formula."""
        if self.coding is None:
            return {name: [name] for name in self.x_names}
        return {
            term: present
            for term, names in self.coding.terms.items()
            if (present := [name for name in names if name in self.x_names])
        }

    def describe_dropped(self) -> list[str]:
        """A sentence on what was left out, for the summary."""
        if not self.dropped:
            return []
        reasons = "; ".join(f"{n:,} {reason}" for reason, n in self.dropped.items())
        lost = np.subtract(self.source.index.shape, self.index.shape)
        emptied = f" That removed {lost[0]} entities and {lost[1]} periods."
        return [f"Rows dropped: {reasons}.{emptied if lost.any() else ''}"]

    def describe_calendar(self) -> list[str]:
        """A sentence on the gaps between periods, so that a misreading shows."""
        times, periods = self.index.times, self.index.periods
        if times is None or not len(gaps := np.flatnonzero(np.diff(times) > 1)):
            return []
        absent = times[-1] - times[0] + 1 - len(times)
        return [
            f"The time labels leave {absent:,} period(s) empty, first between "
            f"{periods[gaps[0]]} and {periods[gaps[0] + 1]}. Lags and trends count "
            "them; if they should not, number the periods consecutively."
        ]

    def without_data(self) -> "Rows":
        """Names, counts and the coding alone: enough to predict on new data."""
        none = np.zeros(0, dtype=np.int64)
        index = replace(
            self.index, entity_codes=none, period_codes=none, row_labels=pd.Index([])
        )
        return replace(
            self,
            source=Source(index, None, self.source.labelled),
            kept=none.astype(bool),
            index=index,
            y=none.astype(float),
            x=np.zeros((len(self.x), 0)),
            weights=None,
            groups=np.zeros((len(self.groups), 0), dtype=np.int64),
        )

    def regressors_for(
        self, data: Any, namespace: Mapping[str, Any]
    ) -> tuple[Array, pd.DataFrame]:
        """The (K, n) regressors of new data, NaN where missing, and its frame."""
        return new_regressors(data, self.x_names, self.coding, self.levels, namespace)

    def to_state(self) -> dict[str, Any]:
        index = self.source.index
        return vars(self) | {
            "source": {f: getattr(index, f) for f in index.__dataclass_fields__},
            "index": None,
            "labelled": self.source.labelled,
            "coding": None if self.coding is None else self.coding.to_state(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Rows":
        fields = dict(state)
        index = PanelIndex(**state["source"])
        fields["source"] = Source(index, None, fields.pop("labelled"))
        fields["index"] = index.take(state["kept"])
        if state["coding"] is not None:
            fields["coding"] = Coding.from_state(state["coding"])
        return cls(**fields)
