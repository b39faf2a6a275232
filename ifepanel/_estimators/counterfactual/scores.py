"""An imputation as scores, so that the shared covariance types serve it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ifepanel._core.cells import Cells
from ifepanel._core.scores import RowScores
from ifepanel._estimators.counterfactual.estimands import Estimand, Shares
from ifepanel._estimators.counterfactual.linearised import Linearised

ATT = "ATT"


@dataclass(frozen=True, eq=False, kw_only=True)
class ImputedScores(RowScores):
    """The first parameter is the estimand ``ATT``, and the slopes follow."""

    linear: Linearised
    estimands: Mapping[str, Estimand]


def imputed_scores(
    linear: Linearised, estimands: Mapping[str, Estimand], cells: Cells
) -> ImputedScores:
    """A treated cell's residual is how its effect differs from others like it."""
    fit, shares = linear.fit, Shares(estimands[ATT], linear.fit)
    gradient = np.vstack([linear.gradient(shares), linear.slope_gradient])
    sensitivity = np.array([linear.sensitivity(row) for row in gradient])
    targets, resid = np.zeros(fit.gaps.shape), fit.gaps.copy()
    targets[shares.cells], resid[shares.cells] = shares.values, shares.deviations
    sensitivity[0] += fit.own.contrast(targets)
    roots = np.sqrt(cells.gather(fit.weights))
    return ImputedScores(
        np.append(estimands[ATT].means(fit), fit.slopes),
        cells.gather(sensitivity) / roots,
        cells.gather(resid) * roots,
        cells,
        factor_count=fit.study.n_factors,
        linear=linear,
        estimands=estimands,
    )
