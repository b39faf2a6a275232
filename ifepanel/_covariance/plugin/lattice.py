"""Kim's (2011) closed forms, for entities that fill a lattice with unit spacing."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ifepanel._core.checks import check_integer, choose
from ifepanel._covariance.fixed_smoothing import FixedSmoothing
from ifepanel._space.geometry import Spacing
from ifepanel._space.kernels import Kernel
from ifepanel._space.metrics import Metric

# The dimensions of space and of time, and the sizes of their unit balls.
DIMENSIONS, BALLS = (2, 1), (math.pi, 2.0)
_RADII = (np.arange(20_000) + 0.5) / 20_000
# The dimension in which the bandwidth rule averages the spatial kernel. The text has
# 2, for 0.092 under Parzen's kernel; the tables fit 1, for 0.270, which is a guess.
_RULES = {"text": 2, "tables": 1}


def _ball_mean(kernel: Kernel, dimension: int, power: int) -> float:
    weights = kernel(_RADII, 1) ** power
    return float(np.mean(dimension * _RADII ** (dimension - 1) * weights))


@dataclass(frozen=True)
class Lattice:
    sides: tuple[int, ...]
    averaged_in: int

    @classmethod
    def read(cls, sides: Any, rule: str, metric: Metric, kernel: Kernel) -> "Lattice":
        if np.shape(sides) != (2,):
            raise ValueError(f"lattice must be two sides, as in (7, 7); got {sides!r}.")
        sides = tuple(check_integer("lattice", side, 2) for side in sides)
        nearest = Spacing.of_entities(metric).nearest
        if math.prod(sides) != metric.size or not math.isclose(nearest, 1):
            raise ValueError(
                f"lattice={sides} needs {math.prod(sides)} entities, with neighbours "
                f"at distance 1. There are {metric.size}, the nearest at "
                f"{nearest:.4g}. "
                "Leave lattice out: the default suits any distance."
            )
        if kernel.support != 1:
            raise ValueError("lattice needs a named kernel, not a function.")
        return cls(sides, choose("lattice_rule", rule, _RULES))

    def mean_square(self, kernel: Kernel, axis: int) -> float:
        """K-bar of (1.24) to (1.26), in space (0) or in time (1)."""
        return _ball_mean(kernel, (self.averaged_in, 1)[axis], 2)

    def fixed_smoothing(
        self, kernel: Kernel, space: float, time: float, n_periods: int
    ) -> FixedSmoothing:
        """Theorem 6, with each b capped at 1."""
        if not (0 < space < math.inf and 0 < time < math.inf):
            raise ValueError(
                "With lattice, fixed_b needs both bandwidths positive and finite. "
                "Leave lattice out, or pass fixed_b=False."
            )
        shares = [space / side for side in self.sides] + [time / n_periods]
        volume = math.prod(BALLS) * math.prod(min(share, 1) for share in shares)
        mean, mean_square = (
            volume * math.prod(_ball_mean(kernel, d, power) for d in DIMENSIONS)
            for power in (1, 2)
        )
        return FixedSmoothing(mean, mean_square)
