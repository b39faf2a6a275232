"""What scripts for PanelOLS and statsmodels expect, checked against those libraries."""

import copy
import csv
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray
from linearmodels import PanelOLS, RandomEffects
from linearmodels.panel.utility import AbsorbingEffectError, AbsorbingEffectWarning
from numpy.testing import assert_allclose

from ifepanel import DataWarning, InferenceWarning, PanelIFE
from tests.support import TWO_WAY, assert_same, make_panel, model, wide

DATA = make_panel(14, 9)
FLAT = DATA.reset_index()
OURS = model(DATA, TWO_WAY, 0).fit("unadjusted")
THEIRS = PanelOLS.from_formula(TWO_WAY, DATA).fit()
DUMMIES = " + C(id) + C(year)"


class Subclass(PanelIFE):
    pass


@pytest.mark.parametrize("arguments", [(np.eye(2),), (np.eye(2), np.array([1.4, -1]))])
def test_wald_test_has_panelols_attributes(arguments):
    ours, theirs = OURS.wald_test(*arguments), THEIRS.wald_test(*arguments)
    assert (ours.stat, ours.pval) == pytest.approx((theirs.stat, theirs.pval))
    assert ours.critical_values == pytest.approx(theirs.critical_values)
    for name in ("df", "null", "dist_name"):
        assert getattr(ours, name) == getattr(theirs, name)


def test_intervals_answer_to_both_libraries_labels():
    ours, theirs = OURS.conf_int(), THEIRS.conf_int()
    assert ours.loc["x1", "lower"] == pytest.approx(theirs.loc["x1", "lower"])
    assert ours.at["x2", "upper"] == ours.loc["x2", 1] == ours["upper"]["x2"]
    assert_allclose(ours[["lower", "upper"]], theirs)
    assert (OURS.params.name, OURS.pvalues.name) == ("parameter", "pvalue")


def test_the_model_shows_its_data_as_panelols_does():
    data = DATA.assign(y=DATA["y"].mask(DATA["x1"] > 5))
    ours = model(data, TWO_WAY, 0, weights=data["w"])
    with pytest.warns(Warning, match="missing"):
        theirs = PanelOLS.from_formula(TWO_WAY, data, weights=data["w"])
    for name in ("dependent", "exog", "weights"):
        assert_allclose(getattr(ours, name).values2d, getattr(theirs, name).values2d)
    assert ours.exog.vars == theirs.exog.vars
    assert ours.not_null.tolist() == theirs.not_null.tolist()
    assert_allclose(
        ours.reformat_clusters(data["group"]).values2d,
        theirs.reformat_clusters(data["group"]).values2d,
    )


def test_xarray():
    y = xarray.DataArray(wide(DATA["y"]).T, dims=["year", "id"])
    x = np.array([wide(DATA[name]).T for name in ("x1", "x2")])
    x = xarray.DataArray(x, {"variable": ["x1", "x2"]}, ["variable", "year", "id"])
    both = {"entity_effects": True, "time_effects": True}
    result = PanelIFE(y, x, n_factors=0, **both).fit("unadjusted")
    assert_same(result, OURS)
    assert list(result.params.index) == ["x1", "x2"]


@pytest.mark.parametrize("shape", [(9, 14), (9,), (14,)])
def test_weights_as_bare_arrays(shape):
    weights = np.random.default_rng(0).uniform(1, 5, shape)
    theirs = PanelOLS.from_formula(TWO_WAY, DATA, weights=weights).fit()
    ours = model(DATA, TWO_WAY, 0, weights=weights).fit("unadjusted")
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.std_errors])


def test_a_square_panel_needs_labelled_weights():
    with pytest.raises(ValueError, match="each entity or for each period"):
        model(make_panel(9, 9), weights=np.arange(1.0, 10))


def test_a_wide_frame_with_one_more_entity_is_matched_by_label():
    groups = DATA["group"].unstack(0).assign(absent=1)
    expected = model(DATA, n_factors=0, other_effects="group").fit("robust")
    assert_same(model(DATA, n_factors=0, other_effects=groups).fit("robust"), expected)


def test_errors_and_warnings_are_panelols_too():
    formula = TWO_WAY + " + size"
    with pytest.raises(AbsorbingEffectError) as caught:
        model(DATA, formula, 0).fit("robust")
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), ValueError)
    with pytest.warns(AbsorbingEffectWarning) as warned:
        model(DATA, formula, 0, drop_absorbed=True).fit("robust")
    assert isinstance(warned[0].message, DataWarning)


def test_the_hausman_test_of_random_effects():
    random = RandomEffects.from_formula("y ~ 1 + x1 + x2", DATA).fit()
    if not hasattr(random, "hausman"):
        pytest.skip("this linearmodels has no Hausman test")
    formula = "y ~ 1 + x1 + x2 + EntityEffects"
    expected = random.hausman(PanelOLS.from_formula(formula, DATA).fit())
    fitted = model(DATA, formula, 0)
    found = random.hausman(fitted.fit("unadjusted").to_linearmodels())
    assert found.statistic.stat == pytest.approx(expected.statistic.stat)
    with pytest.raises(TypeError, match="unadjusted"):
        random.hausman(fitted.fit("robust").to_linearmodels())


def test_panelols_algorithms_are_accepted_under_any_type():
    assert_same(model(DATA).fit("hr", low_memory=True), model(DATA).fit("hr"))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("nonrobust", {}),
        ("HC0", {}),
        ("HC1", {}),
        ("cluster", {"groups": FLAT["id"].factorize()[0]}),
        ("cluster", {"groups": FLAT["id"].factorize()[0], "use_correction": False}),
    ],
)
def test_statsmodels_types(name, options):
    theirs = smf.ols("y ~ x1 + x2" + DUMMIES, FLAT).fit(cov_type=name, cov_kwds=options)
    ours = model(DATA, TWO_WAY, 0).fit(name, cov_kwds=options)
    assert_allclose([ours.bse, ours.pvalues], [theirs.bse[-2:], theirs.pvalues[-2:]])


def test_predictions_pairs_and_nested_fits_are_statsmodels():
    formulas = "y ~ 1 + C(group) + x1", "y ~ 1 + x1"
    ours, our_small = (model(DATA, f, 0).fit("unadjusted") for f in formulas)
    theirs, their_small = (smf.ols(f, DATA).fit() for f in formulas)
    columns = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    for new in (None, DATA[::7]):
        assert_allclose(
            ours.get_prediction(new).summary_frame()[columns],
            theirs.get_prediction(new).summary_frame()[columns],
        )
    pd.testing.assert_frame_equal(
        ours.t_test_pairwise("C(group)").result_frame,
        theirs.t_test_pairwise("C(group)").result_frame,
    )
    assert_allclose(ours.compare_f_test(our_small), theirs.compare_f_test(their_small))
    with pytest.raises(ValueError, match="fewer parameters"):
        our_small.compare_f_test(ours)
    with pytest.warns(InferenceWarning, match="ignores cov_type"):
        ours.get_robustcov_results("robust").compare_f_test(our_small)


def test_a_slim_summary_keeps_the_coefficients():
    slim, whole = str(OURS.summary(slim=True)), str(OURS.summary())
    assert len(slim) < len(whole) and f"{OURS.params['x1']:.4f}" in slim


def test_a_name_stays_one_cell_of_text_in_a_spreadsheet():
    data = DATA.rename(columns={"x1": "=A1+1, b"})
    result = model(data, "y ~ `=A1+1, b`", 0).fit("robust")
    rows = csv.reader(io.StringIO(result.summary().as_csv()))
    (row,) = [row for row in rows if "A1" in row[0] and len(row) > 4]
    assert row[0] == "'=A1+1, b"
    assert float(row[1]) == pytest.approx(result.params.item(), abs=1e-4)


def test_predict_needs_every_coefficient():
    with pytest.raises(ValueError, match="no value for 'x2'"):
        OURS.model.predict(OURS.params.iloc[:-1])


def test_a_dropped_singleton_is_predicted_as_nan():
    data = DATA.iloc[8:]
    with pytest.warns(DataWarning):
        result = model(data, TWO_WAY, 1).fit("hr")
    predicted = result.predict(data, which="full")
    assert np.isnan(predicted.iloc[0])
    assert_allclose(predicted[1:], result.fittedvalues)


def test_a_deep_copy_keeps_columns_and_attributes():
    result = model(DATA, "y ~ np.abs(x1)").fit("hr")
    result.label = ["mine"]
    twin = copy.deepcopy(result)
    assert twin.label == ["mine"] and twin.label is not result.label
    options = {"cov_type": "clustered", "clusters": "region", "cluster_df": True}
    assert_same(twin.model.fit(**options), result.model.fit(**options))


def test_a_subclass_is_saved_as_itself():
    own = Subclass.from_formula(TWO_WAY, DATA, n_factors=1)
    own.label = "mine"
    again = pickle.loads(pickle.dumps(own.fit("hr"))).model
    assert type(again) is Subclass and again.label == "mine"
