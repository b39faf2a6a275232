"""The lattice designs of Kim (2011), chapters 1 and 2."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ifepanel._core.checks import (
    check_flag,
    check_integer,
    make_rng,
)
from ifepanel._core.memory import check_memory
from ifepanel._core.typing import DEFAULT_SEED, Array, Seed
from ifepanel._space.neighbours import EuclideanMetric
from ifepanel.simulate._factor_designs import _coefficient, _lattice
from ifepanel.simulate._sample import Sample, by_entity, panel_frame

_AXES = ["row", "column"]
# Just beyond the squared distances 0, 2, 4, 5 and 8 that bound chapter 2's W_1 to W_4.
_RINGS = np.sqrt([0.5, 2.5, 4.5, 5.5, 8.5])


def _weights(points: Array, inner: float, outer: float) -> Any:
    """The row-standardised contiguity of points between two distances."""
    pairs = EuclideanMetric(points.astype(float)).pairs(outer)
    first, second, distance = map(np.concatenate, zip(*pairs, strict=True))
    entries = (distance > inner).astype(float), (first, second)
    upper = sparse.csr_array(entries, (len(points), len(points)))
    linked = upper + upper.T
    return sparse.diags_array(1 / np.maximum(linked.sum(axis=1), 1)) @ linked


def _spread(lag_operator: Any, shocks: Array) -> Array:
    """The solution of u = lag_operator u + shocks."""
    from scipy.sparse.linalg import splu

    system = sparse.csc_matrix(sparse.eye_array(len(shocks)) - lag_operator)
    return np.asarray(splu(system).solve(shocks))


def _mismeasured(points: Array, exact_below: float, rng: np.random.Generator) -> Any:
    """Distances, of which the longer ones are off by -1, 0 or 1 with equal chance."""
    size = len(points)
    check_memory(4.0 * size**2, "The matrix of distances", "Simulate fewer entities.")
    distances = EuclideanMetric(points.astype(float)).between(np.arange(size))
    errors = np.triu(rng.integers(-1, 2, (size, size)), 1)
    return by_entity(distances + (errors + errors.T) * (distances >= exact_below))


def kim_panel(
    n_entities: int = 49,
    n_periods: int = 15,
    *,
    theta: float = 0.3,
    serial: float = 0.3,
    n_regressors: int = 1,
    distance_error: bool = False,
    rng: Seed = None,
) -> Sample:
    """The designs of Kim (2011, section 1.8), in which every coefficient is 0.

    Errors and regressors are independent copies of u_t = lambda u_(t-1) +
    (I - theta W)^-1 v_t, with u_0 = 0 and standard normal v_t. W is the
    row-standardised contiguity of lattice points at distance 1. The columns "row" and
    "column" hold each entity's place.

    Parameters
    ----------
    theta, serial : float
        The spatial coefficient theta, and the serial coefficient lambda.
    n_regressors : int
        0 is DGP1, a mean. Otherwise DGP2, fitted with entity and time effects; the
        regressors are "x", or "x1", "x2", ...
    distance_error : bool
        Add ``truth["measured_distance"]``, in which distances of 2 or more are off by
        -1, 0 or 1.
    rng : int or Generator, optional

    Examples
    --------
    >>> from ifepanel import simulate
    >>> simulate.kim_panel(49, 15, n_regressors=2, rng=0).formula
    'y ~ x1 + x2 + EntityEffects + TimeEffects'
    """
    generator = make_rng(rng)
    points = _lattice(check_integer("n_entities", n_entities, 2))
    n_periods = check_integer("n_periods", n_periods, 2)
    count = check_integer("n_regressors", n_regressors, 0)
    shape = len(points), count + 1, n_periods
    check_memory(5.0 * math.prod(shape), "The panel", "Simulate a smaller one.")
    series = _spread(
        _coefficient("theta", theta) * _weights(points, 0, 1),
        generator.standard_normal(shape).reshape(len(points), -1),
    ).reshape(shape)
    serial = _coefficient("serial", serial)
    for t in range(1, n_periods):
        series[..., t] += serial * series[..., t - 1]
    names = ["x"] if count == 1 else [f"x{k + 1}" for k in range(count)]
    columns = dict(zip(["y", *names], series.transpose(1, 0, 2), strict=True))
    truth = {"coordinates": by_entity(points, _AXES)}
    if check_flag("distance_error", distance_error):
        truth["measured_distance"] = _mismeasured(points, 2, generator)
    terms = [*names, "EntityEffects", "TimeEffects"] if names else ["1"]
    return Sample(
        panel_frame(**columns).join(truth["coordinates"]),
        dict.fromkeys(names or ["Intercept"], 0.0),
        "y ~ " + " + ".join(terms),
        truth=truth,
    )


def kim_cross_section(
    n_entities: int = 400,
    *,
    rho: float = 0.5,
    psi: float | None = None,
    order: int = 1,
    side: int | None = None,
    distance_error: bool = False,
    rng: Seed = None,
) -> Sample:
    """The cross-sections of Kim (2011, section 2.5), for statsmodels and spatial_hac.

    Errors follow u = rho W u + e, with standard normal e. W is the row-standardised
    contiguity of lattice points within sqrt(2). The columns "row" and "column" hold
    each observation's place.

    Parameters
    ----------
    rho : float
    psi : float, optional
        By default y = 1 + u. Otherwise y = 1 + 5 x + u, where x is the standardised
        solution of x = psi W x + uniform noise.
    order : {1, 2, 3, 4}
        Add rho^2 W_2 u, and so on, for the rings out to 2, sqrt(5) and sqrt(8), as in
        Table 2.4.
    side : int, optional
        Observe ``n_entities`` points of a lattice of this side, as in Table 2.6. The
        points are the same in every draw.
    distance_error : bool
        Add ``truth["measured_distance"]``, in which distances above 1 are off by -1, 0
        or 1.
    rng : int or Generator, optional

    Examples
    --------
    >>> from ifepanel import simulate
    >>> sample = simulate.kim_cross_section(300, psi=0.3, side=20, rng=0)
    >>> sample.data.shape, sample.params.to_dict()
    ((300, 4), {'Intercept': 1.0, 'x': 5.0})
    """
    generator, size = make_rng(rng), check_integer("n_entities", n_entities, 2)
    total = size
    if side is not None:
        total = check_integer("side", side, math.isqrt(size - 1) + 1) ** 2
    points = _lattice(total)
    seen = np.sort(make_rng(DEFAULT_SEED).permutation(total)[:size])
    orders = range(1, check_integer("order", order, 1, 4) + 1)
    powers = [_coefficient("rho", rho) ** p for p in orders]
    if sum(map(abs, powers)) >= 1:
        raise ValueError(
            f"rho={rho} with order={order} is explosive. The absolute powers of rho "
            "must sum to less than 1."
        )
    rings = [_weights(points, _RINGS[p - 1], _RINGS[p]) for p in orders]
    lags = sum(power * ring for power, ring in zip(powers, rings, strict=True))
    errors = _spread(lags, generator.standard_normal(total))[seen]
    data = pd.DataFrame({"y": 1 + errors}).rename_axis("entity")
    params = {"Intercept": 1.0}
    if psi is not None:
        x = _spread(_coefficient("psi", psi) * rings[0], generator.random(total))[seen]
        data["x"], params["x"] = (x - x.mean()) / x.std(), 5.0
        data["y"] += params["x"] * data["x"]
    truth = {"coordinates": by_entity(points[seen], _AXES)}
    if check_flag("distance_error", distance_error):
        truth["measured_distance"] = _mismeasured(points[seen], 1.1, generator)
    formula = "y ~ 1" if psi is None else "y ~ 1 + x"
    return Sample(data.join(truth["coordinates"]), params, formula, truth=truth)
