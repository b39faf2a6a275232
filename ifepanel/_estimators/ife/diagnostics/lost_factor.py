"""A cheap check for a factor that least squares has put into the coefficients.

Such a factor acts through the regressors' dominant directions. So the estimate from
those directions then differs from the estimate from all the others.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ifepanel._core.linalg import combine, flatten, leading_directions, quadratic_form
from ifepanel._core.scores import RowScores
from ifepanel._core.typing import Array
from ifepanel._covariance.cluster_cs import cluster_cs
from ifepanel._factors.fit import Fit

_DIRECTIONS = 3
_SAMPLED = 300
_ABOVE_NOISE = 1.5
_ALL_OF_IT = 1e-3
_SIZE = 0.005


def has_lost_factor(fit: Fit) -> bool:
    slopes = fit._slopes
    if not (fit.n_factors and len(slopes)):
        return False
    root = np.linalg.cholesky(fit.bread[np.ix_(slopes, slopes)]).T
    design, _, projected = fit._held
    if design.rows is None:
        rows, columns = (slice(None, None, size // _SAMPLED + 1) for size in fit.shape)
        if not _dominant(
            np.vstack(list(combine(root, projected[:, rows, columns][slopes])))
        ).size:
            return False
    basis = combine(root, projected[slopes])
    if design.rows is None:
        directions = _dominant(basis.reshape(-1, fit.shape[1]))
        along = basis @ directions @ directions.T * fit.observed
    else:
        layout = design.layout
        directions = _dominant(sparse.vstack(list(map(layout.matrix, basis))))
        exposures = layout.times(basis, directions)
        along = np.array([layout.outer(side, directions) for side in exposures])
    shares, turn = np.linalg.eigh(flatten(along) @ flatten(basis).T)
    # A regressor that lies wholly inside those directions, or outside, tells nothing.
    split = (shares > _ALL_OF_IT) & (shares < 1 - _ALL_OF_IT)
    if not split.any():
        return False
    contrasts = combine(turn.T[split], along) - combine((turn * shares).T[split], basis)
    weights = design.gather(contrasts)
    gaps = weights @ fit.row_resid
    scores = RowScores(gaps, weights, fit.row_resid, fit._cells, None, fit.n_factors)
    found = cluster_cs(scores, design.effects.known_loadings.shape[1])
    wald, count = quadratic_form(gaps, found.cov)
    matrix = np.eye(len(gaps))
    return bool(
        count and found.reference.wald_pvalue(wald, count, matrix, found.cov) < _SIZE
    )


def _dominant(matrix: Any) -> Array:
    """The directions over time in which the matrix is clearly larger than noise."""
    values, directions = leading_directions(
        matrix, min(_DIRECTIONS, matrix.shape[1] // 3)
    )
    total = np.linalg.norm(matrix.data if sparse.issparse(matrix) else matrix) ** 2
    edge = total * sum(size**-0.5 for size in matrix.shape) ** 2
    return directions[:, values > _ABOVE_NOISE * edge]
