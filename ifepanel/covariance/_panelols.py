"""PanelOLS's covariance types, with its options and degrees of freedom."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ifepanel._core.checks import check_flag, check_number, choose
from ifepanel._core.kernels import newey_west_lags
from ifepanel._core.linalg import flatten, gram
from ifepanel._core.typing import Array
from ifepanel._effects.design import is_nested
from ifepanel._fit.fit import Fit
from ifepanel._tuning.context import Context
from ifepanel.covariance._base import CovarianceType, Estimate


@dataclass(frozen=True, kw_only=True)
class _PanelOLSType(CovarianceType):
    debiased: bool = True
    auto_df: bool = True
    count_effects: bool = True
    # These choose among PanelOLS's algorithms, which all give the same estimate.
    use_lsdv: bool = False
    use_lsmr: bool = False
    low_memory: bool | None = None

    def _counts_effects(self, fit: Fit, context: Context) -> bool:
        return True

    def _divisor(self, fit: Fit, context: Context) -> int:
        counted = check_flag("count_effects", self.count_effects)
        if check_flag("auto_df", self.auto_df):
            counted = self._counts_effects(fit, context)
        free = context.df_resid + context.n_effects if self.debiased else fit.nobs
        return free - context.n_effects * counted


@dataclass(frozen=True, kw_only=True)
class Unadjusted(_PanelOLSType):
    """``"unadjusted"``: the residual variance times the bread.

    Examples
    --------
    >>> from ifepanel import PanelIFE, simulate
    >>> data = simulate.gong_kim(25, 20, rng=0).data
    >>> PanelIFE.from_formula("y ~ x", data, n_factors=1).fit("unadjusted").use_t
    True
    """

    description = "Standard errors assume homoskedastic, uncorrelated errors."

    def estimate(self, fit: Fit, context: Context) -> Estimate:
        return Estimate(fit.bread * fit.ssr / fit.nobs)


@dataclass(frozen=True, kw_only=True)
class Robust(_PanelOLSType):
    """``"robust"``: White's sandwich.

    Examples
    --------
    >>> from ifepanel import PanelIFE, simulate
    >>> data = simulate.gong_kim(25, 20, rng=0).data
    >>> PanelIFE.from_formula("y ~ x", data, n_factors=1).fit("robust").cov_type
    'robust'
    """

    description = "Standard errors allow for heteroskedasticity, but no correlation."

    def estimate(self, fit: Fit, context: Context) -> Estimate:
        return Estimate(gram(fit.influence()))


@dataclass(frozen=True, kw_only=True)
class Clustered(_PanelOLSType):
    """``"clustered"``: one-way or two-way clustering.

    Parameters
    ----------
    clusters : Series, DataFrame, array or column names, optional
    cluster_entity, cluster_time : bool
        Together with ``clusters`` these give at most two dimensions.
    group_debias : bool
        Scale each dimension by G / (G - 1) x (n - 1) / n for its G clusters.

    Examples
    --------
    >>> from ifepanel import PanelIFE, simulate
    >>> data = simulate.gong_kim(25, 20, rng=0).data
    >>> model = PanelIFE.from_formula("y ~ x", data, n_factors=1)
    >>> model.fit("clustered", cluster_entity=True).cov_kwds["cluster_entity"]
    True
    """

    description = "Standard errors allow for any correlation within clusters."

    clusters: Any = None
    cluster_entity: bool = False
    cluster_time: bool = False
    group_debias: bool = False

    def _dimensions(self, fit: Fit) -> list[Array]:
        """Each dimension's codes for the observed cells."""
        entities, periods = np.nonzero(fit.observed)
        given = [] if self.clusters is None else list(self.clusters[:, fit.observed])
        given += [entities] * check_flag("cluster_entity", self.cluster_entity)
        given += [periods] * check_flag("cluster_time", self.cluster_time)
        if len(given) > 2:
            raise ValueError(
                f"Only one-way and two-way clustering are supported; got {len(given)} "
                "dimensions from clusters, cluster_entity and cluster_time."
            )
        return given

    def _counts_effects(self, fit: Fit, context: Context) -> bool:
        """A single effect that the clusters nest uses none of their freedom."""
        dimensions = self._dimensions(fit)
        if context._only_effect is None or not dimensions:
            return True
        effect = context._only_effect[fit.observed]
        return not all(is_nested(effect, codes) for codes in dimensions)

    def estimate(self, fit: Fit, context: Context) -> Estimate:
        scores = flatten(fit.influence())[:, fit.observed.ravel()]
        dimensions = self._dimensions(fit)
        counts = [int(codes.max()) + 1 for codes in dimensions]
        if 1 in counts:
            raise ValueError("Clustering needs at least two clusters; there is one.")
        if not dimensions:
            note = "No clusters were given, so each observation is its own cluster."
            return Estimate(gram(scores), notes=(note,))
        cov = sum(self._one_way(scores, codes) for codes in dimensions)
        details = {"Clusters": " and ".join(map(str, counts))}
        if len(dimensions) == 1:
            return Estimate(np.asarray(cov), details=details)
        both = np.unique(dimensions[0] * counts[1] + dimensions[1], return_inverse=True)
        return Estimate(cov - self._one_way(scores, both[1]), details=details)

    def _one_way(self, scores: Array, codes: Array) -> Array:
        count, size = int(codes.max()) + 1, len(codes)
        totals = np.array([np.bincount(codes, row) for row in scores])
        cov = gram(totals.reshape(len(scores), count))
        if check_flag("group_debias", self.group_debias):
            cov *= count / (count - 1) * (size - 1) / size
        return cov


@dataclass(frozen=True, kw_only=True)
class _LagWindow(_PanelOLSType):
    _own_options = ("kernel", "bandwidth")

    kernel: str | None = None
    bandwidth: float | None = None

    def _long_run(self, fit: Fit, scores: Array) -> Estimate:
        """Sum (K, series, T) scores' autocovariances; as in PanelOLS, gaps close up."""
        from linearmodels.iv.covariance import KERNEL_LOOKUP

        n_periods = len(fit._design.calendar("This covariance"))
        name = "bartlett" if self.kernel is None else str(self.kernel).lower()
        bandwidth = float(newey_west_lags(n_periods))
        if self.bandwidth is not None:
            bandwidth = check_number("bandwidth", self.bandwidth)
        if scores.shape[1] == 1 and bandwidth >= n_periods:
            raise ValueError(
                f"bandwidth must be below the number of periods, {n_periods}; got "
                f"{bandwidth:g}."
            )
        weights = choose("kernel", name, KERNEL_LOOKUP)(bandwidth, n_periods - 1)
        cov = gram(scores)
        for lag, weight in enumerate(weights[1:n_periods], 1):
            lagged = flatten(scores[:, :, lag:]) @ flatten(scores[:, :, :-lag]).T
            cov += weight * (lagged + lagged.T)
        details = {"Kernel": name, "Bandwidth": f"{bandwidth:g}"}
        return Estimate(cov, {"kernel": name, "bandwidth": bandwidth}, details)


@dataclass(frozen=True, kw_only=True)
class DriscollKraay(_LagWindow):
    """``"kernel"``: Driscoll and Kraay's long-run variance of the period sums.

    Parameters
    ----------
    kernel : str, optional
        "bartlett" (the default), "parzen" or "qs", or PanelOLS's aliases for them.
    bandwidth : float, optional
        In PanelOLS's convention, Bartlett weights are 1 - j / (bandwidth + 1). The
        default is floor(4 (T / 100)^(2/9)).

    Examples
    --------
    >>> from ifepanel import PanelIFE, simulate
    >>> data = simulate.gong_kim(25, 20, rng=0).data
    >>> model = PanelIFE.from_formula("y ~ x", data, n_factors=1)
    >>> model.fit("kernel").cov_kwds["bandwidth"]
    2.0
    """

    description = (
        "Standard errors allow for any cross-sectional correlation and for serial "
        "correlation (Driscoll and Kraay 1998)."
    )

    def estimate(self, fit: Fit, context: Context) -> Estimate:
        return self._long_run(fit, fit.influence().sum(axis=1, keepdims=True))


@dataclass(frozen=True, kw_only=True)
class Autocorrelated(_LagWindow):
    """``"autocorrelated"``: each entity's own long-run variance.

    The options are those of :class:`DriscollKraay`.

    Examples
    --------
    >>> from ifepanel import PanelIFE, simulate
    >>> data = simulate.gong_kim(25, 20, rng=0).data
    >>> model = PanelIFE.from_formula("y ~ x", data, n_factors=1)
    >>> model.fit("autocorrelated", bandwidth=3).cov_kwds["kernel"]
    'bartlett'
    """

    description = "Standard errors allow for serial correlation within entities."

    def estimate(self, fit: Fit, context: Context) -> Estimate:
        observed_first = np.argsort(~fit.observed, axis=1, kind="stable")
        scores = np.take_along_axis(fit.influence(), observed_first[None], axis=2)
        return self._long_run(fit, scores)
