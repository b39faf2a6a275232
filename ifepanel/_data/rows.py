"""A model's variables in long form: one column of each array for each row."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ifepanel._core.typing import Array
from ifepanel._data.aligned import Source, renumbered
from ifepanel._data.columns import rounding_error
from ifepanel._data.formula import Coding
from ifepanel._data.index import PanelIndex
from ifepanel._data.new_data import new_regressors


class Block(NamedTuple):
    """Further variables with a role of their own, such as instruments: (m, n)."""

    names: list[str]
    values: Array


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
    blocks : dict
        The model's other variables, by role.
    single : list of str
        The regressors that were computed from columns in single precision.
    lagged : list of str
        The regressors that the formula builds from other periods of the outcome.
    notes : list of str
        On how the formula was read.
    endogenous : list of str
        The regressors that were marked as needing instruments.
    given : dict
        Every variable by name in all the rows of ``source``, NaN where it is unusable.
        Only a constructor that asks gets it, and it takes it out again.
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
    blocks: dict[str, Block] = field(default_factory=dict)
    single: list[str] = field(default_factory=list)
    lagged: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    endogenous: list[str] = field(default_factory=list)
    given: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def relative_weights(self) -> Array | None:
        """Weights scaled to a mean of one, as in PanelOLS; None if all are equal."""
        if self.weights is None or np.ptp(self.weights) == 0:
            return None
        return np.asarray(self.weights / self.weights.mean())

    @cached_property
    def rounding(self) -> Array:
        """Each regressor's rounding error, if it has only single precision."""
        return np.array(
            [
                rounding_error(x, name in self.single)
                for name, x in zip(self.x_names, self.x, strict=True)
            ]
        )

    @property
    def base_columns(self) -> list[int]:
        """The regressors to give up first, if some repeat others."""
        bases = [] if self.coding is None else self.coding.bases
        return [k for k, name in enumerate(self.x_names) if name in bases]

    def _at(self, positions: Array, **changes: Any) -> "Rows":
        """Every variable at some positions."""
        return replace(
            self,
            y=self.y[positions],
            x=self.x.take(positions, axis=1),
            weights=None if self.weights is None else self.weights[positions],
            groups=renumbered(self.groups[:, positions]),
            blocks={
                role: Block(names, values[:, positions])
                for role, (names, values) in self.blocks.items()
            },
            **changes,
        )

    def take(self, mask: Array, reason: str) -> "Rows":
        """The rows of a mask; the rest are counted under ``reason``."""
        if mask.all():
            return self
        kept = self.kept.copy()
        kept[self.kept] = mask
        count = self.dropped.get(reason, 0) + int((~mask).sum())
        return self._at(
            np.flatnonzero(mask),
            kept=kept,
            index=self.index.take(mask),
            dropped=self.dropped | {reason: count},
        )

    def drawn(
        self, positions: Array, entities: Array | None, periods: Array | None
    ) -> "Rows":
        """A resample, as data of its own: it can repeat rows under new codes."""
        index = self.index.drawn(positions, entities, periods)
        kept = np.ones(len(positions), dtype=bool)
        source = Source(index, None)
        return self._at(positions, source=source, kept=kept, index=index, dropped={})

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
        source = Source(index, None, self.source.labelled)
        return self._at(none, source=source, kept=none.astype(bool), index=index)

    def regressors_for(
        self, data: Any, namespace: Mapping[str, Any]
    ) -> tuple[Array, pd.DataFrame]:
        """The (K, n) regressors of new data, NaN where missing, and its frame."""
        return new_regressors(
            data, self.x_names, self.coding, self.levels, namespace, self.source.index
        )

    def to_state(self) -> dict[str, Any]:
        index = self.source.index
        return {f: getattr(self, f) for f in self.__dataclass_fields__} | {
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
        fields["blocks"] = {role: Block(*b) for role, b in state["blocks"].items()}
        if state["coding"] is not None:
            fields["coding"] = Coding.from_state(state["coding"])
        return cls(**fields)
