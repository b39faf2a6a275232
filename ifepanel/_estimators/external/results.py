"""The result of ``spatial_hac``."""

import copy
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from ifepanel._base.results import Report, ReportedResults
from ifepanel._base.saving import Saveable
from ifepanel._core.typing import Array
from ifepanel._covariance.reference import Reference
from ifepanel._estimators.external.hosts.base import Host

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

    def _to_state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)


class SpatialHACResults(ReportedResults, kind="SpatialHACResults"):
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
    _level_names = (None, None)
    model: _Description
    original: Any = None

    def __init__(
        self,
        original: Any,
        host: Host,
        cov: Array,
        reference: Reference,
        cov_kwds: dict[str, Any],
        details: dict[str, str],
        notes: Sequence[str],
    ) -> None:
        names, params = host.params.index.tolist(), host.params.to_numpy()
        report = Report(
            names=names,
            params=params,
            uncorrected=np.array(getattr(original, "params_uncorrected", params)),
            cov=cov,
            reference=reference,
            method=host.name,
            nobs=len(host.influence),
            df_model=len(names) - (host.constant is not None),
            df_resid=round(host.df_resid),
            converged=bool(getattr(original, "converged", True)),
            cov_type="spatial_hac",
            cov_kwds=cov_kwds,
            bias_correction=tuple(getattr(original, "bias_correction", ())),
            included_effects=list(getattr(original, "included_effects", host.effects)),
            details=details,
            notes=notes,
        )
        model = _Description(
            host.name, host.dependent, names, host.terms, host.constant
        )
        super().__init__(model, report)
        self.original = original

    @property
    def _terms(self) -> dict[str, list[str]]:
        return self.model.terms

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
        """Marginal effects of a statsmodels model, with spatial HAC errors."""
        twin: Any = copy.copy(getattr(self._original("get_margeff"), "_results", None))
        if isinstance(twin, ReportedResults) or not hasattr(twin, "get_margeff"):
            raise TypeError(
                "get_margeff needs a statsmodels result that has it. For ifepanel's "
                "models, pass cov_type='phac' to fit and ask that result."
            )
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
