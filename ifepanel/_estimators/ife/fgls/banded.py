"""A sparse, block-banded correlation matrix of all cells, which is never formed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from ifepanel._core.linalg import Step, conjugate_gradients
from ifepanel._core.typing import DEFAULT_SEED, Array

# An eigenvalue below this cannot be told from rounding in a singular matrix.
_MARGIN = 1e-8
# Beyond these sizes conjugate gradients beat a factorisation that is used once.
_LARGEST_FACTORED = 24
_MOST_BAND_FLOATS = 2**25
# Up to this many entities, dense N x N factorisations are the quickest check.
_LARGEST_SPECTRUM = 500
_FREQUENCIES_PER_LAG = 4
_SOLVE_TOLERANCE = 1e-13
_PROBE_TOLERANCE = 1e-10
_DOMINANCE_ROUNDS = 40


@dataclass(frozen=True, eq=False)
class Links:
    """Entries between distinct entities: ``row`` at t with ``column`` at t - lag.

    At lag 0 a pair is listed in both orders.
    """

    lag: Array
    row: Array
    column: Array
    value: Array

    def take(self, kept: Array) -> "Links":
        return Links(
            self.lag[kept], self.row[kept], self.column[kept], self.value[kept]
        )


def on_calendar(values: Array, times: Array) -> Array:
    """(N, T) values with zeros in the periods that the calendar skips."""
    if times[-1] + 1 == len(times):
        return values
    padded = np.zeros((len(values), times[-1] + 1))
    padded[:, times] = values
    return padded


@dataclass(frozen=True, eq=False)
class BandedMatrix:
    """An NT x NT symmetric matrix whose (t, s) block depends only on t - s.

    Attributes
    ----------
    own : (N, L + 1)
        Each entity's entries with itself, by lag.
    links : Links
    times : (T,)
        Positions on the calendar, from 0.
    """

    own: Array
    links: Links
    times: Array

    @cached_property
    def _blocks(self) -> Any:
        """The sparse N x N blocks side by side, from lag L down to lag -L."""
        links, (size, width) = self.links, self.own.shape
        entity, lag = np.divmod(np.arange(self.own.size), width)
        rows, columns = np.append(entity, links.row), np.append(entity, links.column)
        lags, values = np.append(lag, links.lag), np.append(self.own, links.value)
        lead = lags > 0
        rows, columns = np.append(rows, columns[lead]), np.append(columns, rows[lead])
        columns += size * (width - 1 - np.append(lags, -lags[lead]))
        entries = np.append(values, values[lead]), (rows, columns)
        return sparse.csr_array(entries, shape=(size, size * (2 * width - 1)))

    def multiply(self, values: Array) -> Array:
        """The product with (N, T) values."""
        lags, length = self.own.shape[1] - 1, self.times[-1] + 1
        padded = np.zeros((len(values), length + 2 * lags))
        padded[:, lags : lags + length] = on_calendar(values, self.times)
        shifted = np.vstack([padded[:, k : k + length] for k in range(2 * lags + 1)])
        product = np.asarray(self._blocks @ shifted)
        return product if length == len(self.times) else product[:, self.times]

    def count_pairs(self) -> int:
        """The pairs of entities that are linked at some lag."""
        first, second = np.sort([self.links.row, self.links.column], axis=0)
        return len(np.unique(first * len(self.own) + second))

    def subset(self, entities: Array) -> "BandedMatrix":
        """The matrix of some entities that have no links to the rest, in that order."""
        position = np.full(len(self.own), -1)
        position[entities] = np.arange(len(entities))
        links = self.links.take(position[self.links.row] >= 0)
        links = replace(links, row=position[links.row], column=position[links.column])
        return BandedMatrix(self.own[entities], links, self.times)

    def components(self) -> Iterator[Array]:
        """For each size of linked group, ascending, the (groups, size) entities."""
        size, links = len(self.own), self.links
        graph = sparse.coo_array(
            (np.ones(len(links.row)), (links.row, links.column)), shape=(size, size)
        )
        labels = connected_components(graph, directed=False)[1]
        sizes = np.bincount(labels)[labels]
        order = np.lexsort((labels, sizes))
        for count in np.unique(sizes):
            yield order[sizes[order] == count].reshape(-1, count)

    def is_dominant(self) -> bool:
        """Whether the entities' own blocks provably outweigh their links.

        This implies positive definiteness, and still holds if any link shrinks.
        """
        links, (size, width) = self.links, self.own.shape
        # An own block is part of a circulant, whose eigenvalues are these.
        spectra = 2 * np.fft.rfft(self.own, int(self.times[-1]) + width).real
        floor = spectra.min(axis=1) - self.own[:, 0] - _MARGIN
        if floor.min() <= 0:
            return False
        strength = np.abs(links.value) * np.where(links.lag == 0, 0.5, 1)
        scale = np.ones(size)
        for _ in range(_DOMINANCE_ROUNDS):
            load = np.bincount(links.row, strength * scale[links.column], size)
            load = load + np.bincount(links.column, strength * scale[links.row], size)
            if (load < floor * scale).all():
                return True
            scale = 1 + load / floor
            if scale.max() > 1 / _MARGIN:
                break
        return False

    def _has_positive_spectrum(self) -> bool:
        """A quick proof of definiteness, which fails close to the boundary.

        It is enough that the sum of Omega_h exp(i h w) be definite at every frequency
        w. Between grid points that sum falls below a straight line by no more than
        its curvature allows.
        """
        size, lags = len(self.own), self.own.shape[1] - 1
        shifts, intervals = np.arange(-lags, lags + 1), _FREQUENCIES_PER_LAG * lags
        spacing = math.pi / max(intervals, 1)
        stacked = self._blocks.tocoo()
        block, column = np.divmod(stacked.col, size)
        curvature = np.bincount(stacked.row, np.abs(stacked.data) * shifts[block] ** 2)
        slack = _MARGIN + curvature * spacing**2 / 8
        # Positive serial correlation makes the highest frequency fail first.
        for frequency in spacing * np.arange(intervals, -1, -1):
            values = stacked.data * np.exp(1j * frequency * shifts)[block]
            spectrum = np.diag(-slack + 0j)
            np.add.at(spectrum, (stacked.row, column), values)
            if linalg.lapack.zpotrf(spectrum.T, clean=False, overwrite_a=True)[1]:
                return False
        return True

    def is_definite(self) -> bool:
        """Whether every eigenvalue is positive, beyond rounding."""
        if len(self.own) <= _LARGEST_SPECTRUM and self._has_positive_spectrum():
            return True
        own = self.own.copy()
        own[:, 0] -= _MARGIN
        try:
            return Inverse(replace(self, own=own)).is_definite()
        except linalg.LinAlgError:
            return False


class _Cholesky:
    """The banded factor for consecutive groups of ``size`` entities, unlinked."""

    def __init__(self, matrix: BandedMatrix, size: int) -> None:
        (n_entities, width), links = matrix.own.shape, matrix.links
        self._shape = (n_entities // size, size, len(matrix.times))
        # One block of zeros follows the last lag.
        blocks = np.zeros((n_entities // size, width + 1, size, size))
        group, member = np.divmod(np.arange(n_entities), size)
        blocks[group, :width, member, member] = matrix.own
        blocks[group[links.row], links.lag, member[links.row], member[links.column]] = (
            links.value
        )
        ahead = np.append(matrix.times, np.full(width, matrix.times[-1] + width))
        later = np.lib.stride_tricks.sliding_window_view(ahead, width + 1)
        lags = np.minimum(later - matrix.times[:, None], width)
        # LAPACK stores each column from its diagonal down. Cells are ordered by
        # group, period and member, and periods with the same lags ahead are alike.
        patterns, pattern = np.unique(lags, axis=0, return_inverse=True)
        column = np.arange(size)[:, None]
        offset, row = np.divmod(column + np.arange(width * size), size)
        band = blocks[:, patterns[:, offset], row, column].take(pattern.ravel(), axis=1)
        self._factor = linalg.cholesky_banded(
            band.reshape(-1, width * size).T,
            overwrite_ab=True,
            lower=True,
            check_finite=False,
        )

    def solve(self, values: Array) -> Array:
        groups, size, periods = self._shape
        cells = values.reshape(self._shape).transpose(0, 2, 1).ravel()
        cells = linalg.cho_solve_banded((self._factor, True), cells, check_finite=False)
        by_member = cells.reshape(groups, periods, size).transpose(0, 2, 1)
        return np.asarray(by_member.reshape(values.shape))


class _Iterative:
    """Conjugate gradients, preconditioned by the entities' own blocks."""

    def __init__(self, matrix: BandedMatrix) -> None:
        self._matrix, self._shape = matrix, (len(matrix.own), len(matrix.times))
        unlinked = matrix.links.take(np.zeros(0, dtype=int))
        self._own = _Cholesky(replace(matrix, links=unlinked), 1)

    def _run(self, values: Array, tolerance: float) -> Step:
        def precondition(cells: Array) -> Array:
            return self._own.solve(cells.reshape(self._shape)).ravel()

        target = values.ravel()
        return conjugate_gradients(
            lambda cells: self._matrix.multiply(cells.reshape(self._shape)).ravel(),
            precondition,
            target,
            tolerance * math.sqrt(target @ precondition(target)),
        )

    def solve(self, values: Array) -> Array:
        step = self._run(values, _SOLVE_TOLERANCE)
        if not step.solved:
            raise ValueError(
                "The error covariance is too close to singular to invert. Raise "
                "threshold."
            )
        return step.solution.reshape(self._shape)

    def is_definite(self) -> bool:
        # Until they meet negative curvature, conjugate gradients cannot shrink the
        # residual along an eigenvector whose eigenvalue is not positive. A generic
        # target has a part along each, so convergence rules such eigenvalues out.
        probe = np.random.default_rng(DEFAULT_SEED).standard_normal(self._shape)
        return self._run(probe, _PROBE_TOLERANCE).solved


class Inverse:
    """Solves small linked groups by factorisation, and the rest by iteration.

    With ``reused``, every group that fits in a fixed amount of memory is factored.
    """

    def __init__(self, matrix: BandedMatrix, reused: bool = False) -> None:
        self._parts: list[tuple[Array, _Cholesky | _Iterative]] = []
        room, rest = _MOST_BAND_FLOATS, []
        for groups in matrix.components():
            entities, size = groups.ravel(), groups.shape[1]
            room -= groups.size * len(matrix.times) * size * matrix.own.shape[1]
            if size == 1 or (room >= 0 and (reused or size <= _LARGEST_FACTORED)):
                self._parts.append((entities, _Cholesky(matrix.subset(entities), size)))
            else:
                rest.append(entities)
        if rest:
            entities = np.concatenate(rest)
            self._parts.append((entities, _Iterative(matrix.subset(entities))))

    def __call__(self, values: Array) -> Array:
        """The inverse times (N, T) values."""
        solved = np.empty(values.shape)
        for entities, part in self._parts:
            solved[entities] = part.solve(values[entities])
        return solved

    def is_definite(self) -> bool:
        """The factored parts are, or the constructor would have failed."""
        last = self._parts[-1][1]
        return isinstance(last, _Cholesky) or last.is_definite()
