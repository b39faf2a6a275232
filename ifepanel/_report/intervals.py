"""A table of intervals that scripts for statsmodels and for PanelOLS can both read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.typing import Array
from ifepanel._covariance.reference import Reference


@dataclass(frozen=True)
class _EitherName:
    """An indexer that translates the column in a (row, column) key."""

    indexer: Any
    own: Callable[[Any], Any]

    def _key(self, key: Any) -> Any:
        is_pair = isinstance(key, tuple) and len(key) == 2
        return (key[0], self.own(key[1])) if is_pair else key

    def __getitem__(self, key: Any) -> Any:
        return self.indexer[self._key(key)]

    def __setitem__(self, key: Any, value: Any) -> None:
        self.indexer[self._key(key)] = value

    def __call__(self, axis: Any = None) -> Any:
        return self.indexer(axis)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.indexer, name)


class Intervals(pd.DataFrame):  # type: ignore[misc]
    """Answers to both libraries' column names, so scripts for either keep working."""

    _OTHER_NAME = {0: "lower", 1: "upper", "lower": 0, "upper": 1}  # noqa: RUF012

    def _own(self, key: Any) -> Any:
        if isinstance(key, list):
            return [self._own(item) for item in key]
        if isinstance(key, slice):
            return slice(self._own(key.start), self._own(key.stop), key.step)
        if type(key) in (int, str) and key not in self.columns:
            return self._OTHER_NAME.get(key, key)
        return key

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(key if isinstance(key, slice) else self._own(key))

    @property
    def loc(self) -> Any:
        return _EitherName(super().loc, self._own)

    @property
    def at(self) -> Any:
        return _EitherName(super().at, self._own)

    @property
    def lower(self) -> pd.Series:
        return self["lower"]

    @property
    def upper(self) -> pd.Series:
        return self["upper"]

    def __reduce__(self) -> Any:
        return pd.DataFrame(self).__reduce__()


def effects_table(
    effects: Array,
    errors: Array,
    labels: Any,
    reference: Reference,
    rows: Array,
    alpha: float,
) -> pd.DataFrame:
    """Estimates with their tests; ``rows`` says what they are to the ``reference``."""
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalues = reference.pvalues(effects / errors, rows, errors)
    margins = reference.critical_values(alpha, rows, errors) * errors
    columns = {
        "estimate": effects,
        "std_error": errors,
        "pvalue": pvalues,
        "lower": effects - margins,
        "upper": effects + margins,
    }
    return pd.DataFrame(columns, labels)
