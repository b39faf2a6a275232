"""Read one column of a table from our results, linearmodels' or statsmodels'."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._report.foreign import estimates_of, first_attribute

_MANY_DUMMIES = 3


@dataclass(frozen=True)
class Column:
    """Estimates by variable, and the facts that go beneath them."""

    estimates: pd.DataFrame
    outcome: str
    effects: list[str]
    facts: dict[str, str]
    # Of "Entity" and "Time", those that its dummies or other effects may amount to.
    possible_effects: set[str]

    @property
    def has_usual_method(self) -> bool:
        """Whether the method goes without saying, or the covariance names it."""
        return self.facts.get("Method") in (None, "ls", "ml", self.facts["Covariance"])


def read_column(name: str, result: Any) -> Column:
    estimates = estimates_of(name, result)
    effects = list(getattr(result, "included_effects", []))
    facts = _facts(result)
    possible = _possible_effects(result, estimates.index, effects, facts)
    return Column(estimates, _outcome(result.model), effects, facts, possible)


def _possible_effects(
    result: Any, names: pd.Index, effects: list[str], facts: dict[str, str]
) -> set[str]:
    sizes = {"Entity": facts.get("Entities (N)"), "Time": facts.get("Periods (T)")}
    model = getattr(getattr(result, "original", None), "model", result.model)
    grouped = any(
        e.startswith("Other Effect") or e.endswith(" effects") for e in effects
    )
    if grouped or type(model).__name__ == "AbsorbingLS":
        return set(sizes)
    coded = sum(name.endswith("]") for name in names)
    dummies = max(coded, _count_dummies(model))
    if not all(sizes.values()):
        return set(sizes) if coded or dummies >= _MANY_DUMMIES else set()
    return {
        effect for effect, size in sizes.items() if 1 < int(size or 0) <= dummies + 1
    }


def _count_dummies(model: Any) -> int:
    try:
        held = first_attribute(model.exog, "values2d", "ndarray")
    except (AttributeError, ValueError):  # the model has no data, or no longer
        return 0
    exog = np.asarray(model.exog if held is None else held)
    if exog.ndim != 2:
        return 0
    return int(
        np.sum(((exog == 0) | (exog == 1)).all(axis=0) & (exog == 0).any(axis=0))
    )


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
    elif "Factors" in (details := getattr(result, "_details", {})):
        facts["Factors"] = details["Factors"]
    if hasattr(result, "n_treated"):
        facts["Treated entities"] = str(result.n_treated)
    facts["Observations"] = str(int(result.nobs))
    if hasattr(result, "rsquared"):
        facts["R-squared"] = f"{result.rsquared:.3f}"
    return facts
