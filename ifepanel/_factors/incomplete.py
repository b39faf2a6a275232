"""Joint least squares over the observed cells, for any weights and effects.

The parameters of the longer side are eliminated exactly (variable projection). The
rest move by damped steps: Gauss-Newton far from a minimum, where it has the wider
basin, and Newton near one, where weak factors would make it slow.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ifepanel._core.layout import Layout
from ifepanel._core.linalg import (
    Step,
    combine,
    conjugate_gradients,
    flatten,
    orthonormal,
)
from ifepanel._core.progress import steps
from ifepanel._core.typing import Array
from ifepanel._factors.descent import (
    REVIEW_EVERY,
    RUNAWAY,
    Solution,
    Stopping,
    may_overtake,
)
from ifepanel._factors.design import Effects
from ifepanel._factors.reduced import TRIAL_STEPS, ReducedSystem, RowRegression, Solver

_ROUNDING = 1e-14
# As shares of the sum of squares: the first ridge, and the fall that counts as near.
_FIRST_RIDGE, _NEAR = 0.1, 3e-3
_MOST_RIDGE = 1e6
_SAME_BASIN = 2e-3
_MOST_ITERATIONS = 200


@dataclass(frozen=True)
class Point:
    """Coefficients and factors, with the rows' parameters at their best.

    ``offset`` is the sum of the other side's additive effects and the categories'.
    """

    params: Array
    factors: Array
    offset: Array | float
    rows: RowRegression
    loadings: Array
    weighted_resid: Array
    ssr: float

    def leads_to(self, minimum: "Point") -> bool:
        """Whether it lies so close above a known minimum that it will end there."""
        if not 0 <= self.ssr - minimum.ssr < _SAME_BASIN * minimum.ssr:
            return False
        turn = self.factors.shape[1] - np.sum((self.factors.T @ minimum.factors) ** 2)
        shift = np.sum((self.params - minimum.params) ** 2) / minimum.ssr
        return bool(turn + shift < _SAME_BASIN)


@dataclass(frozen=True)
class Attempt:
    """Where one run stopped. A runaway's coefficients were heading to infinity."""

    point: Point
    converged: bool
    runaway: bool
    iterations: int


class IncompleteProblem:
    """An unweighted stack (outcome, regressors), seen with its longer side as rows."""

    def __init__(self, stack: Array, layout: Layout, effects: Effects) -> None:
        self.stack, self.layout, self.groups = stack, layout.tall, effects.groups
        self.known_loadings, known = self.sides(
            effects.known_loadings, effects.known_factors
        )
        self.known_factors = orthonormal(known)
        self.total = float(np.vdot(layout.weights * stack[0], stack[0]))
        self.weighted_regressors = layout.weights * stack[1:]
        self.products = flatten(self.weighted_regressors) @ flatten(stack[1:]).T
        # Set once plain iteration has proved dearer than a factorisation.
        self.factorises = False

    def sides(self, first: Array, second: Array) -> tuple[Array, Array]:
        """What belongs to entities and periods, for rows and columns; or back."""
        return (second, first) if self.layout.flipped else (first, second)

    def point(self, params: Array, factors: Array, offset: Array | float) -> Point:
        """``factors`` must be orthonormal, and orthogonal to the known ones."""
        rows = RowRegression(np.hstack([factors, self.known_factors]), self.layout)
        values = combine(np.append(1, -params), self.stack)
        values -= offset
        resid, slopes = rows.fit(values)
        weighted = np.multiply(self.layout.weights, resid, out=values)
        ssr, loadings = float(np.vdot(weighted, resid)), slopes[:, : factors.shape[1]]
        return Point(params, factors, offset, rows, loadings, weighted, ssr)

    def start(
        self, params: Array, factors: Array, offset: Array | float = 0.0
    ) -> Point:
        known = self.known_factors
        basis, triangle = np.linalg.qr(np.hstack([known, factors]))
        # Without changes of sign, a factorisation made at a nearby point still serves.
        basis *= np.where(triangle.diagonal() < 0, -1, 1)
        return self.point(params, basis[:, known.shape[1] :], offset)

    def solution(self, run: Attempt, others: tuple[float, ...] = ()) -> Solution:
        return Solution(
            run.point.params,
            *self.sides(run.point.loadings, run.point.factors),
            run.converged,
            run.runaway,
            run.iterations,
            others,
        )

    def minimise(
        self,
        point: Point,
        stopping: Stopping,
        near: bool = False,
        rivals: Sequence[Attempt] = (),
    ) -> Attempt:
        """Levenberg-Marquardt steps from ``point``; ``near`` starts with Newton's.

        A run that nears a rival's minimum returns that rival. One that falls too slowly
        to pass the best of them is given up.
        """
        ridge, earlier = _FIRST_RIDGE * point.ssr * (1e-3 if near else 1), point.ssr
        bound = RUNAWAY * np.sqrt(self.total) + 10 * np.linalg.norm(point.params)
        to_beat = min((rival.point.ssr for rival in rivals), default=np.inf)
        model, stalls, least = Quadratic(self, point), 0, np.inf
        for iteration in steps(iter(range(stopping.maxiter + 1)), "Descending"):
            if np.linalg.norm(point.params) > bound:
                return Attempt(point, False, True, iteration)
            for rival in rivals:
                if rival.converged and point.leads_to(rival.point):
                    return rival
            if iteration and iteration % REVIEW_EVERY == 0:
                if not may_overtake(point.ssr, earlier, to_beat):
                    break
                earlier = point.ssr
            enough = stopping.tol * np.sqrt(point.ssr) + 1e-15 * np.sqrt(self.total)
            step = model.step(ridge, near, enough)
            noise = _ROUNDING * np.sqrt(point.ssr * self.total)
            # Below the objective's rounding error, a gain that stops falling is noise.
            stalls = stalls + 1 if 0.8 * least < step.gain < noise else 0
            least = min(least, step.gain)
            # Only where rows are all but singular does no step work, however short.
            if ridge > _MOST_RIDGE * self.total or not np.isfinite(step.gain):
                break
            if step.concave and not step.gain > noise:
                ridge, model.inner = 100 * ridge + noise, None
                continue
            if step.gain <= enough**2 or stalls >= 3:
                return Attempt(point, True, False, iteration)
            if iteration == stopping.maxiter:
                break
            trial, stride = model.along(step, noise)
            fall = point.ssr - trial.ssr
            ridge *= 0.2 if stride >= 1 else 2 / stride
            if stride < 1:
                ridge = max(ridge, 0.1 * step.gain / model.turn(step.solution))
            near = fall < _NEAR * point.ssr
            if fall > -noise:
                inner = model.reusable(step) if stride >= 1 else None
                point, model = trial, Quadratic(self, trial, inner)
            else:
                model.inner = None
        return Attempt(point, False, False, iteration)


class Quadratic:
    """The objective's local model; unknowns are the coefficients, then the rest.

    A ridge holds back the coefficients and the factors, both of which are of order one.
    ``inner`` preconditions all but the coefficients.
    """

    def __init__(
        self, problem: IncompleteProblem, point: Point, inner: Solver | None = None
    ) -> None:
        self.problem, self.point, self.inner = problem, point, inner
        self.count, self.width = len(point.params), point.factors.shape[1]

    @cached_property
    def system(self) -> ReducedSystem:
        loadings = np.hstack([self.point.loadings, self.problem.known_loadings])
        return ReducedSystem(self.point.rows, loadings, self.problem.groups)

    @cached_property
    def _gradient(self) -> Array:
        resid = self.point.weighted_resid
        by_regressors = flatten(self.problem.stack[1:]) @ resid.ravel()
        return np.append(by_regressors, self.system.collect(resid[None]))

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The regressors' products with the rows' terms, and with the others."""
        weighted, rows = self.problem.weighted_regressors, self.point.rows
        by_row = rows.layout.times(weighted, rows.columns)
        return flatten(by_row), self.system.collect(weighted)

    @cached_property
    def _border(self) -> tuple[Array, Array]:
        """The coefficients' blocks of the equations: their own, and with the rest."""
        rows, (by_row, by_rest) = self.point.rows, self._moments
        slopes = rows.solve(by_row.reshape(self.count, *rows.grams.shape[:2]))
        own = self.problem.products - by_row @ flatten(slopes).T
        if len(self.problem.groups):
            return own, np.zeros_like(by_rest)
        return own, by_rest - self.system.collect_fitted(slopes)

    @cached_property
    def _held(self) -> Array:
        held = np.zeros(len(self._gradient))
        held[: self.count] = self._factor_part(held[self.count :])[...] = 1
        return held

    def _factor_part(self, rest: Array) -> Array:
        return self.system.slopes(rest)[:, : self.width]

    def turn(self, step: Array) -> float:
        """The squared length of what the ridge holds back."""
        return float(self._held @ step**2) + 1e-300

    def preconditioner(self, ridge: float) -> Solver:
        """For one gradient, or for each row of a matrix."""
        system, count = self.system, self.count
        if self.inner is None:
            block = np.diag(ridge * (np.arange(system.loadings.shape[1]) < self.width))
            direct = self.problem.factorises or system.calls_for_direct
            self.inner = system.direct(block) if direct else system.jacobi(block)
        inner, (own, across) = self.inner, self._border
        if not count:
            return inner
        solved = inner(across)
        values, vectors = np.linalg.eigh(own - across @ solved.T)
        inverse = vectors / (np.abs(values) + ridge + 1e-14) @ vectors.T

        def precondition(gradient: Array) -> Array:
            rest = gradient[..., count:]
            params = (gradient[..., :count] - rest @ solved.T) @ inverse
            return np.concatenate([params, inner(rest) - params @ solved], axis=-1)

        return precondition

    def _apply(self, ridge: float, newton: bool, step: Array) -> Array:
        """Newton's adds the residuals' product with the changes on both sides."""
        params, rest = step[: self.count], step[self.count :]
        rows, (by_row, by_rest) = self.point.rows, self._moments
        moments = (params @ by_row).reshape(rows.grams.shape[:2])
        if newton:
            moments[:, : self.width] -= self._resid @ self._factor_part(rest)
        image, slopes = self.system.respond(rest, moments)
        image += params @ by_rest
        if newton:
            self._factor_part(image)[...] += self._resid.T @ slopes[:, : self.width]
        own = self.problem.products @ params + by_rest @ rest - by_row @ slopes.ravel()
        return np.asarray(np.concatenate([own, image]) + ridge * self._held * step)

    @cached_property
    def _resid(self) -> Any:
        return self.problem.layout.matrix(self.point.weighted_resid)

    def step(self, ridge: float, newton: bool, enough: float) -> Step:
        """Newton's step if asked for and the model is convex; else Gauss-Newton's."""
        problem, gradient = self.problem, self._gradient
        precondition = self.preconditioner(ridge)
        slope = np.sqrt(abs(gradient @ precondition(gradient)))
        forcing = min(0.1, np.sqrt(slope / np.sqrt(self.point.ssr + 1e-300)))
        tolerance = max(forcing * slope, min(0.3 * enough, 0.5 * slope))
        for second_order in (True, False) if newton else (False,):
            apply = partial(self._apply, ridge, second_order)
            step = conjugate_gradients(
                apply, precondition, gradient, tolerance, limit=_MOST_ITERATIONS
            )
            if not step.concave:
                break
        if step.iterations > TRIAL_STEPS and not problem.factorises:
            problem.factorises = step.iterations > self.system.worth_of_direct()
            self.inner = None
        return step

    def reusable(self, step: Step) -> Solver | None:
        """The factorisation, while iterating with it costs less than a new one."""
        if not self.problem.factorises:
            return None
        return (
            self.inner if 3 * step.iterations < self.system.worth_of_direct() else None
        )

    def along(self, step: Step, noise: float) -> tuple[Point, float]:
        """A good point on the step's line, and its distance in steps."""
        ssr, stride = self.point.ssr, 1.0
        trial = self.moved(step.solution)
        while ssr - trial.ssr + noise < 0.2 * stride * step.gain and stride > 0.02:
            stride /= 3
            trial = self.moved(stride * step.solution)
        while stride >= 1 and ssr - trial.ssr - noise > 1.3 * stride * step.gain:
            further = self.moved(2.5 * stride * step.solution)
            if further.ssr >= trial.ssr:
                break
            trial, stride = further, 2.5 * stride
        return trial, stride

    def moved(self, step: Array) -> Point:
        point, problem, rest = self.point, self.problem, step[self.count :]
        offset = point.offset
        if problem.known_loadings.size or len(problem.groups):
            offset = offset + self.system.expand(rest, self.width)
        return problem.start(
            point.params + step[: self.count],
            point.factors + self._factor_part(rest),
            offset,
        )
