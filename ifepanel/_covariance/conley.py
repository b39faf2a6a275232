"""Conley's standard errors for panels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ifepanel._core.checks import check_integer
from ifepanel._core.linalg import combine
from ifepanel._core.progress import steps
from ifepanel._core.scores import Scores
from ifepanel._core.typing import Array
from ifepanel._covariance.base import Estimate, ScoreCovariance
from ifepanel._covariance.context import Context
from ifepanel._covariance.plugin.models import SPATIAL_MODELS
from ifepanel._covariance.plugin.rule import (
    QUEEN_NEIGHBOURS,
    Neighbourhood,
    choose_bandwidths,
    describe_rule,
    read_bandwidth,
)
from ifepanel._covariance.sandwich import repair, sandwich
from ifepanel._covariance.weights import metric_for
from ifepanel._space.geometry import subset
from ifepanel._space.kernels import Kernel, KernelLike, get_kernel
from ifepanel._space.metrics import CorrelationMetric, Metric
from ifepanel._space.smoothers import across_places, check_informative, reach_notes


@dataclass(frozen=True, kw_only=True)
class Conley(ScoreCovariance):
    """``"conley"``: neighbours in the same period, and each entity's own lags.

    Two entities in one period get the weight K(d_ij / bandwidth). An entity and
    itself j periods apart get 1 - j / (lags + 1). All other pairs get none.

    Parameters
    ----------
    distance : "correlation", DataFrame or distance object
        A square frame labelled by entity, or one of :mod:`ifepanel.distance`.
    bandwidth : float or "auto"
        The cutoff, in the units of ``distance``. "auto" is the plug-in rule of Kim
        (2011), from a spatial AR(1) fitted to all periods.
    lags : int
        The longest lag with any weight, counted on the calendar. The default allows
        for no serial correlation.
    kernel : str or callable
        "rectangular", "bartlett", "parzen", "tukey-hanning", or a function of
        distance / bandwidth.

    Examples
    --------
    >>> from ifepanel import PanelIFE, distance, simulate
    >>> data = simulate.kim_panel(49, 15, theta=0.3, rng=0).data
    >>> model = PanelIFE.from_formula("y ~ x + EntityEffects", data, n_factors=0)
    >>> grid = distance.euclidean(["row", "column"])
    >>> model.fit("conley", distance=grid, bandwidth=2, lags=3).cov_kwds["kernel"]
    'rectangular'
    """

    description = (
        "Standard errors allow for correlation between neighbours in a period "
        "(Conley 1999), and within an entity up to the stated lags."
    )

    distance: Any = "correlation"
    bandwidth: float | str | None = "auto"
    lags: int = 0
    kernel: KernelLike = "rectangular"

    @property
    def _needs_grid(self) -> bool:
        automatic = read_bandwidth("bandwidth", self.bandwidth) is None
        return automatic or not isinstance(self.distance, Metric)

    def _ignores_serial(self, scores: Scores) -> bool:
        return not self.lags

    def estimate(self, fit: Scores, context: Context) -> Estimate:
        metric, kernel = metric_for(fit, self.distance), get_kernel(self.kernel)
        bandwidth = read_bandwidth("bandwidth", self.bandwidth)
        check_informative(metric, bandwidth)
        lags = check_integer("lags", self.lags, 0)
        notes = []
        if bandwidth is None:
            model = SPATIAL_MODELS["ar"]
            places = Neighbourhood(metric, QUEEN_NEIGHBOURS)
            bandwidth = choose_bandwidths(
                combine(context._tested, fit.influence()),
                np.arange(fit.shape[1]),
                places,
                kernel,
                model,
                time_bandwidth=0,
            ).space
            notes.append(describe_rule("the bandwidth", model, places, kernel))
        cov = _same_period(fit, metric, kernel, bandwidth)
        notes += reach_notes(metric, kernel, bandwidth)
        if lags:
            cov += _own_lags(fit, lags)
        cov, repairs = repair(fit, cov)
        details = {
            "Distance": metric.name,
            "Kernel": kernel.name,
            "Bandwidth": f"{bandwidth:.4g}",
            "Lags": str(lags),
        }
        return Estimate(cov, {"bandwidth": bandwidth}, details, (*notes, *repairs))


def _same_period(
    scores: Scores, metric: Metric, kernel: Kernel, bandwidth: float
) -> Array:
    """In a thin panel, neighbours are sought only among each period's own entities."""
    cells = scores._cells
    if not cells.is_thin or isinstance(metric, CorrelationMetric):
        return sandwich(scores, across_places(metric, kernel, bandwidth))
    influence, order = scores.row_influence(), np.argsort(cells.periods, kind="stable")
    cov, ends = np.zeros(scores.bread.shape), np.bincount(cells.periods).cumsum()
    for rows in steps(
        [r for r in np.split(order, ends) if len(r)], "Summing over periods"
    ):
        smooth = across_places(subset(metric, cells.entities[rows]), kernel, bandwidth)
        cov += influence[:, rows] @ smooth(influence[:, rows].T)
    return (cov + cov.T) / 2


def _own_lags(scores: Scores, lags: int) -> Array:
    """The terms of each entity's pairs of different periods."""
    cells, influence = scores._cells, scores.row_influence()
    times = cells.calendar("The option lags")[cells.periods]
    cov = np.zeros(scores.bread.shape)
    for back in range(1, min(lags + 1, cells.entity_counts.max())):
        weights = np.maximum(1 - (times[back:] - times[:-back]) / (lags + 1), 0)
        weights *= cells.entities[back:] == cells.entities[:-back]
        cov += (influence[:, back:] * weights) @ influence[:, :-back].T
    return cov + cov.T
