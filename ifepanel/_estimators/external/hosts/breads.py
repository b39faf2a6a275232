"""Breads that survive awkward units, and near collinearity such as a year's square."""

from collections.abc import Callable

import numpy as np

from ifepanel._core.checks import warn
from ifepanel._core.typing import Array
from ifepanel.exceptions import InferenceWarning

RowFunction = Callable[[Array], Array]
# Eigenvalues of a unit-diagonal Hessian: below the first, rounding starts to show.
_WEAK, _ROUNDING = 1e-9, 1e-14
# What differences leave of a direction that has no information, once it is whitened.
_NOISE = 1e-4
_STEP_IN_ERRORS = 1e-2
_MOVE, _TRIES = 1e-5, 12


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
    _, values, vectors = np.linalg.svd(np.linalg.qr(right / lengths, mode="r"))
    kept = values > 1e-11 * values[0]
    if kept.sum() < len(lengths):
        warn_collinear()
    basis = (vectors[: len(values)][kept] / lengths).T / values[kept]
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
        errors = np.linalg.norm(scores(params) @ basis, axis=0)
        usual = errors[~weak].mean()
        errors = np.where(weak, usual, np.maximum(errors, _NOISE * usual))
        for k in redone:
            step = _STEP_IN_ERRORS * errors[k]
            change = _difference(scores, params, step * basis[:, k]).sum(axis=0)
            whitened[k] = whitened[:, k] = -change @ basis / step
    values, vectors = np.linalg.eigh(_finite(whitened))
    if not (kept := np.abs(values) > _NOISE).all():
        warn_collinear()
    basis = basis @ vectors[:, kept]
    return np.asarray(basis / values[kept] @ basis.T)


def mean_gradient(moments: RowFunction, params: Array) -> Array:
    """(M, K), by steps that move the rows' moments alike, whatever the units."""
    lengths, columns = np.linalg.norm(moments(params), axis=0), []
    for k, unit in enumerate(np.eye(len(params))):
        step = _MOVE * (abs(params[k]) or 1.0)
        for _ in range(_TRIES):
            with np.errstate(all="ignore"):
                change = _difference(moments, params, step * unit)
                moves = np.linalg.norm(change, axis=0) / lengths
            moves = np.nan_to_num(moves[(moves != 0) & (lengths > 0)], nan=1, posinf=1)
            ratio = np.median(moves) / _MOVE if len(moves) else 0.0
            if 0.1 < ratio < 10:
                break
            step /= np.clip(ratio, 1e-3, 1e3)
        else:
            raise ValueError(
                f"The moments do not change smoothly with parameter {k}, so they have "
                "no gradient. Define gradient_momcond, or use ifepanel.SuppliedScores."
            )
        columns.append(change.mean(axis=0) / step)
    return np.column_stack(columns)


def _difference(rows: RowFunction, params: Array, step: Array) -> Array:
    return np.asarray((rows(params + step) - rows(params - step)) / 2)


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ValueError(
            "The fit has failed: its estimate or its Hessian is not finite. Centre and "
            "rescale the regressors, and fit again."
        )
    return values
