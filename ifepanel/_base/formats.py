"""Bring the state that an earlier release saved up to the current format.

A step takes a kind and its decoded state, in which nested objects are already current.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from ifepanel._covariance.reference import DrawnEstimates, DrawnStatistics, Reference

State: TypeAlias = dict[str, Any]
# Builds an object of the given kind from a current state.
Builder: TypeAlias = Callable[[str, State], Any]

_LINKS = {"PanelProbit": "probit", "PanelLogit": "logit"}


def _from_1(kind: str, state: State, build: Builder) -> State:
    """Format 2 gives the model and its results one panel, and one reference."""
    if kind == "PanelIFE" or kind in _LINKS:
        state["rows"]["blocks"] = {}
        coding = state["rows"]["coding"] or {"expressions": {}}
        for expression in coding["expressions"].values():
            expression["inner"] = {}
        if kind == "PanelIFE":
            return {"panel": build("FactorPanel", state)}
        effects = {"entity": True, "time": state.pop("time_effects"), "trends": 0}
        state["effects"] = effects | {"known_factors": None, "singletons": True}
        return {"panel": build("BinaryPanel", state | {"link_name": _LINKS[kind]})}
    if kind == "SpatialHACModel":
        return state

    state["params"] = state["params"].rename("parameter")
    table = tuple(tuple(entry) for entry in state.pop("_references"))
    state["_reference"] = Reference(table=table)
    if (drawn := state.pop("_t_draws", None)) is not None:
        state["_reference"] = DrawnStatistics(table=table, absolute_t=drawn)
    if (drawn := state.pop("_bootstrap", None)) is not None:
        state["_reference"] = DrawnEstimates(
            table=table, shifts=drawn[0], covs=drawn[1]
        )
    if kind == "SpatialHACResults":
        return state | {"method": state["model"].name}
    state |= {"_panel": state["model"]._panel, "_kept_arguments": {}}
    state.setdefault("_seed", None)
    if kind != "PanelIFEResults":
        return state | {"method": "ml"}
    reweighed = state["cov_type"] in ("gls", "fgls")
    state["_kept_arguments"] = state["_solver"]
    return state | {"method": state["cov_type"] if reweighed else "ls"}


# The step from each version to the next.
UPGRADES = {1: _from_1}
