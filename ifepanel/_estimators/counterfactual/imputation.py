"""Fit the untreated cells, and impute all cells. Everything is on the N x T grid."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ifepanel._core.linalg import combine, invert_grams, orthonormal, weighted_grams
from ifepanel._core.typing import Array
from ifepanel._factors.descent import Stopping
from ifepanel._factors.design import Design, Effects
from ifepanel._factors.groupings import linked_sets
from ifepanel._factors.least_squares import least_squares
from ifepanel._factors.standard import UnidentifiedError

_SINGULAR = 1e-10


@dataclass(frozen=True, eq=False)
class Study:
    """A panel with a treatment.

    Attributes
    ----------
    weights : (N, T)
        Zero in missing cells.
    withheld : (N, T)
        The cells that the fit must not see: the treated ones, and any held out.
    sources : (N,)
        The entities from which the slopes, time effects and factors may be learnt.
    least_untreated : int
        An entity with fewer untreated cells is not imputed.
    """

    y: Array
    x: Array
    x_names: list[str]
    weights: Array
    treated: Array
    withheld: Array
    event_time: Array
    effects: Effects
    sources: Array
    n_factors: int
    stopping: Stopping
    least_untreated: int = 0

    @cached_property
    def untreated(self) -> Array:
        """The weights of the cells that the fit may see."""
        return np.asarray(self.weights * ~self.withheld)

    @cached_property
    def counts(self) -> Array:
        return np.asarray(np.count_nonzero(self.untreated, axis=1))

    @property
    def per_entity(self) -> int:
        return int(self.n_factors + self.effects.known_factors.shape[1])

    @property
    def per_period(self) -> int:
        return int(self.n_factors + self.effects.known_loadings.shape[1])

    @property
    def imputable(self) -> Array:
        return self.counts >= max(self.per_entity, self.least_untreated)

    @cached_property
    def teachers(self) -> Array:
        """The entities that the fit learns from: sources with cells to spare."""
        return np.asarray(
            self.sources & self.imputable & (self.counts > self.per_entity)
        )

    @cached_property
    def support(self) -> Array:
        """How many teachers are untreated in each period."""
        return np.asarray(np.count_nonzero(self.untreated[self.teachers], axis=0))

    def of_entities(self, positions: Array) -> Self:
        """An entity can come more than once."""
        effects = self.effects
        return replace(
            self,
            y=self.y[positions],
            x=self.x[:, positions],
            weights=self.weights[positions],
            treated=self.treated[positions],
            withheld=self.withheld[positions],
            event_time=self.event_time[positions],
            effects=replace(effects, known_loadings=effects.known_loadings[positions]),
            sources=self.sources[positions],
        )


@dataclass(frozen=True, eq=False)
class OwnRegressions:
    """Each entity's regression on the (T, p) ``basis``, with its (N, T) weights."""

    basis: Array
    weights: Array

    @cached_property
    def grams(self) -> Array:
        return weighted_grams(self.weights, self.basis)

    @cached_property
    def inverses(self) -> Array:
        return invert_grams(self.grams)

    @property
    def identified(self) -> Array:
        if not self.basis.size:
            return np.ones(len(self.weights), dtype=bool)
        least = np.linalg.eigvalsh(self.grams)[:, 0]
        return np.asarray(least > _SINGULAR * self.weights.max(axis=1))

    @property
    def leverage(self) -> Array:
        reach = np.einsum("ipt,tp->it", self.inverses @ self.basis.T, self.basis)
        return np.asarray(self.weights * reach)

    def slopes(self, values: Array) -> Array:
        moments = (values * self.weights) @ self.basis
        return np.asarray(np.einsum("ipq,...iq->...ip", self.inverses, moments))

    def residual(self, values: Array) -> Array:
        """Of (..., N, T) values, in every cell, whatever its weight."""
        return np.asarray(values - self.slopes(values) @ self.basis.T)

    def contrast(self, targets: Array) -> Array:
        """The weights on the values that give <``targets``, their residual>."""
        along = np.einsum("ipq,iq->ip", self.inverses, targets @ self.basis)
        return np.asarray(targets - self.weights * (along @ self.basis.T))


@dataclass(frozen=True, eq=False)
class Imputation:
    """``gaps`` are the outcome less its imputed value, wherever ``weights`` > 0."""

    study: Study
    slopes: Array
    factors: Array
    loadings: Array
    own: OwnRegressions
    gaps: Array
    weights: Array
    converged: bool

    @property
    def period_basis(self) -> Array:
        """The (N, q) columns on which each period has slopes."""
        return np.hstack([self.loadings, self.study.effects.known_loadings])


def impute(study: Study) -> Imputation:
    """Least squares on the teachers, and then each entity's regression on the factors.

    A period with too few teachers, or an entity with too few cells, gets no weight.
    """
    known = study.effects.known_factors
    periods = study.support >= study.per_period
    periods &= (study.support > 0) | (study.per_period == 0)
    design = _teaching_design(study, np.flatnonzero(periods))
    try:
        fit = least_squares(design, study.n_factors, study.stopping)
    except UnidentifiedError as error:
        raise ValueError(
            f"The coefficient of {study.x_names[error.columns[0]]!r} is not identified "
            "in the untreated cells that the fit uses. Remove it, or use fewer factors."
        ) from None
    left = design.y - combine(fit.params, design.x) - fit.loadings @ fit.factors.T
    common = np.zeros((len(periods), study.per_period))
    common[periods, : study.n_factors] = fit.factors
    if study.per_period > study.n_factors:
        common[periods, study.n_factors :] = design.span().project(left).period_slopes
    factors, by_period = np.hsplit(common, [study.n_factors])
    left = study.y - combine(fit.params, study.x)
    left -= study.effects.known_loadings @ by_period.T
    columns = np.hstack([factors, known])
    own = OwnRegressions(orthonormal(columns), study.untreated * periods)
    usable = study.imputable & own.identified
    weights = study.weights * periods * usable[:, None]
    if not usable.all():
        own = replace(own, weights=own.weights * usable[:, None])
    slopes = own.slopes(left)
    loadings = slopes @ np.linalg.pinv(own.basis.T @ columns).T[:, : study.n_factors]
    gaps = np.where(weights > 0, left - slopes @ own.basis.T, 0)
    return Imputation(
        study, fit.params, factors, loadings, own, gaps, weights, fit.converged
    )


def _teaching_design(study: Study, periods: Array) -> Design:
    entities, effects = np.flatnonzero(study.teachers), study.effects
    if not (len(entities) and len(periods) > study.per_entity):
        raise ValueError(
            f"Too few entities and periods are untreated for {study.n_factors} factors "
            "and the effects. Lower n_factors."
        )
    cells = (..., entities[:, None], periods)
    weights, loadings = study.untreated[cells], effects.known_loadings[entities]
    linking = study.per_period and study.per_entity and not weights.all()
    if linking and linked_sets(*np.nonzero(weights))[0] > 1:
        raise ValueError(
            "The untreated cells fall into sets that share no entity and no period, so "
            "they cannot be compared. Fit each set by itself."
        )
    if loadings.shape[1] > 1:
        least = np.linalg.eigvalsh(weighted_grams(1.0 * (weights.T > 0), loadings))
        if (least[:, 0] < _SINGULAR).any():
            raise ValueError(
                "Some category of other_effects has no untreated entity, so it cannot "
                "be imputed. Use wider categories, or drop those rows."
            )
    known = effects.known_factors[periods]
    return Design(
        study.y[cells] * (weights > 0),
        study.x[cells] * (weights > 0),
        None if (weights == 1).all() else weights,
        Effects(
            known if len(periods) == len(effects.known_factors) else orthonormal(known),
            loadings,
            np.zeros((0, *weights.shape), dtype=int),
        ),
        None,
    )
