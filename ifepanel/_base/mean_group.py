"""Each entity's own slopes, and their mean (Pesaran and Smith 1995)."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from ifepanel._base.method import Estimation, Method, ModelBased, nested_defaults
from ifepanel._base.panel import Panel
from ifepanel._core.cells import Cells
from ifepanel._core.checks import choose, listing, warn
from ifepanel._core.linalg import gram
from ifepanel._core.scores import RowScores
from ifepanel._core.typing import Array
from ifepanel._covariance.base import CovarianceType
from ifepanel._covariance.context import Context
from ifepanel._factors.entitywise import EntityBasis
from ifepanel.exceptions import DataWarning, InferenceWarning

_NOTHING_LEFT = 1e-9
_DOMINANT_SHARE = 0.5
_ENOUGH_TO_COMPARE = 20


@dataclass(frozen=True, eq=False)
class EntityFits:
    """Each entity's own regression of ``y`` on ``x``, in the sorted rows.

    ``sensitivity`` is each row's weight in its entity's estimate, ``free`` the residual
    degrees of freedom, and ``independent`` marks (K, N) slopes that are identified.
    Fits that are corrected for bias are given their (K, N) ``corrected`` slopes, and
    take their residuals from the ``uncorrected`` ones.
    """

    cells: Cells
    y: Array
    x: Array
    sensitivity: Array
    free: Array
    independent: Array
    corrected: Array | None = None
    uncorrected: "EntityFits | None" = None

    @classmethod
    def through(
        cls, basis: EntityBasis, y: Array, x: Array, own_parameters: int
    ) -> "EntityFits":
        """``basis`` is that of the regressors, or of their first-stage fit."""
        free = basis.cells.entity_counts - own_parameters - len(x)
        return cls(basis.cells, y, x, basis.weights(), free, basis.independent)

    @property
    def usable(self) -> Array:
        return np.asarray((self.free > 0) & self.independent.all(axis=0))

    @cached_property
    def params(self) -> Array:
        """(K, N); NaN for an entity that has no estimate."""
        params = self.corrected
        if params is None:
            params = self.cells.by_entity(self.sensitivity * self.y)
        return np.where(self.usable, params, np.nan)

    @cached_property
    def resid(self) -> Array:
        if self.uncorrected is not None:
            return self.uncorrected.resid
        fitted = np.einsum("kn,kn->n", self.x, self.cells.repeat(self.params))
        return np.asarray(self.y - fitted)

    @cached_property
    def errors(self) -> Array:
        """(K, N) classical standard errors."""
        variances = self.cells.by_entity(self.resid**2) / np.maximum(self.free, 1)
        variances = variances * self.cells.by_entity(self.sensitivity**2)
        return np.where(self.usable & (variances > 0), np.sqrt(variances), np.nan)


@dataclass(eq=False)
class SlopesPanel(Panel):
    """A panel on which each entity can have a regression of its own."""

    zero_slopes: bool = field(default=False, kw_only=True)

    def fit_entities(self) -> EntityFits:
        raise NotImplementedError

    @cached_property
    def entity_fits(self) -> EntityFits:
        fits = self.fit_entities()
        return replace(fits, independent=fits.independent | self.zero_slopes)

    @property
    def common(self) -> Array:
        """The (T, m) estimated columns on which each entity has slopes."""
        raise NotImplementedError

    def limits(self, values: Array) -> Array:
        """(m, N) lengths that rounding could leave of variables in an entity's rows."""
        squares = self.rows.index.sort(values) ** 2
        if self.root_weights is not None:
            squares *= self.root_weights**2
        squares = self.rows.index.cells.by_entity(squares)
        squares += 1e-4 * squares.mean(axis=1, keepdims=True)
        return np.asarray(_NOTHING_LEFT * np.sqrt(squares))

    @cached_property
    def regressor_limits(self) -> Array:
        counts = self.rows.index.cells.entity_counts
        rounding = np.outer(self.rows.rounding, np.sqrt(counts))
        return np.asarray(np.maximum(self.limits(self.rows.x), rounding))

    def keeping(self, kept: Array, reason: str) -> Self:
        """The rows of a mask, in the user's order."""
        return replace(self, rows=self.rows.take(kept, reason))

    def without_entities(self, lost: Array, cause: str, remedy: str) -> Self:
        """Drop, count and name the entities of a mask, which have the ``cause``."""
        index = self.rows.index
        if np.sum(~lost) < 2:
            raise ValueError(
                f"{lost.sum()} of the {len(lost)} entities have {cause}, and at least "
                f"two others are needed. {remedy}"
            )
        note = (
            f"Dropped {lost.sum()} of {len(lost)} entities, which have {cause}: "
            f"{listing(index.entities[lost])}. The estimate describes the others."
        )
        warn(f"{note} {remedy}", DataWarning)
        panel = self.keeping(
            ~lost[index.entity_codes], "of entities without an estimate"
        )
        return replace(panel, notes=[*self.notes, note])


S = TypeVar("S", bound=SlopesPanel)


@dataclass(frozen=True, eq=False, kw_only=True)
class SlopesEstimation(Estimation):
    """``own`` holds the entities' fits, if the estimate is their mean.

    ``corrected`` holds them under a bias correction, also beside a pooled estimate.
    """

    common: Array
    own: EntityFits | None = None
    corrected: EntityFits | None = None

    @property
    def factors(self) -> Array:
        return self.common

    @property
    def row_resid(self) -> Array:
        return self.scores.row_resid if self.own is None else self.own.resid


@dataclass(frozen=True, kw_only=True)
class Nonparametric(ModelBased):
    """``"nonparametric"``: from the spread of the entities' own estimates."""

    description = (
        "Standard errors come from the spread of the entities' own estimates. They "
        "allow for serial correlation, and take entities to be independent; "
        "cov_type='cluster_cs' does not need that."
    )

    debiased: bool = field(default=False, init=False)


def between_entities(cells: Cells, influence: Array) -> Array:
    """N / (N - 1) times the sum of squares of the entities' influence."""
    count = cells.shape[0]
    return np.asarray(gram(cells.by_entity(influence)) * count / (count - 1))


@dataclass(frozen=True, kw_only=True)
class SlopesMethod(Method[S]):
    """What the pooled and the mean-group methods share."""

    default_covariance = "nonparametric"
    own_covariances: ClassVar[Mapping[str, Any]] = {"nonparametric": Nonparametric}
    serial_advice = "Leave out cov_type, or use 'cluster_cs'."

    @classmethod
    def covariance_defaults(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        return nested_defaults(given)

    def check(self, panel: S) -> None:
        if panel.rows.index.shape[0] < 2:
            raise ValueError("The method needs at least two entities; there is one.")

    def linear(self, panel: S, sensitivity: Array, own: EntityFits) -> SlopesEstimation:
        """The estimate that gives the rows of ``own.y`` these weights."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class MeanGroup(SlopesMethod[S]):
    """``"mean_group"``. Its scores' residuals include how entities' slopes differ.

    An entity with a slope that is ``unidentified`` is dropped, or the slope counts as
    zero, as in Stata.
    """

    unidentified: str = "drop"

    def sample(self, panel: S) -> S:
        choices = {"drop": False, "zero": True}
        zero = choose("unidentified", self.unidentified, choices)
        if zero and (count := np.sum(~panel.entity_fits.independent)):
            note = (
                f"{count} slopes of single entities are not identified, and count "
                "as zero, which pulls the mean toward zero."
            )
            panel = replace(panel, zero_slopes=True, notes=[*panel.notes, note])
        while not (fits := panel.entity_fits).usable.all():
            lost, cause = fits.free <= 0, "no more periods than parameters of their own"
            if not lost.any():
                lost = ~fits.usable
                flat = np.flatnonzero(~fits.independent.all(axis=1))
                cause = (
                    f"no variation in {listing(panel.rows.x_names[k] for k in flat)} "
                    "that identifies a slope of their own"
                )
            panel = panel.without_entities(lost, cause, "Use method='pooled' for all.")
        return panel

    def estimate(self, panel: S, context: Context) -> SlopesEstimation:
        fits = panel.entity_fits
        return self.linear(panel, fits.sensitivity / fits.cells.shape[0], fits)

    def linear(self, panel: S, sensitivity: Array, own: EntityFits) -> SlopesEstimation:
        params = sensitivity @ own.y
        resid = own.y - params @ own.x
        cov = between_entities(own.cells, sensitivity * resid)
        if panel.zero_slopes and own.usable.all():
            # A slope that is set to zero has no rows to carry its distance.
            cov = np.atleast_2d(np.cov(own.params)) / own.cells.shape[0]
        scores = RowScores(params, sensitivity, resid, own.cells, model_cov=cov)
        return SlopesEstimation(scores, common=panel.common, own=own)

    def cautions(
        self,
        panel: S,
        estimation: Estimation,
        covariance: CovarianceType,
        context: Context,
    ) -> list[str]:
        sees_entities = isinstance(covariance, Nonparametric)
        if not panel.zero_slopes or sees_entities or covariance._resamples_entities:
            return []
        note = (
            "These standard errors leave out how far the slopes that count as zero lie "
            "from the mean, so they can be much too small. Leave out cov_type, or use "
            "unidentified='drop'."
        )
        warn(note, InferenceWarning)
        return [note]

    def remarks(self, panel: S, corrections: tuple[str, ...]) -> list[str]:
        params = panel.entity_fits.params
        squares = (params - params.mean(axis=1, keepdims=True)) ** 2
        dominant = squares.max(axis=1) > _DOMINANT_SHARE * squares.sum(axis=1)
        if params.shape[1] < _ENOUGH_TO_COMPARE or not dominant.any():
            return []
        k = int(dominant.argmax())
        entity = panel.rows.index.entities[[squares[k].argmax()]]
        return [
            f"One entity, {listing(entity)}, makes up most of the variance of "
            f"{panel.rows.x_names[k]!r}. Look at plots.entity_coefficients."
        ]
