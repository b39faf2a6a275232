"""What a covariance type is, and the table of their names."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ifepanel._core.options import Registry, changed_options
from ifepanel._core.scores import Scores
from ifepanel._core.typing import Array
from ifepanel._covariance.context import Context
from ifepanel._factors.fit import Fit


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a covariance type returns.

    Parameters
    ----------
    cov : ndarray
        The K x K covariance of ``fit.params``, without a small-sample factor.
    options : dict, optional
        The values that options took, where they were chosen from the data. They go
        into ``cov_kwds``.
    details : dict of str, optional
        Labels and values for the head of the summary.
    notes : tuple of str, optional
        Sentences for the foot of the summary.
    reference : callable, optional
        Given a number of restrictions q, returns ``(scale, df)`` such that the Wald
        statistic over q is ``scale`` times F(q, df); ``df`` may be infinite. By
        default tests are normal, or t(df_resid) if the type is ``debiased``.
    tuning : dict, optional
        Values to hand to bias corrections, as ``{"shac": {"bias_bandwidth": 2}}``. A
        value that the user gave to the correction wins. Left out, a subclass of
        :class:`CovarianceType` hands all its options to corrections that have options
        of the same names, and a :class:`ScoreCovariance` hands over nothing.

    Examples
    --------
    >>> import numpy as np
    >>> from ifepanel.covariance import Estimate
    >>> Estimate(np.eye(2), notes=("Errors are taken to have unit variance.",)).cov
    array([[1., 0.],
           [0., 1.]])
    """

    cov: Array
    options: dict[str, Any] = field(default_factory=dict)
    details: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    reference: Callable[[int], tuple[float, float]] | None = None
    tuning: Mapping[str, Mapping[str, Any]] | None = None
    # Further attributes of the result, by name.
    _attributes: dict[str, Any] = field(default_factory=dict)
    # "gls" and "fgls" estimate anew, also when a user's own type calls them.
    _estimation: Any = None


@dataclass(frozen=True, kw_only=True)
class CovarianceType(ABC):
    """Base class of every ``cov_type``: a dataclass whose fields are its options.

    A direct subclass reads the least-squares :class:`Fit`, so it serves only that
    method. Derive from :class:`ScoreCovariance` to serve every model.

    Fields named ``distance``, ``clusters``, ``order``, ``restriction`` and
    ``weight_matrix`` are matched to the data's labels before ``estimate`` runs.

    Parameters
    ----------
    debiased : bool
        Scale the covariance by nobs / df_resid, and use t and F distributions.

    Attributes
    ----------
    description : str
        A sentence for the summary.
    auto_correction : tuple of str
        The bias corrections that ``bias_correction="auto"`` stands for.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> from ifepanel import PanelIFE, simulate
    >>> from ifepanel.covariance import CovarianceType, Estimate
    >>> @dataclass(frozen=True)
    ... class ByPeriod(CovarianceType):
    ...     def estimate(self, fit, context):
    ...         totals = fit.influence().sum(axis=1)
    ...         return Estimate(totals @ totals.T)
    >>> data = simulate.gong_kim(25, 20, rng=0).data
    >>> PanelIFE.from_formula("y ~ x", data, n_factors=1).fit(ByPeriod()).cov_type
    'ByPeriod'
    """

    description: ClassVar[str] = ""
    auto_correction: ClassVar[tuple[str, ...]] = ()

    _serial_free: ClassVar[bool] = False

    debiased: bool = False

    @abstractmethod
    def estimate(self, fit: Fit, context: Context) -> Estimate:
        """Compute the covariance of the coefficients."""

    @property
    def _needs_grid(self) -> bool:
        """Whether it is known to work on all N x T cells, observed or not."""
        return not isinstance(self, ScoreCovariance)

    @property
    def _resamples_entities(self) -> bool:
        return False

    @property
    def _counts_parameters(self) -> bool:
        """Whether it allows for the degrees of freedom that the fit has used."""
        return self.debiased

    def _ignores_serial(self, scores: Scores) -> bool:
        """Whether it assumes that errors are serially uncorrelated."""
        return self._serial_free

    def _cautions(self, scores: Scores, context: Context) -> list[str]:
        """Notes on the divisor."""
        return []

    def _divisor(self, scores: Scores, context: Context) -> int:
        """The covariance is multiplied by nobs over this number."""
        return context.df_resid if self.debiased else scores.nobs

    def _handed_to(
        self, correction: str, estimate: Estimate, given: Mapping[str, Any]
    ) -> dict[str, Any]:
        """A correction's options, out of this type's and those ``given`` to it."""
        if estimate.tuning is None:
            return changed_options(self) | dict(given) | estimate.options
        return _tuning_for(correction, estimate) | dict(given)


@dataclass(frozen=True, kw_only=True)
class ScoreCovariance(CovarianceType):
    """A covariance type that reads only :class:`Scores`, and so serves every model.

    A field named ``clusters`` arrives as one row of codes for each dimension, with a
    column for each row of the scores.

    Examples
    --------
    >>> from ifepanel import covariance, simulate
    >>> class White(covariance.ScoreCovariance):
    ...     def estimate(self, scores, context):
    ...         return covariance.Estimate(covariance.sandwich(scores))
    >>> simulate.kim_binary(100, 8, rng=0).model().fit(False, cov_type=White).cov_type
    'White'
    """

    # Whether the type treats residuals as errors that add to the outcome.
    _needs_additive_errors: ClassVar[bool] = False

    @abstractmethod
    def estimate(self, fit: Scores, context: Context) -> Estimate:
        """Compute the covariance of the coefficients."""

    def _handed_to(
        self, correction: str, estimate: Estimate, given: Mapping[str, Any]
    ) -> dict[str, Any]:
        return _tuning_for(correction, estimate) | dict(given)


def _tuning_for(correction: str, estimate: Estimate) -> dict[str, Any]:
    """As in the registry, the case of a name is ignored."""
    by_name = {name.lower(): values for name, values in (estimate.tuning or {}).items()}
    return dict(by_name.get(correction.lower(), {}))


COV_TYPES = Registry[CovarianceType](
    "cov_type", CovarianceType, "ifepanel.covariance.CovarianceType"
)


def register(name: str, cov_type: type[CovarianceType]) -> None:
    """Make a covariance type available to ``fit`` under a name.

    Parameters
    ----------
    name : str
        Case is ignored. The built-in names cannot be replaced.
    cov_type : type
        A subclass of :class:`CovarianceType`.

    Examples
    --------
    >>> from ifepanel import covariance
    >>> covariance.register("gong-kim", covariance.SpatialHAC)
    >>> "gong-kim" in covariance.available()
    True
    """
    COV_TYPES.register(name, cov_type)


def available() -> list[str]:
    """Every name that ``cov_type`` accepts, aliases included.

    Examples
    --------
    >>> from ifepanel import covariance
    >>> covariance.available()[:3]
    ['shac', 'cs', 'hr']
    """
    return list(COV_TYPES)
