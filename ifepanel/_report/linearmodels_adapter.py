"""A result in the form that ``linearmodels.panel.compare`` accepts."""

from types import SimpleNamespace
from typing import Any

from linearmodels.panel.results import PanelResults


class LinearmodelsAdapter(PanelResults):  # type: ignore[misc]
    """Passes linearmodels' type check, and takes every value from our result.

    Its own constructor is not called: that would recompute inference from a
    covariance alone, and lose the reference distribution.
    """

    def __init__(self, result: Any) -> None:
        effects = list(result.included_effects)
        if result.n_factors:
            effects.append(f"Factors ({result.n_factors})")
        dependent = SimpleNamespace(vars=[result.model.endog_names])
        model = SimpleNamespace(dependent=dependent, formula=result.model.formula)
        object.__getattribute__(self, "__dict__").update(
            _result=result,
            model=model,
            included_effects=effects,
            _cov_type=result.cov_type,
            conf_int=lambda level=0.95: result.conf_int(level=level),
        )

    def __getattribute__(self, name: str) -> Any:
        own = object.__getattribute__(self, "__dict__")
        if name in own or name.startswith("_"):
            return object.__getattribute__(self, name)
        return getattr(own["_result"], name)

    def __reduce__(self) -> Any:
        return self._result.to_linearmodels, ()
