"""Bai's (2009) correction for heteroskedasticity across entities and periods."""

from dataclasses import dataclass

from ifepanel._bias.base import CROSS_SECTION, TIME, Bias, Correction
from ifepanel._fit.fit import Fit
from ifepanel._tuning.context import Context
from ifepanel._tuning.incidental import cross_section_bias, time_bias


@dataclass(frozen=True)
class Bai(Correction):
    """B / N + C / T, with errors taken to be uncorrelated."""

    terms = (CROSS_SECTION, TIME)

    def estimate(self, fit: Fit, context: Context) -> Bias:
        return Bias(cross_section_bias(fit, None) + time_bias(fit, None))
