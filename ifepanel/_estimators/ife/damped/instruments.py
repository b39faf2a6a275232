"""The regressors with their dominant directions pressed down."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ifepanel._core.linalg import conjugate_gradients, orthonormal
from ifepanel._core.progress import steps
from ifepanel._core.typing import Array
from ifepanel._factors.design import Design
from ifepanel._factors.standard import standardise

# Below this share of the largest, a singular value is the data's rounding.
_ROUNDING = 1e-5
_POWER = 1.25
_MOST_ROUNDS = 30
_SETTLED = 0.02


@dataclass(frozen=True, eq=False)
class _Press:
    """Scales the direction of each singular value s by min(1, level / s)^1.25."""

    directions: Array
    cuts: Array
    level: float

    @classmethod
    def of(cls, matrix: Array, level: float | None) -> "_Press":
        """For the left singular vectors; by default the level is the median value."""
        tall = matrix.shape[0] > matrix.shape[1]
        squares, vectors = np.linalg.eigh(
            matrix.T @ matrix if tall else matrix @ matrix.T
        )
        values = np.sqrt(np.maximum(squares, 0))
        if level is None:
            level = float(np.median(values[values > _ROUNDING * values[-1]]))
        above = values > level
        values, vectors = values[above], vectors[:, above]
        return cls(
            matrix @ (vectors / values) if tall else vectors,
            1 - (level / values) ** _POWER,
            level,
        )

    def removing(self, known: Array) -> "_Press":
        """Also scale some orthonormal directions, which the matrix lacked, to zero."""
        cuts = np.append(self.cuts, np.ones(known.shape[1]))
        return _Press(np.hstack([self.directions, known]), cuts, self.level)

    @cached_property
    def scaled(self) -> Array:
        return np.asarray(self.directions * self.cuts)


@dataclass(frozen=True, eq=False)
class _Damping:
    """X to P_N X P_T, for a stack of orthonormal regressors."""

    entities: _Press
    periods: _Press

    @classmethod
    def of(cls, stack: Array, earlier: "_Damping | None" = None) -> "_Damping":
        by_entity = None if earlier is None else earlier.entities.level
        by_period = None if earlier is None else earlier.periods.level
        return cls(
            _Press.of(np.hstack(list(stack)), by_entity),
            _Press.of(stack.reshape(-1, stack.shape[2]).T, by_period),
        )

    def __call__(self, stack: Array) -> Array:
        entities, periods = self.entities, self.periods
        pressed = entities.scaled @ (entities.directions.T @ stack)
        np.subtract(stack, pressed, out=pressed)
        pressed -= (pressed @ periods.directions) @ periods.scaled.T
        return np.asarray(pressed)


def damped_regressors(design: Design, basis: Array) -> Array:
    """Weighted (K, N, T) instruments, from orthonormal regressors without effects."""
    if design.scales is not None:
        return _Damping.of(basis)(basis)
    # Only a product of entity and period weights, and only effects that have a factor
    # structure themselves, leave a matrix's rank alone.
    effects = replace(design.effects, groups=design.effects.groups[:0])
    entity_scale, period_scale = _nearest_product(design)
    roots = np.outer(entity_scale, period_scale)
    weights = roots**2 * design.observed
    if len(design.effects.groups) or not np.allclose(
        design.unweigh(weights), design.weigh(design.observed)
    ):
        plain = replace(design, weights=weights, effects=effects)
        basis = standardise(plain).stack[1:]
    known = (
        orthonormal(effects.known_loadings * entity_scale[:, None]),
        orthonormal(effects.known_factors * period_scale[:, None]),
    )
    return design.weigh(_completed(basis, ~design.observed, *known) / roots)


def _nearest_product(design: Design) -> tuple[Array, Array]:
    """Entity and period factors whose product is near the root weights."""
    if design.weights is None:
        return np.ones(design.shape[0]), np.ones(design.shape[1])
    seen = design.observed
    logs = np.log(np.where(seen, design.weights, 1)) / 2
    by_entity = logs.sum(axis=1) / seen.sum(axis=1)
    by_period = (logs - seen * by_entity[:, None]).sum(axis=0) / seen.sum(axis=0)
    return np.exp(by_entity), np.exp(by_period)


def _completed(stack: Array, missing: Array, loadings: Array, factors: Array) -> Array:
    """The damped stack, with its missing cells filled so that they get no weight.

    Zeros there would turn a regressor's factors into noise, which escapes the damping.
    The levels stay those of the zero-filled stack: a filled one of low rank has many
    tiny singular values, and their median would put all the weight on nothing.
    """
    holes = np.flatnonzero(np.broadcast_to(missing, stack.shape))

    def scattered(fill: Array) -> Array:
        values = np.zeros(stack.size)
        values[holes] = fill
        return values.reshape(stack.shape)

    def damping_of(filled: Array, earlier: _Damping | None) -> _Damping:
        own = _Damping.of(filled, earlier)
        return _Damping(own.entities.removing(loadings), own.periods.removing(factors))

    def curvature(fill: Array) -> Array:
        return damping(scattered(fill)).take(holes)

    damping = damping_of(stack, None)
    damped = damping(stack)
    for _ in steps(iter(range(_MOST_ROUNDS)), "Filling missing cells"):
        leak = float(np.linalg.norm(damped.take(holes)))
        if leak <= _SETTLED * np.linalg.norm(damped):
            break
        step = conjugate_gradients(curvature, np.copy, -damped.take(holes), 0.1 * leak)
        change = scattered(step.solution)
        change -= loadings @ (loadings.T @ change)
        stack = stack + change - change @ factors @ factors.T
        damping = damping_of(stack, damping)
        damped = damping(stack)
    return damped
