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

    def demeaned(self) -> tuple[Array, Array]:
        """The regressors less their effects, and those effects."""
        effects = self.effects
        absorbed = np.zeros((effects.size, self.exog.shape[1]))
        absorbed[: effects.n_entities] = (
            effects.by_entity(self.exog) / effects.counts[:, None]
        )
        within = self.exog - effects.repeat(absorbed[: effects.n_entities])
        if self.time_effects and within.size:
            solve = effects.solver(np.ones((len(within), 1)))
            rest = solve(effects.totals(within).T[None])[0].T
            within -= effects.spread(rest)
            absorbed += rest
        return within, absorbed

    @cached_property
    def triangle(self) -> Array:
        """R in the QR decomposition of the demeaned regressors."""
        return triangular_factor(self.demeaned()[0].T)

    @cached_property
    def basis(self) -> tuple[Array, Array, Array]:
        """Orthogonal columns ``within @ to_coef``, to_coef, and the absorbed effects.

        Their mean square is 1. Working in them makes every tolerance free of the
        regressors' units, and keeps nearly collinear ones out of the normal equations.
        """
        within, absorbed = self.demeaned()
        if not within.size:
            return within, np.eye(0), absorbed
        to_coef = invert_triangular(self.triangle) * math.sqrt(len(self.outcome))
        return within @ to_coef, to_coef, absorbed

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
