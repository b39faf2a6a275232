"""Maximum likelihood again, on other outcomes or on fewer rows."""

import numpy as np

from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.identification import (
    redundant_columns,
    separating_columns,
    without_columns,
)
from ifepanel._estimators.nonlinear.likelihood import Maximum, maximize
from ifepanel._estimators.nonlinear.sample import (
    Parameters,
    limiting_effects,
    select_rows,
)


class NoEstimateError(Exception):
    """The likelihood has no single maximum; ``columns`` are to blame, if known."""

    def __init__(self, cause: str, columns: Array | None = None) -> None:
        super().__init__(cause, columns)
        self.cause = cause
        self.columns = np.empty(0, dtype=int) if columns is None else columns


def refit(fit: Maximum, outcome: Array, rows: Array) -> Parameters:
    """Estimate from the rows in a mask, in the layout of the original estimate.

    An entity whose outcome no longer varies gets an infinite effect, and a period
    dummy that is no longer needed gets a coefficient of zero.
    """
    whole, start = fit.sample, fit.estimate
    effects = limiting_effects(outcome[rows], whole.entity[rows], len(start.effects))
    varies = np.isfinite(effects)
    if not varies.any():
        raise NoEstimateError("no entity's outcome varies")
    rows = rows & whole.spread(varies)
    sample = select_rows(
        rows, outcome, whole.exog, whole.entity, whole.period, whole.n_dummies
    )
    keep = without_columns(len(start.coef), redundant_columns(sample))
    if not keep[whole.n_dummies :].all():
        lost = np.flatnonzero(~keep)
        raise NoEstimateError(
            "a coefficient is not identified", lost[lost >= whole.n_dummies]
        )
    new = maximize(
        sample.with_columns(keep),
        fit.link,
        Parameters(start.coef[keep], start.effects[varies]),
    )
    separating = separating_columns(new)
    if separating.size:
        raise NoEstimateError(
            "the outcome is separated", np.flatnonzero(keep)[separating]
        )
    if not new.converged:
        raise NoEstimateError("the iterations do not converge")
    coef = np.zeros(len(keep))
    coef[keep], effects[varies] = new.estimate
    return Parameters(coef, effects)
