"""The CD tests and those of slope homogeneity, against their formulas."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ifepanel import InferenceWarning, PanelCCE, simulate
from ifepanel._base.diagnostics import correlations
from tests.support import TWO_WAY, make_panel, model, wide

ONE_WAY = "y ~ x1 + x2 + EntityEffects"


@pytest.mark.parametrize("missing", [0, 0.3])
def test_cd_by_pairs(missing):
    result = model(make_panel(missing=missing), ONE_WAY, 0).fit("hr")
    pairs = [
        result.resid.unstack(0)[list(pair)].dropna()
        for pair in combinations(result.resid.index.unique(0), 2)
    ]
    terms = [len(p) ** 0.5 * p.corr().iloc[0, 1] for p in pairs if len(p) > 1]
    assert_allclose(result.test_cd().statistic, sum(terms) / len(terms) ** 0.5)


def test_cdw_matches_csdm(shared_csv):
    data = shared_csv("house_prices_us.csv", index_col=["state", "year"])
    result = PanelCCE.from_formula("np.log(price) ~ np.log(income)", data).fit()
    parts = result._panel.rows.index.cells, wide(result.resid).ravel()
    plain = correlations.weighted_cd(*parts, (-1.0) ** np.arange(49)[None])
    assert_allclose(plain, 2.47127113673, 1e-6)
    assert_allclose(plain + correlations.screening_term(*parts), 165.054263647, 1e-6)


def test_pesaran_and_yamagata_literally():
    data = make_panel(15, 12, r=0)
    result = model(data, ONE_WAY, 0).fit("hr")
    within = (data - data.groupby(level=0).transform("mean"))[["y", "x1", "x2"]]
    grams, own = [], []
    for entity, rows in within.groupby(level=0):
        x, variance = rows.to_numpy()[:, 1:], (result.resid[entity] ** 2).sum() / 11
        grams.append(x.T @ x / variance)
        own.append(np.linalg.lstsq(x, rows["y"], rcond=None)[0])
    pairs = list(zip(grams, own, strict=True))
    pooled = np.linalg.solve(sum(grams), sum(g @ b for g, b in pairs))
    swamy = sum((b - pooled) @ g @ (b - pooled) for g, b in pairs)
    expected = 15**0.5 * (swamy / 15 - 2) / np.sqrt(2 * 2 * (12 - 2 - 1) / 13)
    assert_allclose(result.test_slope_homogeneity().statistic, expected)


def test_slopes_that_differ_are_found():
    data = make_panel(40, 30)
    assert model(data).fit("hr").test_slope_homogeneity(True).pvalue > 0.05
    data["y"] += data["x1"] * (data["region"] - 1)
    result = PanelCCE.from_formula("y ~ x1 + x2", data).fit()
    assert result.test_slope_homogeneity(robust=True).pvalue < 0.01


def test_an_invalid_test_says_why_and_has_no_p_value():
    result = model(make_panel(), TWO_WAY, 0).fit("hr")
    with pytest.warns(InferenceWarning, match="has time effects"):
        assert np.isnan(result.test_cd().pvalue)
    persistent = simulate.kim_panel(49, 30, serial=0.9, rng=0).model().fit("cluster_cs")
    table = persistent.residual_tests()
    assert (
        table.loc[["CDw+", "Slope homogeneity"], "distribution"] == "not valid"
    ).all()
    table = model(make_panel(missing=0.1)).fit("hr").residual_tests()
    assert "balanced" in table.loc["CD*", "if rejected"]


def test_noisy_periods_widen_the_cd_tests():
    data, rng = make_panel(60, 20, r=0), np.random.default_rng(0)
    late = data.index.codes[1] >= 18
    data["y"] += 10 * late * rng.standard_normal(len(data))
    result = model(data, ONE_WAY, 0).fit("hr")
    resid = wide(result.resid)
    squares = resid**2 / resid.var(axis=1, keepdims=True)
    variance = np.mean([np.mean(a * b) for a, b in combinations(squares, 2)])
    assert variance > 2
    for test in result.test_cd(), result.test_cdw():
        tail = stats.norm.sf(abs(test.statistic), scale=variance**0.5)
        assert_allclose(test.pvalue, 2 * tail)
    with pytest.warns(InferenceWarning, match="variance that changes"):
        assert np.isnan(result.test_cdw(enhanced=True).pvalue)
