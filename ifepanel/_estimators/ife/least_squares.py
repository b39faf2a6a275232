"""Least squares as a method, and what all the methods with factors share."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ifepanel._base.correction import CORRECTIONS
from ifepanel._base.method import Estimation, Method
from ifepanel._core.cells import NO_GRID
from ifepanel._core.checks import listing, warn
from ifepanel._core.options import NOT_AN_OPTION
from ifepanel._core.typing import Array
from ifepanel._covariance.base import CovarianceType
from ifepanel._covariance.context import Context
from ifepanel._data.identification import low_rank_note
from ifepanel._estimators.ife.diagnostics.lost_factor import has_lost_factor
from ifepanel._estimators.ife.panel import FactorPanel
from ifepanel._factors.descent import Stopping, read_stopping
from ifepanel._factors.fit import Fit
from ifepanel._factors.groupings import is_nested
from ifepanel.exceptions import InferenceWarning

_LARGE_GRID = 5_000_000
_CROWDED = 0.1
_SHARE_OF_NICKELL = 0.25
_OVERCROWDED = 0.6


@dataclass(frozen=True, eq=False, kw_only=True)
class FactorEstimation(Estimation):
    """``reported`` holds the residuals, loadings and factors that the result shows."""

    reported: Fit

    @classmethod
    def of(cls, fit: Fit) -> "FactorEstimation":
        return cls(fit, converged=fit.converged, bias_fit=fit, reported=fit)

    @property
    def factors(self) -> Array:
        return self.reported.factors


@dataclass(frozen=True, kw_only=True)
class FactorMethod(Method[FactorPanel]):
    """The fields are the solver's, which ``fit`` takes for every method."""

    serial_advice = "Use fit(method='damped'), or cov_type='cluster_cs'."

    tol: float = field(default=Stopping.tol, metadata=NOT_AN_OPTION)
    maxiter: int = field(default=Stopping.maxiter, metadata=NOT_AN_OPTION)
    start_params: Any = field(default=None, metadata=NOT_AN_OPTION)

    @property
    def stopping(self) -> Stopping:
        return read_stopping(self.tol, self.maxiter)

    def check_size(
        self, panel: FactorPanel, covariance: CovarianceType, corrected: bool
    ) -> None:
        cells = panel.rows.index.cells
        if panel.n_factors and cells.is_thin and math.prod(cells.shape) > _LARGE_GRID:
            raise MemoryError(f"{cells.grid_name} would take hours. {NO_GRID}")
        panel.grid.compact.check_grid()

    def least_squares(self, panel: FactorPanel) -> Fit:
        return panel.least_squares(self.tol, self.maxiter, self.start_params)

    def cautions(
        self,
        panel: FactorPanel,
        estimation: Estimation,
        covariance: CovarianceType,
        context: Context,
    ) -> list[str]:
        assert isinstance(estimation, FactorEstimation)
        fit = estimation.reported
        return [
            *_convergence_notes(fit),
            *_crowding_note(fit, covariance),
            *(low_rank_note(panel.grid) if fit.n_factors else []),
        ]

    def remarks(self, panel: FactorPanel, corrections: tuple[str, ...]) -> list[str]:
        return _dynamic_note(panel, corrections)


@dataclass(frozen=True, kw_only=True)
class LeastSquares(FactorMethod):
    """``"ls"``: Bai (2009). The solver is in ``ifepanel._factors``."""

    default_covariance = "shac"
    corrections = CORRECTIONS

    def check_size(
        self, panel: FactorPanel, covariance: CovarianceType, corrected: bool
    ) -> None:
        if corrected or covariance._needs_grid:
            super().check_size(panel, covariance, corrected)

    def estimate(self, panel: FactorPanel, context: Context) -> FactorEstimation:
        _refuse_uncorrected_effects(panel, context.corrections)
        return FactorEstimation.of(self.least_squares(panel))

    def doubts(self, panel: FactorPanel, estimation: Estimation) -> list[str]:
        assert isinstance(estimation, FactorEstimation)
        if estimation.method or not has_lost_factor(estimation.reported):
            return []
        return [
            "The regressors' dominant patterns give another estimate than the rest of "
            "their variation. A factor may have been lost, which biases least squares "
            "under any cov_type; or effects differ between the long and the short run. "
            "Compare with fit(method='damped')."
        ]

    @classmethod
    def accepts(cls, covariance: type[CovarianceType]) -> bool:
        return True

    @classmethod
    def auto_correction(cls, covariance: CovarianceType) -> tuple[str, ...]:
        return covariance.auto_correction


def _convergence_notes(fit: Fit) -> list[str]:
    notes = []
    if not fit.converged:
        notes.append(
            "The fit did not converge within the iteration limit, so the estimates "
            "may not be the minimum. Raise maxiter, or use fewer factors."
        )
        warn(notes[0], ConvergenceWarning)
    if others := fit._other_minima:
        close = " The factors may be weak: check the results with other n_factors."
        notes.append(
            f"The starting values led to {len(others) + 1} local minima, and the best "
            f"is reported. The next has a {others[0] - 1:.2%} larger sum of squares."
            + close
            * fit._has_close_rival
        )
    return notes


def _refuse_uncorrected_effects(
    panel: FactorPanel, corrections: tuple[str, ...]
) -> None:
    """Effects for short spells have a Nickell bias that these corrections miss."""
    if not (
        asked := [name for name in corrections if name in ("dynamic", "jackknife")]
    ):
        return
    index = panel.rows.index
    for name, codes in zip(
        panel.rows.group_names, index.sort(panel.rows.groups), strict=True
    ):
        follows = (np.diff(index.cells.entities) == 0) & (np.diff(codes) == 0)
        leverage = np.sum(1 / np.bincount(codes)[codes[1:][follows]])
        own_effect = is_nested(codes, index.cells.entities) and is_nested(
            index.cells.entities, codes
        )
        if leverage > _SHARE_OF_NICKELL * index.shape[0] and not own_effect:
            raise ValueError(
                f"bias_correction={asked[0]!r} does not remove the bias from the "
                f"effects {name!r}, each of which covers a short spell of one or a few "
                "entities. If each lies within one entity, make it the entity level."
            )


def _dynamic_note(panel: FactorPanel, corrections: tuple[str, ...]) -> list[str]:
    biased = panel.n_factors or panel.effects.per_entity or len(panel.rows.groups)
    if not biased or {"dynamic", "jackknife"} & set(corrections) or not panel.lagged:
        return []
    return [
        f"{listing(panel.lagged)} is a lagged outcome, so the estimates have a bias of "
        "order 1/T. Under least squares, add 'dynamic' to bias_correction."
    ]


def _crowding_note(fit: Fit, covariance: CovarianceType) -> list[str]:
    share = fit._held.design.factor_parameters(fit.n_factors) / fit.nobs
    if covariance._counts_parameters or share <= _CROWDED:
        return []
    note = (
        f"The factor parameters use {share:.0%} of the observations, so these "
        "standard errors are too small. Pass debiased=True to allow for that."
    )
    if share > _OVERCROWDED:
        warn(note, InferenceWarning)
    return [note]
