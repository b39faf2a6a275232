"""The analytical correction of Fernandez-Val (2009), BC3 in Kim's tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ifepanel._binary.correction import Corrected, Correction, Outcome, Run
from ifepanel._binary.information import Information, diagonalize
from ifepanel._binary.likelihood import Fit, profile
from ifepanel._binary.sample import Estimate
from ifepanel._binary.targets import Target
from ifepanel._core.typing import Array

_SATURATED_WEIGHT = 0.01
_HARMLESS_STANDARD_ERRORS = 0.5


@dataclass(frozen=True)
class Analytical(Correction):
    """Subtract the leading bias (A.6), with expectations taken under the model."""

    name = "analytical"

    def apply(self, fit: Fit, targets: Sequence[Target], run: Run) -> Outcome:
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
        return Outcome(estimate, corrected, counts)


def _score_bias(fit: Fit, at: Estimate) -> tuple[Array, Array]:
    """Each row's weight w, and the bias -w (f'/f) / (2 sum_t w) of its score."""
    sample, index = fit.sample, fit.sample.index(at)
    weights = fit.link.expected_weight(index)
    shares = weights / sample.spread(sample.totals(weights))
    return weights, -shares * fit.link.pdf_slope(index) / 2


def _count_saturated(fit: Fit, information: Information, score_bias: Array) -> int:
    """How many entities are predicted almost exactly, if they sway the correction.

    They carry no information, yet their terms in the bias grow with their regressors.
    """
    saturated = information.entity_weights < _SATURATED_WEIGHT
    shift = (score_bias * fit.sample.spread(saturated)) @ information.columns
    sways = np.linalg.norm(shift) > _HARMLESS_STANDARD_ERRORS
    return int(saturated.sum()) if sways else 0
