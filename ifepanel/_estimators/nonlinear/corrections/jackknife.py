"""The leave-one-period-out jackknife of Hahn and Newey (2004)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.corrections.base import (
    Corrected,
    CorrectionRun,
    Corrections,
    LikelihoodCorrection,
)
from ifepanel._estimators.nonlinear.likelihood import Maximum, maximize, profile
from ifepanel._estimators.nonlinear.refit import NoEstimateError, refit
from ifepanel._estimators.nonlinear.sample import Parameters
from ifepanel._estimators.nonlinear.targets import Coefficients, Target
from ifepanel._resampling.jackknife import leave_each_out


class PeriodNeededError(Exception):
    """Without ``period`` there is no estimate, for the given ``reason``."""

    def __init__(self, period: int, reason: NoEstimateError) -> None:
        super().__init__(period, reason)
        self.period, self.reason = period, reason


@dataclass(frozen=True)
class PeriodJackknife(LikelihoodCorrection):
    """T times the estimate, less sum_t c_t (the estimate without period t).

    c_t is the share of the data outside period t. In a balanced panel that is
    (T - 1) / T, which gives Hahn and Newey's formula.
    """

    name = "jackknife"

    def apply(
        self, fit: Maximum, targets: Sequence[Target], run: CorrectionRun
    ) -> Corrections:
        everything = [Coefficients(fit.sample), *targets]
        without = partial(_parts_without, fit, everything)
        parts = leave_each_out(without, fit.sample.period, run)
        whole = [target.at(fit.estimate) for target in everything]
        corrected = len(parts) * np.hstack(whole) - np.sum(parts, axis=0)
        coef, *others = np.split(corrected, np.cumsum([*map(len, whole)])[:-1])
        return Corrections(_with_effects(fit, coef), [Corrected(row) for row in others])


def _parts_without(fit: Maximum, targets: Sequence[Target], period: int) -> Array:
    try:
        estimate = refit(fit, fit.sample.sign > 0, fit.sample.period != period)
    except NoEstimateError as reason:
        raise PeriodNeededError(period, reason) from None
    return np.hstack([target.part_without(period, estimate) for target in targets])


def _with_effects(fit: Maximum, reported: Array) -> Parameters:
    """The entity and period effects that fit best at the reported coefficients."""
    sample, n_dummies = fit.sample, fit.sample.n_dummies
    dummies = fit.estimate.coef[:n_dummies]
    estimate = profile(fit, np.append(dummies, reported))
    if not n_dummies:
        return estimate
    dummies, effects = maximize(
        sample.with_columns(np.arange(len(estimate.coef)) < n_dummies),
        fit.link,
        Parameters(dummies, estimate.effects),
        offset=sample.exog[:, n_dummies:] @ reported,
    ).estimate
    return Parameters(np.append(dummies, reported), effects)
