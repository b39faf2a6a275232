"""Estimates from samples drawn under given parameters, truncated by (A.17)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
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

    ones: Array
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
        index = self.fit.sample.index(truth)
        probability = self.fit.link.cdf(index)
        start = Parameters(truth.coef[:, None], truth.effects[:, None])
        for block in batches(reps, BLOCK_CELLS // len(index)):
            ones = (rng.random((block.stop - block.start, len(index))) < probability).T
            if self.stepper is None:
                yield self._iterate(start, ones)
            else:
                yield self._truncate(start, ones, *self.stepper.run(index, ones))

    def _beyond_bound(self, slopes: Array) -> Array:
        """Whether the index moves too far, in weighted root mean square."""
        limit = self.bound * math.sqrt(self.information.entity_weights.sum())
        with np.errstate(over="ignore", invalid="ignore"):
            size = np.linalg.norm(slopes, axis=0)
        return np.asarray(~np.isfinite(size) | (size > limit))

    def _truncate(
        self, start: Parameters, ones: Array, slopes: Array, levels: Array
    ) -> DrawBlock:
        truncated = self._beyond_bound(slopes) | np.isnan(levels).any(axis=0)
        slopes[:, truncated] = levels[:, truncated] = 0
        # Held at the bound, not reset as in (A.18): an effect on its way to infinity
        # must keep adding next to nothing to the average effects.
        np.clip(levels, -self.bound, self.bound, out=levels)
        return DrawBlock(ones, self.information.move(start, slopes, levels), truncated)

    def _iterate(self, start: Parameters, ones: Array) -> DrawBlock:
        coef, effects = (np.repeat(part, ones.shape[1], axis=1) for part in start)
        truncated = np.ones(ones.shape[1], dtype=bool)
        every_row = np.ones(len(ones), dtype=bool)
        for draw, outcome in enumerate(ones.T):
            try:
                estimate = refit(self.fit, outcome, every_row)
            except NoEstimateError:
                continue
            change = estimate.coef - start.coef[:, 0]
            if not self._beyond_bound(
                np.linalg.solve(self.information.to_coef, change)
            ):
                coef[:, draw], effects[:, draw] = estimate
                truncated[draw] = False
        return DrawBlock(ones, Parameters(coef, effects), truncated)


def make_resampler(
    fit: Maximum, k: int | None, observed: bool, truncation: float
) -> Resampler:
    """The resampler for ``k`` steps; ``truncation`` is in error standard deviations."""
    sample, link = fit.sample, fit.link
    information = diagonalize(sample, link.expected_weight(sample.index(fit.estimate)))
    stepper = (
        None if k is None else Stepper(sample, link, information.columns, k, observed)
    )
    return Resampler(fit, information, stepper, truncation * link.error_scale)
