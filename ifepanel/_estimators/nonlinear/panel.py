"""From a model's rows to the sample of a likelihood, naming what is wrong."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ifepanel._base.panel import Panel
from ifepanel._core.checks import listing
from ifepanel._core.typing import Array
from ifepanel._data.effects import EffectsSpec
from ifepanel._data.identification import redundant_error
from ifepanel._data.rows import Rows
from ifepanel._estimators.nonlinear.families import FAMILIES, Family
from ifepanel._estimators.nonlinear.identification import redundant_columns
from ifepanel._estimators.nonlinear.sample import LikelihoodSample, Limits


@dataclass(eq=False)
class LikelihoodPanel(Panel, kind="BinaryPanel"):
    """The rows, and the sample of those whose effects are finite."""

    link_name: str = "probit"

    @property
    def family(self) -> Family:
        return FAMILIES[self.link_name]

    @property
    def offset(self) -> Array | None:
        return total_offset({k: v.values[0] for k, v in self.rows.blocks.items()})

    @property
    def unvarying(self) -> str:
        """What sets an entity aside, for messages."""
        state = "never varies" if self.family.is_binary else "is always zero"
        return f"whose outcome {state}"

    @cached_property
    def _reading(self) -> tuple[LikelihoodSample, Limits, Array]:
        self.need_data("Fitting")
        rows, index = self.rows, self.rows.index
        if not len(rows.x):
            raise ValueError(
                "The model needs at least one regressor that varies within entities."
            )
        whole = LikelihoodSample(
            self.family,
            rows.y,
            rows.x.T,
            index.entity_codes.astype(np.intp),
            index.period_codes.astype(np.intp),
            index.shape,
            self.effects.time,
            rows.relative_weights,
            self.offset,
        )
        limits = whole.limits()
        if not limits.rows.any():
            aside = " beyond what periods share" * bool(
                limits.turns[limits.turns < np.inf].max()
            )
            raise ValueError(
                f"The outcome {rows.y_name!r} varies within no entity{aside}, so the "
                "effects predict it exactly. Check the outcome and the entity column."
            )
        order = index.sort(np.arange(len(index)))
        order = order[limits.rows[order]]
        return whole.take(order), limits, order

    @property
    def sample(self) -> LikelihoodSample:
        return self._reading[0]

    @property
    def limits(self) -> Limits:
        return self._reading[1]

    @property
    def positions(self) -> Array:
        """Where the sample's rows lie among the model's."""
        return self._reading[2]

    @cached_property
    def used(self) -> Rows:
        return self.rows.take(self.limits.rows, self.unvarying)

    @property
    def n_effects(self) -> int:
        return self.sample.effects.rank

    @property
    def df_resid(self) -> int:
        return len(self.sample.outcome) - len(self.rows.x) - self.n_effects

    @property
    def per_period(self) -> int:
        return int(self.effects.time)

    @property
    def constant(self) -> None:
        return None

    @property
    def level(self) -> None:
        return None

    @property
    def to_user(self) -> Array:
        return np.eye(len(self.rows.x))

    def on(self, rows: Rows, effects: EffectsSpec | None = None) -> Self:
        panel = super().on(rows, effects)
        if causes := redundant_regressors(panel):
            raise redundant_error(rows.x_names, causes)
        return panel

    def names(self, columns: Iterable[int], time_effects: bool = False) -> str:
        """Columns of the sample, for a message."""
        named = listing(self.rows.x_names[k] for k in columns)
        return " and ".join(filter(None, [named, "the time effects" * time_effects]))


def total_offset(parts: dict[str, Array]) -> Array | None:
    """The "offset" plus the logarithm of the "exposure"; None without either."""
    if "exposure" not in parts:
        return parts.get("offset")
    if count := np.sum(parts["exposure"] <= 0):
        raise ValueError(
            f"exposure must be positive, and is not in {count} row(s). Drop them; or, "
            "if it is a logarithm already, pass it as offset."
        )
    return np.asarray(np.log(parts["exposure"]) + parts.get("offset", 0))


def check_outcome(rows: Rows, family: Family) -> None:
    """Require zeros and ones of a binary outcome, and no negative value of a count."""
    wrong, need, fix = rows.y < 0, "non-negative", "Use a linear model for it"
    if family.is_binary:
        wrong, need = (rows.y != 0) & (rows.y != 1), "binary (0 or 1, or True or False)"
        fix = "Recode it, for example as I(y > 0) in a formula"
    if wrong.any():
        raise ValueError(
            f"The outcome {rows.y_name!r} must be {need}, but it also takes the "
            f"value(s) {listing(np.unique(rows.y[wrong]))}, in the rows "
            f"{rows.index.describe_rows(wrong)}. {fix}."
        )
    for role, block in rows.blocks.items():
        if len(block.names) != 1:
            raise ValueError(
                f"{role} must be one numeric column; got {listing(block.names)}. Write "
                "a sum as 'I(a + b)'."
            )


def redundant_regressors(panel: LikelihoodPanel) -> dict[int, str]:
    """Each regressor without a coefficient of its own, with the cause."""
    rows, sample, causes = panel.rows, panel.sample, {}
    rules = rows.rounding * np.sqrt(len(sample.outcome)), rows.base_columns
    for column, others in redundant_columns(sample, *rules).items():
        one_way = redundant_columns(replace(sample, time_effects=False), *rules)
        if others:
            cause = (
                f"is collinear with {panel.names(others, column not in one_way)} once "
                "the entity effects are removed"
            )
        elif one_way.get(column) == []:
            cause = (
                f"is constant within {_which_entities(rows, column)}, so it is "
                "absorbed by the entity effects"
            )
        else:
            cause = "is absorbed by the effects (Entity, Time)"
        causes[column] = cause
    return causes


def _which_entities(rows: Rows, position: int) -> str:
    column, codes = rows.x[position], rows.index.entity_codes
    one_value = np.empty(len(rows.index.entities))
    one_value[codes] = column
    if np.allclose(
        one_value[codes], column, rtol=1e-12, atol=4 * rows.rounding[position]
    ):
        return "every entity"
    return "every entity whose outcome varies"
