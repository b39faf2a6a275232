"""The spatial HAC covariance (A.7) of Kim (2011), from each row's influence."""

from dataclasses import dataclass

from ifepanel._core.linalg import group_sums
from ifepanel._core.typing import Array
from ifepanel._covariance.sandwich import RelativeEigenvalues, weighted_products
from ifepanel._space.smoothers import Smoother


@dataclass(frozen=True, eq=False)
class PlaceWeights:
    """Kernel weights between places, the place of each row, and the model's bread."""

    across: Smoother
    places: Array
    bread: Array

    def covariance(self, influence: Array) -> RelativeEigenvalues:
        """From (row, ..., K) influences, ready to be repaired."""
        sums = group_sums(self.places, influence)
        stack = sums.transpose(*range(1, sums.ndim), 0)[..., None]
        return RelativeEigenvalues(weighted_products(stack, self.across), self.bread)
