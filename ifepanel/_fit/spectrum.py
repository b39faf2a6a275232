"""The eigenvalues of y - X.b, which show how many factors it holds."""

import numpy as np

from ifepanel._core.linalg import combine
from ifepanel._core.typing import Array
from ifepanel._effects.design import Design


def spectrum(design: Design, params: Array) -> Array:
    """Descending eigenvalues of R'R / nobs, for R net of the additive effects.

    With missing cells, each cross-product is the mean over the rows that hold both
    columns. Filling with zeros would add noise that grows with the factors.
    """
    resid = design.span().residual(design.y - combine(params, design.x))
    seen = design.observed
    if resid.shape[1] > resid.shape[0]:
        resid, seen = resid.T, seen.T
    products = resid.T @ resid
    if not design.is_complete:
        common = seen.T.astype(float) @ seen
        products *= len(resid) / np.maximum(common, 1)
    values = np.linalg.eigvalsh(products)[::-1][: min(design.free_shape)]
    return np.asarray(np.maximum(values, 0) / resid.size)
