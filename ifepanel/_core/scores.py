"""The first contract: where every estimator ends, and every covariance starts."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ifepanel._core.cells import Cells
from ifepanel._core.linalg import gram
from ifepanel._core.typing import Array


class Scores(ABC):
    """An estimate, each row's influence on it, and where each row lies in the panel.

    To first order, the estimate's error is the sum over rows of ``row_sensitivity()``
    times the row's error. Rows are sorted by entity and then by period. Residuals are
    multiplied by the root of the weights; in a likelihood they are the scores over the
    root of their information. Treat every array as read-only.

    Attributes
    ----------
    params : ndarray, (K,)
    bread : ndarray, (K, K)
        The covariance of ``params`` if errors are independent with unit variance.

    Examples
    --------
    >>> from ifepanel.covariance import Estimate, ScoreCovariance, Scores
    >>> class White(ScoreCovariance):
    ...     def estimate(self, scores: Scores, context):
    ...         influence = scores.row_influence()
    ...         return Estimate(influence @ influence.T)
    """

    params: Array
    bread: Array

    @property
    @abstractmethod
    def _cells(self) -> Cells: ...

    @property
    @abstractmethod
    def row_resid(self) -> Array:
        """The n residuals."""

    @abstractmethod
    def row_sensitivity(self) -> Array:
        """A new (K, n) array: how far a unit of each row's error moves the estimate."""

    @property
    def _level(self) -> int | None:
        """The position of an intercept that the effects absorb."""
        return None

    @property
    def _slopes(self) -> Array:
        positions = [k for k in range(len(self.params)) if k != self._level]
        return np.array(positions, dtype=int)

    @property
    def n_factors(self) -> int:
        """The number of estimated factors."""
        return 0

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return self._cells.size

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of entities and of periods."""
        return self._cells.shape

    @property
    def entities(self) -> Array:
        """Each row's entity, counted from 0 in sorted order."""
        return self._cells.entities

    @property
    def periods(self) -> Array:
        """Each row's period, counted from 0 in sorted order."""
        return self._cells.periods

    @property
    def times(self) -> Array:
        """The periods' positions on the calendar; an error if they have no order."""
        return self._cells.calendar("This method")

    @property
    def observed(self) -> Array:
        """An N x T mask of the observed cells."""
        return self._cells.observed

    @cached_property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return float(self.row_resid @ self.row_resid)

    def row_influence(self) -> Array:
        """Each row's contribution to the estimate, as (K, n)."""
        influence = self.row_sensitivity()
        influence *= self.row_resid
        return influence

    def influence(self) -> Array:
        """``row_influence()`` on the whole grid, as (K, N, T)."""
        return self._cells.spread(self.row_influence())


@dataclass(frozen=True, eq=False)
class RowScores(Scores):
    """Scores given row by row: (K,) ``params``, (K, n) ``sensitivity``, n ``resid``.

    ``model_cov`` is the covariance under the estimator's own assumptions, if that is
    not the bread.
    """

    params: Array
    sensitivity: Array
    resid: Array
    cells: Cells
    level: int | None = None
    factor_count: int = 0
    model_cov: Array | None = None

    @cached_property
    def bread(self) -> Array:  # type: ignore[override]
        return gram(self.sensitivity)

    @property
    def _cells(self) -> Cells:
        return self.cells

    @property
    def _level(self) -> int | None:
        return self.level

    @property
    def n_factors(self) -> int:
        return self.factor_count

    @property
    def row_resid(self) -> Array:
        return self.resid

    def row_sensitivity(self) -> Array:
        return self.sensitivity.copy()
