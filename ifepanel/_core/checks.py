"""Checks of option values and job sizes, with messages that name the fix."""

import inspect
import math
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from ifepanel._core.typing import Seed

T = TypeVar("T")
E = TypeVar("E", bound=Exception)

_PACKAGE = str(Path(__file__).parents[1]) + os.sep
_SILENT = ContextVar("silent", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Issue none of our warnings; unlike a filter, this is safe in threads."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's own line."""
    if _SILENT.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def also_as(own: type[E], name: str) -> type[E]:
    """Our error or warning, deriving from linearmodels' too once that is imported."""
    for module in (
        "linearmodels.panel.utility",
        "linearmodels.shared.exceptions",
        "linearmodels.panel.model",
    ):
        if (theirs := getattr(sys.modules.get(module), name, None)) is not None:
            return cast(type[E], _both(cast(Any, own), theirs))
    return own


@cache
def _both(own: type, theirs: type) -> type:
    def as_own(error: BaseException) -> tuple[type, Any]:
        return own, error.args

    members = {"__module__": own.__module__, "__reduce__": as_own}
    return type(own.__name__, (own, theirs), members)


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, for a message."""
    values = [_plain(item) for item in items]
    shown = ", ".join(repr(value) for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most} more"


def _plain(item: object) -> object:
    if isinstance(item, tuple):
        return tuple(_plain(part) for part in item)
    return item.item() if isinstance(item, np.number | np.str_ | np.bool_) else item


def suggestion(word: object, valid: Iterable[str]) -> str:
    """A 'did you mean' sentence, or nothing."""
    by_lower = {name.lower(): name for name in valid}
    close = get_close_matches(str(word).strip().lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def as_listed(name: Any, names: Iterable[Any]) -> Any:
    """The name as a list spells it, if the two differ only in spaces."""
    known = [other for other in names if isinstance(other, str)]
    if not isinstance(name, str) or name in known:
        return name
    alike = {
        other for other in known if other.replace(" ", "") == name.replace(" ", "")
    }
    return alike.pop() if len(alike) == 1 else name


def choose(option: str, value: object, table: Mapping[str, T], others: str = "") -> T:
    """Look a name up in a table, or list the valid names."""
    if isinstance(value, str) and value in table:
        return table[value]
    raise ValueError(
        f"Unknown {option} {value!r}.{suggestion(value, table)} "
        f"Choose from {listing(table, len(table))}{others}."
    )


def check_integer(option: str, value: Any, low: int, high: float = math.inf) -> int:
    """Require a whole number from ``low`` to ``high``."""
    if isinstance(value, Integral | Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and low <= number <= high:
            return int(number)
    allowed = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
    raise ValueError(f"{option} must be an integer {allowed}; got {value!r}.")


def check_number(
    option: str, value: Any, low: float = 0, high: float = math.inf
) -> float:
    """Require a real number from ``low`` to ``high``, ends included."""
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    if is_real and low <= float(value) <= high:
        return float(value)
    allowed = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
    raise ValueError(f"{option} must be a number {allowed}; got {value!r}.")


def check_probability(option: str, value: Any) -> float:
    """Require a number strictly between 0 and 1."""
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    raise ValueError(f"{option} must be a number between 0 and 1; got {value!r}.")


def check_flag(option: str, value: Any) -> bool:
    """Require True or False: the text "False" would otherwise count as true."""
    if isinstance(value, bool | np.bool_ | Integral) and value in (0, 1):
        return bool(value)
    raise ValueError(f"{option} must be True or False; got {value!r}.")


def make_rng(seed: Seed) -> np.random.Generator:
    """The generator for an ``rng=`` argument."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(
            "rng must be a non-negative integer, a numpy Generator or None; "
            f"got {seed!r}."
        ) from None
