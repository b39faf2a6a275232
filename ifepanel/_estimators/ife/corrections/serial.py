"""The correction for serial correlation and heteroskedasticity over time."""

from dataclasses import dataclass

import numpy as np

from ifepanel._base.correction import TIME, Bias, Correction
from ifepanel._core.cells import typical_step
from ifepanel._core.checks import check_number
from ifepanel._covariance.context import Context
from ifepanel._estimators.ife.incidental import time_bias
from ifepanel._factors.fit import Fit
from ifepanel._space.kernels import KernelLike, get_kernel, newey_west_lags
from ifepanel._space.smoothers import over_periods


@dataclass(frozen=True)
class Serial(Correction):
    """Bai's C / T with a kernel in |t - s|: the remark in Gong and Kim's section 4."""

    terms = (TIME,)

    time_bandwidth: float | None = None
    time_kernel: KernelLike | None = None
    # Serves for both terms if time_kernel is not given.
    bias_kernel: KernelLike | None = None

    def estimate(self, fit: Fit, context: Context) -> Bias:
        times = np.arange(fit.resid.shape[1])
        chosen = self.time_kernel or self.bias_kernel or "bartlett"
        kernel = get_kernel(chosen, "time_kernel")
        step = 1 if fit._cells.times is None else typical_step(fit._cells.times)
        bandwidth = (newey_west_lags(len(times)) + 1.0) * step
        if self.time_bandwidth is not None:
            bandwidth = check_number("time_bandwidth", self.time_bandwidth)
        if 0 < bandwidth < np.inf:  # at either extreme the order does not matter
            times = fit._design.calendar("The serial correction")
        return Bias(
            time_bias(fit, over_periods(times, kernel, bandwidth)),
            {"time_bandwidth": bandwidth, "time_kernel": chosen},
            {
                "Serial bias kernel": kernel.name,
                "Serial bias bandwidth": f"{bandwidth:.4g}",
            },
        )
