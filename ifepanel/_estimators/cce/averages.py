"""The cross-sectional averages that stand in for the factors.

They are held as a block of the rows, whose mean in each period is the average. So a
resample of entities or periods has averages of its own, also at the lags.
"""

from dataclasses import replace

import numpy as np

from ifepanel._core.checks import choose
from ifepanel._core.linalg import group_sums
from ifepanel._core.typing import Array
from ifepanel._data.index import PanelIndex
from ifepanel._data.lagged import exact_lags
from ifepanel._data.rows import Block, Rows
from ifepanel._data.shifts import Timeline, lag_name
from ifepanel._factors.design import Design, Effects

ROLE = "averages"


def period_means(index: PanelIndex, values: Array) -> Array:
    """The (m, T) means of (m, n) values."""
    codes = index.period_codes
    sums = [np.bincount(codes, variable) for variable in values]
    return np.reshape(sums, (len(values), index.shape[1])) / np.bincount(codes)


def with_means(rows: Rows, block: Block, means: Array) -> Rows:
    """The rows with a block that is shifted to have these (m, T) means."""
    shifts = means - period_means(rows.index, block.values)
    values = block.values + shifts[:, rows.index.period_codes]
    return replace(rows, blocks={ROLE: Block(block.names, values)})


def default_variables(rows: Rows, lags: int) -> list[str]:
    """The outcome and the regressors, but no constant, and no lag that others cover."""
    copies = exact_lags(rows) if lags else {}
    covered = {name for name, (_, order) in copies.items() if order <= lags}
    covered |= {n for n, x in zip(rows.x_names, rows.x, strict=True) if np.ptp(x) == 0}
    return [name for name in (rows.y_name, *rows.x_names) if name not in covered]


def with_averages(rows: Rows, names: list[str], lags: int, within: bool) -> Rows:
    """Average over all the rows that have these variables, used in the fit or not."""
    source = rows.source.index
    values = np.array([choose("variable to average", n, rows.given) for n in names])
    values = values.reshape(len(names), len(source))
    rows = replace(rows, given={})
    if not names or (rows.kept.all() and not (lags or within)):
        return replace(rows, blocks={ROLE: Block(names, values[:, rows.kept])})
    present = np.isfinite(values).all(axis=0)
    if within:
        values[:, present] = _less_levels(source.take(present), values[:, present])
    codes = source.period_codes
    with np.errstate(invalid="ignore"):
        means = group_sums(codes[present], values.T[present], source.shape[1]).T
        means /= np.bincount(codes[present], minlength=source.shape[1])
    shares, targets = [values], [means]
    if lags:
        by_row = Timeline.of(source)
        by_period = Timeline(np.zeros(source.shape[1], int), np.asarray(source.times))
        shares += [by_row.lagged(values, lag) for lag in range(1, lags + 1)]
        targets += [by_period.lagged(means, lag) for lag in range(1, lags + 1)]
    means = np.vstack(targets)
    available = np.asarray(np.isfinite(means).all(axis=0))[codes[rows.kept]]
    if not available.any():
        raise ValueError(
            f"No period has all of the {lags} periods before it. Lower average_lags."
        )
    rows = rows.take(available, "that lack lagged averages")
    values, own = np.vstack(shares)[:, rows.kept], means[:, codes[rows.kept]]
    labels = [lag_name(name, lag) for lag in range(lags + 1) for name in names]
    block = Block(labels, np.where(np.isnan(values), own, values))
    return with_means(rows, block, means[:, np.unique(codes[rows.kept])])


def _less_levels(index: PanelIndex, values: Array) -> Array:
    """Less the entity effects of a two-way fit, which entry and exit would move."""
    (n_entities, n_periods), none = index.shape, np.zeros((0, len(index)))
    effects = Effects(
        np.ones((n_periods, 1)), np.ones((n_entities, 1)), none.astype(int)
    )
    design = Design(values[0], none, None, effects, index.times, rows=index.cells)
    levels = [design.span().project(v).entity_slopes[:, 0] for v in index.sort(values)]
    return np.asarray(values - np.array(levels)[:, index.entity_codes])
