"""Evaluate one expression of a formula, on the fitted data or on new data."""

import ast
import importlib
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ifepanel._core.typing import Array
from ifepanel._data.columns import (
    is_text,
    plain_column,
    reject_numbers_as_text,
    to_categories,
    to_numbers,
)
from ifepanel._data.index import get_column, not_a_column
from ifepanel._data.terms import display_name

_LIBRARIES = frozenset(
    {"numpy", "scipy", "pandas", "patsy", "statsmodels", *sys.stdlib_module_names}
)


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
    return Categories(values, contrast, levels is not None)


_OWN_NAMES = {"C": _categories, "I": patsy.builtins.I, "Q": patsy.builtins.Q}
_HABITS = {
    "^": " A power is written x**2.",
    "|": " Effects are written + EntityEffects + TimeEffects, or as other_effects.",
}
_PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


class _FrameReader:
    """A frame's columns and index levels by name, remembering which were read."""

    def __init__(self, frame: pd.DataFrame, placeholders: dict[str, str]) -> None:
        self.frame, self.placeholders = frame, placeholders
        self.read: dict[str, pd.Series] = {}

    def __contains__(self, key: str) -> bool:
        name = self.placeholders.get(key, key)
        return name in self.frame.columns or name in self.frame.index.names

    def __getitem__(self, key: str) -> pd.Series:
        if key not in self:
            raise KeyError(key)
        name = self.placeholders.get(key, key)
        self.read[name] = plain_column(get_column(self.frame, name, "The formula"))
        return self.read[name].copy(deep=False)


@dataclass
class Expression:
    """An expression, the outside names it uses, and its transforms' learned state."""

    code: str
    placeholders: dict[str, str]
    names: dict[str, Any]
    learned: dict[str, dict[str, Any]] | None = None
    unsaved: list[str] = field(default_factory=list)
    # The rows in which NumPy's arithmetic, not the data, gave NaN at the last call.
    undefined: Array | None = None

    @classmethod
    def capture(
        cls,
        code: str,
        placeholders: dict[str, str],
        frame: pd.DataFrame,
        namespace: Mapping[str, Any],
    ) -> "Expression":
        """Keep only the caller's names that the expression needs."""
        columns = _FrameReader(frame, placeholders)
        names = {
            name: namespace[name]
            for name in _variables(code, placeholders)
            if name not in columns and name not in _OWN_NAMES and name in namespace
        }
        return cls(code, placeholders, names)

    @property
    def name(self) -> str:
        return display_name(self.code, self.placeholders)

    def evaluate(
        self, frame: pd.DataFrame, namespace: Mapping[str, Any]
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
        columns, invalid = _FrameReader(frame, self.placeholders), list[str]()
        try:
            # log(0) and the like are reported afterwards, with the rows they are in.
            with np.errstate(
                all="ignore", invalid="call", call=lambda kind, _: invalid.append(kind)
            ):
                value = self._run(columns, names)
        except Exception as error:
            raise self._explain(error, columns) from error
        result, self.undefined = self._interpret(value, columns), None
        if invalid and not isinstance(result, Categories):
            self.undefined = np.isnan(result).sum(axis=0) > 0
            for column in columns.read.values():
                self.undefined &= column.notna().to_numpy()
        return result

    def _run(self, columns: _FrameReader, names: dict[str, Any]) -> Any:
        if self.code.isidentifier() and self.code in columns:
            return columns[self.code]
        factor, state = patsy.EvalFactor(self.code), dict[str, Any]()
        environment = patsy.EvalEnvironment(
            [_OWN_NAMES, names, _PATSY_NAMES, {"np": np}]
        )
        passes = factor.memorize_passes_needed(state, environment)
        if not passes:
            return factor.eval(state, columns)
        # One NaN would spoil a mean or a knot, so transforms see complete rows.
        complete = np.ones(len(columns.frame), dtype=bool)
        for name in _variables(self.code, self.placeholders):
            if name in columns:
                complete &= columns[name].notna().to_numpy()
        present = _FrameReader(columns.frame[complete], self.placeholders)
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

    def _explain(self, error: Exception, columns: _FrameReader) -> ValueError:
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
        hint = "".join(text for mark, text in _HABITS.items() if mark in self.code)
        return ValueError(
            f"The term {self.name!r} cannot be evaluated: {cause or error}.{hint}"
        )

    def _interpret(self, value: Any, columns: _FrameReader) -> Array | Categories:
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

    def to_state(self) -> dict[str, Any]:
        """Library objects by name and plain values as they are; not the user's code."""
        imports, values, unsaved = {}, {}, list(self.unsaved)
        for name, value in self.names.items():
            if path := _import_path(value):
                imports[name] = path
            elif _is_plain(value):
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
            state["code"], state["placeholders"], names, state["learned"], unsaved
        )


def _in_order(value: Any, rows: pd.Index) -> Any:
    """An outside Series of the same rows in the data's order: patsy drops labels."""
    if not isinstance(value, pd.Series | pd.DataFrame) or len(value) != len(rows):
        return value
    if value.index.equals(rows) or not value.index.is_unique:
        return value
    return value.reindex(rows) if rows.isin(value.index).all() else value


def _variables(code: str, placeholders: dict[str, str]) -> set[str]:
    try:
        tree = ast.parse(code, mode="eval")
    except SyntaxError:
        raise ValueError(
            f"The term {display_name(code, placeholders)!r} is not a Python "
            "expression. Put backticks around names that hold spaces or symbols."
        ) from None
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _import_path(value: Any) -> tuple[str, str] | None:
    if isinstance(value, ModuleType):
        path = value.__name__, ""
    elif isinstance(value, np.ufunc) and hasattr(np, value.__name__):
        path = "numpy", value.__name__
    elif callable(value) and hasattr(value, "__name__"):
        path = getattr(value, "__module__", None) or "", value.__name__
    else:
        return None
    return path if path[0].partition(".")[0] in _LIBRARIES else None


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, dict):
        return _is_plain(list(value.items()))
    if isinstance(value, np.ndarray):
        return value.dtype.kind != "O" and value.size <= 1000
    return value is None or isinstance(value, str | int | float | np.generic)


def caller_namespace(depth: int) -> Mapping[str, Any]:
    """The names visible to whoever called the function that calls this one."""
    frame = sys._getframe(depth + 2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)
