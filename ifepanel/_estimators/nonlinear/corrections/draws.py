"""Estimates from samples drawn under given parameters, truncated by (A.17)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ifepanel._core.parallel import batches
from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.corrections.steps import Stepper
from ifepanel._estimators.nonlinear.information import Information, diagonalize
from ifepanel._estimators.nonlinear.likelihood import Maximum
from ifepanel._estimators.nonlinear.refit import NoEstimateError, refit
from ifepanel._estimators.nonlinear.sample import Parameters

# Rows times draws held at once: small enough to stay in the processor's cache.
BLOCK_CELLS = 2**15


class DrawBlock(NamedTuple):
    """Some draws: their outcomes, their estimates, and which were truncated."""

    outcomes: Array
    estimates: Parameters
    truncated: Array


@dataclass(frozen=True, eq=False)
class Resampler:
    """Draws outcomes and estimates from them: by ``stepper``, or fully without one.

    ``bound`` is M / sqrt(nT) of (A.17) and (A.18), in units of the index.
    """

    fit: Maximum
    information: Information
    stepper: Stepper | None
    bound: float

    def blocks(
        self, truth: Parameters, reps: int, rng: np.random.Generator
    ) -> Iterator[DrawBlock]:
        """``reps`` draws under ``truth``; the block size does not affect them."""
        family, index = self.fit.sample.family, self.fit.sample.index(truth)
        mean = family.mean(index)
        start = Parameters(truth.coef[:, None], truth.effects[:, None])
        for block in batches(reps, BLOCK_CELLS // len(index)):
            outcomes = family.draw(mean, block.stop - block.start, rng)
            if self.stepper is None:
                yield self._iterate(start, outcomes)
            else:
                moves = self.stepper.run(index, outcomes)
                yield self._truncate(start, outcomes, *moves)

    def _beyond_bound(self, squares: Array) -> Array:
        """Whether a weighted sum of squared moves of the index is too large."""
        size = np.sqrt(squares / self.information.weights.sum())
        return np.asarray(~np.isfinite(size) | (size > self.bound))

    def _truncate(
        self, start: Parameters, outcomes: Array, slopes: Array, levels: Array
    ) -> DrawBlock:
        effects, weights = self.fit.sample.effects, self.information.weights
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.sum(slopes**2, axis=0)
            own = levels[: effects.n_entities].copy()
            if effects.period is not None:
                # Time effects count as coefficients, by their move within entities.
                moves = effects.spread(levels)
                own = effects.by_entity(weights[:, None] * moves)
                own /= effects.by_entity(weights)[:, None]
                squares += weights @ (moves - effects.repeat(own)) ** 2
            truncated = self._beyond_bound(squares) | np.isnan(levels).any(axis=0)
            # Held at the bound, not reset as in (A.18): an effect on its way to
            # infinity must keep adding next to nothing to the average effects.
            rest = 0 if effects.period is None else levels[: len(own)] - own
            levels[: len(own)] = rest + np.clip(own, -self.bound, self.bound)
        slopes[:, truncated] = levels[:, truncated] = 0
        moved = self.information.move(start, slopes, levels)
        return DrawBlock(outcomes, moved, truncated)

    def _iterate(self, start: Parameters, outcomes: Array) -> DrawBlock:
        coef, effects = (np.repeat(part, outcomes.shape[1], axis=1) for part in start)
        truncated = np.ones(outcomes.shape[1], dtype=bool)
        for draw, outcome in enumerate(outcomes.T):
            try:
                estimate = refit(self.fit, replace(self.fit.sample, outcome=outcome))
            except NoEstimateError:
                continue
            change = estimate.coef - start.coef[:, 0]
            slopes = np.linalg.solve(self.information.to_coef, change)
            if not self._beyond_bound(slopes @ slopes):
                coef[:, draw], effects[:, draw] = estimate
                truncated[draw] = False
        return DrawBlock(outcomes, Parameters(coef, effects), truncated)


def make_resampler(
    fit: Maximum, k: int | None, observed: bool, truncation: float
) -> Resampler:
    """The resampler for ``k`` steps; ``truncation`` is in error standard deviations."""
    sample = fit.sample
    weights = sample.family.expected_weight(sample.index(fit.estimate))
    information = diagonalize(sample, sample.weighted(weights))
    stepper = None if k is None else Stepper(sample, information.columns, k, observed)
    return Resampler(fit, information, stepper, truncation * sample.family.error_scale)
