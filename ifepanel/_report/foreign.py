"""Read the estimates of any result: ours, linearmodels' or statsmodels'."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd


def first_attribute(value: Any, *names: str) -> Any:
    """The first of the named attributes that exists, or None."""
    return next((getattr(value, name) for name in names if hasattr(value, name)), None)


def named_results(results: Any) -> dict[str, Any]:
    """One result, a list or a dict, as a dict."""
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, Sequence) else [results]
        results = {f"({number})": result for number, result in enumerate(listed, 1)}
    if not results:
        raise ValueError("Give at least one result.")
    return {str(name): result for name, result in results.items()}


def estimates_of(name: str, result: Any, alpha: float = 0.05) -> pd.DataFrame:
    """Coefficients, standard errors, tests and intervals, by variable."""
    errors = first_attribute(result, "bse", "std_errors")
    if errors is None or not hasattr(result, "pvalues"):
        raise TypeError(
            f"{name!r} is a {type(result).__name__}, not a fitted result of ifepanel, "
            "linearmodels or statsmodels. If it is a model, call .fit() first. "
            "statsmodels' marginal effects cannot be read."
        )
    if np.ndim(result.params) != 1:
        raise TypeError(f"{name!r} has several equations, which are not supported.")
    size = {"alpha": alpha} if hasattr(result, "bse") else {"level": 1 - alpha}
    lower, upper = np.asarray(result.conf_int(**size)).reshape(-1, 2).T
    columns = {
        "params": result.params,
        "std_errors": errors,
        "tstats": first_attribute(result, "tvalues", "tstats"),
        "pvalues": result.pvalues,
        "lower": lower,
        "upper": upper,
    }
    labelled = isinstance(result.params, pd.Series)
    names = [
        str(n) for n in (result.params.index if labelled else result.model.exog_names)
    ]
    if len(set(names)) < len(names):
        raise ValueError(f"{name!r} has several coefficients of one name. Rename them.")
    return pd.DataFrame({key: np.asarray(v) for key, v in columns.items()}, names)
