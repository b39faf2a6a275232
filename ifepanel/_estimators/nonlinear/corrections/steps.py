"""Newton steps (A.14) on many bootstrap samples at once."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.elimination import solve_each
from ifepanel._estimators.nonlinear.sample import LikelihoodSample

_STORED_PRODUCTS = 2**22


@dataclass(frozen=True, eq=False)
class Stepper:
    """Takes ``k`` steps in the slopes of ``columns`` and the effects' levels.

    Newton's method does not depend on how the parameters are written. The columns
    are centered and whitened at the original fit, so every draw's Hessian is near
    the identity and its effects can be eliminated without loss of accuracy.
    """

    sample: LikelihoodSample
    columns: Array
    k: int
    observed: bool

    def run(self, index: Array, outcomes: Array) -> tuple[Array, Array]:
        """Moves of the slopes and levels from ``index``, for rows by draws of outcomes.

        A draw whose Hessian is singular comes back huge or not finite.
        """
        sample, index = self.sample, index[:, None]
        with np.errstate(all="ignore"):
            slopes, levels = self._step(index, outcomes)
            for _ in range(self.k - 1):
                moved = sample.effects.spread(levels)
                moved += np.dot(self.columns, slopes)
                moved += index
                more = self._step(moved, outcomes)
                slopes, levels = slopes + more[0], levels + more[1]
        return slopes, levels

    def _step(self, index: Array, outcomes: Array) -> tuple[Array, Array]:
        """Solve each draw's Newton equations through the effects' Schur complement."""
        sample, effects = self.sample, self.sample.effects
        score, weights = sample.derivatives(index, outcomes, self.observed)
        n_columns, n_draws = self.columns.shape[1], score.shape[1]
        totals = effects.totals(score).T[:, None]
        cross = (self._column_adder @ weights).T.reshape(n_draws, n_columns, -1)
        sums = np.concatenate([totals, cross], axis=1)
        solved, cross = effects.solver(weights)(sums), sums[:, 1:]
        levels, means = solved[:, 0], solved[:, 1:]
        hessian = self._gram(weights) - means @ cross.transpose(0, 2, 1)
        gradient = (score.T @ self.columns)[..., None] - cross @ levels[..., None]
        slopes = solve_each(hessian, gradient)
        levels = (levels - (slopes.transpose(0, 2, 1) @ means)[:, 0]).T.copy()
        if not sample.family.is_binary:
            own = totals[:, 0, : effects.n_entities].T / effects.by_entity(weights)
            levels[: len(own)] += sample.family.level_step(own) - own
        return slopes[..., 0].T, levels

    @cached_property
    def _column_adder(self) -> Any:
        """The matrix that takes weights to each column's weighted totals by effect."""
        adder = self.sample.effects.adder
        parts = [adder.multiply(column) for column in self.columns.T]
        return sparse.vstack(parts, format="csr")

    @cached_property
    def _products(self) -> Array:
        pairs = self.columns[:, :, None] * self.columns[:, None]
        return np.asarray(pairs.reshape(len(pairs), -1))

    def _gram(self, weights: Array) -> Array:
        n_rows, n_columns = self.columns.shape
        if n_rows * n_columns**2 <= _STORED_PRODUCTS:
            flat = weights.T @ self._products
            return np.asarray(flat.reshape(-1, n_columns, n_columns))
        return np.array([(self.columns.T * draw) @ self.columns for draw in weights.T])
