"""Bai's (2009) least squares: choose the solver, and assemble the fit."""

import numpy as np

from ifepanel._core.linalg import (
    combine,
    dependent_columns,
    gram,
    invert_triangular,
    norms,
    orthonormal,
    square_root,
    subtract_product,
    transform_in_place,
    triangular_factor,
)
from ifepanel._core.typing import Array
from ifepanel._factors.complete import solve_complete
from ifepanel._factors.descent import Solution, Stopping
from ifepanel._factors.design import Design
from ifepanel._factors.fit import Fit
from ifepanel._factors.incomplete import IncompleteProblem
from ifepanel._factors.incomplete_search import Guess, solve_incomplete
from ifepanel._factors.span import EXACT
from ifepanel._factors.standard import Standardised, UnidentifiedError, standardise

_ABSORBED_BY_FACTORS = 1e-6
_EXACT_FIT = 1e-13


def least_squares(
    design: Design,
    n_factors: int,
    stopping: Stopping,
    starts: Array | None = None,
    fewer: Fit | None = None,
) -> Fit:
    """Fit the model; ``starts`` and a fit with ``fewer`` factors are tried too."""
    problem = standardise(design)
    count = len(design.slopes)
    zero = problem.from_original(np.zeros(count))
    given = (
        np.zeros((0, count))
        if starts is None
        else problem.from_original(np.atleast_2d(starts)[:, design.slopes])
    )
    n_entities, n_periods = design.shape
    scale = max(problem.length, 1e-2 * float(np.linalg.norm(design.weigh(design.y))))
    if (
        n_factors
        and problem.length * np.linalg.norm(problem.stack[0]) <= _EXACT_FIT * scale
    ):
        raise _exact_fit(0, n_factors)
    if n_factors == 0:
        empty = np.zeros((n_entities, 0)), np.zeros((n_periods, 0))
        solution = Solution(np.zeros(count), *empty, True, False, 0)
    elif design.scales is not None:
        solution = solve_complete(problem.stack, n_factors, zero, given, stopping)
    else:
        guess = None
        if fewer is not None and fewer.n_factors:
            params = problem.from_original(fewer.params[design.slopes])
            guess = Guess(params, fewer.loadings, fewer.factors)
        solution = solve_incomplete(
            IncompleteProblem(
                design.unweigh(problem.stack), design.layout, design.effects
            ),
            n_factors,
            zero,
            given,
            stopping,
            guess,
        )
    common = solution.loadings @ triangular_factor(solution.factors.T).T
    strengths = np.linalg.svd(common, compute_uv=False) if n_factors else np.zeros(0)
    # A factor with no loadings is arbitrary, and so would be all that uses it.
    if (rank := np.sum(strengths * problem.length > _EXACT_FIT * scale)) < n_factors:
        raise _exact_fit(int(rank), n_factors)
    fit = assemble(design, problem, solution, stopping)
    if solution.runaway:
        pull = np.abs(fit.params[design.slopes]) * norms(problem.factor.T)
        columns = design.slopes[pull > 0.1 * pull.max()]
        raise UnidentifiedError(columns.tolist(), runaway=True)
    return fit


def _exact_fit(rank: int, n_factors: int) -> ValueError:
    return ValueError(
        f"The regressors and effects fit the outcome exactly with {rank} factor(s), so "
        f"{n_factors} are not identified. Lower n_factors, and check that the outcome "
        "varies, and is not built from the regressors."
    )


def assemble(
    design: Design,
    problem: Standardised,
    solution: Solution,
    stopping: Stopping,
    tolerance: float = EXACT,
    check: bool = True,
) -> Fit:
    """Residuals, projected regressors and bread; the problem's stack is used up."""
    loadings, factors = solution.loadings * problem.length, solution.factors
    if design.scales is not None:
        loadings = loadings / design.scales[0][:, None]
        factors = factors / design.scales[1][:, None]
    loadings, factors = normalise(design, loadings, factors)
    resid = combine(problem.length * np.append(1, -solution.params), problem.stack)
    slopes, width = design.slopes, factors.shape[1]
    n_entities, n_periods = design.shape
    entity_slopes = np.zeros((len(design.x), n_entities, width))
    period_slopes = np.zeros((len(design.x), n_periods, width))
    projected = problem.stack[1:]
    if width:
        if design.weights is None and design.rows is None:
            subtract_product(resid, loadings, factors)
        else:
            resid -= design.weigh(design.layout.outer(loadings, factors))
        if design.scales is None:
            resid = design.span().project(design.unweigh(resid), tolerance).resid
        span = design.span(loadings, factors)
        for k, regressor in enumerate(projected):
            projection = span.project(design.unweigh(regressor), tolerance)
            projected[k] = projection.resid
            entity_slopes[slopes[k]] = projection.entity_slopes[:, :width]
            period_slopes[slopes[k]] = projection.period_slopes[:, :width]
    factor = triangular_factor(projected) @ problem.factor
    lost = dependent_columns(
        factor, np.abs(np.diag(problem.factor)), _ABSORBED_BY_FACTORS
    )
    if check and lost:
        raise UnidentifiedError(slopes[list(lost)].tolist(), solution.runaway)
    to_original = np.zeros((len(design.x), len(slopes)))
    to_original[slopes] = problem.factor.T
    if design.level is None:
        transform_in_place(projected, problem.factor)
    else:
        projected = combine(to_original, projected)
    params = np.zeros(len(design.x))
    params[slopes] = problem.to_original(solution.params)
    root = invert_triangular(factor)
    bread = np.zeros((len(params), len(params)))
    bread[np.ix_(slopes, slopes)] = root @ root.T
    _add_level(design, params, projected, bread)
    return Fit(
        params,
        resid,
        projected,
        bread,
        loadings,
        factors,
        solution.converged,
        design,
        combine(to_original, entity_slopes[slopes]),
        combine(to_original, period_slopes[slopes]),
        stopping,
        solution.iterations,
        solution.other_minima,
    )


def linear_fit(
    design: Design,
    slopes: Array,
    weights: Array,
    resid: Array,
    loadings: Array,
    factors: Array,
    stopping: Stopping,
) -> Fit:
    """The fit of another estimator, whose slopes' errors are <``weights``, errors>."""
    count, block = len(design.x), np.ix_(design.slopes, design.slopes)
    params, bread = np.zeros(count), np.zeros((count, count))
    params[design.slopes], bread[block] = slopes, gram(weights)
    root = square_root(bread[block])[1]
    mixing = np.zeros((count, len(slopes)))
    mixing[design.slopes] = root.T @ root
    projected = combine(mixing, weights)
    _add_level(design, params, projected, bread)
    none = np.zeros((count, 0, 0))
    return Fit(
        params,
        resid,
        projected,
        bread,
        loadings,
        factors,
        True,
        design,
        none,
        none,
        stopping,
    )


def _add_level(design: Design, params: Array, projected: Array, bread: Array) -> None:
    """An intercept that the effects absorb is estimated by the mean outcome."""
    if design.level is not None:
        projected[design.level] = ones = design.weigh(np.ones(design.y.shape))
        params[design.level] = design.means(design.y[None])[0]
        bread[design.level, design.level] = 1 / np.vdot(ones, ones)


def normalise(design: Design, loadings: Array, factors: Array) -> tuple[Array, Array]:
    """Leave to the additive effects what they can fit, and fix rotation and signs.

    Then F'F / T is the identity, L'L is diagonal and descending, and each factor's
    largest value is positive.
    """
    if not factors.shape[1]:
        return loadings, factors
    entity_scale, period_scale = design.scales or map(np.ones, design.shape)
    loadings = _off_known(loadings, design.effects.known_loadings, entity_scale)
    factors = _off_known(factors, design.effects.known_factors, period_scale)
    basis, triangle = np.linalg.qr(factors)
    left, values, right = np.linalg.svd(loadings @ triangle.T, full_matrices=False)
    factors = basis @ right.T
    signs = np.sign(factors[np.abs(factors).argmax(axis=0), np.arange(len(values))])
    root = np.sqrt(len(factors))
    return left * values * signs / root, factors * signs * root


def _off_known(columns: Array, known: Array, scale: Array) -> Array:
    basis = orthonormal(known * scale[:, None])
    fitted = basis @ (basis.T @ (columns * scale[:, None]))
    return np.asarray(columns - fitted / scale[:, None])
