"""Thresholding rules, and the choice of their constant."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ifepanel._core.checks import check_number
from ifepanel._core.typing import Array

Rule: TypeAlias = Callable[[Array, Array], Array]

_SCAD_SHAPE, _MCP_SHAPE = 3.7, 3.0


def soft(values: Array, limits: Array) -> Array:
    return np.asarray(np.sign(values) * np.maximum(np.abs(values) - limits, 0))


def hard(values: Array, limits: Array) -> Array:
    return np.where(np.abs(values) > limits, values, 0.0)


def scad(values: Array, limits: Array) -> Array:
    """Soft up to twice the limit, the identity beyond 3.7 times it, linear between."""
    size, shape = np.abs(values), _SCAD_SHAPE
    between = ((shape - 1) * values - np.sign(values) * shape * limits) / (shape - 2)
    outer = np.where(size > shape * limits, values, between)
    return np.where(size <= 2 * limits, soft(values, limits), outer)


def mcp(values: Array, limits: Array) -> Array:
    """Zero up to the limit, the identity beyond three times it, linear between."""
    stretched = soft(values, limits) * _MCP_SHAPE / (_MCP_SHAPE - 1)
    return np.where(np.abs(values) > _MCP_SHAPE * limits, values, stretched)


RULES: dict[str, Rule] = {"soft": soft, "hard": hard, "scad": scad, "mcp": mcp}


def read_constant(given: object) -> float | None:
    """The ``threshold`` option as a number, or None for "cv"."""
    if isinstance(given, str):
        if given == "cv":
            return None
        raise ValueError(f"threshold must be a number or 'cv'; got {given!r}.")
    return check_number("threshold", given, 0, 1e6)


def threshold_off_diagonal(
    matrix: Array, variances: Array, level: float, rule: Rule
) -> Array:
    """Threshold entry (i, j) at ``level`` x sqrt(variances_i variances_j), i != j."""
    deviations = np.sqrt(variances)
    result = rule(matrix, level * np.outer(deviations, deviations))
    np.fill_diagonal(result, np.diag(matrix))
    return result


def held_out_blocks(n_periods: int) -> list[Array]:
    """The positions in each of round(log T) runs of periods, and at least two."""
    return np.array_split(np.arange(n_periods), max(round(math.log(n_periods)), 2))


def cross_validate(
    resid: Array,
    levels: Array,
    rule: Rule,
    clusters: Array | None = None,
    adaptive: bool = True,
) -> int:
    """The position of the level that best predicts held-out covariances.

    The periods form round(log T) consecutive blocks. Each is held out in turn, and
    the loss is the squared Frobenius distance (Bai, Choi and Liao 2020, sec. 2.2.2).
    Entities with different ``clusters`` codes are uncorrelated at every level.
    """
    n_entities, n_periods = resid.shape
    total, losses = resid @ resid.T, np.zeros(len(levels))
    pairs = np.tri(n_entities, k=-1, dtype=bool)
    if clusters is not None:
        pairs &= clusters[:, None] == clusters
    for periods in held_out_blocks(n_periods):
        products = resid[:, periods] @ resid[:, periods].T
        training = (total - products) / (n_periods - len(periods))
        deviations = np.sqrt(np.abs(np.diag(training)))
        if not adaptive:
            deviations[:] = math.sqrt(np.mean(deviations**2))
        values, targets = training[pairs], products[pairs] / len(periods)
        scales = np.outer(deviations, deviations)[pairs]
        # Each loss is counted from that of the diagonal matrix. An entry that one
        # level removes then plays no part at any higher one.
        for position in np.argsort(levels):
            kept = np.abs(values) > levels[position] * scales
            values, targets, scales = values[kept], targets[kept], scales[kept]
            estimate = rule(values, levels[position] * scales)
            losses[position] += estimate @ (estimate - 2 * targets)
    return int(np.flatnonzero(losses <= losses.min() + 1e-12 * abs(losses.min()))[0])
