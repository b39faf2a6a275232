"""The settings of one call to ``fit``."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ifepanel._core.typing import Array
from ifepanel._resampling.runner import Run
from ifepanel._resampling.schemes import Refit, Resample

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Context:
    """What a covariance type or a bias correction may need beside the fit.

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
    # The combinations of the coefficients that tuning rules serve by default.
    _tested: Array
    _names: list[str]
    # The additive effects that each period has.
    _per_period: int
    # The rows' codes for each categorical effect; whether there are also entities'
    # slopes, and other effects than those of entities and periods.
    _groupings: Callable[[], list[Array]]
    _has_slopes: bool
    _has_others: bool
    # The names of the options that the user set.
    _given: frozenset[str] = frozenset()
    # Estimates again on another sample; set once there is an estimate.
    _refit: Callable[[Resample], Refit] | None = None
    _corrects_refits: bool = False
    _shared: dict[Hashable, Any] = field(default_factory=dict)

    def rng(self) -> np.random.Generator:
        """A generator that starts afresh on each call, seeded by ``fit``'s ``rng``."""
        return np.random.default_rng(self._seed)

    @property
    def _run(self) -> Run:
        return Run(self._seed, self.n_jobs, self.progress)

    def _once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Work that a covariance and a bias term both need is done once."""
        if key not in self._shared:
            self._shared[key] = compute()
        result: T = self._shared[key]
        return result
