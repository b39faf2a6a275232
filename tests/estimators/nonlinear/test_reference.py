"""The public models against other programs."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from ifepanel import PanelLogit, PanelProbit

PAIRS = pytest.mark.parametrize(
    ("ours", "theirs"), [(PanelProbit, smf.probit), (PanelLogit, smf.logit)]
)
NAMES = ["x", "z", "d"]
# Time effects are many parameters for so small a panel, and the models say so.
OVERFITTED = pytest.mark.filterwarnings("ignore:The correction changes")

# From the R packages bife and alpaca, which agree to 3e-10. Columns: coefficient,
# its standard error, average effect, its standard error.
BIFE_UNCORRECTED = [
    [-0.714489323050864, 0.0562418210433505, -0.0927848117148821, 0.00772801179126793],
    [-0.411481850876214, 0.0515527139975061, -0.0534357405015032, 0.00711650917617804],
    [-0.129878255913711, 0.0415478696452706, -0.0168662135766486, 0.00599520681901624],
    [-0.241776615303641, 0.0541723057616241, -0.0313975268828654, 0.0074787595627308],
    [0.23198323050583, 0.0375353094543508, 0.0301257410979691, 0.0052585204039099],
    [-0.00288471759002479, 0.000498952275266683, -3.74614385136e-4, 7.01490379723e-05],
]
BIFE_ANALYTICAL = [
    [-0.630901428563379, 0.0555075938001104, -0.101555586717332, 0.00758184623514457],
    [-0.363549223004913, 0.0511327805728867, -0.0585201633272022, 0.00705713898673288],
    [-0.114986985377799, 0.0413488898659231, -0.0185093427217157, 0.00595119806761269],
    [-0.213964297713274, 0.0536615731437316, -0.0344416240113975, 0.00737637630333023],
    [0.205280226995208, 0.0373054981230348, 0.0330437576301528, 0.00523499572413702],
    [-0.00255207350721844, 0.000496157397965411, -4.10804779697e-4, 6.98605557035e-05],
]


@pytest.fixture(scope="module")
def psid(shared_csv):
    return PanelProbit.from_formula(
        "LFP ~ KID1 + KID2 + KID3 + np.log(INCH) + AGE + I(AGE**2) + EntityEffects",
        shared_csv("psid.csv").set_index(["ID", "TIME"]),
    )


def test_psid_uncorrected(psid):
    result = psid.fit(bias_correction=False)
    margins = result.get_margeff()
    found = np.column_stack([result.params, result.bse, margins.params, margins.bse])
    assert_allclose(found, BIFE_UNCORRECTED, rtol=1e-6)
    assert result.nobs == 5976
    assert_allclose(result.deviance, 6058.87510160076, rtol=1e-10)


def test_psid_analytical(psid):
    result = psid.fit(bias_correction="analytical")
    margins = result.get_margeff()
    # The reference averages its bias term over the rows in the fit, but the effects
    # over all rows. Rescaling ours in that way gives its numbers.
    index = result.predict(which="linear")
    plug_in = result.params * np.exp(-(index**2) / 2).mean() / np.sqrt(2 * np.pi)
    rescaled = plug_in + (margins.params - plug_in) * margins.nobs / result.nobs
    found = np.column_stack([result.params, result.bse, rescaled, margins.bse])
    assert_allclose(found, BIFE_ANALYTICAL, rtol=1e-6)


def dummy_fit(theirs, frame, extra=""):
    frame = frame[frame.groupby("id")["y"].transform("nunique") == 2].reset_index()
    return theirs(f"y ~ 0 + C(id) + x + z + d {extra}", frame).fit(disp=0, tol=1e-12)


@PAIRS
@pytest.mark.parametrize("time_effects", [False, True])
def test_fit_equals_statsmodels_with_dummies(data, movers, ours, theirs, time_effects):
    model = ours(data["y"], data[NAMES], time_effects=time_effects)
    result = model.fit(False, cov_type="observed")
    expected = dummy_fit(theirs, data, "+ C(year)" * time_effects)
    assert_allclose(result.params, expected.params[NAMES])
    assert_allclose(result.cov_params(), expected.cov_params().loc[NAMES, NAMES])
    assert_allclose(result.pvalues, expected.pvalues[NAMES])
    assert_allclose(result.conf_int(), expected.conf_int().loc[NAMES])
    for name in ("llf", "aic", "bic", "nobs", "df_resid"):
        assert_allclose(getattr(result, name), getattr(expected, name))
    assert_allclose(
        result.llnull, theirs("y ~ C(id)", movers.reset_index()).fit(disp=0).llf
    )
    effects = result.effects_by_entity
    assert_allclose(effects[np.isfinite(effects)], expected.params.filter(like="C(id)"))
    if time_effects:
        assert_allclose(
            result.effects_by_period, [0, *expected.params.filter(like="year")]
        )
    assert_allclose(result.predict()[movers.index], expected.predict())
    assert_allclose(result.fittedvalues[movers.index], expected.fittedvalues)
    assert_allclose(result.resid[movers.index], expected.resid_response)


def test_expected_information_is_statsmodels_glm(data):
    def glm(formula, frame):
        family = sm.families.Binomial(sm.families.links.Probit())
        return smf.glm(formula, frame, family=family)

    result = PanelProbit(data["y"], data[NAMES]).fit(False)
    assert_allclose(result.bse, dummy_fit(glm, data).bse[NAMES], rtol=1e-6)


@PAIRS
@pytest.mark.parametrize("dummy", [False, True])
def test_average_effects_equal_statsmodels(data, movers, ours, theirs, dummy):
    result = ours(data["y"], data[NAMES]).fit(False, cov_type="observed")
    found = result.get_margeff(dummy=dummy).summary_frame()
    expected = dummy_fit(theirs, data).get_margeff(dummy=dummy).summary_frame()
    assert found.columns.equals(expected.columns)
    share, columns = len(movers) / len(data), ["dy/dx", "Std. Err."]
    assert_allclose(found[columns], share * expected.loc[NAMES, columns], rtol=1e-6)


@PAIRS
@pytest.mark.parametrize("time_effects", [False, True])
@pytest.mark.parametrize("balanced", [False, True])
@OVERFITTED
def test_jackknife_equals_refitting(
    data, complete, ours, theirs, time_effects, balanced
):
    data = complete if balanced else data
    years = data.index.get_level_values("year")
    varies = (data.groupby("id")["y"].transform("nunique") == 2).to_numpy()

    def estimates(frame):
        fit = dummy_fit(theirs, frame, "+ C(year)" * time_effects)
        density = fit.model.pdf(fit.fittedvalues.to_numpy()).sum() / len(frame)
        return np.outer([1, density], fit.params[NAMES])

    expected = 6 * estimates(data)
    for year in range(2001, 2007):
        rest = years != year
        shares = [[5 / 6]] if balanced else [[rest[varies].mean()], [rest.mean()]]
        expected -= shares * estimates(data[rest])
    result = ours(data["y"], data[NAMES], time_effects=time_effects).fit("jackknife")
    assert_allclose([result.params, result.get_margeff().params], expected, rtol=1e-6)


@OVERFITTED
def test_effects_after_the_jackknife_maximize_the_likelihood(movers):
    result = PanelLogit(movers["y"], movers[NAMES], time_effects=True).fit("jackknife")
    score = movers["y"] - result.predict()
    for level in ("id", "year"):
        assert_allclose(score.groupby(level).sum(), 0, atol=1e-9)
