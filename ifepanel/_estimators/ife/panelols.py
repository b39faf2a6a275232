"""The attributes of PanelOLS's results, under its names."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from ifepanel._base.diagnostics.correlations import pesaran_cd
from ifepanel._base.results import PanelResults
from ifepanel._core.linalg import quadratic_form
from ifepanel._core.typing import Array
from ifepanel._covariance.reference import Reference
from ifepanel._estimators.ife.panel import FactorPanel
from ifepanel._estimators.ife.statistics import group_sizes, measures_of_fit, pooled_ssr

_SLOPES_ARE_ZERO = "All parameters ex. constant are zero"


def _measure(name: str, doc: str) -> Any:
    getter: Callable[[Any], float] = lambda self: self._measures[name]  # noqa: E731
    return property(getter, doc=doc)


class PanelOLSAttributes(PanelResults[FactorPanel]):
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
        grid, params = self._panel.grid, self.params_uncorrected.to_numpy()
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
        codes = self._panel.rows.index.entity_codes
        return group_sizes(codes, "Observations per entity")

    @cached_property
    def time_info(self) -> pd.Series:
        """Observations per period."""
        codes = self._panel.rows.index.period_codes
        return group_sizes(codes, "Observations per time period")

    @cached_property
    def other_info(self) -> pd.DataFrame | None:
        """Observations per category of the other effects."""
        rows = self._panel.rows
        sizes = [
            group_sizes(codes, f"Observations per group ({name})")
            for codes, name in zip(rows.groups, rows.group_names, strict=True)
        ]
        return pd.DataFrame(sizes) if sizes else None

    @cached_property
    def _slope_contrasts(self) -> Array:
        """Restrictions that leave only the constant."""
        constant, identity = self._panel.grid.constant, np.eye(len(self.params))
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
        wald, rank = quadratic_form(gap, matrix @ cov @ matrix.T)
        return wald if rank == len(matrix) else math.nan

    @property
    def fvalue(self) -> float:
        """The F statistic for all slopes, under the result's covariance."""
        return self._slopes_wald(self._cov) / max(self.df_model, 1)

    @property
    def f_pvalue(self) -> float:
        """The p-value of ``fvalue``."""
        count = max(self.df_model, 1)
        matrix = self._slope_contrasts
        cov = matrix @ self._cov @ matrix.T
        if math.isnan(wald := self.fvalue * count):
            return math.nan
        return self._reference.wald_pvalue(wald, count, matrix, cov)

    @property
    def f_statistic(self) -> Any:
        """The test of all slopes under homoskedastic, uncorrelated errors."""
        wald = self._slopes_wald(self._bread * self.scale)
        name = "Model F-statistic (homoskedastic)"
        return _statistic(wald, self.df_model, Reference.student(self.df_resid), name)

    @property
    def f_statistic_robust(self) -> Any:
        """The test of all slopes under the result's covariance."""
        name = "Model F-statistic (robust)"
        wald, reference = self._slopes_wald(self._cov), self._reference
        test = _statistic(wald, self.df_model, reference, name)
        if not reference.is_tabulated:
            # linearmodels reads its p-value off this distribution.
            test.dist = _FixedTail(self.f_pvalue)
        return test

    @property
    def f_pooled(self) -> Any:
        """The test that the additive effects are zero, in a model without factors."""
        from linearmodels.shared.hypotheses import InapplicableTestStatistic

        name, pooled = "Pooled F-statistic", self._measures["pooled_ssr"]
        count = self.nobs - self.df_resid - self.df_model - 1
        if math.isnan(pooled) or count <= 0 or self.ssr == 0:
            reason = "The test needs a model with effects and without factors"
            return InapplicableTestStatistic(reason=reason, name=name)
        wald, reference = (
            (pooled - self.ssr) / self.scale,
            Reference.student(self.df_resid),
        )
        return _statistic(wald, count, reference, name, "Effects are zero")

    @property
    def pesaran_cd(self) -> Any:
        """Pesaran's CD test, where neither time effects nor factors bias it."""
        from linearmodels.shared import hypotheses

        if not hasattr(hypotheses, "NormalTestStatistic"):
            raise AttributeError("pesaran_cd needs linearmodels 7.1. Upgrade it.")
        name, index = "Pesaran CD test", self._panel.rows.index
        resid = index.sort(self.resid.to_numpy())
        if terms := self._panel.common_terms():
            reason = (
                f"The {name} is not applicable to models with {terms}, which bias "
                "it (Juodis and Reese, 2022). Use test_cross_sectional_dependence."
            )
        elif math.isnan(statistic := pesaran_cd(index.cells, resid)):
            reason = "The test needs at least two entities with two common periods."
        else:
            null = "Errors are uncorrelated between entities"
            return hypotheses.NormalTestStatistic(statistic, null, name=name)
        return hypotheses.InapplicableTestStatistic(reason=reason, name=name)


class _FixedTail(NamedTuple):
    pvalue: float

    def sf(self, statistic: float) -> float:
        return self.pvalue

    def cdf(self, statistic: float) -> float:
        return 1 - self.pvalue

    def ppf(self, levels: Any) -> Array:
        return np.full(len(levels), np.nan)


def _statistic(
    wald: float,
    count: int,
    reference: Reference,
    name: str,
    null: str = _SLOPES_ARE_ZERO,
) -> Any:
    from linearmodels.shared.hypotheses import InvalidTestStatistic, WaldTestStatistic

    if math.isnan(wald):
        reason = "The model has no regressors to test, or their covariance is singular"
        return InvalidTestStatistic(reason, name=name)
    scale, df = reference(count)
    wald /= scale
    if math.isinf(df):
        return WaldTestStatistic(wald, null, count, name=name)
    return WaldTestStatistic(wald / count, null, count, df, name=name)
