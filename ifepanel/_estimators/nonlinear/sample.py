"""The rows that enter the likelihood, and values of the parameters."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ifepanel._core.linalg import invert_triangular, triangular_factor
from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.effects import EffectDummies
from ifepanel._estimators.nonlinear.families import Family


class Parameters(NamedTuple):
    """Coefficients (theta) and effects (alpha); a column a draw, if 2-D."""

    coef: Array
    effects: Array


class Limits(NamedTuple):
    """The entities and periods whose outcomes all lie at one bound.

    Attributes
    ----------
    effects : ndarray
        For the data's entities and then its periods: the infinite estimate, 0 if it
        is finite, or NaN if the others have taken all its rows.
    turns : ndarray
        The order in which they were found. The earlier of two settles their row.
    rows : ndarray
        The mask of the rows that remain.
    """

    effects: Array
    turns: Array
    rows: Array


@dataclass(frozen=True, eq=False)
class LikelihoodSample:
    """Rows, sorted by entity and then by period.

    Attributes
    ----------
    exog : ndarray
        Rows by columns.
    entity, period : ndarray
        Codes in the whole data, whose numbers of entities and periods are ``shape``.
    weights : ndarray or None
        Sampling weights.
    """

    family: Family
    outcome: Array
    exog: Array
    entity: Array
    period: Array
    shape: tuple[int, int]
    time_effects: bool = False
    weights: Array | None = None
    offset: Array | None = None

    @cached_property
    def present(self) -> Array:
        """Which of the data's entities, and then periods, have an effect here."""
        entities = np.bincount(self.entity, minlength=self.shape[0]) > 0
        periods = np.bincount(self.period, minlength=self.shape[1]) > 0
        return np.append(entities, periods & self.time_effects)

    @cached_property
    def effects(self) -> EffectDummies:
        entities, periods = np.split(self.present, [self.shape[0]])
        return EffectDummies(
            (np.cumsum(entities) - 1)[self.entity],
            (np.cumsum(periods) - 1)[self.period] if self.time_effects else None,
        )

    def index(self, estimate: Parameters, exog: Array | None = None) -> Array:
        """x'theta, the effects and the offset, at the sample's regressors or others."""
        index = self.effects.spread(estimate.effects)
        index += np.dot(self.exog if exog is None else exog, estimate.coef)
        return index if self.offset is None else (index.T + self.offset).T

    def weighted(self, values: Array) -> Array:
        return values if self.weights is None else (values.T * self.weights).T

    def derivatives(
        self, index: Array, outcome: Array, observed: bool = True
    ) -> tuple[Array, Array]:
        """The rows' weighted scores and information."""
        score, weight = self.family.score_and_weight(index, outcome, observed)
        return self.weighted(score), self.weighted(weight)

    @cached_property
    def entity_outcomes(self) -> Array:
        """Each entity's total, which sets the scale of its scores."""
        return self.effects.by_entity(self.weighted(self.outcome))

    def demeaned(self) -> Array:
        """The regressors less their effects."""
        effects = self.effects
        means = effects.by_entity(self.exog) / effects.counts[:, None]
        within: Array = self.exog - effects.repeat(means)
        if self.time_effects:
            solve = effects.solver(np.ones((len(within), 1)))
            within -= effects.spread(solve(effects.totals(within).T[None])[0].T)
        return within

    @cached_property
    def triangle(self) -> Array:
        """R in the QR decomposition of the demeaned regressors."""
        return triangular_factor(self.demeaned().T)

    @cached_property
    def basis(self) -> tuple[Array, Array]:
        """Orthogonal columns ``demeaned() @ to_coef`` of mean square 1, and to_coef.

        Working in them makes every tolerance free of the regressors' units, and
        keeps nearly collinear regressors out of the normal equations.
        """
        if not self.exog.shape[1]:
            return self.exog, np.eye(0)
        to_coef = invert_triangular(self.triangle) * math.sqrt(len(self.outcome))
        return self.demeaned() @ to_coef, to_coef

    def take(self, rows: Array) -> "LikelihoodSample":
        """The rows that a mask or positions select."""
        parts = {f.name: getattr(self, f.name) for f in fields(self)}
        arrays: dict[str, Any] = {
            name: part[rows]
            for name, part in parts.items()
            if isinstance(part, np.ndarray)
        }
        return replace(self, **arrays)

    def limits(self) -> Limits:
        """Setting periods aside can leave more entities at a bound, and so on."""
        found, turns = np.zeros(sum(self.shape)), np.full(sum(self.shape), np.inf)
        sides = [self.entity, self.shape[0] + self.period][: 1 + self.time_effects]
        rows, turn, quiet = np.ones(len(self.outcome), dtype=bool), 0, 0
        bounds = {-np.inf: self.outcome > 0, np.inf: self.outcome < self.family.largest}
        while quiet < len(sides):
            codes = sides[turn % len(sides)]
            seen: Any = np.bincount(codes, rows, len(found)) > 0
            for limit, inside in bounds.items():
                stuck = seen & (np.bincount(codes, rows & inside, len(found)) == 0)
                found[stuck], turns[stuck] = limit, turn
            remaining = rows & (found == 0)[codes]
            quiet = quiet + 1 if np.array_equal(remaining, rows) else 1
            rows, turn = remaining, turn + 1
        seen = np.any([np.bincount(codes, rows, len(found)) for codes in sides], axis=0)
        found[(found == 0) & ~seen] = np.nan
        return Limits(found, turns, rows)

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the cached arrays out of pickles."""
        return LikelihoodSample, tuple(getattr(self, f.name) for f in fields(self))
