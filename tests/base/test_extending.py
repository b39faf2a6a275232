"""New covariance types, corrections and estimators, and how options reach them."""

import pickle
import tracemalloc
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

from ifepanel import PanelLogit, bias, compare, covariance, distance
from ifepanel._base.method import Estimation, Method
from ifepanel._base.model import PanelModel
from ifepanel._core import cells
from ifepanel._core.scores import RowScores
from tests.support import TWO_WAY, assert_same, line_distances, make_panel, model

DATA = make_panel(20, 16)


@dataclass(frozen=True, kw_only=True)
class Mine(bias.Correction):
    terms = ("time",)
    share: float = 0.1
    bandwidth: float = 0.0
    distance: object = "correlation"

    def estimate(self, fit, context):
        details = {"Mine": f"{self.bandwidth} {getattr(self.distance, 'size', None)}"}
        return bias.Bias(self.share * fit.params, details=details)


def test_a_users_correction_by_name_class_and_instance():
    built = model(DATA)
    bias.register("Mine", Mine)
    for given, options in [("mine", {"share": 0.25}), (Mine(share=0.25), {})]:
        result = built.fit("hr", bias_correction=["cs", given], **options)
        published = built.fit("hr", bias_correction="cs")
        assert_allclose(result.bias - published.bias, result.params_uncorrected / 4)
        assert result.bias_correction == ("cs", "mine")
        assert pickle.loads(pickle.dumps(result)).cov_kwds["share"] == 0.25
    with pytest.raises(ValueError, match="both estimate the time bias"):
        built.fit("hr", bias_correction=[Mine, "serial"])
    with pytest.raises(ValueError, match="built-in"):
        bias.register("bai", Mine)
    with pytest.raises(ValueError, match="Bias of 2 finite values"):
        built.fit("hr", bias_correction=Mine(share=np.nan))


def test_data_reach_a_correction_and_tuning_only_when_handed_over():
    options = {"distance": line_distances(DATA), "bandwidth": 3}
    result = model(DATA).fit("conley", bias_correction=Mine, **options)
    assert result._details["Mine"] == "0.0 20"

    class Generous(covariance.ScoreCovariance):
        def estimate(self, scores, context):
            return covariance.Estimate(scores.bread, tuning={"Mine": {"bandwidth": 7}})

    assert model(DATA).fit(Generous, bias_correction=Mine)._details["Mine"] == "7 None"
    result = model(DATA).fit(Generous, bias_correction=Mine, bandwidth=2)
    assert result._details["Mine"] == "2 None"


def test_gls_is_a_method_that_takes_other_covariances():
    built = model(DATA, TWO_WAY, 0)
    for name in ("gls", "fgls"):
        own = built.fit(method=name, threshold=1.5)
        assert_same(own, built.fit(name, threshold=1.5), 1e-14)
        clustered = own.get_robustcov_results("clustered", cluster_time=True)
        assert clustered.params.equals(own.params) and "Method:" in str(clustered)
        assert built.fit(name).get_robustcov_results("hr").method == "ls"
    assert "Method" in compare([clustered, built.fit("hr")]).as_frame().index
    with pytest.raises(ValueError, match="does not serve the method 'gls'"):
        built.fit("shac", method="gls")
    with pytest.raises(ValueError, match="does not serve the method 'ls'"):
        built.fit("gls", method="ls")
    both = own.get_robustcov_results("threshold", threshold=0.3)
    assert both.params.equals(own.params)
    assert (both.cov_kwds["threshold"], both.cov_kwds["method_threshold"]) == (0.3, 1.5)


@pytest.mark.parametrize("method", ["gls", "fgls"])
@pytest.mark.parametrize("n_factors", [0, 2])
def test_reweighted_scores_are_the_estimates_derivative(method, n_factors):
    """So each regressor has weight one on itself, and none on the others or effects."""
    seen = []

    class Spy(covariance.ScoreCovariance):
        def estimate(self, scores, context):
            seen.append(scores)
            return covariance.Estimate(scores.bread)

    result = model(DATA, TWO_WAY, n_factors).fit(Spy, method=method)
    weights = seen[0].row_sensitivity()
    assert_allclose(weights @ DATA[["x1", "x2"]], np.eye(2), atol=1e-7)
    assert_allclose(weights @ DATA["y"], result.params, atol=1e-7)
    assert_allclose(weights.reshape(2, 20, 16).sum(axis=1), 0, atol=1e-12)


def thin_panel(n_entities, n_periods, length):
    rng = np.random.default_rng(0)
    entity = np.repeat(np.arange(n_entities), length)
    period = rng.integers(n_periods - length, size=n_entities)[entity]
    data = pd.DataFrame({"id": entity, "t": period + np.arange(len(entity)) % length})
    data["x"], data["place"] = rng.normal(size=len(data)), entity // 5 * 10.0
    data["b"] = 1 * (data["x"] > rng.logistic(size=len(data)))
    return PanelLogit.from_formula("b ~ x + EntityEffects", data, entity="id", time="t")


THIN = [
    {"cov_type": "robust"},
    {"cov_type": "clustered", "cluster_entity": True, "cluster_time": True},
    {"cov_type": "kernel"},
    {"cov_type": "autocorrelated"},
    {"cov_type": "conley", "distance": distance.euclidean("place"), "bandwidth": 1}
    | {"lags": 2},
]


@pytest.mark.parametrize("options", THIN)
def test_scores_of_a_thin_panel_need_no_grid(options, monkeypatch):
    monkeypatch.setattr(cells, "_BLOCK_FLOATS", 2**17)
    built = thin_panel(3000, 1500, 5)
    tracemalloc.start()
    result = built.fit(False, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * result.n_entities * result.n_periods / 3
    monkeypatch.setattr(cells, "_DENSE_SHARE", 0)
    assert_same(result, built.fit(False, **options), 1e-12)


class TwoStage(Method):
    def estimate(self, panel, context):
        rows = panel.rows
        (y,), x = panel.within(rows.y[None]), panel.within(rows.x)
        z = panel.within(rows.blocks["instruments"].values)
        fitted = np.linalg.lstsq(z.T, x.T, rcond=None)[0].T @ z
        sensitivity = np.linalg.pinv(fitted.T)
        params = sensitivity @ y
        return Estimation(
            RowScores(params, sensitivity, y - params @ x, rows.index.cells)
        )


class PanelTwoStage(PanelModel, kind="two-stage test model"):
    _methods = {"2sls": TwoStage}  # noqa: RUF012
    _blocks = ("instruments",)


def test_a_new_estimator_inherits_blocks_inference_and_saving():
    data = DATA.assign(z=DATA["x1"] + DATA["w"].where(DATA["w"] < 2.9))[::-1]
    built = PanelTwoStage.from_formula(
        "y ~ 1 + x1 + C(group) + EntityEffects",
        data,
        instruments="z + x2 + C(group)",
        weights="w",
    )
    result = built.fit("clustered", cluster_entity=True, debiased=False)
    flat = data.dropna().reset_index()
    formula = "y ~ 1 + C(group) + C(id) + [x1 ~ z + x2]"
    expected = IV2SLS.from_formula(formula, flat, weights=flat["w"]).fit(
        cov_type="clustered", clusters=pd.factorize(flat["id"])[0]
    )
    names = result.params.index
    assert_allclose(result.params, expected.params[names], rtol=1e-9)
    assert_allclose(result.bse, expected.std_errors[names], rtol=1e-9)
    assert_allclose(result.resid, expected.resids, atol=1e-9)
    tests = result.residual_tests()["distribution"]
    assert tests["Slope homogeneity"] == "not available"
    loaded = pickle.loads(pickle.dumps(result))
    assert str(loaded) == str(result) and "with missing values" in str(result)
    assert_same(loaded.get_robustcov_results("jackknife"), built.fit("jackknife"))
    plain = PanelTwoStage(data["y"], data[["x1"]], instruments=data[["z"]])
    by_formula = PanelTwoStage.from_formula("y ~ x1", data, instruments="z")
    assert_same(plain.fit(), by_formula.fit())
    with pytest.raises(TypeError, match="needs the argument 'instruments'"):
        PanelTwoStage.from_formula("y ~ x1", data)
