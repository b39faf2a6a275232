"""Estimates with their intervals: across methods, bandwidths and factors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from ifepanel._base.panel import holding
from ifepanel._core.checks import (
    as_listed,
    check_integer,
    check_probability,
    choose,
    listing,
)
from ifepanel._core.typing import Array
from ifepanel._estimators.ife.selection import most_factors
from ifepanel._report.foreign import estimates_of, named_results
from ifepanel._resampling.runner import EarlierSeed
from ifepanel.plots._axes import (
    MARKERS,
    clip_outliers,
    fits_across,
    interval_label,
    label_ticks,
    legend,
    need_panel_fit,
    prepare,
    ranked_entities,
    shortened,
    whole_numbers,
    zero_line,
)


def coefficients(
    results: Any,
    variables: Sequence[str] | Mapping[str, float] | None = None,
    *,
    labels: Mapping[str, str] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Coefficients and their intervals, for one result or several.

    Names that do not fit side by side are listed down the left.

    Parameters
    ----------
    results : result, list or dict
        Of ifepanel, linearmodels or statsmodels.
    variables : list or dict, optional
        By default all but the intercept. A dict from each variable to its event time
        makes an event-study plot, with the estimates joined.
    labels : dict, optional
        Names to show for the variables.
    alpha : float
    ax : Axes, optional

    Examples
    --------
    >>> from ifepanel import plots, simulate
    >>> model = simulate.gong_kim(49, 40, rng=0).model()
    >>> figure = plots.coefficients({"LS": model.fit("hr"), "GLS": model.fit("gls")})
    """
    alpha = check_probability("alpha", alpha)
    tables = {n: estimates_of(n, r, alpha) for n, r in named_results(results).items()}
    present = list(dict.fromkeys(v for table in tables.values() for v in table.index))
    names = [v for v in present if v not in ("Intercept", "const")] or present
    if variables is not None:
        names = [variables] if isinstance(variables, str) else list(variables)
        names = [as_listed(name, present) for name in names]
    shown = {as_listed(name, present): label for name, label in (labels or {}).items()}
    if not names or not set(names) <= set(present):
        raise ValueError(f"variables must be among {listing(present, 12)}.")
    timed = isinstance(variables, Mapping)
    places = np.arange(len(names), dtype=float)
    if isinstance(variables, Mapping):
        times = dict(zip(names, variables.values(), strict=True))
        names.sort(key=times.__getitem__)
        places = np.array([times[name] for name in names], dtype=float)
    texts = [shown.get(name, name) for name in names]
    spacing = np.diff(np.unique(places)).min() if np.ptp(places) else 1.0
    ax, handles = prepare(ax, len(names) * max(len(tables), 2) * (not timed)), []
    sideways = not (timed or fits_across(ax, texts))
    for number, table in enumerate(tables.values()):
        shift = (
            (number - (len(tables) - 1) / 2) * spacing * min(0.6 / len(tables), 0.15)
        )
        rows = table.reindex(names)[["params", "lower", "upper"]].to_numpy()
        style = {"marker": MARKERS[number % len(MARKERS)], "linewidth": 0.6 * timed}
        handles.append(_points(ax, places + shift, rows, sideways, **style))
    zero_line(ax, sideways)
    if timed:
        ax.set_xlabel("Event time")
        whole_numbers(ax)
    else:
        label_ticks(ax, places, texts, sideways)
        ends = -0.5, len(names) - 0.5
        ax.set(**{"ylim": ends[::-1]} if sideways else {"xlim": ends})
    (ax.set_xlabel if sideways else ax.set_ylabel)(interval_label(alpha))
    if len(tables) > 1:
        legend(ax, handles, [shortened(name) for name in tables], right=sideways)
    return ax.figure


def _points(
    ax: Any, places: Array, rows: Array, sideways: bool = False, **style: Any
) -> Any:
    errors = np.abs(rows[:, 1:] - rows[:, :1]).T
    where = (rows[:, 0], places, None) if sideways else (places, rows[:, 0])
    return ax.errorbar(*where, errors, elinewidth=1.3, markersize=4, **style)


def _variable(result: Any, variable: str | None) -> str:
    names = list(result.params.index)
    if variable is None and names:
        return str(next((name for name in names if name != "Intercept"), names[0]))
    return choose(
        "variable", as_listed(variable, names), {name: str(name) for name in names}
    )


def entity_coefficients(
    result: Any, variable: str | None = None, *, alpha: float = 0.05, ax: Any = None
) -> Any:
    """Each entity's own coefficient, in order, against the estimate for all.

    Parameters
    ----------
    result : PanelCCEResults or PanelIVResults
    variable : str, optional
        By default the first slope.
    alpha : float
    ax : Axes, optional

    Examples
    --------
    >>> from ifepanel import PanelCCE, plots, simulate
    >>> data = simulate.gong_kim(49, 40, rng=0).data
    >>> figure = plots.entity_coefficients(PanelCCE.from_formula("y ~ x", data).fit())
    """
    if not hasattr(type(result), "entity_params"):
        raise TypeError("The plot needs a result of PanelCCE or PanelIV.")
    variable, alpha = _variable(result, variable), check_probability("alpha", alpha)
    own = result.entity_params[variable].dropna().sort_values()
    if own.empty:
        raise ValueError("No entity has enough data for a coefficient of its own.")
    margins = stats.norm.isf(alpha / 2) * result.entity_bse[variable][own.index]
    ax = prepare(ax)
    places = ranked_entities(ax, own.index, "coefficient")
    ax.vlines(places, own - margins, own + margins, color="0.75", linewidth=1)
    ax.plot(places, own, "o" if len(own) < 200 else ".", ms=3, label="Each entity")
    overall = result.params[variable]
    line = ax.axhline(overall, color="C1", label="All")
    ax.axhspan(*result.conf_int(alpha).loc[variable], color="C1", alpha=0.2, lw=0)
    zero_line(ax)
    clip_outliers(ax, places, own.to_numpy())
    if not ax.get_ylim()[0] < overall < ax.get_ylim()[1]:
        line.set_label(f"All: {overall:.3g}, off the scale")
    ax.set_ylabel(interval_label(alpha, variable))
    legend(ax)
    return ax.figure


def _path(
    ax: Any, places: Array, results: list[Any], variable: str, alpha: float, own: float
) -> Any:
    tables = (estimates_of(variable, result, alpha) for result in results)
    rows = np.array([t.loc[variable, ["params", "lower", "upper"]] for t in tables])
    ax = prepare(ax)
    _points(ax, places, rows, marker="o", linewidth=0.6)
    ax.axvline(own, color="0.4", linestyle=":", linewidth=1, label="As fitted")
    ax.set_ylabel(interval_label(alpha, variable))
    legend(ax)
    return ax


def _refit(model: Any, result: Any, **changes: Any) -> Any:
    options = {k: v for k, v in result.cov_kwds.items() if v is not None} | changes
    return model.fit(
        cov_type=result.cov_type,
        cov_kwds=options,
        method=result.method,
        bias_correction=list(result.bias_correction),
        **getattr(result, "_solver", {}),
        **({} if result._seed is None else {"rng": EarlierSeed(result._seed)}),
    )


def _with_factors(result: Any, count: int) -> Any:
    if count == result.n_factors:
        return result
    changes = {}
    if (weak := result.cov_kwds.get("n_weak")) is not None:
        changes["n_weak"] = count if weak == result.n_factors else min(weak, count)
    model = holding(result.model, result._panel.with_factors(count))
    return _refit(model, result, **changes)


def bandwidth_sensitivity(
    result: Any,
    variable: str | None = None,
    bandwidths: Sequence[float] | None = None,
    *,
    option: str | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """How one estimate and its interval move with the bandwidth.

    Parameters
    ----------
    result : PanelIFEResults
    variable : str, optional
        By default the first slope.
    bandwidths : sequence of float, optional
        By default from a quarter to twice the result's own.
    option : str, optional
        The one option to vary, such as "time_bandwidth". By default ``bandwidth``
        varies, and ``bias_bandwidth`` in proportion to it.
    alpha : float
    ax : Axes, optional

    Examples
    --------
    >>> from ifepanel import plots, simulate
    >>> model = simulate.gong_kim(49, 40, rng=0).model()
    >>> result = model.fit(bandwidth=2, bias_bandwidth=4)
    >>> figure = plots.bandwidth_sensitivity(result, "x")
    """
    need_panel_fit(result)
    variable, alpha = _variable(result, variable), check_probability("alpha", alpha)
    tuned = {
        k: v for k, v in result.cov_kwds.items() if "bandwidth" in k and v is not None
    }
    if not tuned:
        raise ValueError(
            f"This {result.cov_type!r} result has no bandwidth to vary. If its type "
            "takes one, fit with it first."
        )
    leading = option or ("bandwidth" if "bandwidth" in tuned else next(iter(tuned)))
    own = choose("option", leading, tuned)
    if bandwidths is None and not 0 < own < np.inf:
        raise ValueError(f"The result's {leading} is {own:g}, so give bandwidths.")
    grid = own * np.arange(1, 9) / 4 if bandwidths is None else np.sort(bandwidths)
    ratios = {leading: 1.0}
    if option is None and "bias_bandwidth" in tuned and 0 < own < np.inf:
        ratios["bias_bandwidth"] = tuned["bias_bandwidth"] / own
    results = [
        _refit(
            result.model, result, **{k: value * ratio for k, ratio in ratios.items()}
        )
        for value in grid
    ]
    ax = _path(ax, grid, results, variable, alpha, own)
    follows = "\n(bias_bandwidth in proportion)" * (len(ratios) > 1)
    ax.set_xlabel(leading + follows)
    return ax.figure


def factor_sensitivity(
    result: Any,
    variable: str | None = None,
    max_factors: int | None = None,
    *,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """How one estimate and its interval move with the number of factors.

    Each fit keeps the result's covariance, corrections and tuning values. With
    instruments, their factors and those of the errors get the same number, except at
    the result itself.

    Parameters
    ----------
    result : result of a model with factors
    variable : str, optional
        By default the first slope.
    max_factors : int, optional
        By default three more than the result has.
    alpha : float
    ax : Axes, optional

    Examples
    --------
    >>> from ifepanel import plots, simulate
    >>> result = simulate.gong_kim(49, 40, calibrated=False, rng=0).model().fit("hr")
    >>> figure = plots.factor_sensitivity(result, "x", max_factors=3)
    """
    need_panel_fit(result)
    variable, alpha = _variable(result, variable), check_probability("alpha", alpha)
    if not hasattr(result._panel, "with_factors"):
        raise ValueError("This model has no number of factors to vary.")
    allowed = most_factors(result._panel.grid)
    most = min(result.n_factors + 3, allowed) if max_factors is None else max_factors
    counts = np.arange(check_integer("max_factors", most, 0, allowed) + 1)
    results = [_with_factors(result, count) for count in counts.tolist()]
    ax = _path(ax, counts, results, variable, alpha, result.n_factors)
    ax.set_xlabel("Number of factors")
    whole_numbers(ax)
    return ax.figure
