"""Treatment effects: over event time, against the counterfactual, and their timing."""

from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import listing
from ifepanel._estimators.counterfactual.panel import TreatedPanel
from ifepanel.plots._axes import (
    interval_label,
    label_ticks,
    legend,
    period_axis,
    prepare,
    shortened,
    thinned,
    whole_numbers,
    zero_line,
)

_COUNT_HEIGHT, _THIN_TAIL = 0.14, 0.1


def _panel_of(holder: Any) -> TreatedPanel:
    panel = getattr(holder, "_panel", None)
    if not isinstance(panel, TreatedPanel):
        raise TypeError("This plot needs a result of PanelCounterfactual.")
    return panel


def event_study(
    result: Any,
    window: tuple[int, int] | None = None,
    *,
    alpha: float = 0.05,
    exit: bool = False,
    ax: Any = None,
) -> Any:
    """The mean effect by event time, with a uniform band and the number of cells.

    The arguments are those of :meth:`PanelCounterfactualResults.event_study`. By
    default the window leaves out the ends, where there are under a tenth of the most
    cells.

    Examples
    --------
    >>> from ifepanel import plots, simulate
    >>> figure = plots.event_study(simulate.treated(rng=0).model().fit(), (-8, 8))
    """
    _panel_of(result)
    if window is None:
        counts = result.event_study(exit=exit)["count"]
        solid = counts.index[counts >= _THIN_TAIL * counts.max()]
        window = int(solid.min()), int(solid.max())
    table, ax = result.event_study(window, alpha, exit=exit), prepare(ax)
    times, counts = table.index.to_numpy(), table["count"].to_numpy()
    band = table["band_lower"], table["band_upper"]
    ax.fill_between(times, *band, alpha=0.2, lw=0, label="Uniform band")
    ax.vlines(times, table["lower"], table["upper"], lw=1.2, label="Pointwise")
    ax.plot(times, table["estimate"], "o", markersize=3.5)
    ax.axvline(-0.5, color="0.4", linestyle=":", linewidth=1)
    zero_line(ax)
    low, high = ax.get_ylim()
    heights = 0.9 * _COUNT_HEIGHT * counts / counts.max()
    label = f"Cells (tallest: {counts.max():,})"
    ax.bar(times, heights, color="0.8", transform=ax.get_xaxis_transform(), label=label)
    ax.set_ylim(high - (high - low) / (1 - _COUNT_HEIGHT), high)
    ax.set_xlabel(f"Periods since treatment {'stopped' if exit else 'began'}")
    ax.set_ylabel(interval_label(alpha, "Effect"))
    whole_numbers(ax)
    legend(ax)
    return ax.figure


def counterfactual(result: Any, entity: Any = None, *, ax: Any = None) -> Any:
    """The treated entities' mean outcome, and what is imputed without treatment.

    The means are by period if all of them start together, and else by event time.

    Parameters
    ----------
    result : PanelCounterfactualResults
    entity : label, optional
        Show this entity alone.
    ax : Axes, optional

    Examples
    --------
    >>> from ifepanel import plots, simulate
    >>> figure = plots.counterfactual(simulate.treated(rng=0).model().fit(), entity=0)
    """
    panel, imputed = _panel_of(result), result.counterfactual.to_numpy()
    rows, index = panel.rows, panel.rows.index
    shown = np.isin(index.entity_codes, index.entity_codes[rows.x[0] > 0])
    if entity is not None:
        shown = index.entity_codes == index.entities.get_indexer([entity])[0]
        if not shown.any():
            raise ValueError(
                f"The fit has no entity {entity!r}. It has {listing(index.entities)}."
            )
    by_period = entity is not None or len(result.effects_by("cohort")) == 1
    times = (
        index.period_codes if by_period else panel.in_rows(panel.timing("event_time"))
    )
    weights = np.ones(len(times)) if rows.weights is None else rows.weights
    values = np.array([np.ones(len(times)), rows.y, imputed, rows.x[0]]) * weights
    sums = pd.DataFrame(values.T[shown]).groupby(times[shown]).sum()
    ax, (actual, imputed, treated) = prepare(ax), (sums[k] / sums[0] for k in (1, 2, 3))
    if by_period:
        places = period_axis(ax, index.periods[sums.index])
    else:
        places = sums.index
        ax.set_xlabel("Periods since treatment began")
        whole_numbers(ax)
    ax.plot(places, actual, color="k", label="Actual")
    ax.plot(places, imputed, "--", label="Without treatment")
    marked = treated.to_numpy() > 0
    ax.plot(places[marked], actual[marked], "o", c="C1", ms=4, label="Treated")
    ax.set_ylabel(
        "\n".join(shortened(n, 28) for n in (rows.y_name, entity) if n is not None)
    )
    legend(ax)
    return ax.figure


def treatment(model: Any, *, ax: Any = None) -> Any:
    """Who is treated when, with the earliest at the top.

    Parameters
    ----------
    model : PanelCounterfactual or its result
        A result shows only the rows that it used.
    ax : Axes, optional

    Examples
    --------
    >>> from ifepanel import plots, simulate
    >>> figure = plots.treatment(simulate.treated(staggered=True, rng=0).model())
    """
    panel = _panel_of(model)
    panel.need_data("This plot")
    index = panel.rows.index
    ax = prepare(ax, len(index.entities))
    from matplotlib import colors, patches

    status = panel.on_grid(1 + panel.rows.x[0])
    treated = status == 2
    first = np.where(treated.any(axis=1), treated.argmax(axis=1), status.shape[1])
    order = np.lexsort([-treated.sum(axis=1), first])
    shades = {"Missing": "white", "Untreated": "0.85", "Treated": "C0"}
    palette = colors.ListedColormap([*shades.values()])
    ax.imshow(
        thinned(ax, status[order]),
        palette,
        vmin=0,
        vmax=2,
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, status.shape[1] - 0.5, len(order) - 0.5, -0.5),
    )
    label_ticks(ax, range(status.shape[1]), index.periods)
    label_ticks(ax, range(len(order)), index.entities[order], vertical=True)
    # The frame would cover a thin first row.
    ax.spines["top"].set_visible(False)
    names = [name for code, name in enumerate(shades) if (status == code).any()]
    legend(ax, [patches.Patch(fc=shades[name], ec="0.5") for name in names], names)
    return ax.figure
