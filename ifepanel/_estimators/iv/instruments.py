"""Gather a model's instruments and their lags into one block of the rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ifepanel._core.checks import choose, listing
from ifepanel._data.rows import Block, Rows
from ifepanel._data.shifts import Timeline, lag_name

ROLE = "instruments"


@dataclass(frozen=True)
class Listed:
    """Each instrument's variable and lag, and whether it yields factors."""

    variables: list[str]
    lags: list[int]
    for_factors: list[bool]


def with_instruments(
    rows: Rows, lags: int, factor_instruments: Any
) -> tuple[Rows, Listed]:
    """Exogenous regressors instrument themselves, unless the user lists all.

    Instruments that are given with no endogenous regressor are such a full list, to
    which only a constant is added.
    """
    external = rows.blocks[ROLE].names if ROLE in rows.blocks else []
    if both := [n for n in external if n in (*rows.endogenous, rows.y_name)]:
        raise ValueError(
            f"{listing(both)} is endogenous, and so cannot be an instrument. Take it "
            "off one of the two lists."
        )
    own = [name for name in rows.x_names if name not in rows.endogenous]
    constant = [n for n, x in zip(rows.x_names, rows.x, strict=True) if np.ptp(x) == 0]
    own = own if rows.endogenous or not external else constant
    names = list(dict.fromkeys([*own, *external]))
    varying = [name for name in names if name not in constant]
    sources = varying
    if factor_instruments is not None:
        known = {name.replace(" ", ""): name for name in varying}
        given = factor_instruments
        items = given.split("+") if isinstance(given, str) else given
        sources = [choose("instrument", n.replace(" ", ""), known) for n in items]
    pairs = [(name, 0) for name in names]
    pairs += [(name, lag) for lag in range(1, lags + 1) for name in varying]
    values = np.array([rows.given[name] for name in names]).reshape(-1, len(rows.kept))
    if lags:
        timeline = Timeline.of(rows.source.index)
        moving = values[np.isin(names, varying)]
        earlier = [timeline.lagged(moving, lag) for lag in range(1, lags + 1)]
        values = np.vstack([values, *earlier])
    values = values if rows.kept.all() else values[:, rows.kept]
    available = np.isfinite(values).all(axis=0) if lags else np.ones(len(rows.y), bool)
    if not available.any():
        raise ValueError(
            f"No row has its instruments in all of the {lags} periods before it. Lower "
            "instrument_lags."
        )
    block = Block([lag_name(*pair) for pair in pairs], values)
    rows = replace(rows, given={}, blocks={ROLE: block})
    listed = Listed(
        [name for name, _ in pairs],
        [lag for _, lag in pairs],
        [name in sources for name, _ in pairs],
    )
    return rows.take(available, "that lack lagged instruments"), listed
