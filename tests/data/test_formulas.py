import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from ifepanel import PanelIFE
from tests.support import assert_same, make_panel, model

DATA = make_panel().assign(kind=lambda d: d["group"].map(dict(enumerate("abc"))))


@pytest.mark.parametrize(
    "terms",
    [
        "0 + x1 + np.log(w):x2",
        "1 + kind * x1",
        "0 + kind:C(region)",
        "1 + C(group, Treatment(2)) + C(region, Sum) + C(kind, Poly):x1",
        "1 + C(kind, levels=['c', 'a', 'b'])",
        "0 + center(x1) + standardize(x2) + bs(w, df=4):kind",
    ],
)
def test_columns_are_patsys(terms):
    built = model(DATA, f"y ~ {terms}", 0)
    expected = patsy.dmatrix(
        terms, DATA.astype({"kind": object}), return_type="dataframe"
    )
    assert sorted(built.exog_names) == sorted(expected.columns)
    assert_allclose(built.exog, expected[built.exog_names])


def test_panelols_rules():
    assert model(DATA, "y ~ x1").exog_names == ["x1"]
    assert model(DATA, "y ~ x1 + 1").exog_names == ["Intercept", "x1"]
    assert model(DATA, "y ~ x1 + I(year * x2)").exog_names == ["x1", "I(year * x2)"]
    built = model(DATA, "y ~ x1 - EntityEffects + TimeEffects")
    assert (built.exog_names, built.entity_effects, built.time_effects) == (
        ["x1"],
        False,
        True,
    )


def test_names_in_backticks_are_never_evaluated():
    awkward = {"x1": "1 / 0 ~ a", "w": "my weight", "y": "GDP (%)"}
    built = model(
        DATA.rename(columns=awkward), "`GDP (%)` ~ `1 / 0 ~ a` + np.log(`my weight`)"
    )
    assert built.exog_names == ["1 / 0 ~ a", "np.log(`my weight`)"]
    result = built.fit("hr")
    assert_same(result, model(DATA, "y ~ x1 + np.log(w)").fit("hr"))
    assert result.t_test("`1 / 0 ~ a` = 0").tvalue == pytest.approx(
        result.tvalues.iloc[0]
    )


def test_the_callers_names_are_visible_and_columns_win():
    def double(values):
        return 2 * values

    x2, shift = "not the column", 1  # noqa: F841
    built = PanelIFE.from_formula("y ~ double(x1 + shift) + x2", DATA, n_factors=0)
    assert_allclose(built.exog, np.column_stack([2 * DATA["x1"] + 2, DATA["x2"]]))
    quoted = PanelIFE.from_formula(
        "y ~ f(Q('x1'))", DATA, n_factors=0, eval_env={"f": double}
    )
    assert_allclose(quoted.exog[:, 0], 2 * DATA["x1"])


@pytest.mark.parametrize("term", ["{}", "center({})", "C({})"])
def test_an_outside_series_is_matched_by_label(term):
    names = {"v": DATA["group"].sample(frac=1, random_state=0)}
    outside = model(DATA, f"y ~ {term.format('v')}", 0, eval_env=names)
    assert_allclose(outside.exog, model(DATA, f"y ~ {term.format('group')}", 0).exog)


def test_a_transform_learns_from_the_rows_that_have_its_variable():
    data = DATA.assign(x1=DATA["x1"].where(DATA["w"] > 0.7))
    assert_allclose(
        model(data, "y ~ center(x1)", 0).exog[:, 0],
        (data["x1"] - data["x1"].mean()).dropna(),
    )


def test_a_level_seen_only_in_dropped_rows_gets_no_column():
    data = DATA.assign(y=DATA["y"].where(DATA["kind"] != "a"))
    assert model(data, "y ~ 1 + kind", 0).exog_names == ["Intercept", "kind[T.c]"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1:TimeEffects", "interacts with an effect"),
        ("y ~ X1", "'X1', which is not in the data. Did you mean 'x1'"),
        ("y ~ `x 1`", "'x 1', which is not in the data"),
        ("y ~ x1 + sum", "'sum', which is not in the data"),
        ("x1 + x2", "must have the form"),
        ("y + x1 ~ x2", "exactly one outcome"),
        ("y ~ x1 +", "cannot be read"),
        ("y ~ x 1", "backticks"),
        ("kind ~ x1", "must be numeric"),
        ("y ~ x1.mean()", "one value for each"),
        ("y ~ np.log(-w)", "missing .NaN. in every row"),
        ("y ~ np.log(kind)", "cannot be evaluated"),
        ("y ~ C(kind, levels=['a', 'b'])", "leaves out 'c'"),
        ("y ~ tanh(w)", "Write np.tanh"),
        ("y ~ I(x1 ^ 2)", r"x\*\*2"),
        ("y ~ when", "not real numbers"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        model(DATA.assign(when=pd.Timestamp("2001")), formula)
