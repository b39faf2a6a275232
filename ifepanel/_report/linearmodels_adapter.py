"""A result in the form that ``linearmodels.panel.compare`` accepts."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from linearmodels.panel.covariance import HomoskedasticCovariance
from linearmodels.panel.results import PanelResults

from ifepanel._covariance.base import COV_TYPES
from ifepanel._covariance.panelols import Unadjusted


class _ModelAdapter:
    """The model, with what linearmodels' tools read from one of their own."""

    def __init__(self, model: Any) -> None:
        self._model = model
        if model.exog is None:  # after remove_data
            self.dependent = SimpleNamespace(vars=[model.endog_names])

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    @property
    def _constant_index(self) -> int:
        return int(np.ptp(self._model.exog, axis=0).argmin())

    @property
    def _is_weighted(self) -> bool:
        return bool(np.ptp(self._model.weights.values2d))


class LinearmodelsAdapter(PanelResults):  # type: ignore[misc]
    """Passes linearmodels' type check, and takes every value from our result.

    Its own constructor is not called: that would recompute inference from a
    covariance alone, and lose the reference distribution.
    """

    def __init__(self, result: Any) -> None:
        effects = list(result.included_effects)
        if result.n_factors:
            effects.append(f"Factors ({result.n_factors})")
        model = _ModelAdapter(result.model)
        unadjusted = COV_TYPES.get(result.cov_type) is Unadjusted
        # linearmodels' Hausman test reads the type of the covariance from here.
        kind = HomoskedasticCovariance if unadjusted else object
        object.__getattribute__(self, "__dict__").update(
            _result=result,
            model=model,
            included_effects=effects,
            _cov_type="Unadjusted" if unadjusted else result.cov_type,
            _deferred_cov=SimpleNamespace(__self__=object.__new__(kind)),
            conf_int=lambda level=0.95: result.conf_int(level=level),
        )

    def __getattribute__(self, name: str) -> Any:
        own = object.__getattribute__(self, "__dict__")
        if name in own or name.startswith("_"):
            return object.__getattribute__(self, name)
        return getattr(own["_result"], name)

    def __reduce__(self) -> Any:
        return self._result.to_linearmodels, ()
