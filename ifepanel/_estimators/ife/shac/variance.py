"""Gong and Kim's spatial HAC variance."""

from dataclasses import dataclass
from typing import Any

from ifepanel._covariance.base import CovarianceType, Estimate
from ifepanel._covariance.context import Context
from ifepanel._covariance.sandwich import repair, sandwich
from ifepanel._covariance.weights import metric_for
from ifepanel._estimators.ife.shac.bandwidths import read_grid, search_bandwidths
from ifepanel._factors.fit import Fit
from ifepanel._space.kernels import KernelLike, get_kernel
from ifepanel._space.smoothers import across_entities, check_informative, reach_notes


@dataclass(frozen=True, kw_only=True)
class SpatialHAC(CovarianceType):
    """``"shac"``: Gong and Kim (2024), equation 3.11 and section 4.

    Parameters
    ----------
    distance : "correlation", DataFrame or distance object
        A square frame labelled by entity, or one of :mod:`ifepanel.distance`.
    bandwidth, bias_bandwidth : float or sequence, optional
        The bandwidths d(2) of the variance and d(1) of the bias: each a number, or a
        grid for the bootstrap to search. By default both are searched.
    kernel, bias_kernel : str or callable
        "rectangular", "bartlett", "parzen", "tukey-hanning", or a function of
        distance / bandwidth.
    reps : int
        Bootstrap draws.
    alpha : float
        The size that the bootstrap aims at.
    restriction : str or array, optional
        Tune for this Wald test, not for the mean size of the slopes' t tests.
    multiplier : {"rademacher", "mammen", "webb", "normal"}
        What multiplies each period's residuals in the bootstrap.

    Examples
    --------
    >>> from ifepanel import PanelIFE, simulate
    >>> data = simulate.gong_kim(25, 20, rng=0).data
    >>> model = PanelIFE.from_formula("y ~ x", data, n_factors=1)
    >>> model.fit("shac", bandwidth=[1, 2], bias_bandwidth=3).rejection_rates.shape
    (1, 2)
    """

    description = (
        "Standard errors allow for cross-sectional dependence (Gong and Kim 2024)."
    )
    auto_correction = ("shac",)
    _serial_free = True

    distance: Any = "correlation"
    bandwidth: Any = None
    bias_bandwidth: Any = None
    kernel: KernelLike = "rectangular"
    bias_kernel: KernelLike = "parzen"
    reps: int = 300
    alpha: float = 0.05
    restriction: Any = None
    multiplier: str = "rademacher"

    def estimate(self, fit: Fit, context: Context) -> Estimate:
        metric, kernel = metric_for(fit, self.distance), get_kernel(self.kernel)
        grid = read_grid("bandwidth", self.bandwidth)
        bias_grid = read_grid("bias_bandwidth", self.bias_bandwidth)
        check_informative(metric, None if grid is None else float(grid[-1]))
        corrected = "shac" in context.corrections
        if not corrected and grid is not None and len(grid) == 1:
            bias_grid = grid  # nothing that is used remains to be chosen
        search = search_bandwidths(
            fit,
            context,
            metric,
            (get_kernel(self.bias_kernel, "bias_kernel"), kernel),
            (bias_grid, grid),
            self.reps,
            self.alpha,
            self.restriction,
            self.multiplier,
        )
        smoother = across_entities(metric, kernel, search.bandwidth)
        cov, notes = repair(fit, sandwich(fit, smoother))
        options = {"bandwidth": search.bandwidth}
        if corrected or search.rates is not None:
            options["bias_bandwidth"] = search.bias_bandwidth
        details = {
            "Distance": metric.name,
            "Kernel": kernel.name,
            "Bandwidth": f"{search.bandwidth:.4g}",
        }
        notes = search.notes + notes + reach_notes(metric, kernel, search.bandwidth)
        tuning = {
            "shac": {
                "bias_bandwidth": search.bias_bandwidth,
                "bias_kernel": self.bias_kernel,
                "alpha": self.alpha,
            }
        }
        if "bias_kernel" in context._given:
            tuning["serial"] = {"bias_kernel": self.bias_kernel}
        return Estimate(cov, options, details, notes, None, tuning, search.attributes)
