"""How strongly the instruments move each regressor, given the other regressors."""

import numpy as np

from ifepanel._core.cells import Cells
from ifepanel._core.typing import Array
from ifepanel._estimators.iv.panel import InstrumentsPanel


def pooled_strength(cells: Cells, basis: Array, x: Array, columns: list[int]) -> Array:
    """(F, partial R-squared) of some regressors, for orthonormal (L, n) instruments.

    As in Sanderson and Windmeijer (2016), what the other regressors' first stages
    explain is removed. F is Montiel Olea and Pflueger's (2013), clustered by entity.
    """
    moments, figures = basis @ x.T, []
    for k in columns:
        others = np.delete(np.arange(len(x)), k)
        directions, factor = np.linalg.qr(moments[:, others])
        slopes = np.linalg.solve(factor, directions.T @ moments[:, k])
        own = x[k] - slopes @ x[others]
        explained = moments[:, k] - moments[:, others] @ slopes
        noise = cells.by_entity(basis * (own - explained @ basis))
        noise -= directions @ (directions.T @ noise)
        signal = explained @ explained
        figures.append(
            [
                signal / max(np.sum(noise**2), 1e-300 * signal, 1e-300),
                signal / (own @ own),
            ]
        )
    return np.reshape(figures, (len(columns), 2))


def entity_strength(panel: InstrumentsPanel) -> Array:
    """The medians of the same figures in the entities' own first stages."""
    (first, _), fits = panel.first_stages, panel.entity_fits
    cells, figures = fits.cells, []
    excluded = first.ranks - len(fits.x) + 1
    free = fits.free - excluded + 1
    for k in panel.endogenous:
        signal = 1 / cells.by_entity(fits.sensitivity[k] ** 2)
        noise = np.maximum(
            cells.by_entity(first.residual(fits.x[k]) ** 2), 1e-30 * signal
        )
        f = np.where(free > 0, signal / excluded * free / noise, 0)
        figures.append([np.median(f), np.median(signal / (signal + noise))])
    return np.reshape(figures, (len(figures), 2))
