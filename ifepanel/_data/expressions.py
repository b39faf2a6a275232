"""Evaluate one expression of a formula, on the fitted data or on new data."""

import ast
import contextlib
import importlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ifepanel._core.checks import warn
from ifepanel._core.typing import Array
from ifepanel._data import rewriting
from ifepanel._data.columns import (
    is_text,
    plain_column,
    reject_numbers_as_text,
    to_categories,
    to_numbers,
)
from ifepanel._data.frame_reader import FrameReader
from ifepanel._data.frames import not_a_column
from ifepanel._data.functions import CONTRASTS, FUNCTIONS
from ifepanel._data.habits import check_caret
from ifepanel._data.index import PanelIndex
from ifepanel._data.namespaces import import_path, is_plain
from ifepanel._data.rewriting import CALLED, Shift
from ifepanel._data.shifts import Timeline, check_row_order, shifted
from ifepanel._data.terms import display_name
from ifepanel.exceptions import DataWarning


@dataclass(frozen=True)
class Categories:
    """What ``C()`` returns, and what a text column becomes."""

    values: pd.Categorical
    contrast: Any = None
    fixed_levels: bool = False


def _categories(data: Any, contrast: Any = None, levels: Any = None) -> Categories:
    values = to_categories(pd.Series(data))
    if levels is not None:
        if len(
            unlisted := values.remove_unused_categories().categories.difference(levels)
        ):
            raise ValueError(f"levels= leaves out {unlisted[0]!r}")
        values = values.set_categories(list(levels))
    if inspect.isfunction(contrast):
        contrast = contrast()
    return Categories(values, contrast, levels is not None)


_OWN_NAMES = {"C": _categories, "I": patsy.builtins.I, "Q": patsy.builtins.Q}
_PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_CALLED_NAMES = {CALLED + name: function for name, function in FUNCTIONS.items()}


def _absent(columns: Any, size: int) -> Array:
    """The rows in which any of some Series or frames is missing."""
    absent = np.zeros(size, dtype=bool)
    for column in columns:
        absent |= column.isna().to_numpy().reshape(size, -1).any(axis=1)
    return absent


@dataclass
class Expression:
    """An expression, the outside names it uses, and its transforms' learned state."""

    code: str
    placeholders: dict[str, str]
    names: dict[str, Any]
    learned: dict[str, dict[str, Any]] | None = None
    unsaved: list[str] = field(default_factory=list)
    # What the transforms inside lags have learned, by the lag's place in the code.
    inner: dict[str, Any] = field(default_factory=dict)
    # The rows in which NumPy's arithmetic, not the data, gave NaN at the last call.
    undefined: Array | None = None
    # The rows in which the last call gave a value although a column is missing.
    filled: Array | None = None

    @classmethod
    def capture(
        cls,
        code: str,
        placeholders: dict[str, str],
        frame: pd.DataFrame,
        namespace: Mapping[str, Any],
    ) -> "Expression":
        """Keep only the caller's names that the expression needs."""
        columns = FrameReader(frame, placeholders)
        names = {
            name: namespace[name]
            for name in rewriting.variables(rewriting.parse(code, placeholders))
            if name not in columns and name not in _OWN_NAMES and name in namespace
        }
        return cls(code, placeholders, names)

    @property
    def name(self) -> str:
        # PanelOLS writes a term as Python would print it.
        code = ast.unparse(self._tree) if "contr." in self.code else self.code
        return display_name(code, self.placeholders)

    @property
    def _tree(self) -> ast.Expression:
        return rewriting.parse(self.code, self.placeholders)

    @property
    def variables(self) -> set[str]:
        """The names that it reads."""
        tree = self._tree
        names = {self.placeholders.get(n, n) for n in rewriting.variables(tree)}
        return names | rewriting.quoted_names(tree)

    @property
    def has_steps(self) -> bool:
        return rewriting.has_steps(self._tree)

    @property
    def is_row_by_row(self) -> bool:
        """Whether a row's value is known to come from that row alone."""
        own = rewriting.works_row_by_row(self._tree, self._is_users)
        return own and not self.shifted_variables

    def _is_users(self, name: str) -> bool:
        return callable(self.names.get(name)) or name in self.unsaved

    def _rewritten(self) -> tuple[str, list[Shift]]:
        own = [name for name in (*self.names, *self.unsaved) if self._is_users(name)]
        return rewriting.rewritten(self.code, own)

    @property
    def shifted_variables(self) -> set[str]:
        """The names that it reads inside ``lag``, ``lead`` or ``diff``."""
        shifts = self._rewritten()[1]
        return {n for s in shifts for n in replace(self, code=s.argument).variables}

    def evaluate(
        self,
        frame: pd.DataFrame,
        namespace: Mapping[str, Any],
        timeline: Callable[[], Timeline],
    ) -> Array | Categories:
        """Categories, or an array with one row for each column of the value.

        The first call teaches transforms such as ``center``; later calls reuse that.
        ``namespace`` supplies only the names that could not be saved.
        """
        if absent := [name for name in self.unsaved if name not in namespace]:
            raise ValueError(
                f"The term {self.name!r} uses {absent[0]!r}, which is your own object "
                "and is not saved with a result. Define it again before this call."
            )
        names = self.names | {name: namespace[name] for name in self.unsaved}
        names = {name: _in_order(value, frame.index) for name, value in names.items()}
        plain = FrameReader(frame, self.placeholders)

        def is_logical(name: str) -> bool:
            values = plain[name] if name in plain else names.get(name, True)
            return bool(np.isin(values, [0, 1]).all())

        if "^" in self.code:
            check_caret(self._tree, self.name, is_logical)
        code, shifts = self._rewritten()
        derived = {s.name: self._shift(s, frame, namespace, timeline) for s in shifts}
        result = None
        if rewriting.can_overflow(code):
            # Whole numbers overflow silently, so products are taken in floats.
            with contextlib.suppress(ValueError):
                floats = FrameReader(frame, self.placeholders, derived, True)
                result = self._evaluate(code, floats, names)
        if not isinstance(result, np.ndarray):
            result = self._evaluate(
                code, FrameReader(frame, self.placeholders, derived), names
            )
        if derived and not rewriting.handles_missing_values(code):
            lacking = _absent(derived.values(), len(frame))
            if isinstance(result, Categories):
                values = pd.Series(result.values).mask(lacking)
                return replace(result, values=pd.Categorical(values))
            return np.where(lacking, np.nan, result)
        return result

    def _shift(
        self,
        shift: Shift,
        frame: pd.DataFrame,
        namespace: Mapping[str, Any],
        timeline: Callable[[], Timeline],
    ) -> Any:
        learned, inner = self.inner.get(shift.name, (None, {}))
        argument = replace(self, code=shift.argument, learned=learned, inner=inner)
        value = argument.evaluate(frame, namespace, timeline)
        self.inner[shift.name] = argument.learned, argument.inner
        if isinstance(value, Categories):
            if shift.function == "diff":
                raise ValueError(
                    f"The term {self.name!r} takes a difference of categories."
                )
            if value.contrast is not None or value.fixed_levels:
                raise ValueError(f"In {self.name!r}, put C() outside: C(lag(g), ...).")
            values = pd.Series(value.values)
        else:
            values = pd.Series(value[0]) if len(value) == 1 else pd.DataFrame(value.T)
        try:
            steps = eval(shift.steps, {**self.names})
        except NameError as error:
            raise ValueError(
                f"In {self.name!r}, k must be a number: {error}."
            ) from None
        return shifted(shift.function, values, steps, timeline()).set_axis(frame.index)

    def _evaluate(
        self, code: str, columns: FrameReader, names: dict[str, Any]
    ) -> Array | Categories:
        invalid = list[str]()
        try:
            # log(0) and the like are reported afterwards, with the rows they are in.
            with np.errstate(
                all="ignore", invalid="call", call=lambda kind, _: invalid.append(kind)
            ):
                value = self._run(code, columns, names)
        except Exception as error:
            raise self._explain(error, columns) from error
        result = self._interpret(value, columns)
        self.undefined = self.filled = None
        if invalid or not (
            code.isidentifier() or rewriting.handles_missing_values(code)
        ):
            size = len(columns.frame)
            lacking = np.isnan(_as_numbers(result)).any(axis=0)
            self.filled = _absent(columns.read.values(), size) & ~lacking
            if invalid and not isinstance(result, Categories):
                inputs = *columns.read.values(), *columns.derived.values()
                self.undefined = lacking & ~_absent(inputs, size)
        return result

    def check(
        self, frame: pd.DataFrame, index: PanelIndex, value: Array | Categories
    ) -> None:
        """Refuse or point out what the value just computed for the fit hides."""
        if self.undefined is not None and self.undefined.any():
            warn(
                f"{self.name!r} is not defined in the rows "
                f"{index.describe_rows(self.undefined)}, as the log or root of a "
                "negative number would not be. They are dropped.",
                DataWarning,
            )
        compares = any(isinstance(node, ast.Compare) for node in ast.walk(self._tree))
        if compares and self.filled is not None and self.filled.any():
            warn(
                f"{self.name!r} compares a missing value in the rows "
                f"{index.describe_rows(self.filled)}. Python takes that as False, so "
                "they are not dropped. Drop them first if they should be.",
                DataWarning,
            )
        if rewriting.works_row_by_row(self._tree, self._is_users) or any(
            _holds_rows(value, len(frame)) for value in self.names.values()
        ):
            return

        def values_in(order: Array) -> Array:
            def timeline() -> Timeline:
                whole = Timeline.of(index)
                return Timeline(whole.entities[order], whole.times[order])

            return _as_numbers(replace(self).evaluate(frame.iloc[order], {}, timeline))

        check_row_order(self.name, index, values_in, _as_numbers(value))

    def _run(self, code: str, columns: FrameReader, names: dict[str, Any]) -> Any:
        if code.isidentifier() and code in columns:
            return columns[code]
        factor, state = patsy.EvalFactor(code), dict[str, Any]()
        environment = patsy.EvalEnvironment(
            [
                _OWN_NAMES,
                _CALLED_NAMES,
                names,
                _PATSY_NAMES,
                {"np": np, "contr": CONTRASTS},
            ]
        )
        passes = factor.memorize_passes_needed(state, environment)
        if not passes:
            return factor.eval(state, columns)
        # One NaN would spoil a mean or a knot, so transforms see complete rows.
        used = rewriting.variables(ast.parse(code, mode="eval"))
        inputs = (columns[name] for name in used if name in columns)
        complete = ~_absent(inputs, len(columns.frame))
        present = columns.on(complete)
        if self.learned is None:
            for number in range(passes):
                factor.memorize_chunk(state, number, present)
                factor.memorize_finish(state, number)
            self.learned = {k: vars(v) for k, v in state["transforms"].items()}
        for key, transform in state["transforms"].items():
            vars(transform).update(self.learned[key])
        value = np.asarray(factor.eval(state, present), dtype=float)
        filled = np.full((len(complete), *value.shape[1:]), np.nan)
        filled[complete] = value
        return filled

    def _explain(self, error: Exception, columns: FrameReader) -> ValueError:
        cause = error.__cause__ if isinstance(error, patsy.PatsyError) else error
        if isinstance(cause, NameError) and cause.name is not None:
            name = self.placeholders.get(cause.name, cause.name)
            if f"{name}(" in self.code:
                fix = f"Write np.{name}" if hasattr(np, name) else "Define it first"
                return ValueError(f"The function {name!r} is not defined. {fix}.")
            return ValueError(
                f"The formula uses {name!r}, {not_a_column(columns.frame, name)}"
            )
        if not self.code.startswith("C("):
            for name, column in columns.read.items():
                reject_numbers_as_text(column, name)
        return ValueError(
            f"The term {self.name!r} cannot be evaluated: {cause or error}."
        )

    def _interpret(self, value: Any, columns: FrameReader) -> Array | Categories:
        frame = columns.frame
        size = np.shape(value.values if isinstance(value, Categories) else value)[:1]
        if size != (len(frame),) or np.ndim(value) > 2:
            if self.code.isidentifier():
                raise ValueError(
                    f"The formula uses {self.name!r}, {not_a_column(frame, self.name)}"
                )
            raise ValueError(
                f"The term {self.name!r} must give one value for each of the "
                f"{len(frame)} rows."
            )
        if isinstance(value, Categories):
            return value
        labelled = isinstance(value, pd.Series | pd.DataFrame)
        if labelled and not value.index.equals(frame.index):
            if not (value.index.is_unique and frame.index.isin(value.index).all()):
                raise ValueError(
                    f"The term {self.name!r} has another index than the data. Make it "
                    "a column of the data."
                )
            value = value.reindex(frame.index)
        if np.ndim(value) == 2:
            parts = pd.DataFrame(value).items()
            return np.array([to_numbers(part, self.name) for _, part in parts])
        column = plain_column(value if labelled else pd.Series(value))
        if not is_text(column):
            return to_numbers(column, self.name)[None]
        if not isinstance(column.dtype, pd.CategoricalDtype):
            for name, source in (*columns.read.items(), (self.name, column)):
                reject_numbers_as_text(source, name)
        return Categories(to_categories(column))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Expression":
        """It is fixed once fitted, and the modules it names cannot be copied."""
        return self

    def to_state(self) -> dict[str, Any]:
        """Library objects by name and plain values as they are; not the user's code."""
        imports, values, unsaved = {}, {}, list(self.unsaved)
        for name, value in self.names.items():
            if path := import_path(value):
                imports[name] = path
            elif is_plain(value):
                values[name] = value
            else:
                unsaved.append(name)
        return {
            "code": self.code,
            "placeholders": self.placeholders,
            "imports": imports,
            "values": values,
            "unsaved": unsaved,
            "learned": self.learned,
            "inner": self.inner,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Expression":
        names, unsaved = dict(state["values"]), list(state["unsaved"])
        for name, (module, attribute) in state["imports"].items():
            try:
                found = importlib.import_module(module)
                names[name] = getattr(found, attribute) if attribute else found
            except (ImportError, AttributeError):
                unsaved.append(name)
        return cls(
            state["code"],
            state["placeholders"],
            names,
            state["learned"],
            unsaved,
            state["inner"],
        )


def _in_order(value: Any, rows: pd.Index) -> Any:
    """An outside Series of the same rows in the data's order: patsy drops labels."""
    if not isinstance(value, pd.Series | pd.DataFrame) or len(value) != len(rows):
        return value
    if value.index.equals(rows) or not value.index.is_unique:
        return value
    return value.reindex(rows) if rows.isin(value.index).all() else value


def _as_numbers(value: Array | Categories) -> Array:
    if not isinstance(value, Categories):
        return value
    codes = value.values.codes
    return np.where(codes < 0, np.nan, codes)[None]


def _holds_rows(value: Any, size: int) -> bool:
    """Whether an outside value, or a function's, is matched to the rows by position."""
    if inspect.isfunction(value):
        closure = inspect.getclosurevars(value)
        held = *closure.nonlocals.values(), *closure.globals.values()
        shapes = [getattr(item, "shape", None) for item in held]
        return any(isinstance(s, tuple) and s[:1] == (size,) for s in shapes)
    return (
        isinstance(value, np.ndarray | list | tuple)
        and len(np.atleast_1d(value)) == size
    )
