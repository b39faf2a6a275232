"""The split-panel jackknife."""

from dataclasses import dataclass, replace

import numpy as np

from ifepanel._bias.base import CROSS_SECTION, DYNAMIC, TIME, Bias, Correction
from ifepanel._core.checks import warn
from ifepanel._core.typing import Array
from ifepanel._effects.design import Design, supported_rows
from ifepanel._fit.fit import Fit
from ifepanel._fit.least_squares import least_squares
from ifepanel._tuning.context import Context
from ifepanel.exceptions import InferenceWarning


@dataclass(frozen=True)
class Jackknife(Correction):
    """3 b less the mean over halves of the entities and over halves of the periods.

    Halving a dimension doubles the bias that comes from its length. A dimension
    along which nothing is estimated has no such bias, and is left whole.
    """

    terms = (CROSS_SECTION, TIME, DYNAMIC)

    def estimate(self, fit: Fit, context: Context) -> Bias:
        design = fit._design
        entities, periods = (np.arange(size) for size in design.shape)
        halves = []
        if fit.n_factors or design.effects.known_loadings.size:
            halves += [(half, periods) for half in np.array_split(entities, 2)]
        if fit.n_factors or design.effects.known_factors.size:
            design.calendar("The jackknife")
            halves += [(entities, half) for half in np.array_split(periods, 2)]
        fits = [_refit(fit, *half) for half in halves]
        bias = sum((half.params - fit.params for half in fits), 0 * fit.params) / 2
        if design.level is not None:
            bias[design.level] = 0
        notes: tuple[str, ...] = ()
        if not all(half.converged for half in fits):
            notes = ("A half-panel fit of the jackknife did not converge.",)
            warn(notes[0], InferenceWarning)
        return Bias(bias, notes=notes)


def _refit(fit: Fit, entities: Array, periods: Array) -> Fit:
    try:
        half = _supported(fit._design.subset(entities, periods), fit.n_factors)
        return least_squares(half, fit.n_factors, fit._stopping, fit.params)
    except ValueError as error:
        split = "entities" if len(entities) < len(fit.resid) else "periods"
        raise ValueError(
            f"The jackknife cannot fit the model on one half of the {split}: a half is "
            "too small for the factors, or a regressor does not vary in it, as happens "
            "with event-time dummies. Use an analytical correction such as 'bai'."
        ) from error


def _supported(design: Design, n_factors: int) -> Design:
    """Without the entities and periods that the half leaves too short."""
    rows, columns = np.nonzero(design.observed)
    per_entity, per_period = (
        np.subtract(design.shape, design.free_shape)[::-1] + n_factors
    )
    kept = supported_rows([(rows, per_entity), (columns, per_period)], len(rows))
    if not kept.any():
        raise ValueError("No cell is left.")
    if kept.all() and design.is_complete:
        return design
    mask = np.zeros(design.shape)
    mask[rows[kept], columns[kept]] = 1
    weights = mask if design.weights is None else design.weights * mask
    masked = replace(design, weights=weights)
    return masked.subset(np.unique(rows[kept]), np.unique(columns[kept]))
