"""Moon and Weidner's (2017) correction for predetermined regressors."""

from dataclasses import dataclass

import numpy as np

from ifepanel._base.correction import DYNAMIC, Bias, Correction
from ifepanel._core.cells import typical_step
from ifepanel._core.checks import check_integer
from ifepanel._core.linalg import flatten
from ifepanel._covariance.context import Context
from ifepanel._estimators.ife.incidental import Side
from ifepanel._factors.fit import Fit
from ifepanel._space.kernels import newey_west_lags


@dataclass(frozen=True)
class Dynamic(Correction):
    """-D^-1 times the sum over t < s <= t + lags of P_ts E_it X_is.

    P projects on the factors, entity effects and known factors, so the term
    includes Nickell's bias.
    """

    terms = (DYNAMIC,)

    dynamic_lags: int | None = None

    def estimate(self, fit: Fit, context: Context) -> Bias:
        design = fit._design
        times = design.calendar("The dynamic correction")
        lags = newey_west_lags(len(times)) * typical_step(times)
        if self.dynamic_lags is not None:
            lags = check_integer(
                "dynamic_lags", self.dynamic_lags, 1, times[-1] - times[0]
            )
        side = Side.time(fit)
        carried = np.zeros(side.resid.shape)
        for column in range(side.basis.shape[1]):
            levered, basis = (
                side.resid * side.leverage(column),
                side.weighted_basis(column),
            )
            for lag in range(1, min(lags + 1, len(times))):
                near = (times[lag:] - times[:-lag] <= lags)[:, None]
                carried[lag:] += near * basis[lag:] * levered[:-lag]
        score = np.zeros(len(fit.params))
        score[design.slopes] = -flatten(design.within()[1:]) @ carried.T.ravel()
        return Bias(
            fit.bread @ score, {"dynamic_lags": lags}, {"Dynamic lags": str(lags)}
        )
