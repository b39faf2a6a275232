"""Ways to draw another sample from a panel. They know where rows lie, and no model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from ifepanel._core.cells import Cells
from ifepanel._core.typing import Array

Multiplier: TypeAlias = Callable[[np.random.Generator, tuple[int, ...]], Array]


def rademacher(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    return 2.0 * rng.integers(0, 2, shape) - 1


def _mammen(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    root = math.sqrt(5)
    low = rng.random(shape) < (root + 1) / (2 * root)
    return np.where(low, 1 - root, 1 + root) / 2


def _webb(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    return np.asarray(rademacher(rng, shape) * np.sqrt(rng.integers(1, 4, shape) / 2))


# Each has mean zero and variance one.
MULTIPLIERS: dict[str, Multiplier] = {
    "rademacher": rademacher,
    "mammen": _mammen,
    "webb": _webb,
    "normal": lambda rng, shape: rng.standard_normal(shape),
}


@dataclass(frozen=True, eq=False)
class Resample:
    """A sample made from the sorted rows of a panel; None leaves that part alone.

    Attributes
    ----------
    rows : ndarray
        The positions of the rows drawn, sorted by their new entity and period.
    entities, periods : ndarray
        New codes for those rows, so that one drawn twice counts as two.
    multipliers : ndarray
        What each row's residual is multiplied by.
    clusters : ndarray
        Each new row's cluster.
    """

    rows: Array | None = None
    entities: Array | None = None
    periods: Array | None = None
    multipliers: Array | None = None
    clusters: Array | None = None


class Refit(NamedTuple):
    """The estimate on a resample, and the (K, n) influence of the rows that it kept."""

    params: Array
    influence: Array
    kept: Array | slice


@dataclass(frozen=True, eq=False)
class Scheme(ABC):
    """A bootstrap scheme overrides ``draw``. ``clusters`` holds the rows' codes."""

    cells: Cells
    clusters: Array

    @cached_property
    def n_clusters(self) -> int:
        return int(self.clusters.max()) + 1

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Resample: ...

    @cached_property
    def _members(self) -> tuple[Array, Array, Array]:
        sizes = np.bincount(self.clusters)
        return np.argsort(self.clusters, kind="stable"), sizes, sizes.cumsum() - sizes

    def rows_of(self, drawn: Array) -> tuple[Array, Array]:
        """The rows of the drawn clusters, and the number of each row's draw."""
        order, sizes, starts = self._members
        counts = sizes[drawn]
        number = np.repeat(np.arange(len(drawn)), counts)
        within = np.arange(len(number)) - (counts.cumsum() - counts)[number]
        return order[starts[drawn][number] + within], number


class WholeEntities(Scheme):
    """Draws clusters of whole entities, with replacement."""

    def draw(self, rng: np.random.Generator) -> Resample:
        rows, number = self.rows_of(rng.integers(self.n_clusters, size=self.n_clusters))
        copies = number * self.cells.shape[0] + self.cells.entities[rows]
        entities = np.cumsum(np.diff(copies, prepend=-1) != 0) - 1
        return Resample(rows, entities=entities, clusters=number)


@dataclass(frozen=True, eq=False)
class PeriodBlocks(Scheme):
    """Politis and Romano's circular blocks of whole periods, which are the clusters."""

    length: int

    def draw(self, rng: np.random.Generator) -> Resample:
        count = self.n_clusters
        starts = rng.integers(count, size=(math.ceil(count / self.length), 1))
        drawn = (starts + np.arange(self.length)).ravel()[:count] % count
        rows, periods = self.rows_of(drawn)
        order = np.argsort(self.cells.entities[rows], kind="stable")
        return Resample(rows[order], periods=periods[order])


@dataclass(frozen=True, eq=False)
class Wild(Scheme):
    """Keeps every row, and multiplies each cluster's residuals by one random number."""

    multiplier: Multiplier = rademacher

    def draw(self, rng: np.random.Generator) -> Resample:
        multipliers = self.multiplier(rng, (self.n_clusters,))[self.clusters]
        return Resample(multipliers=multipliers, clusters=self.clusters)
