"""What the plots share. matplotlib is imported only when one is drawn."""

from collections.abc import Iterable, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.typing import Array

MARKERS = "osD^vP<>"
MOST_LABELS = 60
_FAR_OUT = 4
# In points, at matplotlib's usual font size of 10.
_LETTER_WIDTH, _DATE_WIDTH, _LEAST_FONT = 6.2, 50, 6
_LEAST_LETTERS, _MOST_LETTERS, _LABEL_SHARE = 14, 32, 0.5


def prepare(ax: Any, rows: float = 0) -> Any:
    """The given axes; or new ones, tall enough for so many ``rows`` of labels."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from None
    height = max(4, 1.2 + 0.115 * min(rows, MOST_LABELS))
    ax = pyplot.subplots(figsize=(7, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(label: object) -> str:
    """A user's label, kept from being read as mathematics."""
    return str(label).replace("$", r"\$")


def _points(ax: Any, vertical: bool) -> float:
    """The axes' length, less what the labels of a constrained layout will take."""
    box, size = ax.get_position(), ax.figure.get_size_inches()
    return float(0.9 * 72 * (box.height * size[1] if vertical else box.width * size[0]))


def thinned(ax: Any, image: Array) -> Array:
    """A sample of the cells, in which the highest value never falls between pixels."""
    top = image.max()
    for axis, size in enumerate(image.shape):
        step = int(np.ceil(2 * size / _points(ax, vertical=axis == 0)))
        starts = np.arange(0, size, step)
        largest = np.maximum.reduceat(image, starts, axis)
        image = np.where(largest == top, top, image.take(starts, axis))
    return image


def need_panel_fit(result: Any) -> None:
    if not hasattr(result, "_panel"):
        raise TypeError(
            "This plot needs the fit of one of ifepanel's panel models; got a "
            f"{type(result).__name__}."
        )


def shortened(label: object, most: int = _MOST_LETTERS) -> str:
    """Without its middle, if it is long: names often differ only at their ends."""
    name, half = str(label), most // 2
    return text(name if len(name) <= most else f"{name[: half - 1]}…{name[-half:]}")


def fits_across(ax: Any, labels: Sequence[object]) -> bool:
    """Whether the labels fit side by side under the axes."""
    longest = max(len(str(label)) for label in labels)
    return len(labels) * (longest + 1) * _LETTER_WIDTH <= _points(ax, False)


def label_ticks(
    ax: Any,
    positions: Iterable[float],
    labels: Iterable[object],
    vertical: bool = False,
) -> None:
    """Name positions on an axis: turned if they are long, and thinned if many."""
    # Beyond this many letters, the labels would leave the plot too little room.
    most = int(_LABEL_SHARE * _points(ax, not vertical) / _LETTER_WIDTH)
    if isinstance(labels, pd.DatetimeIndex):
        labels = labels.astype(str)  # without the hour, if all are at midnight
    places, names = list(positions), [str(label) for label in labels]
    turned = vertical or not fits_across(ax, names)
    most = (
        int(np.clip(most, _LEAST_LETTERS, _MOST_LETTERS)) if turned else _MOST_LETTERS
    )
    while len({shortened(name, most) for name in names}) < len(set(names)):
        most += 2
    names = [shortened(name, most) for name in names]
    style: dict[str, Any] = {}
    if turned:
        room = _points(ax, vertical)
        size = float(np.clip(room / len(names) / 1.15, _LEAST_FONT, 10))
        step = int(np.ceil(len(names) * size * 1.1 / room))
        places, names = places[::step], names[::step]
        style = {"fontsize": size, "rotation": 0 if vertical else 90}
    (ax.set_yticks if vertical else ax.set_xticks)(places, names, **style)


def period_axis(ax: Any, periods: pd.Index) -> Any:
    """Label the x axis with periods, and return where they lie on it."""
    ax.set_xlabel(text(periods.name or "Period"))
    if isinstance(periods, pd.PeriodIndex):
        periods = periods.to_timestamp()
    if periods.dtype.kind in "iu":
        whole_numbers(ax)
    if periods.dtype.kind == "M":
        dates: Any = import_module("matplotlib.dates")
        most = max(int(_points(ax, False) / _DATE_WIDTH), 5)
        locator = dates.AutoDateLocator(periods.tz, minticks=2, maxticks=most)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, periods.tz))
    if periods.dtype.kind in "iufM":
        return periods
    label_ticks(ax, range(len(periods)), periods)
    return np.arange(len(periods))


def legend(ax: Any, *entries: Any, right: bool = False) -> None:
    """Above the axes, where it covers nothing."""
    handles, labels = entries or ax.get_legend_handles_labels()
    place = {
        "loc": f"lower {'right' if right else 'left'}",
        "bbox_to_anchor": (1 * right, 1),
    }
    room, lengths = _points(ax, False), [len(label) + 6 for label in labels]
    columns = max(int(room // (max(lengths) * _LETTER_WIDTH)), 1)
    if sum(lengths) * _LETTER_WIDTH < 1.15 * room:
        columns = len(labels)
    # Before 3.10, matplotlib drops an entry whose label starts with an underscore.
    box = ax.legend(
        handles,
        [" "] * len(handles),
        frameon=False,
        ncols=columns,
        columnspacing=1,
        **place,
    )
    for entry, label in zip(box.get_texts(), labels, strict=True):
        entry.set_text(label)


def zero_line(ax: Any, vertical: bool = False) -> None:
    (ax.axvline if vertical else ax.axhline)(0, color="0.6", linewidth=0.8, zorder=0)


def whole_numbers(ax: Any) -> None:
    ax.xaxis.get_major_locator().set_params(integer=True)


def interval_label(alpha: float, name: object = "Estimate") -> str:
    gap = "\n" if len(str(name)) > _LEAST_LETTERS else " "
    return f"{shortened(name, 28)},{gap}with {100 * (1 - alpha):g}% interval"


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
