"""The result of ``spatial_hac``."""

import copy
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from ifepanel._core.typing import Array
from ifepanel._results.base import PanelResults
from ifepanel._results.hypotheses import read_restriction, wald_statistic
from ifepanel._results.saving import Saveable
from ifepanel._spatial.bootstrap import Draws, bootstrap_pvalue
from ifepanel._spatial.hosts import Host

# What the covariance does not affect, and so can be read from the original result.
_SHARED = frozenset(
    """aic bic deviance estimated_effects fitted_values fittedvalues llnull loglik
    prsquared resid resids rsquared rsquared_adj rsquared_between rsquared_overall
    rsquared_within ssr wresid wresids""".split()  # noqa: SIM905
)


@dataclass(frozen=True)
class _Description(Saveable, kind="SpatialHACModel"):
    """The names that summaries and table tools ask a model for."""

    name: str
    endog_names: str
    exog_names: list[str]
    terms: dict[str, list[str]]
    constant: int | None

    __reduce__ = Saveable.__reduce__

    @property
    def _rows(self) -> Self:
        return self

    def _without_data(self) -> Self:
        return self

    def _to_state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)


@dataclass(frozen=True, eq=False)
class _BootstrapQuantiles:
    """Stands in for SciPy's distribution in the intervals of a ``t_test``."""

    draws: Draws
    matrix: Array

    def ppf(self, probability: float, *_: Any) -> Array:
        return self.draws.critical_values(self.matrix, 2 * (1 - probability))


class SpatialHACResults(PanelResults, kind="SpatialHACResults"):
    """A model's estimates with spatial HAC inference; see :func:`spatial_hac`.

    It answers to statsmodels' names (``bse``, ``tvalues``, ``cov_params()``) and to
    linearmodels' (``std_errors``, ``tstats``, ``cov``). Residuals, fitted values and
    measures of fit are those of ``original``.

    Attributes
    ----------
    params : Series
    cov_kwds : dict
        Every option as it was resolved, the chosen ``bandwidth`` among them.
    original : fitted result or None
        The result that was passed in, with its own standard errors. It is not saved.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> from ifepanel import distance, simulate, spatial_hac
    >>> data = simulate.kim_cross_section(100, rho=0.5, psi=0.3, rng=0).data
    >>> fitted = smf.ols("y ~ x", data).fit()
    >>> grid = distance.euclidean(["row", "column"])
    >>> result = spatial_hac(fitted, grid, 4, bootstrap="wild")
    >>> float(result.t_test("x = 0").pvalue)
    0.001
    """

    _title = "Spatial HAC Results"
    _SAVED = (*PanelResults._SAVED, "_bootstrap")
    original: Any = None

    def __init__(
        self,
        original: Any,
        host: Host,
        cov: Array,
        draws: Draws | None,
        cov_kwds: dict[str, Any],
        details: dict[str, str],
        notes: Sequence[str],
    ) -> None:
        names, params = host.params.index.tolist(), host.params.to_numpy()
        use_t = cov_kwds["debiased"] and draws is None
        super().__init__(
            _Description(host.name, host.dependent, names, host.terms, host.constant),
            params.copy(),
            params.copy(),
            cov,
            references=[(1.0, host.df_resid if use_t else math.inf)],
            nobs=len(host.scores),
            df_model=len(names) - (host.constant is not None),
            df_resid=round(host.df_resid),
            converged=bool(getattr(original, "converged", True)),
            cov_type="spatial_hac",
            cov_kwds=cov_kwds,
            bias_correction=(),
            included_effects=list(getattr(original, "included_effects", [])),
            details=details,
            notes=notes,
        )
        self.original = original
        self._bootstrap = None if draws is None else tuple(draws)

    def __getattr__(self, name: str) -> Any:
        if name in _SHARED:
            return getattr(self._original(name), name)
        raise AttributeError(f"SpatialHACResults has no attribute {name!r}.")

    def _original(self, name: str) -> Any:
        if self.original is None:
            raise AttributeError(
                f"{name} needs the original result, which is not saved."
            )
        return self.original

    @property
    def n_entities(self) -> int:
        """The number of distinct locations."""
        return int(self._details["Locations"])

    def _facts(self) -> tuple[dict[str, str], dict[str, str]]:
        model = {
            "Dep. Variable": self.model.endog_names,
            "Model": self.model.name,
            "No. Observations": str(self.nobs),
            "Df Residuals": str(self.df_resid),
        }
        if self.included_effects:
            model["Effects"] = ", ".join(self.included_effects)
        return model, {"Covariance": self.cov_type} | self._details

    @property
    def llf(self) -> float:
        """The log-likelihood of ``original``."""
        return float(getattr(self.original, "llf", math.nan))

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """The predictions of ``original``."""
        return self._original("predict").predict(*args, **kwargs)

    def get_margeff(self, *args: Any, **kwargs: Any) -> Any:
        """Marginal effects of a logit, probit or GLM, with spatial HAC errors."""
        twin = copy.copy(self._original("get_margeff")._results)
        twin.cov_params_default, twin._cache = self.cov_params_default, {}
        return twin.get_margeff(*args, **kwargs)

    def _slopes_test(self) -> ContrastResults:
        constant = [] if self.model.constant is None else [self.model.constant]
        return self.f_test(np.delete(np.eye(len(self.params)), constant, axis=0))

    @property
    def fvalue(self) -> float:
        """The spatial HAC F statistic for all coefficients but the intercept."""
        return float(self._slopes_test().fvalue) if self.df_model else math.nan

    @property
    def f_pvalue(self) -> float:
        """The p-value of ``fvalue``."""
        return float(self._slopes_test().pvalue) if self.df_model else math.nan

    @property
    def _draws(self) -> Draws | None:
        return None if self._bootstrap is None else Draws(*self._bootstrap)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the bootstrap if there was one."""
        if self._draws is None:
            return super().pvalues
        drawn = self._draws.absolute_t(np.eye(len(self.params)))
        return self._labelled(bootstrap_pvalue(drawn, np.abs(self.tvalues.to_numpy())))

    def _interval(self, alpha: float) -> Array:
        if self._draws is None:
            return super()._interval(alpha)
        critical = self._draws.critical_values(np.eye(len(self.params)), alpha)
        margins = np.outer(critical * self.bse.to_numpy(), [-1, 1])
        return np.asarray(self.params.to_numpy()[:, None] + margins)

    def _bootstrap_matrix(self, hypothesis: Any, *overrides: Any) -> Array:
        if any(override is not None for override in overrides):
            raise ValueError(
                "A bootstrap test cannot take another covariance or distribution. Call "
                "spatial_hac without bootstrap=."
            )
        return read_restriction(hypothesis, list(self.params.index))[0]

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each row of a restriction, such as ``"x1 = x2, x3 = 1"``, by itself."""
        test = super().t_test(r_matrix, cov_p, use_t)
        if self._draws is not None:
            matrix = self._bootstrap_matrix(r_matrix, cov_p, use_t)
            drawn = self._draws.absolute_t(matrix)
            test.pvalue = np.squeeze(bootstrap_pvalue(drawn, np.abs(test.statistic)))
            test.dist = _BootstrapQuantiles(self._draws, matrix)
        return test

    def wald_test(
        self,
        r_matrix: Any = None,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
        **linearmodels: Any,
    ) -> ContrastResults:
        """Test all rows of a restriction jointly, in either library's syntax."""
        test = super().wald_test(
            r_matrix, cov_p, invcov, use_f, df_constraints, scalar, **linearmodels
        )
        if self._draws is not None:
            forms = (
                r_matrix,
                linearmodels.get("restriction"),
                linearmodels.get("formula"),
            )
            hypothesis = next(form for form in forms if form is not None)
            matrix = self._bootstrap_matrix(hypothesis, cov_p, invcov, df_constraints)
            drawn = [
                wald_statistic(matrix @ error, matrix @ cov @ matrix.T, quiet=True)[0]
                for error, cov in zip(*self._draws, strict=True)
            ]
            wald = test.statistic * getattr(test, "df_num", 1)
            test.pval = float(bootstrap_pvalue(np.array(drawn), wald))
            test.pvalue = np.float64(test.pval)
        return test
