"""The eigenvalues of y - X.b, which show how many factors it holds."""

from dataclasses import replace

import numpy as np

from ifepanel._core.linalg import combine
from ifepanel._core.typing import Array
from ifepanel._factors.descent import Stopping
from ifepanel._factors.fit import Fit
from ifepanel._factors.least_squares import least_squares


def spectrum(fit: Fit, ssr: Array) -> Array:
    """Descending eigenvalues of R'R / NT, for R net of the additive effects.

    ``fit`` has the most factors, and ``ssr`` is that of each number up to it. Missing
    cells and general weights give a factor structure full rank. There each factor's
    fall in the sum of squares stands for its eigenvalue, as it equals it otherwise.
    """
    design, count = fit._design, min(fit._design.free_shape)
    if design.scales is not None:
        resid = design.span().residual(design.y - combine(fit.params, design.x))
        return _eigenvalues(resid)[:count] / resid.size
    leftover = replace(design, y=design.unweigh(fit.resid), x=design.x[:0], level=None)
    next_fall = fit.ssr - least_squares(leftover, 1, Stopping(1e-5, 50)).ssr
    tail = _eigenvalues(fit.resid)[: count - fit.n_factors]
    values = np.append(-np.diff(ssr), tail * next_fall / tail[0])
    return np.asarray(np.sort(np.maximum(values, 0))[::-1] / fit.nobs)


def _eigenvalues(matrix: Array) -> Array:
    matrix = matrix if matrix.shape[1] <= matrix.shape[0] else matrix.T
    return np.asarray(np.maximum(np.linalg.eigvalsh(matrix.T @ matrix)[::-1], 0))
