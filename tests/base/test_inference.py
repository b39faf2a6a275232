import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from ifepanel import InferenceWarning
from tests.support import TWO_WAY, line_distances, make_panel, model

DATA = make_panel()
FORMULA = "y ~ 1 + C(group) + x1 + x2"


@pytest.fixture(params=[False, True])
def pair(request):
    """Our pooled fit and statsmodels', with normal or with t critical values."""
    ours = model(DATA, FORMULA, 0).fit("robust", debiased=request.param)
    kind = "HC1" if request.param else "HC0"
    return ours, smf.ols(FORMULA, DATA).fit(cov_type=kind, use_t=request.param)


def test_attributes_equal_statsmodels(pair):
    ours, theirs = pair
    names = (
        "params bse tvalues pvalues resid fittedvalues nobs df_model df_resid ssr "
        "scale rsquared rsquared_adj llf aic bic fvalue use_t"
    )
    for name in names.split():
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-9, err_msg=name)
    pd.testing.assert_frame_equal(
        pd.DataFrame(ours.conf_int(0.1)), theirs.conf_int(0.1)
    )
    assert_allclose(
        ours.cov_params(column=["x1", "x2"]), theirs.cov_params().iloc[3:, 3:]
    )


@pytest.mark.parametrize(
    "hypothesis", ["x1 = 1, x1 + x2 = -1", np.eye(5)[1:3], (np.eye(5)[3], 1)]
)
def test_tests_equal_statsmodels(pair, hypothesis):
    ours, theirs = pair
    assert_allclose(
        ours.t_test(hypothesis).summary_frame(),
        theirs.t_test(hypothesis).summary_frame(),
    )
    mine, expected = (
        ours.wald_test(hypothesis),
        theirs.wald_test(hypothesis, scalar=True),
    )
    assert_allclose(
        [mine.statistic, mine.pvalue], [expected.statistic, expected.pvalue]
    )
    assert ours.f_test(hypothesis).fvalue == pytest.approx(
        theirs.f_test(hypothesis).fvalue
    )
    assert ours.f_test(hypothesis).pvalue == pytest.approx(mine.pvalue)
    assert "test" in str(mine) and "F test" in str(ours.f_test(hypothesis))


def test_terms_equal_statsmodels(pair):
    ours, theirs = (
        r.wald_test_terms(combine_terms=["x"], scalar=True).table for r in pair
    )
    assert ours.index.tolist() == theirs.index.tolist()
    assert_allclose(ours, theirs.astype(float))


def test_a_joint_test_does_not_depend_on_units():
    scaled = DATA.assign(x1=DATA["x1"] * 1e8, x2=DATA["x2"] * 1e-8)
    tests = [model(d).fit("hr").wald_test("x1 = 0, x2 = 0") for d in (DATA, scaled)]
    assert (
        tests[1].statistic == pytest.approx(tests[0].statistic)
        and tests[1].df_denom == 2
    )


def test_labelled_restrictions_are_matched_by_name():
    result = model(DATA, "y ~ x1 + I(x2/2)").fit("hr")
    row = pd.Series({"I(x2 / 2)": 1.0, "x1": 0.0})
    for form in (row, row.to_frame().T, (row.to_frame().T, 0), row[:1], "I(x2/2) = 0"):
        assert_allclose(result.t_test(form).tvalue, result.tvalues.iloc[1])
    wald = result.wald_test(
        restriction=row, value=[0], cov_p=result.cov.iloc[::-1, ::-1]
    )
    assert wald.stat == pytest.approx(result.tvalues.iloc[1] ** 2)
    assert result.cov_params(row) == pytest.approx(result.bse.iloc[1] ** 2)
    assert_allclose(result.model.predict(result.params[::-1]), result.predict())
    with pytest.raises(ValueError, match="no coefficient named 'x9'"):
        result.t_test(pd.Series({"x9": 1}))


def test_misuse():
    result = model(DATA).fit("hr")
    with pytest.raises(ValueError, match=r"conf_int\(level=0.95\)"):
        result.conf_int(0.95)
    with pytest.raises(ValueError, match=r"the tuple \(R, q\)"):
        result.t_test(np.eye(2), np.zeros(2))
    with pytest.warns(InferenceWarning, match="has rank 1"):
        result.wald_test("x1 = 0, 2 * x1 = 0")


def test_a_new_covariance_reuses_the_fit_and_leaves_the_old_result():
    first = model(DATA).fit("hr", maxiter=400)
    errors, fit = first.bse, first._panel._fitted[1]
    second = first.get_robustcov_results("cs")
    assert first._panel._fitted[1] is fit and first.bse.equals(errors)
    assert second.bias_correction == ("cs",) and not second.bse.equals(errors)


@pytest.mark.parametrize("kind", ["summary", "summary2"])
def test_the_summary_states_the_model_and_the_method(kind):
    result = model(DATA, TWO_WAY).fit(
        distance=line_distances(DATA), bandwidth=1.25, bias_bandwidth=3.5
    )
    summary = getattr(result, kind)(alpha=0.1, title="My title")
    text = " ".join(summary.as_text().split())
    for part in (
        "My title",
        "Entities (N): 12",
        "Periods (T): 9",
        "Factors: 2",
        "Effects: Entity, Time",
        "Bias correction: shac",
        "Distance: supplied matrix",
        "Kernel: rectangular",
        "Bias kernel: parzen",
        "Bandwidth: 1.25",
        "Bias bandwidth: 3.5",
        "Converged: Yes",
        "[0.05 0.95]",
        f"{result.params_uncorrected['x1']:.4f}",
        "use 31% of the observations",
    ):
        assert part in text
    assert len(summary.tables) == 2


def test_a_result_displays_as_its_summary():
    result = model(DATA).fit("hr")
    assert result._repr_html_() == result.summary().as_html()
    assert repr(result) == str(result.summary) == result.summary().as_text()
    assert "x1" in result.summary().as_csv()
