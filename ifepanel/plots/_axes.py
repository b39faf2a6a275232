"""What the plots share. matplotlib is imported only when one is drawn."""

from collections.abc import Iterable
from typing import Any

MARKERS = "osD^vP<>"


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
