"""Bai's (2009) correction for heteroskedasticity across entities and periods."""

from dataclasses import dataclass

from ifepanel._base.correction import CROSS_SECTION, TIME, Bias, Correction
from ifepanel._covariance.context import Context
from ifepanel._estimators.ife.incidental import cross_section_bias, time_bias
from ifepanel._factors.fit import Fit


@dataclass(frozen=True)
class Bai(Correction):
    """B / N + C / T, with errors taken to be uncorrelated."""

    terms = (CROSS_SECTION, TIME)

    def estimate(self, fit: Fit, context: Context) -> Bias:
        return Bias(cross_section_bias(fit, None) + time_bias(fit, None))
