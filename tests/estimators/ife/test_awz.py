"""Armstrong, Weidner and Zeleneev's estimator, against the R package PanelIFE 0.0."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from ifepanel import PanelIFE
from ifepanel._estimators.ife.awz import optimal_weights
from tests.support import TWO_WAY, assert_same, make_panel, model

pytestmark = pytest.mark.filterwarnings("ignore:The residuals show serial")
FILE = Path(os.environ.get("IFEPANEL_DATA", "")) / "reference_awz_cce_iv.json"
CASES = json.loads(FILE.read_text())["A"]["cases"] if FILE.exists() else {}
DATA = make_panel(20, 16)


@pytest.mark.parametrize("name", CASES)
def test_the_reference_values(name, shared_csv):
    spec, peer = CASES[name]["spec"], CASES[name]["peer"]
    data = shared_csv(spec["data"]).set_index(spec["index"])
    x = data[[]].assign(**{f"x{k}": data.eval(e) for k, e in enumerate(spec["x"])})
    built = PanelIFE(
        data.eval(spec["y"]),
        x,
        n_factors=spec["R"],
        entity_effects=spec["entity_terms"] > 0,
        entity_trends=max(spec["entity_terms"] - 1, 0),
        time_effects=spec["time_effects"],
    )
    # With several regressors the peer stops early, and a tighter solver is the record.
    expected, tol = (
        (peer, 1e-8) if x.shape[1] == 1 else (CASES[name]["own_numpy"], 1e-7)
    )
    for n_weak in range(spec["R"] + 1):
        result = built.fit(method="awz", n_weak=n_weak)
        bounds = np.transpose([expected["lower"][n_weak], expected["upper"][n_weak]])
        assert_allclose(result.conf_int(), bounds, 0, tol * (1 + np.abs(bounds).max()))
    assert_allclose(result.params, expected["beta"], 0, tol)
    assert_allclose(result.params, peer["beta"], 0, 0.01)
    assert_allclose(result.bse, expected["se"], 0, tol)
    clustered = result.get_robustcov_results("clustered", cluster_entity=True)
    assert_allclose(clustered.bse, expected["se_clustered"], 0, tol)


def test_the_weights_solve_their_convex_programme():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 4, 3)) + np.outer(rng.normal(size=4), rng.normal(size=3))

    def criterion(flat):
        return 9 * np.linalg.norm(flat.reshape(4, 3), 2) ** 2 + flat @ flat

    ours = optimal_weights(x, 3.0)[0].ravel()
    assert_allclose(x.reshape(2, -1) @ ours, [1, 0], atol=1e-12)
    constraint = optimize.LinearConstraint(x.reshape(2, -1), [1, 0], [1, 0])
    start = np.linalg.pinv(x.reshape(2, -1))[:, 0]
    found = optimize.minimize(criterion, start, constraints=constraint, tol=1e-12)
    assert found.fun * (1 - 1e-3) < criterion(ours) <= found.fun * (1 + 1e-9)


def test_tests_agree_with_the_interval_and_survive_saving():
    result = model(DATA, TWO_WAY, 2).fit(method="awz", n_weak=1)
    for version in (result, pickle.loads(pickle.dumps(result))):
        lower, upper = version.conf_int(0.1).loc["x1"]
        assert upper - lower > 2 * 1.645 * version.bse["x1"] + 0.1
        assert version.t_test({"x1": lower}).pvalue == pytest.approx(0.1)
        assert version.wald_test({"x1": upper}).pvalue == pytest.approx(0.1)
        assert version.t_test({"x1": lower}, use_t=True).pvalue > 0.1
    plain = result.get_robustcov_results("robust", n_weak=0)
    hypothesis = "x1 = 0.7, x2 = -1.8"
    assert (
        result.wald_test(hypothesis).pvalue > 100 * plain.wald_test(hypothesis).pvalue
    )
    assert_allclose(result.fittedvalues, result.predict(DATA, which="full"))


def test_without_factors_it_is_least_squares():
    built = model(DATA, TWO_WAY, 0)
    plain = {"debiased": False, "auto_df": False, "count_effects": False}
    assert_same(built.fit(method="awz"), built.fit("robust", **plain))


def test_refusals():
    with pytest.raises(ValueError, match="n_weak must be an integer from 0 to 2"):
        model(DATA).fit(method="awz", n_weak=3)
    with pytest.raises(ValueError, match=r"needs a balanced panel.*'damped'"):
        model(DATA[1:]).fit(method="awz")
