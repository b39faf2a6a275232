"""Bai's (2009) partial-sample bias correction."""

from dataclasses import dataclass
from typing import Any

from ifepanel._base.correction import CROSS_SECTION, Bias, Correction
from ifepanel._covariance.context import Context
from ifepanel._estimators.ife.incidental import cross_section_bias
from ifepanel._estimators.ife.partial_sample.windows import Windows
from ifepanel._factors.fit import Fit


@dataclass(frozen=True)
class PartialSampleCorrection(Correction):
    """Gong and Kim's equation 3.1, averaged over random windows."""

    terms = (CROSS_SECTION,)

    n_sub: int | None = None
    reps: int = 20
    order: Any = None

    def estimate(self, fit: Fit, context: Context) -> Bias:
        windows = Windows.draw(fit, context, self.n_sub, self.reps, self.order)
        return Bias(
            cross_section_bias(fit, windows),
            {"n_sub": windows.size},
            {"Partial samples": f"{self.reps} of {windows.size}"},
        )
