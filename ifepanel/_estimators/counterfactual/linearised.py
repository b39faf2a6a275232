"""How the errors of the untreated cells move the imputation, to first order.

The common parameters are each period's slopes on the loadings, and then the regressors'
slopes. The entities' own parameters are eliminated.
"""

from functools import cached_property

import numpy as np

from ifepanel._core.linalg import (
    combine,
    flatten,
    gram,
    invert_grams,
    row_products,
    weighted_grams,
)
from ifepanel._core.memory import check_memory
from ifepanel._core.parallel import batches
from ifepanel._core.typing import Array
from ifepanel._estimators.counterfactual.estimands import Shares
from ifepanel._estimators.counterfactual.imputation import Imputation

_BLOCK_FLOATS = 2**22
_MOST_LEVERAGE = 0.9
_NULL = 1e-11


class Linearised:
    def __init__(self, fit: Imputation) -> None:
        self.fit, self.own = fit, fit.own
        self.weights = fit.own.weights * fit.study.teachers[:, None]
        loadings = fit.period_basis
        self.loadings = loadings / np.linalg.norm(loadings, axis=0)
        self.x = fit.own.residual(fit.study.x)
        self.n_common = fit.gaps.shape[1] * loadings.shape[1]
        self.size = self.n_common + len(self.x)
        check_memory(
            4.0 * self.size * (self.size + len(loadings)),
            f"Standard errors for {fit.gaps.shape[1]:,} periods",
            "Use fewer periods or factors.",
        )

    def _by_entity(self, values: Array, block: slice = slice(None)) -> Array:
        """Each entity's (T,) values times its loadings, flattened."""
        spread = values[..., None] * np.expand_dims(
            self.loadings[block], tuple(range(1, values.ndim))
        )
        return np.asarray(spread.reshape(*values.shape[:-1], self.n_common))

    def _pulls(self, block: slice) -> Array:
        """(b, p, n_common): the common parameters' pull on the entities' moments."""
        weighted = self.own.weights[block, None] * self.own.basis.T
        return self._by_entity(weighted, block)

    def _blocks(self) -> list[slice]:
        width = max(self.n_common * self.own.basis.shape[1], 1)
        return list(batches(len(self.weights), _BLOCK_FLOATS // width))

    @cached_property
    def inverse(self) -> Array:
        """Of the information, which rotations of the factors make singular."""
        count, (n_periods, width) = self.n_common, self.period_grams.shape[:2]
        information = np.zeros((self.size, self.size))
        places = np.arange(count).reshape(n_periods, width)
        information[places[:, :, None], places[:, None]] = self.period_grams
        weighted = self.x * self.weights
        information[count:, count:] = flatten(weighted) @ flatten(self.x).T
        units = np.sqrt(information.diagonal())
        units = np.outer(*[np.where(units > 0, units, 1)] * 2)
        cross = flatten(weighted.transpose(0, 2, 1) @ self.loadings)
        information[count:, :count], information[:count, count:] = cross, cross.T
        for block in self._blocks():
            pulls = self._pulls(block)[self.fit.study.teachers[block]]
            solved = self.own.inverses[block][self.fit.study.teachers[block]] @ pulls
            information[:count, :count] -= np.tensordot(pulls, solved, ((0, 1), (0, 1)))
        return np.asarray(np.linalg.pinv(information / units, _NULL, True) / units)

    @cached_property
    def period_grams(self) -> Array:
        return weighted_grams(self.weights.T, self.loadings)

    @cached_property
    def resid(self) -> Array:
        """The untreated gaps, with the shrinkage from each period's fit undone."""
        inverses = flatten(invert_grams(self.period_grams))
        leverage = self.weights * (
            row_products(self.loadings, self.loadings) @ inverses.T
        )
        kept = np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE))
        return self.own.residual(self.fit.gaps / kept) * (self.own.weights > 0)

    @cached_property
    def shifts(self) -> Array:
        """(N, size): how far each entity's residuals move the common parameters."""
        weighted = self.weights * self.resid
        slopes = np.einsum("kit,it->ik", self.x, weighted)
        return np.asarray(np.hstack([self._by_entity(weighted), slopes]) @ self.inverse)

    @cached_property
    def cov(self) -> Array:
        return gram(self.shifts.T)

    @property
    def slope_gradient(self) -> Array:
        return np.eye(len(self.x), self.size, self.n_common)

    def gradient(self, shares: Shares) -> Array:
        """(m, size) derivatives of some means of the gaps."""
        entities, periods = shares.cells
        count = len(shares.estimand.labels)
        direct = np.zeros((count, self.weights.shape[1], self.loadings.shape[1]))
        for k, column in enumerate(self.loadings.T):
            direct[:, :, k] = shares.table(column[entities], 1).toarray()
        common = -flatten(direct)
        moments = [shares.table(column[periods], 0) for column in self.own.basis.T]
        for block in self._blocks():
            solved = self.own.inverses[block] @ self._pulls(block)
            for k, moment in enumerate(moments):
                common += moment[:, block] @ solved[:, k]
        slopes = [-shares.sums(shares.values * x[shares.cells]) for x in self.x]
        return np.column_stack([common, *slopes])

    def sensitivity(self, gradient: Array) -> Array:
        """(N, T): the weight of each teacher's error in one function of them."""
        direction = self.inverse @ gradient
        by_period = direction[: self.n_common].reshape(self.period_grams.shape[:2])
        moved = self.own.residual(self.loadings @ by_period.T)
        return np.asarray(
            self.weights * (moved + combine(direction[self.n_common :], self.x))
        )
