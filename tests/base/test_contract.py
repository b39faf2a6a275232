"""What holds for every model, with every covariance type that it accepts."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.base.model import Model, Results

import ifepanel
from ifepanel import (
    PanelCCE,
    PanelCounterfactual,
    PanelIFE,
    PanelIV,
    PanelLogit,
    PanelPoisson,
    PanelProbit,
    covariance,
)
from ifepanel._base.model import PanelModel
from ifepanel._covariance.base import COV_TYPES
from ifepanel.covariance import CovarianceType, Estimate
from tests.support import TWO_WAY, assert_same, line_distances, make_panel, model

pytestmark = pytest.mark.filterwarnings("ignore::ifepanel.InferenceWarning")


def with_choice(data, seed=0):
    noise = np.random.default_rng(seed).logistic(size=len(data))
    choice = 1 * (0.5 * (data["x1"] - data["x2"]) > noise)
    entity, period = data.index.codes
    law = 1 * ((entity < 10) & (period > 9 + entity % 2))
    return data.assign(b=choice, fifth=entity % 5, law=law)


DATA = with_choice(make_panel(20, 16))
NEEDED = {
    "shac": {"reps": 20},
    "clustered": {"cluster_entity": True},
    "cluster": {"groups": "fifth"},
    "conley": {"distance": line_distances(DATA), "bandwidth": 2},
    "phac": {"distance": line_distances(DATA)},
    "bootstrap": {"reps": 4},
    "parametric": {"reps": 4},
    "jackknife": {"clusters": "fifth"},
}
BALANCED_ONLY = ("awz", "gls", "fgls")
# Each model's outcome, and the arguments of its constructor and of its fit.
MODELS = {
    PanelIFE: ("y", {"n_factors": 1}, {}),
    PanelCCE: ("y", {}, {}),
    PanelIV: (
        "y",
        {"n_factors": 1, "n_instrument_factors": 1, "standardize": True},
        {},
    ),
    PanelCounterfactual: ("y", {"treatment": "law", "n_factors": 1}, {}),
    PanelLogit: ("b", {}, {"bias_correction": "analytical"}),
    PanelPoisson: ("b", {}, {}),
    PanelProbit: ("b", {}, {"bias_correction": False}),
}


@dataclass(frozen=True)
class Case:
    kind: type
    method: str
    cov_type: str

    def __str__(self):
        return f"{self.kind.__name__}-{self.method}-{self.cov_type}"

    @property
    def outcome(self):
        return MODELS[self.kind][0]

    @property
    def arguments(self):
        needed = NEEDED.get(self.cov_type, {})
        if self.cov_type == "bootstrap" and self.method in ("gls", "fgls"):
            needed = needed | {"scheme": "blocks", "threshold": 3}
        if self.kind is PanelCounterfactual and self.cov_type == "jackknife":
            needed = {}
        named = {"method": self.method, "cov_type": self.cov_type}
        return MODELS[self.kind][2] | needed | named

    def model(
        self, data=DATA, terms="x1 + x2 + EntityEffects + TimeEffects", **options
    ):
        options = MODELS[self.kind][1] | options
        return self.kind.from_formula(f"{self.outcome} ~ {terms}", data, **options)

    def fit(self, *args, **options):
        return self.model(*args, **options).fit(**self.arguments)


def accepted():
    """Every model, method and type; aliases of a type are left out.

    statsmodels' types rescale PanelOLS's, so each model's first method stands for all.
    """
    for kind in MODELS:
        owned = {name for m in kind._methods.values() for name in m.own_covariances}
        for name, method in kind._methods.items():
            types = {t: n for n, t in reversed(COV_TYPES.items()) if n not in owned}
            types |= {t: n for n, t in method.own_covariances.items()}
            for cov, cov_name in types.items():
                refused = method.relates_entities and cov_name == "jackknife"
                twin = cov_name in ("hc0", "hc1", "cluster")
                repeated = twin and name != next(iter(kind._methods))
                if method.accepts(cov) and not (refused or repeated):
                    yield Case(kind, name, cov_name)


CASES = list(accepted())
every_case = pytest.mark.parametrize("case", CASES, ids=str)
every_factor_case = pytest.mark.parametrize(
    "case", [case for case in CASES if case.kind is PanelIFE], ids=str
)


def fit(name):
    return model(DATA, TWO_WAY).fit(name, **NEEDED.get(name, {}))


def test_every_public_model_is_here():
    public = [getattr(ifepanel, name) for name in ifepanel.__all__]
    kinds = {k for k in public if isinstance(k, type) and issubclass(k, PanelModel)}
    assert kinds == MODELS.keys()
    for kind in (PanelLogit, PanelProbit):
        taken = {case.cov_type for case in CASES if case.kind is kind}
        assert taken >= {"robust", "clustered", "kernel", "conley", "bootstrap"}


def assert_coherent(result, case):
    assert isinstance(result, Results) and isinstance(result.model, Model)
    assert (result.method, result.cov_type) == (case.method, case.cov_type)
    cov = result.cov_params().to_numpy()
    assert_allclose(cov, cov.T)
    assert np.linalg.eigvalsh(cov)[0] > -1e-12 and (result.bse[-2:] > 0).all()
    assert_allclose(result.params + result.bias, result.params_uncorrected)
    test = result.t_test("x1 = 0")
    assert_allclose(test.conf_int(), result.conf_int().loc[["x1"]])
    assert_allclose(test.pvalue, result.pvalues["x1"])
    lower = float(result.conf_int(0.1).loc["x1", 0])
    assert result.t_test({"x1": lower}).pvalue == pytest.approx(0.1)
    assert result.f_test({"x1": lower}).pvalue == pytest.approx(0.1)
    for table in (result.summary(), result.summary2(), ifepanel.compare([result])):
        assert case.cov_type in str(table)
    assert result.converged and str(pickle.loads(pickle.dumps(result))) == str(result)


@every_case
def test_a_coherent_result_that_cov_kwds_reproduce(case):
    before = DATA.copy()
    result = case.fit()
    pd.testing.assert_frame_equal(DATA, before)
    assert_coherent(result, case)
    again = result.get_robustcov_results(case.cov_type, result.cov_kwds)
    assert_same(again, result, 1e-10)
    with pytest.raises(ValueError, match="does not use the option 'colour'"):
        result.model.fit(**case.arguments, colour="red")


@every_factor_case
@pytest.mark.parametrize(
    ("n_factors", "terms"), [(0, "1 + x1 + x2 + EntityEffects"), (2, "1 + x1 + x2")]
)
def test_with_an_intercept(case, n_factors, terms):
    result = case.fit(terms=terms, n_factors=n_factors)
    assert_coherent(result, case)
    assert_allclose(result.fittedvalues + result.resid, DATA["y"])


@every_case
def test_row_order_and_units_do_not_matter(case):
    expected = case.fit()
    result = case.fit(DATA.sample(frac=1, random_state=1))
    assert_same(result, expected, 1e-12)
    assert_allclose(result.resid.sort_index(), expected.resid, atol=1e-12)
    result = case.fit(
        DATA.assign(y=-1e7 * DATA["y"], x1=1e-8 * DATA["x1"], x2=-1e8 * DATA["x2"])
    )
    factor = np.array([1, 1e8, -1e-8])[-len(result.params) :]
    factor = factor * (-1e7 if case.outcome == "y" else 1)
    assert_allclose(result.params, expected.params * factor, rtol=1e-7)
    assert_allclose(result.bse, expected.bse * abs(factor), rtol=1e-6)


@every_case
def test_missing_cells(case):
    data = with_choice(make_panel(20, 16, missing=0.1))
    if case.method in BALANCED_ONLY:
        with pytest.raises(ValueError, match="needs a balanced panel"):
            case.fit(data)
    else:
        assert_coherent(case.fit(data), case)


@every_factor_case
def test_weights_equal_rescaled_data(case):
    """Without effects or factors, weighting is multiplying each row by its root."""
    data = with_choice(
        make_panel(20, 16, missing=0.1 * (case.method not in BALANCED_ONLY))
    )
    # These two look at the weighted grid, which only entities' weights leave as it is.
    weights = "size" if case.method in ("damped", "awz") else "w"
    roots = np.sqrt(data[weights])
    scaled = data.assign(**data[["y", "x1", "x2"]].mul(roots, axis=0))
    weighted = case.fit(data, "x1 + x2", n_factors=0, weights=weights)
    assert_same(weighted, case.fit(scaled, "x1 + x2", n_factors=0))


@every_factor_case
def test_no_regressors(case):
    assert case.fit(terms="EntityEffects").params.empty


@pytest.mark.parametrize("name", ["hr", "cs", "gls", "shac"])
def test_published_methods_have_no_small_sample_factor_unless_asked(name):
    plain = fit(name)
    debiased = plain.get_robustcov_results(name, debiased=True, **NEEDED.get(name, {}))
    df_resid = 320 - 2 - (20 + 16 - 1) - 2 * (19 + 15 - 2)
    assert not plain.use_t and debiased.use_t and debiased.df_resid == df_resid
    assert_allclose(debiased.bse, plain.bse * np.sqrt(320 / df_resid))
    assert "debiased=True" in str(plain) and "debiased=True" not in str(debiased)


@dataclass(frozen=True)
class ByPeriod(CovarianceType):
    inflate: float = 1.0

    def estimate(self, fit, context):
        totals = fit.influence().sum(axis=1)
        return Estimate(self.inflate * totals @ totals.T, notes=("A user's own.",))


def test_a_users_type_by_instance_and_by_name():
    built = model(DATA)
    expected = built.fit("clustered", cluster_time=True, debiased=False)
    assert_same(built.fit(ByPeriod()), expected)
    covariance.register("by-period", ByPeriod)
    result = built.fit("by-period", inflate=4, bias_correction="bai")
    assert_allclose(result.bse, 2 * expected.bse)
    assert result.cov_kwds["inflate"] == 4 and "A user's own." in str(result)


def test_a_built_in_instance_shares_its_options_with_the_correction():
    options = {"distance": line_distances(DATA), "bandwidth": 1, "bias_bandwidth": 3}
    built = model(DATA)
    assert_same(built.fit(covariance.SpatialHAC(**options)), built.fit("SHAC", options))


def test_bad_types_are_refused():
    class Wrong(CovarianceType):
        def estimate(self, fit, context):
            return Estimate(np.eye(5))

    with pytest.raises(ValueError, match=r"finite covariance of shape \(2, 2\)"):
        model(DATA).fit(Wrong())
    with pytest.raises(ValueError, match="built-in"):
        covariance.register("shac", Wrong)
    with pytest.raises(TypeError, match="subclass"):
        covariance.register("mine", Wrong())
    with pytest.raises(ValueError, match="Did you mean 'clustered'"):
        model(DATA).fit("cluster")


@pytest.mark.parametrize("kind", [PanelCCE, PanelIV])
@pytest.mark.parametrize("method", ["pooled", "mean_group"])
def test_weights_repeat_periods(kind, method):
    """Doubling a period's weight is the same as seeing it twice."""
    twice = pd.concat([DATA, DATA.query("year == 2003").rename({2003: 2017}, level=1)])
    weighted = DATA.assign(w=1.0 + DATA.eval("year == 2003"))
    case = Case(kind, method, "cluster_cs")
    options = {"terms": "x1 + x2 + EntityEffects"}
    options |= {"standardize": False} if kind is PanelIV else {}
    expected = case.fit(twice, **options).params
    assert_allclose(case.fit(weighted, weights="w", **options).params, expected, 1e-6)


@pytest.mark.parametrize("kind", MODELS)
def test_irregular_timestamps_in_nanoseconds(kind):
    stamps = np.append([0, 1], np.arange(1, 15) * 10**17 + 1).astype("datetime64[ns]")
    case = Case(kind, next(iter(kind._methods)), "clustered")
    stamped = DATA.set_axis(DATA.index.set_levels(stamps, level=1))
    assert_allclose(case.fit(stamped).params, case.fit().params)
