"""From the least-squares fit to a result: covariance, corrections and notes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ifepanel._bias import CORRECTIONS
from ifepanel._bias.base import Bias
from ifepanel._core.checks import listing, make_rng, warn
from ifepanel._core.typing import Array, Seed
from ifepanel._fit.fit import Fit
from ifepanel._models.options import (
    Labels,
    Request,
    option_names,
    option_values,
    recorded,
)
from ifepanel._panel.grid import Grid
from ifepanel._panel.identification import low_rank_note
from ifepanel._results.ife import PanelIFEResults
from ifepanel._tuning.bandwidths import Search
from ifepanel._tuning.context import Context
from ifepanel.covariance._base import Estimate
from ifepanel.covariance._sandwich import repaired
from ifepanel.exceptions import InferenceWarning

_CROWDED = 0.1
_OVERCROWDED = 0.6


def make_context(
    grid: Grid,
    fit: Fit,
    corrections: tuple[str, ...],
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> Context:
    slopes = list(grid.design.slopes)
    if grid.constant is not None and np.count_nonzero(grid.constant) == 1:
        slopes = [k for k in slopes if not grid.constant[k]] or slopes
    several = len(grid.groupings) != 1 or grid.spec.per_entity > grid.spec.entity
    return Context(
        grid.residual_degrees(fit.n_factors),
        grid.n_effects,
        corrections,
        n_jobs,
        progress,
        _seed=int(make_rng(rng).integers(2**63)),
        _tested=np.eye(len(fit.params))[slopes],
        _only_effect=None if several else grid.spread(grid.groupings[0]),
    )


def infer(
    model: Any, fit: Fit, request: Request, context: Context, solver: dict[str, Any]
) -> PanelIFEResults:
    """Apply the requested covariance and corrections."""
    grid: Grid = model._grid
    labels, to_user = Labels(grid), grid.to_user
    covariance = labels.match(request.covariance)
    estimate = _checked(covariance.estimate(fit, context), fit, grid, request.name)
    options = option_values(request.covariance) | estimate.options
    own, biases = set(options), []
    for name in request.corrections:
        offered = estimate._bias_defaults | request.bias_options
        offered |= {
            k: v
            for k, v in estimate.options.items()
            if k not in covariance._own_options
        }
        kind = CORRECTIONS[name]
        correction = kind(**{k: offered[k] for k in option_names(kind) if k in offered})
        bias = labels.match(correction).estimate(estimate._bias_fit or fit, context)
        # The covariance's own values stand, so that cov_kwds repeats the fit.
        used = option_values(correction) | bias.options
        options |= {
            k: v for k, v in used.items() if options.get(k) is None and k not in own
        }
        biases.append(bias)
    reported = estimate._refit or fit
    divisor = covariance._divisor(fit, context)
    cov = to_user @ estimate.cov @ to_user.T * (fit.nobs / divisor)
    corrected = reported.params - sum(bias.values for bias in biases)
    parts: list[Estimate | Bias] = [estimate, *biases]
    notes = [
        covariance.description,
        *_convergence_notes(reported),
        *(note for part in parts for note in part.notes),
        *_zero_variance_note(grid, fit, cov),
        *_crowding_note(fit, covariance.debiased),
        *(low_rank_note(grid) if fit.n_factors else []),
        *model._notes,
        *grid.rows.describe_dropped(),
        *grid.rows.describe_calendar(),
    ]
    default = (1.0, float(context.df_resid) if covariance.debiased else math.inf)
    counts = range(1, max(len(cov), 1) + 1)
    result = PanelIFEResults(
        model,
        to_user @ corrected,
        to_user @ reported.params,
        (cov + cov.T) / 2,
        references=[
            estimate.reference(q) if estimate.reference else default for q in counts
        ],
        nobs=fit.nobs,
        df_model=len(cov) - (grid.constant is not None),
        df_resid=context.df_resid,
        converged=reported.converged,
        cov_type=request.name,
        cov_kwds=recorded(options),
        bias_correction=request.corrections,
        included_effects=grid.spec.names(grid.rows),
        details=_details(estimate, biases),
        notes=list(dict.fromkeys(filter(None, notes))),
    )
    searches = [estimate._search, *(bias.search for bias in biases)]
    result._attach(reported, solver, divisor, _rejection_rates(searches))
    return result


def _details(estimate: Estimate, biases: list[Bias]) -> dict[str, str]:
    """The summary's facts; a correction's own value never hides the covariance's."""
    details = dict(estimate.details)
    for bias in (bias for bias in biases if bias.values.any()):
        for label, value in bias.details.items():
            clash = details.get(label, value) != value
            details[f"{label} (bias)" if clash else label] = value
    return details


def _checked(estimate: Any, fit: Fit, grid: Grid, name: str) -> Estimate:
    """A covariance of the right shape, in which no variance is negative."""
    if not isinstance(estimate, Estimate):
        raise TypeError(
            f"The estimate method of cov_type {name!r} must return an "
            f"ifepanel.covariance.Estimate; got {type(estimate).__name__}."
        )
    cov = np.asarray(estimate.cov, dtype=float)
    if cov.shape != fit.bread.shape or not np.isfinite(cov).all():
        raise ValueError(
            f"cov_type {name!r} must give a finite covariance of shape "
            f"{fit.bread.shape}; got shape {cov.shape} with "
            f"{np.sum(~np.isfinite(cov))} values that are not finite."
        )
    notes: tuple[str, ...] = ()
    if (np.diag(grid.to_user @ cov @ grid.to_user.T) < 0).any():
        cov, notes = repaired(fit, cov)
    return replace(estimate, cov=cov, notes=(*estimate.notes, *notes))


def _convergence_notes(fit: Fit) -> list[str]:
    notes = []
    if not fit.converged:
        notes.append(
            "The fit did not converge within the iteration limit, so the estimates "
            "may not be the minimum. Raise maxiter, or use fewer factors."
        )
        warn(notes[0], ConvergenceWarning)
    if others := fit._other_minima:
        close = " The factors may be weak: check the results with other n_factors."
        notes.append(
            f"The starting values led to {len(others) + 1} local minima, and the best "
            f"is reported. The next has a {others[0] - 1:.2%} larger sum of squares."
            + close
            * fit._has_close_rival
        )
    return notes


def _zero_variance_note(grid: Grid, fit: Fit, cov: Array) -> list[str]:
    classical = np.diag(grid.to_user @ fit.bread @ grid.to_user.T) * fit.ssr / fit.nobs
    zero = np.flatnonzero(np.diag(cov) <= 1e-12 * classical)
    if not len(zero):
        return []
    advice = "Try another bandwidth, kernel or clustering."
    note = (
        f"The variance of {listing(grid.rows.x_names[k] for k in zero)} is estimated "
        "as zero, so its tests and intervals mean nothing. "
        + (advice if fit.ssr else "The model fits the outcome exactly.")
    )
    warn(note, InferenceWarning)
    return [note]


def _crowding_note(fit: Fit, debiased: bool) -> list[str]:
    share = fit._design.factor_parameters(fit.n_factors) / fit.nobs
    if debiased or share <= _CROWDED:
        return []
    note = (
        f"The factor parameters use {share:.0%} of the observations, so these "
        "standard errors are too small. Pass debiased=True to allow for that."
    )
    if share > _OVERCROWDED:
        warn(note, InferenceWarning)
    return [note]


def _rejection_rates(searches: list[Search | None]) -> pd.DataFrame | None:
    for search in searches:
        if search is not None and search.rates is not None:
            return pd.DataFrame(
                search.rates,
                pd.Index(search.bias_grid, name="bias_bandwidth"),
                pd.Index(search.variance_grid, name="bandwidth"),
            )
    return None
