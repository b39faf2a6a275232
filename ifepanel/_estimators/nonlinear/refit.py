"""Maximum likelihood again, on other outcomes or on fewer rows."""

from collections.abc import Sequence

import numpy as np

from ifepanel._estimators.nonlinear.identification import (
    find_separation,
    redundant_columns,
)
from ifepanel._estimators.nonlinear.likelihood import Maximum, maximize
from ifepanel._estimators.nonlinear.sample import LikelihoodSample, Parameters


class NoEstimateError(Exception):
    """The likelihood has no single maximum; ``columns`` are to blame, if known."""

    def __init__(self, cause: str, columns: Sequence[int] = ()) -> None:
        super().__init__(cause, columns)
        self.cause, self.columns = cause, columns


def refit(fit: Maximum, sample: LikelihoodSample) -> Parameters:
    """Estimate from some of the fit's rows, in the layout of its estimate.

    An effect without a finite estimate is -inf, so its rows add nothing to averages.
    """
    rows = sample.limits().rows
    if not rows.any():
        raise NoEstimateError("no entity's outcome varies")
    sample, start = sample.take(rows), fit.estimate
    if lost := redundant_columns(sample):
        raise NoEstimateError("a coefficient is not identified", list(lost))
    kept = sample.present[fit.sample.present]
    new = maximize(sample, Parameters(start.coef, start.effects[kept]))
    if separation := find_separation(new):
        raise NoEstimateError("the outcome is separated", separation.columns)
    if not new.converged:
        raise NoEstimateError("the iterations do not converge")
    effects = np.full(len(kept), -np.inf)
    effects[kept] = new.estimate.effects
    return Parameters(new.estimate.coef, effects)
