"""Deterministic starting values, since the objective has local minima.

The stack holds the outcome, of unit length and orthogonal to the regressors, then
the orthonormal regressors. So pooled least squares is the origin, and no start
depends on the units of a variable.
"""

import numpy as np

from ifepanel._core.linalg import combine, flatten, gram
from ifepanel._core.typing import Array

_NUCLEAR_STEPS = 8


def _regress(products: Array) -> Array:
    """Coefficients from inner products; unidentified directions stay pooled."""
    ridge = 1e-8 * np.eye(len(products) - 1)
    return np.linalg.solve(products[1:, 1:] + ridge, products[1:, 0])


def basic_starts(stack: Array, zero: Array) -> Array:
    """Pooled, all coefficients zero, and two-way within."""
    _, n_entities, n_periods = stack.shape
    by_entity = stack @ np.ones(n_periods)
    by_period = np.ones(n_entities) @ stack
    within = (
        gram(stack)
        - gram(by_entity) / n_periods
        - gram(by_period) / n_entities
        + gram(by_entity.sum(axis=1, keepdims=True)) / (n_entities * n_periods)
    )
    return np.array([np.zeros_like(zero), zero, _regress(within)])


def defactored_start(stack: Array, factors: Array) -> Array:
    """Least squares after projecting the given factors off every variable."""
    return _regress(gram(stack) - gram(stack @ factors))


def nuclear_norm_start(stack: Array) -> Array:
    """Near the minimiser of R's nuclear norm, a convex problem (Moon and Weidner)."""
    if stack.shape[2] > stack.shape[1]:
        stack = stack.transpose(0, 2, 1)
    rows = flatten(stack)
    params = np.zeros(len(stack) - 1)
    for _ in range(_NUCLEAR_STEPS):
        resid = combine(np.append(1, -params), stack)
        values, vectors = np.linalg.eigh(resid.T @ resid)
        values = np.maximum(values, 1e-3 * values.mean() + 1e-300)
        weights = (vectors * np.sqrt(values[0] / values)) @ vectors.T
        params = _regress(flatten(stack @ weights) @ rows.T)
    return params


def scattered_starts(centre: Array, count: int) -> Array:
    """Points around a solution, at distances up to twice the outcome's length."""
    directions = np.random.default_rng(0).standard_normal((count // 2, len(centre)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    offsets = directions * np.geomspace(0.1, 2, count // 2)[:, None]
    return np.vstack([centre + offsets, centre - offsets])
