"""The two-stage pooled estimator, and the mean of the entities' own."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ifepanel._base.mean_group import MeanGroup, SlopesEstimation, SlopesMethod
from ifepanel._base.method import Estimation, ModelBased
from ifepanel._core.checks import listing, warn
from ifepanel._core.linalg import (
    dependent_columns,
    gram,
    invert_triangular,
    norms,
    triangular_factor,
)
from ifepanel._core.scores import RowScores
from ifepanel._core.typing import Array
from ifepanel._covariance.base import CovarianceType
from ifepanel._covariance.context import Context
from ifepanel._estimators.iv.panel import InstrumentsPanel
from ifepanel._estimators.iv.strength import entity_strength, pooled_strength
from ifepanel.exceptions import InferenceWarning

_WEAK_F = 10
_ENTITIES_PER_RESTRICTION = 10


@dataclass(frozen=True, kw_only=True)
class TwoStep(ModelBased):
    """``"two_step"``: the inverse of the optimally weighted moments (eq. 11)."""

    description = (
        "Standard errors allow for any serial correlation and heteroskedasticity, and "
        "take entities to be independent; cov_type='cluster_cs' does not need that."
    )

    debiased: bool = field(default=False, init=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class InstrumentedEstimation(SlopesEstimation):
    """``strength`` has (F, partial R-squared) for each endogenous regressor."""

    strength: Array
    j_statistic: float | None = None


@dataclass(frozen=True, kw_only=True)
class _Instrumented(SlopesMethod[InstrumentsPanel]):
    def cautions(
        self,
        panel: InstrumentsPanel,
        estimation: Estimation,
        covariance: CovarianceType,
        context: Context,
    ) -> list[str]:
        assert isinstance(estimation, InstrumentedEstimation)
        notes, f, names = [], estimation.strength[:, 0], panel.rows.x_names
        pooled = estimation.own is None
        if len(weak := np.flatnonzero(f < _WEAK_F)):
            whose = (
                "the first-stage F" if pooled else "the median entity's first-stage F"
            )
            notes.append(
                "The instruments are weak for "
                f"{listing(names[panel.endogenous[k]] for k in weak)}: {whose} is "
                f"{f.min():.1f}, below {_WEAK_F}. The estimates lean toward least "
                "squares, and the intervals may be too short. Use fewer and stronger "
                "instruments."
            )
        spare, n_entities = len(panel.lags) - len(names), panel.rows.index.shape[0]
        few = pooled and _ENTITIES_PER_RESTRICTION * spare > n_entities
        if few and not covariance._resamples_entities:
            notes.append(
                f"{n_entities} entities are few for weighting {spare} spare "
                "instruments, so standard errors are too small and J has little power. "
                "Use fewer instruments, or cov_type='jackknife'."
            )
        notes += _own_instrument_note(panel, panel.rows.lagged)
        for note in notes:
            warn(note, InferenceWarning)
        if not estimation.converged:
            notes.append("The factors did not converge. Use fewer of them.")
            warn(notes[-1], ConvergenceWarning)
        return notes + super().cautions(panel, estimation, covariance, context)

    def remarks(
        self, panel: InstrumentsPanel, corrections: tuple[str, ...]
    ) -> list[str]:
        # ``cautions`` sees the lags that a formula makes, but not ready-made ones.
        columns = [name for name in panel.lagged if name not in panel.rows.lagged]
        return super().remarks(panel, corrections) + _own_instrument_note(
            panel, columns
        )


def _own_instrument_note(panel: InstrumentsPanel, lagged: list[str]) -> list[str]:
    if not (own := [name for name in lagged if name in panel.variables]):
        return []
    return [
        f"The lagged outcome {listing(own)} is its own instrument, which biases the "
        "estimates. Put it in the bracket, with lags of the other variables as its "
        "instruments."
    ]


@dataclass(frozen=True, kw_only=True)
class PooledIV(_Instrumented):
    """``"pooled"``: remove the first stage's error factors, and weight optimally."""

    default_covariance = "two_step"
    own_covariances: ClassVar = {"two_step": TwoStep}

    def estimate(
        self, panel: InstrumentsPanel, context: Context
    ) -> InstrumentedEstimation:
        factors, cells = panel.error_factors, panel.rows.index.cells
        variables = panel.without(factors, panel.demeaned[0])
        instruments = panel.without(factors, panel.instruments)
        basis = panel.whitening(instruments) @ instruments
        moments = basis @ variables.T
        spread = cells.by_entity(basis * panel.first_resid)
        if len(basis) == len(variables) - 1:
            weighting = np.eye(len(basis))
        else:
            weighting = _weighting(spread)
        mixing = panel.solver(weighting @ moments[:, 1:]) @ weighting
        params = mixing @ moments[:, 0]
        slack = weighting @ moments @ np.append(1, -params)
        scores = RowScores(
            params,
            mixing @ basis,
            np.append(1, -params) @ variables,
            cells,
            factor_count=panel.n_factors,
            model_cov=gram(mixing @ spread),
        )
        parts = [*panel.components, panel.error_components]
        return InstrumentedEstimation(
            scores,
            converged=all(part.converged for part in parts),
            common=factors,
            strength=pooled_strength(cells, basis, variables[1:], panel.endogenous),
            j_statistic=float(slack @ slack),
        )


def _weighting(spread: Array) -> Array:
    """A root of the inverse covariance of the moments, from (L, N) entities' sums."""
    factor = triangular_factor(spread)
    if len(spread) >= spread.shape[1] or dependent_columns(factor, norms(spread), 1e-7):
        raise ValueError(
            f"The {len(spread)} instruments cannot be weighted: they vary in too few "
            f"of the {spread.shape[1]} entities. Use fewer instruments or "
            "instrument_lags."
        )
    return invert_triangular(factor).T


@dataclass(frozen=True, kw_only=True)
class MeanGroupIV(_Instrumented, MeanGroup[InstrumentsPanel]):
    """``"mean_group"``: each entity's own two-stage least squares (eq. 18 to 22)."""

    def estimate(
        self, panel: InstrumentsPanel, context: Context
    ) -> InstrumentedEstimation:
        found = super().estimate(panel, context)
        return InstrumentedEstimation(
            found.scores,
            converged=all(part.converged for part in panel.components),
            common=found.common,
            own=found.own,
            strength=entity_strength(panel),
        )
