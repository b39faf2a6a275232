"""The one option parser. A method, a covariance or a correction is a dataclass whose
fields are its options, and a table gives each its name.
"""

from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any, Generic, TypeVar

from ifepanel._core.checks import choose, listing, suggestion

T = TypeVar("T")

# Marks a field that the model fills in, and the user does not.
NOT_AN_OPTION = {"option": False}
# statsmodels' names for our options.
_SYNONYMS = {"groups": "clusters", "maxlags": "bandwidth", "use_t": "debiased"}


class Registry(dict[str, type[T]], Generic[T]):
    """Classes by name. Users may add names, and never replace a built-in one."""

    def __init__(self, option: str, base: type, public_base: str) -> None:
        super().__init__()
        self.option, self.base, self.public_base = option, base, public_base
        self._built_in: set[str] = set()

    def build_in(self, entries: Mapping[str, type[T]]) -> None:
        self.update(entries)
        self._built_in.update(entries)

    def register(self, name: str, kind: type[T]) -> None:
        if not (isinstance(kind, type) and issubclass(kind, self.base)):
            raise TypeError(
                f"register needs a subclass of {self.public_base}, not an instance or "
                f"a function; got {kind!r}."
            )
        if name.lower() in self._built_in and self[name.lower()] is not kind:
            raise ValueError(
                f"{name!r} is a built-in {self.option}. Choose another name."
            )
        self[name.lower()] = kind


def look_up(
    option: str, given: Any, table: Mapping[str, Any], base: type, others: str = ""
) -> tuple[str, Any]:
    """The name and the class or instance, for a name, a class or an instance."""
    kind = class_of(given)
    if issubclass(kind, base):
        names = (name for name, entry in table.items() if entry is kind)
        return next(names, kind.__name__), given
    name = given.lower() if isinstance(given, str) else given
    return name, choose(option, name, table, others)


def class_of(part: Any) -> Any:
    return part if isinstance(part, type) else type(part)


def option_names(part: Any) -> list[str]:
    if not is_dataclass(part):
        return []
    return [f.name for f in fields(part) if f.init and f.metadata != NOT_AN_OPTION]


def option_values(instance: Any) -> dict[str, Any]:
    return {name: getattr(instance, name) for name in option_names(instance)}


def changed_options(instance: Any) -> dict[str, Any]:
    """The options of an instance that are not at their defaults."""
    defaults = {f.name: f.default for f in fields(instance)}
    return {k: v for k, v in option_values(instance).items() if v is not defaults[k]}


def configured(part: Any, options: Mapping[str, Any]) -> Any:
    """An instance of a class, or a changed instance, with the options that it takes."""
    own = {name: options[name] for name in option_names(part) if name in options}
    if isinstance(part, type):
        return part(**own)
    return replace(part, **own) if own else part


def merge_options(cov_kwds: Any, options: dict[str, Any]) -> dict[str, Any]:
    """statsmodels' dictionary and linearmodels' keywords as one."""
    if cov_kwds is not None and not isinstance(cov_kwds, dict):
        raise TypeError(f"cov_kwds must be a dict of options; got {cov_kwds!r}.")
    if twice := options.keys() & (cov_kwds or {}).keys():
        raise ValueError(
            f"{listing(sorted(twice))} is given both in cov_kwds and as a keyword. "
            "Give it once."
        )
    return (cov_kwds or {}) | options


def refuse_unknown(given: Iterable[str], parts: Iterable[Any], described: str) -> None:
    """Refuse an option that none of the parts takes."""
    valid = list(dict.fromkeys(name for part in parts for name in option_names(part)))
    for option in given:
        if option not in valid:
            hint = suggestion(_SYNONYMS.get(option, option), valid)
            own = f"Its options are {listing(valid, 24)}" if valid else "It has none"
            raise ValueError(
                f"{described} does not use the option {option!r}.{hint} {own}."
            )


def refuse_without(purpose: str, **options: Any) -> None:
    """Refuse options that are set although the choice they belong to was not made."""
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} is used only with {purpose}. Leave it out.")
