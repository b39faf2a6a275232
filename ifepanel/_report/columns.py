"""Read one column of a table from our results, linearmodels' or statsmodels'."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ifepanel._report.foreign import estimates_of, first_attribute


@dataclass(frozen=True)
class Column:
    """Estimates by variable, and the facts that go beneath them."""

    estimates: pd.DataFrame
    outcome: str
    effects: list[str]
    facts: dict[str, str]
    # Dummies or absorbed groups that may be the entities or the periods.
    has_unnamed_effects: bool

    @property
    def has_usual_method(self) -> bool:
        """Whether the method goes without saying, or the covariance names it."""
        return self.facts.get("Method") in (None, "ls", "ml", self.facts["Covariance"])


def read_column(name: str, result: Any) -> Column:
    estimates = estimates_of(name, result)
    effects = list(getattr(result, "included_effects", []))
    facts = _facts(result)
    is_panel = "Periods (T)" in facts or {"Entity", "Time"} & set(effects)
    has_groups = (
        effects
        or type(result.model).__name__ == "AbsorbingLS"
        or any("[T." in variable for variable in estimates.index)
    )
    unnamed = bool(has_groups and not is_panel)
    return Column(estimates, _outcome(result.model), effects, facts, unnamed)


def _outcome(model: Any) -> str:
    if hasattr(model, "endog_names"):
        return str(model.endog_names)
    return str(first_attribute(model.dependent, "vars", "cols")[0])


def _facts(result: Any) -> dict[str, str]:
    facts = {"Covariance": str(first_attribute(result, "cov_type", "_cov_type") or "")}
    if hasattr(result, "bias_correction") and hasattr(result, "n_periods"):
        facts["Method"] = getattr(result, "_method_label", result.method)
        facts["Bias correction"] = " + ".join(result.bias_correction) or "None"
        facts["Entities (N)"] = str(result.n_entities)
        facts["Periods (T)"] = str(result.n_periods)
    elif hasattr(result, "entity_info"):
        facts["Factors"] = "0"
        facts["Entities (N)"] = str(int(result.entity_info["total"]))
        facts["Periods (T)"] = str(int(result.time_info["total"]))
    elif corrections := getattr(result, "bias_correction", ()):
        facts["Bias correction"] = " + ".join(corrections)
    if hasattr(result, "n_factors"):
        facts["Factors"] = str(result.n_factors)
    if hasattr(result, "n_treated"):
        facts["Treated entities"] = str(result.n_treated)
    facts["Observations"] = str(int(result.nobs))
    if hasattr(result, "rsquared"):
        facts["R-squared"] = f"{result.rsquared:.3f}"
    return facts
