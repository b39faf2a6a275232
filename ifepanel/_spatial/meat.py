"""The spatial HAC covariance (A.7) of Kim (2011), from each row's influence."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ifepanel._core.typing import Array
from ifepanel._tuning.geometry import group_sums
from ifepanel._tuning.smoothers import Smoother

_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Sandwich:
    """Kernel weights between places, the place of each row, and the model's bread."""

    across: Smoother
    places: Array
    bread: Array

    @cached_property
    def _roots(self) -> tuple[Array, Array]:
        """R with bread = R R', and its left inverse."""
        units = np.sqrt(np.abs(self.bread.diagonal()))
        units[units == 0] = 1
        values, vectors = np.linalg.eigh(self.bread / np.outer(units, units))
        kept = values > _ROUNDING * values[-1]
        lengths, vectors = np.sqrt(values[kept]), vectors[:, kept]
        return units[:, None] * vectors * lengths, (vectors / lengths).T / units

    def __call__(self, influence: Array) -> tuple[Array, Array]:
        """Covariances from (row, sample, K) influences, and which were indefinite.

        Negative eigenvalues are set to zero. They are those of the middle matrix
        relative to the bread, so the result does not depend on the regressors' units.
        """
        sums = group_sums(self.places, influence)
        smoothed = self.across(sums.reshape(len(sums), -1)).reshape(sums.shape)
        covs = sums.transpose(1, 2, 0) @ smoothed.transpose(1, 0, 2)
        covs = (covs + covs.transpose(0, 2, 1)) / 2
        root, inverse = self._roots
        values, vectors = np.linalg.eigh(inverse @ covs @ inverse.T)
        indefinite = values[:, 0] < -_ROUNDING * np.abs(values).max(axis=1)
        missing = root @ (vectors * np.sqrt(np.maximum(-values, 0))[:, None])
        covs[indefinite] += (missing @ missing.transpose(0, 2, 1))[indefinite]
        return covs, indefinite
