"""The variance of the refined spatial HAC method."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ifepanel._core.linalg import combine
from ifepanel._core.scores import Scores
from ifepanel._covariance.base import CovarianceType, Estimate
from ifepanel._covariance.context import Context
from ifepanel._covariance.reference import Reference
from ifepanel._covariance.sandwich import repair, sandwich, weighted_products
from ifepanel._estimators.ife.incidental import Side
from ifepanel._estimators.ife.refined.tuning import refine
from ifepanel._factors.fit import Fit
from ifepanel._space.kernels import KERNELS
from ifepanel._space.smoothers import over_periods


@dataclass(frozen=True, kw_only=True)
class RefinedSpatialHAC(CovarianceType):
    """``"shac_refined"``: this package's own method, which has no published theory.

    Residuals lack the part of the error covariance that lies along the loadings.
    This method restores it, for the bias and for the variance, assuming that the
    covariance is sparse. The variance also allows for the correction's own sampling
    error, and tests use t(T - 1).

    Parameters
    ----------
    distance : "correlation", DataFrame or distance object
    bandwidth : float, optional
        Errors may be correlated up to this distance. By default a supplied distance
        takes in about min(3 sqrt(N), N / 4, 100) neighbours, and with "correlation"
        the pairs are chosen from the restored correlations.
    time_bandwidth : float, optional
        Errors may be correlated up to this lag. The variance takes in those lags, and
        the correction gains a term for serial correlation.

    Examples
    --------
    >>> from ifepanel import simulate
    >>> result = simulate.gong_kim(100, 60, rng=0).model().fit("shac_refined")
    >>> result.bias_correction, result.df_resid_inference
    (('refined',), 59.0)
    """

    description = (
        "Standard errors allow for cross-sectional dependence. The refined method is "
        "ifepanel's own: it is checked by simulation, and has no published theory."
    )
    auto_correction = ("refined",)

    debiased: bool = True
    distance: Any = "correlation"
    bandwidth: float | None = None
    time_bandwidth: float | None = None

    def _ignores_serial(self, scores: Scores) -> bool:
        return not self.time_bandwidth

    def estimate(self, fit: Fit, context: Context) -> Estimate:
        found = refine(fit, context, self.distance, self.bandwidth, self.time_bandwidth)
        over_time = by_lag = None
        if self.time_bandwidth is not None and found.lag_weights is not None:
            over_time = over_periods(
                fit.times, KERNELS["rectangular"], self.time_bandwidth
            )
            by_lag = partial(np.matmul, found.lag_weights)
        cov = sandwich(fit, found.across.smooth, over_time)
        cov += weighted_products(
            combine(fit.bread, fit.projected), found.across.added.dot, by_lag
        )
        # Restoring has done the cross-section's part of the small-sample factor.
        per_period = fit.n_factors + fit._design.effects.known_loadings.shape[1]
        n_periods = fit.resid.shape[1]
        cov *= 1 - per_period * n_periods / fit.nobs
        noise = found.across.score_mean_variance(Side.cross_section(fit))
        cov += found.inflation * fit.bread @ noise @ fit.bread
        cov, notes = repair(fit, cov)
        df = float(max(n_periods - 1, 1)) if self.debiased else np.inf
        lags = {"time_bandwidth": self.time_bandwidth}
        tuning = {"refined": found.options | lags, "serial": lags}
        notes, reference = found.notes + notes, Reference.student(df)
        return Estimate(cov, found.options, found.details, notes, reference, tuning)
