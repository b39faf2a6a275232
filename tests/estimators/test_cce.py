"""Against plm and csdm, and against each entity's own regression."""

import io

import numpy as np
import pandas as pd
import pytest
from linearmodels.datasets import munnell
from numpy.testing import assert_allclose

import ifepanel
from ifepanel import DataWarning, InferenceWarning, PanelCCE, simulate
from tests.support import assert_same, make_panel

METHODS = ("pooled", "mean_group")


@pytest.fixture(scope="module")
def case(shared_csv, shared_json):
    def read(name):
        found = shared_json("reference_awz_cce_iv.json")["B"]["cases"][name]
        spec = found["spec"]
        data = munnell.load() if spec["data"] == "munnell" else shared_csv(spec["data"])
        data["i"] = pd.factorize(data[spec["index"][0]].astype(str), sort=True)[0]
        if spec["dropped_rows"]:
            data = data[~data.eval(spec["dropped_rows"])]
        names = {"y": spec["y"]} | {f"x{k}": x for k, x in enumerate(spec["x"])}
        data = data.set_index(spec["index"])
        frame = pd.DataFrame({name: data.eval(text) for name, text in names.items()})
        return frame, spec, found["peer"]

    return read


def assert_matches(result, peer, scale=1):
    assert_allclose(result.params, peer["coef"], atol=1e-5)
    assert_allclose(result.bse * scale, peer["se"], atol=1e-5)


@pytest.mark.filterwarnings("ignore::ifepanel.InferenceWarning")
@pytest.mark.parametrize(
    "name",
    [
        "munnell",
        "munnell_two",
        "munnell_two_trend",
        "munnell_unbalanced",
        "munnell_two_unbalanced",
        "house",
        "house_late_entry",
    ],
)
def test_plm(case, name):
    data, spec, peer = case(name)
    y, x, trend = data["y"], data.drop(columns="y"), int(spec["trend"])
    model = PanelCCE(y, x, entity_trends=trend)
    pooled, group = (model.fit(method=method) for method in METHODS)
    spells = data.groupby(level=0, observed=True).size()
    assert_matches(pooled, peer["pcce_p"], spells.mean() / spells.min())
    assert_matches(group, peer["pcce_mg"])
    clustered = model.fit("clustered", cluster_entity=True, debiased=False)
    assert_allclose(clustered.bse, peer["pcce_p"]["se_cluster_hc0"], atol=1e-5)
    first = peer["pcce_mg"]["first_entity_coef"]
    assert_allclose(group.entity_params.iloc[0], first, atol=1e-5)
    for result, key in ((pooled, "pcce_p"), (group, "pcce_mg")):
        assert_allclose(result.ssr, peer[key]["ssr"], 1e-5)
        assert_allclose(result.test_cd().statistic, peer[key]["pcdtest"]["cd"], 1e-5)
    plain = PanelCCE(y, x, averages=False, entity_trends=trend).fit(method="mean_group")
    assert_matches(plain, peer["pmg_mg"])
    assert_allclose(plain.test_cd().statistic, peer["pmg_mg"]["cd"])
    if "csdm_cd" in peer:
        stars = [pooled.test_cd_star(m).statistic for m in (1, 2, 3, 4)]
        assert_allclose(stars, peer["csdm_cd"]["cdstar"], atol=1e-4)


@pytest.mark.parametrize("name", ["house_dynamic_p3", "cigar_dynamic_p2"])
def test_csdm_with_a_lagged_outcome(case, name):
    data, spec, peer = case(name)
    formula = "y ~ lag(y) + " + " + ".join(data.columns[1:])
    model = PanelCCE.from_formula(formula, data, average_lags=spec["lags"])
    result = model.fit(method="mean_group")
    assert_matches(result, peer["csdm_dcce"])
    assert result.nobs == peer["pmg_with_lagged_averages"]["nobs"]


def by_loop(data, common, x=("x1", "x2"), weights=None):
    """The pooled estimate, and each entity's own."""
    grams, moments = [], []
    for _, rows in data.groupby(level=0):
        root = np.ones((len(rows), 1)) if weights is None else rows[[weights]] ** 0.5
        h = np.c_[np.ones(len(rows)), common.loc[rows.index.get_level_values(1)]]
        h, both = h * np.asarray(root), rows[["y", *x]].to_numpy() * np.asarray(root)
        both -= h @ np.linalg.lstsq(h, both, rcond=None)[0]
        grams.append(both[:, 1:].T @ both[:, 1:])
        moments.append(both[:, 1:].T @ both[:, 0])
    own = np.array(
        [np.linalg.solve(*pair) for pair in zip(grams, moments, strict=True)]
    )
    return np.linalg.solve(sum(grams), sum(moments)), own


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("missing", [0, 0.15])
def test_chosen_averages_and_known_factors(missing, weights):
    data = make_panel(15, 24, missing=missing)
    oil = pd.Series(np.sin(np.arange(24)), range(2001, 2025), name="oil")
    means = data.assign(z=np.log(data["w"]))[["x1", "z"]].groupby(level=1).mean()
    pooled, own = by_loop(data, means.join(oil), weights=weights)
    model = PanelCCE.from_formula(
        "y ~ x1 + x2",
        data,
        averages="x1 + np.log(w)",
        known_factors=oil,
        weights=weights,
    )
    assert_allclose(model.fit().params, pooled)
    assert_allclose(model.fit().entity_params, own)
    assert_allclose(model.fit(method="mean_group").bse, pd.DataFrame(own).sem())


def test_the_half_panel_jackknife_and_long_run_effects():
    data = make_panel(15, 42)
    model = PanelCCE.from_formula("y ~ lag(y) + x1 + lag(x1)", data, average_lags=2)
    lags = data.groupby(level=0).shift().add_prefix("lag_")
    rows, names = data.join(lags).query("year > 2002"), ("lag_y", "x1", "lag_x1")
    means = data[["y", "x1"]].groupby(level=1).mean()
    common = pd.concat([means.shift(lag) for lag in range(3)], axis=1)
    parts = rows, rows.query("year <= 2022"), rows.query("year > 2022")
    whole, first, second = (by_loop(part, common, names) for part in parts)
    pooled, own = (
        2 * a - (b + c) / 2 for a, b, c in zip(whole, first, second, strict=True)
    )
    assert_allclose(model.fit(bias_correction="jackknife").params, pooled)
    group = model.fit(method="mean_group", bias_correction="jackknife")
    assert_allclose(group.entity_params, own)
    assert_allclose(group.bse, pd.DataFrame(own).sem())

    ratios = pd.Series((own[:, 1] + own[:, 2]) / (1 - own[:, 0]))
    assert_allclose(group.long_run().iloc[0, :2], [ratios.mean(), ratios.sem()])
    (a, b, c), cov = group.params, group.cov_params().to_numpy()
    slope = np.array([(b + c) / (1 - a), 1, 1]) / (1 - a)
    expected = [(b + c) / (1 - a), np.sqrt(slope @ cov @ slope)]
    assert_allclose(group.long_run(by_entity=False).iloc[0, :2], expected)
    with pytest.warns(InferenceWarning, match="average_lags=3"):
        PanelCCE.from_formula("y ~ lag(y) + x1", data).fit()
    with pytest.raises(ValueError, match="need a lag"):
        PanelCCE.from_formula("y ~ x1", data).fit().long_run()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{"weights": "w"}, {"time_effects": True}])
def test_the_jackknife_combines_the_fits_of_the_halves(method, options):
    data = make_panel(12, 30, missing=0.1).sample(frac=1, random_state=0)
    data["w"] *= data.index.get_level_values(1) - 2000

    def fit(rows, **arguments):
        model = PanelCCE.from_formula("y ~ x1", rows, **options)
        return model.fit(method=method, **arguments)

    parts = data, data.query("year <= 2015"), data.query("year > 2015")
    whole, first, second = map(fit, parts)
    result = fit(data, bias_correction="jackknife")
    for name in ("params", "entity_params"):
        a, b, c = (getattr(part, name) for part in (whole, first, second))
        assert_allclose(getattr(result, name), 2 * a - (b + c) / 2)
    other = result.get_robustcov_results("cluster_cs")
    assert other.params.equals(result.params)
    assert "'cluster_cs' does not" in " ".join(result.notes)
    assert "'cluster_cs' does not" not in " ".join(other.notes)


def test_averages_within_ignore_the_entities_levels():
    data = make_panel(15, 20, missing=0.2)
    shifted = data.assign(y=data["y"] + 50.0 * data.index.codes[0])
    plain, moved = (
        PanelCCE.from_formula("y ~ x1", d, average_within=True).fit()
        for d in (data, shifted)
    )
    assert_same(moved, plain)


def test_a_bootstrap_draw_has_averages_of_its_own():
    data = make_panel(8, 14)
    result = PanelCCE.from_formula("y ~ x1", data).fit("jackknife")
    left = [
        PanelCCE.from_formula("y ~ x1", data.drop(e)).fit().params["x1"]
        for e in data.index.levels[0]
    ]
    assert_allclose(result.bse, np.sqrt(7 * np.var(left)))


def test_entities_without_an_estimate_are_named():
    data = make_panel(10, 14)
    short = data.drop([("e003", year) for year in range(2001, 2012)])
    with pytest.warns(DataWarning, match="no more periods than their 4.*'e003'"):
        assert PanelCCE.from_formula("y ~ x1 + x2", short).fit().n_entities == 9
    data.loc["e005", "x2"] = 3.0
    model = PanelCCE.from_formula("y ~ x1 + x2", data)
    assert model.fit().entity_params.loc["e005"].isna().all()
    with pytest.warns(DataWarning, match="no variation in 'x2'.*'e005'"):
        assert model.fit(method="mean_group").n_entities == 9
    kept = model.fit(method="mean_group", unidentified="zero")
    assert kept.entity_params.loc["e005", "x2"] == 0 and "count as zero" in " ".join(
        kept.notes
    )
    common = data.assign(x2=data.groupby(level=1)["x1"].transform("mean"))
    with pytest.raises(ValueError, match="'x2'"):
        PanelCCE.from_formula("y ~ x1 + x2", common)
    with pytest.raises(ValueError, match="Use PanelIV"):
        PanelCCE.from_formula("y ~ [x1 ~ x2]", data)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(remove_data):
    model = PanelCCE.from_formula("y ~ lag(y) + x1", make_panel(9, 20), average_lags=1)
    result, file = model.fit(method="mean_group"), io.BytesIO()
    result.save(file, remove_data)
    loaded = ifepanel.load(io.BytesIO(file.getvalue()))
    assert loaded.entity_bse.equals(result.entity_bse)
    assert loaded.long_run().equals(result.long_run())
    if remove_data:
        with pytest.raises(ValueError, match="remove_data"):
            loaded.test_cd()
    else:
        assert loaded.residual_tests().equals(result.residual_tests())


def test_a_placebo_moves_the_average_with_its_regressor():
    table = PanelCCE.from_formula("y ~ x1 + x2", make_panel(30, 20)).placebo("x1", 60)
    assert table["rejection_rate"].max() < 0.2 and not table["failed"].any()


def test_an_intercept_is_not_averaged():
    data = simulate.gong_kim(20, 15, rng=0).data
    model = PanelCCE.from_formula("y ~ 1 + x", data, entity_effects=False)
    assert model.fit().averages.columns.tolist() == ["y", "x"]


def test_long_runs_sum_long_lags_and_lags_shifted_across_a_gap():
    data = make_panel(10, 50).drop(("e003", 2030))
    data["x_2"] = data["x1"].groupby(level=0).shift(2)
    formula = "y ~ lag(y) + x1 + x_2 + lag(x1, 14)"
    result = PanelCCE.from_formula(formula, data, averages=False).fit()
    own, slopes = result.params["lag(y)"], result.params.drop("lag(y)")
    assert_allclose(result.long_run()["estimate"], [slopes.sum() / (1 - own)])


def test_errors_from_rows_say_that_they_miss_slopes_set_to_zero():
    data = make_panel(10, 14)
    data.loc["e003", "x1"] = 1.0
    model = PanelCCE.from_formula("y ~ x1", data, averages=False)
    with pytest.warns(InferenceWarning, match="count as zero"):
        model.fit("cluster_cs", method="mean_group", unidentified="zero")


def test_long_runs_read_the_formula_and_keep_dates_apart():
    data = make_panel(20, 30)
    year = data.index.get_level_values(1)
    data["early"], data["late"] = 1.0 * (year == 2020), 1.0 * (year == 2024)
    formula = "y ~ x1 + lag(x1, 15) + early + late"
    result = PanelCCE.from_formula(formula, data, averages=False).fit()
    a, b, early, late = result.params
    assert_allclose(result.long_run()["estimate"], [a + b, early, late])


def test_a_lag_whose_variable_is_absent_is_averaged():
    data = make_panel(10, 30)
    data["earlier"] = data["x1"].groupby(level=0).shift()
    found, expected = (
        PanelCCE.from_formula(f"y ~ {term}", data, average_lags=1).fit()
        for term in ("lag(x1)", "earlier")
    )
    assert_allclose(found.params, expected.params)


@pytest.mark.parametrize(
    "terms",
    [
        "I(x1**2) + lag(x1**2)",
        "x1 + lag(lag(x1))",
        "lag(x1, 16) + lag(x1) + lag(x1, 2)",
    ],
)
def test_long_runs_sum_a_variable_however_it_is_written(terms):
    model = PanelCCE.from_formula(f"y ~ {terms}", make_panel(10, 30), averages=False)
    result = model.fit()
    assert_allclose(result.long_run()["estimate"], [result.params.sum()])
