"""The variance that allows only for differences in variance between entities."""

from dataclasses import dataclass

import numpy as np

from ifepanel._core.linalg import combine, gram
from ifepanel._fit.fit import Fit
from ifepanel._tuning.context import Context
from ifepanel.covariance._base import CovarianceType, Estimate


@dataclass(frozen=True, kw_only=True)
class EntityHeteroskedastic(CovarianceType):
    """``"hr"``: Gong and Kim's equation 3.9.

    The middle matrix is the sum over i and t of s_i^2 Z_it Z_it', where s_i^2 is
    entity i's mean squared residual.

    Examples
    --------
    >>> from ifepanel import PanelIFE, simulate
    >>> data = simulate.gong_kim(25, 20, rng=0).data
    >>> PanelIFE.from_formula("y ~ x", data, n_factors=1).fit("hr").cov_kwds
    {'debiased': False}
    """

    description = (
        "Standard errors allow each entity its own variance, but no correlation."
    )

    def estimate(self, fit: Fit, context: Context) -> Estimate:
        squares = np.einsum("it,it->i", fit.resid, fit.resid)
        scaled = combine(fit.bread, fit.projected)
        scaled *= np.sqrt(squares / fit.observed.sum(axis=1))[:, None]
        return Estimate(gram(scaled))
