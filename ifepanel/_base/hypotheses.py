"""Linear restrictions, and tests of them against a reference distribution."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import optimize
from statsmodels.stats.contrast import ContrastResults

from ifepanel._core.checks import listing, warn
from ifepanel._core.linalg import quadratic_form
from ifepanel._core.typing import Array
from ifepanel._covariance.reference import Reference
from ifepanel.exceptions import InferenceWarning

_HUGE = 1e16


@dataclass(frozen=True, eq=False)
class _Quantiles:
    """Stands in for SciPy's distribution in the intervals of a ``t_test``."""

    reference: Reference
    matrix: Array
    errors: Array

    def ppf(self, probability: float, *_: Any) -> Array:
        alpha = 2 * (1 - probability)
        return self.reference.critical_values(alpha, self.matrix, self.errors)


def read_restriction(given: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """R and q of R b = q, from any form that statsmodels accepts."""
    if isinstance(given, tuple) and len(given) == 2:
        given = by_name(given[0], names), np.squeeze(given[1])
    elif isinstance(given, str):
        given = _as_named(given, names)
    elif isinstance(given, list) and all(isinstance(item, str) for item in given):
        given = [_as_named(item, names) for item in given]
    else:
        given = by_name(given, names)
    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(given)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(
            f"The restriction cannot be read: {getattr(error, 'message', error)}. "
            f"Write it as 'a = b, c = 0' or as a matrix with {len(names)} columns. "
            f"The coefficients are {listing(names, 12)}."
        ) from None
    return constraint.coefs, constraint.constants.ravel()


def by_name(values: Any, names: Sequence[str]) -> Any:
    """A Series or a frame's columns in the order of ``names``; absent ones are zero."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    labels = values.axes[-1]
    if not any(isinstance(label, str) for label in labels):
        return values.to_numpy()
    if unknown := [label for label in labels if label not in names]:
        raise ValueError(
            f"There is no coefficient named {listing(unknown)}. The coefficients are "
            f"{listing(names, 12)}."
        )
    return values.reindex(list(names), axis=values.ndim - 1, fill_value=0).to_numpy()


def _as_named(text: str, names: Sequence[str]) -> str:
    """Accept a name in backticks, and a term spaced as it was in the formula."""
    for name in names:
        if not any(f"`{name}`" in other and other in text for other in names):
            text = text.replace(f"`{name}`", name)
        if "(" in name and name not in text:
            loose = r"\s*".join(map(re.escape, name.replace(" ", "")))
            text = re.sub(loose, name.replace("\\", "\\\\"), text)
    return text


def ratio(numerator: Array, denominator: Array) -> Array:
    """NaN where a standard error is zero: an infinite t would look significant."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.nan))


def t_contrast(
    matrix: Array,
    effect: Array,
    null: Array,
    cov: Array,
    reference: Reference,
    df_resid: float,
) -> ContrastResults:
    sd = np.sqrt(np.maximum(np.diag(cov), 0))
    t, (scale, df) = ratio(effect - null, sd), reference(1)
    if math.isinf(df):
        result = ContrastResults(
            effect=effect, statistic=t, sd=sd, df_denom=df_resid, distribution="norm"
        )
    else:
        result = ContrastResults(effect=effect, t=t, sd=sd, df_denom=df)
    if not reference.is_tabulated:
        result.dist, result.dist_args = _Quantiles(reference, matrix, sd), ()
    elif scale != 1:
        result.dist, result.dist_args = reference.t_distribution()
    else:
        return result
    result.pvalue = np.squeeze(reference.pvalues(t, matrix, sd))
    return result


def wald_statistic(gap: Array, cov: Array) -> tuple[float, int]:
    """The statistic, and the number of combinations that it tests."""
    wald, rank = quadratic_form(gap, cov)
    if rank < len(gap):
        warn(
            f"The covariance of the {len(gap)} restrictions has rank {rank}, so only "
            "that many combinations of them are tested.",
            InferenceWarning,
        )
    return wald, rank


class WaldContrast(ContrastResults):  # type: ignore[misc]
    """Also has the attributes of PanelOLS's test, which is the chi-squared form."""

    null = "Linear equality constraint is valid"
    df_denom: Any
    stat: float
    df: int
    dist_name: str
    _tail: Callable[[float], float]

    @property
    def pval(self) -> float:
        return self._tail(self.stat)

    @property
    def critical_values(self) -> dict[str, float]:
        """Of ``stat``; infinite at a size that the test cannot reach."""

        def at(size: float) -> float:
            if self._tail(_HUGE) > size:
                return math.inf
            root = optimize.brentq(
                lambda s: self._tail(s * s) - size, 0, _HUGE**0.5, xtol=1e-13
            )
            return float(root**2)

        return {f"{size:.0%}": at(size) for size in (0.1, 0.05, 0.01)}


def wald_contrast(
    wald: float,
    count: int,
    matrix: Array,
    cov: Array,
    reference: Reference,
    use_f: bool,
) -> ContrastResults:
    """Either form of the statistic; the p-value follows the reference distribution."""
    count = max(count, 1)
    scale, df = reference.f_form(count, matrix)
    if use_f:
        result = WaldContrast(F=wald / count, df_num=count, df_denom=df)
        result.dist_args = (count, df, 0.0, scale)
    else:
        result = WaldContrast(statistic=wald, df_denom=count, distribution="chi2")
    plain = reference.is_tabulated and scale == 1
    chi_squared = Reference() if plain else reference
    own = reference if use_f else chi_squared
    result.pvalue = np.float64(own.wald_pvalue(wald, count, matrix, cov))
    result.stat, result.df = wald, count
    result.dist_name = f"chi2({count})" if plain else f"{reference.saved_as}({count})"
    result._tail = partial(chi_squared.wald_pvalue, count=count, matrix=matrix, cov=cov)
    return result
