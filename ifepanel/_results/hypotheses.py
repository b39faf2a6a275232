"""Linear restrictions, and tests of them against a reference distribution."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from ifepanel._core.checks import listing, warn
from ifepanel._core.typing import Array
from ifepanel.exceptions import InferenceWarning


@dataclass(frozen=True)
class Reference:
    """A Wald statistic over its q restrictions is ``scale`` times F(q, ``df``)."""

    scale: float = 1.0
    df: float = math.inf

    def t_distribution(self) -> tuple[Any, tuple[float, ...]]:
        """SciPy's distribution and arguments for a t statistic."""
        spread = (0.0, math.sqrt(self.scale))
        if math.isinf(self.df):
            return stats.norm, spread
        return stats.t, (self.df, *spread)

    def t_pvalue(self, statistic: Array) -> Array:
        distribution, arguments = self.t_distribution()
        return np.asarray(2 * distribution.sf(np.abs(statistic), *arguments))

    def critical_value(self, alpha: float) -> float:
        distribution, arguments = self.t_distribution()
        return float(distribution.isf(alpha / 2, *arguments))

    def wald_pvalue(self, wald: float, count: int) -> float:
        if math.isinf(self.df):
            return float(stats.chi2.sf(wald / self.scale, count))
        return float(stats.f.sf(wald / count / self.scale, count, self.df))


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
    effect: Array, null: Array, cov: Array, reference: Reference, df_resid: float
) -> ContrastResults:
    sd = np.sqrt(np.maximum(np.diag(cov), 0))
    t = ratio(effect - null, sd)
    if math.isinf(reference.df):
        result = ContrastResults(
            effect=effect, statistic=t, sd=sd, df_denom=df_resid, distribution="norm"
        )
    else:
        result = ContrastResults(effect=effect, t=t, sd=sd, df_denom=reference.df)
    if reference.scale != 1:
        result.dist, result.dist_args = reference.t_distribution()
        result.pvalue = np.squeeze(reference.t_pvalue(t))
    return result


def wald_statistic(gap: Array, cov: Array, quiet: bool = False) -> tuple[float, int]:
    """The statistic, and the rank of the covariance, judged free of units."""
    units = np.sqrt(np.abs(np.diag(cov)))
    units[units == 0] = 1
    values, vectors = np.linalg.eigh(cov / np.outer(units, units))
    kept = values > 1e-11 * max(values.max(), 0)
    rank = int(kept.sum())
    if rank < len(gap) and not quiet:
        warn(
            f"The covariance of the {len(gap)} restrictions has rank {rank}, so only "
            "that many combinations of them are tested.",
            InferenceWarning,
        )
    along = vectors[:, kept].T @ (gap / units)
    return (float(np.sum(along**2 / values[kept])) if rank else math.nan), rank


def wald_contrast(
    wald: float, count: int, reference: Reference, use_f: bool
) -> ContrastResults:
    """Either form of the statistic; the p-value follows the reference distribution."""
    count = max(count, 1)
    if use_f:
        result = ContrastResults(F=wald / count, df_num=count, df_denom=reference.df)
        result.dist_args = (count, reference.df, 0.0, reference.scale)
    else:
        result = ContrastResults(statistic=wald, df_denom=count, distribution="chi2")
    result.pvalue = np.float64(reference.wald_pvalue(wald, count))
    result.stat, result.pval = result.statistic, float(result.pvalue)
    return result
