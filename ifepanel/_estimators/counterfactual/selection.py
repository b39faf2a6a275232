"""Xu's (2017) cross-validation of the number of factors, which draws nothing."""

from dataclasses import replace

import numpy as np

from ifepanel._core.checks import check_integer
from ifepanel._core.progress import steps
from ifepanel._core.typing import Array
from ifepanel._estimators.counterfactual.imputation import Study, impute
from ifepanel._factors.descent import Stopping

_USUAL_MOST, _FOLDS, _AMPLE = 5, 5, 100
_BRIEF = Stopping(1e-9, 100)


def prediction_errors(study: Study, max_factors: int | None) -> Array:
    """The mean squared error with 0, 1, ... factors; NaN where they cannot be fitted.

    Each untreated cell of a treated entity is predicted from that entity's other cells,
    with factors from other entities. Every number is judged on the same cells.
    If most entities, or a hundred, are never treated, they alone give the factors,
    which is quicker.
    """
    base = replace(study, n_factors=0, stopping=_BRIEF)
    subjects = study.treated.any(axis=1) & base.imputable
    never = np.sum(~study.treated.any(axis=1) & base.imputable)
    if 2 * subjects.sum() <= len(subjects) or never >= _AMPLE:
        base = replace(base, sources=study.sources & ~subjects)
    spare = base.counts - base.per_entity
    treated_periods = study.treated[subjects].any(axis=0)
    room = base.support[treated_periods].min(initial=len(spare)) - base.per_period - 2
    room = max(min(room, int(np.median(spare[subjects])) - 1), 0)
    most = min(_USUAL_MOST, room)
    if max_factors is not None:
        most = check_integer("max_factors", max_factors, 0, room)
    scored = np.flatnonzero(subjects & (spare > most))
    # In the order of their outcomes, so that the folds do not depend on labels.
    levels = np.sum(study.y * study.untreated, axis=1)[scored]
    scored = scored[np.argsort(levels, kind="stable")]
    count = min(_FOLDS, len(scored)) if base.sources[scored].any() else 1
    squares = np.full((most + 1, len(scored), study.y.shape[1]), np.nan)
    for r in steps(range(most + 1), "Cross-validation"):
        for fold in range(count):
            sources, held = base.sources.copy(), scored[fold::count]
            sources[held] = False
            try:
                fit = impute(replace(base, n_factors=r, sources=sources))
            except ValueError:
                squares[r] = np.nan
                break
            kept = 1 - fit.own.leverage[held]
            usable = (fit.own.weights[held] > 0) & (kept > 1e-8)
            errors = fit.gaps[held] / np.where(usable, kept, np.nan)
            squares[r, fold::count] = errors**2
    fitted = np.isfinite(squares).any(axis=(1, 2))
    weights = study.untreated[scored] * np.isfinite(squares[fitted]).all(axis=0)
    if not (fitted.any() and weights.any()):
        raise ValueError(
            "Too few cells are untreated to cross-validate. Give n_factors as a number."
        )
    means = np.nansum(squares * weights, axis=(1, 2)) / weights.sum()
    return np.where(fitted, means, np.nan)
