"""A method estimates on a panel, and the base does everything else."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic

from ifepanel._base.correction import Correction
from ifepanel._base.panel import P
from ifepanel._core.scores import RowScores, Scores
from ifepanel._core.typing import Array
from ifepanel._covariance.base import CovarianceType, Estimate, ScoreCovariance
from ifepanel._covariance.context import Context
from ifepanel._covariance.reference import Reference
from ifepanel._factors.fit import Fit

NO_SMALL_SAMPLE_FACTOR = {"debiased": False, "auto_df": False, "count_effects": False}


def nested_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """Under clustering by entity, each entity's own parameters use up no cluster."""
    nested = given.get("cluster_entity") and not given.get("cluster_time")
    return {"auto_df": False, "count_effects": False} if nested else {}


@dataclass(frozen=True, eq=False)
class Estimation:
    """What a method returns: its scores, and what to say about them.

    Attributes
    ----------
    options, details, notes
        As in a covariance's ``Estimate``.
    uncorrected : ndarray, optional
        The coefficients before a correction that the scores already include.
    bias_fit : Fit, optional
        The least-squares problem that analytical corrections read.
    method : str, optional
        Its name, if a covariance type and not ``method=`` brought the method in.
    """

    scores: Scores
    options: dict[str, Any] = field(default_factory=dict)
    details: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    converged: bool = True
    uncorrected: Array | None = None
    bias_fit: Fit | None = None
    method: str | None = None

    @property
    def factors(self) -> Array | None:
        """The (T, r) factors on which each entity has its own loadings."""
        return None

    @property
    def row_resid(self) -> Array:
        """The residuals to report, sorted and weighted as the scores' are."""
        return self.scores.row_resid

    @property
    def root_weights(self) -> Array | None:
        """What the sorted rows are multiplied by, if not the root of their weights."""
        return None

    def reference(self, of_covariance: Reference, cov: Array) -> Reference:
        """The distribution for tests, given the covariance type's."""
        return of_covariance


@dataclass(frozen=True, kw_only=True)
class ModelBased(ScoreCovariance):
    """The covariance that holds if the method's own assumptions do."""

    def estimate(self, fit: Scores, context: Context) -> Estimate:
        own = fit.model_cov if isinstance(fit, RowScores) else None
        return Estimate(fit.bread if own is None else own)


@dataclass(frozen=True, kw_only=True)
class Method(ABC, Generic[P]):
    """A way to estimate the coefficients: a dataclass whose fields are its options.

    Attributes
    ----------
    description : str
        A sentence for the summary.
    default_covariance : str
    own_covariances : dict
        Covariance types that only this method has, by name.
    corrections : dict
        The bias corrections that it takes, by name; all derive from
        ``correction_base``.
    additive_errors : bool
        Whether the scores' residuals are errors that add to the outcome.
    relates_entities : bool
        Whether it models correlation between entities, which resampling would undo.
    corrects_refits : bool
        Whether a bootstrap repeats ``before_covariance`` on each draw.
    """

    description: ClassVar[str] = ""
    default_covariance: ClassVar[str] = "robust"
    own_covariances: ClassVar[Mapping[str, type[CovarianceType]]] = {}
    corrections: ClassVar[Mapping[str, type]] = {}
    correction_base: ClassVar[type] = Correction
    additive_errors: ClassVar[bool] = True
    relates_entities: ClassVar[bool] = False
    corrects_refits: ClassVar[bool] = False
    serial_advice: ClassVar[str] = "Use cov_type='cluster_cs'."

    def check(self, panel: P) -> None:
        """Refuse a panel that the method does not suit. Refits skip this."""
        return

    def sample(self, panel: P) -> P:
        """The panel without the entities that this method cannot use."""
        return panel

    def check_size(self, panel: P, covariance: CovarianceType, corrected: bool) -> None:
        """Refuse, before any work, a grid that is too large for what was asked."""
        return

    @abstractmethod
    def estimate(self, panel: P, context: Context) -> Estimation:
        """Estimate on a panel. A bootstrap calls this again on each of its draws."""

    @classmethod
    def accepts(cls, covariance: type[CovarianceType]) -> bool:
        return issubclass(covariance, ScoreCovariance) and (
            cls.additive_errors or not covariance._needs_additive_errors
        )

    @classmethod
    def covariance_defaults(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Defaults of the covariance's options that differ under this method."""
        return {}

    @classmethod
    def auto_correction(cls, covariance: CovarianceType) -> tuple[str, ...]:
        """What ``bias_correction="auto"`` stands for."""
        return ()

    def before_covariance(
        self,
        panel: P,
        estimation: Estimation,
        corrections: list[Any],
        covariance: CovarianceType,
        context: Context,
    ) -> Estimation:
        """Apply the corrections that move the estimate at which scores are taken."""
        return estimation

    def cautions(
        self,
        panel: P,
        estimation: Estimation,
        covariance: CovarianceType,
        context: Context,
    ) -> list[str]:
        """Notes on the finished fit. Refits skip this."""
        return []

    def remarks(self, panel: P, corrections: tuple[str, ...]) -> list[str]:
        """Notes that never warn, and so are worked out only when they are read."""
        return []

    def doubts(self, panel: P, estimation: Estimation) -> list[str]:
        """Signs that another method is needed. They warn if none was chosen."""
        return []
