"""The outcome of a placebo test."""

from typing import Any

import numpy as np

from ifepanel.plots._axes import legend, prepare, shortened


def placebo(table: Any, *, ax: Any = None) -> Any:
    """Each method's rejection rate, give or take two simulation errors.

    Parameters
    ----------
    table : DataFrame
        What a model's ``placebo`` returned.
    ax : Axes, optional

    Examples
    --------
    >>> from ifepanel import plots, simulate
    >>> model = simulate.kim_panel(49, 15, rng=0).model()
    >>> figure = plots.placebo(model.placebo("x", reps=5))
    """
    if "rejection_rate" not in getattr(table, "columns", ()):
        raise TypeError("plots.placebo needs the table that model.placebo returns.")
    ax, rates = prepare(ax), table["rejection_rate"].to_numpy()
    places, margins = np.arange(len(table)), 2 * table["simulation_error"].to_numpy()
    arms = np.minimum(margins, [rates, 1 - rates])
    ax.errorbar(rates, places, xerr=arms, fmt="o", markersize=5, clip_on=False)
    if alpha := table.attrs.get("alpha"):
        ax.axvline(alpha, color="0.4", linestyle=":", label=f"Nominal size, {alpha:g}")
        legend(ax)
    labels = [
        f"{shortened(name)}\n(length {length:.3g})"
        for name, length in table["interval_length"].items()
    ]
    ax.set_yticks(places, labels)
    ax.set(xlabel="Share of placebos rejected", ylim=(len(table) - 0.5, -0.5))
    ax.set_xlim(left=0)
    return ax.figure
