"""The search over starts for a complete, unweighted panel."""

from dataclasses import dataclass

import numpy as np

from ifepanel._core.linalg import combine, orthonormal
from ifepanel._core.typing import Array
from ifepanel._factors.descent import Descent, Stopping, descend
from ifepanel._factors.products import CrossProducts, DataProducts, Products
from ifepanel._factors.starts import (
    basic_starts,
    defactored_start,
    joint_starts,
    scanned_starts,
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


def above_noise(eigenvalue: float, ssr: float, shape: tuple[int, ...]) -> bool:
    """Whether residuals have a larger leading eigenvalue than white noise would."""
    return bool(eigenvalue > 1.5 * ssr * sum(size**-0.5 for size in shape) ** 2)


def solve_complete(
    stack: Array, n_factors: int, zero: Array, given: Array, stopping: Stopping
) -> Solution:
    """Minimise over several starts, and more of them if there is any doubt.

    ``zero`` is where all the original coefficients vanish, and ``given`` holds any
    further starts. The search runs on cross-products where that is cheaper, and
    ends with a step on the data, which do not square the condition number.
    """
    crossed = CrossProducts.pays_off(stack.shape)
    flipped = crossed and stack.shape[2] > stack.shape[1]
    oriented = stack.transpose(0, 2, 1) if flipped else stack
    data = DataProducts(stack)
    search = _StartSearch(
        CrossProducts(oriented) if crossed else data, n_factors, stopping
    )
    inner = data.inner(np.zeros(1))[0]
    starts = np.zeros((1, 0))
    if len(zero):
        defactored = defactored_start(oriented, inner, search.pooled_factors)
        starts = np.vstack([basic_starts(oriented, inner, zero), defactored, given])
    search.run(starts)
    doubt, structured, further = True, True, []
    if len(zero) and stack[0].size > _SMALL_PANEL:
        doubt, structured = search.doubts(stack.shape[1:])
    if len(zero) and doubt:
        best = search.best()
        centre = 0 * zero if best.runaway[0] else best.points.params[0]
        further.append(scattered_starts(centre, _SCATTERED))
    if len(zero) and (doubt or structured):
        further += [joint_starts(stack, n_factors), scanned_starts(stack, n_factors)]
        search.run(np.vstack(further))
    search.run_from_beyond_infinity()
    best = search.best()
    others = other_minima(search.minima(), float(best.points.ssr[0]))
    if crossed:
        best = _continued(search.products, best, best.points.factors, stopping)
    factors = best.points.factors
    if flipped:
        mix = np.append(1, -best.points.params[0])
        factors = orthonormal(combine(mix, oriented @ factors[0]))[None]
    best = _continued(data, best, factors, stopping)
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


class _StartSearch:
    """The runs made so far."""

    def __init__(self, products: Products, n_factors: int, stopping: Stopping) -> None:
        self.products, self.n_factors = products, n_factors
        self.stopping = Stopping(max(stopping.tol, _SCREENING_TOL), stopping.maxiter)
        self.runs: list[Descent] = []
        outcome = np.eye(products.inner(np.zeros(1)).shape[1])[0]
        count = max(min(n_factors + 2, products.shorter_side - 1), n_factors)
        self.pooled_factors = products.decompose(0, outcome, count)[1]
        # A little noise gives the guess a part in every direction, which subspace
        # iteration needs in order to find a factor that the pooled residuals lack.
        guess = self.pooled_factors[:, :n_factors]
        noise = np.random.default_rng(0).standard_normal(guess.shape)
        self._guess = orthonormal(guess + 1e-2 * noise / np.sqrt(len(guess)))

    def run(self, starts: Array) -> None:
        guesses = np.broadcast_to(self._guess, (len(starts), *self._guess.shape))
        to_beat = self.minima().min(initial=np.inf)
        self.runs.append(
            descend(self.products, starts, guesses, 0.0, self.stopping, to_beat)
        )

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

    def doubts(self, shape: tuple[int, ...]) -> tuple[bool, bool]:
        """Whether a better minimum is plausible, and the residuals exceed noise.

        It is if the last factor is hardly stronger than the next, or if the starts
        disagree and the residuals hold more than noise for another fit to take up.
        """
        best = self.best().points
        mix, ssr = np.append(1, -best.params[0]), float(best.ssr[0])
        last, following = self.products.decompose(0, mix, self.n_factors + 1)[0][-2:]
        disagree = other_minima(self.runs[0].points.ssr, ssr)
        structured = above_noise(following, ssr, shape)
        doubt = following > _CLEAR_GAP * last or (disagree and structured)
        return bool(doubt), structured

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
