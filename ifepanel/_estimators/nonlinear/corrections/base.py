"""What a bias correction is given and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.information import Precision
from ifepanel._estimators.nonlinear.likelihood import Maximum
from ifepanel._estimators.nonlinear.sample import Parameters
from ifepanel._estimators.nonlinear.targets import Target
from ifepanel._resampling.runner import Run


@dataclass(frozen=True)
class CorrectionRun(Run):
    """The same ``seed`` gives the same bootstrap samples whatever the targets are.

    ``observed`` picks the information matrix behind the standard errors.
    """

    observed: bool = False


@dataclass(frozen=True, eq=False)
class Corrected:
    """A target's corrected values.

    Attributes
    ----------
    simulation_error : ndarray or None
        The standard error that comes from using finitely many draws.
    t_draws : ndarray or None
        The double bootstrap's absolute t statistics, regressors by draws.
    """

    values: Array
    simulation_error: Array | None = None
    t_draws: Array | None = None


@dataclass(frozen=True, eq=False)
class Corrections:
    """The corrected parameters and targets, and counts of what was irregular."""

    estimate: Parameters
    targets: list[Corrected]
    counts: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class LikelihoodCorrection(ABC):
    """A bias correction, whose fields are its options.

    ``assumes_independence`` is of the outcomes, given the regressors and the effects.
    """

    name: ClassVar[str]
    terms: ClassVar[tuple[str, ...]] = ("incidental-parameter",)
    assumes_independence: ClassVar[bool] = True

    @property
    def allows_feedback(self) -> bool:
        """Whether regressors may depend on earlier outcomes."""
        return False

    def details(self, counts: dict[str, int]) -> dict[str, str]:
        """Lines for the head of the summary."""
        return {}

    @abstractmethod
    def apply(
        self, fit: Maximum, targets: Sequence[Target], run: CorrectionRun
    ) -> Corrections:
        """Correct the parameters and each target."""


@dataclass(frozen=True)
class NoCorrection(LikelihoodCorrection):
    """Maximum likelihood as it is."""

    name = "none"
    assumes_independence = False

    def apply(
        self, fit: Maximum, targets: Sequence[Target], run: CorrectionRun
    ) -> Corrections:
        return Corrections(
            fit.estimate, [Corrected(t.at(fit.estimate)) for t in targets]
        )


@dataclass(frozen=True, eq=False)
class CorrectedTarget:
    """One target before and after a correction, with its covariance."""

    correction: LikelihoodCorrection
    estimate: Parameters
    uncorrected: Array
    corrected: Corrected
    cov: Array
    precision: Precision
    counts: dict[str, int]
