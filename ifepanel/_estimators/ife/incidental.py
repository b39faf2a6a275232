"""The bias that estimating the factors, or the loadings, leaves in least squares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ifepanel._core.typing import Array
from ifepanel._factors.fit import Fit
from ifepanel._factors.reduced import RowRegression
from ifepanel._space.smoothers import Smoother, smooth_stack


@dataclass(frozen=True, eq=False)
class Side:
    """One of the two mirror-image terms, written here for the cross-section.

    Each period's factors come from a regression on ``basis``, the loadings followed
    by the known loadings. Their error is ``leverage`` times the period's errors, and
    it reaches the coefficients through ``exposure``: the regressors' slopes on the
    factors, net of the same regression. Bai's w_i lambda_k is their product.
    """

    resid: Array
    root_weights: Array | None
    basis: Array
    slopes: Array

    @classmethod
    def cross_section(cls, fit: Fit) -> "Side":
        design = fit._design
        basis = np.hstack([fit.loadings, design.effects.known_loadings])
        return cls(fit.resid, design.root_weights, basis, fit._entity_slopes)

    @classmethod
    def time(cls, fit: Fit) -> "Side":
        design = fit._design
        basis = np.hstack([fit.factors, design.effects.known_factors])
        root = None if design.root_weights is None else design.root_weights.T
        return cls(fit.resid.T, root, basis, fit._period_slopes)

    @cached_property
    def _root(self) -> Array:
        """(N, T) root weights, or one column that serves every period."""
        if self.root_weights is None:
            return np.ones((len(self.resid), 1))
        return self.root_weights

    @cached_property
    def _regression(self) -> RowRegression:
        return RowRegression(self.basis, self._root.T**2)

    def weighted_basis(self, column: int) -> Array:
        """(N, T or 1) values of one column of the basis, times the root weights."""
        return np.asarray(self.basis[:, column, None] * self._root)

    def leverage(self, column: int) -> Array:
        """(N, T or 1) effects of each weighted error on one of a period's slopes."""
        unit = np.zeros((self._root.shape[1], self.basis.shape[1]))
        unit[:, column] = 1
        return np.asarray(self.basis @ self._regression.solve(unit).T * self._root)

    def exposure(self, slopes: Array) -> Array:
        """(N, T or 1) weighted residuals of one regressor's slopes on one factor."""
        regression = self._regression
        fitted = regression.solve(regression.weights @ (self.basis * slopes[:, None]))
        return np.asarray((slopes[:, None] - self.basis @ fitted.T) * self._root)

    def contract(self, moments: Array, factor: int) -> Array:
        """Each regressor's inner product of its exposure with (N, T) ``moments``."""
        if self.root_weights is None:
            moments = moments.sum(axis=1, keepdims=True)
        regression, weighted = self._regression, moments * self._root
        fitted = regression.solve(weighted.T @ self.basis) @ self.basis.T
        totals = weighted.sum(axis=1) - np.sum(regression.weights * fitted, axis=0)
        return np.asarray(self.slopes[:, :, factor] @ totals)

    def score_mean(self, smoother: Smoother | None) -> Array:
        """The expected score, with error covariances K_ik E_it E_kt; None is K = I."""
        width = self.slopes.shape[2]
        total = np.zeros(len(self.slopes))
        if smoother is None or width == 0:
            for j in range(width):
                total -= self.contract(self.resid**2 * self.leverage(j), j)
            return total
        levered = np.array([self.resid * self.leverage(j) for j in range(width)])
        for j, smoothed in enumerate(smooth_stack(levered, smoother, 1)):
            total -= self.contract(self.resid * smoothed, j)
        return total


def cross_section_bias(fit: Fit, smoother: Smoother | None) -> Array:
    """Gong and Kim's B / N, equations 3.3 and 3.4, for any weights between entities."""
    return np.asarray(fit.bread @ Side.cross_section(fit).score_mean(smoother))


def time_bias(fit: Fit, smoother: Smoother | None) -> Array:
    """Bai's C / T, for any weights between periods."""
    return np.asarray(fit.bread @ Side.time(fit).score_mean(smoother))
