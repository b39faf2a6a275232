"""Average effects of the data's variables, through every term that they enter."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ifepanel._core.checks import listing
from ifepanel._core.typing import Array
from ifepanel._data.columns import to_categories, to_numbers
from ifepanel._data.formula import Coding
from ifepanel._data.identification import constant_within
from ifepanel._data.shifts import Timeline
from ifepanel._estimators.nonlinear.panel import BinaryPanel
from ifepanel._estimators.nonlinear.sample import Parameters
from ifepanel._estimators.nonlinear.targets import Average

_STEP, _LEAST_SIZE = 1e-5, 1e-4


class Change(NamedTuple):
    """Two settings of a variable, as each row's shifts in some ``columns``.

    A derivative is the contrast of two close values, with the inverse of their distance
    as its ``scale``.
    """

    columns: Array
    high: Array
    low: Array
    scale: Array

    def sides(self, index: Array, coef: Array) -> tuple[Array, Array]:
        own = coef[self.columns]
        return index + self.high @ own, index + self.low @ own


@dataclass(frozen=True, eq=False)
class TotalEffects(Average):
    contrasts: list[Change]

    def values(self, draws: Parameters) -> Array:
        index = self.sample.index(draws)
        values = []
        for contrast in self.contrasts:
            high, low = map(self.link.cdf, contrast.sides(index, draws.coef))
            values.append((self.weights * contrast.scale) @ (high - low))
        return np.array(values)

    def _slopes(self, at: Parameters, order: int) -> Iterator[tuple[Array, Array]]:
        index = self.sample.index(at)
        for contrast in self.contrasts:
            high, low = (
                self.link.cdf_derivative(side, order) * self.weights * contrast.scale
                for side in contrast.sides(index, at.coef)
            )
            yield high, low

    def _derivative(self, at: Parameters, order: int) -> Array:
        return np.column_stack([high - low for high, low in self._slopes(at, order)])

    def _gradients(self, at: Parameters) -> tuple[Array, Array]:
        rows = self._derivative(at, 1)
        by_coef = self.sample.exog.T @ rows
        pairs = zip(by_coef.T, self.contrasts, self._slopes(at, 1), strict=True)
        for own, contrast, (high, low) in pairs:
            own[contrast.columns] += high @ contrast.high - low @ contrast.low
        return by_coef, self.sample.totals(rows)


def contrasts_of(
    panel: BinaryPanel, dummy: bool, namespace: Any
) -> tuple[dict[str, Change], list[str]]:
    """A contrast for each variable or level, by name, and notes on them."""
    coding, frame = panel.rows.coding, panel.rows.source.frame
    if coding is None or frame is None:
        raise ValueError(
            "total=True needs the formula and its data. Fit with from_formula, and ask "
            "for it before saving: a loaded result keeps only the model's columns."
        )
    variables = _Variables(panel, coding, frame, namespace)
    contrasts, notes = {}, []
    for name in variables.names():
        if reason := variables.obstacle(name):
            notes.append(f"{name!r} is left out: {reason}.")
        elif len(levels := variables.levels(name, dummy)):
            notes.append(f"{name!r}: the change from {levels[0]!r}.")
            for level in levels[1:]:
                label = name if levels == [0, 1] else f"{name}[T.{level}]"
                contrasts[label] = variables.between(name, level, levels[0])
        else:
            contrasts[name] = variables.derivative(name)
    if not contrasts:
        raise ValueError(f"No variable has a total effect. {' '.join(notes)}")
    return contrasts, notes


class _Variables:
    """The columns of the data that the regressors are built from."""

    def __init__(
        self, panel: BinaryPanel, coding: Coding, frame: pd.DataFrame, namespace: Any
    ) -> None:
        self.panel, self.coding, self.frame = panel, coding, frame
        rows = panel.rows
        self._transform = partial(
            coding.transform,
            namespace=namespace,
            timeline=lambda: Timeline.of(rows.source.index),
        )
        order = rows.index.sort(np.arange(len(rows.y)))
        order = order[panel.varies[rows.index.entity_codes[order]]]
        self._sampled = np.flatnonzero(rows.kept)[order]
        self._fitted = rows.x[:, order]

    def names(self) -> list[str]:
        read = (sorted(e.variables) for e in self.coding.expressions.values())
        return list(dict.fromkeys(n for own in read for n in own if n in self.frame))

    def _codes(self, name: str) -> list[str]:
        return [c for c, e in self.coding.expressions.items() if name in e.variables]

    def _is_category(self, name: str) -> bool:
        """Whether a term takes its values as levels, or it has only two."""
        own = (self.coding.levels.get(code, ()) for code in self._codes(name))
        values = set(self.frame[name].iloc[self._sampled])
        numeric = self.frame[name].dtype.kind in "iuf"
        return not numeric or any(values <= set(levels) for levels in own)

    def obstacle(self, name: str) -> str | None:
        index, column = self.panel.rows.index, self.frame[name][self.panel.rows.kept]
        axes = [index.entity_codes] + [index.period_codes] * self.panel.effects.time
        if any(constant_within(pd.factorize(column)[0], codes) for codes in axes):
            return "the effects absorb it"
        terms = [self.coding.expressions[code] for code in self._codes(name)]
        if mixed := [term.name for term in terms if not term.is_row_by_row]:
            return f"{listing(mixed)} also depends on other rows"
        jumps = any(term.compares or term.code in self.coding.levels for term in terms)
        if jumps and not self._is_category(name):
            return "a term jumps at some of its values, so it has no derivative"
        return None

    def levels(self, name: str, dummy: bool) -> list[Any]:
        column = self.frame[name][self.panel.rows.kept]
        if self._is_category(name) or (dummy and column.isin([0, 1]).all()):
            return list(
                to_categories(column).remove_unused_categories().categories.tolist()
            )
        return []

    def _shifts(self, name: str, values: Any) -> Array:
        frame = self.frame.iloc[self._sampled].copy(deep=False)
        frame[name] = values
        built = [self.coding.names.index(n) for n in self.panel.rows.x_names]
        shifts = self._transform(frame)[built] - self._fitted
        if not np.isfinite(shifts).all():
            raise ValueError(
                f"A term is undefined beside some values of {name!r}, so its total "
                "effect is too. Drop those rows, or use total=False."
            )
        return np.asarray(shifts.T)

    def between(self, name: str, high: Any, low: Any, scale: Any = 1.0) -> Change:
        up, down = self._shifts(name, high), self._shifts(name, low)
        moved = np.flatnonzero(up.any(axis=0) | down.any(axis=0))
        columns = self.panel.sample.n_dummies + moved
        return Change(columns, up[:, moved], down[:, moved], np.asarray(scale))

    def derivative(self, name: str) -> Change:
        values = to_numbers(self.frame[name], name)[self._sampled]
        spread = values.std() or 1.0
        step = _STEP * np.clip(np.abs(values), _LEAST_SIZE * spread, spread)
        high, low = values + step, values - step
        return self.between(name, high, low, 1 / (high - low))
