"""The damped estimator as a method."""

from dataclasses import dataclass

from ifepanel._base.method import Estimation
from ifepanel._core.checks import listing, warn
from ifepanel._covariance.base import CovarianceType
from ifepanel._covariance.cluster_cs import ClusterCS, few_entities_notes
from ifepanel._covariance.context import Context
from ifepanel._data.identification import naming_regressors
from ifepanel._estimators.ife.damped.solver import solve_damped
from ifepanel._estimators.ife.least_squares import FactorEstimation, FactorMethod
from ifepanel._estimators.ife.panel import FactorPanel
from ifepanel.exceptions import InferenceWarning

_SHORTEST_SIDE = 10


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
            with naming_regressors(panel.grid, panel.n_factors):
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
        return notes
