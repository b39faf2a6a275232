"""Any estimator, through scores and a bread that the user supplies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import listing
from ifepanel._core.typing import Array
from ifepanel._estimators.external.hosts.base import (
    Host,
    HostRows,
    check_solved,
    each_its_own,
    small_sample_factor,
)


@dataclass(frozen=True, eq=False)
class SuppliedScores:
    """An estimate that solves sum_i scores_i = 0, for :func:`spatial_hac`.

    Its covariance is ``bread @ middle @ bread.T``, where the middle is the
    kernel-weighted sum, not the mean, of the scores' products.

    Parameters
    ----------
    params : Series or array_like, (K,)
    scores : DataFrame or array_like, (n, M)
        Each row's scores or moments at ``params``. A frame's index locates the rows.
    bread : DataFrame or array_like, (K, M)
        The inverse derivative of the scores' *sum*: (X'X)^-1 for least squares, and
        (G'WG)^-1 G'W for GMM. R's ``bread()`` is n times this. A frame is matched by
        label.

    Examples
    --------
    >>> from ifepanel import SuppliedScores, distance, simulate, spatial_hac
    >>> data = simulate.kim_cross_section(100, rho=0.5, rng=0).data
    >>> mean = data[["y"]].mean()
    >>> supplied = SuppliedScores(mean, data[["y"]] - mean, [[1 / 100]])
    >>> places = distance.euclidean(data[["row", "column"]])
    >>> bool(spatial_hac(supplied, places, 4).bse["y"] > data["y"].sem())
    True
    """

    params: Any
    scores: Any
    bread: Any


def _numbers(name: str, values: Any, dimensions: int) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers only.") from None
    array = array.reshape(array.shape + (1,) * (dimensions - array.ndim))
    if array.ndim != dimensions or not array.size or not np.isfinite(array).all():
        raise ValueError(
            f"{name} must be finite numbers in {dimensions} dimension(s). It has the "
            f"shape {array.shape}, with {np.sum(~np.isfinite(array))} that are not."
        )
    return array


def _in_order(bread: Any, axis: int, labels: Any) -> Any:
    if not isinstance(bread, pd.DataFrame) or labels is None:
        return bread
    own = bread.axes[axis]
    if isinstance(own, pd.RangeIndex) or isinstance(labels, pd.RangeIndex):
        return bread
    if set(own) != set(labels):
        raise ValueError(
            f"bread is labelled {listing(own)}, and needs {listing(labels)}: its rows "
            "are those of params, and its columns those of scores."
        )
    return bread.reindex(labels, axis=axis)


def read(given: Any) -> Host | None:
    if not isinstance(given, SuppliedScores):
        return None
    params, scores = (
        _numbers("params", given.params, 1),
        _numbers("scores", given.scores, 2),
    )
    named = given.params.index if isinstance(given.params, pd.Series) else None
    bread = _in_order(given.bread, 0, named)
    bread = _numbers(
        "bread", _in_order(bread, 1, getattr(given.scores, "columns", None)), 2
    )
    if bread.shape != (len(params), scores.shape[1]):
        raise ValueError(
            f"bread must have a row for each of the {len(params)} params and a column "
            f"for each of the {scores.shape[1]} scores; it has the shape {bread.shape}."
        )
    names = (
        [f"x{k + 1}" for k in range(len(params))]
        if named is None
        else [*map(str, named)]
    )
    labelled, count = isinstance(given.scores, pd.Series | pd.DataFrame), len(scores)
    labels = given.scores.index if labelled else pd.RangeIndex(count)
    check_solved(influence := scores @ bread.T)
    constants = [k for k, name in enumerate(names) if name in ("Intercept", "const")]
    return Host(
        "Supplied scores",
        "",
        pd.Series(params, names),
        each_its_own(names),
        influence,
        influence.T @ influence,
        constants[0] if constants else None,
        count - len(params),
        small_sample_factor(count, count - len(params)),
        HostRows(labels, np.arange(count), count, labelled),
        None,
        np.arange(len(params)),
    )
