"""Where average effects are taken: the rows, their weights and the regressors."""

import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import check_flag, choose, listing, suggestion
from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.panel import LikelihoodPanel
from ifepanel._estimators.nonlinear.targets import Average, AverageEffects
from ifepanel._estimators.nonlinear.total_effects import TotalEffects, contrasts_of


def _mean(column: Array, weights: Array | None) -> Any:
    # Summing in sorted order keeps the mean the same for any order of the rows.
    order = np.argsort(column)
    return np.average(
        column[order], weights=None if weights is None else weights[order]
    )


def _median(column: Array, weights: Array | None) -> Any:
    if weights is None:
        return np.median(column)
    order = np.argsort(column)
    return column[order][np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]


_CENTERS: dict[str, Callable[[Array, Array | None], Any] | None] = {
    "overall": None,
    "mean": _mean,
    "median": _median,
    "zero": lambda column, weights: 0.0,
}


def averaged_rows(panel: LikelihoodPanel) -> Array:
    """All rows but the binary outcome of an entity that is seen once."""
    index = panel.rows.index
    repeated = index.cells.entity_counts[index.entity_codes] > 1
    return np.asarray(repeated | (not panel.family.is_binary))


def _shares(panel: LikelihoodPanel, by_entity: bool) -> Array:
    """The sample's part of the weights of an average over rows, or over entities."""
    rows, shares = panel.rows, 1.0 * averaged_rows(panel)
    if by_entity:
        shares /= rows.index.cells.entity_counts[rows.index.entity_codes]
    shares *= 1 if rows.relative_weights is None else rows.relative_weights
    return np.asarray(shares[panel.positions] / math.fsum(shares))


def average_effects(
    panel: LikelihoodPanel, at: str, atexog: Any, dummy: bool
) -> tuple[Average, list[str], list[str]]:
    """The averages that ``get_margeff``'s arguments ask for, with names and notes."""
    sample, rows = panel.sample, panel.rows
    center, dummy = choose("at", at, _CENTERS), check_flag("dummy", dummy)
    given = _read_atexog(atexog, rows.x_names)
    values, weights = given, _shares(panel, by_entity=center is not None)
    if center is not None:
        kept = averaged_rows(panel)
        own = None if rows.relative_weights is None else rows.relative_weights[kept]
        values = {k: center(x[kept], own) for k, x in enumerate(rows.x)} | given
    points = sample.exog.copy() if values else sample.exog
    for position, value in values.items():
        points[:, position] = value
    binary = ((rows.x == 0) | (rows.x == 1)).all(axis=1)

    notes = []
    if given:
        fixed = ", ".join(f"{rows.x_names[k]} = {v:g}" for k, v in given.items())
        notes.append(f"Evaluated at {fixed}.")
    if binary.any():
        names = listing(np.array(rows.x_names)[binary])
        notes.append(
            f"{names}: the change from 0 to 1."
            if dummy
            else f"{names}: binary, but shown as a derivative. Pass dummy=True for "
            "the change from 0 to 1."
        )
    if len(rows.x) > 1:
        notes.append(
            "Each column moves alone: its powers, its interactions and the other "
            "levels of its category stay fixed. With total=True they move with it."
        )
    target = AverageEffects(sample, weights, points, binary & dummy)
    return target, rows.x_names, notes + _sample_notes(panel)


def total_effects(
    panel: LikelihoodPanel, at: str, atexog: Any, dummy: bool, namespace: Any
) -> tuple[Average, list[str], list[str]]:
    """The same for the data's variables."""
    if choose("at", at, _CENTERS) is not None or atexog is not None:
        raise ValueError(
            "total=True averages over the rows as they are. Leave out at and atexog."
        )
    contrasts, notes = contrasts_of(panel, check_flag("dummy", dummy), namespace)
    weights = _shares(panel, by_entity=False)
    target = TotalEffects(panel.sample, weights, [*contrasts.values()])
    notes.insert(0, "Each variable moves in every term that it enters.")
    return target, list(contrasts), notes + _sample_notes(panel)


def _sample_notes(panel: LikelihoodPanel) -> list[str]:
    notes = []
    if once := int(np.sum(~averaged_rows(panel))):
        notes.append(
            f"{once} entities that are seen once tell nothing, and are left out."
        )
    if unvarying := panel.sample.shape[0] - panel.sample.effects.n_entities - once:
        notes.append(f"{unvarying} entities {panel.unvarying} count as zero.")
    return notes


def _read_atexog(given: Any, names: list[str]) -> dict[int, float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(
            "atexog must map regressors' names or positions to values, as in "
            f"{{{names[0]!r}: 1.5}}; got {type(given).__name__}."
        )
    positions: dict[Any, int] = {k: k for k in range(len(names))}
    positions |= {name: k for k, name in enumerate(names)}
    values = {}
    for key, value in given.items():
        if not isinstance(key, str | Integral) or key not in positions:
            raise ValueError(
                f"atexog names {key!r}, which is not a regressor."
                f"{suggestion(key, names)} The regressors are {listing(names, 12)}."
            )
        if not isinstance(value, Real) or not math.isfinite(value):
            raise ValueError(
                f"atexog needs a finite number for {key!r}; got {value!r}."
            )
        if positions[key] in values:
            raise ValueError(f"atexog sets {names[positions[key]]!r} twice.")
        values[positions[key]] = float(value)
    return values
