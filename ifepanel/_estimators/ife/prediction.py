"""X times the coefficients, with its uncertainty."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ifepanel._core.checks import check_probability
from ifepanel._core.typing import Array
from ifepanel._covariance.reference import Reference


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """What ``get_prediction`` returns, under statsmodels' names."""

    predicted_mean: Array
    se_mean: Array
    row_labels: pd.Index
    _x: Array
    _reference: Reference

    @property
    def predicted(self) -> Array:
        return self.predicted_mean

    @property
    def se(self) -> Array:
        return self.se_mean

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Intervals for X times the coefficients."""
        if obs:
            raise ValueError(
                "obs=True is not available: a new observation also has effects and "
                "factors, whose uncertainty is not estimated."
            )
        known, critical = ~np.isnan(self.se_mean), np.full(len(self.se_mean), np.nan)
        critical[known] = self._reference.critical_values(
            check_probability("alpha", alpha), self._x[known], self.se_mean[known]
        )
        return self.predicted_mean[:, None] + np.outer(critical * self.se_mean, [-1, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        values = np.column_stack(
            [self.predicted_mean, self.se_mean, self.conf_int(alpha=alpha)]
        )
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, self.row_labels, names)
