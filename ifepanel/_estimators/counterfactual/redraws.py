"""Impute again on other samples of entities. A draw that fails gives its cause."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ifepanel._core.typing import Array
from ifepanel._estimators.counterfactual.calibrated import bridged
from ifepanel._estimators.counterfactual.estimands import Estimand
from ifepanel._estimators.counterfactual.imputation import (
    Imputation,
    Study,
    impute,
)
from ifepanel._estimators.counterfactual.scores import ATT
from ifepanel._resampling.runner import Batch

Redraw: TypeAlias = dict[str, Array]
Drawer: TypeAlias = Callable[[np.random.Generator], Redraw]


def _imputed(study: Study, like: Imputation, positions: Array) -> Imputation:
    fit = impute(study)
    if not fit.converged:
        raise ValueError("The fit did not converge.")
    if (study.withheld & (like.weights[positions] > 0) & (fit.weights == 0)).any():
        raise ValueError("A treated period is left with too few untreated entities.")
    return fit


def _means(fit: Imputation, estimands: Mapping[str, Estimand], at: Array) -> Redraw:
    draw = {name: e.of_entities(at).means(fit) for name, e in estimands.items()}
    return draw | {ATT: np.append(draw[ATT], fit.slopes)}


def _refit(fit: Imputation, estimands: Mapping[str, Estimand], at: Array) -> Redraw:
    return _means(_imputed(fit.study.of_entities(at), fit, at), estimands, at)


def batch_of(one: Drawer, batch: Batch) -> list[Redraw | str]:
    rng = np.random.default_rng(batch.seed)
    return [_or_cause(one, rng) for _ in range(batch.size)]


def _or_cause(function: Callable[..., Redraw], *arguments: object) -> Redraw | str:
    try:
        return function(*arguments)
    except ValueError as error:
        return str(error)


def without_entity(
    fit: Imputation, estimands: Mapping[str, Estimand], entity: int
) -> Redraw | str:
    others = np.delete(np.arange(len(fit.gaps)), entity)
    return _or_cause(_refit, fit, estimands, others)


def strata(fit: Imputation) -> list[Array]:
    """The entities that are never treated, stay treated, and leave treatment."""
    treated = fit.study.treated
    since = np.maximum.accumulate(treated, axis=1)
    kinds = 1 * treated.any(axis=1) + (since & ~treated & (fit.weights > 0)).any(axis=1)
    return [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]


def resampled(
    fit: Imputation,
    estimands: Mapping[str, Estimand],
    groups: list[Array],
    rng: np.random.Generator,
) -> Redraw:
    drawn = np.concatenate([rng.choice(group, len(group)) for group in groups])
    return _refit(fit, estimands, drawn)


class XuScheme:
    """Algorithm 2 of Xu (2017), under no effect.

    The treated get the errors with which untreated entities are predicted from a
    resample of the others, and the untreated get one another's residuals.
    """

    def __init__(self, fit: Imputation, estimands: Mapping[str, Estimand]) -> None:
        self.fit, self.estimands = fit, estimands
        study = self.fit.study
        self.subjects = np.flatnonzero(study.withheld.any(axis=1))
        self.controls = np.flatnonzero(study.teachers & ~study.withheld.any(axis=1))
        self.fitted = study.y - self.fit.gaps
        seen = self.fit.weights[self.controls] > 0
        self.paths = bridged(self.fit.gaps[self.controls], seen)

    def noise_ratio(self) -> float:
        fit = self.fit
        squares = np.sum((fit.own.weights > 0) * fit.gaps**2, axis=1)
        free = np.maximum(fit.study.counts - fit.study.per_entity, 0)
        treated, others = (
            squares[at].sum() / max(free[at].sum(), 1)
            for at in (self.subjects, self.controls)
        )
        return float(np.sqrt(treated / others))

    def prediction_error(self, rng: np.random.Generator) -> Redraw:
        """A control's residuals, given a fit on a resample of the other controls."""
        count = len(self.controls)
        spare, drawn = rng.integers(count), rng.integers(count - 1, size=count - 1)
        at = self.controls[np.append(spare, drawn + (drawn >= spare))]
        study = replace(self.fit.study.of_entities(at), sources=np.arange(count) > 0)
        refit = _imputed(study, self.fit, at)
        return {"path": bridged(refit.gaps[:1], refit.weights[:1] > 0)[0]}

    def draw(self, prediction_errors: Array, rng: np.random.Generator) -> Redraw:
        at = np.append(self.subjects, rng.choice(self.controls, len(self.controls)))
        errors = [
            rng.choice(prediction_errors, len(self.subjects)),
            rng.choice(self.paths, len(self.controls)),
        ]
        study = self.fit.study.of_entities(at)
        study = replace(study, y=self.fitted[at] + np.vstack(errors))
        return _means(_imputed(study, self.fit, at), self.estimands, at)
