"""Kernels, evaluated at distance / bandwidth."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ifepanel._core.checks import choose
from ifepanel._core.typing import Array

# Distances that differ by less than this are one distance, rounded two ways.
TIE = 1 + 1e-9

KernelLike: TypeAlias = str | Callable[[Array], Array]


@dataclass(frozen=True)
class Kernel:
    """A weight function on [0, support], taken to be zero beyond."""

    name: str
    shape: Callable[[Array], Array]
    support: float = 1.0

    def __call__(self, distances: Array, bandwidth: float) -> Array:
        """Weights; a bandwidth of zero keeps only the pairs at distance zero."""
        if bandwidth == 0:
            return np.asarray(distances == 0, dtype=float)
        inside = distances <= self.reach(bandwidth)
        weights = np.zeros(distances.shape)
        weights[inside] = self.shape(
            np.minimum(distances[inside] / bandwidth, self.support)
        )
        return weights

    def reach(self, bandwidth: float) -> float:
        """The largest distance that can get weight. Infinite distances never do."""
        if bandwidth == 0:
            return 0.0
        return min(bandwidth * self.support * TIE, float(np.finfo(float).max))


def _rectangular(x: Array) -> Array:
    return np.ones_like(x)


def _bartlett(x: Array) -> Array:
    return np.asarray(1 - x)


def _parzen(x: Array) -> Array:
    rest = 1 - x
    inner, outer = 1 - 6 * x * x * rest, 2 * rest * rest * rest
    return np.asarray(np.where(x <= 0.5, inner, outer))


def _tukey_hanning(x: Array) -> Array:
    return np.asarray((1 + np.cos(np.pi * x)) / 2)


KERNELS = {
    kernel.name: kernel
    for kernel in (
        Kernel("rectangular", _rectangular),
        Kernel("bartlett", _bartlett),
        Kernel("parzen", _parzen),
        Kernel("tukey-hanning", _tukey_hanning),
    )
}


@dataclass(frozen=True)
class _CheckedShape:
    function: Callable[[Array], Array]
    option: str

    def __call__(self, x: Array) -> Array:
        try:
            weights = np.asarray(self.function(x), dtype=float)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The function given as {self.option} failed on an array ({error}). "
                "Write it with NumPy functions, or wrap it in np.vectorize."
            ) from error
        if weights.shape != x.shape or not np.isfinite(weights).all():
            raise ValueError(
                f"The function given as {self.option} must return one finite weight "
                "for each element of its array argument."
            )
        return weights


def get_kernel(kernel: KernelLike, option: str = "kernel") -> Kernel:
    """The kernel for a name, or for a user's function of distance / bandwidth."""
    if not callable(kernel):
        return choose(option, kernel, KERNELS)
    shape = _CheckedShape(kernel, option)
    at_zero = shape(np.array([0.0, 0.5]))[0]
    if not math.isclose(at_zero, 1):
        raise ValueError(
            f"The function given as {option} must equal 1 at 0; it gives {at_zero:g}."
        )
    return Kernel(getattr(kernel, "__name__", "custom"), shape, math.inf)


def newey_west_lags(n_periods: int) -> int:
    """The rule of thumb floor(4 (T / 100)^(2/9)) of Newey and West (1994)."""
    return math.floor(4 * math.pow(n_periods / 100, 2 / 9))
