"""The search over starts for a complete, unweighted panel."""

from dataclasses import dataclass

import numpy as np

from ifepanel._core.linalg import combine, orthonormal
from ifepanel._core.typing import Array
from ifepanel._fit.descent import Descent, Stopping, descend
from ifepanel._fit.products import CrossProducts, DataProducts, Products
from ifepanel._fit.starts import (
    basic_starts,
    defactored_start,
    nuclear_norm_start,
    scattered_starts,
)

SAME_MINIMUM = 1e-7
_SCREENING_TOL = 1e-6
_SMALL_PANEL = 10_000
_SCATTERED = 12
_CLEAR_GAP = 0.5


@dataclass(frozen=True)
class Solution:
    """The best minimum found.

    ``other_minima`` holds the sums of squares of the worse ones, as multiples of
    the best. ``runaway`` says that the coefficients were heading to infinity.
    """

    params: Array
    loadings: Array
    factors: Array
    converged: bool
    runaway: bool
    iterations: int
    other_minima: tuple[float, ...] = ()


def other_minima(ssr: Array, best: float) -> tuple[float, ...]:
    """The distinct sums of squares above the best, as multiples of it."""
    distinct = [best]
    for value in np.sort(ssr):
        if value > distinct[-1] * (1 + SAME_MINIMUM) + 1e-12:
            distinct.append(float(value))
    return tuple(value / max(best, 1e-300) for value in distinct[1:])


def solve_complete(
    stack: Array, n_factors: int, zero: Array, given: Array, stopping: Stopping
) -> Solution:
    """Minimise over several starts, and more of them if there is any doubt.

    ``zero`` is where all the original coefficients vanish, and ``given`` holds any
    further starts. The search runs on cross-products where that is cheaper, and
    ends with steps on the data, which do not square the condition number.
    """
    data = DataProducts(stack)
    crossed = CrossProducts.pays_off(stack.shape)
    flipped = crossed and stack.shape[2] > stack.shape[1]
    oriented = stack.transpose(0, 2, 1) if flipped else stack
    search = _Search(CrossProducts(oriented) if crossed else data, n_factors, stopping)
    pooled_factors = search.prime(len(zero))
    if len(zero):
        defactored = defactored_start(oriented, pooled_factors)
        search.run(np.vstack([basic_starts(oriented, zero), defactored, given]))
        if search.in_doubt() or stack[0].size <= _SMALL_PANEL:
            centre = search.starts[-1] if search.best_ran_away() else search.params()
            scattered = scattered_starts(centre, _SCATTERED)
            search.run(np.vstack([nuclear_norm_start(stack), scattered]))
        search.run_from_beyond_infinity()
    else:
        search.run(np.zeros((1, 0)))
    run, member = search.best()
    params, factors = run.points.params[member], run.points.factors[member]
    if flipped:
        factors = orthonormal(combine(np.append(1, -params), stack).T @ factors)
    used = int(run.iterations[member])
    runaway = bool(run.runaway[member])
    rest = Stopping(stopping.tol, 0 if runaway else stopping.maxiter - used)
    final = descend(data, params[None], factors[None], run.points.gap[member], rest)
    params, factors = final.points.params[0], final.points.factors[0]
    return Solution(
        params,
        combine(np.append(1, -params), stack @ factors),
        factors,
        converged=bool(final.converged[0]) and not runaway,
        runaway=runaway or bool(final.runaway[0]),
        iterations=used + int(final.iterations[0]),
        other_minima=other_minima(search.minima(), float(run.points.ssr[member])),
    )


class _Search:
    """The runs made so far."""

    def __init__(self, products: Products, n_factors: int, stopping: Stopping) -> None:
        self.products, self.n_factors = products, n_factors
        self.stopping = Stopping(max(stopping.tol, _SCREENING_TOL), stopping.maxiter)
        self.runs: list[Descent] = []
        self.starts = np.zeros((0, 0))

    def prime(self, n_regressors: int) -> Array:
        """Decompose the pooled residuals, whose factors are every run's first guess."""
        mix = np.append(1, np.zeros(n_regressors))
        vectors = self.products.decompose(0, mix, self.n_factors + 2)[1]
        # A little noise gives the guess a part in every direction, which subspace
        # iteration needs in order to find a factor that the pooled residuals lack.
        guess = vectors[:, : self.n_factors]
        noise = np.random.default_rng(0).standard_normal(guess.shape)
        self._guess = orthonormal(guess + 1e-2 * noise / np.sqrt(len(guess)))
        return vectors[:, : min(self.n_factors + 2, self.products.shorter_side - 1)]

    def run(self, starts: Array) -> None:
        self.starts = starts
        guesses = np.broadcast_to(self._guess, (len(starts), *self._guess.shape))
        self.runs.append(descend(self.products, starts, guesses, 0.0, self.stopping))

    def best(self) -> tuple[Descent, int]:
        """The earliest converged member among those tied for the least ssr."""
        least = min(run.points.ssr.min() for run in self.runs)
        candidates = [
            (run, member)
            for run in self.runs
            for member in np.flatnonzero(run.points.ssr <= least * (1 + 1e-9) + 1e-14)
        ]
        run, member = max(candidates, key=lambda pair: pair[0].converged[pair[1]])
        return run, int(member)

    def params(self) -> Array:
        run, member = self.best()
        return np.asarray(run.points.params[member])

    def best_ran_away(self) -> bool:
        run, member = self.best()
        return bool(run.runaway[member])

    def minima(self) -> Array:
        return np.concatenate([run.points.ssr[run.converged] for run in self.runs])

    def in_doubt(self) -> bool:
        """Whether the starts disagree, or the last factor is hardly above the noise."""
        run, member = self.best()
        disagree = other_minima(run.points.ssr, float(run.points.ssr[member]))
        return bool(disagree or run.points.gap[member] > _CLEAR_GAP)

    def run_from_beyond_infinity(self) -> None:
        """Follow a runaway round to the other side.

        A factor can absorb a low-rank regressor in the limit. The objective nears
        that limit from above on one side and from below on the other, where a
        finite minimum lies.
        """
        if self.best_ran_away():
            run, member = self.best()
            params = run.points.params[member]
            flat = np.linalg.eigh(run.points.hessian[member])[1][:, 0]
            self.run(params - np.outer([1.01, 1.1], flat * (flat @ params)))
