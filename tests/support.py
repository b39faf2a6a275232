"""Small seeded panels, and shorthands for the tests."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from ifepanel import PanelIFE

TWO_WAY = "y ~ x1 + x2 + EntityEffects + TimeEffects"


def make_panel(n=12, t=9, r=2, seed=0, missing=0.0):
    """Two regressors tied to r strong factors; dependent, heteroskedastic errors."""
    rng = np.random.default_rng(seed)
    common = 2 * rng.normal(0.5, 1, (n, r)) @ rng.normal(0.3, 1, (r, t))
    x = 0.5 * common + rng.normal(1, 1, (2, n, t))
    shocks = rng.normal(size=(n, t)) * rng.uniform(0.2, 0.8, (n, 1))
    y = x[0] - 2 * x[1] + common + shocks + 0.6 * np.roll(shocks, 1, axis=0)
    index = pd.MultiIndex.from_product(
        [[f"e{i:03d}" for i in range(n)], range(2001, 2001 + t)], names=["id", "year"]
    )
    columns = {
        "y": y,
        "x1": x[0],
        "x2": x[1],
        "w": rng.uniform(0.5, 3, (n, t)),
        "size": np.repeat(rng.integers(1, 4, (n, 1)), t, axis=1),
        "group": rng.integers(0, 3, (n, t)),
        "region": np.repeat(np.arange(n)[:, None] % 3, t, axis=1),
    }
    data = pd.DataFrame({name: v.ravel() for name, v in columns.items()}, index)
    return data[rng.random(len(data)) >= missing]


def model(data, formula="y ~ x1 + x2", n_factors=2, **options):
    return PanelIFE.from_formula(formula, data, n_factors=n_factors, **options)


def wide(series):
    """An N x T array, with zeros in missing cells."""
    return series.unstack().sort_index().sort_index(axis=1).fillna(0).to_numpy()


def line_distances(data):
    """The entities one unit apart on a line."""
    entities = data.index.unique(0).sort_values()
    places = np.arange(len(entities), dtype=float)
    return pd.DataFrame(np.abs(places[:, None] - places), entities, entities)


def assert_same(result, expected, rtol=1e-7):
    """The same coefficients and standard errors, whatever their names."""
    errors = expected.bse.to_numpy()
    assert_allclose(result.bse, errors, rtol=rtol)
    assert_allclose(result.params / errors, expected.params / errors, 0, 10 * rtol)
