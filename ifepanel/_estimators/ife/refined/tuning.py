"""The refined method's options, resolved once for its bias and its variance."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ifepanel._core.checks import check_number, warn
from ifepanel._core.typing import Array
from ifepanel._covariance.context import Context
from ifepanel._covariance.weights import metric_for
from ifepanel._estimators.ife.incidental import Side
from ifepanel._estimators.ife.refined.restoration import MOST_PAIRS, Restored, Restorer
from ifepanel._factors.fit import Fit
from ifepanel._space.metrics import MatrixMetric, Metric
from ifepanel.exceptions import InferenceWarning

_MOST_NEIGHBOURS = 100
_AMPLE_SHARE = 0.1
_TRUSTED_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Refinement:
    """The restored covariance across entities, and the residuals' autocorrelations.

    ``lag_weights`` is T x T: the autocorrelation, up to the time bandwidth. It
    raises the variance of a product of two series by ``inflation``.
    """

    across: Restored
    lag_weights: Array | None
    inflation: float
    options: dict[str, Any]
    details: dict[str, str]
    notes: tuple[str, ...]


def refine(
    fit: Fit,
    context: Context,
    distance: Metric | str,
    bandwidth: float | None,
    time_bandwidth: float | None,
) -> Refinement:
    if bandwidth is not None:
        bandwidth = check_number("bandwidth", bandwidth)
    elif isinstance(distance, Metric):
        size = distance.size
        wanted = min(3 * math.sqrt(size), MOST_PAIRS * size - 1, _MOST_NEIGHBOURS)
        bandwidth = float(distance.radius(np.array([max(wanted, 0)]))[0])
    if time_bandwidth is not None:
        time_bandwidth = check_number("time_bandwidth", time_bandwidth)
    key = "refined", id(fit), id(distance), bandwidth, time_bandwidth
    return context._once(key, lambda: _refine(fit, distance, bandwidth, time_bandwidth))


def _refine(
    fit: Fit, distance: Metric | str, bandwidth: float | None, time_bandwidth: Any
) -> Refinement:
    restorer, metric = Restorer(Side.cross_section(fit)), metric_for(fit, distance)
    details, lag_weights, inflation = {"Distance": metric.name}, None, 1.0
    if time_bandwidth is not None:
        lags = _lags(fit)
        lag_weights = _autocorrelations(fit, lags) * (lags <= time_bandwidth)
        inflation = float(np.mean(np.sum(lag_weights**2, axis=1)))
        details["Time bandwidth"] = f"{time_bandwidth:.4g}"
    if bandwidth is None:
        across = restorer.by_correlation(inflation)
    else:
        across = restorer.within(metric, bandwidth)
        details["Bandwidth"] = f"{bandwidth:.4g}"
    size = restorer.size
    details["Mean neighbours"] = f"{across.support.nnz / size - 1:.1f}"
    share = fit._design.factor_parameters(fit.n_factors) / fit.nobs
    doubts = {
        f"the factor parameters use {share:.0%} of the observations": (
            share > _TRUSTED_SHARE
        ),
        "another local minimum fits nearly as well": fit._has_close_rival,
        "over a quarter of all pairs are clearly correlated, as if a factor were "
        "left out": across.crowded,
        "time_bandwidth is over a quarter of the periods": (
            (time_bandwidth or 0) > max(restorer.length / 4, 1)
        ),
        "over half of all pairs are within the bandwidth": (
            bool(restorer.side.basis.size) and across.support.nnz > size**2 / 2 + size
        ),
    }
    notes: tuple[str, ...] = ()
    if reasons := [reason for reason, holds in doubts.items() if holds]:
        notes = (
            f"The refined method cannot be trusted here: {'; and '.join(reasons)}. "
            "Its intervals are likely to be too short.",
        )
        warn(notes[0], InferenceWarning)
    elif share > _AMPLE_SHARE:
        notes = (
            f"The factor parameters use {share:.0%} of the observations. In so small a "
            "panel some bias remains, and intervals tend to be a little too short.",
        )
    options = {"bandwidth": bandwidth}
    return Refinement(across, lag_weights, inflation, options, details, notes)


def _lags(fit: Fit) -> Array:
    times = fit._design.calendar("time_bandwidth")
    return np.asarray(np.abs(times[:, None] - times), dtype=float)


def _autocorrelations(fit: Fit, lags: Array) -> Array:
    """T x T: the pooled autocorrelation of the residuals at each pair's lag."""
    seen = fit.observed.astype(float)
    groups = np.unique(lags.ravel(), return_inverse=True)[1]
    sums = np.bincount(groups, (fit.resid.T @ fit.resid).ravel())
    means = sums / np.maximum(np.bincount(groups, (seen.T @ seen).ravel()), 1)
    return np.asarray(means[groups].reshape(lags.shape) / (means[0] or 1))


def restored_time_score(fit: Fit, time_bandwidth: float) -> Array:
    """The mirror image of the cross-section term, on the lags up to the bandwidth."""
    side = Side.time(fit)
    restored = Restorer(side).within(MatrixMetric(_lags(fit)), time_bandwidth)
    return restored.score_mean(side)
