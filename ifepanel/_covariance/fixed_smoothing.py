"""The F approximation to the fixed-smoothing limit: Kim (2011), Theorem 6."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ifepanel._core.typing import Array
from ifepanel._covariance.sandwich import weighted_products
from ifepanel._space.kernels import Kernel
from ifepanel._space.smoothers import Smoother

_FEWEST_DEGREES = 5


def squared(kernel: Kernel) -> Kernel:
    return replace(kernel, shape=lambda x: kernel.shape(x) ** 2)


def mean_weight(
    observed: Array, across: Smoother | None, over_time: Smoother | None
) -> float:
    """The mean weight over all pairs of observed cells."""
    shares = observed / np.sum(observed)
    return float(weighted_products(shares[None], across, over_time)[0, 0])


@dataclass(frozen=True)
class FixedSmoothing:
    """The mean weight stands for c1 b1 b2 b3, and the mean square for c2 b1 b2 b3."""

    mean: float
    mean_square: float

    def __call__(self, n_restrictions: int) -> tuple[float, float]:
        """The scale nu, and the degrees of freedom K*."""
        scale = 1 + self.mean + (n_restrictions - 1) * self.mean_square
        # The nudge keeps a whole number, such as N clusters, from rounding down.
        degrees = math.floor((1 + 1e-10) / self.mean_square)
        return scale, float(max(_FEWEST_DEGREES, degrees))

    def describe(self) -> str:
        scale, degrees = self(1)
        return (
            f"Tests and intervals use fixed smoothing: a t statistic is compared with "
            f"{math.sqrt(scale):.4f} times t({degrees:.0f})."
        )
