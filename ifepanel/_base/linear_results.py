"""The results of a linear estimator that needs none of its own."""

from typing import Any, ClassVar

import pandas as pd

from ifepanel._base.panel import P
from ifepanel._base.results import Outcome, PanelResults
from ifepanel._data.namespaces import caller_namespace


class LinearResults(PanelResults[P], kind="LinearResults"):
    """Estimates, inference, residuals and predictions."""

    _title = "Panel Regression"
    _SAVED_ROWS: ClassVar[tuple[str, ...]] = ("_resid",)

    def __init__(self, model: Any, panel: P, outcome: Outcome) -> None:
        super().__init__(model, panel, outcome.report)
        resid, roots = outcome.estimation.row_resid, panel.root_weights
        self._resid = panel.rows.index.unsort(resid if roots is None else resid / roots)

    @property
    def resid(self) -> pd.Series:
        """The outcome less X.b and the effects."""
        self._panel.need_data("resid")
        return self._by_row(self._resid.copy(), "residual")

    @property
    def fittedvalues(self) -> pd.Series:
        """The outcome less ``resid``."""
        return (self._panel.rows.y - self.resid).rename("fitted")

    def predict(self, exog: Any = None) -> pd.Series:
        """X times ``params``, for the fitted rows or for new ones."""
        rows, params = self._panel.rows, self.params.to_numpy()
        if exog is None:
            self._panel.need_data("predict without new data")
            return self._by_row(params @ rows.x, "predictions")
        x, frame = rows.regressors_for(exog, caller_namespace(0))
        return pd.Series(params @ x, frame.index, name="predictions")
