import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ifepanel import simulate
from tests import literal
from tests.support import TWO_WAY, assert_same, line_distances, make_panel, model, wide

DATA = make_panel(10, 12)
Y, X = wide(DATA["y"]), np.dstack([wide(DATA["x1"]), wide(DATA["x2"])])
PAPER = literal.Paper.fit(Y, X, 2, [1, -2])


def bias(name, data=DATA, formula="y ~ x1 + x2", **options):
    return model(data, formula).fit("hr", bias_correction=name, **options).bias


def test_bai_is_both_diagonal_terms():
    assert_allclose(
        bias("bai"), PAPER.bias(np.eye(10)) + PAPER.serial_bias(np.eye(12)), 1e-9
    )


@pytest.mark.parametrize("years", [np.arange(12), np.r_[0:5, 7:14]])
def test_serial_uses_the_calendar(years):
    data = DATA.rename(dict(zip(range(2001, 2013), years, strict=True)), level="year")
    weights = literal.weights(abs(years[:, None] - years), "bartlett", 3)
    assert_allclose(bias("serial", data), PAPER.serial_bias(weights), rtol=1e-9)


@pytest.mark.parametrize("years", [np.arange(12), np.r_[0:5, 6:13]])
@pytest.mark.parametrize("effects", [False, True])
def test_dynamic_includes_nickells_term(years, effects):
    data = DATA.rename(dict(zip(range(2001, 2013), years, strict=True)), level="year")
    paper = PAPER
    if effects:
        paper = literal.Paper.fit(literal.demean(Y), literal.demean(X), 2, [1, -2])
    projection = (paper.f @ paper.f.T + effects) / 12
    score = sum(
        projection[t, s] * paper.e[i, t] * paper.x[i, s]
        for i, t, s in np.ndindex(10, 12, 12)
        if 0 < years[s] - years[t] <= 2
    )
    result = bias(
        "dynamic", data, TWO_WAY if effects else "y ~ x1 + x2", dynamic_lags=2
    )
    assert_allclose(result, -np.linalg.solve(paper.d * 120, score), rtol=1e-9)


def test_terms_with_missing_cells_and_weights_are_sums_over_periods_and_entities():
    data = make_panel(11, 12, missing=0.12)
    built = model(data, TWO_WAY, weights="w")
    result = built.fit("hr")
    root, e = np.sqrt(wide(data["w"])), wide(result.resid)
    loadings, factors = (
        f.assign(one=1).to_numpy() for f in (result.loadings, result.factors)
    )
    seen = root > 0
    tangent = root[seen][:, None] * literal.dense_tangent(seen, loadings, factors)
    x = root[seen][:, None] * data[["x1", "x2"]].to_numpy()
    slopes = np.linalg.lstsq(tangent, x, rcond=1e-10)[0]
    z = x - tangent @ slopes
    by_entity = slopes[:33].reshape(11, 3, 2)[:, :2]
    by_period = slopes[33:].reshape(3, 12, 2)[:2].transpose(1, 0, 2)

    def term(root, e, basis, slopes, kernel):
        score = np.zeros(2)
        for t in range(e.shape[1]):
            design = root[:, t, None] * basis
            solve, error = np.linalg.pinv(design), root[:, t] * e[:, t]
            weighted = root[:, t, None, None] * slopes
            exposure = weighted - np.einsum("ik,kjp->ijp", design @ solve, weighted)
            for i, k in np.ndindex(kernel.shape):
                score -= kernel[i, k] * error[i] * error[k] * solve[:2, k] @ exposure[i]
        return np.linalg.solve(z.T @ z, score)

    distance = line_distances(data)
    across = literal.weights(distance.to_numpy(), "parzen", 4)
    ours = built.fit("hr", bias_correction="shac", distance=distance, bias_bandwidth=4)
    assert_allclose(ours.bias, term(root, e, loadings, by_entity, across), rtol=1e-8)
    over = literal.weights(abs(np.arange(12)[:, None] - np.arange(12)), "bartlett", 3)
    ours = built.fit("hr", bias_correction="serial", time_bandwidth=3)
    assert_allclose(ours.bias, term(root.T, e.T, factors, by_period, over), rtol=1e-8)


@pytest.mark.parametrize("missing", [0, 0.05])
def test_jackknife_combines_the_four_halves(missing):
    data = make_panel(21, 18, r=1, missing=missing)
    entity, year = (data.index.get_level_values(level) for level in (0, 1))

    def estimate(rows):
        return model(data[rows], TWO_WAY, 1).fit("hr").params

    halves = [entity <= "e010", entity > "e010", year <= 2009, year > 2009]
    expected = 3 * estimate(year > 0) - sum(map(estimate, halves)) / 2
    result = model(data, TWO_WAY, 1).fit("hr", bias_correction="jackknife")
    assert_allclose(result.params, expected, rtol=1e-8)


def test_jackknife_halves_each_spell_of_a_rotating_panel():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(1500, 40))
    for t in range(1, 40):
        y[:, t] += 0.5 * y[:, t - 1]
    entry = np.repeat(rng.integers(0, 24, 1500), 8)
    index = pd.MultiIndex.from_arrays(
        [np.arange(12_000) // 8, entry + np.arange(12_000) % 8]
    )
    data = pd.DataFrame({"y": y[:, -8:].ravel(), "lag": y[:, -9:-1].ravel()}, index)
    for effects in ("EntityEffects", "EntityEffects + TimeEffects"):
        result = model(data, f"y ~ lag + {effects}", 0).fit(
            "hr", bias_correction="jackknife"
        )
        assert result.params_uncorrected["lag"] < 0.33
        assert result.params["lag"] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("cov_type", "corrections"),
    [
        ("shac", "cs"),
        ("cs", "shac"),
        ("shac", ["shac", "serial"]),
        ("kernel", "serial"),
    ],
)
def test_cov_kwds_repeat_a_fit_whose_parts_share_option_names(cov_type, corrections):
    built = model(DATA, n_factors=1)
    result = built.fit(cov_type, bias_correction=corrections)
    assert_same(
        built.fit(cov_type, result.cov_kwds, bias_correction=corrections), result
    )


def test_jackknife_explains_a_regressor_that_one_half_lacks():
    late = DATA["x2"] * (DATA.index.get_level_values("year") > 2008)
    with pytest.raises(ValueError, match="one half of the periods"):
        bias("jackknife", DATA.assign(x2=late))


def test_terms_add_and_none_is_removed_twice():
    total = bias("cs") + bias("serial") + bias("dynamic")
    assert_allclose(bias(["cs", "serial", "dynamic"]), total)
    for pair in (["shac", "cs"], ["bai", "serial"], ["jackknife", "dynamic"]):
        with pytest.raises(ValueError, match="would be removed twice"):
            bias(pair)
    with pytest.raises(ValueError, match=r"Unknown bias_correction True.*'jackknife'"):
        bias(True)
    with pytest.raises(ValueError, match="does not use the option 'dynamic_lags'"):
        bias("bai", dynamic_lags=1)


def test_dynamic_and_jackknife_remove_most_of_nickells_bias():
    def design(rng):
        sample = simulate.gong_kim(60, 24, theta=0, dynamic=0.3, rng=rng)
        formula = "y ~ x + y_lag + EntityEffects + TimeEffects"
        return simulate.Sample(sample.data, sample.params, formula, 1)

    estimators = {
        str(name): {"cov_type": "hr", "bias_correction": name}
        for name in (False, "dynamic", "jackknife")
    }
    found = simulate.monte_carlo(design, estimators, 40)["bias"].xs("y_lag", level=1)
    assert found["False"] < -0.04
    assert (found[["dynamic", "jackknife"]].abs() < 0.4 * abs(found["False"])).all()
