"""What the plots share. matplotlib is imported only when one is drawn."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ifepanel._core.typing import Array

MARKERS = "osD^vP<>"
MOST_LABELS = 60
_FAR_OUT = 4


def prepare(ax: Any) -> Any:
    """The given axes, or new ones."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from None
    ax = pyplot.subplots(figsize=(7, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(label: object) -> str:
    """A user's label, kept from being read as mathematics."""
    return str(label).replace("$", r"\$")


def label_ticks(ax: Any, positions: Iterable[float], labels: Iterable[object]) -> None:
    """Name positions on the x axis: thinned if many, and slanted if long."""
    ticks = list(zip(positions, map(text, labels), strict=True))
    ticks = ticks[:: len(ticks) // 61 + 1]
    slant: dict[str, Any] = {}
    if len(ticks) > 15:
        slant = {"rotation": 90, "fontsize": "x-small"}
    elif len(ticks) * max(len(name) for _, name in ticks) > 70:
        slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(*zip(*ticks, strict=True), **slant)


def legend(ax: Any, *entries: Any) -> None:
    """Above the axes, where it covers nothing."""
    handles, labels = entries or ax.get_legend_handles_labels()
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1)}
    # Before 3.10, matplotlib drops an entry whose label starts with an underscore.
    box = ax.legend(handles, [" "] * len(handles), frameon=False, ncols=5, **place)
    for entry, label in zip(box.get_texts(), labels, strict=True):
        entry.set_text(label)


def zero_line(ax: Any) -> None:
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)


def whole_numbers(ax: Any) -> None:
    ax.xaxis.get_major_locator().set_params(integer=True)


def interval_label(alpha: float, name: object = "Estimate") -> str:
    return f"{text(name)}, with {100 * (1 - alpha):g}% interval"


def ranked_entities(ax: Any, entities: Any, order: str) -> Array:
    """Label an x axis of entities, by name if they are few; their positions."""
    places = np.arange(len(entities))
    if len(entities) <= MOST_LABELS:
        label_ticks(ax, places, entities)
    ax.set_xlabel(f"{text(entities.name or 'Entity')}, ranked by {order}")
    return places


def clip_outliers(ax: Any, places: Array, values: Array) -> None:
    """Scale to the bulk of the values, and point to those that lie far outside it."""
    low, high = np.quantile(values, [0.1, 0.9], method="nearest")
    far = np.abs(values - (low + high) / 2) > _FAR_OUT * (high - low)
    if high == low or not far.any():
        return
    margin = (high - low) / 2
    limits = values[~far].min() - margin, values[~far].max() + margin
    ax.set_ylim(limits)
    for side, edge, marker in zip((-1, 1), limits, "v^", strict=True):
        if (out := side * (values - edge) > 0).any():
            extreme = side * np.max(side * values)
            label = f"{out.sum()} off the scale, to {extreme:.3g}"
            edges = np.full(out.sum(), edge)
            ax.plot(places[out], edges, marker, c="C3", clip_on=False, label=label)
