"""The eigenvalues of y - X.b, which show how many factors it holds."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ifepanel._core.linalg import combine
from ifepanel._core.typing import Array
from ifepanel._factors.descent import Stopping
from ifepanel._factors.fit import Fit
from ifepanel._factors.least_squares import least_squares


def spectrum(fit: Fit, before: Fit, ssr: Array) -> Array:
    """Descending eigenvalues of R'R / NT, for R net of the additive effects.

    ``fit`` has the most factors, ``before`` one fewer, and ``ssr`` is that of each
    number. Missing cells and general weights give a factor structure full rank. There
    each factor's fall in the sum of squares stands for its eigenvalue.
    """
    design, resid, _ = fit._held
    count = min(design.free_shape)
    if design.scales is not None:
        resid = design.span().residual(design.y - combine(fit.params, design.x))
        return _eigenvalues(resid)[:count] / resid.size
    # A factor lowers the sum more when the others are refitted, as the last one shows.
    next_fall = _fall(fit) * (before.ssr - fit.ssr) / _fall(before)
    tail = _eigenvalues(design.layout.matrix(resid))[: count - fit.n_factors]
    values = np.append(-np.diff(ssr), tail * next_fall / tail[0])
    return np.asarray(np.sort(np.maximum(values, 0))[::-1] / fit.nobs)


def _fall(fit: Fit) -> float:
    """What one factor fits of the residuals."""
    design, resid, _ = fit._held
    leftover = replace(design, y=design.unweigh(resid), x=design.x[:0], level=None)
    return fit.ssr - least_squares(leftover, 1, Stopping(1e-5, 50)).ssr


def _eigenvalues(matrix: Any) -> Array:
    matrix = matrix if matrix.shape[1] <= matrix.shape[0] else matrix.T
    squares = matrix.T @ matrix
    squares = squares.toarray() if sparse.issparse(squares) else squares
    return np.asarray(np.maximum(np.linalg.eigvalsh(squares)[::-1], 0))
