"""Weight matrices as operators, so that none has to be formed."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from ifepanel._core.checks import warn
from ifepanel._core.typing import Array
from ifepanel._space.kernels import Kernel
from ifepanel._space.metrics import CorrelationMetric, MatrixMetric, Metric
from ifepanel.exceptions import InferenceWarning

_SAMPLED = 100
# The plug-in rules search up to four times the largest distance.
_FAR_BEYOND = 4.5

# Multiplies an (n, m) array from the left by a symmetric n x n weight matrix.
Smoother: TypeAlias = Callable[[Array], Array]


def across_entities(metric: Metric, kernel: Kernel, bandwidth: float) -> Smoother:
    return partial(metric.smooth, kernel, bandwidth)


def definite(smoother: Smoother, size: int) -> Smoother:
    """The nearest positive semi-definite weights, scaled back to a unit diagonal."""
    values, vectors = np.linalg.eigh(smoother(np.eye(size)))
    root = vectors * np.sqrt(np.maximum(values, 0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return partial(np.matmul, root @ root.T)


def reach_notes(
    metric: Metric, kernel: Kernel, bandwidth: float, option: str = "bandwidth"
) -> tuple[str, ...]:
    """Point out a bandwidth that looks to be in other units than the distance."""
    if not 0 < bandwidth < np.inf or metric.size < 3:
        return ()
    rows = np.linspace(0, metric.size - 1, min(metric.size, _SAMPLED)).astype(int)
    distances = metric.between(rows)
    distances[np.arange(len(rows)), rows] = np.nan
    distances = distances[np.isfinite(distances)]
    if not distances.size:
        return ()
    stated = f"{option}={bandwidth:g}"
    if bandwidth > _FAR_BEYOND * distances.max() > 0:
        note = (
            f"{stated} is far beyond the largest distance, about {distances.max():.4g} "
            f"({metric.name}), so all pairs count. Check its units, and the distance."
        )
        warn(note, InferenceWarning)
        return (note,)
    if len(rows) == metric.size and not kernel(distances, bandwidth).any():
        return (f"At {stated} no entity has a neighbour ({metric.name}).",)
    return ()


def over_periods(times: Array, kernel: Kernel, bandwidth: float) -> Smoother:
    """Kernel weights in the distance between periods on the calendar."""

    def smooth(values: Array) -> Array:
        smoothed = np.array(values, dtype=float)
        for lag in range(1, len(times)):
            gaps = (times[lag:] - times[:-lag]).astype(float)
            if gaps.min() > kernel.reach(bandwidth):
                break
            weights = kernel(gaps, bandwidth)[:, None]
            smoothed[lag:] += weights * values[:-lag]
            smoothed[:-lag] += weights * values[lag:]
        return smoothed

    return smooth


def smooth_stack(stack: Array, smoother: Smoother | None, axis: int) -> Array:
    """Smooth a (..., N, T) stack along entities (axis -2) or periods (axis -1)."""
    if smoother is None or not stack.size:
        return stack
    moved = np.moveaxis(stack, axis, 0)
    smoothed = smoother(moved.reshape(len(moved), -1))
    return np.moveaxis(smoothed.reshape(moved.shape), 0, axis)


def is_bounded(metric: Metric) -> bool:
    """Whether every distance is finite."""
    if isinstance(metric, MatrixMetric):
        return bool(np.isfinite(metric.matrix).all())
    return bool(np.isfinite(metric.between(np.arange(1))).all())


def check_informative(metric: Metric, bandwidth: float | None) -> None:
    """Over two periods, the correlations of demeaned residuals are all 1 or -1."""
    too_short = isinstance(metric, CorrelationMetric) and metric.resid.shape[1] < 3
    if too_short and bandwidth not in (0, math.inf):
        raise ValueError(
            "The correlation distance needs at least 3 periods. Pass distance=, for "
            "example ifepanel.distance.great_circle(lat, lon)."
        )


def across_places(metric: Metric, kernel: Kernel, bandwidth: float) -> Smoother:
    """The kernel weights, without a pass over all pairs where they are all one."""
    if bandwidth == math.inf and is_bounded(metric):
        return spread_total
    if bandwidth == 0 and isinstance(metric, CorrelationMetric):
        # Residuals can be perfectly correlated by chance; zero means no neighbours.
        return np.copy
    return across_entities(metric, kernel, bandwidth)


def spread_total(values: Array) -> Array:
    """The smoother whose weights are all one."""
    return np.repeat(values.sum(axis=0, keepdims=True), len(values), axis=0)
