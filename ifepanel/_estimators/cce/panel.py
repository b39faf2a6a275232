"""A panel in which each entity has its own slopes on cross-sectional averages."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ifepanel._base.mean_group import EntityFits, SlopesPanel
from ifepanel._core.linalg import dependent_columns, norms, triangular_factor
from ifepanel._core.typing import Array
from ifepanel._data.effects import known_factor_basis
from ifepanel._data.grid import Grid
from ifepanel._data.identification import redundant_columns
from ifepanel._data.rows import Block, Rows
from ifepanel._estimators.cce.averages import ROLE, period_means, with_means
from ifepanel._factors.entitywise import EntityBasis


@dataclass(eq=False)
class AveragesPanel(SlopesPanel, kind="AveragesPanel"):
    """``averaged`` names the variables; their block has them at each lag in turn."""

    averaged: list[str] = field(default_factory=list)
    average_lags: int = 0
    average_within: bool = False

    @cached_property
    def averages(self) -> pd.DataFrame:
        """By period, without those that repeat others or the effects."""
        self.need_data("Fitting")
        (names, values), index = self.rows.blocks[ROLE], self.rows.index
        known = known_factor_basis(self.effects, index).T
        means = period_means(index, values)
        sizes = np.append(
            norms(known), norms(values) * np.sqrt(index.shape[1] / len(index))
        )
        repeated = dependent_columns(
            triangular_factor(np.vstack([known, means])), sizes
        )
        kept = [k for k in range(len(names)) if k + len(known) not in repeated]
        return pd.DataFrame(means[kept].T, index.periods, [names[k] for k in kept])

    @cached_property
    def grid(self) -> Grid:
        """The averages count as known factors."""
        parts = [self.effects.known_factors, self.averages.add_prefix("average of ")]
        known = pd.concat(parts, axis=1) if parts[0] is not None else parts[1]
        return Grid(self.rows, replace(self.effects, known_factors=known))

    @cached_property
    def purged(self) -> tuple[Array, Array]:
        """The outcome and the regressors, net of the effects and the averages."""
        return self.within(self.rows.y[None])[0], self.within(self.rows.x)

    def fit_entities(self) -> EntityFits:
        y, x = self.purged
        basis = EntityBasis(self.rows.index.cells, x, self.regressor_limits)
        return EntityFits.through(basis, y, x, self.grid.spec.per_entity)

    @cached_property
    def absorbed(self) -> dict[int, str]:
        """Each regressor of which nothing is left, with the cause."""
        factor = triangular_factor(self.purged[1])
        if not (lost := dependent_columns(factor, norms(self.regressor_limits), 1.0)):
            return {}
        cause = "is absorbed by the effects and the averages"
        return redundant_columns(self.grid) or dict.fromkeys(lost, cause)

    @property
    def common(self) -> Array:
        return np.asarray(self.averages.to_numpy())

    @property
    def n_common(self) -> int:
        return len(self.averaged) + self.effects.time

    def common_terms(self) -> str | None:
        return "cross-sectional averages" if self.averaged else super().common_terms()

    def keeping(self, kept: Array, reason: str) -> Self:
        """The rows that go still count in the averages."""
        index, rows = self.rows.index, self.rows.take(kept, reason)
        means = period_means(index, self.rows.blocks[ROLE].values)
        means = means[:, np.unique(index.period_codes[kept])]
        return replace(self, rows=with_means(rows, rows.blocks[ROLE], means))

    def reassigned(
        self, rows: Rows, names: list[str], move: Callable[[Array], Array]
    ) -> Self:
        labels, values = rows.blocks[ROLE]
        moving = np.tile(np.isin(self.averaged, names), self.average_lags + 1)
        values = values.copy()
        values[moving] = move(values[moving])
        return replace(self, rows=replace(rows, blocks={ROLE: Block(labels, values)}))

    def supported(self) -> Self:
        """Without the entities that the averages and the effects fit exactly."""
        count = self.grid.spec.per_entity
        short = self.rows.index.cells.entity_counts <= count
        if count == self.effects.entity or not short.any():
            return self
        cause = f"no more periods than their {count} effects and slopes on averages"
        remedy = "Use fewer averages, average_lags or trends."
        return self.without_entities(short, cause, remedy)
