"""A fitted model as a sandwich, whatever library it comes from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import warn
from ifepanel._core.typing import Array
from ifepanel._estimators.external.bootstrap import LinearModel
from ifepanel._space.metrics import Metric
from ifepanel.exceptions import InferenceWarning

# A Newton step longer than this many standard errors means an unfinished fit.
_LONGEST_STEP = 0.1
_MANY_DUMMIES = 4


@dataclass(frozen=True, eq=False)
class HostRows:
    """The rows that a model kept, out of the ``n_supplied`` it was given.

    ``labels`` are positions if the data had none. ``table`` holds the user's columns,
    if the model kept them. ``is_panel`` means that the first level is the entity.
    ``fitted`` holds the model's own copies of variables, by name, and
    ``reproduces`` tells whether a table gives the model's regressors.
    ``renumbered`` means that the library forgot the data's labels, and ``locate`` that
    the model finds its own places.
    """

    labels: pd.Index
    positions: Array
    n_supplied: int
    labelled: bool
    table: pd.DataFrame | None = None
    is_panel: bool = False
    fitted: dict[str, Array] = field(default_factory=dict)
    reproduces: Callable[[pd.DataFrame], bool] | None = None
    renumbered: bool = False
    locate: Callable[[Any], tuple[Metric, Array]] | None = None


@dataclass(frozen=True, eq=False)
class Host:
    """Each row's ``influence``, as n x K, and a symmetric ``bread`` for its scale."""

    name: str
    dependent: str
    params: pd.Series
    terms: dict[str, list[str]]
    influence: Array
    bread: Array
    constant: int | None
    df_resid: float
    small_sample_factor: float
    rows: HostRows
    linear: LinearModel | None
    # All coefficients but those of effects, as dummies or as an absorbed intercept.
    slopes: Array
    notes: tuple[str, ...] = ()
    # Absorbed effects that the result does not list under ``included_effects``.
    effects: tuple[str, ...] = ()


def find_constant(exog: Array) -> int | None:
    columns = np.flatnonzero((np.ptp(exog, axis=0) == 0) & (exog[0] != 0))
    return int(columns[0]) if len(columns) else None


def find_slopes(
    exog: Array, names: list[str], terms: dict[str, list[str]], absorbs: bool
) -> Array:
    binary = dict(zip(names, ((exog == 0) | (exog == 1)).all(axis=0), strict=True))
    sets = [columns for columns in terms.values() if len(columns) > 1] or [
        [name for name in names if binary[name]]
    ]
    effects = {
        n
        for s in sets
        if len(s) >= _MANY_DUMMIES and all(map(binary.get, s))
        for n in s
    }
    constant = find_constant(exog) if effects or absorbs else None
    slopes = [
        k for k, name in enumerate(names) if name not in effects and k != constant
    ]
    return np.array(slopes or range(len(names)), dtype=int)


def small_sample_factor(nobs: float, df_resid: float) -> float:
    return nobs / df_resid if df_resid > 0 else np.nan


def check_solved(influence: Array) -> None:
    """The influences sum to the Newton step that is left."""
    step, spread = np.abs(influence.sum(axis=0)), np.linalg.norm(influence, axis=0)
    if (step > _LONGEST_STEP * spread).any():
        warn(
            "The fit is not at a maximum, since its scores do not sum to zero, so its "
            "standard errors are unreliable. Raise maxiter, centre the regressors, and "
            "check for perfect prediction.",
            InferenceWarning,
        )


def each_its_own(names: list[str]) -> dict[str, list[str]]:
    """The terms of a model without a formula."""
    return {name: [name] for name in names}


def name_in(package: str, value: Any) -> str | None:
    """The name of the value's own class, if that comes from the package."""
    kind = type(value)
    return kind.__name__ if kind.__module__.partition(".")[0] == package else None
