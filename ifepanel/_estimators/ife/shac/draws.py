"""Refits of the cluster wild bootstrap: Gong and Kim's steps 2 to 5.

A draw's outcome is the fitted common component plus residuals whose sign is flipped
by period, so the true coefficients of the bootstrap world are zero here.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ifepanel._core.linalg import (
    combine,
    flatten,
    gram,
    invert_triangular,
    orthonormal,
    subtract_product,
)
from ifepanel._core.parallel import batches
from ifepanel._core.typing import Array
from ifepanel._estimators.ife.incidental import Side
from ifepanel._factors.descent import Solution, Stopping, descend
from ifepanel._factors.fit import Fit
from ifepanel._factors.incomplete import IncompleteProblem
from ifepanel._factors.least_squares import assemble
from ifepanel._factors.products import SignFlipProducts, times, transposed_times
from ifepanel._factors.refits import NearbyFits
from ifepanel._factors.span import InseparableError
from ifepanel._factors.standard import standardise
from ifepanel._space.pair_sums import PairBlock, PairGrid

_BATCH_CELLS = 2**17
_FEW_STEPS = 3


@dataclass(frozen=True)
class Draw:
    """One refit, reduced to the J tested combinations of the coefficients.

    The bias is minus the kernel-weighted sum of the (J, pairs) ``pair_terms``.
    """

    estimate: Array
    influence: Array
    pair_terms: Callable[[PairBlock], Array]
    converged: bool


@dataclass(frozen=True)
class Statistics:
    """Draws by bandwidth: (B, bias grid, J) and (B, variance grid, J, J).

    For separate t tests only the diagonal of ``variances`` is filled.
    """

    corrected: Array
    variances: Array
    converged: Array


class WildBootstrap:
    """Maps a (B, T) array of multipliers to the statistics of those draws."""

    def __init__(
        self,
        fit: Fit,
        tested: Array,
        joint: bool,
        bias_grid: PairGrid,
        variance_grid: PairGrid,
        tol: float,
    ) -> None:
        self.design, self.joint = fit._design, joint
        self.loadings, self.factors, self.tested = fit.loadings, fit.factors, tested
        self.bias_grid, self.variance_grid = bias_grid, variance_grid
        self.stopping = Stopping(tol, fit._stopping.maxiter)
        problem = standardise(self.design)
        problem.stack[0] = fit.resid / problem.length
        self.problem = replace(problem, pooled=np.zeros_like(problem.pooled))

    def __call__(self, signs: Array) -> Statistics:
        draws: Iterator[Draw] = map(self._general_draw, signs)
        if self.factors.size and self.design.scales is not None:
            draws = self._grid_draws(signs)
        elif self.factors.size and not len(self.design.effects.groups):
            draws = self._nearby_draws(signs)
        rows = [(self._corrected(d), self._variances(d), d.converged) for d in draws]
        return Statistics(*(np.array(column) for column in zip(*rows, strict=True)))

    def _corrected(self, draw: Draw) -> Array:
        grid = self.bias_grid
        corrected = np.zeros((len(grid.bandwidths), 1)) + draw.estimate
        for block in grid.blocks() if self.factors.size else ():
            corrected += block.weights @ draw.pair_terms(block).T
        return corrected

    def _variances(self, draw: Draw) -> Array:
        grid, influence = self.variance_grid, list(draw.influence)
        count = len(influence)
        variances = np.zeros((len(grid.bandwidths), count, count))
        for block in grid.blocks():
            for j in range(count):
                for k in range(j, count if self.joint else j + 1):
                    total = block.weights @ block.both_ways(influence[j], influence[k])
                    variances[:, k, j] = variances[:, j, k] = variances[:, j, k] + total
        return variances

    @property
    def _standard_tested(self) -> Array:
        """The tested combinations, of the solvers' coefficients."""
        tested, problem = self.tested[:, self.design.slopes], self.problem
        return np.asarray(tested @ invert_triangular(problem.factor) * problem.length)

    def _grid_draws(self, signs: Array) -> Iterator[Draw]:
        """All draws descend together, from the original fit, on the stored data."""
        design, problem = self.design, self.problem
        assert design.scales is not None
        entity_scale, period_scale = (scale[:, None] for scale in design.scales)
        factors, triangle = np.linalg.qr(self.factors * period_scale)
        products = SignFlipProducts(
            problem.stack,
            (self.loadings * entity_scale) @ triangle.T / problem.length,
            factors,
            orthonormal(design.effects.known_factors * period_scale),
            signs,
        )
        starts = np.zeros((len(signs), len(problem.pooled)))
        guesses = np.broadcast_to(factors, (len(signs), *factors.shape))
        descent = descend(products, starts, guesses, 0.0, self.stopping)
        points = descent.points
        tested = self._standard_tested
        combinations = tested @ np.linalg.pinv(points.hessian, hermitian=True)
        mixes = np.column_stack([np.ones(len(signs)), -points.params])
        yield from map(
            _GridDraws(products, mixes, points.factors, combinations).draw,
            range(len(signs)),
            points.params @ tested.T,
            descent.converged,
        )

    def _nearby_draws(self, signs: Array) -> Iterator[Draw]:
        """With missing cells. A draw that strays far from the fit is refitted alone."""
        design, tested = self.design, self._standard_tested
        stack = design.unweigh(self.problem.stack).copy()
        resid, common = (
            stack[0].copy(),
            self.loadings @ self.factors.T / self.problem.length,
        )
        stack[0] += common
        problem = IncompleteProblem(stack, design.layout, design.effects)
        factors = problem.sides(self.loadings, self.factors)[1]
        refit = NearbyFits(problem, factors, self.stopping.tol)
        for part in batches(len(signs), _BATCH_CELLS // resid.size):
            fits = refit(resid * signs[part, None] + common)
            for own, fit in zip(signs[part], fits, strict=True):
                if fit is None:
                    yield self._general_draw(own)
                    continue
                basis = np.hstack([fit.loadings, design.effects.known_loadings])
                side = Side(fit.resid, design.root_weights, basis, fit.entity_slopes)
                rows = tested @ np.linalg.pinv(gram(fit.projected), hermitian=True)
                yield _draw(side, fit.projected, rows, tested @ fit.params, True)

    def _general_draw(self, signs: Array) -> Draw:
        """Where loadings run away, a draw counts as it stood after fewer steps."""
        for maxiter in (self.stopping.maxiter, _FEW_STEPS):
            with suppress(InseparableError):
                return self._refitted(signs, replace(self.stopping, maxiter=maxiter))
        return self._refitted(signs, replace(self.stopping, maxiter=0))

    def _refitted(self, signs: Array, stopping: Stopping) -> Draw:
        design, problem = self.design, self.problem
        common = self.loadings @ self.factors.T / problem.length
        stack = problem.stack.copy()
        stack[0] = design.span().residual(design.unweigh(stack[0] * signs) + common)
        if self.factors.size:
            general = IncompleteProblem(
                design.unweigh(stack), design.layout, design.effects
            )
            guess = general.sides(self.loadings, self.factors)[1]
            start = general.start(np.zeros(len(stack) - 1), guess)
            solution = general.solution(general.minimise(start, stopping))
        else:
            params = flatten(stack[1:]) @ stack[0].ravel()
            solution = Solution(params, self.loadings, self.factors, True, False, 0)
        fit = assemble(
            design,
            replace(problem, stack=stack),
            solution,
            self.stopping,
            self.stopping.tol,
            check=False,
        )
        rows, estimate = self.tested @ fit.bread, self.tested @ fit.params
        return _draw(
            Side.cross_section(fit), fit.projected, rows, estimate, fit.converged
        )


class _GridDraws:
    """Forms the thin matrices of all the draws at once, and the N x T ones singly.

    ``combinations`` (B, J, K) holds each draw's tested rows times its bread.
    """

    def __init__(
        self,
        products: SignFlipProducts,
        mixes: Array,
        factors: Array,
        combinations: Array,
    ) -> None:
        self.products, self.mixes, self.combinations = products, mixes, combinations
        self.regressors, self.factors = products.stack[1:], factors
        members = np.arange(len(mixes))
        self.loadings = products.loadings(members, mixes, factors).transpose(1, 0, 2)
        loadings, factors = self.loadings[:, None], factors[:, None]
        lever = loadings @ np.linalg.inv(loadings.swapaxes(2, 3) @ loadings)
        by_period = transposed_times(self.regressors, lever[:, 0].transpose(1, 0, 2))
        by_period = np.einsum("bjk,bktr->bjtr", combinations, by_period)
        exposure = times(self.regressors, self.factors)
        exposure = np.einsum("bjk,knbr->bjnr", combinations, exposure)
        exposure -= loadings @ (by_period.swapaxes(2, 3) @ factors)

        def joined(left: Array, right: Array) -> Array:
            return np.concatenate(np.broadcast_arrays(left, right), axis=3)

        self.fitted = joined(exposure, loadings), joined(factors, by_period)
        self.pairing = joined(exposure, lever), joined(lever, exposure)

    def draw(self, member: int, estimate: Array, converged: bool) -> Draw:
        resid = self.products.residual(member, self.mixes[member])
        subtract_product(resid, self.loadings[member], self.factors[member])
        influence = combine(self.combinations[member], self.regressors)
        tested = range(len(influence))
        for j in tested:
            subtract_product(influence[j], *(side[member, j] for side in self.fitted))
        influence *= resid
        left, right = (side[member] for side in self.pairing)

        def pair_terms(block: PairBlock) -> Array:
            terms = np.array([block.products(left[j], right[j]) for j in tested])
            return np.asarray(terms * block.products(resid, resid))

        return Draw(estimate, influence, pair_terms, converged)


def _draw(
    side: Side, projected: Array, combinations: Array, estimate: Array, converged: bool
) -> Draw:
    """``combinations`` holds the tested rows times the bread."""
    resid = side.resid
    factors, empty = range(side.slopes.shape[2]), np.zeros((len(resid), 0))
    levered = np.hstack([empty, *(resid * side.leverage(j) for j in factors)])
    exposed = [
        np.hstack([empty, *(resid * side.exposure(slopes[:, j]) for j in factors)])
        for slopes in combine(combinations, side.slopes)
    ]
    return Draw(
        estimate,
        combine(combinations, projected) * resid,
        lambda block: np.array([block.both_ways(v, levered) for v in exposed]),
        converged,
    )
