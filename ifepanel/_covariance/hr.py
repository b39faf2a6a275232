"""The variance that allows only for differences in variance between entities."""

from dataclasses import dataclass

import numpy as np

from ifepanel._core.linalg import gram
from ifepanel._core.scores import Scores
from ifepanel._covariance.base import Estimate, ScoreCovariance
from ifepanel._covariance.context import Context


@dataclass(frozen=True, kw_only=True)
class EntityHeteroskedastic(ScoreCovariance):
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
    _needs_additive_errors = _serial_free = True

    def estimate(self, fit: Scores, context: Context) -> Estimate:
        cells = fit._cells
        variances = cells.by_entity(fit.row_resid**2) / cells.entity_counts
        scaled = fit.row_sensitivity()
        scaled *= cells.repeat(np.sqrt(variances))
        return Estimate(gram(scaled))
