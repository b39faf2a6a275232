"""Gauss-Newton descent on the profile objective of a complete panel.

The objective is the sum of all but the r largest eigenvalues of R'R. All members
of a batch move together, so that their matrix products are shared.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ifepanel._core.checks import check_integer, check_number
from ifepanel._core.linalg import orthonormal
from ifepanel._core.progress import steps
from ifepanel._core.typing import Array
from ifepanel._factors.products import FormedResiduals, Products

_ROUNDING = 4e-15
_RIDGE = 1e-14
_PATIENCE = 3
_APART = 1e-3
RUNAWAY = 300.0
REVIEW_EVERY = 12


@dataclass(frozen=True)
class Stopping:
    """Stop when a step would move the fit by ``tol`` times the residuals' length."""

    tol: float = 1e-10
    maxiter: int = 500


def read_stopping(tol: float, maxiter: int) -> Stopping:
    return Stopping(
        check_number("tol", tol, 0, 1), check_integer("maxiter", maxiter, 1)
    )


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


@dataclass
class Points:
    """Each member's position and what is known there; the first axis is the member.

    ``slack`` is the fall in the objective still to be had from the factors alone,
    and ``gap`` the ratio of eigenvalue r + 1 to eigenvalue r when last computed.
    """

    params: Array
    factors: Array
    ssr: Array
    total: Array
    gradient: Array
    hessian: Array
    slack: Array
    gap: Array

    def take(self, index: Array) -> "Points":
        return Points(*(getattr(self, field.name)[index] for field in fields(self)))

    def put(self, index: Array, other: "Points") -> None:
        for field in fields(self):
            getattr(self, field.name)[index] = getattr(other, field.name)


@dataclass(frozen=True)
class Descent:
    """Where each member stopped. A runaway's coefficients were heading to infinity."""

    points: Points
    converged: Array
    runaway: Array
    iterations: Array

    def take(self, index: Array) -> "Descent":
        flags = self.converged[index], self.runaway[index], self.iterations[index]
        return Descent(self.points.take(index), *flags)


def distinct(params: Array, ssr: Array) -> Array:
    """The positions of points that lie apart from all better ones, best first."""
    kept: list[int] = []
    for at in np.argsort(ssr, kind="stable"):
        if np.all(np.sum((params[kept] - params[at]) ** 2, axis=1) > _APART * ssr[at]):
            kept.append(at)
    return np.array(kept, dtype=int)


def descend(
    products: Products,
    starts: Array,
    factors: Array,
    gap: float,
    stopping: Stopping,
    to_beat: float | None = None,
) -> Descent:
    """Minimise from each of the (B, K) ``starts``, given a guess at the factors.

    The step is D^-1 <X, E>, halved until the objective falls. Secant updates add
    the curvature that D omits, which is large when a factor is weak. With
    ``to_beat`` the members are rivals, and one that falls too slowly to pass that
    sum of squares, or a finished rival's, is given up; so is one that catches up with
    a better one.
    """
    count, width = starts.shape
    members = np.arange(count)
    totals = products.inner(members)[:, 0, 0]
    points = _evaluate(
        products, members, starts, factors, np.full(count, gap), 1e-7 * totals
    )
    bound = RUNAWAY * np.sqrt(totals) + 10 * np.linalg.norm(starts, axis=1)
    secant = np.zeros((count, width, width))
    shrink, least = np.ones(count), np.full(count, np.inf)
    stalls, iterations = np.zeros((2, count), dtype=int)
    converged, runaway = np.zeros((2, count), dtype=bool)
    active, earlier = members, points.ssr.copy()
    for iteration in steps(iter(range(stopping.maxiter + 1)), "Descending"):
        here = points.take(active)
        step = _newton_step(here, secant, active)
        gain = np.einsum("bk,bk->b", step, here.gradient) + here.slack
        enough = stopping.tol**2 * here.ssr + 1e-30 * here.total
        # Below the objective's rounding error, a gain that stops falling is noise.
        stalled = (gain < _ROUNDING * here.total) & (gain >= 0.9 * least[active])
        stalls[active] = np.where(stalled, stalls[active] + 1, 0)
        least[active] = np.minimum(least[active], gain)
        runaway[active] = np.linalg.norm(here.params, axis=1) > bound[active]
        settled = (gain <= enough) | (stalls[active] >= _PATIENCE)
        converged[active] = settled & ~runaway[active]
        moving = ~settled & ~runaway[active]
        if to_beat is not None and count > 1:
            moving &= ~_overtaken(here, points)
        if to_beat is not None and iteration and iteration % REVIEW_EVERY == 0:
            best = points.ssr[converged].min(initial=to_beat)
            moving &= may_overtake(here.ssr, earlier[active], best)
            earlier = points.ssr.copy()
        if not moving.any() or iteration == stopping.maxiter:
            break
        active, here = active[moving], here.take(moving)
        step = _limited(step[moving], here) * shrink[active, None]
        accuracy = np.maximum(1e-6 * gain * shrink[active].min() ** 2, 0.1 * enough)
        trial = _evaluate(
            products,
            active,
            here.params + step,
            here.factors,
            here.gap,
            accuracy[moving],
        )
        better = trial.ssr <= here.ssr + _ROUNDING * here.total
        secant[active] = _updated_secant(secant[active], step, here, trial)
        secant[active[~better]] = 0
        shrink[active] = np.where(
            better, np.minimum(4 * shrink[active], 1), shrink[active] / 2
        )
        points.put(active[better], trial.take(better))
        iterations[active] += 1
    return Descent(points, converged, runaway, iterations)


def _overtaken(here: Points, rivals: Points) -> Array:
    gaps = np.sum((here.params[:, None] - rivals.params) ** 2, axis=2)
    behind = here.ssr[:, None] > rivals.ssr
    return np.asarray(np.any(behind & (gaps < _APART * rivals.ssr), axis=1))


def may_overtake(ssr: Any, earlier: Any, best: float) -> Any:
    """Whether the fall since the last review, kept up for long, would pass the best."""
    return ssr - best <= 20 * (earlier - ssr)


def _newton_step(here: Points, secant: Array, active: Array) -> Array:
    width = here.params.shape[1]
    if width == 0:
        return here.gradient
    values, vectors = np.linalg.eigh(here.hessian)
    roots = vectors / np.sqrt(np.maximum(values, _RIDGE))[:, None, :]
    whitened = np.eye(width) + roots.transpose(0, 2, 1) @ secant[active] @ roots
    curvature, turn = np.linalg.eigh(whitened)
    # Along a flat or concave direction, go a bounded multiple of Gauss-Newton.
    curvature = np.maximum(np.abs(curvature), 0.02)
    basis = roots @ turn
    along = np.einsum("bkj,bk->bj", basis, here.gradient) / curvature
    return np.asarray(np.einsum("bkj,bj->bk", basis, along))


def _limited(step: Array, here: Points) -> Array:
    """No step is longer than R itself, however small D is."""
    lengths = np.maximum(np.linalg.norm(step, axis=1), 1e-300)
    return np.asarray(step * np.minimum(1, np.sqrt(here.total) / lengths)[:, None])


def _updated_secant(secant: Array, step: Array, here: Points, trial: Points) -> Array:
    """The symmetric rank-one update of the curvature beyond D."""
    model = (here.hessian + trial.hessian) / 2 + secant
    miss = here.gradient - trial.gradient - np.einsum("bkj,bj->bk", model, step)
    overlap = np.einsum("bk,bk->b", miss, step)
    size = np.linalg.norm(miss, axis=1) * np.linalg.norm(step, axis=1)
    # After a long step the curvature met on the way says little about the end.
    local = here.ssr - trial.ssr < 0.02 * here.ssr
    overlap = np.where(np.abs(overlap) > 1e-2 * size, overlap, np.inf)
    update = miss[:, :, None] * miss[:, None, :] / overlap[:, None, None]
    return np.asarray((secant + update) * local[:, None, None])


def _evaluate(
    products: Products,
    members: Array,
    params: Array,
    guess: Array,
    gap: Array,
    accuracy: Array,
) -> Points:
    mix = np.column_stack([np.ones(len(params)), -params])
    if (formed := products.formed(mix)) is None:
        factors, moments, slack, gap = _factors(
            products, members, mix, guess, gap, accuracy
        )
    else:
        own, whole = np.arange(len(mix)), np.ones((len(mix), 1))
        factors, _, slack, gap = _factors(formed, own, whole, guess, gap, accuracy)
        moments = formed.moments(factors)
    inner = products.inner(members)
    with_residual = np.einsum("bac,bc->ba", inner, mix)
    along = factors.transpose(0, 2, 1)[:, None] @ moments
    explained = np.einsum("barr->ba", along)
    strength = np.einsum("ba,bars->brs", mix, along)
    across = moments[:, 1:] - factors[:, None] @ along[:, 1:]
    scaled = across @ _safe_inverse(strength)[:, None]
    hessian = inner[:, 1:, 1:] - products.overlap(factors)
    hessian -= np.einsum("bptr,bqtr->bpq", scaled, across)
    left = with_residual - explained
    return Points(
        params=params.copy(),
        factors=factors,
        ssr=np.maximum(np.einsum("ba,ba->b", left, mix), 0),
        total=np.maximum(np.einsum("ba,ba->b", with_residual, mix), 0),
        gradient=left[:, 1:],
        hessian=hessian,
        slack=slack,
        gap=gap,
    )


def _safe_inverse(strength: Array) -> Array:
    """Invert F'R'RF, which is singular if R has rank below r."""
    ridge = 1e-16 * np.einsum("brr->b", strength) + 1e-100
    identity = np.eye(strength.shape[1])
    return np.linalg.inv(strength + ridge[:, None, None] * identity)


def _factors(
    products: Products | FormedResiduals,
    members: Array,
    mix: Array,
    guess: Array,
    gap: Array,
    accuracy: Array,
) -> tuple[Array, Array, Array, Array]:
    """Leading eigenvectors of R'R, with A'RF, the slack and the gap.

    Subspace iteration from the guess serves while it converges fast enough to beat
    a full decomposition.
    """
    count, size, width = guess.shape
    budget = min(products.shorter_side // 6, 60)
    factors, gap, slack = guess.copy(), gap.copy(), np.full(count, np.inf)
    moments = np.empty((count, mix.shape[1], size, width))
    exact = ~(gap ** (2 * budget) < 1e-6)
    pending = np.flatnonzero(~exact)
    for remaining in reversed(range(budget)):
        if not len(pending):
            break
        current = factors[pending]
        moments[pending] = found = products.times_residual(
            members[pending], mix[pending], current
        )
        image = np.einsum("ba,batr->btr", mix[pending], found)
        strength = current.transpose(0, 2, 1) @ image
        miss = image - current @ strength
        now = np.abs(np.einsum("btr,btr->b", miss @ _safe_inverse(strength), miss))
        rate = np.minimum(now / slack[pending], 1)
        slack[pending] = now
        open_ = now > accuracy[pending]
        hopeless = open_ & (now * rate**remaining > accuracy[pending])
        exact[pending[hopeless]] = True
        open_ &= ~hopeless
        pending = pending[open_]
        factors[pending] = orthonormal(image[open_])
    index = np.flatnonzero(exact)
    if len(index):
        values, vectors = products.decompose_all(members[index], mix[index], width + 1)
        factors[index], slack[index] = vectors[:, :, :width], 0
        gap[index] = np.abs(values[:, -1]) / np.maximum(values[:, width - 1], 1e-300)
        moments[index] = products.times_residual(
            members[index], mix[index], factors[index]
        )
    return factors, moments, slack, np.minimum(gap, 1)
