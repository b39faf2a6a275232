"""The least-squares fit, holding all that inference needs."""

from dataclasses import dataclass

from ifepanel._core.cells import Cells
from ifepanel._core.linalg import combine
from ifepanel._core.scores import Scores
from ifepanel._core.typing import Array
from ifepanel._factors.descent import Stopping
from ifepanel._factors.design import Design

_CLOSE_MINIMUM = 1.15


@dataclass(frozen=True, eq=False)
class Fit(Scores):
    """The least-squares fit: its :class:`Scores`, with the factors and the grid.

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
    def _cells(self) -> Cells:
        return self._design.cells

    @property
    def _level(self) -> int | None:
        return self._design.level

    @property
    def _has_close_rival(self) -> bool:
        """Whether another local minimum fits nearly as well."""
        return bool(self._other_minima) and self._other_minima[0] < _CLOSE_MINIMUM

    @property
    def row_resid(self) -> Array:
        """``resid`` in the observed cells."""
        return self._cells.gather(self.resid)

    def row_sensitivity(self) -> Array:
        """D^-1 Z_it in the observed cells, as a new (K, n) array."""
        return combine(self.bread, self._cells.gather(self.projected))
