"""The damped estimator as a method."""

from dataclasses import dataclass

import numpy as np

from ifepanel._base.method import Estimation
from ifepanel._core.checks import listing, warn
from ifepanel._core.linalg import leading_directions, norms
from ifepanel._covariance.base import CovarianceType
from ifepanel._covariance.cluster_cs import ClusterCS, few_entities_notes
from ifepanel._covariance.context import Context
from ifepanel._data.identification import naming_regressors
from ifepanel._estimators.ife.damped.solver import solve_damped
from ifepanel._estimators.ife.least_squares import FactorEstimation, FactorMethod
from ifepanel._estimators.ife.panel import FactorPanel
from ifepanel._factors.fit import Fit
from ifepanel.exceptions import InferenceWarning

_SHORTEST_SIDE = 10
_STANDS_OUT, _SHARED = 2, 0.1


@dataclass(frozen=True, kw_only=True)
class Damped(FactorMethod):
    """``"damped"``: weights that give the regressors' dominant directions little say.

    A factor can bias the coefficients only through those directions, so it does little
    harm whether or not least squares finds it.
    """

    description = (
        "Coefficients are damped against weak or lost factors. The method is "
        "ifepanel's own: it is checked by simulation, and is not published. It leans "
        "on short-run variation, and needs strictly exogenous regressors."
    )
    default_covariance = "cluster_cs"

    def check(self, panel: FactorPanel) -> None:
        if lagged := panel.lagged:
            raise ValueError(
                f"{listing(lagged)} is a lagged outcome. Damping mixes periods, so "
                "method='damped' needs strictly exogenous regressors. Use least "
                "squares with bias_correction='dynamic'."
            )

    def estimate(self, panel: FactorPanel, context: Context) -> FactorEstimation:
        design = panel.grid.design
        if len(design.slopes):
            with naming_regressors(panel.grid):
                fit = solve_damped(
                    design,
                    panel.n_factors,
                    self.stopping,
                    lambda: self.least_squares(panel),
                )
        else:
            fit = self.least_squares(panel)
        return FactorEstimation.of(fit)

    def cautions(
        self,
        panel: FactorPanel,
        estimation: Estimation,
        covariance: CovarianceType,
        context: Context,
    ) -> list[str]:
        notes = super().cautions(panel, estimation, covariance, context)
        if not isinstance(covariance, ClusterCS):
            notes += few_entities_notes(estimation.scores, panel.rows.x_names)
        design = panel.grid.design
        per_entity, per_period = (design.nobs / size for size in design.shape)
        known = design.shape[1] - design.free_shape[1]
        if min(per_entity - known, per_period) < _SHORTEST_SIDE:
            notes.append(
                f"With {per_entity:.3g} periods for each entity and {per_period:.3g} "
                "entities in each period, there are too few directions to tell a "
                "regressor's factors from the rest. A weak factor can still bias the "
                "damped estimate, so its intervals may cover too rarely."
            )
            warn(notes[-1], InferenceWarning)
        assert isinstance(estimation, FactorEstimation)
        if _leaves_strong_factor(estimation.reported):
            notes.append(
                "The residuals hold one more strong factor, and a regressor shares it. "
                "Damping removes only part of that bias. Raise n_factors."
            )
            warn(notes[-1], InferenceWarning)
        return notes


def _leaves_strong_factor(fit: Fit) -> bool:
    """Whether the residuals' first component stands out, and drives a regressor."""
    design = fit._design
    if min(design.shape) < _SHORTEST_SIDE or not len(design.slopes):
        return False
    values, right = leading_directions(fit.resid, 3)
    if not values[0] > _STANDS_OUT * values[1] > 0:
        return False
    left = fit.resid @ right[:, 0] / np.sqrt(values[0])
    x = design.within()[1:]
    return bool(np.any((x @ right[:, 0] @ left) ** 2 > _SHARED * norms(x) ** 2))
