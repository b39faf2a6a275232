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

_LEAST_GROWTH = 0.3


@dataclass(frozen=True)
class Jackknife(Correction):
    """3 b less the mean over halves of the entities and over halves of the periods.

    The bias has one part in proportion to entities over observations, and one to
    periods over observations. Each split doubles one of them in a balanced panel;
    otherwise the halves' actual proportions set the weights. A dimension along
    which nothing is estimated has no such bias, and is left whole.
    """

    terms = (CROSS_SECTION, TIME, DYNAMIC)

    def estimate(self, fit: Fit, context: Context) -> Bias:
        design, splits = fit._design, {}
        if fit.n_factors or design.effects.known_factors.size:
            design.calendar("The jackknife")
            splits["periods"] = _first_half(design.observed, by_spell=True)
        if fit.n_factors or design.effects.known_loadings.size:
            splits["entities"] = _first_half(design.observed.T, by_spell=False).T
        pairs = [
            [_refit(fit, design.observed & cells, name) for cells in (first, ~first)]
            for name, first in splits.items()
        ]
        bias = np.zeros(len(fit.params))
        if pairs:
            parts = [["periods", "entities"].index(name) for name in splits]
            shifts = [(a.params + b.params) / 2 - fit.params for a, b in pairs]
            growth = np.array(
                [_proportions(p) / _proportions([fit]) - 1 for p in pairs]
            )
            bias = _extrapolate(growth[:, parts], np.array(shifts))
        if design.level is not None:
            bias[design.level] = 0
        notes: tuple[str, ...] = ()
        if not all(half.converged for pair in pairs for half in pair):
            notes = ("A half-panel fit of the jackknife did not converge.",)
            warn(notes[0], InferenceWarning)
        return Bias(bias, notes=notes)


def _first_half(observed: Array, by_spell: bool) -> Array:
    """The first half of the columns; or of each row's own cells, if spells differ."""
    size = observed.shape[1]
    common = np.broadcast_to(np.arange(size) < (size + 1) // 2, observed.shape)
    counts = observed.sum(axis=1)
    shares = (observed & common).sum(axis=1) / counts
    if not by_spell or np.mean(np.abs(shares - 0.5) <= 0.25) >= 0.9:
        return common
    return np.asarray(observed.cumsum(axis=1) <= (counts[:, None] + 1) // 2)


def _proportions(fits: list[Fit]) -> Array:
    """Entities and periods for each observation."""
    shapes = np.sum([fit.resid.shape for fit in fits], axis=0)
    return np.asarray(shapes / sum(fit.nobs for fit in fits))


def _extrapolate(growth: Array, shifts: Array) -> Array:
    if np.linalg.svd(growth, compute_uv=False)[-1] < _LEAST_GROWTH:
        raise ValueError(
            "The jackknife cannot tell the bias from the entities and that from the "
            "periods apart, because the entities' spells overlap too little. Use "
            "analytical corrections, such as ['bai', 'dynamic']."
        )
    return np.asarray(np.linalg.solve(growth, shifts).sum(axis=0))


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
