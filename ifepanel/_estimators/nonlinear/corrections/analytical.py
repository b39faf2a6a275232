"""The analytical correction of Fernandez-Val (2009), BC3 in Kim's tables.

Time effects and lags follow Fernandez-Val and Weidner (2016).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ifepanel._core.checks import check_integer
from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.corrections.base import (
    Corrected,
    CorrectionRun,
    Corrections,
    LikelihoodCorrection,
)
from ifepanel._estimators.nonlinear.information import Information, diagonalize
from ifepanel._estimators.nonlinear.likelihood import Maximum, profile
from ifepanel._estimators.nonlinear.sample import LikelihoodSample, Parameters
from ifepanel._estimators.nonlinear.targets import Target

_SATURATED_WEIGHT = 0.01
_HARMLESS_STANDARD_ERRORS = 0.5


@dataclass(frozen=True)
class Analytical(LikelihoodCorrection):
    """Subtract the leading bias (A.6), with expectations taken under the model."""

    name = "analytical"

    lags: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "lags", check_integer("lags", self.lags, 0))

    @property
    def allows_feedback(self) -> bool:
        return self.lags > 0

    def details(self, counts: dict[str, int]) -> dict[str, str]:
        return {"Lags in the bias": str(self.lags)} if self.lags else {}

    def apply(
        self, fit: Maximum, targets: Sequence[Target], run: CorrectionRun
    ) -> Corrections:
        sample, effects = fit.sample, fit.sample.effects
        terms = _expansion(sample, fit.estimate, self.lags)
        bias = terms.information.to_coef @ (
            terms.score_bias @ terms.information.columns
        )
        estimate = profile(fit, fit.estimate.coef - bias)
        counts = {"saturated": _count_saturated(sample, terms)}

        terms = _expansion(sample, estimate, self.lags)
        levels = terms.information.solve(effects.totals(terms.score_bias))
        index_bias = effects.spread(levels) + terms.feedback
        corrected = [
            Corrected(
                target.at(estimate)
                - target.bias_from_effects(estimate, index_bias, terms.variance)
            )
            for target in targets
        ]
        return Corrections(estimate, corrected, counts)


class _Expansion(NamedTuple):
    """Row by row, what the error in the estimated effects does.

    ``variance`` is that error's, and ``feedback`` the part of it that comes from the
    entity's earlier rows, which this row's regressors may know.
    """

    information: Information
    score_bias: Array
    variance: Array
    feedback: Array


def _expansion(sample: LikelihoodSample, at: Parameters, lags: int) -> _Expansion:
    family, effects, index = sample.family, sample.effects, sample.index(at)
    score, weights = sample.derivatives(index, sample.outcome, observed=False)
    totals = effects.totals(weights)
    variance = effects.spread(
        effects.totals(sample.weighted(weights)) / totals / totals
    )
    feedback, counts = np.zeros(len(index)), effects.repeat(effects.counts)
    for lag in range(1, min(lags + 1, effects.counts.max())):
        later = lag + np.flatnonzero(sample.entity[lag:] == sample.entity[:-lag])
        feedback[later] += score[later - lag] * counts[later] / (counts[later] - lag)
    feedback /= effects.parts(totals)[0]
    bias = -variance * family.bend(index, 2) / 2 - feedback
    if sample.weights is not None:
        # A row's share in its effects equals their variance only under equal weights.
        shares = sample.weighted(effects.spread(1 / totals))
        bias += family.multiplier_slope(index) * (shares - variance)
    return _Expansion(diagonalize(sample, weights), weights * bias, variance, feedback)


def _count_saturated(sample: LikelihoodSample, terms: _Expansion) -> int:
    """How many entities are predicted almost exactly, if they sway the correction.

    They carry no information, yet their terms in the bias grow with their regressors.
    """
    effects, information = sample.effects, terms.information
    if not sample.family.is_binary:
        return 0
    weights = information.weights / sample.weighted(np.ones(len(sample.outcome)))
    saturated = effects.by_entity(weights) < _SATURATED_WEIGHT
    shift = (terms.score_bias * effects.repeat(saturated)) @ information.columns
    sways = np.linalg.norm(shift) > _HARMLESS_STANDARD_ERRORS
    return int(saturated.sum()) if sways else 0
