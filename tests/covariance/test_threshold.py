"""Standard errors with unknown clusters, against loops over pairs and PanelOLS."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from numpy.testing import assert_allclose
from scipy import linalg, signal

from ifepanel import PanelIFE, simulate
from ifepanel._covariance import threshold as thresholded

FORMULA = "y ~ x + z + EntityEffects + TimeEffects"
N, T = 10, 21


def panel(seed=0, missing=0.0, years=range(T)):
    rng = np.random.default_rng(seed)
    x, z, e = rng.standard_normal((3, N, T)) + 2 * np.repeat(
        rng.standard_normal((3, N // 2, T)), 2, axis=1
    )
    common = np.outer(rng.normal(size=N), rng.normal(0, 6, T))
    data = pd.DataFrame(
        {"y": (x - z + e + common).ravel(), "x": x.ravel(), "z": (x + 5 * z).ravel()},
        pd.MultiIndex.from_product([range(N), years], names=["entity", "time"]),
    )
    data["w"] = rng.uniform(0.5, 2, N * T)
    return data[rng.random(N * T) >= missing]


def model(data, formula=FORMULA, n_factors=0, **options):
    return PanelIFE.from_formula(formula, data, n_factors=n_factors, **options)


def dense_scores(data, result, weights=None):
    """(N, T, K) scores of the orthonormalised regressors, and the root of D^-1."""
    entity, time = (
        np.unique(data.reset_index()[k], return_inverse=True)[1]
        for k in ("entity", "time")
    )
    root = np.sqrt(data[weights].to_numpy()) if weights else np.ones(len(data))
    factors = np.column_stack([np.ones(T), result.factors])[time]
    loadings = np.column_stack([np.ones(N), result.loadings])[entity]
    columns = [np.eye(N)[entity] * f[:, None] for f in factors.T]
    columns += [np.eye(T)[time] * f[:, None] for f in loadings.T]
    basis = linalg.orth(root[:, None] * np.hstack(columns))
    z = root[:, None] * data[["x", "z"]].to_numpy()
    z -= basis @ (basis.T @ z)
    half = np.linalg.inv(linalg.sqrtm(z.T @ z))
    scores = np.zeros((N, T, 2))
    scores[entity, time] = z @ half * (root * result.resid.to_numpy())[:, None]
    return scores, half


def long_run(scores, years, lags):
    """S_ij, and the ratio that is compared with the threshold."""
    kernel = np.maximum(1 - np.abs(np.subtract.outer(years, years)) / (lags + 1), 0)
    blocks = np.array([[a.T @ kernel @ b for b in scores] for a in scores]) / len(years)
    ratios = np.full((N, N), np.inf)
    for i, j in itertools.permutations(range(N), 2):
        own = np.linalg.norm(blocks[i, i], 2) * np.linalg.norm(blocks[j, j], 2)
        ratios[i, j] = np.linalg.norm(blocks[i, j], 2) / np.sqrt(own)
    return blocks, ratios


def rate(lags):
    return max(lags, 1) * np.sqrt(np.log(max(lags, 1) * N) / T)


@pytest.mark.parametrize(("constant", "lags"), [(0.6, 2), (1.2, 0), (0.3, 4)])
@pytest.mark.parametrize(
    ("n_factors", "missing", "weights"),
    [(0, 0, None), (1, 0, None), (0, 0.2, "w"), (1, 0.1, "w")],
)
def test_equals_loops(monkeypatch, constant, lags, n_factors, missing, weights):
    monkeypatch.setattr(thresholded, "_BLOCK_FLOATS", 120)
    years = np.r_[0:9, 10:16, 30:36]
    data = panel(1, missing, years)
    fitted = model(data, n_factors=n_factors, weights=weights)
    result = fitted.fit("threshold", threshold=constant, lags=lags)
    scores, half = dense_scores(data, result, weights)
    blocks, ratios = long_run(scores, years, lags)
    kept = ratios > constant * rate(lags)
    assert N < kept.sum() < N * N
    expected = half @ (T * blocks[kept].sum(axis=0)) @ half
    assert_allclose(result.cov_params(), expected, rtol=1e-9)
    assert f"{(kept.sum() - N) // 2} of 45" in str(result.summary())


@pytest.mark.parametrize("seed", range(3))
def test_cross_validation(monkeypatch, seed):
    monkeypatch.setattr(thresholded, "_BLOCK_FLOATS", 120)
    data = panel(seed)
    result = model(data, n_factors=1).fit("threshold", threshold="cv", lags=1)
    scores = dense_scores(data, result)[0]
    grid = np.arange(70) * 0.05
    losses = np.zeros(70)
    for held in np.array_split(np.arange(T), 3):
        rest = np.delete(np.arange(T), held)
        blocks, ratios = long_run(scores[:, rest], rest, 1)
        target = long_run(scores[:, held], held, 1)[0]
        for k, constant in enumerate(grid):
            kept = (ratios > constant * rate(1))[..., None, None]
            losses[k] += np.sum((blocks * kept - target) ** 2)
    assert result.cov_kwds["threshold"] == pytest.approx(grid[losses.argmin()])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"threshold": 0, "lags": 3}, {"cov_type": "kernel", "bandwidth": 3}),
        ({"threshold": 99, "lags": 0}, {"cov_type": "robust"}),
    ],
)
def test_extremes_are_panelols_types(ours, theirs):
    data, formula = panel(2, 0.1), "y ~ 1 + x + z + EntityEffects"
    peer = PanelOLS.from_formula(formula, data).fit(
        debiased=False, auto_df=False, count_effects=False, **theirs
    )
    result = model(data, formula).fit("threshold", **ours)
    assert_allclose(result.cov_params(), peer.cov, rtol=1e-9)


@pytest.mark.parametrize("constant", [0.6, "cv"])
def test_order_units_and_an_absorbed_intercept_do_not_matter(constant):
    data = panel(3, 0.1)
    base = model(data).fit("threshold", threshold=constant)
    other = data.sample(frac=1, random_state=0).rename(lambda i: -i, level="entity")
    other = other * [1e-5, 1e8, 1e-8, 1]
    fitted = model(other, FORMULA.replace("~", "~ 1 +"))
    result = fitted.fit("threshold", threshold=constant)
    assert_allclose(result.bse[["x", "z"]] * [1e13, 1e-3], base.bse, rtol=1e-9)


@pytest.mark.parametrize("constant", [0.2, "cv"])
@pytest.mark.parametrize("formula", ["y ~ EntityEffects", "y ~ 1 + EntityEffects"])
def test_no_regressors(formula, constant):
    result = model(panel(), formula, 1).fit("threshold", threshold=constant)
    assert len(result.params) == ("1" in formula)
    assert (result.bse > 0).all()


def test_bias_corrections_leave_the_covariance_alone():
    fitted = simulate.gong_kim(25, 20, rng=0).model()
    corrected = fitted.fit("threshold", bias_correction=["bai", "dynamic"])
    assert_allclose(corrected.bse, fitted.fit("threshold").bse)


def test_short_panels_get_a_note():
    result = model(panel().query("time < 12")).fit("threshold")
    assert "only 12 periods" in str(result.summary())


def test_errors():
    data = panel()
    with pytest.raises(ValueError, match="threshold must be a number"):
        model(data).fit("threshold", threshold=-0.1)
    with pytest.raises(ValueError, match="lags must be an integer from 0 to 20"):
        model(data).fit("threshold", lags=1.5)
    with pytest.raises(ValueError, match="holds periods out"):
        model(data.query("time == 0"), "y ~ x").fit("threshold", threshold="cv")
    waves = model(data.rename(lambda t: f"wave {chr(97 + t)}", level="time"))
    with pytest.raises(ValueError, match="unless lags=0, depends on the order"):
        waves.fit("threshold")


@pytest.mark.parametrize("n_regressors", [1, 4])
def test_the_default_keeps_few_independent_pairs_and_most_linked_ones(n_regressors):
    y, *x = np.random.default_rng(0).normal(size=(1 + n_regressors, 100, 40))

    def kept(y, x):
        result = PanelIFE(y, np.array(x), n_factors=0).fit("threshold")
        return int(re.search(r"(\d+) of 780", str(result.summary()))[1])

    assert kept(y, x) <= 20
    twins = [np.repeat(v[:, :20], 2, axis=1) + 0.2 * v for v in (y, *x)]
    assert 18 <= kept(twins[0], twins[1:]) <= 60


def test_the_default_lags_follow_andrews_rule():
    y, x = signal.lfilter(
        [1], [1, -0.9], np.random.default_rng(0).normal(size=(2, 49, 60))
    )
    built = PanelIFE(y.T, x.T, n_factors=0)
    result = built.fit("threshold")
    scores = x * (y - x * np.vdot(x, y) / np.vdot(x, x))
    rho = np.sum(scores[:, 1:] * scores[:, :-1]) / np.sum(scores**2)
    alpha = 4 * rho**2 / ((1 - rho) ** 2 * (1 + rho) ** 2)
    assert result.cov_kwds["lags"] == int(1.1447 * (alpha * 60) ** (1 / 3)) > 3
    assert "persistent" in str(result.summary())
    assert_allclose(built.fit("threshold", result.cov_kwds).bse, result.bse)
    assert built.fit("threshold", threshold=0.2).cov_kwds["lags"] == 3


@pytest.mark.parametrize("cov_type", ["threshold", "phac"])
def test_defaults_give_a_usable_variance_on_the_penn_table(shared_csv, cov_type):
    data = shared_csv("pwt.csv").set_index(["countrycode", "year"])
    formula = "log(rgdpna) ~ log(rnna) + log(emp) + log(hc) | countrycode + year"
    built = model(data, formula, 2)
    result = built.fit(cov_type)
    assert (result.bse > built.fit("clustered", cluster_entity=True).bse / 2).all()
    replaced = "replaced by the nearest" in " ".join(str(result.summary()).split())
    assert replaced == (cov_type == "phac")
