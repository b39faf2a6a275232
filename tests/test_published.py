"""Real data against other programs and the papers' tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.support import model

BOTH = " + EntityEffects + TimeEffects"
CIGAR = "np.log(sales) ~ np.log(price/cpi) + np.log(ndi/cpi)"
DIVORCE = "div_rate_rev02 ~ " + " + ".join(f"dyn_uni{k}" for k in range(2, 10))
CONTROLS = "percent_foreign + percent_male + percent_female_mfg + log_pop_density"


@pytest.fixture(scope="module")
def cigar(shared_csv):
    return shared_csv("cigar.csv").set_index(["state", "year"])


# Several R and Matlab packages agree on these to ten digits. The fit without effects
# has a worse local minimum, at 2.786776.
@pytest.mark.parametrize(
    ("effects", "n_factors", "params", "ssr"),
    [
        (BOTH, 1, [-0.6378383801447921, 0.46076882211807385], 2.052418821529796),
        (BOTH, 2, [-0.47878831084004664, 0.4020171709894109], 1.2517474142682115),
        ("", 2, [-0.6342907921504818, 0.44017291484771476], 2.0502380842924595),
    ],
)
def test_cigar(cigar, effects, n_factors, params, ssr):
    result = model(cigar, CIGAR + effects, n_factors).fit()
    assert_allclose(result.params_uncorrected, params, rtol=0, atol=1e-8)
    assert result.ssr == pytest.approx(ssr, abs=1e-8)


def test_cigar_unbalanced(cigar):
    """A multi-start minimum, at which R's fect also stays."""
    data = cigar.query("(state * 7 + year * 3) % 10 != 0")
    result = model(data, CIGAR + BOTH).fit("hr")
    assert_allclose(result.params, [-0.48752727411805896, 0.37561831659076733], 0, 1e-7)
    assert result.ssr == pytest.approx(1.1173045713330296, abs=1e-7)


def test_cigar_inference_equals_moon_and_weidners_program(cigar):
    """LS_factor (2013) on two-way demeaned data, with no degrees-of-freedom factor."""
    data = np.log(cigar[["sales", "price", "ndi"]].div(cigar["cpi"], axis=0))
    data["sales"] = np.log(cigar["sales"])
    for level in ("state", "year"):
        data -= data.groupby(level).transform("mean")
    demeaned, absorbed = model(data, "sales ~ price + ndi"), model(cigar, CIGAR + BOTH)
    plain = {"debiased": False, "auto_df": False, "count_effects": False}
    one_lag = {"time_bandwidth": 1, "bias_kernel": "rectangular"}
    for built in (demeaned, absorbed):
        for value, expected in [
            (
                built.fit("unadjusted", **plain).bse,
                [0.02338174199891446, 0.031038275703153234],
            ),
            (
                built.fit("robust", **plain).bse,
                [0.025496875654235293, 0.06310608737203725],
            ),
            (
                built.fit("hr", bias_correction="shac", bias_bandwidth=0).bias,
                [-0.002078202224539612, 0.00290639586142453],
            ),
            (
                built.fit("hr", bias_correction="serial", time_bandwidth=0).bias,
                [0.00034918233046161, -0.001615366290498616],
            ),
            (
                built.fit("hr", bias_correction="serial", **one_lag).bias,
                [0.00200533760591936, -0.0017878333746311086],
            ),
            (
                built.fit("hr", bias_correction="bai").params,
                [-0.47705929094597666, 0.4007261414184726],
            ),
        ]:
            assert_allclose(value, expected, rtol=0, atol=1e-8)
    dynamic = demeaned.fit("hr", bias_correction="dynamic", dynamic_lags=1)
    assert_allclose(
        dynamic.bias, [0.0013621960766364923, 0.0035366323933631334], 0, 1e-8
    )


def test_gong_and_kim_table_2(shared_csv):
    data = shared_csv("divorce.csv").set_index(["st", "year"])
    additive = model(data, DIVORCE + BOTH, 0, entity_trends=1).fit("hr")
    trend = pd.Series(range(1, 34), range(1956, 1989))
    built = model(data, DIVORCE + " + TimeEffects", 10, known_factors=trend)
    for result, published, tolerance in [
        (additive, [95, 159, 91, 157, 67, 52, 93, 222], 0.002),
        (built.fit("hr"), [108, 228, 193, 168, 97, 60, 33, 117], 0.002),
        (built.fit("gls"), [88, 209, 171, 167, 99, 47, 42, 101], 0.002),
    ]:
        assert_allclose(result.params, np.divide(published, 1000), 0, tolerance)
    # The paper gives no bandwidths, so only the correction's pattern and size compare.
    theirs = np.array([7, 15, 19, 30, 35, 39, 38, 38]) / 1000
    ours = built.fit("shac").bias.to_numpy()
    assert (ours > 0).all() and np.corrcoef(ours, theirs)[0, 1] > 0.8
    assert 0.5 < ours.sum() / theirs.sum() < 2


@pytest.fixture(scope="module")
def mortality(shared_csv):
    return shared_csv("mortality.csv").set_index(["municipality", "year"])


def test_gong_and_kim_table_3_column_5(mortality):
    formula = f"np.exp(log_u5_MR) ~ water + sewerage + itx + {CONTROLS} + TimeEffects"
    additive = model(mortality, formula, 0, entity_trends=1).fit("hr")
    assert_allclose(additive.params[:3], [5.555, -3.922, -13.530], 0, 0.02)
    trend = pd.Series(range(1, 42), range(1880, 1921))
    result = model(mortality, formula, 3, known_factors=trend).fit("hr")
    assert_allclose(result.params[:3], [5.580, -2.935, -11.595], 0, 0.2)


@pytest.mark.parametrize(
    ("treatments", "shac", "gls", "gls_errors"),
    [
        ("water", [-1.512], [-1.278], [1.667]),
        ("sewerage", [-4.020], [-3.220], [1.263]),
        ("water + sewerage", [-1.942, -3.954], [-2.418, -3.092], [1.560, 1.291]),
        ("itx", [-7.282], [-5.608], [1.631]),
        (
            "water + sewerage + itx",
            [5.111, -2.997, -11.058],
            [3.126, -2.701, -7.698],
            [3.064, 1.307, 3.378],
        ),
    ],
)
def test_gong_and_kim_table_3_panels_c_and_d(
    mortality, treatments, shac, gls, gls_errors
):
    """Their data differ slightly from the public file: panel B is 0.2 away too."""
    formula = f"np.exp(log_u5_MR) ~ {treatments} + {CONTROLS} + TimeEffects"
    trend = pd.Series(range(1, 42), range(1880, 1921))
    built = model(mortality, formula, 3, known_factors=trend)
    for name, published in (("shac", shac), ("gls", gls)):
        result = built.fit(name)
        gaps = (result.params[: len(shac)] - published) / gls_errors
        assert (gaps.abs() < 0.25).all()
    assert_allclose(result.bse[: len(gls)], gls_errors, 0.1)


@pytest.mark.parametrize(
    ("treatments", "published"),
    [
        ("water", [-0.060]),
        ("sewerage", [-0.052]),
        ("water + sewerage", [-0.051, -0.042]),
        ("itx", [-0.151]),
        ("water + sewerage + itx", [0.126, -0.003, -0.262]),
    ],
)
def test_mortality_table_of_gongs_slides(mortality, treatments, published):
    formula = f"log_u5_MR ~ {treatments} + {CONTROLS}{BOTH}"
    result = model(mortality, formula, 3).fit("hr")
    assert_allclose(result.params[: len(published)], published, 0, 0.003)


def test_wolfers_on_the_unbalanced_panel(shared_csv):
    data = shared_csv("divorce_unbalanced.csv").query("year <= 1988")
    since = data["year"] - data["lfdivlaw"]
    data = data.assign(step=np.where(since >= 0, np.minimum(since // 2, 7), -1))
    formula = "div_rate ~ 1 + C(step)" + BOTH
    result = model(data, formula, 0, entity="st", time="year", weights="stpop").fit(
        "robust"
    )
    published = [0.267, 0.210, 0.164, 0.158, -0.121, -0.324, -0.461, -0.507]
    assert result.nobs == 1631
    assert_allclose(result.params[1:], published, 0, 0.0005)
