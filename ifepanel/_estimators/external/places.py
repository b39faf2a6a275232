"""The spatial HAC covariance (A.7) of Kim (2011), from each row's influence."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ifepanel._core.checks import silenced
from ifepanel._core.linalg import group_sums
from ifepanel._core.typing import Array
from ifepanel._covariance.sandwich import (
    RelativeEigenvalues,
    repair_in_turn,
    weighted_products,
)
from ifepanel._space.smoothers import Smoother


@dataclass(frozen=True, eq=False)
class PlaceWeights:
    """Kernel weights between places, the place of each row, and the model's bread.

    The ``slopes`` are repaired before the dummies, which so leave their errors alone.
    """

    across: Smoother
    places: Array
    bread: Array
    slopes: Array

    def _raw(self, influence: Array) -> Array:
        sums = group_sums(self.places, influence)
        stack = sums.transpose(*range(1, sums.ndim), 0)[..., None]
        return weighted_products(stack, self.across)

    def by_element(
        self, influence: Array, widths: Array, smoother: Callable[[float], Smoother]
    ) -> Array:
        """The unrepaired covariance, with a bandwidth for each element."""
        sums, cov = group_sums(self.places, influence), np.empty(widths.shape)
        for r, s in zip(*np.triu_indices(len(cov)), strict=True):
            cov[r, s] = cov[s, r] = (
                sums[:, r] @ smoother(widths[r, s])(sums[:, [s]])[:, 0]
            )
        return cov

    def covariance(
        self, influence: Array, raw: Array | None = None
    ) -> tuple[Array, bool]:
        """From (row, K) influences; and whether it needed repair."""
        raw = self._raw(influence) if raw is None else raw
        variance = np.sum(influence**2 / np.maximum(self.bread.diagonal(), 1e-300))
        return repair_in_turn(raw, self.bread, self.slopes, variance)

    def drawn_covariances(self, influence: Array) -> Array:
        """From (row, draw, K) influences."""
        covs = self._raw(influence)
        if len(self.slopes) == len(self.bread):
            return RelativeEigenvalues(covs, self.bread).clipped()
        with silenced():
            return np.array(
                [repair_in_turn(c, self.bread, self.slopes, 0)[0] for c in covs]
            )
