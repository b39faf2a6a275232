"""The rows that enter the likelihood, and values of the parameters."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ifepanel._core.linalg import invert_triangular, triangular_factor
from ifepanel._core.typing import Array


class Parameters(NamedTuple):
    """Coefficients (theta) and entity effects (alpha); a column a draw, if 2-D."""

    coef: Array
    effects: Array


@dataclass(frozen=True, eq=False)
class BinarySample:
    """Rows, sorted by entity, of the entities whose outcome varies.

    Attributes
    ----------
    sign : ndarray
        1 where the outcome is one, -1 where it is zero.
    exog : ndarray
        Rows by columns. The first ``n_dummies`` columns are period dummies, which
        are estimated as coefficients but are not reported as such.
    entity : ndarray
        Codes from zero, without gaps.
    period : ndarray
        Codes from zero.
    """

    sign: Array
    exog: Array
    entity: Array
    period: Array
    n_dummies: int = 0

    @cached_property
    def counts(self) -> Array:
        """Each entity's number of rows."""
        return np.bincount(self.entity)

    @cached_property
    def bounds(self) -> Array:
        """Each entity's first row, and the number of rows at the end."""
        return np.concatenate([[0], np.cumsum(self.counts)])

    @cached_property
    def _adder(self) -> Any:
        n_rows = len(self.entity)
        return sparse.csr_array((np.ones(n_rows), np.arange(n_rows), self.bounds))

    def totals(self, values: Array) -> Array:
        """Sums over each entity's rows."""
        return np.asarray(self._adder @ values)

    def spread(self, values: Array) -> Array:
        """Each entity's value on each of its rows."""
        return np.repeat(values, self.counts, axis=0)

    def index(self, estimate: Parameters) -> Array:
        """x'theta + alpha for each row."""
        return np.asarray(self.exog @ estimate.coef + self.spread(estimate.effects))

    def demeaned(self) -> Array:
        """The regressors less their entity means."""
        means = self.totals(self.exog) / self.counts[:, None]
        return np.asarray(self.exog - self.spread(means))

    @cached_property
    def triangle(self) -> Array:
        """R in the QR decomposition of the demeaned regressors."""
        return triangular_factor(self.demeaned().T)

    @cached_property
    def basis(self) -> tuple[Array, Array]:
        """Orthogonal columns ``demeaned() @ to_coef`` of mean square 1, and to_coef.

        Working in them makes every tolerance free of the regressors' units, and
        keeps nearly collinear regressors out of the normal equations.
        """
        to_coef = invert_triangular(self.triangle) * math.sqrt(len(self.sign))
        return self.demeaned() @ to_coef, to_coef

    def with_columns(self, keep: Array) -> "BinarySample":
        """The same rows with the regressors that a mask selects."""
        if keep.all():
            return self
        n_dummies = int(keep[: self.n_dummies].sum())
        exog = np.ascontiguousarray(self.exog[:, keep])
        return BinarySample(self.sign, exog, self.entity, self.period, n_dummies)

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the cached arrays out of pickles."""
        return BinarySample, (
            self.sign,
            self.exog,
            self.entity,
            self.period,
            self.n_dummies,
        )


def limiting_effects(outcome: Array, entity: Array, n_entities: int) -> Array:
    """-inf for an entity without ones, inf for one without zeros, otherwise 0.

    The infinite values are those entities' maximum likelihood estimates.
    """
    ones = np.bincount(entity, outcome, n_entities)
    rows = np.bincount(entity, minlength=n_entities)
    return np.where(ones == 0, -np.inf, np.where(ones == rows, np.inf, 0.0))


def select_rows(
    rows: Array,
    outcome: Array,
    exog: Array,
    entity: Array,
    period: Array,
    n_dummies: int = 0,
) -> BinarySample:
    """The sample made of the rows that a mask or positions select, sorted by entity."""
    codes = np.cumsum(np.diff(entity[rows], prepend=-1) != 0) - 1
    sign = np.where(outcome[rows], 1.0, -1.0)
    return BinarySample(sign, exog[rows], codes, period[rows], n_dummies)
