"""The factors, their loadings, and how many there are."""

from typing import Any

import numpy as np

from ifepanel._estimators.ife.model import PanelIFE
from ifepanel.plots._axes import (
    MARKERS,
    MOST_LABELS,
    clip_outliers,
    legend,
    period_axis,
    prepare,
    ranked_entities,
    whole_numbers,
    zero_line,
)


def _need_factors(result: Any) -> None:
    if not getattr(result, "n_factors", 0):
        raise ValueError("The result has no factors to plot. Fit with n_factors >= 1.")


def factors(result: Any, *, ax: Any = None) -> Any:
    """The estimated factors over time.

    Examples
    --------
    >>> from ifepanel import plots, simulate
    >>> figure = plots.factors(simulate.gong_slides(49, 40, rng=0).model().fit("hr"))
    """
    _need_factors(result)
    ax = prepare(ax)
    places = period_axis(ax, result.factors.index)
    # A line would suggest an order that the labels do not give.
    style = "o" if result._panel.rows.index.times is None else "-"
    for number, column in enumerate(result.factors.to_numpy().T, 1):
        ax.plot(places, column, style, label=f"Factor {number}")
    zero_line(ax)
    ax.set_ylabel("Factor")
    legend(ax)
    return ax.figure


def loadings(result: Any, *, ax: Any = None) -> Any:
    """Each entity's loadings, in the order of the first.

    Examples
    --------
    >>> from ifepanel import plots, simulate
    >>> figure = plots.loadings(simulate.gong_slides(49, 40, rng=0).model().fit("hr"))
    """
    _need_factors(result)
    if not hasattr(result, "loadings"):
        raise ValueError("The result has no loadings. They come from PanelIFE.")
    ax, table = prepare(ax), result.loadings.sort_values("factor_1")
    places = ranked_entities(ax, table.index, "the first loading")
    for number, column in enumerate(table.to_numpy().T):
        style = MARKERS[number % len(MARKERS)] if len(table) <= MOST_LABELS else "."
        ax.plot(places, column, style, markersize=4, label=f"Factor {number + 1}")
    zero_line(ax)
    clip_outliers(ax, np.repeat(places, table.shape[1]), table.to_numpy().ravel())
    ax.set_ylabel("Loading")
    legend(ax)
    return ax.figure


def scree(model: Any, max_factors: int | None = None, *, ax: Any = None) -> Any:
    """The eigenvalues of y - X.b, and the number of factors each criterion chooses.

    Parameters
    ----------
    model : PanelIFE or its result
    max_factors : int, optional
        As in :meth:`~ifepanel.PanelIFE.select_n_factors`.
    ax : Axes, optional

    Examples
    --------
    >>> from ifepanel import plots, simulate
    >>> sample = simulate.gong_slides(49, 40, theta=0, rng=0)
    >>> figure = plots.scree(sample.model(), max_factors=3)
    """
    model = getattr(model, "model", model)
    if not isinstance(model, PanelIFE):
        raise TypeError("The scree plot needs a PanelIFE model, or its result.")
    table = model.select_n_factors(max_factors)
    values = np.array(table.attrs["eigenvalues"])
    shares = (values / values.sum())[: len(table) + 3]
    ax = prepare(ax)
    ax.semilogy(
        np.arange(1, len(shares) + 1), np.where(shares > 0, shares, np.nan), "o-"
    )
    previous, on_top = -1, False
    for count, names in table["chosen_by"].items():
        if names:
            ax.axvline(count + 0.5, color="0.4", linestyle=":", linewidth=1)
            # Neighbours take turns, so that their labels do not meet.
            on_top = not (count == previous + 1 and on_top)
            height, side = (0.98, "top") if on_top else (0.02, "bottom")
            previous = count
            label = "\n".join([f"r = {count}", *names.split()])
            style = {"transform": ax.get_xaxis_transform(), "va": side, "size": 8}
            ax.text(count + 0.55, height, label, **style)
    ax.set(xlabel="Rank of the eigenvalue", ylabel="Share of the variance")
    ax.set_xlim(left=0.3)
    whole_numbers(ax)
    return ax.figure
