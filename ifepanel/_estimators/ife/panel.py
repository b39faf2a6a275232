"""A panel with a number of factors, and its least-squares fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._base.panel import Panel
from ifepanel._core.checks import check_integer, choose, listing, warn
from ifepanel._core.typing import Array
from ifepanel._data.effects import EffectsSpec
from ifepanel._data.grid import Grid, drop_unsupported
from ifepanel._data.identification import drop_redundant, fit_grid, level_notes
from ifepanel._data.rows import Rows
from ifepanel._estimators.ife.selection import most_factors, selection_table
from ifepanel._factors.criteria import CRITERIA
from ifepanel._factors.descent import read_stopping
from ifepanel._factors.fit import Fit
from ifepanel.exceptions import InferenceWarning


@dataclass(eq=False)
class FactorPanel(Panel, kind="FactorPanel"):
    """``criterion`` names what chose ``n_factors``, out of at most ``max_factors``."""

    criterion: str | None = None
    max_factors: int | None = None

    def __post_init__(self) -> None:
        self._fitted: tuple[Any, Fit] | None = None

    def least_squares(self, tol: float, maxiter: int, start_params: Any) -> Fit:
        """The fit, kept for the next call that asks for the same one."""
        stopping = read_stopping(tol, maxiter)
        start = None if start_params is None else self._start(start_params)
        key = stopping, None if start is None else start.tobytes()
        if self._fitted is None or self._fitted[0] != key:
            fit = fit_grid(self.grid, self.n_factors, stopping, start)
            for array in (fit.params, fit.bread, fit._held.resid, fit._held.projected):
                array.flags.writeable = False
            self._fitted = key, fit
        return self._fitted[1]

    def with_factors(self, count: int) -> "FactorPanel":
        return factor_panel(self.rows, self.effects, count)

    def _start(self, given: Any) -> Array:
        names = self.rows.x_names
        if isinstance(given, pd.Series):
            given = given.reindex(names)
        start = np.asarray(given, dtype=float)
        if start.shape != (len(names),) or not np.isfinite(start).all():
            raise ValueError(
                f"start_params needs a number for each of {listing(names)}."
            )
        return np.linalg.solve(self.to_user, start)


def factor_panel(
    rows: Rows,
    effects: EffectsSpec,
    n_factors: Any,
    max_factors: int | None = None,
    drop_absorbed: bool = False,
) -> FactorPanel:
    """Settle the number of factors, and drop the rows and columns that it rules out."""
    grid, notes, criterion = Grid(rows, effects), list[str](), None
    if isinstance(n_factors, str):
        criterion = n_factors.lower()
        choose("n_factors", criterion, CRITERIA)
        if drop_absorbed:
            grid, notes = drop_redundant(grid)
        count, doubts = _chosen_by(criterion, grid, max_factors)
        notes += doubts
    else:
        count = _checked_count(n_factors, grid)
    if (rows := drop_unsupported(grid.rows, effects, count)) is not grid.rows:
        grid = Grid(rows, effects)
    if drop_absorbed:
        grid, dropped = drop_redundant(grid)
        notes += dropped
    if grid.residual_degrees(count) <= 0:
        raise ValueError(
            f"With n_factors={count} the model has as many parameters as its "
            f"{len(rows.y)} observations, or more. Use fewer factors, effects or "
            "regressors."
        )
    notes += level_notes(grid)
    panel = FactorPanel(grid.rows, effects, notes, count, criterion, max_factors)
    panel.grid = grid
    return panel


def _checked_count(n_factors: Any, grid: Grid) -> int:
    most = most_factors(grid)
    if most < 0:
        effects = ", ".join(grid.spec.names(grid.rows)) or "none"
        raise ValueError(
            f"The regressors and effects ({effects}) have as many parameters as the "
            f"{len(grid.rows.y)} observations, or more. Use fewer."
        )
    try:
        return check_integer("n_factors", n_factors, 0, most)
    except ValueError as error:
        raise ValueError(
            f"{error} That is the range for {grid.shape[0]} entities and "
            f"{grid.shape[1]} periods with these effects. It may also name a "
            f"criterion: {listing(CRITERIA, 10)}."
        ) from None


def _chosen_by(name: str, grid: Grid, max_factors: int | None) -> tuple[int, list[str]]:
    table = selection_table(grid, max_factors)
    if name not in table.attrs["chosen"]:
        raise ValueError(
            f"The criterion {name!r} needs five eigenvalues beyond max_factors, and "
            "the panel is too small. Lower max_factors, or use another one."
        )
    chosen: int = table.attrs["chosen"][name]
    if chosen < table.index[-1]:
        return chosen, []
    note = (
        f"The criterion {name!r} chose {chosen} factors, the most it was allowed. "
        "Raise max_factors, or compare criteria with select_n_factors."
    )
    warn(note, InferenceWarning)
    return chosen, [note]
