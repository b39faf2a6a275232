"""The designs of Gong and Kim (2024) and of Bai and Liao (2017), with variants."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import (
    check_flag,
    check_integer,
    check_number,
    choose,
    make_rng,
)
from ifepanel._core.memory import check_memory
from ifepanel._core.typing import Array, Seed
from ifepanel.simulate._sample import Sample, by_entity, panel_frame

_FACTOR_PERSISTENCE = 0.3
_BLOCK_SIZE = 8
_BURN_IN = 50


def _lattice(n_entities: int) -> Array:
    """Integer coordinates that fill a square row by row."""
    return np.column_stack(
        np.divmod(np.arange(n_entities), math.isqrt(n_entities - 1) + 1)
    )


def _squared_distances(n_entities: int) -> Array:
    points = _lattice(n_entities)
    return np.asarray(((points[:, None] - points) ** 2).sum(axis=2))


def _moving_average(n_entities: int, theta: float) -> Array:
    squared = _squared_distances(n_entities)
    return np.asarray(
        (squared == 0) + theta * (squared == 1) + theta**2 * (squared == 2)
    )


def _autoregressive(n_entities: int, theta: float) -> Array:
    adjacent = _squared_distances(n_entities) == 1
    weights = adjacent / adjacent.sum(axis=1, keepdims=True)
    return np.linalg.inv(np.eye(n_entities) - theta * weights)


def _block(n_entities: int, theta: float) -> Array:
    block = np.arange(n_entities) // _BLOCK_SIZE
    same = block[:, None] == block
    return np.linalg.cholesky((1 - theta) * np.eye(n_entities) + theta * same)


_MIXINGS = {
    "moving-average": _moving_average,
    "autoregressive": _autoregressive,
    "block": _block,
}


def autoregress(shocks: Array, persistence: float) -> Array:
    """A stationary AR(1) along the last axis, with the variance of the shocks."""
    series = shocks.copy()
    series[..., 1:] *= math.sqrt(1 - persistence**2)
    for t in range(1, series.shape[-1] if persistence else 0):
        series[..., t] += persistence * series[..., t - 1]
    return series


def _check_size(n_entities: int, n_periods: int) -> tuple[int, int]:
    size = check_integer("n_entities", n_entities, 2)
    check_memory(
        6.0 * size**2,
        f"The {size:,} x {size:,} error covariance",
        "Simulate fewer entities.",
    )
    return size, check_integer("n_periods", n_periods, 2)


def _coefficient(option: str, value: float) -> float:
    return check_number(option, value, -0.99, 0.99)


def _sample(
    data: pd.DataFrame,
    params: dict[str, float],
    formula: str,
    loadings: Array,
    factors: Array,
    mixing: Array,
    **truth: Any,
) -> Sample:
    truth |= {
        "loadings": by_entity(loadings),
        "factors": pd.DataFrame(factors).rename_axis("time"),
        "error_cov": by_entity(mixing @ mixing.T),
    }
    return Sample(data, params, formula, loadings.shape[1], truth)


def _lattice_design(
    size: tuple[int, int],
    n_factors: int,
    slope: float,
    loading_mean: float,
    intercept: bool,
    theta: float,
    errors: str,
    serial: float,
    dynamic: float,
    missing: float,
    seed: Seed,
) -> Sample:
    rng, (n_entities, n_periods) = make_rng(seed), _check_size(*size)
    theta = check_number("theta", theta, 0, 0.99)
    mixing = choose("errors", errors, _MIXINGS)(n_entities, theta)
    dynamic, missing = (
        _coefficient("dynamic", dynamic),
        check_number("missing", missing, 0, 0.9),
    )
    length = n_periods + _BURN_IN * bool(dynamic)
    loadings = loading_mean + rng.standard_normal((n_entities, n_factors))
    factors = autoregress(rng.standard_normal((n_factors, length)), _FACTOR_PERSISTENCE)
    common = loadings @ factors
    x = 1 + common + loadings.sum(axis=1, keepdims=True) + factors.sum(axis=0)
    x += rng.standard_normal(x.shape)
    shocks = autoregress(rng.standard_normal(x.shape), _coefficient("serial", serial))
    y = slope * x + common + mixing @ shocks
    variables, params = {"y": y, "x": x}, {"x": slope}
    if dynamic:
        for t in range(1, length):
            y[:, t] += dynamic * y[:, t - 1]
        variables["y_lag"], params["y_lag"] = np.roll(y, 1, axis=1), dynamic
    data = panel_frame(**{name: v[:, -n_periods:] for name, v in variables.items()})
    if missing:
        data = data[rng.random(len(data)) >= missing]
    return _sample(
        data,
        params,
        "y ~ " + " + ".join(["1"] * intercept + list(params)),
        loadings,
        factors.T[-n_periods:],
        mixing,
        coordinates=by_entity(_lattice(n_entities), ["row", "column"]),
    )


def gong_kim(
    n_entities: int = 144,
    n_periods: int = 100,
    *,
    theta: float = 0.3,
    calibrated: bool = True,
    errors: str = "moving-average",
    serial: float = 0.0,
    dynamic: float = 0.0,
    missing: float = 0.0,
    rng: Seed = None,
) -> Sample:
    """The one-factor design of Gong and Kim (2024, section 5), with a slope of 0.

    x = 1 + L F + L + F + noise, and the entities lie on a square lattice.

    Parameters
    ----------
    theta : float
        The strength of the errors' cross-sectional dependence.
    calibrated : bool
        True draws loadings from N(1, 1) and fits an intercept, which reproduces the
        paper's tables. False is the design as printed: N(0, 1), and no intercept.
    errors : {"moving-average", "autoregressive", "block"}
        The paper's (I + theta M1 + theta^2 M2) v; (I - theta W)^-1 v for the
        row-normalised lattice W; or correlation theta within blocks of 8 entities.
    serial : float
        The errors' AR(1) coefficient; their variance is unchanged.
    dynamic : float
        If not zero, the coefficient of the added regressor ``y_lag``.
    missing : float
        The probability that a cell is left out.
    rng : int or Generator, optional

    Examples
    --------
    >>> from ifepanel import simulate
    >>> simulate.gong_kim(144, 100, theta=0.5, rng=0).data.shape
    (14400, 2)
    """
    calibrated = check_flag("calibrated", calibrated)
    size, mean = (n_entities, n_periods), float(calibrated)
    variant = theta, errors, serial, dynamic, missing
    return _lattice_design(size, 1, 0.0, mean, calibrated, *variant, rng)


def gong_slides(
    n_entities: int = 144,
    n_periods: int = 100,
    *,
    theta: float = 0.4,
    errors: str = "moving-average",
    serial: float = 0.0,
    dynamic: float = 0.0,
    missing: float = 0.0,
    rng: Seed = None,
) -> Sample:
    """The two-factor design of Gong's slides: a slope of 1, and a fitted intercept.

    The parameters are those of :func:`gong_kim`.

    Examples
    --------
    >>> from ifepanel import simulate
    >>> simulate.gong_slides(49, 30, rng=0).n_factors
    2
    """
    variant = theta, errors, serial, dynamic, missing
    return _lattice_design((n_entities, n_periods), 2, 1.0, 0.0, True, *variant, rng)


def bai_liao(
    n_entities: int = 100,
    n_periods: int = 100,
    *,
    serial: float = 0.0,
    weak_factors: int = 0,
    heteroskedasticity: float = math.sqrt(3),
    rng: Seed = None,
) -> Sample:
    """The designs of Bai and Liao (2017, section 5): two factors and a slope of 1.

    Errors have a banded correlation matrix, and standard deviations that are uniform
    from zero. The defaults give the paper's Table 1.

    Parameters
    ----------
    serial : float
        The errors' AR(1) coefficient: 0.7 in Table 2.
    weak_factors : {0, 1, 2}
        How many factors have loadings of variance 0.01, as in Table 3.
    heteroskedasticity : float
        The paper's m: the largest standard deviation of an entity's errors.
    rng : int or Generator, optional

    Examples
    --------
    >>> from ifepanel import simulate
    >>> simulate.bai_liao(50, 40, weak_factors=1, rng=0).params.to_dict()
    {'x': 1.0}
    """
    generator, (n_entities, n_periods) = (
        make_rng(rng),
        _check_size(n_entities, n_periods),
    )
    loadings = generator.random((n_entities, 2))
    n_weak = check_integer("weak_factors", weak_factors, 0, 2)
    loadings[:, 2 - n_weak :] = generator.normal(0, 0.1, (n_entities, n_weak))
    factors = generator.standard_normal((n_periods, 2))
    mixing = np.eye(n_entities)
    for offset in range(1, min(4, n_entities)):
        mixing += np.diag(
            generator.normal(0, math.sqrt(5), n_entities - offset), -offset
        )
    largest = check_number("heteroskedasticity", heteroskedasticity, 0, 1e6)
    deviations = generator.uniform(0, largest, n_entities)
    mixing *= (deviations / np.linalg.norm(mixing, axis=1))[:, None]
    x = (loadings * [2.5, -0.2]) @ factors.T - 1
    x += generator.standard_normal(x.shape)
    shocks = autoregress(
        generator.standard_normal(x.shape), _coefficient("serial", serial)
    )
    data = panel_frame(y=x + loadings @ factors.T + mixing @ shocks, x=x)
    return _sample(data, {"x": 1.0}, "y ~ x", loadings, factors, mixing)
