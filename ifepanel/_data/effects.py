"""Which additive effects a model has."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.cells import unordered_periods
from ifepanel._core.checks import check_flag, check_integer
from ifepanel._core.linalg import dependent_columns, norms, triangular_factor
from ifepanel._core.typing import Array
from ifepanel._data.index import PanelIndex
from ifepanel._data.known_factors import read_known_factors
from ifepanel._data.rows import Rows


@dataclass(frozen=True, eq=False)
class EffectsSpec:
    """The additive effects that the user asked for; other effects are in the rows."""

    entity: bool
    time: bool
    trends: int
    known_factors: pd.DataFrame | None
    singletons: bool

    @property
    def per_entity(self) -> int:
        known = 0 if self.known_factors is None else self.known_factors.shape[1]
        return self.entity + self.trends + known

    def groupings(self, rows: Rows) -> list[Array]:
        """The rows' codes for each categorical effect."""
        index = rows.index
        own = [index.entity_codes] * self.entity + [index.period_codes] * self.time
        return [*own, *rows.groups]

    def names(self, rows: Rows) -> list[str]:
        """The effects as PanelOLS names them, then those that it lacks."""
        names = ["Entity"] * self.entity + ["Time"] * self.time
        names += [f"Other Effect ({name})" for name in rows.group_names]
        if self.trends:
            names.append(["Linear", "Quadratic"][self.trends - 1] + " entity trends")
        if self.known_factors is not None:
            names += [f"Known factor ({name})" for name in self.known_factors.columns]
        return names


def read_effects(
    rows: Rows,
    entity_effects: Any = False,
    time_effects: Any = False,
    entity_trends: Any = 0,
    known_factors: Any = None,
    singletons: Any = True,
) -> EffectsSpec:
    """The effects for a model's arguments."""
    if entity_trends is None or isinstance(entity_trends, bool):
        entity_trends = int(bool(entity_trends))
    trends = check_integer("entity_trends", entity_trends, 0, 2)
    return EffectsSpec(
        check_flag("entity_effects", entity_effects) or trends > 0,
        check_flag("time_effects", time_effects),
        trends,
        read_known_factors(known_factors, rows),
        check_flag("singletons", singletons),
    )


def known_factor_basis(spec: EffectsSpec, index: PanelIndex) -> Array:
    """An orthonormal basis of 1, trends and known factors, as far as there are any."""
    columns, names = [np.ones(len(index.periods))] * spec.entity, ["1"] * spec.entity
    if spec.trends:
        if index.times is None:
            raise unordered_periods("entity_trends")
        trend = index.times - index.times.mean()
        columns += [trend**power for power in range(1, spec.trends + 1)]
        names += ["trend", "squared trend"][: spec.trends]
    if spec.known_factors is not None:
        columns += list(spec.known_factors.loc[index.periods].to_numpy().T)
        names += list(spec.known_factors.columns)
    stack = np.array(columns).reshape(len(columns), len(index.periods))
    for position in dependent_columns(triangular_factor(stack), norms(stack)):
        raise ValueError(
            f"The known factor {names[position]!r} is zero, or repeats the entity "
            "effects, the trends or another known factor. Drop it."
        )
    return np.asarray(np.linalg.qr(stack.T)[0]) if len(stack) else stack.T
