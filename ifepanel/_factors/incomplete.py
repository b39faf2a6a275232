"""Joint least squares over the observed cells, for any weights and effects.

The parameters of the longer side are eliminated exactly (variable projection).
The rest move by trust-region steps: Gauss-Newton far from a minimum, where it has
the wider basin, and Newton near one, where weak factors would make it slow.
"""

from dataclasses import dataclass

import numpy as np

from ifepanel._core.linalg import (
    combine,
    conjugate_gradients,
    flatten,
    gram,
    orthonormal,
    principal_components,
)
from ifepanel._core.typing import Array
from ifepanel._factors.complete import (
    Solution,
    above_noise,
    other_minima,
    solve_complete,
)
from ifepanel._factors.descent import REVIEW_EVERY, Stopping, may_overtake
from ifepanel._factors.design import Effects
from ifepanel._factors.span import ReducedSystem, RowRegression
from ifepanel._factors.starts import basic_starts, scattered_starts

_SCREENING_TOL = 1e-5
_SMALL_PANEL = 10_000
_SCATTERED = 6
_RUNAWAY = 300.0
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Point:
    """Coefficients and factors, with the rows' parameters at their best.

    ``offset`` is the sum of the other side's additive effects and the categories'.
    """

    params: Array
    factors: Array
    offset: Array
    rows: RowRegression
    loadings: Array
    weighted_resid: Array
    ssr: float


@dataclass(frozen=True)
class _Attempt:
    point: Point
    converged: bool
    runaway: bool
    iterations: int


class IncompleteProblem:
    """An unweighted stack (outcome, regressors), held with its longer side as rows."""

    def __init__(self, stack: Array, weights: Array, effects: Effects) -> None:
        self.flipped = weights.shape[0] < weights.shape[1]
        if self.flipped:
            stack = np.ascontiguousarray(stack.transpose(0, 2, 1))
            weights, effects = np.ascontiguousarray(weights.T), effects.transposed()
        self.stack, self.weights = stack, weights
        self.known_factors = orthonormal(effects.known_factors)
        self.known_loadings = effects.known_loadings
        self.groups = np.ascontiguousarray(effects.groups)
        self.total = float(np.sum(weights * stack[0] ** 2))

    def point(self, params: Array, factors: Array, offset: Array) -> Point:
        width, known = factors.shape[1], self.known_factors
        factors = orthonormal(np.hstack([known, factors]))[:, known.shape[1] :]
        rows = RowRegression(np.hstack([factors, known]), self.weights)
        resid, slopes = rows.fit(combine(np.append(1, -params), self.stack) - offset)
        weighted = self.weights * resid
        ssr = float(np.vdot(weighted, resid))
        return Point(params, factors, offset, rows, slopes[:, :width], weighted, ssr)

    def start(self, params: Array, factors: Array) -> Point:
        return self.point(params, factors, np.zeros(self.weights.shape))

    def structured(self, point: Point) -> bool:
        """Whether the residuals hold more than noise, for another fit to take up."""
        roots = np.sqrt(np.where(self.weights > 0, self.weights, 1))
        leading = principal_components(point.weighted_resid / roots, 1)[0][0]
        return above_noise(leading, point.ssr, self.weights.shape)

    def solution(self, run: _Attempt, others: tuple[float, ...] = ()) -> Solution:
        sides = (run.point.loadings, run.point.factors)
        loadings, factors = sides[::-1] if self.flipped else sides
        return Solution(
            run.point.params,
            loadings,
            factors,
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
        to_beat: float = np.inf,
    ) -> _Attempt:
        """Trust-region steps from ``point``; ``near`` starts with Newton's.

        A run that falls too slowly to pass ``to_beat`` is given up.
        """
        radius, earlier = float(np.sqrt(point.ssr)), point.ssr
        bound = _RUNAWAY * np.sqrt(self.total) + 10 * np.linalg.norm(point.params)
        model, stalls = _Quadratic(self, point), 0
        for iteration in range(stopping.maxiter + 1):
            enough = stopping.tol * np.sqrt(point.ssr) + 1e-15 * np.sqrt(self.total)
            if np.linalg.norm(point.params) > bound:
                return _Attempt(point, False, True, iteration)
            if model.slope <= enough or stalls >= 3:
                return _Attempt(point, True, False, iteration)
            if iteration == stopping.maxiter:
                break
            if iteration and iteration % REVIEW_EVERY == 0:
                if not may_overtake(point.ssr, earlier, to_beat):
                    break
                earlier = point.ssr
            forcing = min(0.1, np.sqrt(model.slope / np.sqrt(point.ssr)))
            step = conjugate_gradients(
                model.newton if near else model.gauss_newton,
                model.precondition,
                model.gradient,
                max(forcing * model.slope, 0.3 * enough),
                radius,
            )
            trial = model.moved(step.solution)
            noise = _ROUNDING * np.sqrt(point.ssr * self.total)
            fall = point.ssr - trial.ssr
            if fall + noise < 0.25 * step.gain:
                radius = step.length / 4
            elif fall > 0.75 * step.gain:
                radius = max(radius, 2 * step.length)
            previous = model.slope
            if fall > -noise:
                near = near or fall < 2e-3 * point.ssr
                point, model = trial, _Quadratic(self, trial)
            stalled = previous**2 < noise and model.slope > 0.9 * previous
            stalls = stalls + 1 if stalled else 0
        return _Attempt(point, False, False, iteration)


class _Quadratic:
    """The objective's local model; unknowns are the coefficients, then the rest."""

    def __init__(self, problem: IncompleteProblem, point: Point) -> None:
        self.problem, self.point = problem, point
        self.width = point.factors.shape[1]
        loadings = np.hstack([point.loadings, problem.known_loadings])
        self.system = ReducedSystem(point.rows, loadings, problem.groups)
        self.regressors = flatten(problem.stack[1:])
        self.count = len(self.regressors)
        products = np.zeros((self.count, self.count))
        for k, regressor in enumerate(problem.stack[1:]):
            weighted = problem.weights * point.rows.fit(regressor)[0]
            products[k] = self.regressors @ weighted.ravel()
        self._inverse = np.linalg.inv(products + 1e-12 * np.eye(self.count))
        self.gradient = self._collect(point.weighted_resid)
        self.slope = np.sqrt(abs(self.gradient @ self.precondition(self.gradient)))

    def _collect(self, weighted: Array) -> Array:
        return np.append(
            self.regressors @ weighted.ravel(), self.system.collect(weighted)
        )

    def _expand(self, step: Array) -> Array:
        values = self.system.expand(step[self.count :])
        values += (step[: self.count] @ self.regressors).reshape(values.shape)
        return values

    def _factor_part(self, step: Array) -> Array:
        return self.system.slopes(step[self.count :])[:, : self.width]

    def precondition(self, gradient: Array) -> Array:
        return np.append(
            self._inverse @ gradient[: self.count],
            self.system.precondition(gradient[self.count :]),
        )

    def gauss_newton(self, step: Array) -> Array:
        resid = self.point.rows.fit(self._expand(step))[0]
        return self._collect(self.problem.weights * resid)

    def newton(self, step: Array) -> Array:
        """Adds the residuals' product with the changes in loadings and factors."""
        rows, resid = self.point.rows, self.point.weighted_resid
        values = self._expand(step)
        moments = (rows.weights * values) @ rows.columns
        moments[:, : self.width] -= resid @ self._factor_part(step)
        slopes = rows.solve(moments)
        image = self._collect(rows.weights * (values - slopes @ rows.columns.T))
        self._factor_part(image)[...] += resid.T @ slopes[:, : self.width]
        return image

    def moved(self, step: Array) -> Point:
        point, additive = self.point, step.copy()
        self._factor_part(additive)[...] = 0
        return self.problem.point(
            point.params + step[: self.count],
            point.factors + self._factor_part(step),
            point.offset + self.system.expand(additive[self.count :]),
        )


def solve_incomplete(
    stack: Array,
    weights: Array,
    effects: Effects,
    n_factors: int,
    zero: Array,
    given: Array,
    stopping: Stopping,
) -> Solution:
    """Minimise over several starts, and more of them if there is any doubt."""
    problem = IncompleteProblem(stack, weights, effects)
    screening = Stopping(max(stopping.tol, _SCREENING_TOL), stopping.maxiter)
    # Missing cells count as zeros for the starts only.
    filled = problem.stack * np.sqrt(problem.weights)
    rough = Stopping(1e-3, 50)
    first = solve_complete(filled, n_factors, zero, given, rough)
    column_scale = np.sqrt(problem.weights.mean(axis=0))[:, None]

    runs: list[_Attempt] = []

    def run_from(params: Array, factors: Array | None = None) -> None:
        if factors is None:
            resid = combine(np.append(1, -params), filled)
            factors = principal_components(resid, n_factors)[1] / column_scale
        least = min((run.point.ssr for run in runs), default=np.inf)
        start = problem.start(params, factors)
        runs.append(problem.minimise(start, screening, to_beat=least))

    def best() -> _Attempt:
        least = min(run.point.ssr for run in runs) * (1 + 1e-8) + 1e-14
        tied = [run for run in runs if run.point.ssr <= least]
        return max(tied, key=lambda run: run.converged)

    def others() -> tuple[float, ...]:
        minima = np.array([run.point.ssr for run in runs if run.converged])
        return other_minima(minima, best().point.ssr)

    starts = [*basic_starts(filled, gram(filled), zero), *given] if len(zero) else []
    for params in [first.params, *starts]:
        run_from(params)
    small = weights.size <= _SMALL_PANEL
    if small or not best().converged or (others() and problem.structured(best().point)):
        centre = runs[0].point.params if best().runaway else best().point.params
        for params in scattered_starts(centre, _SCATTERED) if len(zero) else ():
            run_from(params)
        # With missing cells the factors have local minima of their own.
        rng = np.random.default_rng(0)
        for _ in range(_SCATTERED):
            noise = rng.standard_normal((len(column_scale), n_factors))
            run_from(centre, noise)
    if best().runaway:
        run_from(-0.02 * best().point.params)
    run = best()
    if not run.runaway:
        rest = Stopping(stopping.tol, stopping.maxiter - run.iterations)
        final = problem.minimise(run.point, rest, near=True)
        total = run.iterations + final.iterations
        run = _Attempt(final.point, final.converged, final.runaway, total)
    return problem.solution(run, others())


def refit_incomplete(
    stack: Array,
    weights: Array,
    effects: Effects,
    loadings: Array,
    factors: Array,
    stopping: Stopping,
) -> Solution:
    """Minimise from coefficients of zero and the given common component."""
    problem = IncompleteProblem(stack, weights, effects)
    guess = loadings if problem.flipped else factors
    start = problem.start(np.zeros(len(stack) - 1), guess)
    return problem.solution(problem.minimise(start, stopping))
