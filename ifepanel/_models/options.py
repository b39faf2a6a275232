"""Share ``fit``'s options among the covariance and the corrections."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._bias import CORRECTIONS, correction_names
from ifepanel._core.checks import check_flag, choose, listing, suggestion
from ifepanel._core.typing import Array
from ifepanel._panel.aligned import category_codes, renumbered
from ifepanel._panel.distances import resolve_distance
from ifepanel._panel.grid import Grid
from ifepanel._panel.matching import align_square, match_labels
from ifepanel._results.hypotheses import read_restriction
from ifepanel.covariance._base import COV_TYPES, CovarianceType

# statsmodels' names for our options.
_SYNONYMS = {"groups": "clusters", "maxlags": "bandwidth", "use_t": "debiased"}


def option_names(kind: Any) -> list[str]:
    return [f.name for f in fields(kind) if f.init] if is_dataclass(kind) else []


def option_values(instance: Any) -> dict[str, Any]:
    return {name: getattr(instance, name) for name in option_names(instance)}


@dataclass(frozen=True)
class Request:
    """What the user asked for, with labels not yet matched."""

    name: str
    covariance: CovarianceType
    corrections: tuple[str, ...]
    bias_options: dict[str, Any]


def read_request(
    cov_type: Any, bias_correction: Any, options: dict[str, Any]
) -> Request:
    """Check every name before any work is done."""
    if isinstance(cov_type, CovarianceType):
        kind: Any = type(cov_type)
    elif isinstance(cov_type, type) and issubclass(cov_type, CovarianceType):
        kind = cov_type
    else:
        cov_type = cov_type.lower() if isinstance(cov_type, str) else cov_type
        kind = choose("cov_type", cov_type, COV_TYPES)
    known_as = (name for name, entry in COV_TYPES.items() if entry is kind)
    name = cov_type if isinstance(cov_type, str) else next(known_as, kind.__name__)
    corrections = correction_names(bias_correction, kind.auto_correction)
    own = option_names(kind)
    for_bias = [o for c in corrections for o in option_names(CORRECTIONS[c])]
    valid = list(dict.fromkeys(own + for_bias))
    for option in options:
        if option not in valid:
            corrected = f" with the correction {listing(corrections)}" * bool(
                corrections
            )
            hint = suggestion(_SYNONYMS.get(option, option), valid)
            raise ValueError(
                f"cov_type={name!r}{corrected} does not use the option {option!r}."
                f"{hint} Its options are {listing(valid, 20)}."
            )
    given = {option: options[option] for option in own if option in options}
    covariance = (
        replace(cov_type, **given) if isinstance(cov_type, kind) else kind(**given)
    )
    check_flag("debiased", covariance.debiased)
    changed = {
        f.name: getattr(covariance, f.name)
        for f in fields(covariance)
        if getattr(covariance, f.name) is not f.default
    }
    shared = {
        k: v for k, v in (changed | options).items() if k not in kind._own_options
    }
    return Request(name, covariance, corrections, shared)


def merge_options(cov_kwds: dict[str, Any] | None, options: dict[str, Any]) -> Any:
    """statsmodels' dictionary and linearmodels' keywords as one."""
    if cov_kwds is not None and not isinstance(cov_kwds, dict):
        raise TypeError(f"cov_kwds must be a dict of options; got {cov_kwds!r}.")
    if twice := options.keys() & (cov_kwds or {}).keys():
        raise ValueError(
            f"{listing(sorted(twice))} is given both in cov_kwds and as a keyword. "
            "Give it once."
        )
    return (cov_kwds or {}) | options


def recorded(options: dict[str, Any]) -> dict[str, Any]:
    """Options for ``cov_kwds``, safe from later changes to the user's objects."""
    mutable = (pd.DataFrame, pd.Series, np.ndarray, list)
    return {
        k: copy.copy(v) if isinstance(v, mutable) else v for k, v in options.items()
    }


class Labels:
    """Turns the options that carry labels into arrays, each value once."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.source = grid, grid.rows.source
        self.entities = grid.rows.index.entities
        self._layout: dict[str, Any] = {
            "labelled": self.source.labelled,
            "n_supplied": len(self.source.index.entities),
        }
        self._readers: dict[str, Callable[[Any], Any]] = {
            "distance": self.distance,
            "weight_matrix": self._weight_matrix,
            "order": self._order,
            "clusters": self._clusters,
            "restriction": self._restriction,
        }
        self._done: dict[tuple[str, int], Any] = {}

    def match(self, instance: Any) -> Any:
        matched = {}
        for name, value in option_values(instance).items():
            if name in self._readers and value is not None:
                if (key := (name, id(value))) not in self._done:
                    self._done[key] = self._readers[name](value)
                matched[name] = self._done[key]
        return replace(instance, **matched) if matched else instance

    def distance(self, value: Any) -> Any:
        metric = resolve_distance(
            value,
            self.entities,
            column=lambda name: self.source.column(name, "distance"),
            **self._layout,
        )
        return "correlation" if metric is None else metric

    def _weight_matrix(self, value: Any) -> Array:
        matrix = align_square(value, self.entities, "weight_matrix", **self._layout)
        if not np.isfinite(matrix).all():
            raise ValueError("weight_matrix holds missing or infinite values.")
        return matrix

    def _order(self, value: Any) -> Array:
        """Entity positions in sequence, from labels or from values to sort on."""
        listed = isinstance(value, pd.Series) and self.entities.isin(value).all()
        if isinstance(value, pd.Series) and self.entities.isin(value.index).all():
            counted = isinstance(value.index, pd.RangeIndex)
            listed = listed and counted and value.index.name is None
        if listed or not isinstance(value, str | pd.Series):
            return np.argsort(match_labels(pd.Index(value), self.entities, "order"))
        keys = self._cells(value, "order")
        first = keys.max(axis=(0, 2))
        if ((keys != first[:, None]) & self.grid.design.observed).any():
            raise ValueError("order must hold one value for each entity.")
        return np.argsort(first, kind="stable")

    def _clusters(self, value: Any) -> Array:
        return self._cells(value, "clusters")

    def _cells(self, value: Any, option: str) -> Array:
        """(columns, N, T) category codes."""
        rows = self.grid.rows
        codes = category_codes(self.source.align(value, option, rows.kept))[
            :, rows.kept
        ]
        if (absent := codes.min(axis=0) < 0).any():
            raise ValueError(
                f"{option} is missing (NaN) in the rows "
                f"{rows.index.describe_rows(absent)}. Fill it in, or drop those rows."
            )
        return self.grid.spread(renumbered(codes))

    def _restriction(self, value: Any) -> Array:
        matrix = read_restriction(value, self.grid.rows.x_names)[0] @ self.grid.to_user
        level = self.grid.design.level
        if level is not None and np.abs(matrix[:, level]).max() > 1e-9:
            raise ValueError(
                "restriction cannot involve an intercept that the effects absorb."
            )
        units = np.abs(matrix).max(axis=0) + 1e-300
        if np.linalg.matrix_rank(matrix / units) < len(matrix):
            raise ValueError("The rows of restriction repeat one another. Drop one.")
        return np.asarray(matrix)
