"""Average effects of the data's variables, through every term that they enter."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ifepanel._core.checks import listing
from ifepanel._core.typing import Array
from ifepanel._data.columns import is_text, plain_column, to_categories, to_numbers
from ifepanel._data.formula import Coding, at_rows
from ifepanel._data.identification import constant_within
from ifepanel._data.shifts import Timeline
from ifepanel._estimators.nonlinear.panel import LikelihoodPanel
from ifepanel._estimators.nonlinear.sample import Parameters
from ifepanel._estimators.nonlinear.targets import Average

_STEP, _LEAST_SIZE = 1e-5, 1e-4
_WIDER, _AGREEMENT = 8, 1e-2
_NO_DERIVATIVE = "a term jumps or is infinitely steep at some of its values"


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
            high, low = map(self.sample.family.mean, contrast.sides(index, draws.coef))
            values.append((self.weights * contrast.scale) @ (high - low))
        return np.array(values)

    def _slopes(self, at: Parameters, order: int) -> Iterator[tuple[Array, Array]]:
        index = self.sample.index(at)
        for contrast in self.contrasts:
            high, low = (
                self.sample.family.mean_derivative(side, order)
                * self.weights
                * contrast.scale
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
        return by_coef, self.sample.effects.totals(rows)


def contrasts_of(
    panel: LikelihoodPanel, dummy: bool, namespace: Any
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
        elif (derivative := variables.derivative(name)) is not None:
            contrasts[name] = derivative
        else:
            notes.append(f"{name!r} is left out: {_NO_DERIVATIVE}.")
    if not contrasts:
        raise ValueError(f"No variable has a total effect. {' '.join(notes)}")
    return contrasts, notes


class _Variables:
    """The columns of the data that the regressors are built from."""

    def __init__(
        self,
        panel: LikelihoodPanel,
        coding: Coding,
        frame: pd.DataFrame,
        namespace: Any,
    ) -> None:
        self.panel, self.coding, self.frame = panel, coding, frame
        rows = panel.rows
        self._namespace = namespace
        self._timeline = cache(partial(Timeline.of, rows.source.index))
        self._sampled = np.flatnonzero(rows.kept)[panel.positions]
        self._values = {
            code: self._evaluate(code, frame) for code in coding.expressions
        }
        self._fitted = self._regressors(self._values)

    def _evaluate(self, code: str, frame: pd.DataFrame) -> Any:
        """On all the rows, since a term may read others; then in the sampled ones."""
        expression = self.coding.expressions[code]
        values = expression.evaluate(frame, self._namespace, self._timeline)
        return at_rows(values, self._sampled)

    def names(self) -> list[str]:
        read = (sorted(e.variables) for e in self.coding.expressions.values())
        known = {*self.frame.columns, *self.frame.index.names}
        return list(dict.fromkeys(n for own in read for n in own if n in known))

    def _codes(self, name: str) -> list[str]:
        return [c for c, e in self.coding.expressions.items() if name in e.variables]

    def _is_category(self, name: str) -> bool:
        """Whether a term takes its values as levels, or they are no numbers."""
        own = (self.coding.levels.get(code, ()) for code in self._codes(name))
        values = set(self.frame[name].iloc[self._sampled])
        labels = (
            is_text(plain_column(self.frame[name]))
            or self.frame[name].dtype.kind == "b"
        )
        return labels or any(values <= set(levels) for levels in own)

    def obstacle(self, name: str) -> str | None:
        if name not in self.frame:
            return "it is a level of the index, so copy it to a column"
        for role, block in self.panel.rows.blocks.items():
            if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", block.names[0]):
                return f"it also enters the {role}"
        index, column = self.panel.rows.index, self.frame[name][self.panel.rows.kept]
        axes = [index.entity_codes] + [index.period_codes] * self.panel.effects.time
        if any(constant_within(pd.factorize(column)[0], codes) for codes in axes):
            return "the effects absorb it"
        terms = [self.coding.expressions[code] for code in self._codes(name)]
        if mixed := [term.name for term in terms if not term.is_row_by_row]:
            return f"{listing(mixed)} also depends on other rows"
        jumps = any(term.has_steps or term.code in self.coding.levels for term in terms)
        if jumps and not self._is_category(name):
            return _NO_DERIVATIVE
        return None

    def levels(self, name: str, dummy: bool) -> list[Any]:
        column = self.frame[name][self.panel.rows.kept]
        if self._is_category(name) or (dummy and column.isin([0, 1]).all()):
            return list(
                to_categories(column).remove_unused_categories().categories.tolist()
            )
        return []

    def _regressors(self, values: dict[str, Any]) -> Array:
        built = [self.coding.names.index(n) for n in self.panel.rows.x_names]
        return np.asarray(self.coding.columns(values, len(self._sampled))[built].T)

    def _shifts(self, name: str, values: Any) -> Array:
        """How the regressors move when the sampled rows get these values."""
        frame, column = self.frame.copy(deep=False), self.frame[name].copy()
        if np.ndim(values):
            column = pd.Series(to_numbers(column, name).copy(), column.index)
        column.iloc[self._sampled] = values
        frame[name] = column
        moved = {code: self._evaluate(code, frame) for code in self._codes(name)}
        return self._regressors(self._values | moved) - self._fitted

    def between(self, name: str, high: Any, low: Any, scale: Any = 1.0) -> Change:
        up, down = self._shifts(name, high), self._shifts(name, low)
        moved = np.flatnonzero(up.any(axis=0) | down.any(axis=0))
        return Change(moved, up[:, moved], down[:, moved], np.asarray(scale))

    def derivative(self, name: str) -> Change | None:
        """By differences within the data's range; None if they do not settle."""
        column = to_numbers(self.frame[name], name)
        kept, values = column[self.panel.rows.kept], column[self._sampled]
        step = _STEP * np.clip(np.abs(values), _LEAST_SIZE * kept.std(), kept.std())
        changes = []
        for width in (step, _WIDER * step):
            high, low = np.clip(
                [values + width, values - width], kept.min(), kept.max()
            )
            changes.append(self.between(name, high, low, 1 / (high - low)))
        if not np.array_equal(changes[0].columns, changes[1].columns):
            return None
        close, wide = ((c.high - c.low) * c.scale[:, None] for c in changes)
        gaps, sizes = np.abs(close - wide).sum(axis=0), np.abs(close).sum(axis=0)
        return changes[0] if np.all(gaps <= _AGREEMENT * sizes) else None
