"""Tests for correlation in the errors, corrected for the fitted effects and factors.

Fitting a period's factors makes its residuals correlated even if the errors are
not, and likewise an entity's loadings. Both tests add that part back first.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import stats

from ifepanel._base.diagnostics.outcome import DiagnosticTest
from ifepanel._core.parallel import batches
from ifepanel._core.typing import Array
from ifepanel._estimators.ife.incidental import Side
from ifepanel._estimators.ife.refined.restoration import Restorer
from ifepanel._factors.fit import Fit
from ifepanel._factors.reduced import RowRegression
from ifepanel._space.metrics import BLOCK_CELLS


def _restored_products(side: Side) -> tuple[Array, Array]:
    """(A, B) such that A B' has mean zero off the diagonal under independence."""
    bases, images = Restorer(side).removed_from_independent_errors()
    return np.hstack([side.resid, bases, images]), np.hstack(
        [side.resid, images, bases]
    )


def _half(fit: Fit, periods: Array) -> Side:
    """The cross-section in some periods, with the loadings refitted to them alone."""
    side, by_entity = Side.cross_section(fit), Side.time(fit).basis[periods]
    if len(periods) <= by_entity.shape[1]:
        raise ValueError(
            "The test splits the periods in two, and needs more in each half than the "
            f"{by_entity.shape[1]} parameters of an entity. Use fewer factors."
        )
    root = None if side.root_weights is None else side.root_weights[:, periods]
    scale = np.ones((len(fit.resid), len(periods))) if root is None else root
    resid = fit._design.unweigh(fit.resid)[:, periods]
    resid = RowRegression(by_entity, scale**2).fit(resid)[0] * scale
    return replace(side, resid=resid, root_weights=root)


def _gap(fit: Fit) -> int:
    """Periods to leave out, so that serial correlation does not tie the halves.

    Under AR(1) errors a gap g shifts the statistic by about
    sqrt(2) N rho^(2g + 2) / (T (1 - rho^2)^2), which is held under 0.1.
    """
    n_entities, n_periods = fit.resid.shape
    left, right = _restored_products(Side.time(fit))
    pairs = np.sum(fit.observed[:, 1:] & fit.observed[:, :-1]) or 1
    rho = np.vdot(left[1:], right[:-1]) / pairs / (fit.ssr / fit.nobs or 1)
    squared = min(float(rho) ** 2, 0.95)
    shift = math.sqrt(2) * n_entities / n_periods / (1 - squared) ** 2
    spare = n_periods - 2 * (Side.time(fit).basis.shape[1] + 2)
    most = max(min(n_periods // 3, spare), 0)
    return next((g for g in range(most) if shift * squared ** (g + 1) < 0.1), most)


def cross_sectional_dependence(fit: Fit) -> DiagnosticTest:
    """A weighted CD test whose weights come from the other half of the periods.

    With a_ik and b_ik a pair's corrected correlations in the two halves, the
    statistic is sum(a b) / sqrt(sum(a^2 b^2)) over the pairs. Correlations of either
    sign raise it, and they need not be pervasive.
    """
    n_entities, n_periods = fit.resid.shape
    gap = _gap(fit)
    middle = (n_periods - gap + 1) // 2
    periods = np.arange(middle), np.arange(middle + gap, n_periods)
    halves = [_restored_products(_half(fit, half)) for half in periods]
    squares = np.sum(fit.resid**2, axis=1)
    squares[squares <= 1e-20 * squares.mean()] = np.inf
    total = spread = 0.0
    for block in batches(n_entities, BLOCK_CELLS // n_entities):
        first, second = (left[block] @ right[block.start :].T for left, right in halves)
        terms = np.triu(
            first * second / np.outer(squares[block], squares[block.start :]), 1
        )
        total, spread = total + terms.sum(), spread + np.sum(terms**2)
    if spread == 0:
        raise ValueError(
            "No pair of entities has residuals in both halves of the periods."
        )
    statistic = float(total / math.sqrt(spread))
    return DiagnosticTest(
        "Cross-sectional dependence (split-sample weighted CD)",
        "The errors of different entities are uncorrelated",
        statistic,
        float(stats.norm.sf(statistic)),
        "N(0, 1), upper tail",
        "use method='damped', or 'cluster_cs'; check n_factors",
    )


def serial_correlation(fit: Fit, lag: int) -> DiagnosticTest:
    """A t test of the periods' corrected sums of E_it E_i,t-lag.

    Each period counts as one observation, so any cross-sectional dependence is
    allowed.
    """
    times = fit._design.calendar("The test for serial correlation")
    later = np.flatnonzero(np.isin(times - lag, times))
    earlier = np.searchsorted(times, times[later] - lag)
    linked = (fit.observed[:, later] & fit.observed[:, earlier]).any(axis=0)
    left, right = _restored_products(Side.time(fit))
    sums = np.einsum("ti,ti->t", left[later], right[earlier])[linked]
    if len(sums) < 3 or not sums.std():
        raise ValueError(
            f"The test needs at least three pairs of periods {lag} apart; there are "
            f"{len(sums)}."
        )
    statistic = float(sums.mean() / stats.sem(sums))
    return DiagnosticTest(
        f"Serial correlation at lag {lag}",
        "An entity's errors are uncorrelated over time",
        statistic,
        float(2 * stats.t.sf(abs(statistic), len(sums) - 1)),
        f"t({len(sums) - 1})",
        "use method='damped', or 'cluster_cs'",
    )
