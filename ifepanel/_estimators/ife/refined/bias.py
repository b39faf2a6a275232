"""The refined correction: this package's own, without published theory."""

from dataclasses import dataclass
from typing import Any

from ifepanel._base.correction import CROSS_SECTION, Bias, Correction
from ifepanel._covariance.context import Context
from ifepanel._estimators.ife.incidental import Side
from ifepanel._estimators.ife.refined.tuning import refine, restored_time_score
from ifepanel._factors.fit import Fit


@dataclass(frozen=True)
class Refined(Correction):
    """The cross-section term with the restored error covariance.

    ``time_bandwidth`` adds the time term, unless "serial" is there to estimate it.
    """

    terms = (CROSS_SECTION,)

    distance: Any = "correlation"
    bandwidth: float | None = None
    time_bandwidth: float | None = None

    def estimate(self, fit: Fit, context: Context) -> Bias:
        found = refine(fit, context, self.distance, self.bandwidth, self.time_bandwidth)
        score = found.across.score_mean(Side.cross_section(fit))
        if self.time_bandwidth is not None and "serial" not in context.corrections:
            score += restored_time_score(fit, self.time_bandwidth)
        return Bias(fit.bread @ score, found.options, found.details, found.notes)
