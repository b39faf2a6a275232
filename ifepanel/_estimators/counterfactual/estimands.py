"""The weighted means of the gaps that a result reports, and their precision."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ifepanel._core.typing import Array
from ifepanel._estimators.counterfactual.imputation import Imputation


@dataclass(frozen=True, eq=False)
class Estimand:
    """One mean for each of ``labels``. (N, T) ``codes`` are -1 in cells that none has.

    ``joint`` says whether the means' covariances are needed.
    """

    labels: Array
    codes: Array
    joint: bool = True

    @classmethod
    def by(cls, values: Array, cells: Array, joint: bool = True) -> "Estimand":
        """A mean for each of the values, which broadcast to the mask ``cells``."""
        values = np.broadcast_to(values, cells.shape)
        cells = cells & ~np.isnan(values)
        codes = np.full(cells.shape, -1, dtype=np.int32)
        labels, codes[cells] = np.unique(values[cells], return_inverse=True)
        return cls(labels.astype(int), codes, joint)

    def of_entities(self, positions: Array) -> "Estimand":
        return Estimand(self.labels, self.codes[positions], self.joint)

    def sums(self, values: Array) -> Array:
        size = len(self.labels) + 1
        return np.bincount(self.codes.ravel() + 1, values.ravel(), size)[1:]

    def means(self, fit: Imputation) -> Array:
        """NaN for one that has no cell left."""
        totals = self.sums(fit.weights)
        return self.sums(fit.weights * fit.gaps) / np.where(totals > 0, totals, np.nan)


@dataclass(frozen=True, eq=False)
class Shares:
    """An estimand's cells in a fit, with each one's share in its mean."""

    estimand: Estimand
    fit: Imputation

    @cached_property
    def cells(self) -> tuple[Array, ...]:
        return np.nonzero((self.estimand.codes >= 0) & (self.fit.weights > 0))

    @cached_property
    def groups(self) -> Array:
        return np.asarray(self.estimand.codes[self.cells])

    @cached_property
    def values(self) -> Array:
        weights = self.fit.weights[self.cells]
        return np.asarray(weights / self.sums(weights)[self.groups])

    def sums(self, values: Array) -> Array:
        return np.bincount(self.groups, values, len(self.estimand.labels))

    def table(self, values: Array, axis: int) -> sparse.csr_array:
        """The shares times ``values``, summed by mean and by entity or period."""
        shape = len(self.estimand.labels), self.fit.gaps.shape[axis]
        where = self.groups, self.cells[axis]
        return sparse.csr_array((self.values * values, where), shape)

    @cached_property
    def effective_entities(self) -> Array:
        """How many equal entities each mean amounts to."""
        squares = (self.table(np.ones(1), 0) ** 2).sum(axis=1)
        return np.asarray(1 / np.maximum(squares, 1e-300))

    @cached_property
    def deviations(self) -> Array:
        """Each gap, less the mean of the other entities' at the same event time.

        They are scaled to keep their variance. A gap that is alone at its event time is
        compared with its estimand as a whole.
        """
        gaps, event = self.fit.gaps[self.cells], self.fit.study.event_time[self.cells]
        times = np.unique(event, return_inverse=True)[1]
        keys = self.groups.astype(np.int64) * (times.max(initial=0) + 1) + times
        alike = np.unique(keys, return_inverse=True)[1]
        share = self.values / np.bincount(alike, self.values)[alike]
        deviations = gaps - np.bincount(alike, share * gaps)[alike]
        kept = 1 - 2 * share + np.bincount(alike, share**2)[alike]
        alone = kept < 1e-12
        overall = gaps - self.sums(self.values * gaps)[self.groups]
        return np.where(alone, overall, deviations / np.sqrt(kept + alone))


class EffectPrecision(NamedTuple):
    """A covariance, or only variances, and each mean's degrees of freedom.

    ``from_spread`` says that it rests on the treated entities' spread alone.
    """

    cov: Array
    df: Array
    from_spread: bool = False

    @property
    def errors(self) -> Array:
        return np.asarray(
            np.sqrt(self.cov.diagonal() if self.cov.ndim > 1 else self.cov)
        )


def products(left: Any, right: Any, joint: bool) -> Array:
    """Of the rows of two matrices, dense or sparse: all, or each with its own."""
    found = left @ right.T if joint else (left * right).sum(axis=1)
    return np.asarray(found.toarray() if sparse.issparse(found) else found)
