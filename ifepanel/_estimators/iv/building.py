"""Settle a model's instruments and its two numbers of factors."""

from dataclasses import replace
from typing import Any

import numpy as np

from ifepanel._core.checks import check_integer, choose, listing, warn
from ifepanel._core.linalg import dependent_columns, norms, triangular_factor
from ifepanel._data.grid import drop_unsupported
from ifepanel._data.rows import Block
from ifepanel._estimators.iv.instruments import ROLE
from ifepanel._estimators.iv.panel import InstrumentsPanel
from ifepanel._factors.criteria import CRITERIA
from ifepanel.exceptions import DataWarning, InferenceWarning

_DEFAULT_MOST = 4
_UNEQUAL_SCALES = 10


def with_distinct_instruments(panel: InstrumentsPanel) -> InstrumentsPanel:
    """Drop the instruments that repeat others or the effects, and count the rest."""
    names, values = panel.rows.blocks[ROLE]
    lengths = norms(panel.grid.compact.weigh(panel.rows.index.sort(values)))
    if lost := dependent_columns(triangular_factor(panel.demeaned[1]), lengths):
        note = (
            f"The instruments {listing(names[k] for k in lost)} repeat the effects or "
            "other instruments, and are left out."
        )
        if any(panel.lags[k] == 0 for k in lost):
            warn(note, DataWarning)
        kept = [k for k in range(len(names)) if k not in lost]
        panel = panel.with_instruments(
            Block([names[k] for k in kept], values[kept]), kept
        )
        panel = replace(panel, notes=[*panel.notes, note])
    if len(panel.lags) < len(panel.rows.x):
        raise ValueError(
            f"The model has {len(panel.rows.x)} regressors and only {len(panel.lags)} "
            f"distinct instruments ({listing(panel.rows.blocks[ROLE].names)}). Add "
            "instruments or instrument_lags. Without a bracket, instruments= must "
            "also list the regressors that are exogenous."
        )
    return panel


def with_factors(
    panel: InstrumentsPanel, n_factors: Any, n_instrument_factors: Any, max_factors: Any
) -> InstrumentsPanel:
    """The counts are set in place, so that what the choice computed serves the fit."""
    cells = panel.rows.index.cells
    spell = int(np.median(cells.entity_counts)) - panel.effects.per_entity
    room = max(min(*panel.grid.compact.free_shape, spell) - 1, 0)
    most = min(_DEFAULT_MOST, (room + 1) // 3)
    if max_factors is not None:
        most = check_integer("max_factors", max_factors, 1, room - 1)
    given = {"n_instrument_factors": n_instrument_factors, "n_factors": n_factors}
    for option, value in given.items():
        if isinstance(value, str):
            choose(option, name := value.lower(), CRITERIA)
            parts = (
                [panel.error_components] if option == "n_factors" else panel.components
            )
            count = max(part.count(name, most) for part in parts)
            if count == most:
                note = (
                    f"The criterion {name!r} chose {option}={count}, the most it was "
                    "allowed. Raise max_factors, or give the number."
                )
                warn(note, InferenceWarning)
                panel.notes.append(note)
        else:
            count = check_integer(option, value, 0, room)
        setattr(panel, option, count)
    first, second = (v.lower() if isinstance(v, str) else None for v in given.values())
    panel.criteria = first, second
    count = max(panel.n_factors, panel.n_instrument_factors)
    if count and panel.constant is not None:
        raise ValueError(
            "An intercept cannot be told apart from the factors. Use EntityEffects in "
            "its place, or set n_factors and n_instrument_factors to 0."
        )
    panel.notes += _scale_note(panel)
    rows = drop_unsupported(panel.rows, panel.effects, count)
    return panel if rows is panel.rows else replace(panel, rows=rows)


def _scale_note(panel: InstrumentsPanel) -> list[str]:
    used = np.flatnonzero(np.equal(panel.lags, 0) & np.array(panel.for_factors, bool))
    extracted = panel.n_instrument_factors or panel.criteria[0]
    if panel.standardize or not extracted or len(used) < 2:
        return []
    lengths = norms(panel.demeaned[1])[used]
    if lengths.max() < _UNEQUAL_SCALES * lengths.min():
        return []
    large, small = (
        panel.variables[used[k]] for k in (lengths.argmax(), lengths.argmin())
    )
    note = (
        f"The instrument {large!r} varies {lengths.max() / lengths.min():,.0f} times "
        f"as much as {small!r}, so their units decide which factors are found. Pass "
        "standardize=True."
    )
    warn(note, InferenceWarning)
    return [note]
