"""Jackknives: leaving out each period, and splitting the panel in halves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.corrections.base import (
    Corrected,
    CorrectionRun,
    Corrections,
    LikelihoodCorrection,
)
from ifepanel._estimators.nonlinear.likelihood import Maximum, profile
from ifepanel._estimators.nonlinear.refit import NoEstimateError, refit
from ifepanel._estimators.nonlinear.sample import Parameters
from ifepanel._estimators.nonlinear.targets import Coefficients, Target
from ifepanel._resampling.jackknife import leave_each_out

_LARGEST_HALF = 0.75


class PartNeededError(Exception):
    """A refit has no estimate. ``part`` is the period left out, or names the half."""

    def __init__(self, part: int | str, reason: NoEstimateError) -> None:
        super().__init__(part, reason)
        self.part, self.reason = part, reason


@dataclass(frozen=True)
class PeriodJackknife(LikelihoodCorrection):
    """T times the estimate, less sum_t c_t (the estimate without period t).

    c_t is the share of the data outside period t. In a balanced panel that is
    (T - 1) / T, which gives the formula of Hahn and Newey (2004).
    """

    name = "jackknife"

    def apply(
        self, fit: Maximum, targets: Sequence[Target], run: CorrectionRun
    ) -> Corrections:
        everything = [Coefficients(fit.sample), *targets]
        without = partial(_parts_without, fit, everything)
        parts = leave_each_out(without, fit.sample.period, run)
        return _extrapolated(fit, everything, parts, len(parts))


@dataclass(frozen=True)
class SplitJackknife(LikelihoodCorrection):
    """Half the periods double one bias, and half the entities the time effects' one.

    After Dhaene and Jochmans (2015), and Fernandez-Val and Weidner (2016).
    """

    name = "split_jackknife"
    assumes_independence = False

    @property
    def allows_feedback(self) -> bool:
        return True

    def apply(
        self, fit: Maximum, targets: Sequence[Target], run: CorrectionRun
    ) -> Corrections:
        sample, parts, left = fit.sample, [], 0.0
        everything = [Coefficients(sample), *targets]
        sides = [("periods", sample.period, sample.shape[1], sample.entity)]
        if sample.time_effects:
            sides.append(("entities", sample.entity, sample.shape[0], sample.period))
        for side, codes, count, others in sides:
            masks = {"first": codes < (count + 1) // 2, "last": codes >= count // 2}
            left = max(left, _bias_left(side, list(masks.values()), others))
            halves = [
                (rows, _refit(fit, rows, f"the {which} half of the {side}"))
                for which, rows in masks.items()
            ]
            parts.append(np.hstack([target.of_halves(halves) for target in everything]))
        corrections = _extrapolated(fit, everything, parts, len(parts) + 1)
        return replace(corrections, counts={"percent_left": round(100 * left)})


def _bias_left(side: str, masks: list[Array], groups: Array) -> float:
    """The share of the bias that remains, unless each effect loses half its rows."""
    whole = _spare_rows(np.bincount(groups))
    half = _spare_rows(np.hstack([np.bincount(groups[rows]) for rows in masks]))
    if half > _LARGEST_HALF * whole:
        raise ValueError(
            f"Splitting the {side} in halves does not halve the rows behind each "
            "effect, because the entities' spells overlap too little. Use "
            "bias_correction='analytical' or 'bootstrap'."
        )
    return max(2 - whole / half, 0) if half else 0


def _spare_rows(counts: Array) -> float:
    """The mean rows beyond an effect's first, to which its bias is inverse.

    An effect with one row is no part of the fit, and causes none.
    """
    spare = counts[counts > 1] - 1
    return float(spare.mean()) if len(spare) else 0


def _refit(fit: Maximum, rows: Array, part: int | str) -> Parameters:
    try:
        return refit(fit, fit.sample.take(rows))
    except NoEstimateError as reason:
        raise PartNeededError(part, reason) from None


def _parts_without(fit: Maximum, targets: Sequence[Target], period: int) -> Array:
    rows = fit.sample.period != period
    estimate = _refit(fit, rows, period)
    return np.hstack([target.part(rows, estimate) for target in targets])


def _extrapolated(
    fit: Maximum, targets: Sequence[Target], parts: list[Array], multiple: int
) -> Corrections:
    """A multiple of the whole less the parts; the coefficients are the first target."""
    whole = [target.at(fit.estimate) for target in targets]
    corrected = multiple * np.hstack(whole) - np.sum(parts, axis=0)
    coef, *others = np.split(corrected, np.cumsum([*map(len, whole)])[:-1])
    return Corrections(profile(fit, coef), [Corrected(row) for row in others])
