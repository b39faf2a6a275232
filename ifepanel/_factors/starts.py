"""Deterministic starting values, since the objective has local minima.

The stack holds the outcome, of unit length and orthogonal to the regressors, then
the orthonormal regressors. So pooled least squares is the origin, and no start
depends on the units of a variable.
"""

import numpy as np

from ifepanel._core.linalg import gram, principal_components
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


def joint_starts(stack: Array, n_factors: int) -> Array:
    """Least squares off the leading directions that all the variables have together.

    A nearly low-rank regressor can stand in for a factor, and then the true minimum
    is a narrow valley. Only the regressors' own noise shows where it lies, so these
    starts remove the factors and ever more of the regressors' structure.
    """
    if stack.shape[2] > stack.shape[1]:
        stack = stack.transpose(0, 2, 1)
    width, slopes = stack.shape[2], len(stack) - 1
    counts = n_factors + np.unique([0, 1, 2, slopes, slopes + 1, 2 * slopes + 2])
    counts = np.unique(np.minimum(counts, width - 1))
    directions = principal_components(stack.reshape(-1, width), int(counts[-1]))[1]
    inner, along = gram(stack), stack @ directions
    return np.array([_regress(inner - gram(along[..., :count])) for count in counts])


def scattered_starts(centre: Array, count: int) -> Array:
    """Points around a solution, at distances up to twice the outcome's length."""
    directions = np.random.default_rng(0).standard_normal((count // 2, len(centre)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    offsets = directions * np.geomspace(0.1, 2, count // 2)[:, None]
    return np.vstack([centre + offsets, centre - offsets])
