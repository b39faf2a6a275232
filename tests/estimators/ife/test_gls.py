import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from ifepanel import InferenceWarning
from tests import literal
from tests.support import TWO_WAY, assert_same, make_panel, model, wide

N, T = 10, 30
DATA = make_panel(N, T)
Y, X = wide(DATA["y"]), np.dstack([wide(DATA["x1"]), wide(DATA["x2"])])
RATE = np.sqrt(np.log(N) / T) + 1 / np.sqrt(N)


def shrink(z, tau, rule):
    soft = np.sign(z) * max(abs(z) - tau, 0)
    if rule == "hard":
        return z * (abs(z) > tau)
    if rule == "mcp":
        # The minimiser of Zhang's (2010) penalised squared error, among its stationary
        # points.
        def loss(b):
            flat = min(abs(b), 3 * tau)
            return (z - b) ** 2 / 2 + tau * flat - flat**2 / 6

        return min([0, z, 1.5 * soft], key=loss)
    if rule == "soft" or abs(z) <= 2 * tau:
        return soft
    return z if abs(z) > 3.7 * tau else (2.7 * z - np.sign(z) * 3.7 * tau) / 1.7


def thresholded(s, constant, rule="soft"):
    sigma = s.copy()
    for i, j in np.ndindex(N, N):
        if i != j:
            sigma[i, j] = shrink(
                s[i, j], constant * np.sqrt(s[i, i] * s[j, j]) * RATE, rule
            )
    return sigma


def sigma_u(beta, constant, rule="soft", y=Y, x=X):
    """Bai and Liao's equations 2.3 to 2.5."""
    values, vectors = np.linalg.eigh((y - x @ beta) @ (y - x @ beta).T / T)
    return thresholded(
        vectors[:, :-2] * values[:-2] @ vectors[:, :-2].T, constant, rule
    )


def epc(w, sigma=None, y=Y, x=X):
    """Algorithm A, and the covariance of Theorem 4.2 or Remark 4.3."""
    beta, lam, f = literal.alternate(y, x, 2, [1, -2], w)
    off = w - w @ lam @ np.linalg.inv(lam.T @ w @ lam) @ lam.T @ w
    a, z = np.kron(off, np.eye(T) - f @ f.T / T), x.reshape(-1, 2)
    bread = np.linalg.inv(z.T @ a @ z)
    if sigma is None:
        return beta, bread
    return beta, bread @ z.T @ a @ np.kron(sigma, np.eye(T)) @ a @ z @ bread


PC = literal.alternate(Y, X, 2, [1, -2])[0]


@pytest.mark.parametrize(
    ("rule", "constant"),
    [("soft", 1), ("soft", 0.3), ("hard", 1.1), ("scad", 0.3), ("mcp", 0.3)],
)
def test_two_step_is_algorithm_b(rule, constant):
    result = model(DATA).fit("gls", rule=rule, threshold=constant)
    beta, cov = epc(np.linalg.inv(sigma_u(PC, result.cov_kwds["threshold"], rule)))
    assert_allclose(result.params, beta, rtol=1e-9)
    assert_allclose(result.cov_params(), cov, rtol=1e-9)
    assert_allclose(
        result.fitted_values.iloc[:, 0] + result.common_component + result.resid,
        DATA["y"],
    )


def test_additive_effects_are_removed_before_whitening():
    y, x = literal.demean(Y), literal.demean(X)
    sigma = sigma_u(literal.alternate(y, x, 2, [1, -2])[0], 1, y=y, x=x)
    beta, cov = epc(np.linalg.inv(sigma), y=y, x=x)
    result = model(DATA, TWO_WAY + " + 1").fit("gls")
    assert_allclose(result.params[1:], beta, rtol=1e-9)
    assert_allclose(result.cov_params().iloc[1:, 1:], cov, rtol=1e-9)


def test_iterating_reaches_the_fixed_point_of_algorithm_c():
    result = model(DATA).fit("gls", iterate=True)
    beta = PC
    for _ in range(8):
        beta, _ = epc(np.linalg.inv(sigma_u(beta, 1)))
    assert result.converged
    assert_allclose(result.params, beta, rtol=1e-8)
    assert abs(result.params - model(DATA).fit("gls").params).max() > 1e-6


def test_the_constant_is_raised_until_the_matrix_is_definite():
    result = model(DATA).fit("gls", threshold=0, rule="hard")
    used = result.cov_kwds["threshold"]
    matrices = (sigma_u(PC, c, "hard") for c in (used - 0.05, used))
    least = [linalg.eigvalsh(s, np.diag(np.diag(s)))[0] for s in matrices]
    assert least[0] < 0.05 < least[1]
    assert "raised from 0" in str(result.summary())


def test_cross_validation_minimises_the_held_out_loss():
    e = wide(model(DATA).fit("hr").resid)

    def loss(constant):
        total = 0
        for held in np.array_split(np.arange(T), 3):
            train, test = np.delete(e, held, axis=1), e[:, held]
            estimate = thresholded(train @ train.T / train.shape[1], constant)
            total += np.sum((estimate - test @ test.T / len(held)) ** 2)
        return total

    grid = np.arange(2, 27) * 0.05
    chosen = model(DATA).fit("gls", threshold="cv").cov_kwds["threshold"]
    assert chosen == pytest.approx(grid[np.argmin([loss(c) for c in grid])])


def test_a_users_weight_matrix_gets_the_sandwich_and_is_matched_by_label():
    root = np.random.default_rng(0).normal(size=(N, 3 * N))
    labels = DATA.index.unique("id")
    w = pd.DataFrame(root @ root.T, labels, labels)
    result = model(DATA).fit("gls", weight_matrix=w.iloc[::-1, ::-1])
    beta, cov = epc(w.to_numpy(), sigma_u(PC, 1))
    assert_allclose(result.params, beta, rtol=1e-9)
    assert_allclose(result.cov_params(), cov, rtol=1e-9)
    efficient = pd.DataFrame(5 * np.linalg.inv(sigma_u(PC, 1)), labels, labels)
    assert_same(model(DATA).fit("gls", weight_matrix=efficient), model(DATA).fit("gls"))


def test_entity_weights_are_a_rescaling():
    scaled = DATA[["y", "x1", "x2"]].mul(np.sqrt(DATA["size"]), axis=0)
    assert_same(model(DATA, weights="size").fit("gls"), model(scaled).fit("gls"))


def test_refusals():
    with pytest.raises(ValueError, match=r"needs a balanced panel.*'shac'"):
        model(DATA.iloc[1:]).fit("gls")
    with pytest.raises(ValueError, match="weights that vary by entity alone"):
        model(DATA, weights="w").fit("gls")
    with pytest.raises(ValueError, match="takes no bias correction"):
        model(DATA, TWO_WAY, 0, weights="w").fit("gls", bias_correction="dynamic")
    labels = DATA.index.unique("id")
    with pytest.raises(ValueError, match="symmetric and positive definite"):
        model(DATA).fit("gls", weight_matrix=pd.DataFrame(1.0, labels, labels))
    with pytest.raises(ValueError, match="cannot be used with weight_matrix"):
        model(DATA).fit(
            "gls", weight_matrix=pd.DataFrame(np.eye(N), labels, labels), iterate=True
        )
    with pytest.raises(ValueError, match=r"Unknown rule 'firm'.*'scad'"):
        model(DATA).fit("gls", rule="firm")
    with pytest.raises(ValueError, match="a number or 'cv'"):
        model(DATA).fit("gls", threshold="auto")


def test_another_covariance_says_that_it_drops_the_correction():
    result = model(DATA, TWO_WAY).fit(method="gls", bias_correction="dynamic")
    with pytest.warns(InferenceWarning, match="'dynamic' is not carried over"):
        result.get_robustcov_results("hr")
    again = result.get_robustcov_results("hr", bias_correction="dynamic")
    assert_allclose(again.params, result.params)
