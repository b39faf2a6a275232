"""Formulas written with habits from R, Stata, pandas and PanelOLS."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from numpy.testing import assert_allclose

from ifepanel import DataWarning, PanelIFE, PanelLogit
from tests.support import assert_same, make_panel, model

FE = " + EntityEffects + TimeEffects"
pytestmark = pytest.mark.filterwarnings("error::ifepanel.DataWarning")


def frame():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(
        {"id": np.repeat(range(40), 20), "year": np.tile(range(2000, 2020), 40)}
    )
    d["x"], d["e"], d["h.w"], d["exp"] = rng.uniform(1, 3, (4, 800))
    d["D"], d["k"] = 1 * ((d.id < 20) & (d.year >= 2010)), np.arange(800) * 7 % 41
    d["law"], d["g"] = np.where(d.D, "yes", "no"), rng.choice(list("abc"), 800)
    d["region"], d["treated"] = d.id % 4, 1 * (d.id < 20)
    d["y"] = 10 + d.x + d.e
    d["b"] = 1 * (d.x - 2 > rng.logistic(size=800))
    return d.set_index(["id", "year"])


DATA = frame()


def fit(formula, data=DATA, **options):
    built = PanelIFE.from_formula(formula, data, n_factors=0, eval_env=1, **options)
    return built.fit("robust")


@pytest.mark.parametrize("term", ["law", "C(law, Treatment('yes'))", "g"])
def test_a_full_set_of_dummies_beside_effects_gives_levels_and_says_so(term):
    with pytest.warns(DataWarning, match="levels of the outcome") as caught:
        result = fit(f"y ~ {term}" + FE)
    assert f"'1 + {term}'" in str(caught[0].message) in result.notes
    assert result.params.min() > 10
    assert abs(fit(f"y ~ 1 + {term}" + FE).params.iloc[1]) < 1
    fit(f"y ~ {term}")


@pytest.mark.parametrize(
    ("formula", "fix"),
    [
        ("y ~ k + k**2", "I(k**2)"),
        ("y ~ x + np.log(x)**2", "I(np.log(x)**2)"),
        ("y ~ k*k", "I(k*k)"),
        ("y ~ k + k:k", "I(k*k)"),
        ("y**2 ~ k", "I(y**2)"),
        ("y ~ x/`h.w`", "I(x/`h.w`)"),
        ("y ~ x - k", "I(a - k)"),
    ],
)
def test_arithmetic_that_is_none_warns(formula, fix):
    with pytest.warns(DataWarning) as caught:
        result = fit(formula)
    assert fix in str(caught[0].message) in result.notes


@pytest.mark.parametrize(
    "term", ["I(k^2)", "k^2", "I(x^2)", "I(k^region)", "I((k + 1)^D)"]
)
def test_a_caret_on_numbers_is_refused(term):
    with pytest.raises(ValueError, match=r"exclusive or.*\*\*"):
        fit(f"y ~ k + {term}")


def test_a_caret_between_truth_values_stays():
    assert_same(fit("y ~ I(D ^ (k > 3))"), fit("y ~ I(D != (k > 3))"))


def test_effects_after_a_bar():
    assert_same(fit("y ~ x + D | id + year"), fit("y ~ x + D" + FE))
    assert fit("y ~ law | id + year").params.index.tolist() == ["law[T.yes]"]
    flat = DATA.reset_index().sample(frac=1, random_state=0)
    flat["pair"] = flat["region"] * 10_000 + flat["year"]
    names = {"entity": "id", "time": "year"}
    result = fit("y ~ x | id + region^year", flat, other_effects="g", **names)
    expected = fit("y ~ x + EntityEffects", flat, other_effects=["g", "pair"], **names)
    assert_same(result, expected)
    assert "Other Effect (region^year)" in result.included_effects
    logit = PanelLogit.from_formula("b ~ x | id + year", DATA).fit(False)
    assert_same(logit, PanelLogit.from_formula("b ~ x" + FE, DATA).fit(False))
    for bad in ("y ~ x | id[year]", "y ~ x | id | D ~ k", "y ~ x |"):
        with pytest.raises(ValueError, match="after its bar"):
            fit(bad)
    with pytest.raises(ValueError, match="Did you mean 'region'"):
        fit("y ~ x | regoin")


def previous(values):
    return values.shift()


@pytest.mark.parametrize(
    "term",
    [
        *(
            "x.shift(1)",
            "x.diff()",
            "x.cumsum()",
            "x.rolling(3).mean()",
            "np.roll(x, 1)",
        ),
        *("x.pct_change()", "previous(x)", "C(g.shift(1))", "lag(x.shift(1))"),
    ],
)
def test_row_wise_operations_are_refused(term):
    with pytest.raises(ValueError, match=r"order of the rows.*lag.*lead.*diff"):
        fit(f"y ~ {term}")


def test_a_shift_within_entities_stays_where_it_is_right():
    term = "y ~ x.groupby(level=0).shift(1)"
    assert_same(fit(term), fit("y ~ lag(x)"))
    with pytest.warns(DataWarning, match="closes up the gaps"):
        fit(term, DATA.drop(2005, level=1))
    with pytest.raises(ValueError, match="order of the rows"):
        fit(term, DATA[::-1])
    outside = np.arange(800.0)
    fit("y ~ I(x - x.mean()) + x.rank() + np.where(outside > 9, x, 0)")
    assert outside[9] == 9


def by_calendar(series, k):
    lookup = dict(series.items())
    return pd.Series(
        [lookup.get((i, t - k), np.nan) for i, t in series.index], series.index
    )


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("lag(x)", lambda d: by_calendar(d.x, 1)),
        ("lag(x, k=3)", lambda d: by_calendar(d.x, 3)),
        ("lead(x, 2)", lambda d: by_calendar(d.x, -2)),
        ("diff(log(x))", lambda d: np.log(d.x / by_calendar(d.x, 1))),
        ("lag(diff(x, 2))", lambda d: by_calendar(d.x, 1) - by_calendar(d.x, 3)),
        ("lag(center(x))", lambda d: by_calendar(d.x, 1) - d.x.mean()),
        ("center(lag(x))", lambda d: by_calendar(d.x, 1) - by_calendar(d.x, 1).mean()),
        ("I(lag(x) > 2)", lambda d: by_calendar(1.0 * (d.x > 2), 1)),
        ("lag(law):x", lambda d: by_calendar(d.D, 1) * d.x),
    ],
)
def test_lags_follow_the_calendar_in_fits_and_predictions(term, column):
    data = DATA.sample(frac=0.85, random_state=0).drop(2007, level=1)
    extra = " + x" * ("law" in term)
    result = fit(f"y ~ 1{extra} + {term}", data)
    expected = fit(f"y ~ 1{extra} + z", data.assign(z=column(data)))
    assert_same(result, expected, 1e-10)
    loaded, new = pickle.loads(pickle.dumps(result)), data.loc[[3, 4]]
    assert_allclose(
        loaded.predict(new), expected.predict(data.assign(z=column(data)).loc[[3, 4]])
    )
    if "2" not in term:
        assert loaded.predict(DATA.query("year % 4 == 0")).isna().all()


def test_names_of_functions_may_be_columns_or_the_users_own():
    data = DATA.assign(lag=DATA["e"])
    expected = fit("y ~ np.exp(x) + np.log(exp) + e + lag(x)")
    assert_same(fit("y ~ exp(x) + log(exp) + lag + lag(x)", data), expected)

    def diff(values):
        return 2 * values

    assert_same(fit("y ~ diff(x)"), fit("y ~ I(2 * x)"))
    with pytest.raises(ValueError, match="k of lag"):
        fit("y ~ lag(x, -1)")


@pytest.mark.parametrize("formula", ["y ~ lag(y)", "log(y) ~ lag(y, 2):x", "y ~ mine"])
def test_a_lagged_outcome_points_to_the_dynamic_correction(formula):
    data = DATA.assign(mine=by_calendar(DATA["y"], 1))
    result = fit(formula + FE, data)
    assert "add 'dynamic'" in " ".join(result.notes)
    corrected = result.get_robustcov_results("robust", bias_correction="dynamic")
    assert "add 'dynamic'" not in " ".join(
        corrected.notes + fit("y ~ lag(x)" + FE).notes
    )


@pytest.mark.parametrize(
    "term", ["I(s**2)", "I(s * s)", "np.square(s)", "center(s**3)", "I(k**14)"]
)
def test_whole_numbers_do_not_overflow(term):
    data = DATA.assign(s=DATA["k"] * 200_000_000)
    assert_same(
        fit(f"y ~ {term}", data),
        fit(f"y ~ {term}", data.astype({"s": float, "k": float})),
    )


def test_a_comparison_with_a_missing_value_warns():
    data = DATA.assign(x=DATA["x"].mask(DATA["k"] == 3))
    with pytest.warns(DataWarning, match="compares a missing value"):
        assert fit("y ~ I(x > 2)", data).nobs == 800


ENTITY, YEAR = (DATA.index.get_level_values(k).to_numpy() for k in (0, 1))
AGE = YEAR - 1950 - 0.73 * ENTITY


@pytest.mark.parametrize(
    ("age", "term"),
    [
        (AGE.astype("float32"), "age"),
        (AGE.astype("float32").astype(float), "age"),
        (AGE.astype("float32"), "I(age / 7)"),
        (YEAR.astype("float32") - (1950 + 0.73 * ENTITY).astype("float32"), "age"),
        ((AGE + DATA["x"]).astype("float32"), "age"),
    ],
)
def test_the_rank_test_allows_for_single_precision(age, term):
    data = DATA.assign(age=age)
    for kind, outcome, options in (
        (PanelIFE, "y", {"n_factors": 0}),
        (PanelLogit, "b", {}),
    ):
        with pytest.raises(ValueError, match=r"age.* is (absorbed|collinear)"):
            kind.from_formula(f"{outcome} ~ x + {term}" + FE, data, **options).fit()


def test_small_variation_in_single_precision_is_kept():
    data = DATA.assign(
        big=(2e4 + DATA["x"]).astype("float32"), half=DATA["D"] / 2 + 1e4
    )
    assert_same(fit("y ~ big + half" + FE, data), fit("y ~ x + I(D / 2)" + FE), 5e-3)


@pytest.mark.parametrize("contrast", ["Treatment(2009)", "contr.treatment(2009)"])
def test_the_chosen_reference_level_is_the_one_dropped(contrast):
    formula = f"y ~ 1 + C(year, {contrast}):treated" + FE
    with pytest.warns(DataWarning, match=r"dropped: 'C\(year, [\w.()]*\)\[2009\]"):
        result = fit(formula, drop_absorbed=True)
    gaps = DATA.groupby(["treated", "year"])["y"].mean().unstack().diff().iloc[1]
    assert_allclose(result.params[1:], gaps.drop(2009) - gaps[2009])


@pytest.mark.parametrize(
    "terms",
    [
        "log(x) + exp(e) + log10(h) + log2(exp1)",
        "poly(x, 3)",
        "poly(x, 2, raw=True)",
        'C(g, contr.treatment("b"))',
        "C(g, contr.sum)",
        "C(g, contr.SAS)",
        "C(g, contr.helmert)",
        "(x + e + k)^2",
        "h.w + x",
    ],
)
def test_panelols_formulas_work(terms):
    data = DATA.rename(columns={"exp": "exp1"}).assign(
        h=DATA["h.w"], y=DATA["y"] * DATA["exp"]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = PanelOLS.from_formula(f"y ~ 1 + {terms}" + FE, data).fit(
            cov_type="robust"
        )
    result = fit(f"y ~ 1 + {terms}" + FE, data)
    assert_allclose(result.params[expected.params.index], expected.params, rtol=1e-8)
    assert_allclose(
        pickle.loads(pickle.dumps(result)).predict(data[:9]), result.predict()[:9]
    )
    assert_same(fit("y ~ {x + 1}"), fit("y ~ I(x + 1)"))


def test_jobs_that_are_too_large_are_refused():
    data = pd.DataFrame(
        {"y": 1.0, "x": np.random.default_rng(0).random(60_000)},
        pd.MultiIndex.from_product([range(3000), range(20)], names=["id", "year"]),
    )
    many = " + ".join(f"a{k}" for k in range(20))
    for terms in (f"({many})**10", many.replace("+", "*")):
        with pytest.raises(ValueError, match="more than 5,000 terms"):
            fit(f"y ~ {terms}", data)
    for term in ("C(x)", "C(id)", "C(id):C(year)"):
        with pytest.raises(ValueError, match=r"The limit is.*EntityEffects"):
            fit(f"y ~ {term}", data)
    for cov_type in ("shac", "cs", "bootstrap"):
        with pytest.raises(ValueError, match="limit of 1,000,000 draws"):
            PanelIFE.from_formula("y ~ x", DATA, n_factors=0).fit(cov_type, reps=10**10)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%b %d, %Y"])
def test_written_dates_have_their_order(form):
    data = make_panel(12, 14).reset_index()
    ends = pd.date_range("1980-06-30", periods=14, freq="ME")
    written = data.assign(year=ends.strftime(form)[data["year"] - 2001])
    keys = {"formula": "y ~ lag(x1)", "entity": "id", "time": "year"}
    assert_same(model(written, **keys).fit("hr"), model(data, **keys).fit("hr"))


def test_empty_rows_are_dropped_and_counted():
    data = make_panel().reset_index()
    padded = data.reindex(range(len(data) + 3))
    result = model(padded, entity="id", time="year").fit("hr")
    assert_same(result, model(data, entity="id", time="year").fit("hr"))
    assert "Rows dropped: 3 that are empty" in str(result)


@pytest.mark.parametrize(
    "twin", ["Que\u0301bec", "\uff31u\u00e9bec", "Qu\u00e9bec\u200b"]
)
def test_labels_that_differ_only_in_unicode_form(twin):
    with pytest.warns(DataWarning, match="Unicode form"):
        model(make_panel().rename({"e000": "Qu\u00e9bec", "e001": twin}))


@pytest.mark.parametrize("name", ["isnative", "x_notnull"])
def test_a_column_named_like_a_test_for_missing_values(name):
    data = DATA.assign(**{name: DATA["e"]})
    assert fit(f"y ~ I((lag(x) > 2) * {name})", data).nobs == 40 * 19
    assert fit("y ~ I(lag(x).fillna(0))").nobs == 40 * 20


def test_a_term_with_and_without_backticks():
    with pytest.raises(ValueError, match="'x' both with and without backticks"):
        fit("y ~ x + `x`")
