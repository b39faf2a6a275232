"""Breads that survive awkward units, and near collinearity such as a year's square."""

from collections.abc import Callable

import numpy as np

from ifepanel._core.checks import warn
from ifepanel._core.linalg import triangular_factor
from ifepanel._core.typing import Array
from ifepanel.exceptions import InferenceWarning

RowFunction = Callable[[Array], Array]
# Eigenvalues of a unit-diagonal Hessian: below the first, rounding starts to show.
_WEAK, _ROUNDING = 1e-9, 1e-14
# What differences leave of a direction that has no information, once it is whitened.
_NOISE = 1e-4
_STEP_IN_ERRORS = 1e-2
# A step is short enough if the rows bend by this share of their move, or by rounding.
_BEND, _SLACK, _MOST_CUTS = 1e-3, 1e-10, 30


def warn_collinear() -> None:
    warn(
        "The regressors are collinear, or nearly so, and some coefficients and their "
        "standard errors are arbitrary. Drop the redundant columns, and centre a "
        "variable before taking its powers.",
        InferenceWarning,
    )


def inverse_product(left: Array, right: Array) -> Array:
    """The inverse of a symmetric left'right, without squaring the condition number."""
    lengths = np.linalg.norm(_finite(right), axis=0)
    lengths[lengths == 0] = 1
    _, values, vectors = np.linalg.svd(triangular_factor((right / lengths).T))
    kept = values > 1e-11 * values[0]
    if kept.sum() < len(lengths):
        warn_collinear()
    basis = (vectors[kept] / lengths).T / values[kept]
    return np.asarray(
        basis @ np.linalg.solve((left @ basis).T @ (right @ basis), basis.T)
    )


def inverse_information(
    information: Array, scores: RowFunction, params: Array, trusted: bool = True
) -> Array:
    """Where ``information`` cannot be relied on, the rows' scores are differenced."""
    lengths = np.sqrt(np.abs(_finite(information).diagonal()))
    lengths[lengths == 0] = 1
    values, vectors = np.linalg.eigh(information / np.outer(lengths, lengths))
    sizes = np.maximum(np.abs(values), _ROUNDING)
    basis = vectors / lengths[:, None] / np.sqrt(sizes)
    whitened, weak = np.diag(values / sizes), sizes < _WEAK
    if len(redone := np.flatnonzero(weak | (not trusted))):
        errors = np.linalg.norm(scores(params) @ basis[:, ~weak], axis=0)
        for k in redone:
            slope = _slope(scores, params, basis[:, k], _STEP_IN_ERRORS * errors.mean())
            whitened[k] = whitened[:, k] = -slope.sum(axis=0) @ basis
    values, vectors = np.linalg.eigh(_finite(whitened))
    if not (kept := np.abs(values) > _NOISE).all():
        warn_collinear()
    basis = basis @ vectors[:, kept]
    return np.asarray(basis / values[kept] @ basis.T)


def mean_gradient(moments: RowFunction, params: Array) -> Array:
    """(M, K), whatever the parameters' units."""
    steps = 1e-4 * np.maximum(np.abs(params), 1)
    gradient = np.column_stack(
        [
            _slope(moments, params, unit, step).mean(axis=0)
            for unit, step in zip(np.eye(len(params)), steps, strict=True)
        ]
    )
    if not gradient.any(axis=0).all():
        raise ValueError(
            "The moments do not change smoothly with every parameter, so they have no "
            "gradient. Define gradient_momcond, or use ifepanel.SuppliedScores."
        )
    return gradient


def _slope(rows: RowFunction, params: Array, direction: Array, step: float) -> Array:
    """Each row's derivative, by a step that is cut until they move in a line."""
    centre = rows(params)
    for _ in range(_MOST_CUTS):
        with np.errstate(all="ignore"):
            ahead, behind = (
                rows(params + step * direction),
                rows(params - step * direction),
            )
            move, bend = (ahead - behind) / 2, (ahead + behind) / 2 - centre
            slack = _SLACK * np.linalg.norm(centre[:, move.any(axis=0)])
            if np.linalg.norm(bend) <= _BEND * np.linalg.norm(move) + slack < np.inf:
                break
        step /= 10
    return np.asarray(move / step)


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ValueError(
            "The fit has failed: its estimate or its Hessian is not finite. Centre and "
            "rescale the regressors, and fit again."
        )
    return values
