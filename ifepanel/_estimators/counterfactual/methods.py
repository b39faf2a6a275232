"""The two ways to learn the untreated outcome."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ifepanel._base.method import Estimation, Method, nested_defaults
from ifepanel._core.checks import listing, warn
from ifepanel._core.typing import Array
from ifepanel._covariance.base import CovarianceType
from ifepanel._covariance.context import Context
from ifepanel._covariance.resampled import Bootstrap, Jackknife
from ifepanel._estimators.counterfactual import covariances
from ifepanel._estimators.counterfactual.imputation import Imputation, Study, impute
from ifepanel._estimators.counterfactual.linearised import Linearised
from ifepanel._estimators.counterfactual.panel import TreatedPanel
from ifepanel._estimators.counterfactual.scores import (
    ATT,
    ImputedScores,
    imputed_scores,
)
from ifepanel._estimators.counterfactual.selection import prediction_errors
from ifepanel._factors.descent import Stopping, read_stopping
from ifepanel.exceptions import InferenceWarning

_DOMINANT = 0.5


@dataclass(frozen=True, kw_only=True)
class AllUntreated(Method[TreatedPanel]):
    """``"ife"``: least squares on every untreated cell."""

    default_covariance = "calibrated"
    own_covariances: ClassVar[Mapping[str, Any]] = {
        "calibrated": covariances.Calibrated,
        "bootstrap": covariances.StratifiedBootstrap,
        "jackknife": covariances.EntityJackknife,
        "parametric": covariances.Parametric,
    }
    additive_errors = False
    serial_advice = "Leave out cov_type."
    never_treated: ClassVar[bool] = False

    tol: float = Stopping.tol
    maxiter: int = Stopping.maxiter

    @classmethod
    def accepts(cls, covariance: type[CovarianceType]) -> bool:
        refits = issubclass(covariance, Bootstrap | Jackknife)
        return super().accepts(covariance) and not refits

    @classmethod
    def covariance_defaults(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        return nested_defaults(given)

    def study(self, panel: TreatedPanel) -> Study:
        return panel.study(self.never_treated, read_stopping(self.tol, self.maxiter))

    def sample(self, panel: TreatedPanel) -> TreatedPanel:
        panel = panel.imputable(self.never_treated)
        if not panel.cross_validate:
            return panel
        errors = prediction_errors(self.study(panel), panel.max_factors)
        chosen = replace(
            panel.with_factors(int(np.nanargmin(errors))), errors=errors.tolist()
        )
        return chosen.imputable(self.never_treated)

    def estimate(self, panel: TreatedPanel, context: Context) -> Estimation:
        study, index = self.study(panel), panel.rows.index
        fit = impute(study)
        if (lost := ~fit.weights.any(axis=1)).any():
            raise ValueError(
                f"In the untreated periods of {listing(index.entities[lost])}, the "
                "factors cannot be told apart. Drop them, use fewer factors, or use "
                "method='gsynth'."
            )
        scores = imputed_scores(Linearised(fit), panel.estimands(study), index.cells)
        return Estimation(scores, converged=fit.converged)

    def cautions(
        self,
        panel: TreatedPanel,
        estimation: Estimation,
        covariance: CovarianceType,
        context: Context,
    ) -> list[str]:
        scores, notes = estimation.scores, []
        assert isinstance(scores, ImputedScores)
        if lagged := panel.lagged:
            notes.append(
                f"The treatment moves the lagged outcome {listing(lagged)}, so the ATT "
                "is only the direct effect, and is biased in a short panel. Remove it."
            )
            warn(notes[-1], InferenceWarning)
        if not estimation.converged:
            notes.append(
                "The fit did not converge: the untreated cells may not pin the factors "
                "down where entities are treated. Lower n_factors, or use "
                "method='gsynth'."
            )
            warn(notes[-1], ConvergenceWarning)
        if (owners := _own_a_factor(scores.linear.fit)).any():
            notes.append(
                f"A factor belongs mostly to the treated "
                f"{listing(panel.rows.index.entities[owners])}, so "
                "the untreated entities say little about it, and the ATT can be far "
                "off. Use method='gsynth', or fewer factors."
            )
            warn(notes[-1], InferenceWarning)
        if not isinstance(covariance, covariances.GapsCovariance):
            notes += covariances.few_treated(scores.linear.fit, scores.estimands[ATT])
            notes.append("The tables of effects and the tests use 'calibrated' errors.")
        return notes

    def remarks(self, panel: TreatedPanel, corrections: tuple[str, ...]) -> list[str]:
        notes = ["Event time 0 is the first treated period."]
        if panel.errors is not None:
            limit = ", the most it tried" * (panel.n_factors == len(panel.errors) - 1)
            notes.append(
                f"Cross-validation chose {panel.n_factors} factor(s){limit}. The ATT "
                "can change much with that number: see model.select_n_factors()."
            )
        return notes


def _own_a_factor(fit: Imputation) -> Array:
    """The treated entities that help to find the factors, and dominate one of them."""
    teachers, loadings = fit.study.teachers, fit.loadings
    loadings = loadings - loadings[teachers].mean(axis=0)
    leverage = np.zeros(len(teachers))
    leverage[teachers] = np.sum(np.linalg.qr(loadings[teachers])[0] ** 2, axis=1)
    return (leverage > _DOMINANT) & fit.study.treated.any(axis=1)


@dataclass(frozen=True, kw_only=True)
class NeverTreated(AllUntreated):
    """``"gsynth"``: slopes, time effects and factors from never-treated entities."""

    never_treated = True


METHODS = {"ife": AllUntreated, "gsynth": NeverTreated}
