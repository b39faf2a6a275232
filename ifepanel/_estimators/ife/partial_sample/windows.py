"""Bai's partial samples: windows of consecutive entities."""

import math
from dataclasses import dataclass

import numpy as np

from ifepanel._core.checks import check_integer
from ifepanel._core.typing import Array
from ifepanel._covariance.context import Context
from ifepanel._factors.fit import Fit
from ifepanel._resampling.runner import check_reps


@dataclass(frozen=True, eq=False)
class Windows:
    """Weights K_ik = (N / n_sub) x the share of windows that hold both entities."""

    members: Array

    @classmethod
    def draw(
        cls,
        fit: Fit,
        context: Context,
        n_sub: int | None,
        reps: int,
        order: Array | None,
    ) -> "Windows":
        n_entities = len(fit.resid)
        default = math.isqrt(min(fit.resid.shape))
        size = (
            default if n_sub is None else check_integer("n_sub", n_sub, 1, n_entities)
        )
        count = check_reps(reps, 1)
        starts = context.rng().integers(0, n_entities - size + 1, count)
        positions = np.arange(n_entities) if order is None else order
        return cls(positions[starts[:, None] + np.arange(size)])

    @property
    def size(self) -> int:
        return int(self.members.shape[1])

    def __call__(self, values: Array) -> Array:
        smoothed = np.zeros(values.shape)
        for window in self.members:
            smoothed[window] += values[window].sum(axis=0)
        return smoothed * (len(values) / self.members.size)
