"""Deterministic starting values, since the objective has local minima.

The stack holds the outcome, of unit length and orthogonal to the regressors, then
the orthonormal regressors. So pooled least squares is the origin, and no start
depends on the units of a variable.
"""

import numpy as np

from ifepanel._core.linalg import gram
from ifepanel._core.typing import Array


def _regress(products: Array) -> Array:
    """Coefficients from inner products; unidentified directions stay pooled."""
    ridge = 1e-8 * np.eye(len(products) - 1)
    return np.linalg.solve(products[1:, 1:] + ridge, products[1:, 0])


def basic_starts(stack: Array, inner: Array, zero: Array) -> Array:
    """Pooled, all coefficients zero, and within; ``inner`` is the stack's Gram."""
    _, n_entities, n_periods = stack.shape
    by_entity = stack @ np.ones(n_periods)
    by_period = np.ones(n_entities) @ stack
    within = (
        inner
        - gram(by_entity) / n_periods
        - gram(by_period) / n_entities
        + gram(by_entity.sum(axis=1, keepdims=True)) / (n_entities * n_periods)
    )
    return np.array([np.zeros_like(zero), zero, _regress(within)])


def defactored_start(stack: Array, inner: Array, factors: Array) -> Array:
    """Least squares after projecting the given factors off every variable."""
    return _regress(inner - gram(stack @ factors))


def scattered_starts(centre: Array, count: int) -> Array:
    """Points around a solution, at distances up to twice the outcome's length."""
    directions = np.random.default_rng(0).standard_normal((count // 2, len(centre)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    offsets = directions * np.geomspace(0.1, 2, count // 2)[:, None]
    return np.vstack([centre + offsets, centre - offsets])
