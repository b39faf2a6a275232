"""Tables of mean effects, with pointwise intervals and uniform bands."""

import numpy as np
import pandas as pd
from scipy import stats

from ifepanel._core.checks import check_probability, listing, warn
from ifepanel._core.linalg import square_root
from ifepanel._core.typing import Array
from ifepanel._estimators.counterfactual.estimands import EffectPrecision, Estimand
from ifepanel._estimators.counterfactual.imputation import Imputation
from ifepanel.exceptions import InferenceWarning

_BAND_DRAWS = 20_000


def figures(
    fit: Imputation, estimand: Estimand, precision: EffectPrecision
) -> pd.DataFrame:
    """What a table at any level is made from."""
    means, errors = estimand.means(fit), precision.errors
    # A mean that no draw can move, such as a lone entity's, has no error to report.
    rounding = 1e-9 * np.abs(fit.gaps).max()
    columns = {
        "estimate": means,
        "std_error": np.where(errors > rounding, errors, np.nan),
        "df": precision.df,
        "count": estimand.sums(1.0 * (fit.weights > 0)).astype(int),
    }
    return pd.DataFrame(columns, estimand.labels)


def with_intervals(
    table: pd.DataFrame, alpha: float, cov: Array | None = None
) -> pd.DataFrame:
    """Given the rows' covariance, also a band that covers all of them at once."""
    alpha = check_probability("alpha", alpha)
    estimate, error, df = (table[name] for name in ("estimate", "std_error", "df"))
    if (lone := df.isna() & error.notna()).any():
        warn(
            f"The row(s) {listing(table.index[lone])} rest on one treated entity, or "
            "nearly so. Resampling misses its own noise, so their standard errors are "
            "too small, and they have no intervals. Fit without cov_type.",
            InferenceWarning,
        )
    columns = {"pvalue": 2 * stats.t.sf(np.abs(estimate / error), df)}
    levels = {"": alpha}
    if cov is not None:
        known = (error.notna() & df.notna()).to_numpy()
        levels["band_"] = _level_of_each(cov[np.ix_(known, known)], alpha)
    for prefix, level in levels.items():
        margin = stats.t.isf(level / 2, df) * error
        columns[f"{prefix}lower"] = estimate - margin
        columns[f"{prefix}upper"] = estimate + margin
    return table[["estimate", "std_error"]].assign(**columns, count=table["count"])


def _level_of_each(cov: Array, alpha: float) -> float:
    """The level at which the largest of correlated normals has level ``alpha``."""
    if len(cov) < 2:
        return alpha
    root = square_root(cov)[0] / np.sqrt(cov.diagonal())[:, None]
    # The symmetric root does not depend on the signs that an eigensolver picks.
    left, values, _ = np.linalg.svd(root, full_matrices=False)
    draws = np.random.default_rng(0).standard_normal((_BAND_DRAWS, len(cov)))
    largest = np.abs(draws @ (left * values) @ left.T).max(axis=1)
    level = 2 * stats.norm.sf(np.quantile(largest, 1 - alpha))
    return float(np.clip(level, alpha / len(cov), alpha))
