"""Regressors without a finite estimate: absorbed, collinear or separating."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ifepanel._core.linalg import dependent_columns
from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.likelihood import Maximum
from ifepanel._estimators.nonlinear.sample import LikelihoodSample

_LEVEL_SHARE = 1e-3
_TIE = 1e-9
_CUTS_A_ROUND = 100
_ROUNDS = 200
# A row is predicted exactly if its score is this small beside its entity's outcomes.
_EXACT, _EXACT_IF_STALLED = 1e-10, 1e-5


class Separation(NamedTuple):
    """What predicts some ``rows`` exactly, so that the likelihood has no maximum."""

    columns: list[int]
    time_effects: bool
    rows: Array


def redundant_columns(
    sample: LikelihoodSample, noise: Array | None = None, last: Sequence[int] = ()
) -> dict[int, list[int]]:
    """Columns that the effects and earlier columns reproduce.

    Each maps to the earlier columns involved: none, if the effects absorb it.
    """
    # Variation counts however far from zero a column lies, down to rounding error.
    lengths = np.maximum(
        np.linalg.norm(sample.triangle, axis=0),
        _LEVEL_SHARE * np.linalg.norm(sample.exog, axis=0),
    )
    return dependent_columns(sample.triangle, lengths, noise=noise, last=last)


def find_separation(fit: Maximum) -> Separation | None:
    """Newton's method drives the separated rows' scores to zero, if there are any."""
    sample, stalled = fit.sample, fit.flat or not fit.converged
    binary = sample.family.is_binary
    if binary and not sample.time_effects and not stalled:
        return None
    exact = _predicted_exactly(fit, _EXACT_IF_STALLED if stalled else _EXACT)
    if binary and stalled:
        if columns := _ordering_columns(replace(sample, time_effects=False)):
            return Separation(columns, False, exact)
        if not sample.time_effects:
            return None
    return _lost_without(sample, exact) if exact.any() else None


def _predicted_exactly(fit: Maximum, share: float) -> Array:
    sample, effects, y = fit.sample, fit.sample.effects, fit.sample.outcome
    gaps = np.abs(y - sample.family.mean(sample.index(fit.estimate)))
    if sample.family.is_binary:
        return np.asarray(gaps < share)
    return np.asarray(
        (y == 0) & (gaps < share * np.min(effects.parts(effects.totals(y)), axis=0))
    )


def _lost_without(sample: LikelihoodSample, exact: Array) -> Separation | None:
    """A direction that the other rows cannot tell from zero moves only these."""
    if exact.all():
        return Separation([*range(sample.exog.shape[1])], sample.time_effects, exact)
    rest = sample.take(~exact)
    for column, others in redundant_columns(rest).items():
        entities_alone = redundant_columns(replace(rest, time_effects=False))
        return Separation([*others, column], column not in entities_alone, exact)
    unlinked = rest.effects.n_sets > sample.effects.n_sets
    return Separation([], True, exact) if unlinked else None


def _ordering_columns(sample: LikelihoodSample) -> list[int]:
    """A smallest set of columns that separates a binary outcome; empty if none does.

    A combination separates if, within every entity, it is no lower on any row with
    a one than on any row with a zero.
    """
    columns = sample.demeaned()[0]
    columns /= np.abs(columns).max(axis=0)
    for position, column in enumerate(columns.T):
        if _orders(sample, column) or _orders(sample, -column):
            return [position]
    used = np.ones(columns.shape[1], dtype=bool)
    if not _separable(sample, columns):
        return []
    for position in range(len(used)):
        used[position] = False
        used[position] = not (used.any() and _separable(sample, columns[:, used]))
    return [int(position) for position in np.flatnonzero(used)]


def _extremes(sample: LikelihoodSample, values: Array) -> tuple[Array, Array]:
    """Each entity's lowest value among its ones, and highest among its zeros."""
    ones, starts = sample.outcome > 0, sample.effects.bounds[:-1]
    return (
        np.minimum.reduceat(np.where(ones, values, np.inf), starts),
        np.maximum.reduceat(np.where(ones, -np.inf, values), starts),
    )


def _overlaps(sample: LikelihoodSample, values: Array) -> Array:
    """By how much, beyond rounding, each entity's zeros reach above its ones."""
    lowest, highest = _extremes(sample, values)
    sizes = np.maximum.reduceat(np.abs(values), sample.effects.bounds[:-1])
    # The median keeps one outlier from turning every other difference into a tie.
    return np.asarray(highest - lowest - _TIE * (sizes + np.median(sizes)) - 1e-14)


def _orders(sample: LikelihoodSample, values: Array) -> bool:
    return bool(np.all(_overlaps(sample, values) <= 0))


def _separable(sample: LikelihoodSample, columns: Array) -> bool:
    """Solve a linear programme in the coefficients alone, by cutting planes.

    There is a constraint for each pair of a one and a zero within an entity. Only
    those that a trial solution breaks are ever formed.
    """
    ones = sample.outcome > 0
    n_ones = sample.effects.repeat(sample.effects.by_entity(sample.outcome))
    n_zeros = sample.effects.repeat(sample.effects.counts) - n_ones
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


def _cut(sample: LikelihoodSample, columns: Array, values: Array, entity: int) -> Array:
    """The constraint from the pair of an entity's rows that is most out of order."""
    rows = np.arange(sample.effects.bounds[entity], sample.effects.bounds[entity + 1])
    ones, zeros = rows[sample.outcome[rows] > 0], rows[sample.outcome[rows] == 0]
    cut = columns[zeros[values[zeros].argmax()]] - columns[ones[values[ones].argmin()]]
    return np.asarray(cut / np.abs(cut).max())
