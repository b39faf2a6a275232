"""Gong and Kim's (2024) spatial HAC bias correction."""

from dataclasses import dataclass
from typing import Any

from ifepanel._base.correction import CROSS_SECTION, Bias, Correction
from ifepanel._covariance.context import Context
from ifepanel._covariance.weights import metric_for
from ifepanel._estimators.ife.incidental import cross_section_bias
from ifepanel._estimators.ife.shac.bandwidths import read_grid, search_bandwidths
from ifepanel._factors.fit import Fit
from ifepanel._space.kernels import KERNELS, KernelLike, get_kernel
from ifepanel._space.smoothers import across_entities, reach_notes


@dataclass(frozen=True)
class SpatialHACCorrection(Correction):
    """Equations 3.3 and 3.4.

    Beside another covariance the bandwidth still comes from the paper's joint
    search, so that the coefficients do not depend on the standard errors chosen.
    """

    terms = (CROSS_SECTION,)

    distance: Any = "correlation"
    bias_bandwidth: Any = None
    bias_kernel: KernelLike = "parzen"
    reps: int = 300
    alpha: float = 0.05
    restriction: Any = None
    multiplier: str = "rademacher"

    def estimate(self, fit: Fit, context: Context) -> Bias:
        metric = metric_for(fit, self.distance)
        kernel = get_kernel(self.bias_kernel, "bias_kernel")
        grid = read_grid("bias_bandwidth", self.bias_bandwidth)
        fixed = grid is not None and len(grid) == 1
        search = search_bandwidths(
            fit,
            context,
            metric,
            (kernel, KERNELS["rectangular"]),
            (grid, grid if fixed else None),
            self.reps,
            self.alpha,
            self.restriction,
            self.multiplier,
        )
        bandwidth = search.bias_bandwidth
        return Bias(
            cross_section_bias(fit, across_entities(metric, kernel, bandwidth)),
            {"bias_bandwidth": bandwidth},
            {
                "Distance": metric.name,
                "Bias kernel": kernel.name,
                "Bias bandwidth": f"{bandwidth:.4g}",
            },
            search.notes + reach_notes(metric, kernel, bandwidth, "bias_bandwidth"),
            search.attributes,
        )
