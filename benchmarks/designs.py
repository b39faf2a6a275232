"""The designs that judge every method: placebos on real panels, and simulations.

``tuned`` marks the half that the damped estimator and "cluster_cs" were developed on.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from linearmodels.datasets import munnell

from ifepanel import simulate
from ifepanel.simulate import Sample

BOTH = " + EntityEffects + TimeEffects"
EVENT_BINS = (0, 2, 4, 6)


@dataclass(frozen=True)
class Cell:
    group: str
    name: str
    tuned: bool
    draw: Callable
    factors: int | None = None


# Real panels: an outcome "y", a real regressor "real", and a place for each entity.


def read(name):
    return pd.read_csv(Path(os.environ["IFEPANEL_DATA"]) / f"{name}.csv")


def _frame(entity, time, y, real, lat, lon):
    columns = {
        "entity": entity,
        "time": time,
        "y": y,
        "real": real,
        "lat": lat,
        "lon": lon,
    }
    frame = pd.DataFrame({name: np.asarray(v) for name, v in columns.items()}).dropna()
    frame["lon"] *= np.cos(np.radians(frame["lat"].mean()))
    return frame.set_index(["entity", "time"]).sort_index()


def _states(codes):
    centres = read("us_state_centers").set_index("st").loc[codes]
    return centres["lat"], centres["lon"]


@cache
def real_panel(name):
    if name == "divorce":
        d = read(name)
        return _frame(d.st, d.year, d.div_rate_rev02, d.unilateral, *_states(d.st))
    if name == "cigar":
        d = read(name)
        return _frame(
            d.st, d.year, np.log(d.sales), np.log(d.price / d.cpi), *_states(d.st)
        )
    if name == "counties":
        d = read(name)
        y = np.log(d.EmpClean00.where(d.EmpClean00 > 0))
        return _frame(d.FIPS, d.year, y, d.HDD / 1000, d.latitude, d.longitude)
    if name == "mortality":
        d = read(name)
        places = d.latitude, d.longitude
        return _frame(d.municipality, d.year, d.log_u5_MR, d.log_pop_density, *places)
    if name == "house prices":
        d = read("house_prices_us")
        return _frame(
            d.plate, d.year, np.log(d.price), np.log(d.income), *_states(d.plate)
        )
    if name == "Munnell":
        d = munnell.load()
        codes = d.ST_ABB.astype(str)
        return _frame(codes, d.YR, np.log(d.GSP), np.log(d.P_CAP), *_states(codes))
    # The Penn table has no coordinates: countries are near if income and schooling are.
    d = read("pwt")
    y = np.log(d.rgdpna / d.emp)
    places = [v.groupby(d.countrycode).transform("mean") for v in (y, d.hc)]
    return _frame(d.countrycode, d.year, y, np.log(d.rnna / d.emp), *places)


@cache
def layout(name):
    """Each row's entity and period, and the root of a spatial correlation matrix."""
    data = real_panel(name)
    entity, period = (
        pd.factorize(data.index.get_level_values(k), True)[0] for k in (0, 1)
    )
    points = data.groupby(level=0)[["lat", "lon"]].first().to_numpy()
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    # A tenth of all pairs have a correlation above 1 / e.
    correlation = np.exp(-distances / np.quantile(distances[distances > 0], 0.1))
    return entity, period, np.linalg.cholesky(correlation + 1e-9 * np.eye(len(points)))


def autoregress(shocks, persistence):
    series = shocks.copy()
    for t in range(1, series.shape[-1]):
        series[..., t] *= np.sqrt(1 - persistence**2)
        series[..., t] += persistence * series[..., t - 1]
    return series


def _event_times(rng, n, t, mixing=None):
    """Half of the entities adopt, at dates spread over the middle of the panel."""
    shocks = rng.standard_normal((n, 2))
    ranks = (shocks if mixing is None else mixing @ shocks).argsort(0).argsort(0) / n
    dates = np.where(ranks[:, 0] < 0.5, np.floor(t * (0.2 + 0.6 * ranks[:, 1])), np.inf)
    return np.arange(t) - dates[:, None]


def placebo(panel, kind, n_factors, rng):
    data, (entity, period, mixing) = real_panel(panel), layout(panel)
    n, t = entity.max() + 1, period.max() + 1
    if kind == "event study":
        since, ends = _event_times(rng, n, t), [*EVENT_BINS[1:], np.inf]
        grids = [
            (since >= a) & (since < b) for a, b in zip(EVENT_BINS, ends, strict=True)
        ]
    elif kind.endswith("law"):
        grids = [
            _event_times(rng, n, t, mixing if kind == "regional law" else None) >= 0
        ]
    elif kind == "persistent series":
        grids = [autoregress(rng.standard_normal((n, t)), 0.9)]
    elif kind == "spatial series":
        grids = [mixing @ autoregress(rng.standard_normal((n, t)), 0.8)]
    else:
        grids = [_paths(panel)[rng.permutation(n)]]
    columns = {f"x{k + 1}": 1.0 * grid[entity, period] for k, grid in enumerate(grids)}
    formula = "y ~ " + " + ".join(columns) + BOTH
    return Sample(
        data[["y"]].assign(**columns), dict.fromkeys(columns, 0.0), formula, n_factors
    )


@cache
def _paths(panel):
    return (
        real_panel(panel)["real"]
        .unstack()
        .sort_index(axis=1)
        .ffill(axis=1)
        .bfill(axis=1)
        .to_numpy()
    )


PANELS = {
    "divorce": True,
    "cigar": True,
    "counties": True,
    "mortality": False,
    "house prices": False,
    "Munnell": False,
    "Penn": False,
}
KINDS = [
    "law",
    "regional law",
    "event study",
    "persistent series",
    "spatial series",
    "moved regressor",
]
# The number of factors turns, so that each panel and each kind has all of 1 to 4.
PLACEBOS = [
    Cell(panel, kind, tuned, partial(placebo, panel, kind, r), r)
    for p, (panel, tuned) in enumerate(PANELS.items())
    for k, kind in enumerate(KINDS)
    for r in [(p + k) % 4 + 1]
]


# Simulations.


def as_sample(y, columns, params, effects, n_factors, kept=None):
    index = pd.MultiIndex.from_product(map(range, y.shape), names=["entity", "time"])
    data = pd.DataFrame({k: v.ravel() for k, v in {"y": y, **columns}.items()}, index)
    formula = "y ~ " + " + ".join(columns) + effects
    truth = dict(zip(columns, params, strict=True))
    return Sample(
        data if kept is None else data[kept.ravel()], truth, formula, n_factors
    )


def neighbours(n, theta):
    side = int(np.ceil(np.sqrt(n)))
    points = np.column_stack(np.divmod(np.arange(n), side))
    squared = ((points[:, None] - points) ** 2).sum(axis=2)
    return (squared == 0) + theta * (squared == 1) + theta**2 * (squared == 2)


def weak_factor(kappa, rng, n=100, t=50, missing=0.0, fitted=1):
    """Armstrong, Weidner and Zeleneev's design: y has kappa times x's factor."""
    common = np.outer(rng.standard_normal(n), rng.standard_normal(t))
    x, y = (
        common + rng.standard_normal((n, t)),
        kappa * common + rng.standard_normal((n, t)),
    )
    return as_sample(y, {"x": x}, [0.0], "", fitted, rng.random((n, t)) >= missing)


def lattice(n, t, factors, rng, serial=0.0, theta=0.3, missing=0.0, fitted=None):
    """Gong and Kim's regressor, with any number of factors and both effects.

    With ``serial``, the regressor's own part is as dependent as the errors.
    """
    loadings = rng.standard_normal((n, factors))
    common = loadings @ autoregress(rng.standard_normal((factors, t)), 0.3)
    own, errors = rng.standard_normal((2, n, t))
    mixing = neighbours(n, theta)
    x = common + (mixing @ autoregress(own, serial) if serial else own)
    y = x + common + mixing @ autoregress(errors, serial)
    kept = rng.random((n, t)) >= missing
    return as_sample(y, {"x": x}, [1.0], BOTH, fitted or factors, kept)


def fading(n, t, factors, rng, heavy=False, fitted=None):
    """Two regressors, and factors whose strength in y falls from 1 to 0.15."""
    loadings = rng.standard_normal((n, factors))
    paths = autoregress(rng.standard_normal((factors, t)), 0.6)
    common, own = loadings @ paths, autoregress(rng.standard_normal((n, t)), 0.6)
    x1, x2 = common + own, common / 2 + 0.6 * own + rng.standard_normal((n, t))
    shocks = rng.standard_normal((n, t))
    if heavy:
        shocks = rng.standard_t(4, (n, t)) / np.sqrt(2) * rng.uniform(0.5, 1.5, (n, 1))
    strengths = np.geomspace(1, 0.15, factors)
    y = x1 - x2 + (loadings * strengths) @ paths + autoregress(shocks, 0.4)
    return as_sample(y, {"x1": x1, "x2": x2}, [1.0, -1.0], BOTH, fitted or factors)


def _cells(group, designs):
    """Every other design is held out."""
    return [
        Cell(group, name, k % 2 == 0, draw)
        for k, (name, draw) in enumerate(designs.items())
    ]


SIMULATIONS = [
    *_cells(
        "Gong and Kim",
        {
            f"N = {n}, T = {t}, theta = {theta}": partial(
                simulate.gong_kim, n, t, theta=theta
            )
            for n, t in ((144, 100), (144, 150), (196, 150), (196, 100))
            for theta in (0.0, 0.3, 0.5)
        },
    ),
    *_cells(
        "Weak factor",
        {
            f"kappa = {k}": partial(weak_factor, k)
            for k in (0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.5, 1)
        },
    ),
    *_cells(
        "Ten factors",
        {
            "48 x 33": partial(lattice, 48, 33, 10),
            "48 x 33, AR(0.5)": partial(lattice, 48, 33, 10, serial=0.5),
        },
    ),
    *_cells(
        "AR(0.8) spatial errors",
        {
            "49 x 33": partial(lattice, 49, 33, 2, serial=0.8),
            "100 x 20": partial(lattice, 100, 20, 2, serial=0.8, theta=0.5),
        },
    ),
    *_cells(
        "Too many factors",
        {
            "3 for 1, 64 x 40": partial(lattice, 64, 40, 1, fitted=3),
            "5 for 2, 100 x 30, AR(0.5)": partial(
                lattice, 100, 30, 2, serial=0.5, fitted=5
            ),
        },
    ),
    *_cells(
        "A fifth missing",
        {
            "kappa = 0.15": partial(weak_factor, 0.15, missing=0.2),
            "Gong and Kim, theta = 0.5": partial(
                simulate.gong_kim, 144, 100, theta=0.5, missing=0.2
            ),
            "64 x 40, AR(0.5)": partial(lattice, 64, 40, 2, serial=0.5, missing=0.2),
            "49 x 33, AR(0.8)": partial(lattice, 49, 33, 2, serial=0.8, missing=0.2),
        },
    ),
]
WEAK_POINTS = _cells(
    "Weak points",
    {
        "T = 8, N = 500": partial(fading, 500, 8, 2),
        "T = 8, N = 200": partial(fading, 200, 8, 2),
        "Heavy tails, 60 x 40": partial(fading, 60, 40, 3, heavy=True),
        "Heavy tails, 30 x 100": partial(fading, 30, 100, 3, heavy=True),
        "A factor too few, 60 x 40": partial(fading, 60, 40, 3, fitted=2),
        "A strong factor too few, 100 x 30": partial(lattice, 100, 30, 2, fitted=1),
    },
)
