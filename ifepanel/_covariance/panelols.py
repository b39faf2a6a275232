"""PanelOLS's covariance types, with its options and degrees of freedom."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ifepanel._core.cells import Cells
from ifepanel._core.checks import check_flag, check_number, choose, warn
from ifepanel._core.linalg import gram
from ifepanel._core.scores import Scores
from ifepanel._core.typing import Array
from ifepanel._covariance.base import Estimate, ScoreCovariance
from ifepanel._covariance.context import Context
from ifepanel._covariance.reference import Reference
from ifepanel._covariance.sandwich import (
    clustered_products,
    sandwich,
    weighted_products,
)
from ifepanel._factors.groupings import is_nested
from ifepanel._factors.rank import effects_rank, panelols_count
from ifepanel._space.kernels import Kernel, newey_west_lags
from ifepanel._space.smoothers import over_periods
from ifepanel.exceptions import InferenceWarning

_FEW_CLUSTERS = 8
_MISCOUNT = 1.2


@dataclass(frozen=True, kw_only=True)
class _PanelOLSType(ScoreCovariance):
    debiased: bool = True
    auto_df: bool = True
    count_effects: bool = True
    exact_df: bool = False
    # These choose among PanelOLS's algorithms, which all give the same estimate.
    use_lsdv: bool = False
    use_lsmr: bool = False
    low_memory: bool | None = None

    def _counts_effects(self, scores: Scores, context: Context) -> bool:
        return True

    def _dimensions(self, scores: Scores) -> list[Array]:
        return []

    def _spared(self, scores: Scores, context: Context) -> int:
        """How many of the effects that PanelOLS counts use no degree of freedom.

        They repeat other effects, or lie within the clusters.
        """
        dimensions = self._dimensions(scores)
        if not (dimensions or context._has_others or self.exact_df):
            return 0
        groupings = context._groupings()
        nested = [
            codes
            for codes in groupings
            if dimensions and all(is_nested(codes, d) for d in dimensions)
        ]
        # A constant stays counted, as it would be without the nested effects.
        spared = max(effects_rank(nested) - 1, 0)
        if context._has_others or self.exact_df:
            spared += panelols_count(groupings) - effects_rank(groupings)
        return spared

    def _cautions(self, scores: Scores, context: Context) -> list[str]:
        divisor = self._divisor(scores, context)
        if self.exact_df or divisor > context.df_resid:
            return []
        exact = divisor + self._spared(scores, context)
        if exact < _MISCOUNT * divisor:
            return []
        return [
            f"PanelOLS's rule leaves {divisor:,} degrees of freedom. Without the "
            "effects that repeat others or lie within the clusters there are "
            f"{exact:,}, so these standard errors are too large. Pass exact_df=True "
            "for that count."
        ]

    def _divisor(self, scores: Scores, context: Context) -> int:
        if check_flag("exact_df", self.exact_df):
            free = (
                context.df_resid if self.debiased else scores.nobs - context.n_effects
            )
            return free + self._spared(scores, context)
        counted = check_flag("count_effects", self.count_effects)
        if check_flag("auto_df", self.auto_df):
            counted = self._counts_effects(scores, context)
        free = context.df_resid + context.n_effects if self.debiased else scores.nobs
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
    _needs_additive_errors = _serial_free = True

    def estimate(self, fit: Scores, context: Context) -> Estimate:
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
    _serial_free = True

    def estimate(self, fit: Scores, context: Context) -> Estimate:
        return Estimate(sandwich(fit))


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
    cluster_df : bool
        Test against t(G - 1), as Stata does, for the least G.
    exact_df : bool
        Count the effects by their rank, and leave out those that lie within the
        clusters. All of PanelOLS's types take it.

    Examples
    --------
    >>> from ifepanel import PanelIFE, simulate
    >>> data = simulate.gong_kim(25, 20, rng=0).data
    >>> model = PanelIFE.from_formula("y ~ x", data, n_factors=1)
    >>> model.fit("clustered", cluster_entity=True).cov_kwds["cluster_entity"]
    True
    """

    description = "Standard errors allow for any correlation within clusters."
    _options_for_t: ClassVar[str] = "cluster_df=True and group_debias=True"

    clusters: Any = None
    cluster_entity: bool = False
    cluster_time: bool = False
    group_debias: bool = False
    cluster_df: bool = False

    def _dimensions(self, scores: Scores) -> list[Array]:
        """Each dimension's codes for the rows."""
        given = [] if self.clusters is None else list(self.clusters)
        # A user's own type, which holds clusters on the grid, may pass them on.
        given = [codes[scores.observed] if codes.ndim > 1 else codes for codes in given]
        if check_flag("cluster_entity", self.cluster_entity):
            given.append(scores.entities)
        if check_flag("cluster_time", self.cluster_time):
            given.append(scores.periods)
        if len(given) > 2:
            raise ValueError(
                f"Only one-way and two-way clustering are supported; got {len(given)} "
                "dimensions from clusters, cluster_entity and cluster_time."
            )
        return given

    def _ignores_serial(self, scores: Scores) -> bool:
        return not self.cluster_entity and not any(
            is_nested(scores.entities, codes) for codes in self._dimensions(scores)
        )

    def _counts_effects(self, scores: Scores, context: Context) -> bool:
        """A single effect that the clusters nest uses none of their freedom."""
        dimensions, effects = self._dimensions(scores), context._groupings()
        if len(effects) != 1 or context._has_slopes or not dimensions:
            return True
        return not all(is_nested(effects[0], codes) for codes in dimensions)

    def estimate(self, fit: Scores, context: Context) -> Estimate:
        influence = fit.row_influence()
        dimensions = self._dimensions(fit)
        counts = [int(codes.max()) + 1 for codes in dimensions]
        if 1 in counts:
            raise ValueError("Clustering needs at least two clusters; there is one.")
        if not dimensions:
            note = "No clusters were given, so each observation is its own cluster."
            return Estimate(gram(influence), notes=(note,))
        cov = sum(self._one_way(influence, codes) for codes in dimensions)
        details = {"Clusters": " and ".join(map(str, counts))}
        if len(dimensions) == 2:
            both = dimensions[0].astype(np.int64) * counts[1] + dimensions[1]
            cov = cov - self._one_way(
                influence, np.unique(both, return_inverse=True)[1]
            )
        notes, reference = [], None
        if check_flag("cluster_df", self.cluster_df):
            reference = Reference.student(min(counts) - 1)
        elif min(counts) < _FEW_CLUSTERS:
            notes.append(
                f"With only {min(counts)} clusters, these tests reject far too often. "
                f"Pass {self._options_for_t} for t(G - 1), or use "
                "cov_type='bootstrap' with scheme='wild' and multiplier='webb'."
            )
            warn(notes[0], InferenceWarning)
        return Estimate(np.asarray(cov), {}, details, tuple(notes), reference)

    def _one_way(self, influence: Array, codes: Array) -> Array:
        count, size = int(codes.max()) + 1, len(codes)
        cov = clustered_products(influence, codes)
        if check_flag("group_debias", self.group_debias):
            cov *= count / (count - 1) * (size - 1) / size
        return cov


@dataclass(frozen=True, kw_only=True)
class _LagWindow(_PanelOLSType):
    kernel: str | None = None
    bandwidth: float | None = None

    def _ignores_serial(self, scores: Scores) -> bool:
        return self.bandwidth == 0

    def _long_run(
        self, scores: Scores, strips: Iterable[Array], pooled: bool
    ) -> Estimate:
        """Sum (K, series, T) strips' autocovariances; as in PanelOLS, gaps close up."""
        from linearmodels.iv.covariance import KERNEL_LOOKUP

        n_periods = len(scores._cells.calendar("This covariance"))
        name = "bartlett" if self.kernel is None else str(self.kernel).lower()
        bandwidth = float(newey_west_lags(n_periods))
        if self.bandwidth is not None:
            bandwidth = check_number("bandwidth", self.bandwidth)
        if pooled and bandwidth >= n_periods:
            raise ValueError(
                f"bandwidth must be below the number of periods, {n_periods}; got "
                f"{bandwidth:g}."
            )
        weights = choose("kernel", name, KERNEL_LOOKUP)(bandwidth, n_periods - 1)
        by_lag = Kernel(name, lambda lag: weights[lag.astype(int)], len(weights) - 1)
        cov = sum(
            weighted_products(s, None, over_periods(np.arange(s.shape[2]), by_lag, 1))
            for s in strips
        )
        details = {"Kernel": name, "Bandwidth": f"{bandwidth:g}"}
        options = {"kernel": name, "bandwidth": bandwidth}
        return Estimate(np.asarray(cov), options, details)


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

    def estimate(self, fit: Scores, context: Context) -> Estimate:
        totals = fit._cells.by_period(fit.row_influence())
        return self._long_run(fit, [totals[:, None]], pooled=True)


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

    def estimate(self, fit: Scores, context: Context) -> Estimate:
        cells = fit._cells
        longest = int(cells.entity_counts.max())
        closed = Cells(
            (cells.shape[0], longest), cells.entities * longest + cells.ranks(), None
        )
        strips = closed.strips(fit.row_influence(), axis=0)
        return self._long_run(fit, strips, pooled=cells.shape[0] == 1)
