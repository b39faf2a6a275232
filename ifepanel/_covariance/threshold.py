"""Bai, Choi and Liao's standard errors with unknown clusters."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ifepanel._core.cells import typical_step
from ifepanel._core.linalg import combine, invert_triangular, triangular_factor
from ifepanel._core.parallel import batches, parallel_map
from ifepanel._core.scores import Scores
from ifepanel._core.thresholding import held_out_blocks, read_constant
from ifepanel._core.typing import Array
from ifepanel._covariance.base import Estimate, ScoreCovariance
from ifepanel._covariance.context import Context
from ifepanel._covariance.lags import (
    lags_and_calendar,
    short_panel_notes,
    threshold_rate,
)
from ifepanel._covariance.sandwich import repair
from ifepanel._space.kernels import KERNELS
from ifepanel._space.smoothers import over_periods, smooth_stack

_BLOCK_FLOATS = 2**20
_STEP = 0.05
_MOST_PERSISTENT = 0.97


@dataclass(frozen=True, kw_only=True)
class UnknownClusters(ScoreCovariance):
    """``"threshold"``: standard errors for clusters that the data reveal.

    S_ij is the Bartlett long-run covariance between the scores of entities i and j.
    The middle matrix sums those with i = j or ||S_ij|| > M L sqrt(log(L N) / T)
    sqrt(||S_ii|| ||S_jj||), after Bai, Choi and Liao (2019). The norm is the spectral
    one, for orthonormalised regressors. L counts as 1 there if it is 0.

    Parameters
    ----------
    threshold : float or "cv", optional
        The constant M. Zero keeps every pair, as Driscoll and Kraay do, and a large
        one keeps none. By default it is set just above what independent pairs reach.
        That, and cross-validation, miss weak but widespread correlation.
    lags : int, optional
        L; by default floor(4 (T / 100)^(2/9)). With the default threshold, persistent
        scores get more, by Andrews' (1991) rule.

    Examples
    --------
    >>> from ifepanel import simulate
    >>> model = simulate.bai_choi_liao(50, 50, rng=0).model()
    >>> model.fit("threshold").cov_kwds["lags"]
    3
    """

    description = (
        "Standard errors allow serial correlation, and correlation between the pairs "
        "of entities that pass a threshold (Bai, Choi and Liao 2019)."
    )

    threshold: float | str | None = None
    lags: int | None = None

    def _ignores_serial(self, scores: Scores) -> bool:
        return self.lags == 0

    @property
    def _needs_grid(self) -> bool:
        return True

    def estimate(self, fit: Scores, context: Context) -> Estimate:
        cells, (n_entities, n_periods) = fit._cells, fit.shape
        automatic = self.threshold is None
        constant = 0.0 if automatic else read_constant(self.threshold)
        lags, times = lags_and_calendar(self.lags, cells, "threshold")
        sensitivity = fit.row_sensitivity()
        root = triangular_factor(sensitivity)
        standard = combine(invert_triangular(root).T, sensitivity) * fit.row_resid
        # An absorbed intercept has no say in which pairs are kept, unless it is alone.
        judged = fit._slopes if len(fit._slopes) else np.arange(len(root))
        values, notes = cells.spread(standard), []
        adapts = automatic and lags and self.lags is None
        if adapts and (longer := _persistent_lags(values[judged], times)) > lags:
            lags = longer
            notes.append(
                "The scores are persistent, so more lags are used. Intervals can still "
                "be too short: compare with cov_type='cluster_cs'."
            )
        paired = _EntityScores(values, times, lags, judged)
        rate = max(lags, 1) * threshold_rate(lags, n_entities, n_periods)
        if automatic and rate:
            constant = round(_noise_level(paired) / rate, 4)
        if constant is None:
            constant = _cross_validated(paired, rate, context)
            notes.append("The threshold constant was chosen by cross-validation.")
        middle, pairs = paired.own.sum(axis=0), 0
        for part, count in parallel_map(
            partial(paired.kept_sum, constant * rate),
            paired.blocks(),
            n_jobs=context.n_jobs,
            progress=context.progress,
            description="Comparing entities",
        ):
            middle, pairs = middle + part + part.T, pairs + count
        cov, repairs = repair(fit, root.T @ middle @ root)
        notes += [*repairs, *short_panel_notes(n_periods)]
        details = {
            "Threshold": f"{constant:.3g}",
            "Lags": str(lags),
            "Pairs kept": f"{pairs:,} of {math.comb(n_entities, 2):,}",
        }
        options = {"threshold": constant, "lags": lags}
        return Estimate(cov, options, details, tuple(notes))


@dataclass(frozen=True, eq=False)
class _EntityScores:
    """(K, N, T) scores; pairs are compared on the ``judged`` coefficients."""

    values: Array
    times: Array
    lags: int
    judged: Array

    @cached_property
    def _smoothed(self) -> Array:
        bartlett = over_periods(self.times, KERNELS["bartlett"], self.lags + 1)
        return np.ascontiguousarray(smooth_stack(self.values, bartlett, 2))

    @cached_property
    def own(self) -> Array:
        """Each T S_ii, as (N, K, K)."""
        return np.asarray(np.einsum("pit,qit->ipq", self.values, self._smoothed))

    @cached_property
    def _root_norms(self) -> Array:
        return np.sqrt(_spectral(self.own[:, self.judged[:, None], self.judged]))

    def blocks(self) -> list[slice]:
        """Runs of entities whose pairs with all others fit in a few megabytes."""
        count, size, _ = self.values.shape
        return list(batches(size, _BLOCK_FLOATS // (size * count**2))) if count else []

    def during(self, periods: Array) -> "_EntityScores":
        """The judged scores of some periods, scaled so that products are means."""
        values = self.values[self.judged][:, :, periods] / math.sqrt(len(periods))
        return _EntityScores(
            values, self.times[periods], self.lags, np.arange(len(values))
        )

    def cross(self, rows: slice) -> Array:
        """T S_ij for i in ``rows`` and j from their start, as (K, K, i, j).

        It is zero unless j > i, so that each pair counts once.
        """
        later = self._smoothed[:, rows.start :].swapaxes(1, 2)
        products = self.values[:, None, rows] @ later
        height = products.shape[2]
        products[..., :height] *= ~np.tri(height, dtype=bool)
        return np.asarray(products)

    def scales(self, rows: slice) -> Array:
        """sqrt(||S_ii|| ||S_jj||) for the pairs of ``cross``."""
        return np.outer(self._root_norms[rows], self._root_norms[rows.start :])

    def kept_sum(self, level: float, rows: slice) -> tuple[Array, int]:
        """The sum and the number of a block's pairs that pass the threshold."""
        products, count = self.cross(rows), len(self.judged)
        compared = products
        if count < len(products):
            compared = products[self.judged[:, None], self.judged]
        limits = level * self.scales(rows)
        # The Frobenius norm brackets the spectral one, and settles most pairs.
        frobenius = np.sqrt(np.einsum("pqij,pqij->ij", compared, compared))
        kept = frobenius > math.sqrt(count) * limits
        unsettled = (frobenius > limits) & ~kept
        norms = _spectral(np.moveaxis(compared[:, :, unsettled], 2, 0))
        kept[unsettled] = norms > limits[unsettled]
        return np.tensordot(products, kept.astype(float)), int(kept.sum())


def _spectral(matrices: Array) -> Array:
    """The largest singular value of each matrix in the last two axes."""
    squares = matrices @ matrices.swapaxes(-1, -2)
    if squares.shape[-1] > 1:
        squares = np.linalg.eigvalsh(squares)[..., None]
    return np.asarray(np.sqrt(squares.max(axis=(-2, -1), initial=0)))


def _persistent_lags(values: Array, times: Array) -> int:
    """Andrews' Bartlett bandwidth, for an AR(1) that all the scores share."""
    squares = np.einsum("kit,kit->k", values, values)
    products = np.einsum("kit,kit->k", values[..., 1:], values[..., :-1])
    if not squares.all() or not len(squares):
        return 0
    rho = np.clip(np.mean(products / squares), 0, _MOST_PERSISTENT)
    steps = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * len(times)) ** (1 / 3)
    return min(int(steps) * typical_step(times), int(times[-1] - times[0]))


def _noise_level(scores: _EntityScores) -> float:
    """The ratio that about one of an entity's independent partners exceeds.

    It is an entry's standard deviation, times the largest of N normal draws plus what
    the norm of a K x K matrix adds.
    """
    _, n_entities, n_periods = scores.values.shape
    lags = np.arange(0, scores.lags + 1, typical_step(scores.times))
    squares = 2 * np.sum((1 - lags / (scores.lags + 1)) ** 2) - 1
    width = 2 * math.sqrt(max(len(scores.judged), 1)) - 2
    return math.sqrt(squares / n_periods) * (
        width + math.sqrt(2 * math.log(n_entities))
    )


def _cross_validated(scores: _EntityScores, rate: float, context: Context) -> float:
    """The multiple of 0.05 whose kept S_ij best predict those of held-out periods."""
    periods = np.arange(len(scores.times))
    if len(periods) < 2:
        raise ValueError(
            "threshold='cv' holds periods out, so it needs at least two. Give "
            "threshold as a number."
        )
    # No pair's ratio exceeds 1, so the last constant keeps none.
    grid = _STEP * np.arange(math.ceil(1 / rate / _STEP) + 1 if rate else 1)
    losses = np.zeros(len(grid))
    for held in held_out_blocks(len(periods)):
        training = scores.during(np.setdiff1d(periods, held))
        for part in parallel_map(
            partial(_losses, training, scores.during(held), grid * rate),
            training.blocks(),
            n_jobs=context.n_jobs,
            progress=context.progress,
            description="Cross-validating",
        ):
            losses += part
    return round(float(grid[np.argmin(losses)]), 10)


def _losses(
    training: _EntityScores, held: _EntityScores, levels: Array, rows: slice
) -> Array:
    """At each level, the squared Frobenius loss less that of keeping no pair."""
    products = training.cross(rows)
    changes = np.einsum("pqij,pqij->ij", products, products - 2 * held.cross(rows))
    scales = training.scales(rows)
    ratios = _spectral(products.transpose(2, 3, 0, 1)) / np.where(
        scales, scales, np.inf
    )
    passed = np.searchsorted(levels, ratios.ravel())
    by_count = np.bincount(passed, changes.ravel(), len(levels) + 1)
    return np.cumsum(by_count[::-1])[::-1][1:]
