"""FGLS against a dense version that follows the paper line by line."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ifepanel import InferenceWarning, PanelIFE, simulate
from ifepanel._estimators.ife.fgls import banded
from ifepanel._estimators.ife.fgls import errors as error_model

TWO_WAY = "y ~ x1 + x2 + EntityEffects + TimeEffects"


def panel(seed=0, n=9, t=24, factors=0, years=None):
    """Rows are ordered by period and then entity, as the paper stacks them."""
    rng = np.random.default_rng(seed)
    shocks = rng.standard_normal((t + 1, n))
    errors = shocks[1:] + 0.5 * shocks[:-1] + 0.7 * np.roll(shocks[:-1], 1, axis=1)
    errors += 0.6 * np.repeat(rng.standard_normal((t, n)), 3, axis=1)[:, :n]
    common = rng.standard_normal((t, factors)) @ rng.normal(1, 2, (factors, n))
    x1, x2 = rng.standard_normal((2, t, n)) + 0.3 * common
    y = 1 + x1 - 2 * x2 + 2 * common + errors * rng.uniform(0.5, 1.5, n)
    years = np.arange(t) if years is None else years
    data = pd.DataFrame(
        {"y": y.ravel(), "x1": x1.ravel(), "x2": x2.ravel()},
        pd.MultiIndex.from_product([years, range(n)], names=["time", "entity"]),
    ).swaplevel()
    return data.assign(
        w=rng.uniform(0.3, 3, n * t),
        size=np.tile(rng.uniform(0.3, 3, n), t),
        region=np.tile(np.arange(n) % 3, t),
        kind=rng.integers(0, 4, n * t),
    )


def model(data, formula=TWO_WAY, n_factors=0, **options):
    return PanelIFE.from_formula(formula, data, n_factors=n_factors, **options)


def soft(z, tau):
    return np.sign(z) * np.maximum(np.abs(z) - tau, 0)


def dense_omega(
    u,
    constant,
    lags,
    years,
    rule="soft",
    universal=False,
    same=True,
    kernel="bartlett",
    adaptive=True,
):
    """Section 2.2.1, for (T, N) residuals."""
    t, n = u.shape
    gaps = np.subtract.outer(years, years)
    r = {h: u.T @ (gaps == h) @ u / t for h in range(-lags, lags + 1)}
    tau = np.sqrt(np.outer(np.diag(r[0]), np.diag(r[0])))
    tau = tau if adaptive else np.mean(u**2)
    tau *= constant * np.sqrt(np.log(max(lags, 1) * n) / t)
    peak = np.max(np.abs(list(r.values())), axis=0)
    omega = np.zeros((n * t, n * t))
    for h, block in r.items():
        size = peak if universal else np.abs(block)
        kept = block * (size > tau) * same
        if rule == "soft":
            kept = kept * (1 - tau / peak) if universal else soft(kept, tau)
        np.fill_diagonal(kept, np.diag(block))
        omega += np.kron(
            gaps == h, (1 - abs(h) / (lags + 1) * (kernel == "bartlett")) * kept
        )
    return omega


class Dense:
    """Weighted data, net of explicit dummies."""

    def __init__(self, data, effects=("entity", "time"), weights=None, columns=None):
        flat = data.reset_index()
        self.years, self.root = flat["time"].unique(), np.ones(len(flat))
        if weights:
            self.root = np.sqrt(flat[weights].to_numpy())
        dummies = [np.zeros((len(flat), 1))]
        dummies += [pd.get_dummies(flat[name]).to_numpy(float) for name in effects]
        basis = linalg.orth(self.root[:, None] * np.hstack(dummies))
        self.within = (np.eye(len(flat)) - basis @ basis.T) * self.root
        self.y = self.within @ flat["y"].to_numpy()
        self.x = self.within @ flat.assign(one=1.0)[columns or ["x1", "x2"]].to_numpy()
        resid = self.y - self.x @ np.linalg.lstsq(self.x, self.y, rcond=None)[0]
        self.u = resid.reshape(len(self.years), -1)

    def omega(self, constant, lags, **options):
        return dense_omega(self.u, constant, lags, self.years, **options)

    def check(self, result, omega):
        solved = np.linalg.solve(omega, self.x)
        cov = np.linalg.inv(solved.T @ self.x)
        params = cov @ solved.T @ self.y
        assert_allclose(result.params, params, rtol=1e-9)
        assert_allclose(result.cov_params(), cov, rtol=1e-9)
        assert_allclose(result.resid * self.root, self.y - self.x @ params, atol=1e-9)

    def is_definite(self, constant, lags):
        return np.linalg.eigvalsh(self.omega(constant, lags))[0] > 1e-9


@pytest.fixture(params=["factored", "iterative"])
def solver(request, monkeypatch):
    """Small panels also take the route of large ones."""
    if request.param == "iterative":
        monkeypatch.setattr(banded, "_MOST_BAND_FLOATS", 0)
        monkeypatch.setattr(banded, "_LARGEST_SPECTRUM", 0)
        monkeypatch.setattr(error_model, "_BLOCK_FLOATS", 60)


@pytest.mark.parametrize(
    ("constant", "lags", "options"),
    [
        (0.8, 2, {}),
        (0.5, 0, {}),
        (1.2, 5, {}),
        (9.0, 3, {}),
        (1.5, 2, {"adaptive": False}),
        (9.0, 8, {"adaptive": False}),
        (0.9, 2, {"universal": True}),
        (1.4, 1, {"rule": "hard"}),
        (1.4, 1, {"rule": "hard", "universal": True}),
    ],
)
def test_equals_dense(solver, constant, lags, options):
    dense = Dense(data := panel())
    result = model(data).fit("fgls", threshold=constant, lags=lags, **options)
    dense.check(result, dense.omega(constant, lags, **options))


@pytest.mark.parametrize("weights", ["w", "size"])
def test_weights_and_other_effects(weights):
    dense = Dense(data := panel(1), ("entity", "time", "kind"), weights)
    fitted = model(data, weights=weights, other_effects="kind")
    dense.check(fitted.fit("fgls", threshold=1, lags=2), dense.omega(1, 2))


def test_pooled_model_with_an_intercept():
    dense = Dense(data := panel(2), (), columns=["one", "x1", "x2"])
    result = model(data, "y ~ 1 + x1 + x2").fit("fgls", threshold=1, lags=2)
    dense.check(result, dense.omega(1, 2))


def test_lags_follow_the_calendar(solver):
    years = np.r_[0:8, 9:14, 16:20, 500:507]
    dense = Dense(data := panel(3, years=years))
    dense.check(model(data).fit("fgls", threshold=0.9, lags=3), dense.omega(0.9, 3))


def test_diagonal_is_weighted_least_squares():
    dense = Dense(data := panel())
    result = model(data).fit("fgls", diagonal=True)
    dense.check(result, np.diag(np.tile(np.mean(dense.u**2, axis=0), 24)))
    assert_allclose(model(data).fit("fgls", result.cov_kwds).bse, result.bse)


@pytest.mark.parametrize("constant", [None, 0.4])
def test_known_clusters(solver, constant):
    dense = Dense(data := panel())
    same = np.equal.outer(np.arange(9) % 3, np.arange(9) % 3)
    result = model(data).fit("fgls", clusters="region", threshold=constant, lags=2)
    dense.check(result, dense.omega(constant or 0, 2, same=same))
    assert ("are too small" in str(result.summary())) == (constant is None)


def test_banding():
    data = panel(t=80)
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    dense, options = Dense(data), {"lags": 1, "kernel": "rectangular"}
    result = model(data).fit("fgls", threshold=1.0, **options)
    dense.check(result, dense.omega(1.0, **options))
    data["y"] = data["y"].groupby("entity").cumsum()
    with pytest.raises(ValueError, match="own autocovariances are not positive"):
        model(data).fit("fgls", **options)


def test_cross_validation_of_one_level():
    dense, grid = Dense(data := panel(t=80)), np.arange(150) * 0.05
    best = grid[np.argmin(losses(dense.u, grid, 1, adaptive=False))]
    result = model(data).fit("fgls", lags=1, adaptive=False)
    assert result.cov_kwds["threshold"] == pytest.approx(best)


def losses(u, grid, lags, same=True, adaptive=True):
    """The objective of section 2.2.2."""
    t, n = u.shape
    total = np.zeros(len(grid))
    for held in np.array_split(np.arange(t), round(np.log(t))):
        rest = np.delete(u, held, axis=0)
        sample = rest.T @ rest / len(rest)
        tau = np.sqrt(np.outer(np.diag(sample), np.diag(sample)))
        tau = tau if adaptive else np.mean(rest**2)
        tau *= np.sqrt(np.log(lags * n) / t) * (1 - np.eye(n))
        target = u[held].T @ u[held] / len(held)
        total += [np.sum((soft(sample, m * tau) * same - target) ** 2) for m in grid]
    return total


@pytest.mark.parametrize("seed", range(4))
def test_cross_validation_stays_above_the_bound(solver, seed):
    dense = Dense(data := panel(seed, n=8, t=16))
    grid = np.arange(50) * 0.05
    bound = max(k for k, m in enumerate(grid) if not dense.is_definite(m, 2))
    grid = grid[bound + 2 :]
    best = grid[np.argmin(losses(dense.u, grid, 2))]
    result = model(data).fit("fgls", lags=2)
    assert result.cov_kwds["threshold"] == pytest.approx(best)
    dense.check(result, dense.omega(best, 2))


def test_cross_validation_within_clusters():
    dense, grid = Dense(data := panel(t=60)), np.arange(90) * 0.05
    same = np.equal.outer(np.arange(9) // 3, np.arange(9) // 3)
    clusters = pd.Series(np.arange(9) // 3).rename_axis("entity")
    result = model(data).fit("fgls", clusters=clusters, threshold="cv", lags=1)
    best = grid[np.argmin(losses(dense.u, grid, 1, same))]
    assert result.cov_kwds["threshold"] == pytest.approx(best)


@pytest.mark.parametrize("seed", range(3))
def test_error_gives_the_smallest_definite_constant(solver, seed):
    dense = Dense(data := panel(seed, n=15, t=12))
    with pytest.raises(ValueError, match="not positive definite at threshold=0") as e:
        model(data).fit("fgls", threshold=0, lags=2)
    smallest = float(re.search(r"is (\d+\.\d+)", str(e.value))[1])
    assert dense.is_definite(smallest, 2)
    assert not dense.is_definite(smallest - 0.01, 2)
    result = model(data).fit("fgls", threshold=smallest, lags=2)
    assert "nearly singular" in str(result.summary())


@pytest.mark.parametrize("seed", range(30))
def test_definiteness_agrees_with_eigenvalues(solver, seed):
    rng = np.random.default_rng(seed)
    n, t, lags = rng.integers(2, 9), rng.integers(6, 14), int(rng.integers(0, 4))
    years = np.sort(rng.choice(t + 3, t, replace=False))
    u = rng.standard_normal((t, n)).cumsum(axis=0) + rng.standard_normal((t, 1))
    candidates = error_model.Residuals(
        u.T,
        years,
        1 - np.arange(lags + 1) / (lags + 1),
        soft,
        False,
        np.zeros(n, dtype=int),
    ).candidates(0)
    for constant in (0.1, 0.4, 0.8, 1.2, 1.6):
        definite = np.linalg.eigvalsh(dense_omega(u, constant, lags, years))[0] > 0
        assert candidates.matrix(constant).is_definite() == definite
        assert definite or not candidates.matrix(constant).is_dominant()


@pytest.mark.parametrize(
    ("effects", "weights", "r"),
    [((), None, 2), (("entity", "time"), "size", 1), (("entity", "kind"), "w", 1)],
)
def test_factors_minimise_the_dense_objective(solver, effects, weights, r):
    n, t = 8, 14
    dense = Dense(data := panel(4, n, t, r), effects, weights)
    fitted = model(
        data,
        "y ~ x1 + x2",
        r,
        weights=weights,
        entity_effects="entity" in effects,
        time_effects="time" in effects,
        other_effects="kind" if "kind" in effects else None,
    )
    start = fitted.fit("hr", tol=1e-13)
    u = (start.resid * dense.root).to_numpy().reshape(t, n)
    white = np.linalg.inv(np.linalg.cholesky(dense_omega(u, 1.2, 2, dense.years)))

    def split(theta):
        return theta[2:][: n * r].reshape(n, r), theta[2:][n * r :].reshape(t, r)

    def resid(theta):
        loadings, factors = split(theta)
        common = dense.within @ (factors @ loadings.T).ravel()
        return white @ (dense.y - dense.x @ theta[:2] - common)

    def jacobian(theta):
        loadings, factors = split(theta)
        by_loading = np.einsum("tr,ij->tijr", factors, np.eye(n)).reshape(n * t, -1)
        moves = np.hstack([by_loading, np.kron(np.eye(t), loadings)])
        return -white @ np.hstack([dense.x, dense.within @ moves])

    parts = start.params, start.loadings, start.factors
    theta = np.concatenate([np.ravel(part) for part in parts])
    theta = optimize.least_squares(resid, theta, jacobian).x
    for _ in range(40):
        theta -= np.linalg.lstsq(jacobian(theta), resid(theta), rcond=1e-10)[0]
    influence = np.linalg.pinv(jacobian(theta), 1e-10)[:2]
    result = fitted.fit("fgls", threshold=1.2, lags=2, tol=1e-13)
    assert result.converged
    assert_allclose(result.params, theta[:2], rtol=1e-9)
    assert_allclose(result.cov_params(), influence @ influence.T, rtol=1e-9)
    reported = result.params, result.loadings, result.factors
    expected = resid(np.concatenate([np.ravel(part) for part in reported]))
    assert_allclose(white @ (result.resid * dense.root), expected, atol=1e-9)
    assert_allclose(result.factors.T @ result.factors / t, np.eye(r), atol=1e-12)


def test_absorbed_intercept():
    dense = Dense(data := panel(), weights="w")
    fitted = model(data, TWO_WAY.replace("~", "~ 1 +"), weights="w")
    result = fitted.fit("fgls", threshold=1, lags=2)
    omega, share = dense.omega(1, 2), data["w"].to_numpy() / data["w"].sum()
    solved = np.linalg.solve(omega, dense.x)
    slopes = np.linalg.solve(solved.T @ dense.x, solved.T)
    # Each estimate is linear in the weighted outcome.
    intercept = share / dense.root - share @ data[["x1", "x2"]].to_numpy() @ slopes
    linear = np.vstack([intercept, slopes])
    assert_allclose(result.cov_params(), linear @ omega @ linear.T, rtol=1e-9)
    remainder = data["y"] - data[["x1", "x2"]] @ (slopes @ dense.y)
    assert_allclose(result.params, [share @ remainder, *slopes @ dense.y], rtol=1e-9)


@pytest.mark.parametrize("n_factors", [0, 1])
@pytest.mark.parametrize("formula", ["y ~ EntityEffects", "y ~ 1 + EntityEffects"])
def test_no_regressors(formula, n_factors):
    result = model(panel(factors=1), formula, n_factors).fit("fgls")
    assert len(result.params) == ("1" in formula)
    assert result.converged
    assert (result.bse > 0).all()


@pytest.mark.parametrize("n_factors", [0, 1])
def test_row_order_labels_and_units_do_not_matter(n_factors):
    data = panel(5, n=12, factors=n_factors)
    base = model(data, n_factors=n_factors, weights="size").fit("fgls")
    other = data.sample(frac=1, random_state=0).rename(lambda i: -i, level="entity")
    other = other.assign(
        y=other["y"] * 1e-6,
        x1=other["x1"] * 1e8,
        x2=other["x2"] * 1e-8,
        size=other["size"] * 1e7,
    )
    result = model(other, n_factors=n_factors, weights="size").fit("fgls")
    assert result.cov_kwds == base.cov_kwds
    assert_allclose(result.params * [1e14, 1e-2], base.params, rtol=1e-8)
    assert_allclose(result.bse * [1e14, 1e-2], base.bse, rtol=1e-8)


def test_an_entity_with_zero_residuals():
    data = panel()
    data.loc[0, ["y", "x1", "x2"]] = 0.0
    result = model(data, "y ~ x1 + x2 + EntityEffects").fit("fgls")
    assert "fits 1 of the entities exactly" in str(result.summary())
    assert (result.bse > 0.01).all()


def test_a_short_panel_warns():
    with pytest.warns(InferenceWarning, match="only 6 periods"):
        model(panel(t=6)).fit("fgls")


def test_iteration_limit_warns():
    with pytest.warns(ConvergenceWarning):
        result = model(panel(factors=1), n_factors=1).fit("fgls", maxiter=1)
    assert not result.converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": -1}, "threshold must be a number"),
        ({"threshold": "auto"}, "a number or 'cv'"),
        ({"lags": 24}, "lags must be an integer from 0 to 23"),
        ({"rule": "firm"}, "Unknown rule"),
        ({"universal": "yes"}, "universal must be True or False"),
        ({"diagonal": "no"}, "diagonal must be True or False"),
        ({"diagonal": True, "lags": 2, "threshold": 1}, "with 'threshold', 'lags'"),
        ({"diagonal": True, "clusters": "region"}, "with 'clusters'"),
        ({"clusters": "kind"}, "stay in one cluster"),
        ({"clusters": ["region", "kind"]}, "one column of clusters"),
        ({"bias_correction": "bai"}, "'bai' is derived for least squares"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        model(panel()).fit("fgls", **options)


def test_unsuitable_panels():
    data = panel()
    with pytest.raises(ValueError, match=r"balanced panel.*'threshold'"):
        model(data.iloc[1:]).fit("fgls")
    with pytest.raises(ValueError, match="fits exactly"):
        model(data.assign(y=data["x1"])).fit("fgls")
    with pytest.raises(ValueError, match="at least two periods"):
        model(data.iloc[:9], "y ~ x1").fit("fgls")
    waves = model(data.rename(lambda t: f"wave {chr(97 + t)}", level="time"))
    with pytest.raises(ValueError, match="unless lags=0, depends on the order"):
        waves.fit("fgls")
    assert waves.fit("fgls", lags=0, threshold=1).converged


@pytest.mark.parametrize(
    ("memory", "options", "message"),
    [
        (1e4, {"lags": 1}, "FGLS with lags=1"),
        (1e6, {}, "Give threshold as a number"),
        (1e6, {"threshold": 0.1}, "Raise threshold"),
    ],
)
def test_jobs_too_large_are_refused(monkeypatch, memory, options, message):
    fitted = simulate.bai_choi_liao(200, 10, n_clusters=50, rng=0).model()
    monkeypatch.setenv("IFEPANEL_MEMORY_GB", str(memory / 2**30))
    with pytest.raises(MemoryError, match=message):
        fitted.fit("fgls", **options)


@pytest.mark.parametrize(
    ("trends", "constant", "published", "errors"),
    [
        (
            0,
            1.9,
            [0.133, 0.165, 0.100, 0.026, -0.129, -0.253, -0.324, -0.325],
            [0.046, 0.056, 0.059, 0.061, 0.061, 0.062, 0.063, 0.067],
        ),
        (
            1,
            1.8,
            [0.171, 0.220, 0.175, 0.097, -0.073, -0.240, -0.329, -0.382],
            [0.044, 0.058, 0.067, 0.075, 0.082, 0.089, 0.098, 0.108],
        ),
    ],
)
def test_table_3(shared_csv, trends, constant, published, errors):
    dummies = " + ".join(f"dyn_uni{k}" for k in range(2, 10))
    fitted = model(
        shared_csv("divorce.csv").set_index(["st", "year"]),
        f"div_rate_rev02 ~ {dummies} + EntityEffects + TimeEffects",
        weights="stpop",
        entity_trends=trends,
    )
    result = fitted.fit("fgls", threshold=constant, lags=3)
    # The sample is not quite the paper's, but no simpler estimator may come as close.
    simpler = [
        {"diagonal": True},
        {"threshold": constant, "lags": 0},
        {"threshold": 9, "lags": 3},
    ]
    gaps = [np.linalg.norm(fitted.fit("fgls", **o).params - published) for o in simpler]
    assert np.linalg.norm(result.params - published) < min(gaps)
    assert (np.abs(result.params - published) < errors).all()
    assert_allclose(result.bse, errors, atol=0.01, rtol=0)
    assert abs(fitted.fit("fgls", lags=3).cov_kwds["threshold"] - constant) < 0.1
