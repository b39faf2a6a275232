"""Deterministic starting values, since the objective has local minima.

The stack holds the outcome, of unit length and orthogonal to the regressors, then
the orthonormal regressors. So pooled least squares is the origin, and no start
depends on the units of a variable.
"""

import numpy as np

from ifepanel._core.linalg import gram, leading_eigenpairs
from ifepanel._core.typing import Array
from ifepanel._factors.descent import Stopping, descend, distinct
from ifepanel._factors.products import CrossProducts

_MOST_SLOPES, _SPARE, _PER_SLOPE, _MOST_MINIMA = 5, 3, 24, 5
_UNCONFINED = 16
_ROUGHLY = Stopping(1e-3, 15)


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


def surveyed_starts(stack: Array, inner: Array, n_factors: int) -> Array:
    """The best minima when the factors must lie among the variables' main directions.

    A nearly low-rank regressor can stand in for a factor, so there is a minimum for
    many a choice among those directions. Confined to them, a descent costs so little
    that it can start from everywhere.
    """
    if stack.shape[2] > stack.shape[1]:
        stack = stack.transpose(0, 2, 1)
    size, slopes = stack.shape[2], min(len(stack) - 1, _MOST_SLOPES)
    width = min(n_factors + slopes + _SPARE, size)
    along = (
        stack @ leading_eigenpairs(np.sum([v.T @ v for v in stack], axis=0), width)[1]
    )
    # Only the regressors' own noise shows where a narrow valley lies, so these starts
    # remove the factors and ever more of the regressors' structure.
    counts = range(n_factors, min(width, size - 1) + 1)
    joint = [_regress(inner - gram(along[..., :count])) for count in counts]
    starts = np.vstack([joint, scattered_starts(joint[-1], _PER_SLOPE * slopes)])
    guesses = np.broadcast_to(np.eye(width, n_factors), (len(starts), width, n_factors))
    run = descend(CrossProducts(along, inner), starts, guesses, 1.0, _ROUGHLY)
    params, ssr = run.points.params[~run.runaway], run.points.ssr[~run.runaway]
    # A weak factor may lie outside those directions, and its minimum with it.
    unconfined = scattered_starts(np.zeros(len(inner) - 1), _UNCONFINED)
    return np.vstack(
        [params[distinct(params, ssr)[:_MOST_MINIMA]], joint[-1], unconfined]
    )


def scattered_starts(centre: Array, count: int) -> Array:
    """Points from a tenth to ten times the outcome's length away."""
    directions = np.random.default_rng(0).standard_normal((count, len(centre)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # Any run of these steps spreads evenly, so a search may stop anywhere.
    shares = np.arange(count) * 0.618 % 1
    return np.asarray(centre + directions * 10 ** (2 * shares[:, None] - 1))
