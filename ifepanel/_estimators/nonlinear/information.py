"""The information matrix, with the entity effects eliminated block-wise."""

from dataclasses import dataclass

import numpy as np

from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.links import Link
from ifepanel._estimators.nonlinear.sample import BinarySample, Parameters


@dataclass(frozen=True, eq=False)
class Information:
    """Coordinates in which the information matrix of all parameters is diagonal.

    Moving ``slopes`` along ``columns`` and each entity's level by ``levels`` changes
    the index by ``columns @ slopes + levels``. The information is 1 for a slope,
    ``entity_weights`` for a level, and 0 between any two.

    Attributes
    ----------
    columns : ndarray
        The regressors less their weighted entity means, times ``to_coef``.
    to_coef : ndarray
        The change in the coefficients for a unit change in each slope.
    means : ndarray
        The regressors' weighted entity means.
    entity_weights : ndarray
        Each entity's total weight.
    """

    columns: Array
    to_coef: Array
    means: Array
    entity_weights: Array

    def move(self, start: Parameters, slopes: Array, levels: Array) -> Parameters:
        """The parameters after a move in these coordinates."""
        change = self.to_coef @ slopes
        return Parameters(
            start.coef + change, start.effects + levels - self.means @ change
        )


def diagonalize(sample: BinarySample, weights: Array) -> Information:
    """Diagonalize the information for given row weights; LinAlgError if singular."""
    basis, to_coef = sample.basis
    entity_weights = sample.totals(weights)
    shares = (weights / sample.spread(entity_weights))[:, None]
    centered = basis - sample.spread(sample.totals(shares * basis))
    root = np.linalg.cholesky((centered * weights[:, None]).T @ centered)
    whiten = np.linalg.inv(root).T
    means = sample.totals(shares * sample.exog)
    return Information(centered @ whiten, to_coef @ whiten, means, entity_weights)


@dataclass(frozen=True, eq=False)
class Precision:
    """What standard errors need at one value of the parameters."""

    estimate: Parameters
    information: Information
    score: Array
    weights: Array
    observed: bool


def precision_at(
    sample: BinarySample, link: Link, estimate: Parameters, sign: Array, observed: bool
) -> Precision:
    """Evaluate the scores and the observed or expected information of ``sign``."""
    score, weights = link.score_and_weight(sample.index(estimate), sign, observed)
    return Precision(estimate, diagonalize(sample, weights), score, weights, observed)
