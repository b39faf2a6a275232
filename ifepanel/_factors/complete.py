"""The search over starts for a complete, unweighted panel."""

import numpy as np

from ifepanel._core.linalg import combine, orthonormal
from ifepanel._core.typing import Array
from ifepanel._factors.descent import Descent, Solution, Stopping, descend, distinct
from ifepanel._factors.products import CrossProducts, DataProducts, Products
from ifepanel._factors.scan import LONGEST_SIDE, scanned_minima
from ifepanel._factors.starts import (
    basic_starts,
    defactored_start,
    surveyed_starts,
)

SAME_MINIMUM = 1e-7
_SCREENING_TOL = 1e-6
_SMALL_PANEL = 10_000
_CLEAR_GAP = 0.5
_ALWAYS_SCANNED, _MOST_DIPS = 64, 6


def other_minima(ssr: Array, best: float) -> tuple[float, ...]:
    """The distinct sums of squares above the best, as multiples of it."""
    minima = [best]
    for value in np.sort(ssr):
        if value > minima[-1] * (1 + SAME_MINIMUM) + 1e-12:
            minima.append(float(value))
    return tuple(value / max(best, 1e-300) for value in minima[1:])


def above_noise(eigenvalue: float, ssr: float, shape: tuple[int, ...]) -> bool:
    """Whether residuals have a larger leading eigenvalue than white noise would."""
    return bool(eigenvalue > 1.5 * ssr * sum(size**-0.5 for size in shape) ** 2)


def solve_complete(
    stack: Array, n_factors: int, zero: Array, given: Array, stopping: Stopping
) -> Solution:
    """The search, ended by a step on the data themselves.

    Unlike cross-products, they do not square the condition number.
    """
    search = CompleteSearch(stack, n_factors, zero, given, stopping)
    best = search.best()
    others = other_minima(search.minima(), float(best.points.ssr[0]))
    if search.products is not search.data:
        best = _continued(search.products, best, best.points.factors, stopping)
    factors = best.points.factors
    if search.oriented is not stack:
        mix = np.append(1, -best.points.params[0])
        factors = orthonormal(combine(mix, search.oriented @ factors[0]))[None]
    best = _continued(search.data, best, factors, stopping)
    params, factors = best.points.params[0], best.points.factors[0]
    return Solution(
        params,
        combine(np.append(1, -params), stack @ factors),
        factors,
        bool(best.converged[0]),
        bool(best.runaway[0]),
        int(best.iterations[0]),
        others,
    )


def _continued(
    products: Products, run: Descent, factors: Array, stopping: Stopping
) -> Descent:
    """One member's descent, taken on to the full tolerance."""
    left = 0 if run.runaway[0] else stopping.maxiter - int(run.iterations[0])
    rest = Stopping(stopping.tol, left)
    final = descend(products, run.points.params, factors, run.points.gap[0], rest)
    return Descent(
        final.points,
        final.converged & ~run.runaway,
        final.runaway | run.runaway,
        final.iterations + run.iterations,
    )


class CompleteSearch:
    """Runs from several starts, and from more of them if there is any doubt.

    ``zero`` is where all the original coefficients vanish, and ``given`` holds any
    further starts. It works on cross-products where that is cheaper.
    """

    def __init__(
        self,
        stack: Array,
        n_factors: int,
        zero: Array,
        given: Array,
        stopping: Stopping,
    ) -> None:
        crossed = CrossProducts.pays_off(stack.shape)
        flipped = crossed and stack.shape[2] > stack.shape[1]
        self.oriented = stack.transpose(0, 2, 1) if flipped else stack
        self.data, self.n_factors = DataProducts(stack), n_factors
        self._inner = self.data.inner(np.zeros(1))[0]
        self.products = (
            CrossProducts(self.oriented, self._inner) if crossed else self.data
        )
        self.stopping = Stopping(max(stopping.tol, _SCREENING_TOL), stopping.maxiter)
        self.runs: list[Descent] = []
        count = max(min(n_factors + 2, self.products.shorter_side - 1), n_factors)
        self._pooled = self.products.decompose(0, np.eye(len(stack))[0], count)[1]
        # A little noise gives the guess a part in every direction, which subspace
        # iteration needs in order to find a factor that the pooled residuals lack.
        guess = self._pooled[:, :n_factors]
        noise = np.random.default_rng(0).standard_normal(guess.shape)
        self._guess = orthonormal(guess + 1e-2 * noise / np.sqrt(len(guess)))
        if len(zero):
            self._explore(stack, zero, given)
        else:
            self.run(np.zeros((1, 0)))

    def _explore(self, stack: Array, zero: Array, given: Array) -> None:
        side = min(stack.shape[1:]) if len(zero) == 1 else np.inf
        if side <= _ALWAYS_SCANNED and self._scan(stack, given):
            return
        inner, small = self._inner, stack[0].size <= _SMALL_PANEL
        defactored = defactored_start(self.oriented, inner, self._pooled)
        starts = [basic_starts(self.oriented, inner, zero), defactored, given]
        if small:
            starts.append(surveyed_starts(stack, inner, self.n_factors))
        self.run(np.vstack(starts))
        if not small and self._in_doubt(stack.shape[1:]):
            if _ALWAYS_SCANNED < side <= LONGEST_SIDE and self._scan(stack, given[:0]):
                return
            self.run(surveyed_starts(stack, inner, self.n_factors))
        self.run_from_beyond_infinity()

    def _scan(self, stack: Array, given: Array) -> bool:
        """Run from every dip; true if the best is then known to be the minimum."""
        dips, finished = scanned_minima(stack, self.n_factors)
        if len(starts := np.vstack([dips[:_MOST_DIPS], given])):
            self.run(starts)
        return finished and bool(self.best().converged[0])

    def run(self, starts: Array) -> None:
        guesses = np.broadcast_to(self._guess, (len(starts), *self._guess.shape))
        to_beat = self.minima().min(initial=np.inf)
        self.runs.append(
            descend(self.products, starts, guesses, 0.0, self.stopping, to_beat)
        )

    def resting_places(self) -> Array:
        """The coefficients at each distinct minimum, best first."""
        runs = [self.best(), *(run.take(run.converged) for run in self.runs)]
        params = np.vstack([run.points.params for run in runs])
        return params[distinct(params, np.hstack([run.points.ssr for run in runs]))]

    def best(self) -> Descent:
        """The earliest converged member among those tied for the least ssr."""
        least = min(run.points.ssr.min() for run in self.runs) * (1 + 1e-9) + 1e-14
        tied = (
            run.take(member)
            for run in self.runs
            for member in np.argwhere(run.points.ssr <= least)
        )
        return max(tied, key=lambda run: run.converged[0])

    def minima(self) -> Array:
        return np.concatenate([[], *(r.points.ssr[r.converged] for r in self.runs)])

    def _in_doubt(self, shape: tuple[int, ...]) -> bool:
        """Whether a better minimum is plausible.

        It is if the last factor is hardly stronger than the next, or if the residuals
        hold more than noise for another fit to take up.
        """
        best = self.best().points
        mix, ssr = np.append(1, -best.params[0]), float(best.ssr[0])
        last, following = self.products.decompose(0, mix, self.n_factors + 1)[0][-2:]
        return following > _CLEAR_GAP * last or above_noise(following, ssr, shape)

    def run_from_beyond_infinity(self) -> None:
        """Follow a runaway round to the other side.

        A factor can absorb a low-rank regressor in the limit. The objective nears
        that limit from above on one side and from below on the other, where a
        finite minimum lies.
        """
        best = self.best()
        if not best.converged[0] and best.points.params.size:
            params = best.points.params[0]
            flat = np.linalg.eigh(best.points.hessian[0])[1][:, 0]
            self.run(params - np.outer([1.01, 1.1, 2], flat * (flat @ params)))
