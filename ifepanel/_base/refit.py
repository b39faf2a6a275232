"""Estimate again on what a resampling scheme drew."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ifepanel._base.method import Estimation, Method
from ifepanel._base.panel import Panel
from ifepanel._core.scores import Scores
from ifepanel._core.typing import Array
from ifepanel._covariance.context import Context
from ifepanel._resampling.runner import Run
from ifepanel._resampling.schemes import Refit, Resample


@dataclass(frozen=True, eq=False)
class Refitter:
    """Answers in the coordinates of ``scores``, whatever a draw's own intercept is.

    ``correction`` is subtracted from each refit, in place of a correction of its own.
    ``estimator`` stands in for the method's plain estimate.
    """

    panel: Panel
    method: Method[Any]
    scores: Scores
    correction: Array
    seed: int
    estimator: Callable[[Panel, Context], Estimation] | None = None

    def __call__(self, resample: Resample) -> Refit:
        outcome = None
        if resample.multipliers is not None:
            if not self.method.additive_errors:
                return self._one_step(resample.multipliers)
            change = self._errors * (resample.multipliers - 1)
            outcome = self.panel.used.y + self.panel.used.index.unsort(change)
        panel = self.method.sample(self.panel.resampled(resample, outcome))
        estimator = self.estimator or self.method.estimate
        estimation = estimator(panel, panel.context(Run(self.seed, 1, False)))
        if not estimation.converged:
            raise ValueError("The fit did not converge.")
        mapping = np.linalg.solve(self.panel.to_user, panel.to_user)
        return Refit(
            mapping @ estimation.scores.params - self.correction,
            mapping @ estimation.scores.row_influence(),
            panel.used.kept,
        )

    @cached_property
    def _errors(self) -> Array:
        roots, resid = self.panel.root_weights, self.scores.row_resid
        return resid if roots is None else np.asarray(resid / roots)

    def _one_step(self, multipliers: Array) -> Refit:
        """The score bootstrap of Kline and Santos (2012)."""
        scores = self.scores
        sensitivity, errors = scores.row_sensitivity(), scores.row_resid * multipliers
        shift = sensitivity @ errors
        errors -= np.linalg.solve(scores.bread, shift) @ sensitivity
        return Refit(scores.params + shift, sensitivity * errors, slice(None))
