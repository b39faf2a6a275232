"""The analytical correction of Fernandez-Val (2009), BC3 in Kim's tables."""

from collections.abc import Sequence
from dataclasses import dataclass

from ifepanel._binary.correction import Corrected, Correction, Outcome, Run
from ifepanel._binary.information import diagonalize
from ifepanel._binary.likelihood import Fit, profile
from ifepanel._binary.sample import Estimate
from ifepanel._binary.targets import Target
from ifepanel._core.typing import Array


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
        return Outcome(estimate, corrected)


def _score_bias(fit: Fit, at: Estimate) -> tuple[Array, Array]:
    """Each row's weight w, and the bias -w (f'/f) / (2 sum_t w) of its score."""
    sample, index = fit.sample, fit.sample.index(at)
    weights = fit.link.expected_weight(index)
    shares = weights / sample.spread(sample.totals(weights))
    return weights, -shares * fit.link.pdf_slope(index) / 2
