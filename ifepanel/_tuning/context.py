"""The settings of one call to ``fit``."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ifepanel._core.metrics import CorrelationMetric, Metric
from ifepanel._core.typing import Array
from ifepanel._fit.fit import Fit

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Context:
    """What a covariance type may need beside the fit.

    Attributes
    ----------
    df_resid : int
        Observations less coefficients, additive effects and factor parameters.
    n_effects : int
        The parameters of the additive effects.
    corrections : tuple of str
        The bias corrections that were asked for.
    n_jobs, progress
        As given to ``fit``.

    Examples
    --------
    >>> from ifepanel.covariance import Context, CovarianceType, Estimate
    >>> class Classical(CovarianceType):
    ...     def estimate(self, fit, context: Context):
    ...         return Estimate(fit.bread * fit.ssr / context.df_resid)
    """

    df_resid: int
    n_effects: int
    corrections: tuple[str, ...]
    n_jobs: int | None
    progress: bool | None
    _seed: int
    _tested: Array
    # The cells' codes, if the model has exactly one categorical effect.
    _only_effect: Array | None
    _shared: dict[Hashable, Any] = field(default_factory=dict)

    def rng(self) -> np.random.Generator:
        """A generator that starts afresh on each call, seeded by ``fit``'s ``rng``."""
        return np.random.default_rng(self._seed)

    def _once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Work that a covariance and a bias term both need is done once."""
        if key not in self._shared:
            self._shared[key] = compute()
        result: T = self._shared[key]
        return result


def metric_for(fit: Fit, distance: Metric | str) -> Metric:
    """The supplied metric, or the one made from the residuals' correlations."""
    return distance if isinstance(distance, Metric) else residual_metric(fit)


def residual_metric(fit: Fit) -> CorrelationMetric:
    return CorrelationMetric(
        fit.resid, None if fit._design.is_complete else fit.observed
    )
