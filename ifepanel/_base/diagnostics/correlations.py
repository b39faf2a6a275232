"""Pesaran's CD statistic and its successors. Residuals come in the sorted rows."""

import math
from collections.abc import Iterator

import numpy as np

from ifepanel._core.cells import Cells
from ifepanel._core.linalg import principal_components
from ifepanel._core.parallel import batches
from ifepanel._core.typing import Array
from ifepanel._space.metrics import BLOCK_CELLS

_LONGEST_LAG = 100


def _demeaned(cells: Cells, resid: Array) -> Array:
    return resid - cells.repeat(cells.by_entity(resid) / cells.entity_counts)


def _standardised(cells: Cells, resid: Array) -> tuple[Array, int]:
    """Each entity's series with mean zero and length one, and how many of them vary."""
    centred = _demeaned(cells, resid)
    squares = cells.by_entity(centred**2)
    varies = squares > np.maximum(
        1e-12 * cells.by_entity(resid**2), 1e-24 * squares.max()
    )
    lengths = np.sqrt(np.where(varies, squares, np.inf))
    return centred / cells.repeat(lengths), int(varies.sum())


def _pairs(cells: Cells, resid: Array) -> Iterator[tuple[Array, Array]]:
    """Blocks of pairs' correlations, and how many periods each pair shares."""
    values, seen = cells.spread(resid), 1.0 * cells.observed
    squares = values**2
    for block in batches(len(values), BLOCK_CELLS // (4 * len(values))):
        later = slice(block.start, None)
        common = np.maximum(seen[block] @ seen[later].T, 1)
        first, second = values[block] @ seen[later].T, seen[block] @ values[later].T
        product = values[block] @ values[later].T - first * second / common
        raw = squares[block] @ seen[later].T, seen[block] @ squares[later].T
        left, right = raw[0] - first**2 / common, raw[1] - second**2 / common
        used = np.triu((left > 1e-12 * raw[0]) & (right > 1e-12 * raw[1]), 1)
        yield product[used] / np.sqrt((left * right)[used]), common[used]


def pesaran_cd(cells: Cells, resid: Array) -> float:
    """The sum over pairs of sqrt(T_ij) rho_ij, over the root of their number.

    NaN if no pair has a correlation. A balanced panel needs no pass over the pairs.
    """
    if cells.positions is None:
        unit, count = _standardised(cells, resid)
        total = (np.sum(cells.by_period(unit) ** 2) - count) / 2
        total, pairs = total * math.sqrt(cells.shape[1]), count * (count - 1) // 2
    else:
        sums = [(rho @ np.sqrt(size), len(rho)) for rho, size in _pairs(cells, resid)]
        total, pairs = np.array(sums, dtype=float).sum(axis=0)
    return float(total / math.sqrt(pairs)) if pairs else math.nan


def weighted_cd(cells: Cells, resid: Array, signs: Array) -> float:
    """Juodis and Reese (2022, eq. 30), summed over (G, N) ``signs`` and over root G."""
    centred, sizes = _demeaned(cells, resid), np.bincount(cells.periods)
    squares, products = float(centred @ centred), float(sizes @ (sizes - 1.0)) / 2
    if not (squares and products):
        return math.nan
    totals = [np.sum(cells.by_period(centred * cells.repeat(w)) ** 2) for w in signs]
    total = (sum(totals) - len(signs) * squares) / 2
    return float(total * cells.size / squares / math.sqrt(products * len(signs)))


def screening_term(cells: Cells, resid: Array, inflation: float = 1) -> float:
    """The sum of the absolute correlations above 2 sqrt(ln N / T): their eq. 33."""
    bound = 2 * math.sqrt(math.log(cells.shape[0]) * inflation)
    return float(
        sum(
            np.abs(rho) @ (np.abs(rho) * np.sqrt(size) > bound)
            for rho, size in _pairs(cells, resid)
        )
    )


def cd_star(series: Array, count: int, standardize: bool) -> tuple[float, Array]:
    """Pesaran and Xie's statistic for N x T demeaned series, and its residuals."""
    if standardize:
        series = series / series.std(axis=1, keepdims=True)
    factors = principal_components(series, count)[1]
    loadings = series @ factors
    resid = series - loadings @ factors.T
    loadings /= np.sqrt(np.mean(loadings**2, axis=0))
    sigma = np.sqrt(np.mean(resid**2, axis=1))
    if not (sigma > 1e-10 * series.std(axis=1)).all():
        raise ValueError(
            f"{count} components fit some entity exactly. Lower n_components."
        )
    pull = np.mean(loadings / sigma[:, None], axis=0)
    theta = 1 - np.mean((1 - sigma * (loadings @ pull)) ** 2)
    plain = pesaran_cd(Cells((len(series), series.shape[1]), None, None), resid.ravel())
    shift = theta * math.sqrt(series.shape[1] / 2)
    return float((plain + shift) / (1 - theta)), resid.ravel()


def serial_inflation(cells: Cells, resid: Array) -> float:
    """The variance of sqrt(T) rho_ij between independent series (Bartlett 1946).

    It is the sum over lags of the product of two entities' autocorrelations, averaged
    over the pairs, and so is 1 without serial correlation.
    """
    unit, count = _standardised(cells, resid)
    if cells.times is None or count < 2:
        return 1.0
    total, entities = 1.0, cells.entities
    for lag in range(1, min(int(np.median(cells.entity_counts)), _LONGEST_LAG)):
        same = entities[lag:] == entities[:-lag]
        own = np.bincount(entities[lag:], same * unit[lag:] * unit[:-lag])
        between = (own.sum() ** 2 - own @ own) / (count * (count - 1))
        total += 2 * between * cells.size / same.sum()
    return float(total)


def volatility_inflation(cells: Cells, resid: Array) -> float:
    """The variance of sqrt(T) rho_ij between series that are noisy in the same periods.

    It is the mean product of two entities' standardised squares in one period, and so
    is 1 if variances are constant.
    """
    unit = _standardised(cells, resid)[0]
    squares = unit**2 * cells.repeat(cells.entity_counts)
    varies = cells.repeat(cells.by_entity(squares) > 0) * 1.0
    products, pairs = (
        np.sum(cells.by_period(values) ** 2) - values @ values
        for values in (squares, varies)
    )
    return float(products / pairs) if pairs else 1.0
