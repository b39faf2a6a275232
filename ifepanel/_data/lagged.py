"""Recognise a lagged outcome among the regressors, by its formula or its values."""

import ast

import numpy as np

from ifepanel._core.typing import Array
from ifepanel._data.rows import Rows

# In the check of every fit, and when long-run effects are asked for.
_LONGEST_LAG, _LONGEST_EXACT_LAG = 12, 400
_MOST_ROWS = 20_000
_SPARE_ROWS, _SCREENED_ROWS = 20, 200
# The share of its variation that rounding may leave of a copy of the outcome.
_UNEXPLAINED = 1e-6


def lagged_outcomes(rows: Rows) -> list[str]:
    """The regressors that reproduce an earlier outcome, or that the outcome adds up to.

    They may be scaled, centred or split by category.
    """
    index, cells = rows.index, rows.index.cells
    first = index.first_rows(max(_MOST_ROWS, 10 * len(rows.x)))
    y, x = rows.y[first], rows.x[:, first]
    times = np.arange(cells.shape[1]) if cells.times is None else cells.times
    keys = _keys(index.entity_codes[first], index.period_codes[first], times)
    # Changes from one period to the next are free of each entity's own centring.
    later = np.flatnonzero(np.diff(keys) == 1) + 1
    keys, dy, dx = keys[later], y[later] - y[later - 1], x[:, later] - x[:, later - 1]
    found = np.zeros(len(x), dtype=bool)

    def reproducing(lag: int, at: Array) -> Array:
        earlier = np.searchsorted(keys, keys[at] - lag)
        linked = keys[earlier] == keys[at] - lag
        at, earlier = at[linked], earlier[linked]
        if len(at) < _SPARE_ROWS + len(x):
            return np.zeros(len(x), dtype=bool)
        copies = _reproducing(dy[earlier], dx[:, at])
        if lag == 1:
            copies |= _proportional(dy[earlier], dx[:, at] - dx[:, earlier])
        return copies

    everything = np.arange(len(keys))
    screened = everything[:: len(keys) // (_SCREENED_ROWS + 10 * len(x)) + 1]
    for lag in range(1, _LONGEST_LAG + 1):
        if lag == 1 or reproducing(lag, screened).any():
            found |= reproducing(lag, everything)
    pairs = zip(rows.x_names, found, strict=True)
    return [name for name, copies in pairs if copies or name in rows.lagged]


def exact_lags(rows: Rows) -> dict[str, tuple[str, int]]:
    """The regressors that are the outcome or another regressor, some periods back."""
    found = _lags_by_value(rows)
    # A lag of half the panel or more leaves no two rows from which to tell it.
    for name, (base, lag) in _lags_by_formula(rows).items():
        base, earlier = found.get(base, (base, 0))
        if name not in found and base != name:
            found[name] = base, lag + earlier
            found |= {
                k: (base, lag + earlier + v[1])
                for k, v in found.items()
                if v[0] == name
            }
    return found


def _lags_by_formula(rows: Rows) -> dict[str, tuple[str, int]]:
    """Each ``lag(x, k)``, against the model's latest value of the same ``x``."""
    families: dict[str, list[tuple[int, str]]] = {}
    for name in (rows.y_name, *rows.x_names) if rows.formula else ():
        try:
            term, steps = ast.parse(name, mode="eval").body, "0"
        except SyntaxError:
            continue
        if isinstance(term, ast.Call) and ast.unparse(term.func) == "lag":
            term, *order = [*term.args, *(keyword.value for keyword in term.keywords)]
            steps = ast.unparse(order[0]) if order else "1"
        if steps.isdigit():
            families.setdefault(ast.unparse(term), []).append((int(steps), name))
    return {
        name: (base, lag - least)
        for (least, base), *others in map(sorted, families.values())
        for lag, name in others
        if name != rows.y_name and (base == rows.y_name or name not in rows.lagged)
    }


def _lags_by_value(rows: Rows) -> dict[str, tuple[str, int]]:
    index, cells = rows.index, rows.index.cells
    if cells.times is None:
        return {}
    names = [rows.y_name, *rows.x_names]
    values = index.sort(np.vstack([rows.y, rows.x]))
    keys = _keys(cells.entities, cells.periods, cells.times)
    slack = 1e-6 * values.std(axis=1)
    # Dummies for two dates are two variables, though one is the other's lag.
    binary = ((values == 0) | (values == 1)).all(axis=1)
    dated = binary & np.isin(
        cells.by_period(values) / np.bincount(cells.periods), (0, 1)
    ).all(axis=1)

    def linked(at: Array, lag: int) -> tuple[Array, Array]:
        earlier = np.searchsorted(keys, keys[at] - lag)
        found = keys[earlier] == keys[at] - lag
        # A lag made by shifting rows differs from the calendar's only across a gap.
        unbroken = found & (at - earlier == lag)
        found = unbroken if unbroken.sum() >= _SPARE_ROWS else found
        return at[found], earlier[found]

    everything = np.arange(len(keys))
    screened = np.random.default_rng(0).choice(everything, _SCREENED_ROWS)
    copies = []
    for lag in range(
        1, min(int(cells.times[-1] - cells.times[0]), _LONGEST_EXACT_LAG) + 1
    ):
        now, then = linked(screened, lag)
        if not len(now):
            continue
        unlikely = binary if lag > _LONGEST_LAG else dated
        for k in 1 + np.flatnonzero(~unlikely[1:]):
            alike = np.abs(values[:, then] - values[k, now]).max(axis=1) <= slack
            for base in np.setdiff1d(np.flatnonzero(alike), k):
                later, earlier = linked(everything, lag)
                gaps = np.abs(values[base, earlier] - values[k, later])
                # Two dummies can agree by both being zero in the few rows that link.
                if gaps.max() <= slack[base] < np.ptp(values[k, later]):
                    copies.append((k, base, lag))
    lagging = {k for k, _, _ in copies}
    return {
        names[k]: (names[base], lag)
        for k, base, lag in reversed(copies)
        if base not in lagging
    }


def _keys(entities: Array, periods: Array, times: Array) -> Array:
    """Rising numbers that differ by a lag just where their rows do."""
    # Long gaps are shortened, or a calendar in nanoseconds would overflow.
    times = np.append(0, np.minimum(np.diff(times), _LONGEST_EXACT_LAG + 1).cumsum())
    stride = times[-1] + 2 + _LONGEST_EXACT_LAG
    return np.asarray(entities.astype(np.int64) * stride + times[periods])


def _unit(stack: Array) -> Array:
    lengths = np.linalg.norm(stack, axis=-1, keepdims=True)
    return np.asarray(stack / np.where(lengths > 0, lengths, np.inf))


def _proportional(target: Array, columns: Array) -> Array:
    return np.asarray(1 - (_unit(columns) @ _unit(target)) ** 2 < _UNEXPLAINED)


def _reproducing(target: Array, columns: Array) -> Array:
    """Which columns it takes to fit the target exactly; none if they cannot."""
    columns = _unit(columns)
    products = columns @ _unit(target)
    grams = columns @ columns.T + 1e-12 * np.eye(len(columns))
    slopes = np.linalg.solve(grams, products)
    return np.asarray((1 - slopes @ products < _UNEXPLAINED) & (np.abs(slopes) > 1e-2))
