"""Read one column of a table from our results, linearmodels' or statsmodels'."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._results.base import PanelResults


@dataclass(frozen=True)
class Column:
    """Estimates by variable, and the facts that go beneath them."""

    estimates: pd.DataFrame
    outcome: str
    effects: list[str]
    facts: dict[str, str]


def read_column(name: str, result: Any) -> Column:
    errors = _first(result, "bse", "std_errors")
    if errors is None or not hasattr(result, "pvalues"):
        raise TypeError(
            f"{name!r} is a {type(result).__name__}, not a fitted result of ifepanel, "
            "linearmodels or statsmodels. If it is a model, call .fit() first."
        )
    if np.ndim(result.params) != 1:
        raise TypeError(f"{name!r} has several equations, which compare cannot show.")
    labelled = isinstance(result.params, pd.Series)
    names = result.params.index if labelled else result.model.exog_names
    values = {
        "params": result.params,
        "std_errors": errors,
        "tstats": _first(result, "tvalues", "tstats"),
        "pvalues": result.pvalues,
    }
    estimates = pd.DataFrame(
        {key: np.asarray(v) for key, v in values.items()}, [str(n) for n in names]
    )
    if estimates.index.has_duplicates:
        raise ValueError(f"{name!r} has several coefficients of one name. Rename them.")
    effects = list(getattr(result, "included_effects", []))
    return Column(estimates, _outcome(result.model), effects, _facts(result))


def _first(result: Any, *names: str) -> Any:
    return next(
        (getattr(result, name) for name in names if hasattr(result, name)), None
    )


def _outcome(model: Any) -> str:
    if hasattr(model, "endog_names"):
        return str(model.endog_names)
    return str(_first(model.dependent, "vars", "cols")[0])


def _facts(result: Any) -> dict[str, str]:
    facts = {"Covariance": str(_first(result, "cov_type", "_cov_type") or "")}
    if isinstance(result, PanelResults):
        facts["Bias correction"] = " + ".join(result.bias_correction) or "None"
        facts["Entities (N)"] = str(result.n_entities)
        facts["Periods (T)"] = str(result.n_periods)
    elif hasattr(result, "entity_info"):
        facts["Factors"] = "0"
        facts["Entities (N)"] = str(int(result.entity_info["total"]))
        facts["Periods (T)"] = str(int(result.time_info["total"]))
    if hasattr(result, "n_factors"):
        facts["Factors"] = str(result.n_factors)
    facts["Observations"] = str(int(result.nobs))
    if hasattr(result, "rsquared"):
        facts["R-squared"] = f"{result.rsquared:.3f}"
    return facts
