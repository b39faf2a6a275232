"""What holds for every registered covariance type."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.base.model import Model, Results

from ifepanel import covariance
from ifepanel.covariance import CovarianceType, Estimate
from ifepanel.covariance._base import COV_TYPES
from tests.support import TWO_WAY, assert_same, line_distances, make_panel, model

DATA = make_panel(20, 16)
NEEDED = {
    "shac": {"reps": 20},
    "clustered": {"cluster_entity": True},
    "conley": {"distance": line_distances(DATA), "bandwidth": 2},
    "phac": {"distance": line_distances(DATA)},
}
pytestmark = pytest.mark.filterwarnings("ignore:The refined method cannot be trusted")
BALANCED_ONLY = {"gls", "fgls"}
# The first name of each class; the later ones are its aliases.
NAMES = {COV_TYPES[name]: name for name in reversed(covariance.available())}
every_type = pytest.mark.parametrize("name", sorted(NAMES.values()))


def fit(name, data=DATA, formula=TWO_WAY, n_factors=2, **options):
    return model(data, formula, n_factors, **options).fit(name, **NEEDED.get(name, {}))


@every_type
@pytest.mark.parametrize("n_factors", [0, 2])
@pytest.mark.parametrize("formula", ["y ~ 1 + x1 + x2", TWO_WAY + " + 1"])
def test_a_complete_and_coherent_result(name, n_factors, formula):
    before = DATA.copy()
    result = fit(name, formula=formula, n_factors=n_factors)
    pd.testing.assert_frame_equal(DATA, before)
    assert isinstance(result, Results) and isinstance(result.model, Model)
    assert result.cov_type == name and result.converged
    cov = result.cov_params().to_numpy()
    assert_allclose(cov, cov.T)
    assert np.linalg.eigvalsh(cov)[0] > -1e-12 and (result.bse[1:] > 0).all()
    assert_allclose(result.params + result.bias, result.params_uncorrected)
    assert_allclose(result.fittedvalues + result.resid, DATA["y"])
    test = result.t_test("x1 = 0")
    assert_allclose(test.conf_int(), result.conf_int().loc[["x1"]])
    lower = float(result.conf_int(0.1).loc["x1", 0])
    assert result.t_test({"x1": lower}).pvalue == pytest.approx(0.1)
    assert result.f_test({"x1": lower}).pvalue == pytest.approx(0.1)
    assert name in str(result.summary()) and name in str(result.summary2())
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


@every_type
def test_cov_kwds_reproduce_the_result(name):
    result = fit(name)
    assert_same(result.get_robustcov_results(name, result.cov_kwds), result, 1e-10)


@every_type
@pytest.mark.parametrize("seed", [1, 2])
def test_row_order_does_not_matter(name, seed):
    data = make_panel(20, 16, seed=seed)
    result, expected = (
        fit(name, data.sample(frac=1, random_state=seed)),
        fit(name, data),
    )
    assert_same(result, expected, 1e-12)
    assert_allclose(result.resid.sort_index(), expected.resid, atol=1e-12)


@every_type
@pytest.mark.parametrize("scales", [(1, 1e-8, 1e8), (1e7, 1, -1), (-1e-7, 3, 1)])
def test_units_do_not_matter(name, scales):
    scaled = DATA[["y", "x1", "x2"]] * list(scales)
    result, expected = fit(name, scaled), fit(name)
    factor = scales[0] / np.array(scales[1:])
    assert_allclose(result.params, expected.params * factor, rtol=1e-7)
    assert_allclose(result.bse, expected.bse * abs(factor), rtol=1e-6)


@every_type
def test_weights_and_missing_cells(name):
    assert_same(fit(name, weights=DATA["w"] * 0 + 7), fit(name), 1e-12)
    data = make_panel(20, 16, missing=0.1)
    if name in BALANCED_ONLY:
        with pytest.raises(ValueError, match="needs a balanced panel"):
            fit(name, data)
    else:
        assert (fit(name, data, weights="w").bse > 0).all()


@every_type
def test_no_regressors(name):
    assert fit(name, formula="y ~ EntityEffects").params.empty


@every_type
def test_an_unused_option_is_an_error(name):
    with pytest.raises(ValueError, match="does not use the option 'colour'"):
        model(DATA).fit(name, colour="red")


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
