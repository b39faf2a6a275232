"""The leave-one-period-out jackknife of Hahn and Newey (2004)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ifepanel._binary.correction import Corrected, Correction, Outcome, Run
from ifepanel._binary.likelihood import Fit, maximize, profile
from ifepanel._binary.refit import NoEstimateError, refit
from ifepanel._binary.sample import Estimate
from ifepanel._binary.targets import Coefficients, Target
from ifepanel._core.parallel import parallel_map
from ifepanel._core.typing import Array


class PeriodNeededError(Exception):
    """Without ``period`` there is no estimate, for the given ``reason``."""

    def __init__(self, period: int, reason: NoEstimateError) -> None:
        super().__init__(period, reason)
        self.period, self.reason = period, reason


@dataclass(frozen=True)
class Jackknife(Correction):
    """T times the estimate, less sum_t c_t (the estimate without period t).

    c_t is the share of the data outside period t. In a balanced panel that is
    (T - 1) / T, which gives Hahn and Newey's formula.
    """

    name = "jackknife"

    def apply(self, fit: Fit, targets: Sequence[Target], run: Run) -> Outcome:
        everything = [Coefficients(fit.sample), *targets]
        parts = parallel_map(
            partial(_parts_without, fit, everything),
            np.unique(fit.sample.period).tolist(),
            n_jobs=run.n_jobs,
            progress=run.progress,
            description="Jackknife",
        )
        whole = np.array([target.at(fit.estimate) for target in everything])
        coef, *others = len(parts) * whole - np.sum(parts, axis=0)
        return Outcome(_with_effects(fit, coef), [Corrected(row) for row in others])


def _parts_without(fit: Fit, targets: Sequence[Target], period: int) -> Array:
    try:
        estimate = refit(fit, fit.sample.sign > 0, fit.sample.period != period)
    except NoEstimateError as reason:
        raise PeriodNeededError(period, reason) from None
    return np.array([target.part_without(period, estimate) for target in targets])


def _with_effects(fit: Fit, reported: Array) -> Estimate:
    """The entity and period effects that fit best at the reported coefficients."""
    sample, n_dummies = fit.sample, fit.sample.n_dummies
    dummies = fit.estimate.coef[:n_dummies]
    estimate = profile(fit, np.append(dummies, reported))
    if not n_dummies:
        return estimate
    dummies, effects = maximize(
        sample.with_columns(np.arange(len(estimate.coef)) < n_dummies),
        fit.link,
        Estimate(dummies, estimate.effects),
        offset=sample.exog[:, n_dummies:] @ reported,
    ).estimate
    return Estimate(np.append(dummies, reported), effects)
