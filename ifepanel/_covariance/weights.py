"""Kernel weights between the entities, and between the periods, of an estimate."""

import math

import numpy as np

from ifepanel._core.cells import Cells
from ifepanel._core.checks import check_number
from ifepanel._core.scores import Scores
from ifepanel._core.typing import Array
from ifepanel._space.kernels import KernelLike, get_kernel
from ifepanel._space.metrics import CorrelationMetric, Metric
from ifepanel._space.smoothers import (
    Smoother,
    across_places,
    check_informative,
    over_periods,
    spread_total,
)


def metric_for(scores: Scores, distance: Metric | str) -> Metric:
    """The supplied metric, or the one made from the residuals' correlations."""
    if isinstance(distance, Metric):
        return distance
    return residual_metric(scores._cells, scores.row_resid)


def residual_metric(cells: Cells, resid: Array) -> CorrelationMetric:
    observed = None if cells.positions is None else cells.observed
    return CorrelationMetric(cells.spread(resid), observed)


def entity_weights(
    scores: Scores, distance: Metric | str, kernel: KernelLike, bandwidth: float
) -> Smoother:
    """The weights K(d_ij / bandwidth) between entities, for :func:`sandwich`.

    Parameters
    ----------
    scores : Scores
    distance
        The value that a type's field ``distance`` holds when ``estimate`` runs.
    kernel : str or callable
        "rectangular", "bartlett", "parzen", "tukey-hanning", or a function of
        distance / bandwidth.
    bandwidth : float

    Examples
    --------
    >>> from ifepanel import covariance
    >>> def same_period(scores, distance):
    ...     near = covariance.entity_weights(scores, distance, "bartlett", 100)
    ...     return covariance.sandwich(scores, near)
    """
    metric, width = metric_for(scores, distance), check_number("bandwidth", bandwidth)
    check_informative(metric, width)
    return across_places(metric, get_kernel(kernel), width)


def period_weights(scores: Scores, kernel: KernelLike, bandwidth: float) -> Smoother:
    """The weights K(lag / bandwidth) between periods, with lags on the calendar.

    Examples
    --------
    >>> from ifepanel import covariance
    >>> def newey_west(scores, lags):
    ...     weights = covariance.period_weights(scores, "bartlett", lags + 1)
    ...     return covariance.sandwich(scores, None, weights)
    """
    width = check_number("bandwidth", bandwidth)
    if width == math.inf:
        return spread_total
    times = np.arange(scores.shape[1])
    if width:
        times = scores._cells.calendar("A kernel in time, such as the option lags,")
    return over_periods(times, get_kernel(kernel), width)
