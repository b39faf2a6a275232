"""Clustering with Moulton's inflation, against sums over pairs of entities."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ifepanel import InferenceWarning, simulate
from tests.support import TWO_WAY, make_panel, model, wide


def regional(n, t, missing=0.0):
    """The regressor and the error both share a shock within each region."""
    data = make_panel(n, t, missing=missing)
    shocks = np.random.default_rng(1).normal(size=(2, 3, t))
    for name, shock in zip(["x1", "y"], shocks, strict=True):
        data[name] += 2 * shock[data["region"], data.index.codes[1]]
    return data


@pytest.mark.parametrize(("n", "t"), [(14, 9), (9, 14)])
@pytest.mark.parametrize(("missing", "n_factors"), [(0, 0), (0, 1), (0.15, 0)])
def test_one_regressor_by_hand(n, t, missing, n_factors):
    data = regional(n, t, missing)
    built = model(
        data,
        "y ~ x1 + EntityEffects + TimeEffects",
        n_factors,
        weights="w" if missing else None,
    )
    result, fit = built.fit("cluster_cs"), built._panel.least_squares(1e-10, 500, None)
    w, e, seen = fit.bread[0, 0] * fit.projected[0], fit.resid, wide(data["w"]) > 0
    counts, leverage = seen.sum(axis=1), np.sum(w**2, axis=1) / np.sum(w**2)
    clustered = np.sum(np.sum(w * e, axis=1) ** 2 / (1 - leverage))
    own = np.sum(w**2, axis=1) * np.sum(e**2, axis=1) / counts
    between = overlaps = squares = 0
    for i, j in itertools.permutations(range(n), 2):
        common, scale = np.sum(seen[i] & seen[j]), np.sqrt(counts[i] * counts[j])
        between += (w[i] @ w[j]) * (e[i] @ e[j]) / scale
        overlaps, squares = overlaps + common, squares + common**2 / scale
    free, spell = (n - n_factors - 1) / n, counts.mean()
    moulton = (1 + between * overlaps / squares / own.sum()) * free
    assert moulton > 1.05
    variance = clustered * moulton / free * np.sqrt(spell / (spell - n_factors))
    df = np.clip(own.sum() ** 2 / np.sum(own**2), 4, n - 1)
    assert_allclose(result.cov, [[variance]], rtol=1e-10)
    assert_allclose(result.pvalues, 2 * stats.t.sf(abs(result.tvalues), df), rtol=1e-9)


def test_the_matrix_follows_any_recombination_and_exceeds_the_clustered_one():
    data = regional(30, 12, 0.1)
    result = model(data, TWO_WAY, 0).fit("cluster_cs")
    other = model(data, "y ~ I(x1 + x2) + x2 + EntityEffects + TimeEffects", 0).fit(
        "cluster_cs"
    )
    contrast = result.t_test("x2 - x1 = 0")
    assert_allclose(contrast.conf_int(), other.conf_int().loc[["x2"]], rtol=1e-9)
    assert result.f_pvalue == pytest.approx(other.f_pvalue, rel=1e-8, abs=0)
    assert np.linalg.eigvalsh(result.cov)[0] > 0
    clustered = result.get_robustcov_results(
        "clustered",
        cluster_entity=True,
        debiased=False,
        auto_df=False,
        count_effects=False,
    )
    assert result.bse["x1"] > 1.5 * clustered.bse["x1"]


def test_a_joint_test_of_equal_entities_is_hotellings():
    result = (
        simulate.kim_panel(16, 2000, theta=0, serial=0, n_regressors=3, rng=0)
        .model()
        .fit("cluster_cs")
    )
    test = result.f_test(np.eye(3))
    assert test.df_denom == 13
    assert test.pvalue == pytest.approx(stats.f.sf(test.fvalue * 13 / 15, 3, 13))


def test_it_covers_where_clustering_does_not():
    def design(rng):
        return simulate.kim_panel(64, 12, theta=0.7, serial=0.7, rng=rng)

    methods = {
        "cs": {"cov_type": "cluster_cs"},
        "plain": {"cov_type": "clustered", "cluster_entity": True},
    }
    coverage = simulate.monte_carlo(design, methods, 150)["coverage"].droplevel(1)
    assert coverage["cs"] > 0.89 > 0.86 > coverage["plain"]


def test_one_treated_entity_warns_and_too_few_entities_are_refused():
    data = make_panel(20, 12)
    data["law"] = 1.0 * (data.index.codes[0] == 0) * (data.index.codes[1] > 5)
    with pytest.warns(InferenceWarning, match="'law' rests on a few entities"):
        result = model(data, TWO_WAY + " + law", 0).fit("cluster_cs")
    assert result.df_resid_inference < 4
    with pytest.raises(ValueError, match="at least two entities"):
        model(make_panel(2, 12), TWO_WAY, 0).fit("cluster_cs")
