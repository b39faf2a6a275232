import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ifepanel import InferenceWarning, simulate
from ifepanel._estimators.ife import selection
from ifepanel._factors.criteria import CRITERIA
from ifepanel._factors.span import InseparableError
from tests.support import TWO_WAY, assert_same, make_panel, model, wide

DATA = simulate.gong_slides(120, 90, theta=0, rng=0).data


@pytest.fixture(scope="module")
def table():
    return model(DATA, "y ~ x", 0).select_n_factors(4)


def test_criteria_follow_their_formulas(table):
    n, t = 120, 90
    fits = [model(DATA, "y ~ x", r).fit("hr") for r in range(5)]
    assert_allclose(table["x"], [fit.params["x"] for fit in fits], rtol=1e-8)
    v, r = np.array([fit.ssr for fit in fits]) / (n * t), np.arange(5)
    penalties = {
        "1": r * (n + t) / (n * t) * np.log(n * t / (n + t)),
        "2": r * (n + t) / (n * t) * np.log(t),
        "3": r * np.log(t) / t,
    }
    for number, penalty in penalties.items():
        assert_allclose(table[f"ic{number}"], np.log(v) + penalty, atol=1e-10)
        assert_allclose(table[f"pc{number}"], v + v[-1] * penalty)
    assert_allclose(table["bai"], np.log(v) + r * (n + t - r) * np.log(n * t) / (n * t))
    assert_allclose(
        table["bic3"], v + r * v[-1] * (n + t - r) * np.log(n * t) / (n * t)
    )
    resid = wide(DATA["y"] - DATA["x"] * fits[-1].params["x"])
    mu = np.linalg.svd(resid, compute_uv=False) ** 2
    beyond = [mu[k:].sum() for k in range(6)]
    for k in range(1, 5):
        assert table.loc[k, "er"] == pytest.approx(mu[k - 1] / mu[k])
        growth = np.log(beyond[k - 1] / beyond[k]) / np.log(beyond[k] / beyond[k + 1])
        assert table.loc[k, "gr"] == pytest.approx(growth)
    slope = np.polyfit(np.arange(2, 7) ** (2 / 3), mu[2:7], 1)[0]
    assert_allclose(table["ed"][1:], -np.diff(mu)[:4] / (2 * abs(slope)))


def test_every_criterion_finds_two_clear_factors(table):
    assert table.attrs["chosen"] == dict.fromkeys(CRITERIA, 2)
    assert table.loc[2, "chosen_by"].split() == list(CRITERIA)


@pytest.mark.parametrize(("name", "missing"), [("IC2", 0), ("ed", 0), ("er", 0.15)])
def test_a_criterion_as_n_factors(name, missing):
    data = simulate.gong_slides(50, 30, theta=0, missing=missing, rng=1).data
    formula = TWO_WAY.replace("x1 + x2", "x")
    result = model(data, formula, name, max_factors=3).fit("hr")
    assert_same(result, model(data, formula, 2).fit("hr"))
    assert f"2 ({name.lower()})" in str(result)


@pytest.mark.parametrize("seed", range(2))
def test_eigenvalue_criteria_see_no_factor_in_weights_or_late_entry(seed):
    rng = np.random.default_rng(seed)
    data = make_panel(40, 24, r=1, seed=seed)
    data["y"] = data["x1"] + 5 * model(data, n_factors=1).fit("hr").common_component
    data["y"] += rng.normal(size=len(data))
    entity, period = data.index.codes
    growth = np.exp(rng.normal(0, 0.03, 40)[entity] * period)
    late = data[period >= rng.integers(-8, 12, 40)[entity]]
    for built in (model(data, TWO_WAY, 0, weights=growth), model(late, TWO_WAY, 0)):
        chosen = built.select_n_factors(2).attrs["chosen"]
        assert chosen["er"] == chosen["gr"] == 1


def test_noise_has_no_factors():
    noise = DATA.assign(y=DATA["x"] + np.random.default_rng(0).normal(size=len(DATA)))
    assert set(
        model(noise, "y ~ x", 0).select_n_factors(2).attrs["chosen"].values()
    ) == {0}


def test_limits():
    with pytest.warns(InferenceWarning, match="the most it was allowed"):
        model(DATA, "y ~ x", "ic1", max_factors=1)
    with pytest.raises(ValueError, match="Unknown n_factors 'aic'"):
        model(DATA, "y ~ x", "aic")
    with pytest.raises(ValueError, match="max_factors must be an integer from 1 to 88"):
        model(DATA, "y ~ x", "er", max_factors=89)
    with pytest.raises(ValueError, match="five eigenvalues"):
        model(DATA.query("time < 5"), "y ~ x", "ed")


def test_the_penalties_count_the_observed_cells():
    data = make_panel(60, 40, r=1, missing=0.5)
    data["y"] = data["x1"] + np.random.default_rng(0).normal(size=len(data))
    data["y"] += 3 * np.sin(data.index.codes[0]) * np.cos(data.index.codes[1])
    chosen = model(data, "y ~ x1", 1).select_n_factors(2).attrs["chosen"]
    assert {chosen[f"{kind}{k}"] for kind in ("ic", "pc") for k in (1, 2, 3)} == {1}


def test_the_table_stops_where_factors_cannot_be_separated(monkeypatch):
    def fit_grid(grid, count, *rest, own=selection.fit_grid):
        if count > 2:
            raise InseparableError
        return own(grid, count, *rest)

    built = model(make_panel(30, 20))
    expected = built.select_n_factors(2)
    monkeypatch.setattr(selection, "fit_grid", fit_grid)
    with pytest.warns(ConvergenceWarning, match="among at most 2"):
        assert built.select_n_factors(5).equals(expected)
