"""The least-squares fit, holding all that inference needs."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from ifepanel._core.cells import Cells
from ifepanel._core.linalg import combine
from ifepanel._core.scores import Scores
from ifepanel._core.typing import Array
from ifepanel._factors.descent import Stopping
from ifepanel._factors.design import Design

_CLOSE_MINIMUM = 1.15


class Held(NamedTuple):
    """A fit's design, residuals and projected regressors: on the grid, or in rows."""

    design: Design
    resid: Array
    projected: Array


_ON_GRID = ("_design", "resid", "projected")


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

    def __post_init__(self) -> None:
        self._held: Held
        vars(self)["_held"] = Held(self._design, self.resid, self.projected)
        if self._design.rows is not None:
            for name in _ON_GRID:
                del vars(self)[name]

    def _spread(self, name: str) -> Any:
        """A fit made in rows is laid on the grid only for the methods that ask."""
        if name not in _ON_GRID:
            return object.__getattribute__(self, name)
        design, *variables = self._held
        vars(self)["_design"] = design.on_grid
        for key, values in zip(_ON_GRID[1:], variables, strict=True):
            vars(self)[key] = spread = design.cells.spread(values)
            spread.flags.writeable = values.flags.writeable
        return vars(self)[name]

    if not TYPE_CHECKING:
        __getattr__ = _spread

    @property
    def n_factors(self) -> int:
        """The number of estimated factors."""
        return int(self.factors.shape[1])

    @property
    def _cells(self) -> Cells:
        return self._held.design.cells

    @property
    def _level(self) -> int | None:
        return self._held.design.level

    @property
    def _has_close_rival(self) -> bool:
        """Whether another local minimum fits nearly as well."""
        return bool(self._other_minima) and self._other_minima[0] < _CLOSE_MINIMUM

    @property
    def row_resid(self) -> Array:
        """``resid`` in the observed cells."""
        return self._held.design.gather(self._held.resid)

    def row_sensitivity(self) -> Array:
        """D^-1 Z_it in the observed cells, as a new (K, n) array."""
        return combine(self.bread, self._held.design.gather(self._held.projected))
