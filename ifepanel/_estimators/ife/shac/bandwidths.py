"""The joint choice of the two SHAC bandwidths: Gong and Kim's steps 1 to 7."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from ifepanel._core.checks import check_number, check_probability, choose
from ifepanel._core.typing import Array
from ifepanel._covariance.context import Context
from ifepanel._estimators.ife.shac.draws import Statistics, WildBootstrap
from ifepanel._factors.fit import Fit
from ifepanel._resampling.runner import Batch, check_reps
from ifepanel._resampling.schemes import MULTIPLIERS
from ifepanel._space.kernels import Kernel
from ifepanel._space.metrics import CorrelationMetric, Metric
from ifepanel._space.pair_sums import PairGrid

# Refits stop about this many standard errors from their minimum.
_REFIT_ERROR = 1e-4
_DRAWS_PER_TASK = 50
_MOST_NEIGHBOURS = 1000


@dataclass(frozen=True, eq=False)
class BandwidthSearch:
    """The chosen pair; ``rates`` is (bias grid, variance grid), if draws were made."""

    bias_grid: Array
    variance_grid: Array
    bias_bandwidth: float
    bandwidth: float
    rates: Array | None = None
    notes: tuple[str, ...] = ()

    @property
    def attributes(self) -> dict[str, Any]:
        """What the result keeps of the search."""
        return {} if self.rates is None else {"search": self}


def read_grid(option: str, given: Any) -> Array | None:
    """A sorted grid from a number or a sequence; None asks for the default grid."""
    if given is None or (isinstance(given, str) and given == "auto"):
        return None
    values = [given] if np.ndim(given) == 0 else list(given)
    if not values:
        raise ValueError(f"{option} is an empty grid. Give at least one bandwidth.")
    return np.unique([check_number(option, value) for value in values])


def default_grids(metric: Metric, n_periods: int) -> tuple[Array, Array]:
    """The grids for the bias and for the variance."""
    if isinstance(metric, CorrelationMetric):
        # The bootstrap world has no bias, so the search drifts to the weakest
        # correction on offer. The floor of 0.4 keeps that one useful.
        steps = np.arange(2, 11) / 10 * np.sqrt(n_periods)
        return steps[2:], steps
    most = min(max(metric.size / 4, 2), _MOST_NEIGHBOURS)
    grid = np.unique(metric.radius(np.geomspace(2, most, 8)))
    return grid, grid


def search_bandwidths(
    fit: Fit,
    context: Context,
    metric: Metric,
    kernels: tuple[Kernel, Kernel],
    grids: tuple[Array | None, Array | None],
    reps: int,
    alpha: float,
    restriction: Array | None,
    multiplier: str,
) -> BandwidthSearch:
    """Choose from the (bias, variance) grids; no draws are made for a single pair."""
    reps, alpha = check_reps(reps, 1), check_probability("alpha", alpha)
    draw = choose("multiplier", multiplier, MULTIPLIERS)
    bias_grid, variance_grid = grids
    if bias_grid is None or variance_grid is None:
        defaults = default_grids(metric, fit.resid.shape[1])
        bias_grid = defaults[0] if bias_grid is None else bias_grid
        variance_grid = defaults[1] if variance_grid is None else variance_grid
    tested = context._tested if restriction is None else restriction
    if (
        not len(tested)
        or (len(bias_grid) if fit.n_factors else 1) * len(variance_grid) == 1
    ):
        middle = float(bias_grid[(len(bias_grid) - 1) // 2])
        return BandwidthSearch(
            bias_grid, variance_grid, middle, float(variance_grid[0])
        )
    bootstrap = WildBootstrap(
        fit,
        tested,
        restriction is not None,
        PairGrid(metric, kernels[0], bias_grid),
        PairGrid(metric, kernels[1], variance_grid),
        _REFIT_ERROR / np.sqrt(fit.nobs),
    )
    signs = draw(context.rng(), (reps, fit.resid.shape[1]))
    task = partial(_refit_batch, bootstrap, signs)
    parts = context._run.draw(task, reps, _DRAWS_PER_TASK, "Choosing bandwidths")
    counts = sum(rejections(part, bootstrap.joint, alpha) for part in parts)
    rates = np.asarray(counts / (reps * (1 if bootstrap.joint else len(tested))))
    row, column = choose_pair(rates, alpha)
    notes = []
    if rates[row, column] > alpha:
        notes.append(
            f"No bandwidth pair met the size {alpha:g} in the bootstrap. The pair with "
            f"the least rejection rate, {rates[row, column]:.3f}, is used, and "
            "intervals may be too short."
        )
    if unconverged := sum(int((~part.converged).sum()) for part in parts):
        notes.append(
            f"{unconverged} of {reps} bootstrap refits stopped short of a minimum, and "
            "count at their last values."
        )
    chosen = float(bias_grid[row]), float(variance_grid[column])
    return BandwidthSearch(bias_grid, variance_grid, *chosen, rates, tuple(notes))


def _refit_batch(bootstrap: WildBootstrap, signs: Array, batch: Batch) -> Statistics:
    return bootstrap(signs[batch.draws])


def rejections(statistics: Statistics, joint: bool, alpha: float) -> Array:
    """Step 6: rejections by bandwidth pair. A variance of zero or less rejects."""
    corrected, variances = statistics.corrected, statistics.variances
    diagonal = np.einsum("bvjj->bvj", variances)
    if not joint:
        limits = stats.chi2.isf(alpha, 1) * diagonal[:, None]
        return np.asarray((~(corrected[:, :, None] ** 2 <= limits)).sum(axis=(0, 3)))
    units = np.sqrt(np.abs(diagonal).mean(axis=(0, 1)))
    values, vectors = np.linalg.eigh(variances / np.outer(units, units))
    along = np.einsum("bgj,bvjk->bgvk", corrected / units, vectors)
    wald = np.sum(along**2 / np.maximum(values, 1e-100)[:, None], axis=3)
    return np.asarray((~(wald <= stats.chi2.isf(alpha, len(units)))).sum(axis=0))


def choose_pair(rates: Array, alpha: float) -> tuple[int, int]:
    """Step 7. Ties go to the smaller variance bandwidth, then the middle bias one."""
    allowed = rates <= alpha
    best = rates[allowed].max() if allowed.any() else rates.min()
    middle = (len(rates) - 1) / 2
    row, column = min(
        np.argwhere(rates == best), key=lambda at: (at[1], abs(at[0] - middle), at[0])
    )
    return int(row), int(column)
