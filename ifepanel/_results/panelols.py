"""The attributes of PanelOLS's results, under its names."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from ifepanel._core.typing import Array
from ifepanel._results.base import PanelResults
from ifepanel._results.hypotheses import Reference, wald_statistic
from ifepanel._results.statistics import group_sizes, measures_of_fit, pooled_ssr

_SLOPES_ARE_ZERO = "All parameters ex. constant are zero"


def _measure(name: str, doc: str) -> Any:
    getter: Callable[[Any], float] = lambda self: self._measures[name]  # noqa: E731
    return property(getter, doc=doc)


class PanelOLSAttributes(PanelResults):
    """Measures of fit describe the uncorrected fit, whose residuals they use."""

    _SAVED = (
        *PanelResults._SAVED,
        "ssr",
        "s2",
        "n_factors",
        "entity_info",
        "time_info",
        "other_info",
        "_measures",
        "_slope_contrasts",
        "_bread",
        "_n_effects",
    )

    ssr: float
    s2: float
    n_factors: int
    resid: pd.Series
    _bread: Array
    _n_effects: int

    @cached_property
    def _measures(self) -> dict[str, float]:
        grid, params = self.model._grid, self.params_uncorrected.to_numpy()
        measures = measures_of_fit(grid, params, self.resid.to_numpy())
        testable = self._n_effects > 0 and not self.n_factors
        return measures | {"pooled_ssr": pooled_ssr(grid) if testable else math.nan}

    rsquared = _measure("rsquared", "R-squared net of the additive effects.")
    rsquared_inclusive = _measure("rsquared_inclusive", "R-squared of the whole model.")
    rsquared_within = _measure("rsquared_within", "R-squared of X.b within entities.")
    rsquared_between = _measure("rsquared_between", "R-squared of X.b in entity means.")
    rsquared_overall = _measure("rsquared_overall", "R-squared of X.b alone.")
    corr_squared_within = _measure("corr_squared_within", "Stata's within R-squared.")
    corr_squared_between = _measure(
        "corr_squared_between", "Stata's between R-squared."
    )
    corr_squared_overall = _measure(
        "corr_squared_overall", "Stata's overall R-squared."
    )
    total_ss = _measure("total_ss", "The sum of squares net of the additive effects.")
    llf = loglik = _measure("llf", "The Gaussian log-likelihood.")

    @property
    def rsquared_adj(self) -> float:
        """``rsquared``, adjusted for the slopes and the factor parameters."""
        available = self.nobs - self._n_effects - len(self.params) + self.df_model
        return float(1 - (1 - self.rsquared) * available / self.df_resid)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting effects and factor parameters."""
        return float(2 * (self.nobs - self.df_resid) - 2 * self.llf)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting effects and factor parameters."""
        return float(math.log(self.nobs) * (self.nobs - self.df_resid) - 2 * self.llf)

    @property
    def scale(self) -> float:
        """The residual variance ``ssr / df_resid``."""
        return self.ssr / self.df_resid

    @property
    def resid_ss(self) -> float:
        """PanelOLS's name for ``ssr``."""
        return self.ssr

    @property
    def model_ss(self) -> float:
        """``total_ss`` less ``ssr``."""
        return float(self.total_ss - self.ssr)

    @property
    def name(self) -> str:
        """The estimator's name."""
        return "PanelIFE"

    @property
    def variance_decomposition(self) -> pd.Series:
        """The variance of y - X.b due to the effects and factors, and the rest."""
        effects, resid = (self._measures[f"variance_{n}"] for n in ("effects", "resid"))
        share = effects / (effects + resid) if effects + resid > 0 else 0.0
        labels = ["Effects", "Residual", "Percent due to Effects"]
        return pd.Series([effects, resid, share], labels, name="Variance Decomposition")

    @cached_property
    def entity_info(self) -> pd.Series:
        """Observations per entity."""
        codes = self.model._rows.index.entity_codes
        return group_sizes(codes, "Observations per entity")

    @cached_property
    def time_info(self) -> pd.Series:
        """Observations per period."""
        codes = self.model._rows.index.period_codes
        return group_sizes(codes, "Observations per time period")

    @cached_property
    def other_info(self) -> pd.DataFrame | None:
        """Observations per category of the other effects."""
        rows = self.model._rows
        sizes = [
            group_sizes(codes, f"Observations per group ({name})")
            for codes, name in zip(rows.groups, rows.group_names, strict=True)
        ]
        return pd.DataFrame(sizes) if sizes else None

    @cached_property
    def _slope_contrasts(self) -> Array:
        """Restrictions that leave only the constant."""
        constant, identity = self.model._grid.constant, np.eye(len(self.params))
        if constant is None:
            return identity
        inside = constant != 0
        among = null_space(constant[None, inside]).T @ identity[inside]
        return np.vstack([identity[~inside], among])

    def _slopes_wald(self, cov: Array) -> float:
        matrix = self._slope_contrasts
        if not len(matrix):
            return math.nan
        gap = matrix @ self.params.to_numpy()
        wald, rank = wald_statistic(gap, matrix @ cov @ matrix.T, quiet=True)
        return wald if rank == len(matrix) else math.nan

    @property
    def fvalue(self) -> float:
        """The F statistic for all slopes, under the result's covariance."""
        return self._slopes_wald(self._cov) / max(self.df_model, 1)

    @property
    def f_pvalue(self) -> float:
        """The p-value of ``fvalue``."""
        count = max(self.df_model, 1)
        return self._reference(count).wald_pvalue(self.fvalue * count, count)

    @property
    def f_statistic(self) -> Any:
        """The test of all slopes under homoskedastic, uncorrelated errors."""
        wald = self._slopes_wald(self._bread * self.scale)
        name = "Model F-statistic (homoskedastic)"
        return _statistic(wald, self.df_model, Reference(df=self.df_resid), name)

    @property
    def f_statistic_robust(self) -> Any:
        """The test of all slopes under the result's covariance."""
        reference = self._reference(max(self.df_model, 1))
        name = "Model F-statistic (robust)"
        return _statistic(self._slopes_wald(self._cov), self.df_model, reference, name)

    @property
    def f_pooled(self) -> Any:
        """The test that the additive effects are zero, in a model without factors."""
        from linearmodels.shared.hypotheses import InapplicableTestStatistic

        name, pooled = "Pooled F-statistic", self._measures["pooled_ssr"]
        count = self.nobs - self.df_resid - self.df_model - 1
        if math.isnan(pooled) or count <= 0 or self.ssr == 0:
            reason = "The test needs a model with effects and without factors"
            return InapplicableTestStatistic(reason=reason, name=name)
        wald, reference = (pooled - self.ssr) / self.scale, Reference(df=self.df_resid)
        return _statistic(wald, count, reference, name, "Effects are zero")


def _statistic(
    wald: float,
    count: int,
    reference: Reference,
    name: str,
    null: str = _SLOPES_ARE_ZERO,
) -> Any:
    from linearmodels.shared.hypotheses import InvalidTestStatistic, WaldTestStatistic

    if math.isnan(wald):
        reason = "The model has no slopes, or their covariance is singular"
        return InvalidTestStatistic(reason, name=name)
    wald /= reference.scale
    if math.isinf(reference.df):
        return WaldTestStatistic(wald, null, count, name=name)
    return WaldTestStatistic(wald / count, null, count, reference.df, name=name)
