"""Weight matrices as operators, so that none has to be formed."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from ifepanel._core.kernels import Kernel
from ifepanel._core.metrics import Metric
from ifepanel._core.typing import Array

# Multiplies an (n, m) array from the left by a symmetric n x n weight matrix.
Smoother: TypeAlias = Callable[[Array], Array]


def across_entities(metric: Metric, kernel: Kernel, bandwidth: float) -> Smoother:
    return partial(metric.smooth, kernel, bandwidth)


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
    """Smooth a (K, N, T) stack along entities (axis 1) or periods (axis 2)."""
    if smoother is None or not stack.size:
        return stack
    moved = np.moveaxis(stack, axis, 0)
    smoothed = smoother(moved.reshape(len(moved), -1))
    return np.moveaxis(smoothed.reshape(moved.shape), 0, axis)
