"""Cross-sectional dependence, and the bandwidths chosen for it."""

from typing import Any

import numpy as np

from ifepanel._base.labels import Labels
from ifepanel._core.checks import check_integer, check_number
from ifepanel._core.typing import Array
from ifepanel._covariance.weights import residual_metric
from ifepanel._space.metrics import BLOCK_CELLS, CorrelationMetric, Metric
from ifepanel.plots._axes import (
    fits_across,
    label_ticks,
    legend,
    need_panel_fit,
    prepare,
    text,
    zero_line,
)

_MOST_DOTS = 4000


def _sampled_pairs(metric: Metric, residuals: CorrelationMetric) -> tuple[Array, Array]:
    """Distances and correlations: of all pairs, or of evenly spaced entities' pairs."""
    count = min(metric.size, BLOCK_CELLS // metric.size + 1)
    rows = np.linspace(0, metric.size - 1, count).round().astype(int)
    distances, correlations = metric.between(rows), residuals.correlations(rows)
    kept = (rows[:, None] < np.arange(metric.size)) & np.isfinite(distances)
    kept &= correlations != 0  # a pair with too few common periods
    return distances[kept], correlations[kept]


def residual_correlation(
    result: Any,
    distance: Any = None,
    *,
    bins: int = 15,
    max_distance: float | None = None,
    ax: Any = None,
) -> Any:
    """The correlation of two entities' residuals against their distance.

    Fitting factors and time effects pulls the average a little below zero.

    Parameters
    ----------
    result : result of a panel model
    distance : DataFrame or distance object, optional
        By default the one that the result used.
    bins : int
        The line joins the means of so many groups of pairs, the nearest ones smallest.
    max_distance : float, optional
        Leave out pairs that are farther apart.
    ax : Axes, optional

    Examples
    --------
    >>> from ifepanel import distance, plots, simulate
    >>> sample = simulate.gong_kim(49, 40, rng=0)
    >>> places = distance.euclidean(sample.truth["coordinates"])
    >>> figure = plots.residual_correlation(sample.model().fit("hr"), places)
    """
    need_panel_fit(result)
    if hasattr(result, "margeff"):
        raise TypeError("Average effects have no residuals. Pass the fit.")
    given = (
        result.cov_kwds.get("distance", "correlation") if distance is None else distance
    )
    metric = Labels(result._panel, result._panel.used).distance(given)
    if not isinstance(metric, Metric):
        raise ValueError(
            "The plot needs a distance that is not itself made from the correlations. "
            "Pass one, such as ifepanel.distance.great_circle(lat, lon)."
        )
    residuals = residual_metric(result._panel.used.index.cells, result._tested_resid())
    distances, correlations = _sampled_pairs(metric, residuals)
    if max_distance is not None:
        near = distances <= check_number("max_distance", max_distance)
        distances, correlations = distances[near], correlations[near]
    if not len(distances):
        raise ValueError("No pair of entities is near enough and has common periods.")
    shares = np.linspace(0, 1, check_integer("bins", bins, 1) + 1)[1:] ** 2
    groups = np.searchsorted(np.unique(np.quantile(distances, shares)), distances)
    sizes = np.bincount(groups)
    means = [
        np.bincount(groups, v)[sizes > 0] / sizes[sizes > 0]
        for v in (distances, correlations)
    ]
    ax, shown = prepare(ax), slice(None, None, len(distances) // _MOST_DOTS + 1)
    dots = distances[shown], correlations[shown]
    ax.plot(*dots, ".", color="0.75", markersize=2, zorder=0, label="Pairs")
    ax.plot(*means, "o-", markersize=4, label="Mean")
    if distance is None and result.cov_kwds.get("bandwidth") is not None:
        own = result.cov_kwds["bandwidth"]
        ax.axvline(own, color="0.4", linestyle=":", linewidth=1, label="Bandwidth")
    zero_line(ax)
    ax.set(xlabel=f"Distance: {text(metric.name)}", ylabel="Residual correlation")
    legend(ax)
    return ax.figure


def rejection_surface(result: Any, *, ax: Any = None) -> Any:
    """The bootstrap's rejection rate for each pair of bandwidths; the choice is boxed.

    Examples
    --------
    >>> from ifepanel import plots, simulate
    >>> result = simulate.gong_kim(49, 40, rng=0).model().fit(reps=50)
    >>> figure = plots.rejection_surface(result)
    """
    rates = getattr(result, "rejection_rates", None)
    if rates is None:
        raise ValueError(
            "The result has no rejection rates. They come from cov_type='shac' when "
            "the bandwidths are searched rather than fixed."
        )
    ax, alpha, values = prepare(ax), result.cov_kwds["alpha"], rates.to_numpy()
    reach = max(np.abs(values - alpha).max(), alpha / 2) * 1.6
    limits = {"vmin": alpha - reach, "vmax": alpha + reach}
    ax.imshow(values, cmap="RdBu_r", origin="lower", aspect="auto", **limits)
    roomy = fits_across(ax, ["0.00"] * values.shape[1])
    for (row, column), rate in np.ndenumerate(values):
        shown = f"{rate:.3f}" if roomy else f"{rate:.2f}".lstrip("0")
        ax.text(column, row, shown, ha="center", va="center", size=8)
    bottom = rates.index.get_loc(result.cov_kwds["bias_bandwidth"])
    # Beside another covariance only the bias bandwidth is used: box its whole row.
    left, width = 0, values.shape[1]
    if result.cov_type == "shac":
        left, width = rates.columns.get_loc(result.cov_kwds["bandwidth"]), 1
    xs, ys = np.array([[0, 1, 1, 0, 0], [0, 0, 1, 1, 0]])
    ax.plot(left - 0.5 + width * xs, bottom - 0.5 + ys, "k", lw=2, clip_on=False)
    label_ticks(ax, range(values.shape[1]), [f"{v:.3g}" for v in rates.columns])
    ax.set_yticks(range(values.shape[0]), [f"{v:.3g}" for v in rates.index])
    ax.set(xlabel="bandwidth", ylabel="bias_bandwidth")
    ax.set_title(f"Bootstrap rejection rate\n(red is above {alpha:g})", size="medium")
    return ax.figure
