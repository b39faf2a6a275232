"""Effects of variables through all their terms, against statsmodels and by hand."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from ifepanel import PanelProbit

TERMS = "x + I(x**2) + x:d + d + g"


def draw(n, t, seed=0):
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(n), range(t)], names=["id", "t"])
    data = pd.DataFrame({"x": rng.normal(size=n * t)}, index)
    data["d"], data["g"] = rng.integers(2, size=n * t), rng.choice([*"abc"], n * t)
    slope = 0.8 + 0.3 * data["d"] - 0.15 * data["x"]
    eta = slope * data["x"] + 0.4 * (data["g"] == "c")
    eta += np.repeat(rng.normal(0, 0.5, n), t)
    effect = np.mean(stats.norm.pdf(eta) * (slope - 0.15 * data["x"]))
    return data.assign(y=1 * (eta > rng.normal(size=n * t))), effect


def fit(data, terms=TERMS, correction=False, **options):
    built = PanelProbit.from_formula(f"y ~ {terms} + EntityEffects", data)
    return built.fit(correction, **options)


def test_equals_differences_of_a_fit_with_dummies():
    data = draw(25, 24)[0].sample(frac=0.9, random_state=0)
    flat = data.reset_index()
    peer = smf.probit(f"y ~ {TERMS} + C(id)", flat).fit(disp=0, tol=1e-12)
    coding = patsy.dmatrix(f"{TERMS} + C(id)", flat).design_info
    beta = peer.params[coding.column_names].to_numpy()
    cov = peer.cov_params().loc[coding.column_names, coding.column_names]
    settings = {
        "x": ({"x": flat["x"] + 5e-5}, {"x": flat["x"] - 5e-5}, 1e4),
        "d": ({"d": 1}, {"d": 0}, 1),
        "g[T.b]": ({"g": "b"}, {"g": "a"}, 1),
        "g[T.c]": ({"g": "c"}, {"g": "a"}, 1),
    }
    result = fit(data, cov_type="observed").get_margeff(total=True, dummy=True)
    assert set(result.params.index) == set(settings)
    for name, (*sides, scale) in settings.items():
        high, low = (np.asarray(patsy.dmatrix(coding, flat.assign(**s))) for s in sides)
        assert result.params[name] == pytest.approx(
            scale * np.mean(stats.norm.cdf(high @ beta) - stats.norm.cdf(low @ beta)),
            rel=1e-6,
        )
        gradient = stats.norm.pdf(high @ beta) @ high - stats.norm.pdf(low @ beta) @ low
        gradient *= scale / len(flat)
        error = np.sqrt(gradient @ cov @ gradient)
        assert result.bse[name] == pytest.approx(error, rel=1e-5)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert result.wald_test_terms().table.shape[0] == 3


@pytest.mark.parametrize("correction", ["analytical", "jackknife", "bootstrap"])
def test_plain_terms_get_the_same_correction_as_columns(correction):
    options = {"reps": 20} if correction == "bootstrap" else {}
    result = fit(draw(60, 6)[0], "x + d + TimeEffects", correction, **options)
    total, columns = (result.get_margeff(total=t, dummy=True) for t in (True, False))
    assert_allclose(total.params, columns.params, rtol=1e-6)
    assert_allclose(total.bse, columns.bse, rtol=1e-6)


@pytest.mark.parametrize(("correction", "t"), [("bootstrap", 4), ("jackknife", 6)])
def test_a_short_panel_gets_near_the_true_effect(correction, t):
    data, truth = draw(12_000 // t, t)
    result = fit(data, TERMS, correction, **{"reps": 20} if t == 4 else {})
    assert result.get_margeff(total=True).params["x"] == pytest.approx(truth, rel=0.1)


def test_variables_without_a_total_effect_are_named():
    data = draw(40, 10)[0].assign(u=lambda f: f["x"].shift(7).fillna(0))
    data["size"], data["v"] = data.index.codes[0] % 3, np.cos(np.arange(400.0))
    result = fit(data, "center(x) + x:size + I(u > 0) + I(v - v.mean())")
    margins = result.get_margeff(total=True)
    text = " ".join(str(margins.summary()).split())
    assert margins.params.index.tolist() == ["x"]
    for words in ("'size' is left out: the effects", "'u' is left out: a term jumps"):
        assert words in text
    assert "depends on other rows" in text
    with pytest.raises(ValueError, match="Leave out at and atexog"):
        result.get_margeff(total=True, at="mean")
    with pytest.raises(ValueError, match="needs the formula and its data"):
        pickle.loads(pickle.dumps(result)).get_margeff(total=True)


def awkward():
    data = draw(60, 8)[0].sample(frac=1, random_state=0)
    z = np.random.default_rng(1).normal(size=len(data))
    order = pd.CategoricalDtype(["c", "a", "b"], ordered=True)
    return data.assign(
        z=z,
        k=np.floor(np.abs(z) * 3),
        ranked=data["g"].astype(order),
        number=z.astype(object),
        **{"my z": z},
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(k // 2)",
        "np.sign(k)",
        "np.ceil(z)",
        "np.sqrt(k)",
        "I(z / z.max())",
        "lag(y)",
        "t",
    ],
)
def test_a_term_without_a_derivative_leaves_the_others_alone(term):
    result = fit(awkward(), f"x + {term}")
    margins = result.get_margeff(total=True)
    assert margins.params.index.tolist() == ["x"] and "left out" in str(margins)
    assert margins.params["x"] == pytest.approx(result.get_margeff().params["x"])


@pytest.mark.parametrize(
    ("term", "name", "same"),
    [
        ("I(ranked > 'c')", "ranked[T.b]", "I(g != 'c')"),
        ("number", "number", "z"),
        ("Q('my z')", "my z", "z"),
    ],
)
def test_columns_keep_their_meaning(term, name, same):
    total = fit(awkward(), f"x + {term}").get_margeff(total=True).params
    expected = fit(awkward(), f"x + {same}").get_margeff(dummy=True).params.drop("x")
    assert total[name] == pytest.approx(expected.item())


def test_a_spline_equals_the_polynomial_that_it_spans():
    spline, cubic = (
        fit(awkward(), terms).get_margeff(total=True).params
        for terms in ("bs(x, df=3)", "x + I(x**2) + I(x**3)")
    )
    assert_allclose(spline, cubic, rtol=1e-6)
