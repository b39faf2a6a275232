"""The banded, thresholded error covariance of FGLS, and its threshold constant."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ifepanel._core.memory import check_memory
from ifepanel._core.parallel import batches
from ifepanel._core.thresholding import Rule, cross_validate
from ifepanel._core.typing import Array
from ifepanel._covariance.lags import threshold_rate
from ifepanel._estimators.ife.fgls.banded import BandedMatrix, Links, on_calendar

STEP = 0.05
_FINE_STEP = 0.01
_BLOCK_FLOATS = 2**21
_FLOATS_PER_LINK = 16
_EXACT_FIT = 1e-16


@dataclass(frozen=True, eq=False)
class Residuals:
    """Least-squares residuals, and the choices that shape their covariance.

    ``calendar`` holds the periods' positions, ``weights`` the kernel's from lag 0, and
    ``clusters`` each entity's code.
    """

    values: Array
    calendar: Array
    weights: Array
    rule: Rule
    universal: bool
    clusters: Array
    adaptive: bool = True

    @property
    def lags(self) -> int:
        return len(self.weights) - 1

    @cached_property
    def rate(self) -> float:
        """The paper's gamma_T; a constant times it is a threshold for correlations."""
        return threshold_rate(self.lags, *self.values.shape)

    @cached_property
    def times(self) -> Array:
        """The calendar, with long gaps cut to the shortest that no lag spans."""
        steps = np.minimum(np.diff(self.calendar), self.lags + 1)
        return np.append(0, np.cumsum(steps)).astype(int)

    @cached_property
    def exact(self) -> Array:
        """The entities whose residuals are zero."""
        squares = np.mean(self.values**2, axis=1)
        return np.asarray(squares <= _EXACT_FIT * squares.mean())

    @cached_property
    def deviations(self) -> Array:
        """(N, 1) root mean squares; zero would give an entity infinite weight."""
        deviations = np.sqrt(np.mean(self.values**2, axis=1, keepdims=True))
        deviations[self.exact] = deviations[~self.exact].min()
        return np.asarray(deviations)

    @cached_property
    def _unit(self) -> Array:
        """Rows of unit length, so that their lagged products are correlations."""
        unit = self.values / (self.deviations * math.sqrt(self.values.shape[1]))
        unit[self.exact] = 0
        return on_calendar(unit, self.times)

    @cached_property
    def scales(self) -> Array:
        """A pair's correlation times both of theirs is compared with the threshold."""
        deviations = self.deviations[:, 0]
        common = deviations if self.adaptive else math.sqrt(np.mean(deviations**2))
        return np.asarray(deviations / common)

    @cached_property
    def _own(self) -> Array:
        unit, own = self._unit, np.ones((len(self.values), self.lags + 1))
        for lag in range(1, self.lags + 1):
            own[:, lag] = np.einsum("it,it->i", unit[:, lag:], unit[:, :-lag])
        return np.asarray(own * self.weights)

    def own_blocks(self) -> BandedMatrix:
        return replace(self, clusters=np.arange(len(self.values))).candidates(0).whole

    def _pairs(self) -> Iterator[tuple[Array, Array]]:
        """Blocks of entities, each with the cluster that they belong to."""
        order = np.argsort(self.clusters, kind="stable")
        for members in np.split(order, np.cumsum(np.bincount(self.clusters))[:-1]):
            if len(members) > 1:
                height = _BLOCK_FLOATS // (len(members) * (self.lags + 1))
                for block in batches(len(members), height):
                    yield members[block], members

    def _correlations(self, rows: Array, columns: Array) -> Array:
        """R_h,ij over sqrt(R_0,ii R_0,jj), as (lag, i, j), and zero for i = j."""
        left, right = self._unit[rows], self._unit[columns]
        length = left.shape[1]
        products = np.array(
            [left[:, h:] @ right[:, : length - h].T for h in range(self.lags + 1)]
        )
        products[:, rows[:, None] == columns] = 0
        return products

    def candidates(self, least: float) -> "Candidates":
        """The entries that a constant of ``least`` or more can keep."""
        none = np.zeros(0, dtype=int)
        found, count = [(none, none, none, np.zeros(0), np.zeros(0))], 0
        for rows, columns in self._pairs():
            values = self._correlations(rows, columns)
            sizes = np.abs(values)
            if self.universal:
                leads = np.abs(self._correlations(columns, rows)).max(axis=0)
                sizes[:] = np.maximum(sizes.max(axis=0), leads.T)
            if not self.adaptive:
                sizes *= np.outer(self.scales[rows], self.scales[columns])
            lag, i, j = kept = np.nonzero(sizes > least * self.rate)
            count += len(lag)
            # The blocks so far predict the total, so a hopeless job stops at once.
            pairs = np.sum(np.bincount(self.clusters) ** 2.0) if len(found) == 1 else 0
            check_memory(
                _FLOATS_PER_LINK * max(count, count * pairs / sizes[0].size),
                f"The error covariance at threshold={least:g}",
                "Raise threshold, lower lags, or give smaller clusters.",
            )
            weighted = values[kept] * self.weights[lag]
            found.append((lag, rows[i], columns[j], weighted, sizes[kept]))
        *entries, sizes = map(np.concatenate, zip(*found, strict=True))
        whole = BandedMatrix(self._own, Links(*entries), self.times)
        return Candidates(whole, sizes, self.rate, self.rule, least)

    def cross_validated(self, least: float, most: float) -> float:
        """The multiple of STEP in a range that minimises the loss of section 2.2.2."""
        grid = _multiples(least, most, STEP)
        levels = np.array(grid) * self.rate
        return grid[
            cross_validate(self.values, levels, self.rule, self.clusters, self.adaptive)
        ]


@dataclass(frozen=True, eq=False)
class Candidates:
    """The error correlations for any constant from ``least`` up.

    ``sizes`` holds, for each link of ``whole``, what is compared with the threshold.
    """

    whole: BandedMatrix
    sizes: Array
    rate: float
    rule: Rule
    least: float

    def matrix(self, constant: float) -> BandedMatrix:
        """The paper's Omega-hat(M, L), scaled to a unit diagonal."""
        kept = self.sizes > constant * self.rate
        links, sizes = self.whole.links.take(kept), self.sizes[kept]
        share = self.rule(sizes, np.array(constant * self.rate)) / sizes
        return replace(self.whole, links=replace(links, value=links.value * share))

    def definite_from(self) -> float:
        """The least multiple of STEP from which on all are positive definite."""
        top = max(self.sizes.max(initial=0) / self.rate, self.least)
        grid = _multiples(self.least, top, STEP)
        safe = bisect_left(grid, True, key=lambda c: self.matrix(c).is_dominant())
        return self._descend(grid[: safe + 1])

    def smallest_definite(self) -> float:
        """The paper's bound c, rounded up to two decimals, if above ``least``."""
        coarse = self.definite_from()
        below = max(coarse - STEP, self.least)
        return self._descend(_multiples(below, coarse, _FINE_STEP))

    def _descend(self, grid: list[float]) -> float:
        """Go down from the last constant, which is definite, until the next is not."""
        while len(grid) > 1 and self.matrix(grid[-2]).is_definite():
            grid = grid[:-1]
        return grid[-1]


def _multiples(low: float, high: float, step: float) -> list[float]:
    """From the first multiple at or above ``low`` to the first at or above ``high``."""
    first, last = (math.ceil(end / step - 1e-9) for end in (low, high))
    return [round(k * step, 10) for k in range(first, last + 1)]


def choose_constant(residuals: Residuals) -> tuple[float, bool, Candidates]:
    """The cross-validated constant, and whether positive definiteness bound it."""
    n_entities = len(residuals.values)
    check_memory(
        8.0 * n_entities**2,
        f"Cross-validating the threshold for {n_entities:,} entities",
        "Give threshold as a number.",
    )
    if n_entities == 1:
        return 0.0, False, residuals.candidates(0)
    # No correlation exceeds 1, so this constant leaves every block diagonal.
    most = float(np.prod(np.sort(residuals.scales)[-2:])) / residuals.rate
    best = residuals.cross_validated(0, most)
    candidates = residuals.candidates(max(best - STEP, 0))
    # The first definite matrix can be all but singular, so stay a step above it.
    least = candidates.definite_from()
    if least < best or least == 0:
        return best, False, candidates
    return (
        residuals.cross_validated(least + STEP, max(most, least + STEP)),
        True,
        candidates,
    )
