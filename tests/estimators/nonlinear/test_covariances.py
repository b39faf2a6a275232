"""The shared covariance types on probit and logit, against statsmodels with dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from ifepanel import (
    InferenceWarning,
    PanelLogit,
    PanelPoisson,
    PanelProbit,
    distance,
    simulate,
)
from tests.support import make_panel

DATA = make_panel(30, 12, missing=0.15)
DATA["b"] = 1 * (
    0.6 * (DATA["x1"] - DATA["x2"]) > np.random.default_rng(1).normal(size=len(DATA))
)
DATA.loc["e004", "b"], DATA.loc["e017", "b"] = 0, 1
DATA["place"] = 100.0 * DATA["region"]
VARYING = DATA[DATA.groupby("id")["b"].transform("std") > 0]
ENTITY, PERIOD = (
    pd.factorize(VARYING.index.get_level_values(k), True)[0] for k in (0, 1)
)
REGION = VARYING["region"].to_numpy()
PLAIN = {"use_correction": False}
PAIRS = {
    "robust": ({"cov_type": "robust"}, "HC0", {}),
    "entity": (
        {"cov_type": "clustered", "cluster_entity": True},
        "cluster",
        PLAIN | {"groups": ENTITY},
    ),
    "corrected": (
        {"cov_type": "clustered", "clusters": "region"}
        | {"debiased": True, "group_debias": True, "auto_df": False},
        "cluster",
        {"groups": REGION},
    ),
    "two-way": (
        {"cov_type": "clustered", "cluster_entity": True, "cluster_time": True},
        "cluster",
        PLAIN | {"groups": np.column_stack([ENTITY, PERIOD])},
    ),
    "kernel": (
        {"cov_type": "kernel", "bandwidth": 3},
        "hac-groupsum",
        PLAIN | {"time": PERIOD, "maxlags": 3},
    ),
    "conley": (
        {"cov_type": "conley", "distance": distance.euclidean("place"), "bandwidth": 1},
        "cluster",
        PLAIN | {"groups": REGION * 100 + PERIOD},
    ),
}
both_links = pytest.mark.parametrize(
    ("ours", "theirs"), [(PanelLogit, sm.Logit), (PanelProbit, sm.Probit)]
)


def with_dummies(theirs, time_effects, cov_type="nonrobust", cov_kwds=None):
    dummies = [np.eye(ENTITY.max() + 1)[ENTITY]]
    dummies += [np.eye(PERIOD.max() + 1)[PERIOD, 1:]] * time_effects
    exog = np.column_stack([VARYING[["x1", "x2"]], *dummies])
    model = theirs(VARYING["b"].to_numpy(), exog)
    return model.fit(disp=0, tol=1e-12, cov_type=cov_type, cov_kwds=cov_kwds)


@both_links
@pytest.mark.parametrize("time_effects", [False, True])
@pytest.mark.parametrize("name", PAIRS)
def test_sandwiches_match_statsmodels(ours, theirs, time_effects, name):
    options, cov_type, cov_kwds = PAIRS[name]
    formula = "b ~ x1 + x2 + EntityEffects" + " + TimeEffects" * time_effects
    result = ours.from_formula(formula, DATA[::-1]).fit(False, **options)
    expected = with_dummies(theirs, time_effects, cov_type, cov_kwds)
    assert_allclose(result.params, expected.params[:2], rtol=1e-8)
    assert_allclose(result.cov, expected.cov_params()[:2, :2], rtol=1e-7)


def test_a_correction_does_not_leak_into_the_periods_sums():
    """With many entities the bias is many standard errors, in every period's score."""
    model = simulate.kim_binary(4000, 6, rng=0).model()
    plain = model.fit(False, cov_type="clustered", cluster_time=True)
    corrected = model.fit("analytical", cov_type="clustered", cluster_time=True)
    assert corrected.bias["x"] > 8 * plain.bse["x"]
    assert 0.6 < corrected.bse["x"] / plain.bse["x"] < 1.3


def test_another_covariance_keeps_the_correction_and_its_draws():
    result = PanelLogit.from_formula("b ~ x1 + EntityEffects", DATA).fit(reps=30, rng=4)
    other = result.get_robustcov_results("bootstrap", reps=5)
    assert other.params.equals(result.params) and other.cov_kwds["reps"] == 5
    assert not result.get_robustcov_results("robust", bias_correction=False).bias.any()


def test_average_effects_carry_the_coefficients_covariance():
    model = PanelLogit.from_formula("b ~ x1 + x2 + EntityEffects + TimeEffects", DATA)
    result = model.fit(False, cov_type="clustered", cluster_time=True)
    dummies = with_dummies(sm.Logit, True)
    x, classical = dummies.model.exog, dummies.cov_params()
    density = dummies.model.pdf(x @ dummies.params)
    slope = density * (1 - 2 * dummies.predict())
    gradient = np.outer(dummies.params[:2], slope @ x) + density.sum() * np.eye(
        2, len(x.T)
    )
    gradient /= len(DATA)
    through = gradient @ classical[:, :2] @ np.linalg.inv(classical[:2, :2])
    change = result.cov.to_numpy() - classical[:2, :2]
    expected = gradient @ classical @ gradient.T + through @ change @ through.T
    assert_allclose(result.get_margeff().margeff_cov, expected, rtol=1e-6)


def test_an_option_of_both_the_correction_and_the_covariance():
    data = simulate.kim_binary(60, 10, rng=0).data
    model = PanelProbit(data["y"], data[["x"]])
    one, two = (model.fit("analytical", lags=lags).params for lags in (1, 2))
    both = model.fit("analytical", cov_type="threshold", lags=1)
    apart = model.fit("analytical", cov_type="threshold", lags=1, bias_lags=2)
    assert both.params.equals(one) and apart.params.equals(two)
    later = both.get_robustcov_results("threshold", lags=3)
    for result in both, apart, later, model.fit("analytical", cov_type="threshold"):
        again = model.fit("analytical", cov_type="threshold", cov_kwds=result.cov_kwds)
        assert again.params.equals(result.params) and again.bse.equals(result.bse)
    assert later.params.equals(one)
    with pytest.warns(InferenceWarning, match="pass bias_lags"):
        model.fit("analytical", cov_type="threshold", lags=5)


def test_poisson_clusters_by_entity_unless_other_clusters_are_given():
    data = simulate.kim_binary(60, 10, rng=0).data
    model = PanelPoisson(data["y"], data[["x"]])
    assert model.fit(clusters=None, cluster_time=False).bse.equals(model.fit().bse)
