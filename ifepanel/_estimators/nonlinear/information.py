"""The information matrix, with the effects eliminated block-wise."""

from dataclasses import dataclass

import numpy as np

from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.elimination import Solver
from ifepanel._estimators.nonlinear.sample import LikelihoodSample, Parameters


@dataclass(frozen=True, eq=False)
class Information:
    """Coordinates in which the coefficients are apart from each other and the effects.

    Moving ``slopes`` along ``columns`` and the effects by ``levels`` changes the index
    by ``columns @ slopes + levels``. The information is 1 for a slope, and 0 between a
    slope and anything else.

    Attributes
    ----------
    columns : ndarray
        The regressors less their weighted effects, times ``to_coef``.
    to_coef : ndarray
        The change in the coefficients for a unit change in each slope.
    means : ndarray
        Those effects of the regressors.
    weights : ndarray
        Each row's information.
    """

    columns: Array
    to_coef: Array
    means: Array
    weights: Array
    solver: Solver

    def solve(self, totals: Array) -> Array:
        """The inverse of the effects' information, times a vector or columns."""
        solved = self.solver(np.atleast_2d(totals.T)[None])[0]
        return np.asarray(solved.T.reshape(totals.shape))

    def move(self, start: Parameters, slopes: Array, levels: Array) -> Parameters:
        """The parameters after a move in these coordinates."""
        change = self.to_coef @ slopes
        return Parameters(
            start.coef + change, start.effects + levels - self.means @ change
        )


def diagonalize(sample: LikelihoodSample, weights: Array) -> Information:
    """Diagonalize the information for given row weights; LinAlgError if singular."""
    (basis, to_coef, absorbed), effects = sample.basis, sample.effects
    column = weights[:, None]
    solver = effects.solver(column)
    centers = solver(effects.totals(column * basis).T[None])[0].T
    with np.errstate(over="ignore", invalid="ignore"):
        centered = basis - effects.spread(centers)
        products = (centered * column).T @ centered
    if not np.isfinite(products).all():
        raise np.linalg.LinAlgError
    whiten = np.linalg.inv(np.linalg.cholesky(products)).T
    means = absorbed + centers @ np.linalg.inv(to_coef)
    return Information(centered @ whiten, to_coef @ whiten, means, weights, solver)


@dataclass(frozen=True, eq=False)
class Precision:
    """What standard errors need at one value of the parameters."""

    estimate: Parameters
    information: Information
    score: Array
    observed: bool


def precision_at(
    sample: LikelihoodSample, estimate: Parameters, outcome: Array, observed: bool
) -> Precision:
    """Evaluate the scores, and the observed or expected information."""
    score, weights = sample.derivatives(sample.index(estimate), outcome, observed)
    return Precision(estimate, diagonalize(sample, weights), score, observed)
