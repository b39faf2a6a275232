"""The names that a formula takes from its author, and which of them can be saved."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

_LIBRARIES = frozenset(
    {"numpy", "scipy", "pandas", "patsy", "statsmodels", *sys.stdlib_module_names}
)


def import_path(value: Any) -> tuple[str, str] | None:
    if isinstance(value, ModuleType):
        path = value.__name__, ""
    elif isinstance(value, np.ufunc) and hasattr(np, value.__name__):
        path = "numpy", value.__name__
    elif callable(value) and hasattr(value, "__name__"):
        path = getattr(value, "__module__", None) or "", value.__name__
    else:
        return None
    return path if path[0].partition(".")[0] in _LIBRARIES else None


def is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    if isinstance(value, dict):
        return is_plain(list(value.items()))
    if isinstance(value, np.ndarray):
        return value.dtype.kind != "O" and value.size <= 1000
    return value is None or isinstance(value, str | int | float | np.generic)


def caller_namespace(depth: int) -> Mapping[str, Any]:
    """The names visible to whoever called the function that calls this one."""
    frame = sys._getframe(depth + 2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)
