"""Estimate again on what a resampling scheme drew."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ifepanel._base.method import Method
from ifepanel._base.panel import Panel
from ifepanel._core.scores import Scores
from ifepanel._core.typing import Array
from ifepanel._resampling.runner import Run
from ifepanel._resampling.schemes import Refit, Resample


@dataclass(frozen=True, eq=False)
class Refitter:
    """Answers in the coordinates of ``scores``, whatever a draw's own intercept is.

    ``correction`` is what the scores' coefficients have had subtracted; refits are not
    corrected, so they have the same amount subtracted.
    """

    panel: Panel
    method: Method[Any]
    scores: Scores
    correction: Array
    seed: int

    def __call__(self, resample: Resample) -> Refit:
        outcome = None
        if resample.multipliers is not None:
            if not self.method.additive_errors:
                return self._one_step(resample.multipliers)
            change = self._errors * (resample.multipliers - 1)
            outcome = self.panel.used.y + self.panel.used.index.unsort(change)
        panel = self.panel.resampled(resample, outcome)
        estimation = self.method.estimate(
            panel, panel.context(Run(self.seed, 1, False))
        )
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
        rows = self.panel.used
        if rows.relative_weights is None:
            return self.scores.row_resid
        roots = np.sqrt(rows.index.sort(rows.relative_weights))
        return np.asarray(self.scores.row_resid / roots)

    def _one_step(self, multipliers: Array) -> Refit:
        """The score bootstrap of Kline and Santos (2012)."""
        scores = self.scores
        sensitivity, errors = scores.row_sensitivity(), scores.row_resid * multipliers
        shift = sensitivity @ errors
        errors -= np.linalg.solve(scores.bread, shift) @ sensitivity
        return Refit(scores.params + shift, sensitivity * errors, slice(None))
