"""What every panel model shares: its rows, its names, and saving."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from statsmodels.base.model import Model

from ifepanel._core.checks import check_integer, listing
from ifepanel._core.typing import Array
from ifepanel._panel.expressions import caller_namespace
from ifepanel._panel.rows import Rows
from ifepanel._results.hypotheses import by_name
from ifepanel._results.saving import Saveable


def formula_namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names that a formula may use, for the caller of ``from_formula``."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        namespace: Mapping[str, Any] = eval_env.namespace
        return namespace
    return caller_namespace(check_integer("eval_env", eval_env, 0) + 1)


class PanelModel(Saveable, Model):  # type: ignore[misc]
    """A statsmodels model over validated rows.

    statsmodels' own constructor is not called: it would check and copy the data a
    second time, without knowing about panels.
    """

    _rows: Rows

    def _set_rows(self, rows: Rows) -> None:
        names = rows.x_names
        if len(set(names)) < len(names):
            repeated = dict.fromkeys(name for name in names if names.count(name) > 1)
            raise ValueError(
                f"More than one regressor is named {listing(repeated)}. Rename them."
            )
        self._rows = rows

    @property
    def formula(self) -> str | None:
        """The formula, if the model has one."""
        return self._rows.formula

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._rows.y_name

    @property
    def exog_names(self) -> list[str]:
        """The regressors' names."""
        return list(self._rows.x_names)

    @property
    def endog(self) -> Array | None:
        """The outcome in the rows used, read-only."""
        return _read_only(self._rows.y) if len(self._rows.y) else None

    @property
    def exog(self) -> Array | None:
        """The (rows, regressors) matrix in the rows used, read-only."""
        return _read_only(self._rows.x.T) if len(self._rows.y) else None

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels' tools look up."""
        names = self.exog_names
        return SimpleNamespace(
            ynames=self.endog_names,
            xnames=names,
            param_names=names,
            cov_names=names,
            row_labels=self._rows.index.row_labels,
            frame=self._rows.source.frame,
        )

    def predict(self, params: Any, exog: Any = None, *, data: Any = None) -> Array:
        """X times ``params``, for the model's rows or for new data."""
        exog, params = data if exog is None else exog, by_name(params, self.exog_names)
        if exog is None:
            self._need_data("predict without new data")
            x = self._rows.x
        else:
            x = self._rows.regressors_for(exog, caller_namespace(0))[0]
        return np.asarray(np.asarray(params, dtype=float) @ x)

    def __repr__(self) -> str:
        rows = self._rows
        described = rows.formula or f"{rows.y_name} on {len(rows.x)} regressor(s)"
        size = "{} entities, {} periods".format(*rows.index.shape)
        return f"<{type(self).__name__}: {described}; {size}>"

    def _need_data(self, action: str) -> None:
        if not len(self._rows.y):
            raise DataRemovedError(
                f"{action} needs the data, which remove_data has freed. Fit again, or "
                "keep a result with its data."
            )

    def _without_data(self) -> Self:
        model = self._from_state(self._to_state())
        # Unlike a saved model, this one can keep the user's own functions.
        model._rows = self._rows.without_data()
        return model

    def _to_state(self) -> dict[str, Any]:
        """Subclasses add their settings."""
        return {"rows": self._rows.to_state()}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        model = object.__new__(cls)
        model._rows = Rows.from_state(state["rows"])
        return model


class DataRemovedError(ValueError, AttributeError):
    """Also an AttributeError, so that table tools see ``resid`` as absent."""


def _read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view
