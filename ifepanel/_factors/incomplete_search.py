"""The search over starts for a panel with missing cells or general weights.

Coefficients have local minima as in a full panel, and a completed copy of the data
shows where. With missing cells the factors also have minima of their own.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ifepanel._core.layout import OnGrid
from ifepanel._core.linalg import (
    combine,
    leading_directions,
    orthonormal,
    principal_components,
)
from ifepanel._core.progress import steps
from ifepanel._core.typing import Array
from ifepanel._factors.complete import CompleteSearch, above_noise, other_minima
from ifepanel._factors.descent import Solution, Stopping
from ifepanel._factors.growth import grown
from ifepanel._factors.incomplete import Attempt, IncompleteProblem, Point
from ifepanel._factors.standard import Standardised
from ifepanel._factors.starts import scattered_starts

_SCREENING_TOL = 1e-5
_SMALL_PANEL = 10_000
_ROUNDS = 8
_MOST_MINIMA = 6
# Random starts go on until the best minimum has been reached so often, or run out.
_CONFIRMED, _USUAL_RANDOM, _MOST_RANDOM, _RANDOM_CELLS = 3, 10, 30, 25_000
_MOST_EXCHANGED, _MOST_GROWN = 3, 5


class Guess(NamedTuple):
    """A fit with fewer factors, in the solvers' coordinates."""

    params: Array
    loadings: Array
    factors: Array


def solve_incomplete(
    problem: IncompleteProblem,
    n_factors: int,
    zero: Array,
    given: Array,
    stopping: Stopping,
    fewer: Guess | None = None,
) -> Solution:
    """Minimise over several starts, and more of them if there is any doubt."""
    search = _Search(problem, n_factors)
    screening = Stopping(max(stopping.tol, _SCREENING_TOL), stopping.maxiter)
    for start in steps(search.starts(zero, given, fewer), "Searching for the minimum"):
        search.runs.append(problem.minimise(start, screening, rivals=search.runs))
    run = search.best()
    if not run.runaway:
        rest = Stopping(stopping.tol, stopping.maxiter - run.iterations)
        final = problem.minimise(run.point, rest, near=True)
        run = replace(final, iterations=run.iterations + final.iterations)
    return problem.solution(run, search.others())


class _Search:
    """The runs made so far, and the starts that they call for."""

    def __init__(self, problem: IncompleteProblem, n_factors: int) -> None:
        self.problem, self.n_factors = problem, n_factors
        self.runs: list[Attempt] = []

    def _tied(self) -> list[Attempt]:
        least = min(run.point.ssr for run in self.runs) * (1 + 1e-8) + 1e-14
        return [run for run in self.runs if run.point.ssr <= least]

    def best(self) -> Attempt:
        return max(self._tied(), key=lambda run: run.converged)

    def others(self) -> tuple[float, ...]:
        minima = np.array([run.point.ssr for run in self.runs if run.converged])
        return other_minima(minima, self.best().point.ssr)

    def starts(self, zero: Array, given: Array, fewer: Guess | None) -> Iterator[Point]:
        problem = self.problem
        if fewer is not None:
            factors = problem.sides(fewer.loadings, fewer.factors)[1]
            yield self._extended(problem.start(fewer.params, factors))
        if problem.layout.is_chain:
            yield from self._grown(zero, given)
            return
        if isinstance(problem.layout, OnGrid):
            yield from self._from_completed(zero, given)
        else:
            yield from map(self._spectral, [0 * zero, *given])
        if fewer is None:
            yield self._spectral(zero)
        if problem.layout.weights.size <= _SMALL_PANEL or self._in_doubt():
            yield from self._random()
        if self.best().runaway:
            yield self._spectral(-0.02 * self.best().point.params)

    def _grown(self, zero: Array, given: Array) -> Iterator[Point]:
        """From other seeds, until two runs agree."""
        rng = np.random.default_rng(0)
        for params in (zero, *given):
            yield grown(self.problem, params, self.n_factors, rng)
        for _ in range(_MOST_GROWN):
            best = self.best()
            if best.converged and len(self._tied()) > 1:
                return
            params = best.point.params * (not best.runaway)
            yield grown(self.problem, params, self.n_factors, rng)

    def _from_completed(self, zero: Array, given: Array) -> Iterator[Point]:
        problem = self.problem
        stack = _completed(problem, self.n_factors + min(len(zero), 3))
        own, minima = Standardised.of(stack), np.zeros((1, 0))
        if len(zero):
            starts = own.from_original(zero), own.from_original(given)
            search = CompleteSearch(stack, self.n_factors, *starts, Stopping(1e-4, 50))
            minima = search.resting_places()[:_MOST_MINIMA]
        for params in minima:
            resid = combine(np.append(1, -params), stack)
            factors = principal_components(resid, self.n_factors)[1]
            yield problem.start(own.to_original(params), factors)

    def _directions(self, values: Array, count: int) -> tuple[Array, Array]:
        """Of a weighted variable, with missing cells as zeros."""
        layout = self.problem.layout
        spare = min(count + 2, layout.shape[1])
        squares, vectors = leading_directions(layout.matrix(values), spare)
        totals = layout.operator.sum(axis=0)
        return squares[:count], vectors[:, :count] / np.sqrt(totals)[:, None]

    def _spectral(self, params: Array) -> Point:
        problem = self.problem
        resid = combine(np.append(1, -params), problem.stack)
        resid *= problem.layout.root_weights
        return problem.start(params, self._directions(resid, self.n_factors)[1])

    def _leftover(self, point: Point, count: int) -> tuple[Array, Array]:
        roots = self.problem.layout.root_weights
        return self._directions(point.weighted_resid / np.where(roots, roots, 1), count)

    def _extended(self, point: Point) -> Point:
        more = self._leftover(point, self.n_factors - point.factors.shape[1])[1]
        return self.problem.start(point.params, np.hstack([point.factors, more]))

    def _in_doubt(self) -> bool:
        """Whether a better minimum is plausible.

        It is if the best run failed, or if the runs disagree and the residuals hold
        more than noise for another fit to take up.
        """
        best, layout = self.best(), self.problem.layout
        if not best.converged or len(self._tied()) == len(self.runs):
            return not best.converged
        following = self._leftover(best.point, 1)[0][0]
        return above_noise(following, best.point.ssr, layout.shape)

    def _exchanged(self) -> Iterator[Point]:
        """The best fit, with each of its factors in turn given up for one more."""
        problem, point = self.problem, self.best().point
        turn = np.linalg.eigh(point.loadings.T @ point.loadings)[1]
        wider = np.hstack([point.factors @ turn, self._leftover(point, 1)[1]])
        for position in range(min(self.n_factors, _MOST_EXCHANGED)):
            yield problem.start(point.params, np.delete(wider, position, axis=1))

    def _random(self) -> Iterator[Point]:
        layout, rng = self.problem.layout, np.random.default_rng(0)
        # Where there are several minima, a small panel can afford a long search.
        patience = min(_RANDOM_CELLS // layout.weights.size, _MOST_RANDOM)
        shifts = scattered_starts(0 * self.best().point.params, _MOST_RANDOM)
        for number in range(max(patience, _USUAL_RANDOM)):
            best = self.best()
            confirmed = best.converged and len(self._tied()) >= _CONFIRMED
            if confirmed and number >= (patience if self.others() else 2):
                return
            if number == 2 and self.others():
                yield from self._exchanged()
            params = best.point.params * (not best.runaway) + shifts[number]
            yield self.problem.start(
                params, rng.standard_normal((layout.shape[1], self.n_factors))
            )


def _completed(problem: IncompleteProblem, rank: int) -> Array:
    """The stack as a full panel, weighted by row and without the known terms.

    A cell is filled from the variables' shared structure, as far as its weight falls
    short of its row's mean.
    """
    weights, known = problem.layout.operator, problem.known_factors
    typical = weights.sum(axis=1, keepdims=True) / (weights > 0).sum(axis=1)[:, None]
    shares, scale = np.minimum(weights / typical, 1), np.sqrt(typical)
    seen = np.array(
        [problem.layout.matrix(v) * (shares * scale) for v in problem.stack]
    )
    stack, size = seen.copy(), weights.shape[1]
    rank = min(rank + known.shape[1] + problem.known_loadings.shape[1], size // 2 + 1)
    directions = leading_directions(stack.reshape(-1, size), rank)[1]
    shares = 1 - shares
    for _ in range(_ROUNDS):
        rows = stack.reshape(-1, size)
        slopes = rows @ directions
        directions = orthonormal(rows.T @ slopes)
        np.matmul(rows @ directions, directions.T, out=rows)
        stack *= shares
        stack += seen
    loadings = orthonormal(problem.known_loadings * scale)
    for values in stack:
        values -= values @ known @ known.T
        values -= loadings @ (loadings.T @ values)
    return stack
