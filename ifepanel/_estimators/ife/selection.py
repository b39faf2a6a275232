"""Fit the model for each number of factors, and apply every criterion."""

import math
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ifepanel._core.checks import check_integer, listing, warn
from ifepanel._core.progress import steps
from ifepanel._core.typing import Array
from ifepanel._data.grid import Grid, drop_unsupported
from ifepanel._data.identification import fit_grid
from ifepanel._factors.criteria import CRITERIA, Evidence
from ifepanel._factors.descent import Stopping
from ifepanel._factors.fit import Fit
from ifepanel._factors.span import InseparableError
from ifepanel._factors.spectrum import spectrum

_DEFAULT_MOST = 8


def most_factors(grid: Grid) -> int:
    """The largest number that leaves residual degrees of freedom; -1 if none does."""
    room = min(grid.compact.free_shape)
    counts = range(max(room - 1, 0), -1, -1)
    if not grid.compact.is_complete:
        # Short entities are dropped later, and their parameters with them.
        return max(room - 1, 0)
    return next((r for r in counts if grid.residual_degrees(r) > 0), -1)


def _fits(grid: Grid, most: int) -> tuple[list[Array], list[float], Fit, Fit]:
    """Coefficients and sums of squares by number of factors; the last two fits."""
    before = fit = fit_grid(grid, 0, Stopping())
    params, ssr, unconverged = [fit.params], [fit.ssr], []
    for count in steps(range(1, most + 1), "Choosing the number of factors"):
        try:
            before, fit = fit, fit_grid(grid, count, Stopping(), fit.params, fit)
        except InseparableError:
            if count == 1:
                raise
            warn(
                f"The observed cells are too few to separate {count} factors, so the "
                f"choice is among at most {count - 1}.",
                ConvergenceWarning,
            )
            break
        params.append(fit.params)
        ssr.append(fit.ssr)
        unconverged += [count] * (not fit.converged)
    if unconverged:
        warn(
            f"The fits with {listing(unconverged)} factors did not converge, so the "
            "criteria are approximate. Lower max_factors.",
            ConvergenceWarning,
        )
    return params, ssr, before, fit


def selection_table(grid: Grid, max_factors: Any) -> pd.DataFrame:
    """One row for each number of factors, all fitted on the same rows."""
    allowed = min(most_factors(grid), min(grid.compact.free_shape) - 2)
    if allowed < 1:
        raise ValueError(
            "The panel is too small to choose a number of factors. Give n_factors."
        )
    if max_factors is None:
        index = grid.rows.index
        typical = [
            np.median(np.bincount(c)) for c in (index.entity_codes, index.period_codes)
        ]
        room = min(*typical, *grid.compact.free_shape)
        max_factors = max(min(_DEFAULT_MOST, int(room) // 3, allowed), 1)
    most = check_integer("max_factors", max_factors, 1, allowed)
    rows = drop_unsupported(grid.rows, grid.spec, most, " for choosing n_factors")
    grid = grid if rows is grid.rows else Grid(rows, grid.spec)
    params, ssr, before, fit = _fits(grid, most)
    most = len(ssr) - 1
    design = grid.compact
    eigenvalues = spectrum(fit, before, np.array(ssr))
    evidence = Evidence(
        np.array(ssr) / design.nobs,
        eigenvalues,
        design.free_shape,
        design.nobs / math.prod(design.shape),
    )
    outcomes = {name: criterion(evidence) for name, criterion in CRITERIA.items()}
    chosen = {name: choice for name, (_, choice) in outcomes.items() if choice >= 0}
    counts = pd.RangeIndex(most + 1, name="n_factors")
    table = pd.DataFrame(
        {"ssr": ssr} | {k: v for k, (v, _) in outcomes.items()}, counts
    )
    table["chosen_by"] = [
        " ".join(name for name, choice in chosen.items() if choice == r) for r in counts
    ]
    names = [f"{n} (coef)" if n in table.columns else n for n in grid.rows.x_names]
    coefficients = pd.DataFrame(np.array(params) @ grid.to_user.T, counts, names)
    table = pd.concat([table.pop("chosen_by"), coefficients, table], axis=1)
    table.attrs = {"chosen": chosen, "eigenvalues": eigenvalues.tolist()}
    return table
