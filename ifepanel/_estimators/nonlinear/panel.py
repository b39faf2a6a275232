"""From a model's rows to the sample of a probit or logit, naming what is wrong."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ifepanel._base.panel import Panel
from ifepanel._core.checks import listing
from ifepanel._core.memory import check_memory
from ifepanel._core.typing import Array
from ifepanel._data.grid import EffectsSpec
from ifepanel._data.identification import redundant_error
from ifepanel._data.rows import Rows
from ifepanel._estimators.nonlinear.identification import (
    redundant_columns,
    without_columns,
)
from ifepanel._estimators.nonlinear.links import LINKS, Link
from ifepanel._estimators.nonlinear.sample import (
    BinarySample,
    limiting_effects,
    select_rows,
)

_WORKING_COPIES = 8


class _Reading(NamedTuple):
    sample: BinarySample
    limits: Array
    dummy_periods: Array


@dataclass(eq=False)
class BinaryPanel(Panel, kind="BinaryPanel"):
    """The rows, and the sample that the entities with a varying outcome make."""

    link_name: str = "probit"

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    @cached_property
    def _reading(self) -> _Reading:
        self.need_data("Fitting")
        return _read(self.rows, self.effects.time)

    @property
    def sample(self) -> BinarySample:
        return self._reading.sample

    @property
    def limits(self) -> Array:
        """For each entity, -inf or inf if its outcome is always 0 or 1, otherwise 0."""
        return self._reading.limits

    @property
    def dummy_periods(self) -> Array:
        """The period of each of the sample's period dummies."""
        return self._reading.dummy_periods

    @cached_property
    def used(self) -> Rows:
        varying = self.varies[self.rows.index.entity_codes]
        return self.rows.take(varying, "whose outcome never varies")

    @property
    def n_effects(self) -> int:
        return len(self.sample.counts) + self.sample.n_dummies

    @property
    def df_resid(self) -> int:
        return len(self.sample.sign) - len(self.rows.x) - self.n_effects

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

    @property
    def varies(self) -> Array:
        """Which entities are in the sample."""
        return np.asarray(self.limits == 0)

    def names(self, columns: Iterable[int]) -> str:
        """Columns of the sample, for a message."""
        positions = [column - self.sample.n_dummies for column in columns]
        named = listing(self.rows.x_names[k] for k in positions if k >= 0)
        dummies = "the time effects" if min(positions) < 0 else ""
        return " and ".join(filter(None, [named, dummies]))


def check_outcome(rows: Rows) -> None:
    """Require zeros and ones."""
    other = (rows.y != 0) & (rows.y != 1)
    if other.any():
        raise ValueError(
            f"The outcome {rows.y_name!r} must be binary (0 or 1, or True or False), "
            f"but it also takes the value(s) {listing(np.unique(rows.y[other]))}, in "
            f"the rows {rows.index.describe_rows(other)}. Recode it, for example as "
            "I(y > 0) in a formula."
        )


def _read(rows: Rows, time_effects: bool) -> _Reading:
    """Sort the rows, set aside the unvarying entities, and add period dummies."""
    index = rows.index
    if not len(rows.x):
        raise ValueError(
            "The model needs at least one regressor that varies within entities."
        )
    limits = limiting_effects(rows.y, index.entity_codes, len(index.entities))
    if not (limits == 0).any():
        raise ValueError(
            f"The outcome {rows.y_name!r} varies within no entity, so the entity "
            "effects predict it exactly. Check the outcome and the entity column."
        )
    order = index.sort(np.arange(len(index)))
    order = order[limits[index.entity_codes[order]] == 0]
    sample = select_rows(
        order, rows.y, rows.x.T, index.entity_codes, index.period_codes
    )
    if not time_effects:
        return _Reading(sample, limits, np.empty(0, dtype=int))
    _check_periods(rows, sample)
    periods = np.unique(sample.period)[1:]
    check_memory(
        _WORKING_COPIES * len(order) * (len(periods) + len(rows.x)),
        f"A model of {len(order):,} rows with {len(periods):,} period dummies",
        "Use coarser periods, or a trend in place of the time effects.",
    )
    exog = np.hstack([sample.period[:, None] == periods, sample.exog])
    sample = replace(sample, exog=exog, n_dummies=len(periods))
    # Groups of periods that share no entity each need a base period of their own.
    spare = [k for k in redundant_columns(sample) if k < len(periods)]
    keep = without_columns(exog.shape[1], spare)
    return _Reading(sample.with_columns(keep), limits, periods[keep[: len(periods)]])


def _check_periods(rows: Rows, sample: BinarySample) -> None:
    counts = np.bincount(sample.period)
    uniform = (np.abs(np.bincount(sample.period, sample.sign)) == counts) & (counts > 0)
    if uniform.any():
        periods = rows.index.periods[np.flatnonzero(uniform)]
        raise ValueError(
            f"Separation: in the period(s) {listing(periods)}, {rows.y_name!r} is the "
            "same for every entity whose outcome varies, so the time effect is "
            "infinite. Drop those periods, or the time effects."
        )


def redundant_regressors(panel: BinaryPanel) -> dict[int, str]:
    """Each regressor without a coefficient of its own, with the cause."""
    rows, n_dummies, causes = panel.rows, panel.sample.n_dummies, {}
    noise = np.append(np.zeros(n_dummies), rows.rounding) * np.sqrt(
        len(panel.sample.sign)
    )
    last = [n_dummies + k for k in rows.base_columns]
    for column, others in redundant_columns(panel.sample, noise, last).items():
        position = column - n_dummies
        if not others:
            cause = (
                f"is constant within {_which_entities(rows, position)}, so it is "
                "absorbed by the entity effects"
            )
        elif max(others) < n_dummies:
            cause = "is absorbed by the effects (Entity, Time)"
        else:
            cause = (
                f"is collinear with {panel.names(others)} once the entity effects are "
                "removed"
            )
        causes[position] = cause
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
