"""The split-panel jackknife."""

from dataclasses import dataclass, replace

import numpy as np

from ifepanel._base.correction import CROSS_SECTION, DYNAMIC, TIME, Bias, Correction
from ifepanel._core.checks import warn
from ifepanel._core.typing import Array
from ifepanel._covariance.context import Context
from ifepanel._factors.design import Design
from ifepanel._factors.fit import Fit
from ifepanel._factors.groupings import supported_rows
from ifepanel._factors.least_squares import least_squares
from ifepanel._resampling.jackknife import (
    Part,
    first_entities,
    first_periods,
    split_panel_bias,
)
from ifepanel.exceptions import InferenceWarning


@dataclass(frozen=True)
class SplitPanelJackknife(Correction):
    """3 b less the mean over halves of the entities and over halves of the periods.

    A dimension along which nothing is estimated has no bias, and is left whole.
    """

    terms = (CROSS_SECTION, TIME, DYNAMIC)

    def estimate(self, fit: Fit, context: Context) -> Bias:
        design, splits = fit._design, {}
        if fit.n_factors or design.effects.known_factors.size:
            design.calendar("The jackknife")
            splits["periods"] = first_periods(design.cells)
        if fit.n_factors or design.effects.known_loadings.size:
            splits["entities"] = first_entities(design.cells)
        converged = []

        def refit(rows: Array, split: str) -> Part:
            half = _refit(fit, design.cells.spread(rows), split)
            converged.append(half.converged)
            return Part(half.params, half.shape, half.nobs)

        bias = split_panel_bias(Part(fit.params, fit.shape, fit.nobs), splits, refit)
        if design.level is not None:
            bias[design.level] = 0
        notes: tuple[str, ...] = ()
        if not all(converged):
            notes = ("A half-panel fit of the jackknife did not converge.",)
            warn(notes[0], InferenceWarning)
        return Bias(bias, notes=notes)


def _refit(fit: Fit, cells: Array, split: str) -> Fit:
    try:
        half = _supported(fit._design, cells, fit.n_factors)
        return least_squares(half, fit.n_factors, fit._stopping, fit.params)
    except ValueError as error:
        raise ValueError(
            f"The jackknife cannot fit the model on one half of the {split}: a half is "
            "too small for the factors, or a regressor does not vary in it, as happens "
            "with event-time dummies. Use an analytical correction such as 'bai'."
        ) from error


def _supported(design: Design, cells: Array, n_factors: int) -> Design:
    """The design on some cells, less the entities and periods they leave too short."""
    rows, columns = np.nonzero(cells)
    per_period, per_entity = np.subtract(design.shape, design.free_shape) + n_factors
    kept = supported_rows([(rows, per_entity), (columns, per_period)], len(rows))
    if not kept.any():
        raise ValueError("No cell is left.")
    mask = np.zeros(design.shape)
    mask[rows[kept], columns[kept]] = 1
    weights = mask if design.weights is None else design.weights * mask
    masked = replace(design, weights=weights)
    return masked.subset(np.unique(rows[kept]), np.unique(columns[kept]))
