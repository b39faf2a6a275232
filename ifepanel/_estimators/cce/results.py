"""The results of :class:`ifepanel.PanelCCE`."""

from functools import cached_property
from typing import Any

import pandas as pd

from ifepanel._base.slopes_results import SlopesResults
from ifepanel._estimators.cce.methods import PooledCCE
from ifepanel._estimators.cce.panel import AveragesPanel
from ifepanel._report.summary import format_number


class PanelCCEResults(SlopesResults[AveragesPanel], kind="PanelCCEResults"):
    """Estimates and inference with common correlated effects.

    Attributes
    ----------
    params : Series
        The pooled coefficients, or the mean of the entities' own.
    entity_params, entity_bse : DataFrame
        The jackknife corrects these only in a mean group.
    resid : Series
        Net of the effects and the averages; in a mean group, from each entity's own
        regression.
    ssr : float
    method, cov_type : str

    Examples
    --------
    >>> from ifepanel import PanelCCE, simulate
    >>> data = simulate.gong_kim(49, 40, rng=0).data
    >>> result = PanelCCE.from_formula("y ~ x", data).fit(method="mean_group")
    >>> result.entity_params.shape, result.averages.shape
    ((49, 1), (40, 2))
    """

    _title = "Panel Regression with Common Correlated Effects"
    _pooled_method = PooledCCE
    _SAVED = (*SlopesResults._SAVED, "averages")

    @cached_property
    def averages(self) -> pd.DataFrame:
        """The cross-sectional averages that were used, by period."""
        return self._panel.averages.copy()

    def _arguments_beside(self, options: dict[str, Any]) -> dict[str, Any]:
        """Another covariance must not move the estimate, so the jackknife stays."""
        kept = {"bias_correction": list(self.bias_correction)}
        return super()._arguments_beside(options) | kept

    @property
    def _method_label(self) -> str:
        return f"CCE {self.method}" if self._panel.averaged else self.method

    def _facts(self) -> tuple[dict[str, str], dict[str, str]]:
        model, method = super()._facts()
        model["Variables averaged"] = str(len(self._panel.averaged))
        if self._panel.average_lags:
            model["Lags of averages"] = str(self._panel.average_lags)
        model["Sum sq. resid."] = format_number(self.ssr)
        return model, method
