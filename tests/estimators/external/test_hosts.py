"""Far-apart groups under a rectangular kernel are each library's own clusters."""

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.api as sm
from linearmodels import iv, panel
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from statsmodels.discrete import truncated_model
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel
from statsmodels.sandbox.regression import gmm
from statsmodels.stats.sandwich_covariance import S_crosssection
from statsmodels.tools.numdiff import approx_hess

import ifepanel
from ifepanel import InferenceWarning, SuppliedScores, distance, simulate, spatial_hac

pytestmark = pytest.mark.filterwarnings("ignore")
PLAIN = {"debiased": False, "auto_df": False, "count_effects": False}
BOTH = " + EntityEffects + TimeEffects"


def make():
    rng = np.random.default_rng(0)
    data = simulate.kim_panel(49, 10, n_regressors=2, rng=0).data
    n, x = len(data), data["x1"]
    noise = rng.normal(size=(3, n))
    return data.assign(
        far=1000.0 * data["row"],
        z1=x + noise[0],
        z2=x + noise[1],
        w=rng.uniform(0.5, 2, n),
        n=rng.poisson(rng.gamma(3, np.exp(x / 4))) * (rng.random(n) < 0.8),
        b=1 * (x + noise[2] > 0),
        level=np.digitize(x + noise[2], [-1, 0.5]) * 2 + 3,
        share=rng.beta(3, 4, n),
    )


PANEL = make()
FLAT = PANEL.reset_index().sample(frac=1, random_state=0)
X = sm.add_constant(FLAT[["x1", "x2"]])
PLACES = distance.euclidean(FLAT[["far", "column"]])


def far_apart(fitted, places=PLACES, **options):
    return spatial_hac(fitted, places, 10, "rectangular", **options)


@pytest.mark.parametrize(
    "model",
    [
        sm.GLS(FLAT["y"], X, sigma=FLAT["w"]),
        sm.GLS(FLAT["y"], X, sigma=toeplitz(0.4 ** np.arange(len(X)))),
        sm.Poisson.from_formula("n ~ x1", FLAT, exposure=FLAT["w"]),
        sm.NegativeBinomial.from_formula("n ~ x1", FLAT),
        sm.NegativeBinomialP(FLAT["n"], X),
        sm.GeneralizedPoisson(FLAT["n"], X),
        sm.ZeroInflatedNegativeBinomialP.from_formula("n ~ x1", FLAT),
        sm.MNLogit.from_formula("level ~ x1", FLAT),
        truncated_model.TruncatedLFPoisson(FLAT["n"], X),
        OrderedModel.from_formula("level ~ x1 + x2", FLAT),
        BetaModel.from_formula("share ~ x1", FLAT),
    ],
    ids=lambda model: type(model).__name__,
)
def test_statsmodels(model):
    used = FLAT.query("n > 0") if hasattr(model, "trunc") else FLAT
    groups = {"groups": used["row"].to_numpy(), "use_correction": False}
    options = {} if isinstance(model, sm.GLS) else {"disp": 0, "maxiter": 500}
    expected = model.fit(cov_type="cluster", cov_kwds=groups, **options)
    for places in [PLACES] + [distance.euclidean(["far", "column"])] * hasattr(
        model.data, "frame"
    ):
        result = far_apart(expected, places)
        assert_allclose(result.cov, expected.cov_params(), 1e-5, 1e-10)
        assert_allclose(result.bse, np.ravel(expected.bse, "F"), 1e-5)
    if type(model) in (sm.MNLogit, sm.NegativeBinomial):
        margins = far_apart(model.fit(**options)).get_margeff()
        assert_allclose(margins.margeff_se, expected.get_margeff().margeff_se, 1e-5)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", [iv.IVGMM, iv.IVGMMCUE, iv.IVLIML, iv.AbsorbingLS])
def test_linearmodels_in_flat_tables(kind, weighted):
    data = FLAT.assign(y=FLAT["y"].mask(FLAT.index == 7))
    weights = data["w"] if weighted else None
    if kind is iv.AbsorbingLS:
        absorbed = data[["entity", "time"]].astype("category")
        model = kind(data["y"], X, absorb=absorbed, weights=weights)
    else:
        model = kind.from_formula("y ~ 1 + x2 + [x1 ~ z1 + z2]", data, weights=weights)
    expected = model.fit(cov_type="clustered", clusters=data.dropna()["row"])
    assert_allclose(far_apart(expected).cov, expected.cov, 1e-8)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "kind",
    [panel.PooledOLS, panel.RandomEffects, panel.BetweenOLS, panel.FirstDifferenceOLS],
)
def test_linearmodels_panels(kind, weighted):
    data = PANEL.sample(frac=0.9, random_state=0).sort_index()
    formula = "y ~ x1 + x2" + " + 1" * (kind is not panel.FirstDifferenceOLS)
    model = kind.from_formula(formula, data, weights=data["w"] if weighted else None)
    expected = model.fit(cov_type="clustered", clusters=data[["row"]], debiased=False)
    result = far_apart(model.fit(), distance.euclidean(PANEL[["far", "column"]]))
    assert_allclose(result.cov, expected.cov, 1e-8)


def test_gmm_and_supplied_scores():
    z, groups = sm.add_constant(FLAT[["x2", "z1", "z2"]]), FLAT["row"].to_numpy()
    fitted = gmm.LinearIVGMM(FLAT["y"], X, z).fit(maxiter=2, optim_args={"disp": 0})
    moments = z.mul(FLAT["y"] - X @ fitted.params, axis=0)
    gradient = (z.T @ X).to_numpy()
    bread = np.linalg.solve(
        gradient.T @ fitted.weights @ gradient, gradient.T @ fitted.weights
    )
    expected = bread @ S_crosssection(moments.to_numpy(), groups) @ bread.T
    assert_allclose(far_apart(fitted).cov, expected, 1e-5)
    labelled = pd.DataFrame(bread, X.columns, z.columns).iloc[::-1, ::-1]
    params = pd.Series(fitted.params, X.columns)
    for given in (bread, labelled):
        supplied = SuppliedScores(params, moments.sort_index(), given)
        assert_allclose(far_apart(supplied).cov, expected)
    bare = SuppliedScores(params.to_numpy(), moments.to_numpy(), bread)
    places = distance.euclidean(FLAT[["far", "column"]].to_numpy())
    assert_allclose(far_apart(bare, places).cov, expected)
    two_stage = iv.IV2SLS(FLAT["y"], X[["const", "x2"]], X["x1"], z[["z1", "z2"]]).fit()
    found = far_apart(gmm.IV2SLS(FLAT["y"], X, z).fit()).bse
    assert_allclose(found[two_stage.params.index], far_apart(two_stage).bse)
    with pytest.warns(InferenceWarning, match="do not sum to zero"):
        far_apart(SuppliedScores(fitted.params, moments + 1, bread))
    for scores, given, message in [
        (moments, bread.T, "a row for each of the 3 params"),
        (moments.mask(moments > 3), bread, "scores must be finite"),
        (moments, labelled.rename(str.upper), "bread is labelled"),
    ]:
        with pytest.raises(ValueError, match=message):
            far_apart(SuppliedScores(params, scores, given))


@pytest.mark.parametrize(
    ("function", "formula", "options"),
    [
        ("feols", "y ~ x1 + x2 | entity + time", {"weights": "w"}),
        ("feols", "y ~ x2 | time | x1 ~ z1 + z2", {}),
        ("fepois", "n ~ x1 | entity", {}),
        ("feglm", "b ~ x1", {"family": "probit"}),
    ],
)
def test_pyfixest(function, formula, options):
    data = FLAT.assign(
        x1=FLAT["x1"].mask(FLAT.index == 7), n=FLAT["n"] * (FLAT["entity"] > 0)
    )
    ssc = pf.ssc(k_adj=False, G_adj=False)
    fitted = getattr(pf, function)(
        formula, data, vcov={"CRV1": "row"}, ssc=ssc, **options
    )
    numbered = data[["far", "column"]].reset_index(drop=True).add_suffix("_")
    by_entity = distance.euclidean(PANEL[["far", "column"]].groupby("entity").first())
    for result in (
        far_apart(fitted, distance.euclidean(["far", "column"])),
        far_apart(fitted),
        far_apart(fitted, distance.euclidean(numbered)),
        far_apart(fitted, distance.euclidean(numbered.to_numpy())),
        far_apart(fitted, by_entity, entity="entity"),
        far_apart(fitted, by_entity, entity=data["entity"]),
    ):
        assert_allclose(result.bse, fitted.se(), 1e-8)
    assert "Locations" in str(result.summary)
    with pytest.raises(ValueError, match="not in the order of the model's data"):
        far_apart(fitted, distance.euclidean(data[["far", "column"]].sort_index()))
    with pytest.raises(ValueError, match="forgets the data's index"):
        far_apart(fitted, distance.euclidean(data[["far", "column"]].add_suffix("_")))


@pytest.mark.parametrize(
    ("kind", "formula", "built", "options"),
    [
        ("PanelIFE", "y ~ 1 + x1" + BOTH, {"n_factors": 1}, {"bias_correction": "bai"}),
        ("PanelIFE", "y ~ x1" + BOTH, {"n_factors": 1}, {"method": "damped"}),
        ("PanelIFE", "y ~ x1" + BOTH, {"n_factors": 1}, {"method": "gls"}),
        ("PanelCCE", "y ~ x1", {}, {"method": "mean_group"}),
        ("PanelIV", "y ~ [x1 ~ z1 + z2]" + BOTH, {}, {}),
        ("PanelPoisson", "n ~ x1" + BOTH, {"weights": "w"}, {}),
        ("PanelLogit", "b ~ x1" + BOTH, {}, {"bias_correction": "analytical"}),
    ],
)
def test_our_own_results(kind, formula, built, options):
    model = getattr(ifepanel, kind).from_formula(formula, PANEL, **built)
    expected = model.fit(cov_type="clustered", clusters="row", **PLAIN, **options)
    fitted = (
        model.fit("gls") if options.get("method") == "gls" else model.fit(**options)
    )
    result = far_apart(fitted, distance.euclidean(["far", "column"]))
    assert_allclose(result.cov, expected.cov, 1e-6, 1e-12)
    assert_allclose(result.params, fitted.params)


def test_pyfixest_counts_its_effects_whatever_its_own_covariance():
    data = FLAT.assign(b=FLAT["b"] * (FLAT["entity"] > 2))
    varying = data[data.groupby("entity")["b"].transform("nunique") == 2]
    for vcov in ("iid", {"CRV1": "entity"}):
        linear = pf.feols("y ~ x1 | entity + time", data, vcov=vcov)
        logit = pf.feglm("b ~ x1 | entity", data, "logit", vcov=vcov)
        assert far_apart(linear).df_resid == len(data) - 49 - 10
        assert far_apart(logit).df_resid == len(varying) * 9 // 10 - 1


def test_a_double_bootstrap_and_average_effects():
    model = ifepanel.PanelLogit.from_formula("b ~ x1 + EntityEffects", PANEL)
    places = distance.euclidean(["far", "column"])
    plain = model.fit(reps=19)
    result = far_apart(model.fit(reps=19, double_bootstrap=True, inner_reps=2), places)
    assert_allclose(result.bse, far_apart(plain, places).bse)
    for call in (result.get_margeff, lambda: far_apart(plain.get_margeff(), places)):
        with pytest.raises(TypeError, match="cov_type='phac'"):
            call()


def test_a_failed_fit():
    fitted = sm.Poisson(FLAT["n"], X).fit(disp=0)
    fitted._results.params[:] = np.nan
    with pytest.raises(ValueError, match="The fit has failed"):
        far_apart(fitted)


def test_a_loss_matrix_and_a_bandwidth_for_each_element():
    data = simulate.kim_cross_section(225, rho=0.8, psi=0.3, rng=0).data
    fitted, grid = (
        sm.OLS.from_formula("y ~ x", data).fit(),
        distance.euclidean(["row", "column"]),
    )

    def width(**options):
        return spatial_hac(fitted, grid, **options).cov_kwds["bandwidth"]

    each = spatial_hac(fitted, grid, "each")
    widths = each.cov_kwds["bandwidth"]
    for name in fitted.params.index:
        alone = spatial_hac(fitted, grid, target=name)
        assert_allclose(widths.loc[name, name], alone.cov_kwds["bandwidth"], 1e-4)
        assert_allclose(each.bse[name], alone.bse[name], 1e-4)
    assert_allclose(width(loss=np.diag([0, 0, 0, 1])), width(target="x"), 1e-4)
    assert_allclose(
        width(loss=pd.DataFrame(5, ["x"], ["Intercept"])), widths.iloc[0, 1], 1e-4
    )
    assert width(target="x") < width(loss=np.eye(4)) < width(target="Intercept")
    for options in (
        {"loss": -np.eye(2)},
        {"loss": np.eye(3)},
        {"loss": 1, "target": "x"},
    ):
        with pytest.raises(ValueError, match="loss"):
            width(**options)


def test_zero_inflated_poisson_has_the_curvature_of_its_likelihood():
    """statsmodels' own Hessian, and so its clusters, leave out the cross terms."""
    fitted = sm.ZeroInflatedPoisson(FLAT["n"], X).fit(disp=0, maxiter=500)
    params = fitted.params.to_numpy()
    bread = np.linalg.inv(approx_hess(params, fitted.model.loglike))
    middle = S_crosssection(fitted.model.score_obs(params), FLAT["row"].to_numpy())
    assert_allclose(far_apart(fitted).cov, bread @ middle @ bread, 1e-4)


@pytest.mark.parametrize("periods", [4, 7, 10])
@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        (sm.GLM, "n ~ x1", {"family": sm.families.Poisson()}),
        (iv.IVLIML, "y ~ 1 + [x1 ~ z1 + z2]", {}),
    ],
)
def test_a_square_of_the_year_needs_no_centring(kind, formula, options, periods):
    def errors(origin):
        data = FLAT[FLAT["time"] < periods].assign(t=FLAT["time"] + origin)
        fitted = kind.from_formula(f"{formula} + t + I(t**2)", data, **options).fit()
        found = far_apart(fitted).bse
        return found[found.index.str.match("x1|I[(]")]

    assert_allclose(errors(2010.0), errors(0.0), 1e-2)


def test_collinear_likelihoods_warn_and_keep_the_other_errors():
    def fit(formula):
        return sm.GLM.from_formula(formula, FLAT, family=sm.families.Poisson()).fit()

    with pytest.warns(InferenceWarning, match="collinear"):
        found = far_apart(fit("n ~ x1 + x2 + I(0.3 * x2 + 7)"))
    assert_allclose(found.bse["x1"], far_apart(fit("n ~ x1 + x2")).bse["x1"])


@pytest.mark.parametrize("scale", [1e-7, 1, 1e7])
def test_nonlinear_moments_in_any_units(scale):
    class Exponential(gmm.GMM):
        def momcond(self, params):
            return self.instrument * (self.endog - np.exp(self.exog @ params))[:, None]

    peer, units = sm.Poisson(FLAT["n"], X).fit(disp=0), np.array([1, scale, 1])
    fitted = Exponential(FLAT["n"], X * units, X).fit(
        peer.params / units, maxiter=1, optim_method="nm", optim_args={"disp": 0}
    )
    assert_allclose(far_apart(fitted).bse * units, far_apart(peer).bse, 1e-5)


@pytest.mark.parametrize("kind", ["freq_weights", "var_weights"])
def test_rows_without_weight_count_for_nothing(kind):
    def fit(data):
        family, weights = sm.families.Poisson(), {kind: data["b"]}
        return sm.GLM.from_formula("n ~ x2", data, family=family, **weights).fit()

    assert_allclose(far_apart(fit(FLAT)).cov, far_apart(fit(FLAT.query("b > 0"))).cov)


def test_our_own_entity_effects_use_no_freedom():
    model = ifepanel.PanelIFE.from_formula("y ~ x1 + EntityEffects", PANEL, n_factors=0)
    expected = model.fit("clustered", cluster_entity=True, debiased=True)
    found = spatial_hac(
        expected, distance.euclidean(["far", "column"]), 0, debiased=True
    )
    assert_allclose(found.bse, expected.bse)


def test_a_table_does_not_deny_effects_or_corrections():
    logit = ifepanel.PanelLogit.from_formula("b ~ x1 + EntityEffects", PANEL)
    own, places = logit.fit("analytical"), distance.euclidean(["far", "column"])
    hosts = [own, pf.feols("y ~ x1 | entity", FLAT)]
    results = [far_apart(host, places) for host in hosts]
    assert_allclose(results[0].params_uncorrected, own.params_uncorrected)
    table = ifepanel.compare(results).as_frame()
    assert table.loc["Entity effects"].tolist() == ["Yes", ""]
    assert table.loc["Time effects"].tolist() == ["No", ""]
    assert table.loc["entity effects"].tolist() == ["", "Yes"]
    assert table.loc["Bias correction"].tolist() == ["analytical", ""]


def test_a_base_group_of_zeros_leaves_the_slope_its_error():
    base = FLAT["column"] == 0
    data = FLAT.assign(n=FLAT["n"] * ~base, x1=FLAT["x1"] + 2 * base)
    found, expected = (
        far_apart(
            sm.GLM.from_formula(
                "n ~ x1 + C(column)", rows, family=sm.families.Poisson()
            ).fit()
        )
        for rows in (data, data[~base])
    )
    assert_allclose(found.bse["x1"], expected.bse["x1"], 1e-5)


def test_a_bandwidth_for_each_element_warns_of_uncentred_regressors():
    fitted = sm.OLS.from_formula("y ~ I(x1 + 2000)", FLAT).fit()
    with pytest.warns(InferenceWarning, match="Centre the regressors"):
        spatial_hac(fitted, distance.euclidean(["row", "column"]), "each")


def test_moments_that_jump_have_no_gradient():
    class Mean(gmm.GMM):
        def momcond(self, params):
            return self.instrument * (self.endog - self.exog @ params)[:, None]

    fitted = Mean(FLAT["y"], X, X).fit(np.zeros(3), maxiter=1, optim_args={"disp": 0})
    # statsmodels itself fails on most samples of a median regression.
    smooth = fitted.model.momcond
    fitted.model.momcond = lambda params: np.sign(smooth(params))
    with pytest.raises(ValueError, match="do not change smoothly"):
        far_apart(fitted)
