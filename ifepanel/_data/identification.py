"""Find and explain regressors that the model cannot tell from something else."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ifepanel._core.checks import also_as, check_flag, listing, warn
from ifepanel._core.linalg import dependent_columns, norms, triangular_factor
from ifepanel._core.parallel import threads_for
from ifepanel._core.typing import Array
from ifepanel._data.grid import Grid
from ifepanel._data.rows import Rows
from ifepanel._factors.descent import Stopping
from ifepanel._factors.fit import Fit
from ifepanel._factors.least_squares import least_squares
from ifepanel._factors.standard import UnidentifiedError
from ifepanel.exceptions import DataWarning


def redundant_columns(grid: Grid) -> dict[int, str]:
    """Each regressor that is collinear or absorbed, with the cause."""
    design, names = grid.additive, grid.rows.x_names
    weighted = design.weigh(design.x)
    lengths = norms(weighted)
    causes, bases = {}, grid.rows.base_columns
    for position, others in dependent_columns(
        triangular_factor(weighted), lengths, noise=design.noise, last=bases
    ).items():
        partners = listing(names[k] for k in others)
        causes[position] = f"is collinear with {partners}" if others else "is all zero"
    if causes or not design.effects.present:
        return causes
    slopes, effects = design.slopes, ", ".join(grid.spec.names(grid.rows))
    factor = triangular_factor(design.within()[1:])
    last = np.flatnonzero(np.isin(slopes, bases)).tolist()
    lost = dependent_columns(
        factor, lengths[slopes], noise=design.noise[slopes], last=last
    )
    for position, others in lost.items():
        partners = listing(names[k] for k in slopes[others])
        causes[int(slopes[position])] = (
            f"is collinear with {partners} once the effects ({effects}) are removed"
            if others
            else f"is absorbed by the effects ({effects})"
        )
    return causes


def explain_redundant(names: list[str], causes: dict[int, str]) -> str:
    sentences = [f"{names[k]!r} {cause}" for k, cause in causes.items()]
    more = f"; and {len(sentences) - 8} more" if len(sentences) > 8 else ""
    return "; ".join(sentences[:8]) + more


def redundant_error(names: list[str], causes: dict[int, str]) -> ValueError:
    absorbed = any("effects" in cause for cause in causes.values())
    kind = also_as(ValueError, "AbsorbingEffectError") if absorbed else ValueError
    return kind(
        f"The model is not identified: {explain_redundant(names, causes)}. Remove "
        "these regressors, or pass drop_absorbed=True."
    )


def warn_of_dropping(names: list[str], causes: dict[int, str]) -> str:
    """Warn that regressors are dropped, and return the note for the summary."""
    note = f"Regressors dropped: {explain_redundant(names, causes)}."
    warn(note, also_as(DataWarning, "AbsorbingEffectWarning"))
    return note


def drop_redundant(grid: Grid) -> tuple[Grid, list[str]]:
    """The grid without collinear or absorbed regressors, and a note on each drop."""
    notes = []
    while causes := redundant_columns(grid):
        notes.append(warn_of_dropping(grid.rows.x_names, causes))
        grid = Grid(grid.rows.without_columns(list(causes)), grid.spec)
    return grid, notes


def identified(grid: Grid, drop_absorbed: bool) -> tuple[Grid, list[str]]:
    """Refuse collinear and absorbed regressors, or drop them if asked to."""
    if check_flag("drop_absorbed", drop_absorbed):
        return drop_redundant(grid)
    if causes := redundant_columns(grid):
        raise redundant_error(grid.rows.x_names, causes)
    return grid, []


def without_intercept(rows: Rows, effects: str) -> tuple[Rows, list[str]]:
    """The rows without constant columns, and a note that the effects replace them."""
    constant = [k for k, x in enumerate(rows.x) if x[0] != 0 and np.ptp(x) == 0]
    if not constant:
        return rows, []
    names = listing(rows.x_names[k] for k in constant)
    note = f"The {effects} take the place of the constant {names}."
    return rows.without_columns(constant), [note]


def fit_grid(
    grid: Grid,
    n_factors: int,
    stopping: Stopping,
    starts: Array | None = None,
    fewer: Fit | None = None,
) -> Fit:
    """Least squares, with errors that name the regressors."""
    design = grid.compact.held_for(n_factors)
    with naming_regressors(grid):
        return least_squares(design, n_factors, stopping, starts, fewer)


@contextmanager
def naming_regressors(grid: Grid) -> Iterator[None]:
    """Run a solver, and put names into its errors."""
    try:
        with threads_for(len(grid.rows.y) * (len(grid.rows.x) + 1)):
            yield
    except UnidentifiedError as error:
        raise _unidentified(grid, error.columns, error.runaway) from None


def _unidentified(grid: Grid, columns: list[int], runaway: bool) -> ValueError:
    """The error for regressors that the solver could not estimate."""
    if causes := redundant_columns(grid):
        return redundant_error(grid.rows.x_names, causes)
    lost = {grid.rows.x_names[k] for k in columns}
    names = listing(
        term for term, parts in grid.rows.terms.items() if lost & set(parts)
    )
    how = "grow without bound as" if runaway else "are not identified, because"
    return ValueError(
        f"The coefficients of {names} {how} the factors absorb these regressors. This "
        "happens to an intercept, to period or entity dummies, and to variables that "
        "vary only by entity or only by time. Use EntityEffects and TimeEffects in "
        "their place, remove them, or lower n_factors."
    )


def level_notes(grid: Grid) -> list[str]:
    """Warn of a full set of dummies beside effects: its coefficients are levels."""
    if (
        grid.compact.level is None
        or grid.constant is None
        or np.count_nonzero(grid.constant) < 2
    ):
        return []
    names = [grid.rows.x_names[k] for k in np.flatnonzero(grid.constant)]
    term = next(
        (t for t, columns in grid.rows.terms.items() if names[0] in columns), ""
    )
    fix = (
        f"Write '1 + {term}' to" if grid.rows.coding else "Replace one by a constant to"
    )
    note = (
        f"{listing(names)} add up to one, so their coefficients are levels of the "
        f"outcome, and not effects. {fix} get differences from a base level."
    )
    warn(note, DataWarning)
    return [note]


def low_rank_note(grid: Grid) -> list[str]:
    """A note on regressors that vary along one dimension only."""
    index, names = grid.rows.index, []
    for name, column in zip(grid.rows.x_names, grid.rows.x, strict=True):
        by_entity = constant_within(column, index.entity_codes)
        if by_entity != constant_within(column, index.period_codes):
            names.append(name)
    if not names:
        return []
    return [
        f"{listing(names)}: varies only by entity or only by time. The factors can "
        "nearly absorb such a low-rank regressor, so its coefficient is identified "
        "only if the true factors differ from it."
    ]


def constant_within(column: Array, codes: Array) -> bool:
    # The first rows settle the matter for an ordinary regressor.
    for rows in (slice(20_000), slice(None)):
        seen = np.empty(int(codes[rows].max()) + 1)
        seen[codes[rows]] = column[rows]
        if (seen[codes[rows]] != column[rows]).any():
            return False
    return True
