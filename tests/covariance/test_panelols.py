"""Without factors, results equal PanelOLS's."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from linearmodels.datasets import jobtraining, wage_panel
from numpy.testing import assert_allclose

from ifepanel import DataWarning, PanelIFE
from tests.support import make_panel, model, wide

pytestmark = pytest.mark.filterwarnings("ignore:A variance was estimated as negative")
EFFECTS = ["", " + EntityEffects", " + TimeEffects", " + EntityEffects + TimeEffects"]
MEASURES = [
    "nobs",
    "df_resid",
    "rsquared",
    "rsquared_within",
    "rsquared_between",
    "rsquared_overall",
    "rsquared_inclusive",
    "corr_squared_within",
    "corr_squared_between",
    "corr_squared_overall",
    "total_ss",
    "model_ss",
    "resid_ss",
    "s2",
    "variance_decomposition",
    "entity_info",
    "time_info",
    "resids",
    "wresids",
    "fitted_values",
    "idiosyncratic",
]


def covariances(clusters):
    return [
        {"cov_type": "unadjusted"},
        {"cov_type": "unadjusted", "debiased": False},
        {"cov_type": "heteroskedastic", "auto_df": False, "count_effects": False},
        {"cov_type": "robust"},
        {"cov_type": "clustered", "cluster_entity": True},
        {"cov_type": "clustered", "cluster_time": True, "group_debias": True},
        {"cov_type": "clustered", "cluster_entity": True, "cluster_time": True},
        {"cov_type": "clustered", "clusters": clusters, "debiased": False},
        {
            "cov_type": "clustered",
            "clusters": clusters,
            "cluster_time": True,
            "group_debias": True,
        },
        {"cov_type": "kernel"},
        {"cov_type": "driscoll-kraay", "kernel": "parzen", "bandwidth": 2},
        {"cov_type": "kernel", "kernel": "qs", "bandwidth": 1.5},
        {"cov_type": "autocorrelated", "bandwidth": 0},
    ]


def assert_matches(ours, theirs, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = theirs.fit(**options)
        errors = expected.std_errors
    result = ours.fit(**options)
    assert result.params.index.tolist() == expected.params.index.tolist()
    assert_allclose(result.params, expected.params, rtol=1e-8)
    if errors.isna().any():
        assert "negative eigenvalues" in str(result)
        return result, expected
    assert_allclose(result.std_errors, errors, rtol=1e-8)
    assert_allclose(result.pvalues, expected.pvalues, atol=1e-8)
    assert_allclose(result.conf_int(level=0.9), expected.conf_int(0.9), rtol=1e-7)
    return result, expected


def assert_same_measures(result, expected):
    for name in MEASURES:
        assert_allclose(
            getattr(result, name), getattr(expected, name), 1e-8, 1e-9, err_msg=name
        )
    assert result.included_effects == expected.included_effects
    assert_allclose(result.estimated_effects, expected.estimated_effects, atol=1e-9)
    for name in ("f_statistic", "f_statistic_robust", "f_pooled"):
        ours, theirs = getattr(result, name), getattr(expected, name)
        assert_allclose([ours.stat, ours.pval], [theirs.stat, theirs.pval], 1e-7, 1e-12)


@pytest.mark.parametrize(
    ("seed", "effects", "weighted", "missing", "constant"),
    [
        (seed, *case)
        for seed, case in enumerate(
            itertools.product(EFFECTS, [False, True], [0, 0.2], ["", "1 + "])
        )
    ],
)
def test_seeded_panels(seed, effects, weighted, missing, constant):
    data = make_panel(15 + seed % 5, 8 + seed % 14, seed=seed, missing=missing)
    formula, weights = (
        f"y ~ {constant}x1 + x2{effects}",
        data["w"] if weighted else None,
    )
    ours = model(data, formula, 0, weights=weights)
    theirs = PanelOLS.from_formula(formula, data, weights=weights)
    for options in covariances(data["region"])[seed % 3 :: 3]:
        assert_matches(ours, theirs, options)
    assert_same_measures(*assert_matches(ours, theirs, {"cov_type": "robust"}))
    assert_matches(ours, theirs, {"cov_type": "autocorrelated"})


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("weighted", [False, True])
def test_wage_panel(effects, weighted):
    data = wage_panel.load().set_index(["nr", "year"])
    formula = f"lwage ~ expersq + union:married + C(occupation) + 1 + union{effects}"
    weights = data["hours"] if weighted else None
    ours = model(data, formula, 0, weights=weights)
    theirs = PanelOLS.from_formula(formula, data, weights=weights)
    for options in covariances(data["educ"])[::2]:
        assert_matches(ours, theirs, options)


@pytest.mark.parametrize("singletons", [True, False])
@pytest.mark.filterwarnings("ignore")
def test_job_training_with_missing_values(singletons):
    data = jobtraining.load().set_index(["fcode", "year"])
    formula = "hrsemp ~ 1 + grant + lemploy + EntityEffects + TimeEffects"
    ours = model(data, formula, 0, singletons=singletons)
    theirs = PanelOLS.from_formula(formula, data, singletons=singletons)
    options = {"cov_type": "clustered", "cluster_entity": True}
    assert_same_measures(*assert_matches(ours, theirs, options))


@pytest.mark.parametrize("effects", EFFECTS[:3])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("constant", ["", "1 + "])
def test_other_effects(effects, weighted, constant):
    data = make_panel(20, 10, missing=0.1)
    others = data[["group"] if effects else ["group", "region"]]
    formula = f"y ~ {constant}x1 + x2{effects}"
    options = {"other_effects": others, "weights": data["w"] if weighted else None}
    pair = (
        model(data, formula, 0, **options),
        PanelOLS.from_formula(formula, data, **options),
    )
    # PanelOLS's default algorithm iterates here, and stops short of the solution.
    exact = {"cov_type": "robust", "use_lsdv": True}
    assert_same_measures(*assert_matches(*pair, exact))


def test_region_by_year_effects():
    data = make_panel(20, 10, missing=0.1)
    cells = data["region"] * 10_000 + data.index.get_level_values("year")
    formula = "y ~ 1 + x1 + x2 + EntityEffects"
    ours = model(data, formula, 0, other_effects=cells)
    theirs = PanelOLS.from_formula(formula, data, other_effects=cells)
    assert_matches(ours, theirs, {"cov_type": "robust"})


@pytest.mark.parametrize("others", [None, "group"])
def test_a_nearly_empty_grid(others):
    rng = np.random.default_rng(0)
    entities = np.arange(480) // 4
    index = pd.MultiIndex.from_arrays([entities, entities + np.arange(480) % 4])
    data = pd.DataFrame(rng.normal(size=(480, 2)), index, ["y", "x"])
    data["group"] = rng.integers(0, 5, 480)
    formula = "y ~ x + EntityEffects" + " + TimeEffects" * (others is None)
    ours = model(data, formula, 0, other_effects=others)
    theirs = PanelOLS.from_formula(formula, data, other_effects=others and data[others])
    assert_matches(ours, theirs, {"cov_type": "robust", "use_lsdv": True})


def test_a_full_set_of_dummies_is_a_constant():
    data = make_panel()
    formula = "y ~ x1 + C(group) + EntityEffects"
    pair = model(data, formula, 0), PanelOLS.from_formula(formula, data)
    result, expected = assert_matches(*pair, {"cov_type": "robust"})
    assert result.f_statistic.stat == pytest.approx(expected.f_statistic.stat)
    assert result.rsquared_overall == pytest.approx(expected.rsquared_overall)


def test_frames_with_categories_and_bare_arrays():
    data = make_panel()
    exog = data[["x1"]].assign(const=1, group=pd.Categorical(data["group"]))
    pair = (
        PanelIFE(data["y"], exog, n_factors=0, time_effects=True),
        PanelOLS(data["y"], exog, time_effects=True),
    )
    assert_matches(*pair, {"cov_type": "robust"})
    y, x, w = np.random.default_rng(0).uniform(1, 2, (3, 6, 11))
    result = PanelIFE(y, x[None], n_factors=0, entity_effects=True, weights=w).fit("dk")
    expected = PanelOLS(y, x[None], entity_effects=True, weights=w).fit(
        cov_type="kernel"
    )
    assert_allclose([result.params, result.bse], [expected.params, expected.std_errors])


def test_drop_absorbed():
    data = make_panel()
    formula = "y ~ 1 + size + x1 + EntityEffects"
    with pytest.warns(DataWarning, match="'size' is absorbed"):
        ours = model(data, formula, 0, drop_absorbed=True)
    theirs = PanelOLS.from_formula(formula, data, drop_absorbed=True)
    result, _ = assert_matches(ours, theirs, {"cov_type": "robust"})
    assert result.wald_test_terms().table.index.tolist() == ["Intercept", "x1"]
    assert "'size' is absorbed" in str(result)


def test_a_script_for_panelols_keeps_working():
    data = make_panel()
    formula = "y ~ 1 + x1 + x2 + EntityEffects"
    pair = model(data, formula, 0), PanelOLS.from_formula(formula, data)
    result, expected = assert_matches(*pair, {"cov_type": "robust"})
    for use in (
        lambda r: r.wald_test(formula="x1 = 1").stat,
        lambda r: r.wald_test(restriction=np.eye(3)[1:], value=np.array([1, -2])).pval,
        lambda r: r.conf_int()["lower"],
        lambda r: r.conf_int().upper,
        lambda r: r.predict(data=data.iloc[:18]),
        lambda r: r.predict(effects=True, idiosyncratic=True),
        lambda r: r.tstats,
        lambda r: r.cov,
        lambda r: r.loglik,
    ):
        assert_allclose(use(result), use(expected), rtol=1e-8)
    assert "x1" in result.summary.as_text()


def test_bad_clusters_and_bandwidths():
    data = make_panel()
    built = model(data)
    for options, message in [
        ({"clusters": data["w"] * 0}, "at least two clusters"),
        ({"clusters": data["region"].where(data["w"] > 1)}, "clusters is missing"),
        ({"clusters": ["group", "region"], "cluster_time": True}, "got 3 dimensions"),
        ({"clusters": data["region"].iloc[5:]}, "does not cover the rows"),
        ({"cluster_entity": "False"}, "True or False"),
    ]:
        with pytest.raises(ValueError, match=message):
            built.fit("clustered", **options)
    with pytest.raises(ValueError, match="below the number of periods, 9"):
        built.fit("kernel", bandwidth=9)


@pytest.mark.parametrize("missing", [0, 0.45])
def test_pesarans_test_is_panelols_where_it_applies(missing):
    data, formula = make_panel(20, 7, missing=missing), "y ~ x1 + EntityEffects"
    expected = PanelOLS.from_formula(formula, data, weights=data["w"]).fit().pesaran_cd
    found = model(data, formula, 0, weights="w").fit("robust").pesaran_cd
    assert_allclose([found.stat, found.pval], [expected.stat, expected.pval], 1e-9)
    for other, n_factors in (
        ("y ~ x1 | year", 0),
        ("y ~ x1 | region^year", 0),
        (formula, 1),
    ):
        test = model(data, other, n_factors).fit("robust").pesaran_cd
        assert np.isnan(test.stat) and "not applicable" in str(test)


def test_a_wide_outcome_and_labelled_inputs_beside_bare_arrays():
    data = make_panel()
    expected = model(data, "y ~ x1", 0, weights="w").fit("robust").params
    by_period, x = data["y"].unstack(0), data[["x1"]]
    for inputs in ((by_period, x), (by_period.to_numpy(), wide(x["x1"]).T)):
        built = PanelIFE(*inputs, n_factors=0, weights=data["w"])
        assert_allclose(built.fit("robust").params, expected)
