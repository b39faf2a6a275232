"""Bai's (2009) partial-sample bias correction."""

from dataclasses import dataclass
from typing import Any

from ifepanel._bias.base import CROSS_SECTION, Bias, Correction
from ifepanel._fit.fit import Fit
from ifepanel._tuning.context import Context
from ifepanel._tuning.incidental import cross_section_bias
from ifepanel._tuning.windows import Windows


@dataclass(frozen=True)
class PartialSample(Correction):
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
