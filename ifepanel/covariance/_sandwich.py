"""The kernel sandwich, and the repair of an indefinite covariance."""

import numpy as np
from scipy import linalg

from ifepanel._core.checks import warn
from ifepanel._core.linalg import flatten
from ifepanel._core.typing import Array
from ifepanel._fit.fit import Fit
from ifepanel._tuning.smoothers import Smoother, smooth_stack
from ifepanel.exceptions import InferenceWarning

_ROUNDING = 1e-10
REPAIRED = (
    "The covariance estimate was indefinite; its negative eigenvalues were set to zero."
)


def sandwich(
    influence: Array, across: Smoother | None = None, over_time: Smoother | None = None
) -> Array:
    """D^-1 [<S_p, K S_q G>] D^-1, from ``fit.influence()``; None is the identity."""
    smoothed = smooth_stack(smooth_stack(influence, across, 1), over_time, 2)
    cov = flatten(influence) @ flatten(smoothed).T
    return np.asarray((cov + cov.T) / 2)


def repaired(fit: Fit, cov: Array) -> tuple[Array, tuple[str, ...]]:
    """Set negative eigenvalues to zero, and say so.

    The eigenvalues are those of the middle matrix relative to D, so the result does
    not depend on the regressors' units. An intercept that the effects absorb is
    repaired afterwards, so that its presence leaves the slopes' variances alone.
    """
    slopes, level = fit._design.slopes, fit._design.level
    cov, changed = cov.copy(), False
    block = np.ix_(slopes, slopes)
    units = np.sqrt(np.diag(fit.bread))[slopes]
    scales = np.outer(units, units)
    bread = fit.bread[block] / scales
    values, vectors = np.zeros(0), np.zeros((0, 0))
    if len(slopes):
        values, vectors = linalg.eigh(cov[block] / scales, bread)
    floor = _ROUNDING * np.abs(values).max(initial=0)
    axes = units[:, None] * (bread @ vectors)
    if (np.diag(cov)[slopes] < -floor * units**2).any():
        warn(
            "A variance was estimated as negative before the covariance was repaired, "
            "so its standard error is unreliable. Try a smaller bandwidth, a smooth "
            "kernel or other clusters.",
            InferenceWarning,
        )
    if (values < 0).any():
        cov[block] = (axes * np.maximum(values, 0)) @ axes.T
        changed = bool(values.min() < -floor)
    if level is not None:
        positive = values > floor
        shared = (vectors.T @ (cov[slopes, level] / units))[positive]
        if not positive.all():
            cov[slopes, level] = cov[level, slopes] = axes[:, positive] @ shared
        least = float(np.sum(shared**2 / values[positive]))
        slack = _ROUNDING * fit.bread[level, level] * fit.ssr / fit.nobs
        changed |= bool(cov[level, level] < least - slack)
        cov[level, level] = max(cov[level, level], least)
    return cov, (REPAIRED,) * changed
