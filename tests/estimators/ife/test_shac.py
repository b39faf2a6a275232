"""The published formulas against the loops in tests/literal.py."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from ifepanel import InferenceWarning
from ifepanel._estimators.ife.shac.bandwidths import choose_pair
from ifepanel._estimators.ife.shac.draws import WildBootstrap
from ifepanel._space import metrics, pair_sums
from ifepanel._space.kernels import KERNELS
from tests import literal
from tests.support import TWO_WAY, assert_same, line_distances, make_panel, model, wide

DATA = make_panel(10, 12)
Y, X = wide(DATA["y"]), np.dstack([wide(DATA["x1"]), wide(DATA["x2"])])
PAPER = literal.Paper.fit(Y, X, 2, [1, -2])


def test_hr_is_equation_3_9():
    result = model(DATA).fit("hr")
    assert_allclose(result.cov_params(), PAPER.cov(PAPER.omega_hr()), rtol=1e-9)
    assert (result.bias == 0).all()


@pytest.mark.parametrize("kernel", literal.KERNELS)
@pytest.mark.parametrize("supplied", [False, True])
def test_bias_and_variance_are_equations_3_3_and_3_11(kernel, supplied):
    distance = line_distances(DATA) if supplied else "correlation"
    distances = distance.to_numpy() if supplied else PAPER.distances()
    result = model(DATA).fit(
        distance=distance,
        kernel=kernel,
        bias_kernel=kernel,
        bandwidth=2,
        bias_bandwidth=3,
    )
    bias = PAPER.bias(literal.weights(distances, kernel, 3))
    cov = PAPER.cov(PAPER.omega(literal.weights(distances, kernel, 2)))
    assert_allclose(result.bias, bias, rtol=1e-9)
    assert_allclose(result.params, PAPER.beta - bias, rtol=1e-9)
    assert_allclose(result.cov_params(), cov, rtol=1e-9)
    assert result.rejection_rates is None


def test_a_callable_kernel_may_have_unbounded_support():
    distances = line_distances(DATA)
    result = model(DATA).fit(
        distance=distances,
        kernel=lambda x: np.exp(-x),
        bandwidth=2,
        bias_correction=False,
    )
    cov = PAPER.cov(PAPER.omega(np.exp(-distances.to_numpy() / 2)))
    assert_allclose(result.cov_params(), cov, rtol=1e-9)


def test_cs_is_equations_3_1_and_3_10_averaged_over_windows():
    order = DATA.index.unique("id")[[3, 1, 4, 0, 9, 2, 6, 5, 8, 7]]
    result = model(DATA).fit("cs", reps=5, order=order, rng=1)
    rng = np.random.default_rng(int(np.random.default_rng(1).integers(2**63)))
    biases, omegas = [], []
    for start in rng.integers(0, 10 - 3 + 1, 5):
        inside = DATA.index.unique("id").isin(order[start : start + 3])
        window = np.outer(inside, inside) * 10 / 3
        biases.append(PAPER.bias(window))
        omegas.append(PAPER.omega(window))
    assert result.cov_kwds["n_sub"] == 3
    assert_allclose(result.bias, np.mean(biases, axis=0), rtol=1e-9)
    assert_allclose(result.cov_params(), PAPER.cov(np.mean(omegas, axis=0)), rtol=1e-9)
    keys = pd.Series(np.arange(10.0), order)
    assert_same(model(DATA).fit("cs", reps=5, order=keys, rng=1), result)


def literal_bootstrap(paper, signs, grids, effects):
    """Steps 2 to 5: corrected estimates less beta, and covariances, by bandwidth."""
    distances, corrected, covariances = paper.distances(), [], []
    for xi in signs:
        y = paper.x @ paper.beta + paper.lam @ paper.f.T + paper.e * xi
        star = literal.Paper.fit(
            literal.demean(y) if effects else y, paper.x, 2, paper.beta
        )
        biases = [star.bias(literal.weights(distances, "parzen", d)) for d in grids[0]]
        omegas = [
            star.omega(literal.weights(distances, "rectangular", d)) for d in grids[1]
        ]
        corrected.append(star.beta - np.array(biases) - paper.beta)
        covariances.append([star.cov(omega) for omega in omegas])
    return np.array(corrected), np.array(covariances)


@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize("multiplier", ["rademacher", "normal"])
def test_bootstrap_statistics_and_choice_for_given_signs(effects, multiplier):
    paper = PAPER
    if effects:
        paper = literal.Paper.fit(literal.demean(Y), literal.demean(X), 2, [1, -2])
    grids = np.array([1.0, 2.5, 6.0]), np.array([0.3, 0.8, 1.5])
    rng = np.random.default_rng(int(np.random.default_rng(7).integers(2**63)))
    normal = multiplier == "normal"
    signs = (
        rng.normal(size=(12, 12)) if normal else 2.0 * rng.integers(0, 2, (12, 12)) - 1
    )
    corrected, covariances = literal_bootstrap(paper, signs, grids, effects)

    built = model(DATA, TWO_WAY if effects else "y ~ x1 + x2")
    fit = built._panel.least_squares(1e-13, 500, None)
    metric = metrics.CorrelationMetric(fit.resid)
    pair_grids = [
        pair_sums.PairGrid(metric, KERNELS[name], grid)
        for name, grid in zip(("parzen", "rectangular"), grids, strict=True)
    ]
    ours = WildBootstrap(fit, np.eye(2), True, *pair_grids, 1e-13)(signs)
    assert_allclose(ours.corrected, corrected, rtol=0, atol=1e-9 * abs(corrected).max())
    assert_allclose(ours.variances, covariances, rtol=0, atol=1e-9 * covariances.max())

    alpha = 0.3
    single, joint = np.zeros((2, 3, 3))
    for b, m, s in np.ndindex(12, 3, 3):
        gap, cov = corrected[b, m], covariances[b, s]
        single[m, s] += np.sum(gap**2 > stats.chi2.isf(alpha, 1) * np.diag(cov))
        definite = np.linalg.eigvalsh(cov)[0] > 0
        joint[m, s] += not definite or gap @ np.linalg.solve(cov, gap) > stats.chi2.isf(
            alpha, 2
        )
    for rates, restriction in ((single / 24, None), (joint / 12, "x1 = 0, x2 = 0")):
        result = built.fit(
            bias_bandwidth=grids[0],
            bandwidth=grids[1],
            reps=12,
            alpha=alpha,
            restriction=restriction,
            multiplier=multiplier,
            rng=7,
        )
        assert_allclose(result.rejection_rates, rates)
        best = rates[rates <= alpha].max() if (rates <= alpha).any() else rates.min()
        chosen = result.cov_kwds["bias_bandwidth"], result.cov_kwds["bandwidth"]
        assert result.rejection_rates.loc[chosen] == best


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ([[0.09, 0.04], [0.05, 0.02], [0.06, 0.03]], (1, 0)),
        ([[0.09, 0.08], [0.10, 0.07], [0.06, 0.11]], (2, 0)),
        ([[0.04, 0.04], [0.04, 0.04], [0.04, 0.04]], (1, 0)),
        ([[0.04, 0.01], [0.01, 0.04], [0.01, 0.04]], (0, 0)),
    ],
)
def test_step_7_and_its_ties(rates, expected):
    assert choose_pair(np.array(rates), 0.05) == expected


def test_default_grids():
    rates = model(DATA).fit(reps=5).rejection_rates
    assert_allclose(rates.index / np.sqrt(12), np.linspace(0.4, 1, 7))
    assert_allclose(rates.columns / np.sqrt(12), np.linspace(0.2, 1, 9))
    data = make_panel(60, 12)
    distances = line_distances(data)
    grid = model(data).fit(distance=distances, reps=5).rejection_rates.columns
    neighbours = [(distances <= d).sum().mean() - 1 for d in grid[[0, -1]]]
    assert 2 <= neighbours[0] < 4 and 15 <= neighbours[1] < 17


def test_shac1_and_shac2_are_the_parts_of_shac():
    built = model(DATA)
    full, plain = built.fit(reps=40), built.fit("hr")
    first = built.fit("hr", bias_correction="shac", reps=40)
    second = built.fit("shac", bias_correction=False, reps=40)
    assert_allclose([first.params, first.bse], [full.params, plain.bse], rtol=1e-12)
    assert_allclose([second.params, second.bse], [plain.params, full.bse], rtol=1e-12)


def test_working_in_blocks_changes_nothing(monkeypatch):
    data = make_panel(40, 12, missing=0.05)
    expected = model(data).fit(reps=6)
    monkeypatch.setattr(metrics, "BLOCK_CELLS", 200)
    monkeypatch.setattr(pair_sums, "BLOCK_CELLS", 200)
    monkeypatch.setattr(pair_sums, "_STORED_FLOATS", 10)
    monkeypatch.setattr(pair_sums, "_DENSE_SHARE", 0.4)
    result = model(data).fit(reps=6)
    assert_same(result, expected)
    assert_allclose(result.rejection_rates, expected.rejection_rates)


def test_correlations_use_common_periods_and_short_overlaps_are_far():
    rng = np.random.default_rng(0)
    observed = np.ones((3, 12), dtype=bool)
    observed[0, 8:] = observed[1, :2] = observed[2, :5] = False
    resid = rng.normal(size=(3, 12)) * observed
    distances = metrics.CorrelationMetric(resid, observed).between(np.arange(3))
    a, b = resid[:2, 2:8]
    assert distances[0, 1] == pytest.approx(np.sqrt((a @ a) * (b @ b)) / abs(a @ b) - 1)
    assert distances[0, 2] == 99
    assert (np.diag(distances) == 0).all()


def test_far_apart_groups_with_a_rectangular_kernel_are_clusters():
    region = DATA["region"].groupby("id").first()
    apart = 1000.0 * (region.to_numpy()[:, None] != region.to_numpy())
    distance = pd.DataFrame(apart, region.index, region.index)
    result = model(DATA).fit(distance=distance, bandwidth=1, bias_correction=False)
    cells = DATA["region"] * 10_000 + DATA.index.get_level_values("year")
    assert_same(result, model(DATA).fit("clustered", clusters=cells, debiased=False))


@pytest.mark.filterwarnings("ignore:A variance was estimated as negative")
def test_an_indefinite_middle_matrix_is_repaired_and_reported():
    distances = line_distances(DATA)
    cases = 0
    for bandwidth in range(2, 9):
        weights = np.cos(np.pi * distances.to_numpy() / bandwidth) * 9
        weights = np.where(distances == 0, 1, weights)
        values, vectors = linalg.eigh(PAPER.omega(weights), PAPER.d)
        if values[0] < 0 < values[1]:
            cases += 1
            result = model(DATA).fit(
                distance=distances,
                kernel=lambda x: np.where(x == 0, 1, 9 * np.cos(np.pi * x)),
                bandwidth=bandwidth,
                bias_correction=False,
            )
            expected = vectors * np.maximum(values, 0) @ vectors.T / DATA.shape[0]
            assert_allclose(result.cov_params(), expected, rtol=1e-8)
            assert "negative eigenvalues" in str(result.summary())
    assert cases


@pytest.mark.filterwarnings("ignore:A variance was estimated as negative")
def test_a_variance_that_ends_at_zero_warns_and_is_not_significant():
    with pytest.warns(InferenceWarning, match="'x1' is estimated as zero"):
        results = [
            model(DATA, "y ~ x1").fit(
                kernel=lambda x, sign=sign: np.where(x == 0, 1.0, sign * 1e3),
                bandwidth=1,
                bias_correction=False,
            )
            for sign in (-1, 1)
        ]
    worst = min(results, key=lambda result: result.bse.iloc[0])
    assert worst.bse.iloc[0] == 0 and np.isnan(worst.pvalues.iloc[0])


def test_an_absorbed_intercept_leaves_the_slopes_alone():
    plain = model(DATA, TWO_WAY).fit(reps=20)
    result = model(DATA, TWO_WAY + " + 1").fit(reps=20)
    assert_allclose(result.params[1:], plain.params, rtol=1e-10)
    assert_allclose(result.bse[1:], plain.bse, rtol=1e-10)
    means = DATA[["x1", "x2"]].mean()
    assert result.params["Intercept"] == pytest.approx(
        DATA["y"].mean() - means @ plain.params
    )


def test_an_entity_with_zero_residuals_is_far_from_all_others():
    data = DATA.copy()
    data.loc["e003", ["y", "x1", "x2"]] = 0.0
    options = {"bandwidth": 2, "bias_bandwidth": 2}
    assert_same(model(data).fit(**options), model(data.drop("e003")).fit(**options))
    assert np.isfinite(model(data).fit("gls").bse).all()


def test_the_summary_says_when_no_pair_met_the_size():
    text = " ".join(str(model(DATA).fit(reps=40, alpha=1e-4).summary()).split())
    assert "No bandwidth pair met the size 0.0001" in text


def test_a_bandwidth_in_the_wrong_units_is_pointed_out():
    with pytest.warns(InferenceWarning, match="bias_bandwidth=500 is far beyond"):
        model(DATA).fit(bandwidth=1, bias_bandwidth=500)
    result = model(DATA).fit(
        distance=line_distances(DATA), bandwidth=0.5, bias_bandwidth=3
    )
    assert "no entity has a neighbour" in " ".join(result.notes)


def test_progress_bar(capsys):
    model(DATA).fit(reps=5, progress=True)
    assert "Choosing bandwidths: 100%" in capsys.readouterr().err
    model(DATA).fit(reps=5, progress=False)
    assert capsys.readouterr().err == ""
