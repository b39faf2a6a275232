"""From a design to the damped estimate and its weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ifepanel._core.linalg import (
    combine,
    flatten,
    invert_triangular,
    leading_directions,
    norms,
    triangular_factor,
)
from ifepanel._core.typing import Array
from ifepanel._estimators.ife.damped.components import (
    CompleteTracker,
    Components,
    IncompleteTracker,
    Tracker,
)
from ifepanel._estimators.ife.damped.instruments import damped_regressors
from ifepanel._estimators.ife.damped.roots import Root, find_root
from ifepanel._factors.descent import Stopping
from ifepanel._factors.design import Design
from ifepanel._factors.fit import Fit
from ifepanel._factors.least_squares import (
    linear_fit,
    normalise,
)
from ifepanel._factors.standard import Standardised, UnidentifiedError, standardise

# A regressor whose damped form has this share in one direction is of low rank.
_LOW_RANK = 0.5
# In standard errors: the accuracy with missing cells, and what passes for a root.
_INCOMPLETE_ACCURACY, _NEAR_ENOUGH = 1e-2, 0.1
_PROJECTION = 1e-10
_ABSORBED = 1e-6


def solve_damped(
    design: Design, n_factors: int, stopping: Stopping, least_squares: Callable[[], Fit]
) -> Fit:
    """Solve <M_L A_p M_F, Y - X.b> = 0 for the damped regressors A.

    The search starts at the solution without M_L and M_F. A regressor of low rank has
    nothing to damp, and keeps the local minima of least squares: then, or if that start
    fails, it starts at ``least_squares()``, which has searched among them.
    """
    problem = standardise(design)
    instruments = damped_regressors(design, problem.stack[1:])
    if design.scales is None:
        instruments = _projected(design, instruments)
    products = flatten(instruments) @ flatten(problem.stack).T
    instruments = combine(np.linalg.inv(products[:, 1:]), instruments)
    plain = np.linalg.solve(products[:, 1:], products[:, 0])
    equations = _Equations(design, problem, instruments, n_factors, stopping)
    if not n_factors:
        empty = Components(
            np.zeros((design.shape[0], 0)), np.zeros((design.shape[1], 0))
        )
        return equations.finish(Root(plain, 0.0, 0), empty)

    def searched() -> Array:
        return problem.from_original(least_squares().params[design.slopes])

    starts = [lambda: plain, searched]
    if _has_low_rank(instruments):
        starts.reverse()
    try:
        if (fit := equations.solve(starts[0]())).converged:
            return fit
    except UnidentifiedError:
        return equations.solve(starts[1]())
    try:
        other = equations.solve(starts[1]())
    except UnidentifiedError:
        return fit
    return other if other.converged else fit


def _projected(design: Design, stack: Array, *common: Array) -> Array:
    """A weighted stack, less all that the effects and the common component can fit."""
    span, projected = design.span(*common), np.empty_like(stack)
    for target, values in zip(projected, stack, strict=True):
        target[...] = span.project(design.unweigh(values), _PROJECTION).resid
    return projected


def _has_low_rank(instruments: Array) -> bool:
    basis = combine(invert_triangular(triangular_factor(instruments)).T, instruments)
    return bool(
        leading_directions(basis.reshape(-1, basis.shape[2]), 1)[0][0] > _LOW_RANK
    )


@dataclass(frozen=True, eq=False)
class _Equations:
    """The ``instruments`` have the identity as their product with the regressors."""

    design: Design
    problem: Standardised
    instruments: Array
    n_factors: int
    stopping: Stopping

    def solve(self, start: Array) -> Fit:
        design, stack = self.design, self.problem.stack
        arguments = design, stack, self.instruments, self.n_factors
        tol = self.stopping.tol
        if design.scales is None:
            tracker: Tracker = IncompleteTracker(
                *arguments, start, self.stopping.maxiter
            )
            tol = max(tol, _INCOMPLETE_ACCURACY / np.sqrt(design.nobs))
        else:
            tracker = CompleteTracker(*arguments)
        # The outcome has unit length; what the factors leave of it may be far less.
        found = tracker.components(start)
        left = combine(np.append(1, -start), stack)
        left -= design.weigh(found.loadings @ found.factors.T)
        scale = np.linalg.norm(norms(self.instruments))
        accuracy = scale * max(tol * float(np.linalg.norm(left)), 1e-14)
        root = find_root(tracker.moments, start, accuracy, self.stopping.maxiter)
        return self.finish(root, tracker.components(root.point))

    def finish(self, root: Root, found: Components) -> Fit:
        """The weights, and a last step that solves the equations for them exactly."""
        design, problem = self.design, self.problem
        loadings, factors = normalise(design, found.loadings, found.factors)
        weights = _projected(design, self.instruments, loadings, factors)
        resid = combine(np.append(1, -root.point), problem.stack)
        resid -= design.weigh(loadings @ factors.T)
        slopes = flatten(weights) @ flatten(problem.stack[1:]).T
        if len(slopes) and np.linalg.svd(slopes, compute_uv=False)[-1] < _ABSORBED:
            lost = np.linalg.svd(slopes)[2][-1] @ invert_triangular(problem.factor).T
            pull = np.abs(lost) * norms(problem.factor.T)
            raise UnidentifiedError(design.slopes[pull > 0.1 * pull.max()].tolist())
        weights = combine(np.linalg.inv(slopes), weights)
        step = flatten(weights) @ resid.ravel()
        resid -= combine(step, problem.stack[1:])
        if design.scales is None:
            resid = _projected(design, resid[None])[0]
        errors = norms(weights) * np.linalg.norm(resid) / np.sqrt(design.nobs)
        fit = linear_fit(
            design,
            problem.to_original(root.point + step),
            combine(invert_triangular(problem.factor), weights),
            resid * problem.length,
            loadings * problem.length,
            factors,
            self.stopping,
        )
        allowed = _NEAR_ENOUGH * np.linalg.norm(errors) + 1e-12
        converged = found.converged and bool(root.remaining <= allowed)
        return replace(fit, converged=converged, _iterations=root.evaluations)
