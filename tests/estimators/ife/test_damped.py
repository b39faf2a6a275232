"""The damped estimator, against its definition written out with full matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ifepanel import InferenceWarning, simulate
from ifepanel._estimators.ife.damped.roots import find_root
from tests.support import TWO_WAY, assert_same, make_panel, model, wide


def damped(data, formula=TWO_WAY, n_factors=2, **options):
    return model(data, formula, n_factors, **options).fit(method="damped")


def annihilator(columns):
    return np.eye(len(columns)) - columns @ np.linalg.pinv(columns)


def literal(y, x, r):
    """Coefficients, weights and residuals, from variables without additive effects."""
    basis = np.linalg.qr(x.reshape(len(x), -1).T)[0].T.reshape(x.shape)

    def press(stack):
        vectors, values, _ = np.linalg.svd(np.hstack(list(stack)))
        values = values[values > 1e-9]
        scales = np.ones(len(vectors))
        scales[: len(values)] = np.minimum(1, np.median(values) / values) ** 1.25
        return vectors * scales @ vectors.T

    a = press(basis) @ x @ press(basis.transpose(0, 2, 1))

    def at(b):
        rest = y - np.tensordot(b, x, 1)
        left, _, right = np.linalg.svd(rest)
        m_l, m_f = annihilator(left[:, :r]), annihilator(right[:r].T)
        return m_l @ a @ m_f, m_l @ rest @ m_f

    def products(left, right):
        return np.tensordot(left, right, ([-2, -1], [-2, -1]))

    start = np.linalg.solve(products(a, x), products(a, y))
    b = optimize.fsolve(lambda b: products(*at(b)), start, xtol=1e-12)
    weights, resid = at(b)
    return b, np.tensordot(np.linalg.inv(products(weights, x)), weights, 1), resid


@pytest.mark.parametrize("shape", [(40, 12), (12, 40), (15, 15)])
@pytest.mark.parametrize("weights", [None, "size"])
@pytest.mark.parametrize("n_factors", [0, 2])
def test_the_definition(shape, weights, n_factors):
    data = make_panel(*shape)
    roots = np.sqrt(wide(data["size"])[:, :1]) if weights else np.ones((shape[0], 1))
    trends = np.vander(np.arange(shape[1]), 2)
    y, *x = (
        annihilator(roots) @ (roots * wide(data[name])) @ annihilator(trends)
        for name in ("y", "x1", "x2")
    )
    params, sensitivity, resid = literal(y, np.array(x), n_factors)
    built = model(data, TWO_WAY, n_factors, weights=weights, entity_trends=1)
    plain = {"debiased": False, "auto_df": False, "count_effects": False}
    result = built.fit("clustered", method="damped", cluster_entity=True, **plain)
    sums = np.sum(sensitivity * resid, axis=2)
    assert_allclose(result.params, params, rtol=1e-8)
    assert_allclose(result.cov, sums @ sums.T, rtol=1e-7)
    assert_allclose(wide(result.resid) * roots, resid, atol=1e-7)


@pytest.mark.parametrize(
    ("missing", "options"),
    [(0, {}), (0.15, {}), (0, {"weights": "w"}), (0.1, {"other_effects": "group"})],
)
def test_scaling_ordering_and_combining_regressors_change_nothing(missing, options):
    data = make_panel(24, 18, missing=missing)
    mixing = np.array([[0, 3e-5], [-2e4, 1e-5]])
    mixed = data.assign(
        **dict(zip(["x1", "x2"], (data[["x1", "x2"]] @ mixing).T.values, strict=True))
    )
    result, expected = damped(mixed[::-1], **options), damped(data, **options)
    assert result.converged
    assert_allclose(mixing @ result.params, expected.params, rtol=1e-7)
    assert_allclose(mixing @ result.cov @ mixing.T, expected.cov, rtol=1e-6)
    shifted = data.assign(y=data["y"] + 5 * data["x1"] + data["size"])
    assert_allclose(
        damped(shifted, **options).params - expected.params, [5, 0], atol=1e-7
    )
    with_intercept = damped(data, TWO_WAY + " + 1", **options)
    assert_allclose(with_intercept.conf_int()[1:], expected.conf_int(), rtol=1e-7)
    if not options:
        assert_allclose(expected.predict(data, which="full"), expected.fittedvalues)


def with_law(data, dates):
    entity = pd.factorize(data.index.get_level_values(0))[0]
    years = data.index.get_level_values(1)
    return data.assign(law=1.0 * (entity % 2 == 0) * (years >= dates(entity)))


def test_a_regressor_of_rank_one_gets_least_squares_back():
    formula = "y ~ law + EntityEffects + TimeEffects"
    data = with_law(make_panel(30, 20), lambda entity: 2010)
    assert_same(damped(data, formula), model(data, formula).fit("cluster_cs"))


@pytest.mark.parametrize("dates", [lambda e: 2010, lambda e: 2006 + e % 7])
@pytest.mark.parametrize("missing", [0.003, 0.2])
def test_missing_cells_do_not_send_a_laws_weights_to_nothing(dates, missing):
    full = with_law(make_panel(40, 20), dates)
    full["y"] -= full["x1"] - 2 * full["x2"]
    part = full[np.random.default_rng(1).random(len(full)) > missing]
    formula = "y ~ law + EntityEffects + TimeEffects"
    assert (
        0.7 < damped(part, formula).bse["law"] / damped(full, formula).bse["law"] < 1.6
    )


@pytest.mark.parametrize("missing", [0, 0.2])
def test_a_weak_factor_biases_least_squares_and_not_this(missing):
    errors = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        common = np.outer(rng.normal(size=100), rng.normal(size=50)).ravel()
        data = make_panel(100, 50, missing=0).assign(
            x=2 * common + rng.normal(size=5000)
        )
        data["y"] = 0.1 * common + rng.normal(size=5000)
        built = model(data[rng.random(5000) >= missing], "y ~ x", 1)
        errors.append(
            [built.fit("cluster_cs", method=m).params["x"] for m in ("ls", "damped")]
        )
    least_squares, ours = np.mean(errors, axis=0)
    assert least_squares > 0.03 > 2 * abs(ours)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_little_noise_gives_little_error(missing):
    data = make_panel(30, 20, missing=missing)
    entity, year = (
        pd.factorize(data.index.get_level_values(k), True)[0] for k in (0, 1)
    )
    common = 3 * np.sin(entity) * np.cos(year)
    data["x1"] += common
    data["y"] = data["x1"] - 2 * data["x2"] + common + 1e-6 * (data["w"] - 1.75)
    assert_allclose(damped(data, n_factors=1).params, [1, -2], atol=1e-6)


@pytest.mark.parametrize(
    "regressors", ["y_lag", "center(y_lag)", "lag2", "C(half):y_lag", "rounded"]
)
def test_a_lagged_outcome_is_refused(regressors):
    data = simulate.gong_kim(25, 20, dynamic=0.5, missing=0.05, rng=0).data
    data["lag2"] = data["y"].unstack().shift(2, axis=1).stack()
    data["half"], data["rounded"] = data.index.codes[0] % 2, data["y_lag"].round(4)
    with pytest.raises(ValueError, match="is a lagged outcome"):
        damped(data, f"y ~ x + {regressors}", 1)
    with pytest.raises(ValueError, match="'y_lag' is a lagged outcome"):
        damped(data, "I(y - y_lag) ~ x + y_lag", 1)


def test_warnings():
    data = make_panel(30, 20)
    few = data.assign(x1=data["x1"] * (data.index.codes[0] < 3))
    for cov_type in ("cluster_cs", "robust"):
        with pytest.warns(InferenceWarning, match="'x1' rests on a few entities"):
            model(few, TWO_WAY).fit(cov_type, method="damped")
    with pytest.warns(InferenceWarning, match="With 8 periods"):
        damped(make_panel(60, 8))
    with pytest.warns(ConvergenceWarning):
        assert not model(data).fit(method="damped", maxiter=1).converged
    assert "is not published" in " ".join(damped(data).notes)
    with pytest.raises(ValueError, match="derived for least squares"):
        model(data).fit(method="damped", bias_correction="bai")
    with pytest.raises(ValueError, match="'size' is absorbed"):
        damped(data, TWO_WAY + " + size")


@pytest.mark.parametrize(
    "step",
    [
        lambda b: -30 * np.arctan(b - 2),  # plain iteration circles
        lambda b: -0.01 * (b - 2),  # it crawls
        lambda b: -np.tanh(50 * (b - 2)) - 0.1 * (b - 2)[::-1],  # a near jump
    ],
)
@pytest.mark.parametrize("start", [[0.0], [5.0, -1.0]])
def test_the_root_finder(step, start):
    assert_allclose(find_root(step, np.array(start), 1e-10, 500).point, 2, atol=1e-7)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_a_strong_factor_too_few_warns(missing):
    data = make_panel(40, 30, missing=missing)
    with pytest.warns(InferenceWarning, match="one more strong factor"):
        damped(data, n_factors=1)
    assert "one more strong factor" not in " ".join(damped(data).notes)
    unrelated = data.assign(z=np.random.default_rng(1).normal(size=len(data)))
    result = damped(unrelated, "y ~ z + EntityEffects + TimeEffects", 1)
    assert "one more strong factor" not in " ".join(result.notes)
