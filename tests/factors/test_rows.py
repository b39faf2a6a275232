"""Thin panels, which are held in their rows, against the same panels on the grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ifepanel import PanelIFE, PanelLogit, distance
from ifepanel._core import progress
from ifepanel._core.cells import Cells
from ifepanel._factors.design import Design
from ifepanel._factors.reduced import ReducedSystem
from tests.support import TWO_WAY, assert_same, make_panel, model

EFFECTS = [
    ("y ~ x1 + x2", {}),
    ("y ~ 1 + x1 + x2 + EntityEffects", {"weights": "w"}),
    ("y ~ x1 + x2 + TimeEffects", {}),
    (TWO_WAY + " + 1", {}),
    (TWO_WAY, {"entity_trends": 1, "weights": "w"}),
    (TWO_WAY, {"other_effects": "group"}),
    ("y ~ x1 + x2 | id + region^year", {}),
]


def spells(n, t, length, seed=0):
    """Each entity is seen in a run of periods; two factors, and slopes of 1 and 3."""
    rng = np.random.default_rng(seed)
    periods = (rng.integers(t - length + 1, size=(n, 1)) + np.arange(length)).ravel()
    entities = np.repeat(np.arange(n), length)
    loadings, factors = rng.normal(size=(n, 2)), rng.normal(size=(t, 2))
    common = np.sum(loadings[entities] * factors[periods], axis=1)
    x1, x2, noise = rng.normal(size=(3, len(common)))
    columns = {"x1": x1 + common, "x2": x2 + common, "noise": noise}
    data = pd.DataFrame(columns, [entities, periods])
    return data.assign(y=data["x1"] + 3 * data["x2"] + common + noise)


def in_both_layouts(monkeypatch, compute):
    found = []
    for in_rows in (False, True):
        monkeypatch.setattr(Cells, "is_thin", in_rows)
        monkeypatch.setattr(
            Design, "held_for", lambda d, _, own=in_rows: d if own else d.on_grid
        )
        found.append(compute())
    return found


@pytest.mark.parametrize("seed", range(21))
def test_rows_and_the_grid_agree(seed, monkeypatch):
    rng, (formula, options) = np.random.default_rng(seed), EFFECTS[seed % 7]
    n_factors, shape = seed // 7, rng.permutation([rng.integers(30, 50), 24])
    data = make_panel(*shape, max(n_factors, 1), seed, rng.choice([0.1, 0.3]))
    data = data.sample(frac=1, random_state=seed)
    data = data[data.index.get_level_values("year") != 2005]
    near = {"distance": distance.euclidean(["size", "region"]), "bandwidth": 1.2}

    def compute():
        built = model(data, formula, n_factors, **options)
        return [
            built.fit("cluster_cs", tol=1e-12),
            built.fit("clustered", cluster_entity=True, tol=1e-12),
            built.fit("autocorrelated", tol=1e-12),
            built.fit("conley", lags=2, kernel="bartlett", tol=1e-12, **near),
            built.fit("hr", bias_correction="bai", tol=1e-12),
        ]

    on_grid, in_rows = in_both_layouts(monkeypatch, compute)
    assert (on_grid[0]._resid.ndim, in_rows[0]._resid.ndim) == (2, 1)
    for expected, result in zip(on_grid, in_rows, strict=True):
        assert_allclose(result.params, expected.params, rtol=1e-9)
        assert_allclose(result.bse, expected.bse, rtol=1e-9)
    for name in ("resid", "wresid", "common_component", "rsquared"):
        assert_allclose(getattr(result, name), getattr(expected, name), atol=1e-9)


def test_notes_criteria_and_predictions_agree(monkeypatch, tmp_path):
    rng = np.random.default_rng(0)
    data = make_panel(80, 40, 0, missing=0.1)
    common = np.outer(rng.normal(size=80), rng.normal(size=40))[*data.index.codes]
    data["x1"] += common
    data["y"] += 1.12 * common

    def compute():
        built = model(data, TWO_WAY, 1)
        result = built.fit("robust")
        result.save(tmp_path / "result")
        loaded = type(result).load(tmp_path / "result")
        assert_allclose(loaded.predict(data, which="full"), result.fittedvalues)
        return "may have been lost" in str(loaded.summary()), built.select_n_factors(2)

    (lost, expected), (also_lost, table) = in_both_layouts(monkeypatch, compute)
    assert lost and also_lost
    pd.testing.assert_frame_equal(table, expected, rtol=1e-5)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("trends", [0, 1])
def test_a_staircase_of_spells_equals_dummies(shuffled, trends, monkeypatch):
    """Iteration alone is slow here, and a banded factorisation takes over."""
    data, used, direct = spells(260, 160, 9), [], ReducedSystem.direct
    if shuffled and not trends:
        data = data.rename(
            dict(enumerate(np.random.default_rng(0).permutation(160))), level=1
        )
    monkeypatch.setattr(
        ReducedSystem, "direct", lambda *a: used.append(1) or direct(*a)
    )
    result = model(data, TWO_WAY, 0, entity_trends=trends).fit("robust")
    entities, periods = (data.index.get_level_values(k).to_numpy() for k in (0, 1))
    own = np.eye(260)[entities]
    x = np.hstack(
        [
            data[["x1", "x2"]],
            own,
            np.eye(160)[periods],
            *[own * periods[:, None]] * trends,
        ]
    )
    slopes = np.linalg.lstsq(x, data["y"], rcond=1e-12)[0]
    assert len(used) == 1
    assert_allclose(result.params, slopes[:2], rtol=1e-9)
    assert_allclose(result.resid, data["y"] - x @ slopes, atol=1e-7)


@pytest.mark.parametrize("formula", ["y ~ x1 + x2", TWO_WAY])
def test_factors_are_found_along_a_chain_of_spells(formula):
    data = spells(2500, 150, 12)
    result = model(data, formula).fit("cluster_cs")
    assert result.converged
    assert result.ssr / result.df_resid == pytest.approx(data["noise"].var(), rel=0.02)
    assert_allclose(result.params, [1, 3], atol=3 * result.bse.max())


def test_a_thin_panel_needs_no_grid(monkeypatch):
    monkeypatch.setenv("IFEPANEL_MEMORY_GB", "0.02")
    data = spells(4000, 1500, 5)
    built = model(data.assign(place=data.index.codes[0] % 97), TWO_WAY, 0)
    near = {"distance": distance.euclidean(["place"]), "bandwidth": 3, "lags": 1}
    results = [built.fit(name) for name in ("cluster_cs", "hr", "kernel", "clustered")]
    for result in (*results, built.fit("conley", **near)):
        assert "20,000" in str(result.summary()).replace("20000", "20,000")
    assert_same(built.fit("robust"), built.fit("clustered"))
    logit = PanelLogit(data["noise"] + data["x1"] > 0, data[["x1"]])
    assert "cluster_cs" in str(logit.fit("analytical", cov_type="cluster_cs").summary())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "damped"},
        {"cov_type": "phac"},
        {"cov_type": "conley"},
        {"cov_type": "hr", "bias_correction": "bai"},
    ],
)
def test_a_method_that_needs_the_grid_refuses_before_it_fits(options, monkeypatch):
    built = model(spells(4000, 1500, 8), TWO_WAY, 1)
    monkeypatch.setattr(Design, "within", None)
    with pytest.raises(
        MemoryError, match=r"4,000 entities by 1,\d+ periods.*cluster_cs"
    ):
        built.fit(**options)


def test_the_grid_is_refused_by_memory_too(monkeypatch):
    monkeypatch.setenv("IFEPANEL_MEMORY_GB", "0.1")
    with pytest.raises(MemoryError, match=r"needs about .* GB.*cluster_cs"):
        PanelIFE.from_formula(TWO_WAY, spells(2000, 1000, 5), n_factors=0).fit()


def test_long_steps_show_progress(monkeypatch, capsys):
    built = model(make_panel(missing=0.1))
    built.select_n_factors(2)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    built.select_n_factors(2, progress=False)
    built.fit("hr", progress=False)
    assert not capsys.readouterr().err
    built.select_n_factors(2)
    shown = capsys.readouterr().err
    assert "Choosing the number of factors" in shown and "Searching" in shown


@pytest.mark.parametrize("trends", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_trends_on_a_barely_linked_chain_equal_dummies(trends, seed):
    data = spells(70, 320, 14, seed)
    result = model(data, TWO_WAY, 0, entity_trends=trends).fit("robust")
    data = data.loc[result.resid.index]
    entities, periods = (
        pd.factorize(data.index.get_level_values(k))[0] for k in (0, 1)
    )
    time = data.index.get_level_values(1).to_series(index=data.index)
    time = (time - time.groupby(level=0).transform("mean")).to_numpy()[:, None]
    own = [np.eye(70)[entities] * time**power for power in range(trends + 1)]
    x = np.hstack([data[["x1", "x2"]], np.eye(320)[periods], *own])
    slopes = np.linalg.lstsq(x, data["y"], rcond=1e-11)[0]
    assert_allclose(result.params, slopes[:2], rtol=1e-7)


def test_many_categories_beside_few_entities():
    data = make_panel(50, 60)
    result = model(data, "y ~ x1 | id + region^year", 0).fit("robust", exact_df=True)
    assert result.s2 == pytest.approx(result.ssr / (3000 - 1 - (50 + 180 - 3)))
