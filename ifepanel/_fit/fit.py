"""The least-squares fit, holding all that inference needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ifepanel._core.linalg import combine
from ifepanel._core.typing import Array
from ifepanel._effects.design import Design
from ifepanel._fit.descent import Stopping

_CLOSE_MINIMUM = 1.15


@dataclass(frozen=True, eq=False)
class Fit:
    """What a covariance type reads: the least-squares fit, as arrays.

    Entities and periods are in sorted order. Residuals and projected regressors
    are multiplied by the root of the weights, and are zero in missing cells. Treat
    every array as read-only.

    Attributes
    ----------
    params : ndarray, (K,)
    resid : ndarray, (N, T)
    projected : ndarray, (K, N, T)
        Bai's Z: the regressors net of effects, loadings and factors.
    bread : ndarray, (K, K)
        The inverse of D, the matrix of inner products of ``projected``.
    loadings : ndarray, (N, r)
    factors : ndarray, (T, r)
        Scaled so that F'F / T is the identity.
    converged : bool

    Examples
    --------
    >>> from ifepanel.covariance import CovarianceType, Estimate, Fit
    >>> class Classical(CovarianceType):
    ...     def estimate(self, fit: Fit, context):
    ...         return Estimate(fit.bread * fit.ssr / fit.nobs)
    """

    params: Array
    resid: Array
    projected: Array
    bread: Array
    loadings: Array
    factors: Array
    converged: bool
    _design: Design
    _entity_slopes: Array
    _period_slopes: Array
    _stopping: Stopping
    _iterations: int = 0
    _other_minima: tuple[float, ...] = ()

    @property
    def n_factors(self) -> int:
        """The number of estimated factors."""
        return int(self.factors.shape[1])

    @property
    def nobs(self) -> int:
        """The number of observed cells."""
        return self._design.nobs

    @property
    def observed(self) -> Array:
        """An N x T mask of the observed cells."""
        return self._design.observed

    @property
    def times(self) -> Array:
        """The periods' positions on the calendar; an error if they have no order."""
        return self._design.calendar("This method")

    @property
    def _has_close_rival(self) -> bool:
        """Whether another local minimum fits nearly as well."""
        return bool(self._other_minima) and self._other_minima[0] < _CLOSE_MINIMUM

    @cached_property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return float(np.vdot(self.resid, self.resid))

    def influence(self) -> Array:
        """Each cell's contribution D^-1 Z_it E_it to the estimate, as (K, N, T)."""
        influence = combine(self.bread, self.projected)
        influence *= self.resid
        return influence
