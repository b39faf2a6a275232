"""List every choice of a model's ``fit`` in its docstring, from the code's tables."""

import inspect
import textwrap
from collections.abc import Iterator
from dataclasses import fields
from types import FunctionType
from typing import Any

from ifepanel._core.options import option_names
from ifepanel._covariance.base import COV_TYPES
from ifepanel._help import wording

_WIDTH = 80
# For each name: the class, and the methods that take it.
_Offered = dict[str, tuple[type, list[str]]]


def choices(model: Any) -> dict[str, _Offered]:
    """What ``method``, ``cov_type`` and ``bias_correction`` can be."""
    found: dict[str, _Offered] = {"method": {}, "cov_type": {}, "bias_correction": {}}
    owned = {name for kind in model._methods.values() for name in kind.own_covariances}
    shared = {name: kind for name, kind in COV_TYPES.items() if name not in owned}
    for method, kind in model._methods.items():
        found["method"][method] = kind, []
        covariances = {**kind.own_covariances, **shared}
        usable = {name: c for name, c in covariances.items() if kind.accepts(c)}
        for argument, table in (
            ("cov_type", usable),
            ("bias_correction", kind.corrections),
        ):
            for name, part in table.items():
                found[argument].setdefault(name, (part, []))[1].append(method)
    return found


def _wrapped(text: str, indent: str = "    ") -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=indent,
        break_on_hyphens=False,
    )


def _options(kind: Any) -> str:
    names = [n for n in option_names(kind) if n not in wording.SCALING]
    defaults = {f.name: f.default for f in fields(kind)}
    listed = ", ".join(f"``{name}={defaults[name]!r}``" for name in names)
    return f" Options: {listed}." if names else ""


def _entries(model: Any, argument: str, offered: _Offered) -> Iterator[str]:
    aliases: dict[type, list[str]] = {}
    for name, (kind, _) in offered.items():
        aliases.setdefault(kind, []).append(name)
    for kind, names in aliases.items():
        text, methods = (
            wording.describe(model, argument, names[0]),
            offered[names[0]][1],
        )
        if 0 < len(methods) < len(model._methods):
            text += f" Only with method {' or '.join(map(repr, methods))}."
        heading = ", ".join(f'``"{name}"``' for name in names)
        yield f"{heading}\n{_wrapped(text + _options(kind))}"


def _notes(model: Any) -> str:
    parts, options = ["Notes\n-----"], set()
    for argument, offered in choices(model).items():
        if offered:
            parts += [f"**{argument}**\n", *_entries(model, argument, offered), ""]
        options |= {name for kind, _ in offered.values() for name in option_names(kind)}
    parts.append(
        "**Options**, given as keywords. A default of None follows the data.\n"
    )
    for name in sorted(options):
        parts.append(f"``{name}``\n{_wrapped(wording.OPTIONS[name])}")
    return "\n".join(parts) + "\n\n"


def document(*models: Any) -> None:
    """Give each model a ``fit`` of its own, since several inherit one."""
    for model in models:
        model.fit = _documented(model)


def _documented(model: Any) -> Any:
    inherited = model.fit
    fit = FunctionType(
        inherited.__code__,
        inherited.__globals__,
        "fit",
        inherited.__defaults__,
        inherited.__closure__,
    )
    fit.__kwdefaults__, fit.__annotations__ = (
        inherited.__kwdefaults__,
        inherited.__annotations__,
    )
    fit.__qualname__ = f"{model.__name__}.fit"
    head, mark, examples = inspect.cleandoc(inherited.__doc__ or "").partition(
        "Examples\n"
    )
    fit.__doc__ = f"{head.rstrip()}\n\n{_notes(model)}{mark}{examples}"
    return fit
