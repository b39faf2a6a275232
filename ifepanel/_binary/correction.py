"""What a bias correction is given and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from ifepanel._binary.likelihood import Fit
from ifepanel._binary.sample import Estimate
from ifepanel._binary.targets import Target
from ifepanel._core.typing import DEFAULT_SEED, Array


@dataclass(frozen=True)
class Run:
    """Settings that are not a correction's own.

    The same ``seed`` gives the same bootstrap samples whatever the targets are.
    ``observed`` picks the information matrix behind the standard errors.
    """

    seed: int = DEFAULT_SEED
    observed: bool = False
    n_jobs: int | None = None
    progress: bool | None = None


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
class Outcome:
    """The corrected parameters and targets, and counts of what was irregular."""

    estimate: Estimate
    targets: list[Corrected]
    counts: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Correction(ABC):
    """A bias correction, whose fields are its options."""

    name: ClassVar[str]

    @abstractmethod
    def apply(self, fit: Fit, targets: Sequence[Target], run: Run) -> Outcome:
        """Correct the parameters and each target."""


@dataclass(frozen=True)
class NoCorrection(Correction):
    """Maximum likelihood as it is."""

    name = "none"

    def apply(self, fit: Fit, targets: Sequence[Target], run: Run) -> Outcome:
        return Outcome(fit.estimate, [Corrected(t.at(fit.estimate)) for t in targets])


@dataclass(frozen=True, eq=False)
class Inference:
    """One target before and after a correction, with its covariance."""

    correction: Correction
    estimate: Estimate
    uncorrected: Array
    corrected: Corrected
    cov: Array
    counts: dict[str, int]
