"""Bai's (2009) Hausman test of additive against interactive effects."""

import numpy as np
from scipy import linalg, stats

from ifepanel._base.diagnostics.outcome import DiagnosticTest
from ifepanel._factors.fit import Fit


def hausman(additive: Fit, interactive: Fit, df_resid: int) -> DiagnosticTest:
    """Both fits have the same regressors, and the interactive one nests the other.

    Under the null both are consistent and the additive one is efficient, so their
    difference has the variance s^2 (D^-1 - C^-1). In a sample that matrix need not
    be definite; only its positive directions are used and counted. Under the null the
    factors are spurious, and line up with the noise's largest singular values. That
    multiplies the variance by (sqrt N + sqrt T)^2 / (N + T).
    """
    units = np.sqrt(np.diag(additive.bread))
    scales = np.outer(units, units)
    excess, directions = linalg.eigh(
        (interactive.bread - additive.bread) / scales, additive.bread / scales
    )
    kept = excess > 1e-8
    if not kept.any():
        raise ValueError(
            "The interactive estimator is no less precise than the additive one here, "
            "so their difference cannot be tested. Raise n_factors."
        )
    along = directions[:, kept].T @ ((interactive.params - additive.params) / units)
    sides = np.array(interactive._held.design.free_shape)
    variance = interactive.ssr / df_resid * np.sqrt(sides).sum() ** 2 / sides.sum()
    statistic = float(np.sum(along**2 / excess[kept]) / variance)
    return DiagnosticTest(
        f"Hausman test of additive effects against {interactive.n_factors} factors",
        "Entity and time effects are enough",
        statistic,
        float(stats.chi2.sf(statistic, kept.sum())),
        f"chi2({kept.sum()})",
        "keep the factors",
    )
