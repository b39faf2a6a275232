"""Newton steps (A.14) on many bootstrap samples at once."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.links import Link
from ifepanel._estimators.nonlinear.sample import BinarySample

_STORED_PRODUCTS = 2**22


@dataclass(frozen=True, eq=False)
class Stepper:
    """Takes ``k`` steps in the slopes of ``columns`` and the entities' levels.

    Newton's method does not depend on how the parameters are written. The columns
    are centered and whitened at the original fit, so every draw's Hessian is near
    the identity and its effects can be eliminated without loss of accuracy.
    """

    sample: BinarySample
    link: Link
    columns: Array
    k: int
    observed: bool

    def run(self, index: Array, ones: Array) -> tuple[Array, Array]:
        """Moves of the slopes and levels from ``index``, for rows by draws of outcomes.

        A draw whose Hessian is singular comes back huge or not finite.
        """
        derivatives, index = self.link.score_and_weight, index[:, None]
        # All draws start at one index, so a row has just two possible derivatives.
        score_one, weight_one = derivatives(index, 1.0, self.observed)
        score_zero, weight_zero = derivatives(index, -1.0, self.observed)
        is_one = ones.astype(float, order="C")
        is_zero = 1 - is_one
        with np.errstate(all="ignore"):
            slopes, levels = self._step(
                is_one * score_one + is_zero * score_zero,
                is_one * weight_one + is_zero * weight_zero,
            )
            sign = is_one - is_zero
            for _ in range(self.k - 1):
                moved = self.sample.spread(levels)
                moved += np.dot(self.columns, slopes)
                moved += index
                more = self._step(*derivatives(moved, sign, self.observed))
                slopes, levels = slopes + more[0], levels + more[1]
        return slopes, levels

    def _step(self, score: Array, weights: Array) -> tuple[Array, Array]:
        """Solve each draw's Newton equations through the effects' Schur complement."""
        n_columns, n_draws = self.columns.shape[1], score.shape[1]
        entity_weights = self.sample.totals(weights)
        levels = self.sample.totals(score) / entity_weights
        cross = (self._column_adder @ weights).T.copy().reshape(n_draws, n_columns, -1)
        means = cross / entity_weights.T[:, None]
        hessian = self._gram(weights) - means @ cross.transpose(0, 2, 1)
        gradient = (score.T @ self.columns)[..., None] - cross @ levels.T[..., None]
        slopes = _solve(hessian, gradient)
        levels -= (slopes.transpose(0, 2, 1) @ means)[:, 0].T
        return slopes[..., 0].T, levels

    @cached_property
    def _column_adder(self) -> Any:
        """The matrix that takes weights to each column's weighted entity totals."""
        n_rows, n_columns = self.columns.shape
        ends = self.sample.bounds[1:] + n_rows * np.arange(n_columns)[:, None]
        rows = np.tile(np.arange(n_rows), n_columns)
        return sparse.csr_array((self.columns.T.ravel(), rows, np.append(0, ends)))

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


def _solve(matrices: Array, vectors: Array) -> Array:
    """Solve a stack of systems, giving NaN for those that are singular."""
    try:
        return np.asarray(np.linalg.solve(matrices, vectors))
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(vectors.shape, np.nan)
        pairs = zip(matrices[:, None], vectors[:, None], strict=True)
        return np.concatenate([_solve(*pair) for pair in pairs])
