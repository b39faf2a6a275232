"""spatial_hac against the hosts' own covariances and against dense sums."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from joblib import parallel_config
from linearmodels import IV2SLS, FamaMacBeth, PanelOLS
from scipy import stats
from scipy.spatial.distance import cdist
from statsmodels.iolib.summary2 import summary_col

from ifepanel import (
    DataWarning,
    InferenceWarning,
    PanelIFE,
    compare,
    distance,
    simulate,
    spatial_hac,
)
from ifepanel._estimators.external import bootstrap

AXES = ["row", "column"]
GRID = distance.euclidean(AXES)


@pytest.fixture(scope="module")
def data():
    data = simulate.kim_cross_section(100, rho=0.5, psi=0.5, rng=0).data
    rng = np.random.default_rng(1)
    data = data.assign(
        y=data["y"] - 4.5 * data["x"],
        z=data["x"] + rng.normal(size=100),
        z2=data["x"] + rng.normal(size=100),
        v=rng.normal(size=100),
        weight=rng.uniform(0.5, 2, 100),
        count=rng.poisson(3, 100) + 1,
        far=1000.0 * data["row"],
    )
    data["high"] = (data["y"] > 1).astype(float)
    return data.rename(lambda i: f"p{i}")


@pytest.fixture(scope="module")
def holed(data):
    holed = data.sample(frac=1, random_state=0)
    holed.loc[["p3", "p50", "p99"], "x"] = np.nan
    return holed


@pytest.fixture(scope="module")
def fitted(data):
    return smf.ols("y ~ x + v", data).fit()


@pytest.fixture(scope="module")
def panel():
    panel = simulate.kim_panel(25, 6, n_regressors=2, rng=0).data
    rng = np.random.default_rng(1)
    panel = panel.assign(
        weight=rng.uniform(0.5, 2, 150), kind=rng.integers(4, size=150)
    )
    return panel.sample(frac=0.9, random_state=0).sort_index()


STATSMODELS = {
    "ols": lambda d: smf.ols("y ~ x + v", d),
    "wls": lambda d: smf.wls("y ~ x + v", d, weights=d["weight"]),
    "logit": lambda d: smf.logit("high ~ x + v", d),
    "probit": lambda d: smf.probit("high ~ x + v", d),
    "poisson": lambda d: smf.glm(
        "count ~ x + v",
        d,
        family=sm.families.Poisson(),
        exposure=d["weight"],
        freq_weights=d["count"],
    ),
    "gamma": lambda d: smf.glm(
        "count ~ x + v",
        d,
        family=sm.families.Gamma(sm.families.links.Log()),
        var_weights=d["weight"],
    ),
}


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("name", STATSMODELS)
def test_far_apart_groups_are_statsmodels_clusters(holed, name):
    quiet = {"disp": 0} if name in ("logit", "probit") else {}
    groups = {"groups": holed.dropna()["row"], "use_correction": False}
    expected = STATSMODELS[name](holed.dropna()).fit(
        cov_type="cluster", cov_kwds=groups, use_t=False, **quiet
    )
    original = STATSMODELS[name](holed).fit(**quiet)
    before = original.cov_params().copy()
    for coords in ["far", "column"], holed[["far", "column"]].sort_index():
        result = spatial_hac(original, distance.euclidean(coords), 10, "rectangular")
        np.testing.assert_allclose(result.cov, expected.cov_params(), rtol=1e-9)
        np.testing.assert_allclose(result.conf_int(), expected.conf_int(), rtol=1e-9)
    if quiet:
        np.testing.assert_allclose(
            result.get_margeff().margeff_se, expected.get_margeff().margeff_se
        )
    np.testing.assert_array_equal(original.cov_params(), before)
    np.testing.assert_array_equal(result.predict(), original.predict())


@pytest.mark.filterwarnings(
    "ignore::linearmodels.shared.exceptions.MissingValueWarning"
)
@pytest.mark.parametrize("weighted", [False, True])
def test_far_apart_groups_are_two_stage_clusters(holed, weighted):
    weights = holed["weight"] if weighted else None
    exog = sm.add_constant(holed["v"])
    model = IV2SLS(holed["y"], exog, holed["x"], holed[["z", "z2"]], weights=weights)
    expected = model.fit(cov_type="clustered", clusters=holed.dropna()["row"])
    places = distance.euclidean(holed[["far", "column"]])
    result = spatial_hac(model.fit(), places, 10, "rectangular")
    np.testing.assert_allclose(result.cov, expected.cov, rtol=1e-9)
    np.testing.assert_allclose(result.pvalues, expected.pvalues, atol=1e-12)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("terms", "other"),
    [
        ("1", False),
        ("EntityEffects", False),
        ("1 + TimeEffects", False),
        ("1 + EntityEffects + TimeEffects", False),
        ("EntityEffects", True),
    ],
)
def test_panelols_clusters(panel, terms, other, weighted):
    model = PanelOLS.from_formula(
        f"y ~ x1 + x2 + {terms}",
        panel,
        weights=panel["weight"] if weighted else None,
        other_effects=panel["kind"] if other else None,
    )
    options = {"cov_type": "clustered", "use_lsdv": True}
    original, places = model.fit(use_lsdv=True), panel[AXES] * [1000, 1]
    expected = model.fit(
        clusters=panel["row"],
        debiased=False,
        auto_df=False,
        count_effects=False,
        **options,
    )
    result = spatial_hac(original, distance.euclidean(places), 10, "rectangular")
    np.testing.assert_allclose(result.cov, expected.cov, rtol=1e-9)
    if terms == "EntityEffects":
        expected = model.fit(cluster_entity=True, **options)
        result = spatial_hac(original, distance.euclidean(places), 0, debiased=True)
        np.testing.assert_allclose(result.conf_int(), expected.conf_int(), rtol=1e-9)


def test_panels_agree_however_they_were_fitted(panel):
    places = panel[AXES].groupby(level=0).first()
    matrix = pd.DataFrame(cdist(places, places), places.index, places.index)
    formula, flat = "y ~ 1 + x1 + x2", panel.reset_index()
    expected = spatial_hac(PanelOLS.from_formula(formula, panel).fit(), matrix)
    stacked, pooled = smf.ols(formula, panel).fit(), smf.ols(formula, flat).fit()
    swapped = panel.swaplevel()
    for result in (
        spatial_hac(stacked, matrix),
        spatial_hac(stacked, GRID),
        spatial_hac(stacked, distance.euclidean(panel[AXES])),
        spatial_hac(smf.ols(formula, swapped).fit(), distance.euclidean(swapped[AXES])),
        spatial_hac(pooled, distance.euclidean(flat[AXES])),
        spatial_hac(pooled, matrix, entity="entity"),
        spatial_hac(pooled, distance.euclidean(places), entity=flat["entity"]),
        PanelIFE.from_formula(formula, panel, n_factors=0).fit(
            "phac",
            distance=GRID,
            time_bandwidth=np.inf,
            neighbor_distance=expected.cov_kwds["neighbor_distance"],
        ),
    ):
        np.testing.assert_allclose(result.cov, expected.cov, rtol=1e-6)
    with pytest.raises(ValueError, match="Pass entity='entity'"):
        spatial_hac(pooled, matrix)
    with pytest.raises(ValueError, match="say which with entity="):
        spatial_hac(pooled, matrix.rename_axis(None))
    with pytest.raises(ValueError, match="knows its entities"):
        spatial_hac(expected.original, matrix, entity="entity")


def test_equals_the_dense_sum(data, fitted):
    x = fitted.model.exog
    influence = x * fitted.resid.to_numpy()[:, None] @ np.linalg.inv(x.T @ x)
    weights = np.maximum(1 - cdist(data[AXES], data[AXES]) / 3.5, 0)
    result = spatial_hac(fitted, GRID, 3.5, "bartlett")
    np.testing.assert_allclose(result.cov, influence.T @ weights @ influence, rtol=1e-9)
    scaled = spatial_hac(fitted, GRID, 0, debiased=True)
    expected = fitted.model.fit(cov_type="HC1", use_t=True)
    np.testing.assert_allclose(scaled.conf_int(), expected.conf_int(), rtol=1e-9)
    assert scaled.f_pvalue == pytest.approx(expected.f_pvalue)


def test_quakes(shared_csv):
    quakes = shared_csv("quakes.csv")
    fitted = smf.ols("depth ~ mag", quakes).fit()
    places = distance.great_circle(quakes["lat"], quakes["long"])
    # R's fixest, vcov_conley at 200 km: its Earth has a radius of 6376 km, and it
    # scales by (n - 1) / (n - k). The second pair is the same sum on our sphere.
    for cutoff, expected, digits in (
        (200 * 6371.0088 / 6376, [128.2426, 22.895], 4),
        (200, [128.28203, 22.90243], 5),
    ):
        errors = spatial_hac(fitted, places, cutoff, "rectangular").bse
        np.testing.assert_allclose(
            errors * np.sqrt(999 / 998), expected, rtol=0, atol=0.5 * 10.0**-digits
        )


@pytest.mark.filterwarnings(
    "ignore::linearmodels.shared.exceptions.MissingValueWarning"
)
def test_bare_arrays_skip_the_rows_that_were_dropped(holed):
    expected = spatial_hac(smf.ols("y ~ x", holed).fit(), GRID, 3)
    y, x = holed["y"].to_numpy(), sm.add_constant(holed["x"].to_numpy())
    points = holed[AXES].to_numpy()
    for original in sm.OLS(y, x, missing="drop").fit(), IV2SLS(y, x, None, None).fit():
        for places in distance.euclidean(points), cdist(points, points):
            np.testing.assert_allclose(
                spatial_hac(original, places, 3).cov, expected.cov
            )
        with pytest.raises(
            ValueError, match="covers 97 entities and the data hold 100"
        ):
            spatial_hac(original, distance.euclidean(points[3:]), 3)


def test_a_panel_of_bare_arrays():
    data = simulate.kim_panel(16, 5, rng=0).data
    y, x = (data[name].unstack(0).to_numpy() for name in "yx")
    points = data[AXES].to_numpy()[::5]
    np.testing.assert_allclose(
        spatial_hac(PanelOLS(y, x[None]).fit(), distance.euclidean(points), 3).cov,
        spatial_hac(
            PanelOLS(data["y"], data["x"]).fit(), distance.euclidean(data[AXES]), 3
        ).cov,
    )


def test_repeated_row_labels(holed):
    twice = holed.set_axis([*range(50), *range(50)])
    original = smf.ols("y ~ x", twice).fit()
    expected = spatial_hac(smf.ols("y ~ x", holed).fit(), GRID, 3)
    for places in GRID, distance.euclidean(twice[AXES]):
        np.testing.assert_allclose(spatial_hac(original, places, 3).cov, expected.cov)
    with pytest.raises(ValueError, match="Use reset_index before fitting"):
        spatial_hac(original, distance.euclidean(twice[AXES].iloc[::-1]), 3)


@pytest.mark.parametrize(
    "options",
    [
        {"bootstrap": "iid"},
        {"plugin_model": "ma", "bootstrap": "wild"},
        {"plugin_model": "arma", "target": "x"},
        {"kernel": "rectangular", "target": ["Intercept", "v"]},
    ],
)
def test_row_order_and_units_do_not_matter(data, fitted, options):
    other = data.assign(x=data["x"] * 1e-4, y=data["y"] * 1e5, row=data["row"] + 7)
    other = other.sample(frac=1, random_state=0).reset_index(drop=True)
    result = spatial_hac(smf.ols("y ~ x + v", other).fit(), GRID, **options)
    expected = spatial_hac(fitted, GRID, **options)
    np.testing.assert_allclose(result.pvalues, expected.pvalues, rtol=1e-4)
    assert "plug-in rule chose the bandwidth" in str(result.summary())


def test_the_target_sets_the_bandwidth():
    data = simulate.kim_cross_section(225, rho=0.9, psi=0, rng=0).data
    fitted = smf.ols("y ~ x", data).fit()
    level, slope = (
        spatial_hac(fitted, GRID, target=name).cov_kwds["bandwidth"]
        for name in ("Intercept", "x")
    )
    assert level > 2 * slope


def test_an_indefinite_estimate_is_repaired_whatever_the_units(data, fitted):
    with pytest.warns(InferenceWarning, match="estimated as negative"):
        result = spatial_hac(fitted, GRID, 8, "rectangular")
    assert "negative eigenvalues" in " ".join(result.notes)
    assert "mean kernel weight" in result.notes[-1]
    assert np.linalg.eigvalsh(result.cov)[0] > -1e-15
    rescaled = smf.ols("y ~ I(1e4 * x) + v", data).fit()
    with pytest.warns(InferenceWarning):
        other = spatial_hac(rescaled, GRID, 8, "rectangular")
    np.testing.assert_allclose(other.tvalues, result.tvalues)


@pytest.mark.parametrize("scheme", ["iid", "wild"])
@pytest.mark.parametrize("kind", ["wls", "iv", "panel"])
def test_bootstrap_equals_refitting(data, panel, kind, scheme, monkeypatch):
    frame = panel if kind == "panel" else data
    places = distance.euclidean(frame[AXES])
    weights = frame["weight"] / frame["weight"].mean()  # as linearmodels scales them

    def fit(outcome):
        drawn = frame.assign(y=outcome)
        if kind == "wls":
            return smf.wls("y ~ x + v", drawn, weights=weights).fit()
        if kind == "iv":
            return IV2SLS.from_formula("y ~ 1 + [x ~ z]", drawn, weights=weights).fit()
        formula = "y ~ x1 + x2 + EntityEffects + TimeEffects"
        return PanelOLS.from_formula(formula, drawn, weights=weights).fit(use_lsdv=True)

    seen, make = [], bootstrap.SCHEMES[scheme]
    monkeypatch.setitem(
        bootstrap.SCHEMES, scheme, lambda *args: seen.append(make(*args)) or seen[-1]
    )
    result = spatial_hac(fit(frame["y"]), places, 3, bootstrap=scheme, reps=19)
    drawn = result._reference.shifts, result._reference.covs
    for errors, shift, cov in zip(seen[0].T[:3], *drawn, strict=False):
        refit = spatial_hac(fit(errors / np.sqrt(weights)), places, 3)
        np.testing.assert_allclose(shift, refit.params, rtol=1e-9)
        np.testing.assert_allclose(cov, refit.cov, rtol=1e-9)


def test_bootstrap_tests_and_intervals_agree(fitted):
    result = spatial_hac(fitted, GRID, 8, bootstrap="wild")
    lower, upper = result.conf_int(0.1).loc["v"]
    assert upper - lower > 2 * stats.norm.isf(0.05) * result.bse["v"]
    assert result.t_test(f"v = {upper + 1e-9}").pvalue == 0.1
    assert result.t_test(f"v = {upper - 1e-9}").pvalue > 0.1
    np.testing.assert_allclose(result.t_test(np.eye(3)).conf_int(), result.conf_int())
    for test in result.f_test("v"), result.wald_test(formula="v = 0"):
        assert test.pvalue == result.pvalues["v"]
    for same in (
        spatial_hac(fitted, GRID, 8, bootstrap="wild", debiased=True),
        pickle.loads(pickle.dumps(result)),
    ):
        np.testing.assert_allclose(same.conf_int(), result.conf_int())
    with pytest.raises(ValueError, match=r"too few for alpha=0.0001. Pass reps=9999"):
        result.conf_int(0.0001)
    with pytest.raises(ValueError, match="cannot take another covariance"):
        result.t_test("v", cov_p=fitted.cov_params())


def test_bootstrap_ignores_the_number_of_workers(fitted):
    with parallel_config("threading"):
        one, two = (
            spatial_hac(fitted, GRID, 4, bootstrap="iid", n_jobs=n) for n in (1, 2)
        )
    np.testing.assert_array_equal(one.conf_int(), two.conf_int())


def test_result_serves_tables_and_saving(data):
    original = smf.ols("y ~ x + C(row // 4)", data).fit()
    result = spatial_hac(original, GRID, 3)
    assert f"({result.bse['x']:.4f})" in summary_col([original, result]).as_text()
    assert f"({result.bse['x']:.3f})" in str(compare({"OLS": original, "HAC": result}))
    assert result.wald_test_terms().table.loc["C(row // 4)", "df_constraint"] == 2
    assert result.rsquared == original.rsquared
    loaded = pickle.loads(pickle.dumps(result))
    assert str(loaded.summary()) == str(result.summary())
    assert loaded.cov_kwds == result.cov_kwds
    with pytest.raises(AttributeError, match="needs the original result"):
        loaded.predict()
    assert not hasattr(result, "HC0_se")


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.filterwarnings("ignore:Maximum Likelihood optimization")
@pytest.mark.parametrize(
    ("make", "bandwidth", "message"),
    [
        (lambda d: smf.ols("y ~ x", d).fit(), np.inf, "estimated as zero"),
        (lambda d: smf.ols("y ~ x + I(2 * x)", d).fit(), 2, "collinear"),
        (lambda d: smf.glm("y ~ x + I(2 * x)", d).fit(), 2, "collinear"),
        (
            lambda d: smf.logit("high ~ x", d).fit(method="nm", maxiter=2, disp=0),
            2,
            "not at a maximum",
        ),
    ],
)
def test_warnings(data, make, bandwidth, message):
    with pytest.warns(InferenceWarning, match=message):
        spatial_hac(make(data), GRID, bandwidth)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d, p: smf.ols("y ~ x", d), "cannot use a OLS. .* Call fit"),
        (lambda d, p: smf.rlm("y ~ x", d).fit(), "of a RLM. It takes"),
        (lambda d, p: smf.quantreg("y ~ x", d).fit(), "of a QuantReg"),
        (lambda d, p: smf.gee("y ~ x", "row", d).fit(), "of a GEE"),
        (lambda d, p: FamaMacBeth.from_formula("y ~ x1", p).fit(), "of a FamaMacBeth"),
        (lambda d, p: smf.ols("y ~ x", d).fit_regularized(alpha=1), "regularised"),
        (lambda d, p: smf.logit("high ~ x", d).fit_regularized(disp=0), "regularised"),
        (lambda d, p: smf.glm("y ~ x", d).fit_constrained("x = 1"), "constrained"),
    ],
)
def test_other_results_are_refused(data, panel, make, message):
    with pytest.raises(TypeError, match=message):
        spatial_hac(make(data, panel), GRID, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distance": "correlation"}, "cannot use distance='correlation'"),
        ({"distance": distance.euclidean("rows")}, "no column 'rows'. Did you mean"),
        ({"distance": np.ones((100, 100))}, "has no labels but the data do"),
        ({"target": "X"}, "target 'X' is not a coefficient. Did you mean 'x'"),
        ({"plugin_model": "sar"}, "Unknown plugin_model 'sar'"),
        ({"bandwidth": 2, "target": "x"}, "target is used only with bandwidth='auto'"),
        ({"reps": 99}, "reps is used only with a bootstrap"),
        ({"bootstrap": "pairs"}, "Unknown bootstrap 'pairs'"),
        ({"bootstrap": "iid", "reps": 5}, "reps must be an integer of at least 19"),
        ({"entity": 3}, "entity must be a column's name"),
    ],
)
def test_option_errors(fitted, options, message):
    with pytest.raises(ValueError, match=message):
        spatial_hac(fitted, **{"distance": GRID} | options)


def test_data_errors(data, fitted):
    with pytest.raises(ValueError, match="linear models, not for a Logit"):
        spatial_hac(smf.logit("high ~ x", data).fit(disp=0), GRID, bootstrap="wild")
    with pytest.raises(ValueError, match="entity is missing in the rows 'p0'"):
        spatial_hac(fitted, GRID, entity=data["row"].mask(data.index == "p0"))
    with pytest.raises(ValueError, match="fits every row exactly"):
        spatial_hac(smf.ols("y ~ x", data[:2]).fit(), GRID)
    with pytest.raises(ValueError, match="limit of 1,000,000 draws"):
        spatial_hac(fitted, GRID, 2, bootstrap="iid", reps=10**12)
    emptied = smf.ols("y ~ x", data).fit()
    emptied.remove_data()
    with pytest.raises(ValueError, match="removed by remove_data"):
        spatial_hac(emptied, GRID)


def test_row_numbers_are_not_taken_for_an_id_column(data):
    flat = data.reset_index(drop=True).assign(id=np.arange(100)[::-1])
    fitted, places = smf.ols("y ~ x", flat).fit(), flat.set_index("id")[AXES]
    with pytest.raises(ValueError, match="entity='id'"):
        spatial_hac(fitted, distance.euclidean(places), 3)
    by_id = spatial_hac(fitted, distance.euclidean(places), 3, entity="id")
    np.testing.assert_allclose(by_id.bse, spatial_hac(fitted, GRID, 3).bse)


def test_data_that_changed_since_the_distance_or_the_fit(data):
    flat = data.reset_index(drop=True)
    renumbered = smf.ols("y ~ x", flat.iloc[20:].reset_index(drop=True)).fit()
    with pytest.warns(DataWarning, match="filtered and renumbered"):
        spatial_hac(renumbered, distance.euclidean(flat[AXES]), 3)
    fitted = smf.ols("y ~ x", flat).fit()
    flat[:] = flat.sort_values("x").to_numpy()
    with pytest.raises(ValueError, match="has changed since the fit"):
        spatial_hac(fitted, GRID, 3)


def test_a_bandwidth_in_other_units_warns(data):
    with pytest.warns(InferenceWarning, match="far beyond the largest distance"):
        spatial_hac(smf.ols("y ~ x", data).fit(), GRID, 200)


def test_the_schemes_draw_what_they_say():
    resid, places = np.array([1.0, 2, 4, -3, -9, 11]), np.array([0, 0, 1, 1, 2, 2])
    model = bootstrap.LinearModel(None, None, resid, resid[:, None])
    wild, iid = (
        bootstrap.SCHEMES[name](model, places, np.random.default_rng(0), 2000)
        for name in ("wild", "iid")
    )
    signs = wild / resid[:, None]
    assert set(signs.flat) == {-1, 1} and (signs[::2] == signs[1::2]).all()
    np.testing.assert_allclose(np.corrcoef(signs[::2]), np.eye(3), atol=0.1)
    values, counts = np.unique(iid, return_counts=True)
    np.testing.assert_allclose(values, np.sort(resid - resid.mean()))
    np.testing.assert_allclose(counts, 2000, rtol=0.1)
