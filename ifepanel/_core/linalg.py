"""Small linear-algebra steps that do not depend on the units of the columns."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas

from ifepanel._core.typing import Array

RANK_TOLERANCE = 1e-10
_PASSES = 4
_PATIENCE = 20
_FAR_ABOVE_ROUNDING = 1e-3


def flatten(stack: Array) -> Array:
    """A (variable, ...) stack as one row per variable, even with no variables."""
    return stack.reshape(len(stack), math.prod(stack.shape[1:]))


def gram(stack: Array) -> Array:
    """Inner products between the variables of a stack."""
    rows = flatten(stack)
    return np.asarray(rows @ rows.T)


def norms(stack: Array) -> Array:
    """The Euclidean length of each variable of a stack."""
    rows = flatten(stack)
    return np.asarray(np.sqrt(np.einsum("kn,kn->k", rows, rows)))


def combine(coefficients: Array, stack: Array) -> Array:
    """Linear combinations of the variables of a stack."""
    shape = coefficients.shape[:-1] + stack.shape[1:]
    return np.asarray(coefficients @ flatten(stack)).reshape(shape)


def group_sums(groups: Array, values: Array, count: int | None = None) -> Array:
    """Sums of the rows of ``values`` within groups numbered from zero."""
    size, count = len(groups), int(groups.max()) + 1 if count is None else count
    entries = np.ones(size), groups, np.arange(size + 1)
    sums = sparse.csc_array(entries, (count, size)) @ flatten(values)
    return np.asarray(sums).reshape(count, *values.shape[1:])


def quadratic_form(gap: Array, cov: Array) -> tuple[float, int]:
    """gap' cov^+ gap, and the rank of the covariance, judged free of units."""
    units = np.sqrt(np.abs(np.diag(cov)))
    units[units == 0] = 1
    values, vectors = np.linalg.eigh(cov / np.outer(units, units))
    kept = values > 1e-11 * values.max(initial=0)
    along = vectors[:, kept].T @ (gap / units)
    rank = int(kept.sum())
    return (float(np.sum(along**2 / values[kept])) if rank else np.nan), rank


def subtract_product(target: Array, left: Array, right: Array) -> None:
    """``target -= left @ right.T`` in one pass, without the temporary matrix."""
    if not left.size:
        return
    if not (target.flags.c_contiguous and target.flags.writeable):
        target -= left @ right.T
    elif len(target) == 1:
        blas.dgemv(-1.0, right, left[0], 1.0, target[0], overwrite_y=True)
    else:
        blas.dgemm(-1.0, right, left.T, 1.0, target.T, overwrite_c=True)


def transform_in_place(stack: Array, triangle: Array) -> None:
    """Multiply the variables, taken as columns, by an upper triangular matrix."""
    if len(stack):
        columns = flatten(stack).T
        result = blas.dtrmm(1.0, triangle, columns, side=1, overwrite_b=True)
        if not np.may_share_memory(result, stack):
            stack[...] = result.T.reshape(stack.shape)


def triangular_factor(stack: Array) -> Array:
    """R of the QR decomposition whose columns are the variables of a stack."""
    count = len(stack)
    if count == 0:
        return np.zeros((0, 0))
    products = gram(stack)
    lengths = np.sqrt(np.diag(products))
    # Cholesky is several times faster, and as exact when columns are distinct.
    if lengths.all():
        correlations = products / np.outer(lengths, lengths)
        if np.linalg.eigvalsh(correlations)[0] > 1e-4:
            return np.asarray(np.linalg.cholesky(correlations).T * lengths)
    factor = np.linalg.qr(flatten(stack).T, mode="r")
    return np.vstack([factor, np.zeros((count - len(factor), count))])


def invert_triangular(factor: Array) -> Array:
    """The inverse of an upper triangular matrix."""
    if not factor.size:
        return factor
    return np.asarray(linalg.solve_triangular(factor, np.eye(len(factor))))


def dependent_columns(
    factor: Array,
    lengths: Array,
    tolerance: float = RANK_TOLERANCE,
    noise: Array | None = None,
    last: Sequence[int] = (),
) -> dict[int, list[int]]:
    """Columns that earlier ones reproduce, each with the earlier ones involved.

    What is left of a column is measured against ``lengths``. A column that is
    itself that small maps to an empty list. What is left also counts as nothing if the
    lengths ``noise`` of the columns' rounding errors explain it. The columns ``last``
    are taken after all the others.
    """
    scaled = factor / np.where(lengths > 0, lengths, 1)
    kept: list[int] = []
    dependent = {}
    basis = np.zeros((len(scaled), 0))
    errors = (
        np.zeros(len(lengths))
        if noise is None
        else noise / np.where(lengths > 0, lengths, 1)
    )
    for position in sorted(range(len(lengths)), key=lambda k: k in last):
        column = scaled[:, position]
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        length, limit = float(np.linalg.norm(rest)), tolerance
        slopes: Array = np.zeros(len(kept))
        if length <= tolerance or (errors.any() and length < _FAR_ABOVE_ROUNDING):
            slopes = np.linalg.lstsq(scaled[:, kept], column, rcond=None)[0]
            limit = max(limit, math.hypot(errors[position], *(slopes * errors[kept])))
        if length > limit:
            kept.append(position)
            basis = np.column_stack([basis, rest / length])
            continue
        shares = np.abs(slopes) * np.linalg.norm(scaled[:, kept], axis=0)
        floor = max(1e-4 * float(np.linalg.norm(column)), limit)
        dependent[position] = [
            k for k, share in zip(kept, shares, strict=True) if share > floor
        ]
    return dependent


def orthonormal(columns: Array) -> Array:
    """An orthonormal basis for linearly independent columns, batched."""
    if columns.shape[-1] == 0:
        return columns
    if columns.shape[-1] == 1:
        lengths = np.sqrt(np.sum(columns**2, axis=-2, keepdims=True))
        if lengths.all():
            return np.asarray(columns / lengths)
    return np.asarray(np.linalg.qr(columns)[0])


def row_products(left: Array, right: Array) -> Array:
    """Each row's outer product, flattened."""
    shape = *left.shape[:-1], left.shape[-1] * right.shape[-1]
    return np.asarray(np.einsum("...j,...k->...jk", left, right).reshape(shape))


def weighted_grams(weights: Any, basis: Array) -> Array:
    """basis' diag(w) basis, for each row w of dense or sparse ``weights``."""
    shape = *basis.shape[:-2], weights.shape[0], basis.shape[-1], basis.shape[-1]
    return np.asarray(weights @ row_products(basis, basis)).reshape(shape)


def invert_grams(grams: Array) -> Array:
    """Generalised inverses of many small positive semi-definite matrices.

    One elimination runs on all of them at once, where LAPACK would take them in turn.
    """
    if not grams.size:
        return grams
    if grams.ndim > 3:
        return invert_grams(grams.reshape(-1, *grams.shape[-2:])).reshape(grams.shape)
    swept = grams.transpose(1, 2, 0).copy()
    scale = np.sqrt(np.einsum("jji->ji", swept))
    scale[scale == 0] = 1
    scales = scale[:, None] * scale
    swept /= scales
    with np.errstate(all="ignore"):
        for j in range(len(swept)):
            column, pivot = swept[:, j].copy(), 1 / swept[j, j]
            swept[:, j], swept[j, j] = 0, 1
            row = swept[j] * pivot
            swept -= column[:, None] * row
            swept[j] = row
        singular = ~(np.abs(swept).max(axis=(0, 1)) < 1e11)
    if singular.any():
        scaled = grams[singular] / scales.transpose(2, 0, 1)[singular]
        swept.transpose(2, 0, 1)[singular] = np.linalg.pinv(
            scaled, 1e-12, hermitian=True
        )
    swept /= scales
    return swept.transpose(2, 0, 1)


def leading_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of a symmetric matrix, descending, with vectors."""
    size = len(matrix)
    count = min(count, size)
    values, vectors = linalg.eigh(
        matrix, subset_by_index=(size - count, size - 1), check_finite=False
    )
    if len(values) != count:
        # LAPACK's subset driver can return too few when eigenvalues are tied.
        values, vectors = np.linalg.eigh(matrix)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


def principal_components(matrix: Array, count: int) -> tuple[Array, Array]:
    """Leading squared singular values and right vectors, via the shorter side."""
    if matrix.shape[1] <= matrix.shape[0]:
        return leading_eigenpairs(matrix.T @ matrix, count)
    values, left = leading_eigenpairs(matrix @ matrix.T, count)
    return values, orthonormal(matrix.T @ left)


def leading_directions(matrix: Any, count: int) -> tuple[Array, Array]:
    """Rough ``principal_components`` of a dense or sparse matrix, from a few passes."""
    guess = np.random.default_rng(0).standard_normal((matrix.shape[1], count))
    for _ in range(_PASSES):
        guess = orthonormal(matrix.T @ (matrix @ guess))
    values, turn = np.linalg.eigh(gram((matrix @ guess).T))
    return values[::-1], guess @ turn[:, ::-1]


def square_root(matrix: Array) -> tuple[Array, Array]:
    """R with matrix = R R', and its left inverse; the rank is judged free of units."""
    units = np.sqrt(np.abs(matrix.diagonal()))
    units[units == 0] = 1
    values, vectors = np.linalg.eigh(matrix / np.outer(units, units))
    kept = values > 1e-14 * values.max(initial=0)
    lengths, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return units[:, None] * vectors * lengths, (vectors / lengths).T / units


class Step(NamedTuple):
    """The outcome of :func:`conjugate_gradients`."""

    solution: Array
    gain: float
    length: float
    solved: bool
    iterations: int
    # Whether a direction without positive curvature ended the search.
    concave: bool = False


def conjugate_gradients(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    target: Array,
    tolerance: float,
    radius: float = np.inf,
    limit: float = np.inf,
    measure: Callable[[Array], Array] | None = None,
) -> Step:
    """Maximise the gain 2 target'z - z'Az within a trust region (Steihaug).

    ``tolerance`` bounds the residual and ``radius`` the solution, both in the
    preconditioner's norm, unless the residual has another one to ``measure`` it.
    SciPy's solver has neither a region nor these norms. At most ``limit`` steps are
    taken. With a ``measure``, the best point is returned once rounding ends progress.
    """
    solution, residual = np.zeros_like(target), target.copy()
    direction = precondition(residual)
    size = float(residual @ direction)
    gain, length2, overlap, direction2 = 0.0, 0.0, 0.0, size
    least, best = np.inf, None
    for count in range(100 + 20 * len(target)):
        left = size if measure is None else float(residual @ measure(residual))
        if measure is not None and left < least:
            least, best = left, Step(solution.copy(), gain, 0.0, False, count)
        elif best is not None and count > 2 * best.iterations + _PATIENCE:
            return best
        if left <= tolerance**2 or count >= limit:
            return Step(
                solution, gain, np.sqrt(length2), bool(left <= tolerance**2), count
            )
        image = apply(direction)
        curvature = float(direction @ image)
        stride = size / curvature if curvature > 0 else np.inf
        if radius < np.inf:
            room = overlap**2 + direction2 * (radius**2 - length2)
            to_edge = (np.sqrt(room) - overlap) / direction2
            if stride >= to_edge:
                gain += 2 * to_edge * size - to_edge**2 * curvature
                return Step(solution + to_edge * direction, gain, radius, False, count)
        elif curvature <= 0:
            return best or Step(solution, gain, np.sqrt(length2), False, count, True)
        solution += stride * direction
        residual -= stride * image
        gain += stride * size
        length2 += stride * (2 * overlap + stride * direction2)
        preconditioned = precondition(residual)
        previous, size = size, float(residual @ preconditioned)
        ratio = size / previous
        overlap = ratio * (overlap + stride * direction2)
        direction2 = size + ratio**2 * direction2
        direction = preconditioned + ratio * direction
    return Step(solution, gain, np.sqrt(length2), False, count)
