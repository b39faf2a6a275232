"""The covariance types that give the precision of every mean of the gaps."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from ifepanel._core.checks import warn
from ifepanel._core.memory import check_memory
from ifepanel._core.scores import Scores
from ifepanel._core.typing import Array
from ifepanel._covariance.base import Estimate, ScoreCovariance
from ifepanel._covariance.context import Context
from ifepanel._covariance.reference import OwnDegrees
from ifepanel._covariance.resampled import usable_draws
from ifepanel._estimators.counterfactual import redraws
from ifepanel._estimators.counterfactual.calibrated import Calibration
from ifepanel._estimators.counterfactual.estimands import (
    EffectPrecision,
    Estimand,
    Shares,
    products,
)
from ifepanel._estimators.counterfactual.imputation import Imputation
from ifepanel._estimators.counterfactual.linearised import Linearised
from ifepanel._estimators.counterfactual.scores import ATT, ImputedScores
from ifepanel._resampling.jackknife import leave_each_out
from ifepanel._resampling.runner import Run, check_reps
from ifepanel.exceptions import InferenceWarning

Estimands = Mapping[str, Estimand]
Assessment = tuple[dict[str, EffectPrecision], list[str]]

MANY_TREATED = 10
_DRAWS_A_TASK = 10
_UNEQUAL_NOISE = 1.25
# Unequal weights can leave so little of a second entity.
_NEARLY_ALONE = 0.5
_USE_DEFAULT = "Leave out cov_type."


def _warned(notes: list[str]) -> list[str]:
    for note in notes:
        warn(note, InferenceWarning)
    return notes


def few_treated(fit: Imputation, estimand: Estimand) -> list[str]:
    """Warn, for standard errors that rest on the treated entities' spread."""
    count = Shares(estimand, fit).effective_entities[0]
    note = (
        f"The treated entities amount to {count:.1f} equal ones. These standard errors "
        f"need {MANY_TREATED} or more, and can be far too small. {_USE_DEFAULT}"
    )
    return _warned([note] * bool(count < MANY_TREATED - 1e-6))


def _from_spread(
    fit: Imputation,
    estimands: Estimands,
    found: dict[str, EffectPrecision],
    notes: list[str],
) -> Assessment:
    """A table's row has the freedom of its own entities, and a lone one has none."""
    precisions = {ATT: found[ATT]}
    for name in (name for name in estimands if name != ATT):
        df = Shares(estimands[name], fit).effective_entities - 1
        df = np.where(df > _NEARLY_ALONE, np.maximum(df, 1), np.nan)
        precisions[name] = EffectPrecision(found[name].cov, df, from_spread=True)
    return precisions, notes + few_treated(fit, estimands[ATT])


@dataclass(frozen=True, kw_only=True)
class GapsCovariance(ScoreCovariance):
    """The estimand ``ATT`` has the regressors' slopes appended."""

    debiased: bool = field(default=False, init=False)

    @abstractmethod
    def assess(self, linear: Linearised, estimands: Estimands, run: Run) -> Assessment:
        """Each estimand's precision, and notes."""

    def estimate(self, fit: Scores, context: Context) -> Estimate:
        assert isinstance(fit, ImputedScores)
        found, notes = self.assess(fit.linear, fit.estimands, context._run)
        return Estimate(
            found[ATT].cov,
            notes=tuple(notes),
            reference=OwnDegrees.of(found[ATT].df),
            _attributes={"precisions": found},
        )


@dataclass(frozen=True, kw_only=True)
class Calibrated(GapsCovariance):
    """``"calibrated"``: placebos on untreated entities, scaled to the treated ones."""

    description = (
        "Standard errors come from placebos on untreated entities, scaled to each "
        "treated entity's noise. They allow for serial correlation, and take entities "
        "to be independent. 'calibrated' is ifepanel's own, and is checked by "
        "simulation."
    )

    def assess(self, linear: Linearised, estimands: Estimands, run: Run) -> Assessment:
        calibration, study, notes = Calibration(linear), linear.fit.study, []
        if not calibration.free.any():
            notes.append(
                "No treated entity has more untreated periods than parameters, so "
                "their noise is taken to equal that of the untreated entities."
            )
        exact = study.support <= study.per_period
        if (
            study.per_period
            and (study.withheld & (linear.fit.weights > 0))[:, exact].any()
        ):
            notes.append(
                "Some treated periods have no more untreated entities than parameters, "
                "so standard errors miss those entities' noise. Drop those periods, or "
                "lower n_factors."
            )
        found = {k: calibration.precision(e, k == ATT) for k, e in estimands.items()}
        return found, _warned(notes)


@dataclass(frozen=True, kw_only=True)
class _Redrawn(GapsCovariance):
    def _from_draws(
        self,
        estimands: Estimands,
        draws: list[redraws.Redraw | str],
        divisor: Callable[[Array], Array],
    ) -> Assessment:
        """``divisor`` of the sum of squares, given how many draws have that mean."""
        usable, notes = usable_draws(draws, _USE_DEFAULT)
        found = {}
        for name, estimand in estimands.items():
            values = np.array([draw[name] for draw in usable]).T
            counts = np.isfinite(values).sum(axis=1, keepdims=True)
            centre = np.nansum(values, axis=1, keepdims=True) / np.maximum(counts, 1)
            shifts = np.nan_to_num(values - centre)
            shifts /= np.sqrt(divisor(np.where(counts > 1, counts, np.nan)))
            df = np.full(len(values), np.inf)
            found[name] = EffectPrecision(products(shifts, shifts, estimand.joint), df)
        return found, notes

    def _draws(
        self, one: redraws.Drawer, reps: int, run: Run, estimands: Estimands
    ) -> list[redraws.Redraw | str]:
        size = sum(len(estimand.labels) for estimand in estimands.values())
        check_memory(3.0 * reps * size, f"Keeping {reps:,} draws", "Lower reps.")
        task = partial(redraws.batch_of, one)
        parts = run.draw(task, reps, _DRAWS_A_TASK, "Bootstrap")
        return [draw for part in parts for draw in part]


@dataclass(frozen=True, kw_only=True)
class StratifiedBootstrap(_Redrawn):
    """``"bootstrap"``: entities, drawn among the untreated, treated and reversing."""

    description = "Standard errors come from a bootstrap of whole entities."

    reps: int = 499

    def assess(self, linear: Linearised, estimands: Estimands, run: Run) -> Assessment:
        fit, reps = linear.fit, check_reps(self.reps, 2)
        one = partial(redraws.resampled, fit, estimands, redraws.strata(fit))
        draws = self._draws(one, reps, run, estimands)
        found, notes = self._from_draws(estimands, draws, lambda n: n - 1)
        return _from_spread(fit, estimands, found, notes)


@dataclass(frozen=True, kw_only=True)
class EntityJackknife(_Redrawn):
    """``"jackknife"``: (N - 1) sqrt(s^2 / n), over the n estimates that exist."""

    description = "Standard errors come from leaving out each entity in turn."

    def assess(self, linear: Linearised, estimands: Estimands, run: Run) -> Assessment:
        fit, count = linear.fit, len(linear.fit.gaps)
        without = partial(redraws.without_entity, fit, estimands)
        draws = leave_each_out(without, np.arange(count), run)
        found, notes = self._from_draws(
            estimands, draws, lambda n: n * (n - 1) / (count - 1) ** 2
        )
        return _from_spread(fit, estimands, found, notes)


@dataclass(frozen=True, kw_only=True)
class Parametric(_Redrawn):
    """``"parametric"``: Xu's (2017) bootstrap of the untreated entities' errors."""

    description = (
        "Standard errors come from Xu's parametric bootstrap. They take treated "
        "entities to be exactly as noisy as untreated ones."
    )
    _LEAST_CONTROLS: ClassVar[int] = 3

    reps: int = 499

    def assess(self, linear: Linearised, estimands: Estimands, run: Run) -> Assessment:
        fit, reps = linear.fit, check_reps(self.reps, 2)
        scheme = redraws.XuScheme(fit, estimands)
        if len(scheme.controls) < fit.study.per_period + self._LEAST_CONTROLS:
            raise ValueError(
                f"cov_type='parametric' needs more than {len(scheme.controls)} "
                f"entities that are never treated. {_USE_DEFAULT}"
            )
        first = self._draws(scheme.prediction_error, reps, run, estimands)
        pool, lost = usable_draws(first, _USE_DEFAULT)
        one = partial(scheme.draw, np.array([draw["path"] for draw in pool]))
        draws = self._draws(one, reps, replace(run, seed=run.seed + 1), estimands)
        found, notes = self._from_draws(estimands, draws, lambda n: n - 1)
        ratio = scheme.noise_ratio()
        note = (
            f"Before treatment, the treated entities are {ratio:.2f} times as noisy as "
            f"the others, so these standard errors are too small. {_USE_DEFAULT}"
        )
        return found, lost + notes + _warned([note] * (ratio > _UNEQUAL_NOISE))
