"""From a model's rows to the sample of a probit or logit, naming what is wrong."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ifepanel._binary.identification import redundant_columns, without_columns
from ifepanel._binary.sample import Sample, limiting_effects, select_rows
from ifepanel._core.checks import check_memory, listing
from ifepanel._core.typing import Array
from ifepanel._panel.rows import Rows

_WORKING_COPIES = 8
_FEWEST_LAG_PAIRS = 20


@dataclass(frozen=True, eq=False)
class BinaryPanel:
    """The rows, and the sample that the entities with a varying outcome make.

    Attributes
    ----------
    limits : ndarray
        For each entity, -inf or inf if its outcome is always 0 or 1, otherwise 0.
    dummy_periods : ndarray
        The period of each of the sample's period dummies.
    """

    rows: Rows
    sample: Sample
    limits: Array
    dummy_periods: Array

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


def intercepts(rows: Rows) -> list[int]:
    """The columns that hold one value other than zero."""
    return [k for k, x in enumerate(rows.x) if x[0] != 0 and np.ptp(x) == 0]


def read_panel(rows: Rows, time_effects: bool) -> BinaryPanel:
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
    order = np.argsort(index.cells(), kind="stable")
    order = order[limits[index.entity_codes[order]] == 0]
    sample = select_rows(
        order, rows.y, rows.x.T, index.entity_codes, index.period_codes
    )
    if not time_effects:
        return BinaryPanel(rows, sample, limits, np.empty(0, dtype=int))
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
    return BinaryPanel(
        rows, sample.with_columns(keep), limits, periods[keep[: len(periods)]]
    )


def _check_periods(rows: Rows, sample: Sample) -> None:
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
    for column, others in redundant_columns(panel.sample).items():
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
    if np.allclose(one_value[codes], column, rtol=1e-12, atol=0):
        return "every entity"
    return "every entity whose outcome varies"


def lagged_outcomes(panel: BinaryPanel) -> list[str]:
    """The regressors that equal the outcome of the period before."""
    sample = panel.sample
    follows = (np.diff(sample.entity) == 0) & (np.diff(sample.period) == 1)
    if follows.sum() < _FEWEST_LAG_PAIRS:
        return []
    previous = sample.sign[:-1][follows] > 0
    columns = sample.exog[1:, sample.n_dummies :].T
    return [
        name
        for name, column in zip(panel.rows.x_names, columns, strict=True)
        if np.array_equal(column[follows], previous)
    ]
