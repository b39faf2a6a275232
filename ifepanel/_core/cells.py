"""Where each row of a panel lies."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ifepanel._core.linalg import group_sums
from ifepanel._core.memory import check_memory
from ifepanel._core.parallel import batches
from ifepanel._core.typing import Array

_BLOCK_FLOATS = 2**22
_DENSE_SHARE, _THIN_SHARE = 0.25, 0.05
NO_GRID = (
    "Least squares needs no grid with cov_type='cluster_cs' or 'clustered', or with "
    "'conley' given a distance and a bandwidth."
)


@dataclass(frozen=True, eq=False)
class Cells:
    """The observed cells of an N x T grid, sorted by entity and then by period.

    Attributes
    ----------
    positions : (n,) or None
        Each row's position in the flattened grid; None if every cell is observed.
    times : (T,) or None
        Positions on the calendar, so that gaps show; None if periods have no order.
    """

    shape: tuple[int, int]
    positions: Array | None
    times: Array | None

    @property
    def size(self) -> int:
        if self.positions is None:
            return self.shape[0] * self.shape[1]
        return len(self.positions)

    @property
    def is_thin(self) -> bool:
        """Whether so few cells are observed that even matrix products skip the rest."""
        return self.size < _THIN_SHARE * math.prod(self.shape)

    @cached_property
    def entities(self) -> Array:
        if self.positions is None:
            return np.repeat(np.arange(self.shape[0]), self.shape[1])
        return self.positions // self.shape[1]

    @cached_property
    def periods(self) -> Array:
        if self.positions is None:
            return np.tile(np.arange(self.shape[1]), self.shape[0])
        return self.positions % self.shape[1]

    @cached_property
    def observed(self) -> Array:
        if self.positions is None:
            return np.broadcast_to(True, self.shape)
        return self.spread(np.ones(self.size, dtype=bool))

    @cached_property
    def entity_counts(self) -> Array:
        if self.positions is None:
            return np.full(self.shape[0], self.shape[1])
        return np.bincount(self.entities, minlength=self.shape[0])

    @cached_property
    def compressed(self) -> tuple[Array, Array]:
        """The indices and the row pointers of a sparse matrix on these cells."""
        kind = np.int32 if max(self.size, *self.shape) < 2**31 else np.int64
        pointers = np.append(0, self.entity_counts.cumsum())
        return self.periods.astype(kind), pointers.astype(kind)

    def ranks(self) -> Array:
        """Each row's place among its entity's rows."""
        starts = self.entity_counts.cumsum() - self.entity_counts
        return np.asarray(np.arange(self.size) - starts[self.entities])

    def calendar(self, purpose: str) -> Array:
        """The periods' positions, for a method that depends on their order."""
        if self.times is None:
            raise unordered_periods(purpose)
        return self.times

    def check_grid(self, copies: int) -> None:
        """Refuse work that needs more N x T arrays than memory holds."""
        check_memory(float(copies * math.prod(self.shape)), self.grid_name, NO_GRID)

    @property
    def grid_name(self) -> str:
        size = "{:,} entities by {:,} periods".format(*self.shape)
        share = self.size / math.prod(self.shape)
        return f"This method's grid of {size} ({share:.2%} of it observed)"

    def spread(self, values: Array) -> Array:
        """(..., n) values as (..., N, T), with zeros in missing cells."""
        if self.positions is None:
            return values.reshape(*values.shape[:-1], *self.shape)
        self.check_grid(3 * math.prod(values.shape[:-1]))
        return _scattered(values, self.entities, self.periods, self.shape)

    def gather(self, values: Array) -> Array:
        """The inverse of ``spread``."""
        flat = values.reshape(*values.shape[:-2], self.shape[0] * self.shape[1])
        return flat if self.positions is None else flat.take(self.positions, axis=-1)

    def by_entity(self, values: Array) -> Array:
        """Each entity's sum of (..., n) values, as (..., N)."""
        if self.positions is None:
            return np.asarray(self.spread(values).sum(axis=-1))
        return group_sums(self.entities, values.T, self.shape[0]).T

    def repeat(self, values: Array) -> Array:
        """Each entity's (..., N) values in all its rows."""
        return np.repeat(values, self.entity_counts, axis=-1)

    def by_period(self, values: Array) -> Array:
        """Each period's sum of (..., n) values, as (..., T)."""
        if self.positions is None:
            return np.asarray(self.spread(values).sum(axis=-2))
        return group_sums(self.periods, values.T, self.shape[1]).T

    def strips(self, values: Array, axis: int) -> Iterator[Array]:
        """The grid of (K, n) values; if sparse, in strips of entities or periods."""
        area = self.shape[0] * self.shape[1]
        if self.size >= _DENSE_SHARE * area:
            yield self.spread(values)
            return
        codes, other = [self.entities, self.periods], self.shape[1 - axis]
        order = np.argsort(codes[axis], kind="stable")
        ordered = codes[axis][order]
        width = _BLOCK_FLOATS // (other * max(len(values), 1))
        for strip in batches(self.shape[axis], width):
            rows = order[slice(*np.searchsorted(ordered, [strip.start, strip.stop]))]
            inside, shape = [part[rows] for part in codes], list(self.shape)
            inside[axis] -= strip.start
            shape[axis] = strip.stop - strip.start
            yield _scattered(values[:, rows], inside[0], inside[1], shape)


def _scattered(
    values: Array, entities: Array, periods: Array, shape: tuple[int, int] | list[int]
) -> Array:
    grid = np.zeros((*values.shape[:-1], shape[0] * shape[1]), values.dtype)
    grid[..., entities * shape[1] + periods] = values
    return grid.reshape(*values.shape[:-1], *shape)


def typical_step(times: Array) -> int:
    """The usual distance between periods: two for the waves 1989, 91, 93, 97."""
    return (
        int(np.quantile(np.diff(times), 0.5, method="lower")) if len(times) > 1 else 1
    )


def unordered_periods(purpose: str) -> ValueError:
    """The error for a method that needs an order which the periods lack."""
    return ValueError(
        f"{purpose} depends on the order of the periods, and the time labels do not "
        "give one. Convert them with pd.to_datetime(..., format=...), to numbers, or "
        "to an ordered pd.Categorical."
    )
