import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ifepanel import PanelIFE
from ifepanel._factors.design import Design
from ifepanel._factors.products import CrossProducts
from ifepanel._factors.scan import scanned_minima
from ifepanel._factors.standard import Standardised
from tests import literal
from tests.support import TWO_WAY, assert_same, make_panel, model, wide


def arrays(data):
    return wide(data["y"]), np.dstack([wide(data["x1"]), wide(data["x2"])])


@pytest.mark.parametrize("shape", [(12, 9), (9, 14), (150, 20), (20, 150), (60, 50)])
@pytest.mark.parametrize("effects", [False, True])
def test_equals_the_textbook_alternation(shape, effects):
    data = make_panel(*shape)
    y, x = arrays(data)
    if effects:
        y, x = literal.demean(y), literal.demean(x)
    beta, loadings, factors = literal.alternate(y, x, 2, [1, -2])
    result = model(data, TWO_WAY if effects else "y ~ x1 + x2").fit("hr")
    assert_allclose(result.params, beta, rtol=1e-9)
    assert_allclose(wide(result.common_component), loadings @ factors.T, atol=1e-8)
    assert_allclose(wide(result.resid), y - x @ beta - loadings @ factors.T, atol=1e-8)


@pytest.mark.parametrize("shape", [(80, 15), (15, 80)])
@pytest.mark.parametrize("n_factors", [1, 2, 5])
def test_cross_products_and_data_give_one_answer(shape, n_factors, monkeypatch):
    results = []
    for crossed in (False, True):
        monkeypatch.setattr(CrossProducts, "pays_off", lambda _, c=crossed: c)
        results.append(model(make_panel(*shape), n_factors=n_factors).fit("hr"))
    assert_same(*results)


@pytest.mark.parametrize("shape", [(14, 10), (10, 14)])
@pytest.mark.parametrize("weights", [None, "size"])
@pytest.mark.parametrize("correction", ["shac", "bai", "dynamic", "serial"])
def test_a_panel_without_gaps_gives_one_answer_on_both_solvers(
    shape, weights, correction, monkeypatch
):
    def fit():
        built = model(make_panel(*shape), TWO_WAY, weights=weights, entity_trends=1)
        return built.fit("shac", bias_correction=correction, reps=12)

    expected = fit()
    monkeypatch.setattr(Design, "scales", None)
    result = fit()
    assert_same(result, expected)
    assert_allclose(result.rejection_rates, expected.rejection_rates)
    assert_allclose(result.resid, expected.resid, atol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_no_worse_than_a_search_of_the_profile_objective(seed):
    """Too few factors and low-rank parts in the regressors make local minima."""
    rng = np.random.default_rng(seed)
    parts = [np.outer(rng.normal(size=25), rng.normal(size=12)) for _ in range(3)]
    x = np.dstack([parts[0] + parts[1], parts[1] - parts[2]])
    x += 0.4 * rng.normal(size=x.shape)
    y = x @ [1, 1] + 2 * parts[0] - parts[2] + 0.5 * rng.normal(size=(25, 12))

    def objective(beta):
        return np.sum(np.linalg.svd(y - x @ beta, compute_uv=False)[1:] ** 2)

    starts = rng.uniform(-4, 6, (25, 2))
    least = min(optimize.minimize(objective, start).fun for start in starts)
    result = PanelIFE(y.T, x.T, n_factors=1).fit("hr")
    assert result.ssr == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("shape", [(13, 9), (9, 13)])
@pytest.mark.parametrize("extra", [{}, {"weights": "w"}, {"other_effects": "group"}])
def test_missing_cells_reach_the_joint_minimum(shape, extra):
    data = make_panel(*shape, r=1, missing=0.15)
    result = model(data, TWO_WAY, 1, **extra).fit("hr")
    (n, t), (rows, columns) = shape, data.index.codes
    root = np.sqrt(data["w"] / data["w"].mean()).to_numpy() if "weights" in extra else 1
    linear = [data[["x1", "x2"]], np.eye(n)[rows], np.eye(t)[columns]]
    linear = np.hstack(linear + [np.eye(3)[data["group"]]] * ("other_effects" in extra))

    def resid(theta):
        common = theta[:n][rows] * theta[n : n + t][columns]
        return root * (data["y"].to_numpy() - common - linear @ theta[n + t :])

    def jacobian(theta):
        by_entity = np.eye(n)[rows] * theta[n : n + t][columns, None]
        by_period = np.eye(t)[columns] * theta[:n][rows, None]
        return -np.reshape(root, (-1, 1)) * np.hstack([by_entity, by_period, linear])

    starts = np.random.default_rng(1).normal(size=(3, n + t + linear.shape[1]))
    tight = {
        "xtol": 1e-14,
        "ftol": 1e-14,
        "gtol": 1e-14,
        "method": "lm",
        "max_nfev": 200,
    }
    runs = (optimize.least_squares(resid, start, jacobian, **tight) for start in starts)
    best = min(runs, key=lambda run: run.cost)
    assert result.ssr == pytest.approx(2 * best.cost, rel=1e-9)
    assert_allclose(result.params, best.x[n + t : n + t + 2], rtol=1e-6)


def test_variance_with_missing_cells_and_weights_uses_the_tangent_residuals():
    data = make_panel(missing=0.15)
    result = model(data, TWO_WAY, weights="w").fit(
        "robust", debiased=False, auto_df=False, count_effects=False
    )
    loadings, factors = (
        f.assign(one=1).to_numpy() for f in (result.loadings, result.factors)
    )
    root = np.sqrt(data["w"].to_numpy())[:, None]
    tangent = root * literal.dense_tangent(wide(data["w"]) > 0, loadings, factors)
    x = root * data[["x1", "x2"]].to_numpy()
    z = x - tangent @ np.linalg.lstsq(tangent, x, rcond=1e-10)[0]
    influence = z * root * result.resid.to_numpy()[:, None] @ np.linalg.inv(z.T @ z)
    assert_allclose(result.cov_params(), influence.T @ influence, rtol=1e-9)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_integer_weights_give_the_estimates_of_repeated_entities(missing):
    data = make_panel(14, 12, missing=missing)
    copies = [
        data[data["size"] > k].rename(lambda name, k=k: f"{name}-{k}", level=0)
        for k in range(3)
    ]
    options = {"bandwidth": 1, "bias_bandwidth": 2}
    weighted = model(data, TWO_WAY, weights="size").fit(**options)
    assert_same(weighted, model(pd.concat(copies), TWO_WAY).fit(**options))


def test_region_by_period_effects_equal_removing_their_means():
    data = make_panel(18, 10)
    cell = data["region"] * 10_000 + data.index.get_level_values("year")
    result = model(data, other_effects=cell).fit(bandwidth=1, bias_bandwidth=2)
    removed = data - data.groupby(cell).transform("mean")
    assert_same(result, model(removed).fit(bandwidth=1, bias_bandwidth=2))


def test_trends_and_known_factors_equal_projecting_them_off():
    data = make_panel(14, 12)
    cycle = pd.Series(np.sin(np.arange(12.0)), data.index.unique("year"), name="cycle")
    result = model(data, entity_trends=2, known_factors=cycle[::-1]).fit("hr")
    known = np.column_stack([np.vander(np.arange(12.0), 3), cycle])
    off = np.eye(12) - known @ np.linalg.pinv(known)
    y, x = arrays(data)
    beta = literal.alternate(y @ off, np.einsum("itp,ts->isp", x, off), 2, [1, -2])[0]
    assert_allclose(result.params, beta, rtol=1e-9)
    assert result.df_resid == 14 * 12 - 2 - 14 * 4 - 2 * (14 + 8 - 2)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_factors_are_normalised_and_labelled(missing):
    data = make_panel(missing=missing)
    result = model(data, TWO_WAY).fit("hr")
    factors, loadings = result.factors, result.loadings
    assert factors.index.tolist() == list(range(2001, 2010))
    assert loadings.index.equals(data.index.unique("id"))
    assert_allclose(factors.T @ factors / 9, np.eye(2), atol=1e-12)
    strengths = (loadings.T @ loadings).to_numpy()
    assert abs(strengths[0, 1]) < 1e-9 < strengths[1, 1] < strengths[0, 0]
    assert (factors.max() > -factors.min()).all()
    assert_allclose([factors.mean(), loadings.mean()], 0, atol=1e-12)


@pytest.mark.parametrize("shape", [(70, 60), (40, 90)])
def test_many_regressors(shape):
    data = make_panel(*shape)
    y, x = arrays(data)
    x = np.dstack([x, x[:, :, :1] + np.random.default_rng(1).normal(size=(*shape, 6))])
    beta = literal.alternate(y, x, 2, [1, -2] + [0] * 6)[0]
    assert_allclose(PanelIFE(y.T, x.T, n_factors=2).fit("hr").params, beta, atol=1e-9)


def test_a_pure_factor_model_is_the_truncated_svd():
    data = make_panel()
    result = model(data, "y ~ 0").fit()
    values = np.linalg.svd(wide(data["y"]), compute_uv=False)
    assert result.params.empty
    assert result.ssr == pytest.approx(np.sum(values[2:] ** 2), rel=1e-10)
    assert "Factors" in str(result.summary())


@pytest.mark.parametrize("missing", [0, 0.1])
def test_an_exact_fit_recovers_the_coefficients(missing):
    data = make_panel(missing=missing)
    common = model(data).fit("hr").common_component
    exact = data.assign(y=3 * data["x1"] - data["x2"] + common)
    result = model(exact).fit("hr")
    assert result.converged
    assert_allclose(result.params, [3, -1], rtol=1e-9)


def test_more_factors_than_an_exact_fit_has_is_an_error():
    data = make_panel()
    with pytest.raises(ValueError, match="fit the outcome exactly with 0 factor"):
        model(data.assign(y=data["x1"] - data["x2"])).fit("hr")


def test_large_levels_do_not_cost_accuracy():
    data = make_panel(30, 12)
    shifted = data.assign(y=data["y"] + 1e7, x1=data["x1"] + 1e6)
    assert_same(model(shifted, TWO_WAY).fit("hr"), model(data, TWO_WAY).fit("hr"), 1e-6)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_the_iteration_limit_warns_and_shows_in_the_summary(missing):
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        result = model(make_panel(missing=missing)).fit("hr", maxiter=1)
    assert not result.converged
    assert "did not converge" in str(result.summary())


def test_disagreeing_starts_are_reported():
    rng = np.random.default_rng(0)
    common = rng.normal(size=(60, 1)) * rng.normal(size=40)
    other = rng.normal(size=(60, 1)) * rng.normal(size=40)
    x = 2 * common + 0.3 * rng.normal(size=(60, 40)) + 0.3 * other
    y = x + common + other + 0.1 * rng.normal(size=(60, 40))
    y = y - 0.2 * other
    result = PanelIFE(y.T, (x + other).T, n_factors=1).fit("hr")
    assert "local minima" in str(result.summary())


@pytest.mark.parametrize("seed", range(24))
def test_a_nearly_low_rank_regressor_does_not_trap_the_search(seed):
    rng = np.random.default_rng(seed)
    common = rng.normal(1, 1, (40, 3)) @ rng.normal(0.5, 1, (3, 30))
    x = 2 * rng.normal(1, 1, (40, 1)) @ rng.normal(1, 1, (1, 30)) + 0.6 * common
    x += 0.3 * rng.normal(size=x.shape)
    y = x + common + rng.normal(size=x.shape)
    slopes = np.linspace(-1, 4, 251)[:, None, None]
    tails = np.linalg.svd(y - slopes * x, compute_uv=False)[:, 3:]
    found = PanelIFE(y.T, x.T[None], n_factors=3).fit("robust")
    assert found.ssr <= np.sum(tails**2, axis=1).min()


@pytest.mark.parametrize("seed", range(10))
def test_the_scan_alone_brackets_the_minimum(seed):
    rng = np.random.default_rng(seed)
    parts = rng.normal(size=(3, 14, 1)) * rng.normal(size=(3, 1, 11))
    stack = np.tensordot(rng.normal(size=(2, 3)), parts, 1)
    stack = Standardised.of(stack + 0.05 * rng.normal(size=stack.shape)).stack

    def ssr(slopes):
        resid = stack[0] - slopes[:, None, None] * stack[1]
        return np.sum(np.linalg.svd(resid, compute_uv=False)[:, 2:] ** 2, axis=1)

    dips, finished = scanned_minima(stack, 2)
    fine = np.tan(np.linspace(-1.57, 1.57, 4001))
    assert finished and ssr(dips[0])[0] <= ssr(fine).min() * (1 + 1e-6)


@pytest.mark.parametrize(("seed", "balanced"), [(20, True), (73, True), (82, False)])
def test_narrow_minima_with_three_regressors(seed, balanced, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    assert importlib.import_module("minima").ratio(seed, 3, balanced) < 1 + 1e-6
