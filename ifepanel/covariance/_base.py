"""What a covariance type is, and the table of their names."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ifepanel._core.typing import Array
from ifepanel._fit.fit import Fit
from ifepanel._tuning.bandwidths import Search
from ifepanel._tuning.context import Context


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a covariance type returns.

    Parameters
    ----------
    cov : ndarray
        The K x K covariance of ``fit.params``, without a small-sample factor.
    options : dict, optional
        The values that options took, where they were chosen from the data. They go
        into ``cov_kwds``, and to any bias correction with an option of that name.
    details : dict of str, optional
        Labels and values for the head of the summary.
    notes : tuple of str, optional
        Sentences for the foot of the summary.
    reference : callable, optional
        Given a number of restrictions q, returns ``(scale, df)`` such that the Wald
        statistic over q is ``scale`` times F(q, df); ``df`` may be infinite. By
        default tests are normal, or t(df_resid) if the type is ``debiased``.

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
    # A type that estimates anew gives the fit to report, and the fit that its bias
    # corrections read.
    _refit: Fit | None = None
    _bias_fit: Fit | None = None
    # Defaults for the corrections' options that the user left unset.
    _bias_defaults: dict[str, Any] = field(default_factory=dict)
    _search: Search | None = None


@dataclass(frozen=True, kw_only=True)
class CovarianceType(ABC):
    """Base class of every ``cov_type``: a dataclass whose fields are its options.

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
    # Options that mean something else to a bias correction, and are kept from it.
    _own_options: ClassVar[tuple[str, ...]] = ()

    debiased: bool = False

    @abstractmethod
    def estimate(self, fit: Fit, context: Context) -> Estimate:
        """Compute the covariance of the coefficients."""

    def _divisor(self, fit: Fit, context: Context) -> int:
        """The covariance is multiplied by nobs over this number."""
        return context.df_resid if self.debiased else fit.nobs


COV_TYPES: dict[str, type[CovarianceType]] = {}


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
    if not (isinstance(cov_type, type) and issubclass(cov_type, CovarianceType)):
        raise TypeError(
            "register needs a subclass of ifepanel.covariance.CovarianceType, not an "
            f"instance or a function; got {cov_type!r}."
        )
    taken = COV_TYPES.get(name.lower(), cov_type)
    if taken is not cov_type and taken.__module__.startswith("ifepanel.covariance."):
        raise ValueError(f"{name!r} is a built-in cov_type. Choose another name.")
    COV_TYPES[name.lower()] = cov_type


def available() -> list[str]:
    """Every name that ``cov_type`` accepts, aliases included.

    Examples
    --------
    >>> from ifepanel import covariance
    >>> covariance.available()[:3]
    ['shac', 'cs', 'hr']
    """
    return list(COV_TYPES)
