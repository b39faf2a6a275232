"""The pooled and the mean-group estimator, and their half-panel jackknife."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ifepanel._base.mean_group import (
    EntityFits,
    MeanGroup,
    SlopesEstimation,
    SlopesMethod,
    between_entities,
)
from ifepanel._base.method import Estimation
from ifepanel._core.checks import listing, silenced, warn
from ifepanel._core.linalg import invert_triangular, triangular_factor
from ifepanel._core.scores import RowScores
from ifepanel._core.typing import Array
from ifepanel._covariance.base import CovarianceType
from ifepanel._covariance.context import Context
from ifepanel._data.identification import redundant_error
from ifepanel._estimators.cce.averages import ROLE
from ifepanel._estimators.cce.panel import AveragesPanel
from ifepanel._resampling.jackknife import first_periods
from ifepanel.exceptions import InferenceWarning


@dataclass(frozen=True)
class HalfPanel:
    """``"jackknife"``: twice the estimate, less the mean of the two halves'."""

    terms: ClassVar[tuple[str, ...]] = ()


def _roots(panel: AveragesPanel) -> Array:
    roots = panel.root_weights
    return np.ones(len(panel.rows.y)) if roots is None else roots


@dataclass(frozen=True, kw_only=True)
class _CommonCorrelated(SlopesMethod[AveragesPanel]):
    """Both estimators are linear in the outcome, and so is their jackknife."""

    corrections: ClassVar = {"jackknife": HalfPanel}
    correction_base = HalfPanel
    corrects_refits = True

    def before_covariance(
        self,
        panel: AveragesPanel,
        estimation: Estimation,
        corrections: list[Any],
        covariance: CovarianceType,
        context: Context,
    ) -> Estimation:
        if not corrections:
            return estimation
        assert isinstance(estimation, SlopesEstimation)
        index, fits = panel.rows.index, panel.entity_fits
        index.cells.calendar("The half-panel jackknife")
        first = index.unsort(first_periods(index.cells))
        overall, own = 2 * estimation.scores.row_sensitivity(), 2 * fits.sensitivity
        slopes, in_both = 2 * fits.params, fits.usable
        for half in (first, ~first):
            part, sensitivity = self._on_half(panel, half, context)
            at = index.sort(part.rows.kept[panel.rows.kept])
            # The half's weights on the errors will meet the whole panel's rows, which
            # are scaled by other weights and are net of other period effects.
            roots = _roots(part)
            sensitivity = part.within(part.rows.index.unsort(sensitivity / roots))
            rescale = roots / _roots(panel)[at]
            overall[:, at] -= sensitivity * rescale / 2
            own[:, at] -= part.entity_fits.sensitivity * rescale / 2
            present = np.unique(index.cells.entities[at])
            slopes[:, present] -= part.entity_fits.params / 2
            usable = part.rows.index.entities[part.entity_fits.usable]
            in_both = in_both & index.entities.isin(usable)
        free = np.where(in_both, fits.free, 0)
        corrected = replace(
            fits, sensitivity=own, free=free, corrected=slopes, uncorrected=fits
        )
        found = self.linear(panel, overall, corrected)
        notes = found.notes
        if estimation.own is not None and not in_both.all():
            notes += (
                f"{np.sum(~in_both)} entities have no estimate in one half of the "
                "periods, and are left out of that half.",
            )
        plain = estimation.scores.params
        return replace(found, uncorrected=plain, corrected=corrected, notes=notes)

    def _on_half(
        self, panel: AveragesPanel, half: Array, context: Context
    ) -> tuple[AveragesPanel, Array]:
        try:
            with silenced():
                part = self.sample(panel.keeping(half, "in the other half").supported())
                return part, self.estimate(part, context).scores.row_sensitivity()
        except ValueError as error:
            raise ValueError(
                f"The jackknife cannot fit the model on half of the periods. {error}"
            ) from None

    def cautions(
        self,
        panel: AveragesPanel,
        estimation: Estimation,
        covariance: CovarianceType,
        context: Context,
    ) -> list[str]:
        notes = super().cautions(panel, estimation, covariance, context)
        if not (panel.rows.lagged and panel.averaged) or panel.average_lags:
            return notes
        advised = int(panel.rows.index.shape[1] ** (1 / 3) + 1e-9)
        note = (
            f"With the lagged outcome {listing(panel.rows.lagged)}, current averages "
            f"do not stand in for the factors. Pass average_lags={advised}."
        )
        warn(note, InferenceWarning)
        return [*notes, note]

    def remarks(self, panel: AveragesPanel, corrections: tuple[str, ...]) -> list[str]:
        notes = super().remarks(panel, corrections)
        names = panel.rows.blocks[ROLE].names
        if repeated := [name for name in names if name not in panel.averages]:
            notes.append(
                f"The averages of {listing(repeated)} repeat the effects or other "
                "averages, and are left out."
            )
        unbalanced = panel.rows.index.cells.positions is not None
        if unbalanced and panel.averaged and not panel.average_within:
            notes.append(
                "As entities enter and leave, their levels move the averages, which "
                "then track the factors poorly. Compare with average_within=True."
            )
        if panel.lagged and not corrections:
            notes.append(
                f"{listing(panel.lagged)} is a lagged outcome, so the estimates have a "
                "bias of order 1/T. Pass bias_correction='jackknife', with "
                "average_lags near the cube root of T."
            )
        return notes


@dataclass(frozen=True, kw_only=True)
class PooledCCE(_CommonCorrelated):
    """``"pooled"``: Pesaran (2006, eq. 65), with the covariance of his eq. 69."""

    def estimate(self, panel: AveragesPanel, context: Context) -> SlopesEstimation:
        x = panel.purged[1]
        factor = triangular_factor(x)
        if lost := panel.absorbed:
            raise redundant_error(panel.rows.x_names, lost)
        root = invert_triangular(factor)
        return self.linear(panel, root @ (root.T @ x), panel.entity_fits)

    def linear(
        self, panel: AveragesPanel, sensitivity: Array, own: EntityFits
    ) -> SlopesEstimation:
        params, notes = sensitivity @ own.y, list[str]()
        centre = own.params.mean(axis=1)
        if not own.usable.all():
            centre = params
            notes.append(
                f"{np.sum(~own.usable)} entities have no estimate of their own, so "
                "'nonparametric' errors are centred on the pooled estimate, which "
                "amounts to clustering by entity."
            )
        cov = between_entities(own.cells, sensitivity * (own.y - centre @ own.x))
        resid = own.y - params @ own.x
        scores = RowScores(params, sensitivity, resid, own.cells, model_cov=cov)
        return SlopesEstimation(scores, notes=tuple(notes), common=panel.common)


@dataclass(frozen=True, kw_only=True)
class MeanGroupCCE(_CommonCorrelated, MeanGroup[AveragesPanel]):
    """``"mean_group"``: Pesaran (2006, eq. 53 and 58)."""
