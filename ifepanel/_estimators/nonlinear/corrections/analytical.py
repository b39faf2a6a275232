"""The analytical correction of Fernandez-Val (2009), BC3 in Kim's tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.corrections.base import (
    Corrected,
    CorrectionRun,
    Corrections,
    LikelihoodCorrection,
)
from ifepanel._estimators.nonlinear.information import Information, diagonalize
from ifepanel._estimators.nonlinear.likelihood import Maximum, profile
from ifepanel._estimators.nonlinear.sample import Parameters
from ifepanel._estimators.nonlinear.targets import Target

_SATURATED_WEIGHT = 0.01
_HARMLESS_STANDARD_ERRORS = 0.5


@dataclass(frozen=True)
class Analytical(LikelihoodCorrection):
    """Subtract the leading bias (A.6), with expectations taken under the model."""

    name = "analytical"

    def apply(
        self, fit: Maximum, targets: Sequence[Target], run: CorrectionRun
    ) -> Corrections:
        sample = fit.sample
        weights, score_bias = _score_bias(fit, fit.estimate)
        information = diagonalize(sample, weights)
        bias = information.to_coef @ (score_bias @ information.columns)
        estimate = profile(fit, fit.estimate.coef - bias)
        counts = {"saturated": _count_saturated(fit, information, score_bias)}

        weights, score_bias = _score_bias(fit, estimate)
        variance = 1 / sample.totals(weights)
        effects_bias = sample.totals(score_bias) * variance
        corrected = [
            Corrected(
                target.at(estimate)
                - target.bias_from_effects(estimate, effects_bias, variance)
            )
            for target in targets
        ]
        return Corrections(estimate, corrected, counts)


def _score_bias(fit: Maximum, at: Parameters) -> tuple[Array, Array]:
    """Each row's weight w, and the bias -w (f'/f) / (2 sum_t w) of its score."""
    sample, index = fit.sample, fit.sample.index(at)
    weights = fit.link.expected_weight(index)
    shares = weights / sample.spread(sample.totals(weights))
    return weights, -shares * fit.link.pdf_slope(index) / 2


def _count_saturated(fit: Maximum, information: Information, score_bias: Array) -> int:
    """How many entities are predicted almost exactly, if they sway the correction.

    They carry no information, yet their terms in the bias grow with their regressors.
    """
    saturated = information.entity_weights < _SATURATED_WEIGHT
    shift = (score_bias * fit.sample.spread(saturated)) @ information.columns
    sways = np.linalg.norm(shift) > _HARMLESS_STANDARD_ERRORS
    return int(saturated.sum()) if sways else 0
