"""Maximum likelihood by Newton's method, at a cost linear in the rows."""

from dataclasses import dataclass

import numpy as np

from ifepanel._core.progress import steps
from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.information import diagonalize
from ifepanel._estimators.nonlinear.links import Link
from ifepanel._estimators.nonlinear.sample import BinarySample, Parameters

MAX_ITERATIONS = 200
# Convergence is quadratic, so the error left is about the square of the last step.
_STEP_TOLERANCE = 1e-7
_LONGEST_LEVEL_STEP = 4.0
_HALVINGS = 60
_ROUNDING = 1e-13
_SMALLEST_INFORMATION = 1e-8
_BISECTIONS = 200


@dataclass(frozen=True, eq=False)
class Maximum:
    """The fixed-effects estimate (A.1).

    ``flat`` says that the likelihood has next to no curvature in some direction,
    which is how separation looks when rounding error stops the iterations.
    """

    sample: BinarySample
    link: Link
    estimate: Parameters
    llf: float
    iterations: int
    converged: bool
    flat: bool


def maximize(
    sample: BinarySample,
    link: Link,
    start: Parameters | None = None,
    maxiter: int = MAX_ITERATIONS,
    offset: Array | float = 0.0,
) -> Maximum:
    """Maximize the likelihood over the coefficients and the entity effects."""
    estimate = _without_regressors(sample, link) if start is None else start
    index = sample.index(estimate) + offset
    llf = float(link.log_cdf(index * sample.sign).sum())
    converged, flat, iterations = False, True, 0
    for _ in steps(iter(range(maxiter)), "Maximizing"):
        if converged:
            break
        iterations += 1
        score, weights = link.score_and_weight(index, sample.sign)
        try:
            information = diagonalize(sample, weights)
        except np.linalg.LinAlgError:
            return Maximum(sample, link, estimate, llf, iterations, False, True)
        slopes = score @ information.columns
        levels = sample.totals(score) / information.entity_weights
        # One entity on a flat stretch must not shorten the step of all the others.
        longest = _LONGEST_LEVEL_STEP + np.abs(index).max()
        np.clip(levels, -longest, longest, out=levels)

        # Separation shrinks the gain from a step, but not the step, so test the step.
        by_slopes = information.columns @ slopes
        converged = bool(
            np.all(np.abs(by_slopes) <= _STEP_TOLERANCE * (1 + np.abs(index)))
            and np.max(levels**2 * information.entity_weights) <= _STEP_TOLERANCE**2
        )
        flat = bool(
            np.linalg.norm(information.columns) ** 2 * _SMALLEST_INFORMATION > 1
        )
        step = by_slopes + sample.spread(levels)
        length, llf = _line_search(link, sample.sign, index, step, llf)
        if length == 0:
            break
        index += length * step
        estimate = information.move(estimate, length * slopes, length * levels)
    return Maximum(sample, link, estimate, llf, iterations, converged, flat)


def _without_regressors(sample: BinarySample, link: Link) -> Parameters:
    shares = (sample.totals(sample.sign) / sample.counts + 1) / 2
    return Parameters(np.zeros(sample.exog.shape[1]), link.quantile(shares))


def null_llf(sample: BinarySample, link: Link) -> float:
    """The log-likelihood of the model that has entity effects only."""
    index = sample.index(_without_regressors(sample, link))
    return float(link.log_cdf(index * sample.sign).sum())


def _line_search(
    link: Link, sign: Array, index: Array, step: Array, llf: float
) -> tuple[float, float]:
    """Halve a step until the likelihood does not fall; a length of 0 if it must."""
    for halvings in range(_HALVINGS):
        length = 0.5**halvings
        with np.errstate(over="ignore", invalid="ignore"):
            trial = float(link.log_cdf((index + length * step) * sign).sum())
        if trial >= llf - _ROUNDING * abs(llf):
            return length, trial
    return 0.0, llf


def profile(fit: Maximum, coef: Array) -> Parameters:
    """The entity effects that maximize the likelihood at given coefficients (A.2).

    Newton's method, kept inside a bracket of the root so that it cannot diverge.
    """
    sample, link = fit.sample, fit.link
    offset, starts = sample.exog @ coef, sample.bounds[:-1]
    alone = _without_regressors(sample, link).effects
    low = alone - np.maximum.reduceat(offset, starts)
    high = alone - np.minimum.reduceat(offset, starts)
    effects = (low + high) / 2
    for _ in range(_BISECTIONS):
        index = offset + sample.spread(effects)
        score, weights = link.score_and_weight(index, sample.sign)
        total = sample.totals(score)
        step = total / sample.totals(weights)
        settled = total * step <= _STEP_TOLERANCE**2
        low, high = (
            np.where(total > 0, effects, low),
            np.where(total < 0, effects, high),
        )
        inside = (low < effects + step) & (effects + step < high)
        fallback = np.where(settled, effects, (low + high) / 2)
        effects = np.where(inside, effects + step, fallback)
        if settled.all():
            break
    return Parameters(coef, effects)
