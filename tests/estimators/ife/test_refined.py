"""The refined method against its definition, and in short simulations."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ifepanel import InferenceWarning, simulate
from tests import literal
from tests.support import TWO_WAY, line_distances, make_panel, model, wide

N, T = 40, 36
DATA = make_panel(N, T)
Y, X = wide(DATA["y"]), np.dstack([wide(DATA["x1"]), wide(DATA["x2"])])


def restore(s, basis, support):
    p, c = basis @ np.linalg.pinv(basis), s
    for _ in range(5):
        k = support(c)
        sigma = k * c
        c = s + p @ sigma + sigma @ p - p @ sigma @ p
    return k, k * c


def by_correlation(s, c):
    deviations = np.sqrt(np.maximum(np.diag(c), np.diag(s)))
    z = np.sqrt(T) * abs(c) / np.outer(deviations, deviations)
    clear = 1.0 * ((z > stats.norm.isf(0.25 / N)) | np.eye(N, dtype=bool))
    likely = (clear @ clear > 0) | (z > 2)
    pairs = [
        (i, k) for i, k in np.argwhere(likely | (clear @ clear @ clear > 0)) if i < k
    ]
    support = np.eye(N)
    for i, k in sorted(pairs, key=lambda ik: (likely[ik], z[ik]))[
        -((N * N // 4 - N) // 2) :
    ]:
        support[i, k] = support[k, i] = 1
    return support


@pytest.mark.parametrize("supplied", [False, True])
@pytest.mark.parametrize("effects", [False, True])
def test_equals_the_dense_definition(supplied, effects):
    y, x = (literal.demean(Y), literal.demean(X)) if effects else (Y, X)
    paper = literal.Paper.fit(y, x, 2, [1, -2])
    e, lam, z, bread = paper.e, paper.lam, paper.z, np.linalg.inv(paper.d * N * T)
    s, distance = e @ e.T / T, line_distances(DATA)
    support = (
        (lambda _: distance.to_numpy() <= 3) if supplied else partial(by_correlation, s)
    )
    k, sigma = restore(s, np.column_stack([lam] + [np.ones(N)] * effects), support)
    forms = np.einsum("ipr,kr->pik", paper.w, lam) / N
    score = -T * np.einsum("pik,ik->p", forms, sigma)
    meat = np.einsum("itp,it,ik,ktq,kt->pq", z, e, 1.0 * k, z, e, optimize=True)
    meat += np.einsum("itp,ik,ktq->pq", z, sigma - k * s, z, optimize=True)
    meat *= 1 - (2 + effects) / N
    for p, q in np.ndindex(2, 2):
        meat[p, q] += T * np.trace(forms[p] @ sigma @ (forms[q] + forms[q].T) @ sigma)

    options = {"distance": distance, "bandwidth": 3} if supplied else {}
    result = model(DATA, TWO_WAY if effects else "y ~ x1 + x2").fit(
        "shac_refined", options
    )
    assert_allclose(result.bias, bread @ score, rtol=1e-9)
    assert_allclose(
        result.cov_params(), bread @ meat @ bread * N * T / result.df_resid, 1e-9
    )
    assert_allclose(result.pvalues, 2 * stats.t.sf(abs(result.tvalues), T - 1))
    assert "no published theory" in " ".join(result.notes)


def test_the_time_term_is_the_mirror_image_and_is_removed_once():
    options = {"distance": line_distances(DATA), "bandwidth": 3}
    built = model(DATA)
    across = built.fit("shac_refined", options).bias
    both = built.fit("shac_refined", options, time_bandwidth=2).bias
    turned = (
        DATA.rename(lambda name: int(name[1:]), level="id")
        .rename_axis(["b", "a"])
        .swaplevel()
    )
    mirror = model(turned).fit(
        "shac_refined", distance=line_distances(turned), bandwidth=2
    )
    assert_allclose(both, across + mirror.bias, rtol=1e-7)
    serial = built.fit("hr", bias_correction="serial", time_bandwidth=2).bias
    listed = built.fit(
        "shac_refined", options, time_bandwidth=2, bias_correction=["refined", "serial"]
    )
    assert_allclose(listed.bias, across + serial)


def test_a_nearly_weightless_change_takes_the_per_period_path_to_the_same_answer():
    weights = 1 + 1e-9 * DATA["w"]
    results = [
        model(DATA, TWO_WAY, weights=w).fit("shac_refined") for w in (None, weights)
    ]
    assert_allclose(
        [results[1].bias, results[1].bse], [results[0].bias, results[0].bse], 1e-6
    )


@pytest.mark.parametrize(("variant", "reps"), [({}, 40), ({"missing": 0.2}, 16)])
def test_removes_most_of_the_bias_that_the_published_method_leaves(variant, reps):
    estimators = {
        "published": {"bandwidth": 4, "bias_bandwidth": 5},
        "refined": {"cov_type": "shac_refined"},
        "none": {"cov_type": "hr"},
    }
    design = partial(simulate.gong_kim, 100, 110, theta=0.5, **variant)
    table = simulate.monte_carlo(design, estimators, reps).xs("x", level=1)
    bias, error = table["bias"], table.loc["refined", "bias_se"]
    assert bias["none"] < bias["published"] < bias["refined"] - 0.005
    assert abs(bias["refined"]) < 3 * error < abs(bias["none"])


def test_stays_stable_and_warns_with_many_factors():
    with pytest.warns(
        InferenceWarning, match="cannot be trusted.*45% of the observations"
    ):
        result = model(make_panel(48, 33, r=10), n_factors=10).fit("shac_refined")
    assert (abs(result.bias) < 2 * result.bse).all()
    assert (result.bse < 3 * result.get_robustcov_results("robust").bse).all()


def test_warns_of_an_omitted_factor_and_of_a_wide_bandwidth():
    with pytest.warns(InferenceWarning, match="as if a factor were left out"):
        model(DATA, n_factors=0).fit("shac_refined")
    with pytest.warns(InferenceWarning, match="over half of all pairs"):
        model(DATA).fit("shac_refined", distance=line_distances(DATA), bandwidth=30)
