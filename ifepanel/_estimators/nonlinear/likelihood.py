"""Maximum likelihood by Newton's method, at a cost linear in the rows."""

from dataclasses import dataclass, replace

import numpy as np

from ifepanel._core.progress import steps
from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.information import diagonalize
from ifepanel._estimators.nonlinear.sample import LikelihoodSample, Parameters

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

    sample: LikelihoodSample
    estimate: Parameters
    iterations: int = 0
    converged: bool = True
    flat: bool = False


def maximize(
    sample: LikelihoodSample,
    start: Parameters | None = None,
    maxiter: int = MAX_ITERATIONS,
) -> Maximum:
    """Maximize the likelihood over the coefficients and the effects."""
    estimate = without_regressors(sample) if start is None else start
    effects, index = sample.effects, sample.index(estimate)
    height = _height(sample, index)
    unit = 1 if sample.family.is_binary else sample.outcome.mean()
    converged, flat, iterations = False, True, 0
    for _ in steps(iter(range(maxiter)), "Maximizing"):
        if converged:
            break
        iterations += 1
        score, weights = sample.derivatives(index, sample.outcome)
        try:
            information = diagonalize(sample, weights)
        except np.linalg.LinAlgError:
            return Maximum(sample, estimate, iterations, False, True)
        slopes = score @ information.columns
        levels = information.solve(effects.totals(score))
        entity_weights = effects.by_entity(weights)
        own = effects.by_entity(score) / entity_weights
        levels[: len(own)] -= own
        within = information.columns @ slopes
        if sample.time_effects:
            within += effects.spread(levels)
        # One entity on a flat stretch must not shorten the step of all the others.
        longest = _LONGEST_LEVEL_STEP + np.abs(index).max()
        own = np.clip(sample.family.level_step(own), -longest, longest)
        levels[: len(own)] += own

        # Separation shrinks the gain from a step, but not the step, so test the step.
        gains = own**2 * entity_weights / sample.entity_outcomes
        converged = bool(
            np.all(np.abs(within) <= _STEP_TOLERANCE * (1 + np.abs(index)))
            and gains.max() <= _STEP_TOLERANCE**2
        )
        variance = np.linalg.norm(information.columns) ** 2 * unit
        flat = bool(variance * _SMALLEST_INFORMATION > 1)
        step = within + effects.repeat(own)
        length, height = _line_search(sample, index, step, height)
        if length == 0:
            break
        index += length * step
        estimate = information.move(estimate, length * slopes, length * levels)
    return Maximum(sample, estimate, iterations, converged, flat)


def _entity_means(sample: LikelihoodSample, values: Array) -> Array:
    by_entity, weighted = sample.effects.by_entity, sample.weighted
    return by_entity(weighted(values)) / by_entity(weighted(np.ones(len(values))))


def without_regressors(sample: LikelihoodSample) -> Parameters:
    """The estimate with entity effects alone. Only an exponential mean has offsets."""
    effects = np.zeros(sample.effects.size)
    alone = sample.family.link(_entity_means(sample, sample.outcome))
    if sample.offset is not None:
        top = np.maximum.reduceat(sample.offset, sample.effects.bounds[:-1])
        scales = np.exp(sample.offset - sample.effects.repeat(top))
        alone -= top + np.log(_entity_means(sample, scales))
    effects[: len(alone)] = alone
    return Parameters(np.zeros(sample.exog.shape[1]), effects)


def _height(sample: LikelihoodSample, index: Array) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        rows = sample.family.log_likelihood(index, sample.outcome)
        return float(sample.weighted(rows).sum())


def log_likelihood(sample: LikelihoodSample, at: Parameters) -> float:
    constant = sample.weighted(sample.family.constant_terms(sample.outcome))
    return _height(sample, sample.index(at)) + float(constant.sum())


def _line_search(
    sample: LikelihoodSample, index: Array, step: Array, height: float
) -> tuple[float, float]:
    """Halve a step until the likelihood does not fall; a length of 0 if it must."""
    slack = _ROUNDING * (abs(height) + sample.entity_outcomes.sum())
    for halvings in range(_HALVINGS):
        length = 0.5**halvings
        trial = _height(sample, index + length * step)
        if trial >= height - slack:
            return length, trial
    return 0.0, height


def profile(fit: Maximum, coef: Array) -> Parameters:
    """The effects that maximize the likelihood at given coefficients."""
    sample = fit.sample
    estimate = profile_entities(sample, Parameters(coef, fit.estimate.effects))
    if not sample.time_effects:
        return estimate
    offset = sample.index(Parameters(coef, np.zeros(sample.effects.size)))
    bare = replace(sample, exog=sample.exog[:, :0], offset=offset)
    found = maximize(bare, Parameters(coef[:0], estimate.effects))
    return Parameters(coef, found.estimate.effects)


def profile_entities(sample: LikelihoodSample, at: Parameters) -> Parameters:
    """The same for the entity effects alone (A.2).

    Newton's method, kept inside a bracket of the root so that it cannot diverge.
    """
    effects, starts = sample.effects, sample.effects.bounds[:-1]
    periods = at.effects[len(starts) :]
    rest = sample.index(Parameters(at.coef, np.append(np.zeros(len(starts)), periods)))
    alone = sample.family.link(_entity_means(sample, sample.outcome))
    low = alone - np.maximum.reduceat(rest, starts)
    high = alone - np.minimum.reduceat(rest, starts)
    own = (low + high) / 2
    for _ in range(_BISECTIONS):
        score, weights = sample.derivatives(rest + effects.repeat(own), sample.outcome)
        total = effects.by_entity(score)
        step = sample.family.level_step(total / effects.by_entity(weights))
        settled = total * step <= _STEP_TOLERANCE**2 * sample.entity_outcomes
        low, high = np.where(total > 0, own, low), np.where(total < 0, own, high)
        inside = (low < own + step) & (own + step < high)
        own = np.where(inside, own + step, np.where(settled, own, (low + high) / 2))
        if settled.all():
            break
    return Parameters(at.coef, np.append(own, periods))
