"""Regressors without a finite estimate: absorbed, collinear or separating."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import optimize

from ifepanel._core.linalg import dependent_columns
from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.likelihood import Maximum
from ifepanel._estimators.nonlinear.sample import BinarySample

_LEVEL_SHARE = 1e-3
_TIE = 1e-9
_CUTS_A_ROUND = 100
_ROUNDS = 200


def redundant_columns(
    sample: BinarySample, noise: Array | None = None, last: Sequence[int] = ()
) -> dict[int, list[int]]:
    """Columns that the entity effects and earlier columns reproduce.

    Each maps to the earlier columns involved: none, if it is constant within entities.
    """
    # Variation counts however far from zero a column lies, down to rounding error.
    lengths = np.maximum(
        np.linalg.norm(sample.triangle, axis=0),
        _LEVEL_SHARE * np.linalg.norm(sample.exog, axis=0),
    )
    return dependent_columns(sample.triangle, lengths, noise=noise, last=last)


def without_columns(n_columns: int, dropped: Iterable[int]) -> Array:
    """The mask of the columns that remain."""
    return np.isin(np.arange(n_columns), list(dropped), invert=True)


def separating_columns(fit: Maximum) -> Array:
    """A smallest set of columns that separates the outcome; empty if none does.

    A combination separates if, within every entity, it is no lower on any row with
    a one than on any row with a zero. The likelihood then has no maximum.
    """
    none = np.empty(0, dtype=int)
    if fit.converged and not fit.flat:
        return none
    sample = fit.sample
    columns = sample.demeaned()
    columns /= np.abs(columns).max(axis=0)
    for position, column in enumerate(columns.T):
        if _orders(sample, column) or _orders(sample, -column):
            return np.array([position])
    used = np.ones(columns.shape[1], dtype=bool)
    if not _separable(sample, columns):
        return none
    for position in range(len(used)):
        used[position] = False
        used[position] = not (used.any() and _separable(sample, columns[:, used]))
    return np.flatnonzero(used)


def _extremes(sample: BinarySample, values: Array) -> tuple[Array, Array]:
    """Each entity's lowest value among its ones, and highest among its zeros."""
    ones, starts = sample.sign > 0, sample.bounds[:-1]
    return (
        np.minimum.reduceat(np.where(ones, values, np.inf), starts),
        np.maximum.reduceat(np.where(ones, -np.inf, values), starts),
    )


def _overlaps(sample: BinarySample, values: Array) -> Array:
    """By how much, beyond rounding, each entity's zeros reach above its ones."""
    lowest, highest = _extremes(sample, values)
    sizes = np.maximum.reduceat(np.abs(values), sample.bounds[:-1])
    # The median keeps one outlier from turning every other difference into a tie.
    return np.asarray(highest - lowest - _TIE * (sizes + np.median(sizes)) - 1e-14)


def _orders(sample: BinarySample, values: Array) -> bool:
    return bool(np.all(_overlaps(sample, values) <= 0))


def _separable(sample: BinarySample, columns: Array) -> bool:
    """Solve a linear programme in the coefficients alone, by cutting planes.

    There is a constraint for each pair of a one and a zero within an entity. Only
    those that a trial solution breaks are ever formed.
    """
    ones = sample.sign > 0
    n_ones = sample.spread(sample.totals(ones.astype(float)))
    n_zeros = sample.spread(sample.counts) - n_ones
    mean_gap = np.where(ones, 1 / n_ones, -1 / n_zeros) @ columns
    cuts = np.zeros((1, columns.shape[1]))
    for _ in range(_ROUNDS):
        solution = optimize.linprog(
            -mean_gap, cuts, np.zeros(len(cuts)), bounds=(-1, 1)
        )
        # Any separating direction can be stretched to the edge of the box.
        if not solution.success or -solution.fun <= _TIE or max(abs(solution.x)) < 0.5:
            return False
        values = columns @ solution.x
        overlaps = _overlaps(sample, values)
        worst = np.argsort(-overlaps)[:_CUTS_A_ROUND]
        if overlaps[worst[0]] <= 0:
            return True
        new = [_cut(sample, columns, values, i) for i in worst if overlaps[i] > 0]
        cuts = np.vstack([cuts, *new])
    return False


def _cut(sample: BinarySample, columns: Array, values: Array, entity: int) -> Array:
    """The constraint from the pair of an entity's rows that is most out of order."""
    rows = np.arange(sample.bounds[entity], sample.bounds[entity + 1])
    ones, zeros = rows[sample.sign[rows] > 0], rows[sample.sign[rows] < 0]
    cut = columns[zeros[values[zeros].argmax()]] - columns[ones[values[ones].argmin()]]
    return np.asarray(cut / np.abs(cut).max())
