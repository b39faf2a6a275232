"""The additive effects of a likelihood: their sums, and their normal equations.

A vector of effects holds the entities' and then, under time effects, the periods'.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.elimination import Solver, TwoSides, two_way_solvers
from ifepanel._factors.groupings import linked_sets


@dataclass(frozen=True, eq=False)
class EffectDummies:
    """Rows are sorted by entity. Both codes count from zero without gaps."""

    entity: Array
    period: Array | None

    @cached_property
    def counts(self) -> Array:
        """Each entity's number of rows."""
        return np.bincount(self.entity)

    @property
    def n_entities(self) -> int:
        return len(self.counts)

    @property
    def size(self) -> int:
        return int(self.adder.shape[0])

    @property
    def n_sets(self) -> int:
        """The number of linked sets of entities and periods; 0 without time effects."""
        return 0 if self.period is None else len(np.unique(self.bases))

    @property
    def rank(self) -> int:
        return self.size - self.n_sets

    @cached_property
    def bounds(self) -> Array:
        """Each entity's first row, and the number of rows at the end."""
        return np.concatenate([[0], np.cumsum(self.counts)])

    @cached_property
    def _entity_adder(self) -> Any:
        n_rows = len(self.entity)
        return sparse.csr_array((np.ones(n_rows), np.arange(n_rows), self.bounds))

    @cached_property
    def adder(self) -> Any:
        """The effects' dummies, as effects by rows."""
        if self.period is None:
            return self._entity_adder
        ends = np.arange(len(self.period) + 1)
        periods = sparse.csc_array((np.ones(len(self.period)), self.period, ends))
        return sparse.vstack([self._entity_adder, periods.tocsr()], format="csr")

    def by_entity(self, values: Array) -> Array:
        """Sums over each entity's rows."""
        return np.asarray(self._entity_adder @ values)

    def repeat(self, values: Array) -> Array:
        """Each entity's value on each of its rows."""
        return np.repeat(values, self.counts, axis=0)

    def totals(self, values: Array) -> Array:
        """Sums over each effect's rows."""
        return np.asarray(self.adder @ values)

    def parts(self, effects: Array) -> list[Array]:
        """Each row's entity effect, and its period effect if it has one."""
        own = self.repeat(effects[: self.n_entities])
        if self.period is None:
            return [own]
        return [own, effects[self.n_entities :].take(self.period, axis=0)]

    def spread(self, effects: Array) -> Array:
        """The sum of each row's effects."""
        total, *others = self.parts(effects)
        for other in others:
            total += other
        return total

    def solver(self, weights: Array) -> Solver:
        """For rows by draws of weights. Each linked set's first period is zero."""
        totals = self.totals(weights).T[:, None]
        if self.period is None:
            return lambda sums: np.asarray(sums / totals)
        sides, signs = self._sides, np.ones(self.size)
        signs[: self.n_entities] = -1
        solvers = two_way_solvers(sides, weights, totals[..., sides.long_part])

        def solve(sums: Array) -> Array:
            pieces = zip(solvers, np.split(sums, len(solvers)), strict=True)
            effects = np.concatenate([solver(piece) for solver, piece in pieces])
            return np.asarray(effects - signs * effects[..., self.bases])

        return solve

    @cached_property
    def bases(self) -> Array:
        """For each effect, the position of the first period that is linked to it."""
        assert self.period is not None
        of_period = linked_sets(self.period, self.entity)[1]
        of_entity = of_period[self.period[self.bounds[:-1]]]
        first = np.unique(of_period, return_index=True)[1]
        return np.asarray(self.n_entities + first[np.append(of_entity, of_period)])

    @cached_property
    def _sides(self) -> TwoSides:
        assert self.period is not None
        count = self.n_entities
        sides = [
            (count, self.entity, slice(None, count)),
            (self.size - count, self.period, slice(count, None)),
        ]
        long, short = sorted(sides, key=lambda side: -side[0])
        # Holding the best-observed level of each set keeps the equations well scaled.
        order = np.argsort(-np.bincount(short[1]), kind="stable")
        sets = np.unique(self.bases[short[2]], return_inverse=True)[1]
        held = np.unique(sets[order], return_index=True)[1]
        free = np.sort(np.delete(order, held))
        return TwoSides(
            long[1], short[1], (long[0], short[0]), long[2], short[2], sets, free
        )
