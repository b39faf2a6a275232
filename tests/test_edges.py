"""Both sides of the limits at which a rule, a note or an algorithm changes."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from ifepanel import PanelIFE, simulate
from ifepanel._core import quasi_newton
from ifepanel._core.linalg import conjugate_gradients, square_root
from ifepanel._covariance import resampled
from ifepanel._covariance.sandwich import RelativeEigenvalues
from ifepanel._estimators.ife.damped import components
from ifepanel._estimators.ife.shac.bandwidths import default_grids
from ifepanel._factors import refits
from ifepanel._resampling.intervals import drawn_critical_values, drawn_pvalues
from ifepanel._space.geometry import subset
from ifepanel._space.metrics import MatrixMetric
from tests.support import TWO_WAY, assert_same, make_panel, model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def says(result, words):
    return words in " ".join(str(result.summary()).split())


def on_a_line(size):
    return MatrixMetric(np.abs(np.subtract.outer(*[np.arange(1.0 * size)] * 2)))


def test_drawn_critical_values_are_where_pvalues_cross_the_level():
    drawn = np.random.default_rng(0).random((3, 2, 39))
    limits = drawn_critical_values(drawn, 0.1)
    assert (drawn_pvalues(drawn, limits + 1e-9) <= 0.1).all()
    assert (drawn_pvalues(drawn, limits - 1e-9) > 0.1).all()
    never = drawn_critical_values(drawn, 0.02)
    assert never.shape == (3, 2) and np.isinf(never).all()


@pytest.mark.parametrize(("t", "length"), [(8, 2), (9, 3), (27, 3), (28, 4)])
def test_the_default_block_is_the_cube_root_rounded_up(t, length):
    result = model(make_panel(6, t), "y ~ x1", 0).fit(
        "bootstrap", scheme="blocks", reps=3
    )
    assert result.cov_kwds["block_length"] == length


@pytest.mark.parametrize(("failed", "warns"), [(1, False), (30, True)])
def test_a_few_lost_draws_get_a_note_and_many_a_warning(failed, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        kept, notes = resampled._usable(["why"] * failed + [()] * (200 - failed))
    assert (len(kept), bool(caught)) == (200 - failed, warns)
    assert f"{failed} of 200" in notes[0]


@pytest.mark.parametrize(("trends", "warns"), [(0, False), (1, True)])
def test_damping_needs_ten_periods_beyond_an_entitys_own_terms(trends, warns):
    result = model(make_panel(30, 11), TWO_WAY, entity_trends=trends).fit(
        method="damped"
    )
    assert says(result, "too few directions") == warns


@pytest.mark.parametrize(("n", "noted"), [(8, True), (30, False)])
def test_the_refined_method_doubts_only_a_small_panel(n, noted):
    result = simulate.gong_kim(n * 2, n * 2, theta=0, rng=0).model().fit("shac_refined")
    assert says(result, "In so small a panel") == noted
    assert not says(result, "cannot be trusted")


def test_one_linked_partner_each_is_not_a_crowd():
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(2, 200, 16))
    y += 2 * np.repeat(rng.normal(size=(200, 8)), 2, axis=1)
    result = PanelIFE(y, x, n_factors=0).fit("shac_refined")
    assert not says(result, "over a quarter of all pairs")


def test_the_default_grid_reaches_two_neighbours_in_a_tiny_panel():
    assert default_grids(on_a_line(4), 10)[0].tolist() == [2]


def test_a_subset_of_a_matrix_keeps_its_distances():
    rows = np.array([1, 4, 6, 7])
    found = subset(on_a_line(9), rows).between(np.arange(2), start=1)
    assert_allclose(found, np.abs(rows[:2, None] - rows[1:]))


def test_a_repair_keeps_what_is_left_of_a_negative_variance():
    cov = np.array([[-1.0, 1], [1, 2]])
    values, vectors = np.linalg.eigh(cov)
    expected = vectors * np.maximum(values, 0) @ vectors.T
    assert_allclose(RelativeEigenvalues(cov, np.eye(2)).clipped(), expected)


def test_a_square_root_allows_a_variance_of_zero():
    root = square_root(np.diag([4.0, 0]))[0]
    assert_allclose(root @ root.T, np.diag([4, 0]))


def test_a_trust_region_step_ends_on_its_edge():
    scales = np.geomspace(0.01, 1, 12)
    step = conjugate_gradients(lambda z: scales * z, np.copy, np.ones(12), 1e-9, 100.0)
    assert step.iterations > 1
    assert np.linalg.norm(step.solution) == pytest.approx(100)
    assert step.gain == pytest.approx(
        np.sum(2 * step.solution - scales * step.solution**2)
    )


def test_a_batch_of_curved_valleys_is_minimised():
    def evaluate(members, points):
        slopes = np.array([optimize.rosen_der(point) for point in points])
        return 1 + optimize.rosen(points.T), -slopes / 2

    starts = np.array([[0.0, 0], [1.2, 1.2], [1, 1]])
    found, done = quasi_newton.minimise_all(
        evaluate, lambda g: g / 100, starts, 1e-8, 200
    )
    assert done.all()
    assert_allclose(found, 1, atol=1e-5)


def test_a_joint_test_on_too_few_entities_keeps_one_degree_of_freedom():
    data = make_panel(4, 30)
    result = model(data, "y ~ x1 + x2 + w", 0).fit("cluster_cs")
    test = result.f_test(np.eye(3))
    assert test.df_denom == 1
    assert test.pvalue == pytest.approx(stats.f.sf(test.fvalue / 3, 3, 1))


def test_the_jackknife_drops_an_entity_that_a_half_fits_exactly():
    data = make_panel(16, 14, r=1)
    entity, year = (data.index.get_level_values(k) for k in (0, 1))
    data = data[(entity != "e003") | year.isin([2001, 2002, 2013, 2014])]
    result = model(data, TWO_WAY, 1).fit("hr", bias_correction="jackknife")
    early = data.index.get_level_values(1) <= 2007
    first = data.index.get_level_values(0) < "e008"
    halves = [
        model(data[m], TWO_WAY, 1).fit("hr") for m in (early, ~early, first, ~first)
    ]
    whole, means = result.params_uncorrected, []
    for pair in (halves[:2], halves[2:]):
        means.append((pair[0].params + pair[1].params) / 2)
    assert_allclose(result.params, 3 * whole - sum(means), atol=2e-3)


def test_awz_prices_the_largest_singular_value_at_twice_the_noises():
    """One regressor's weights are its singular values, capped at the best level."""
    rng, (n, t) = np.random.default_rng(0), (30, 20)
    left, right = (np.linalg.qr(rng.normal(size=(size, t)))[0] for size in (n, t))
    values = np.geomspace(1, 1e-5, t)
    y, x = rng.normal(size=(n, t)), left * values @ right.T
    price = 2 * (np.sqrt(n) + np.sqrt(t))

    def weights(log_cap):
        capped = np.minimum(values, np.exp(log_cap))
        return capped / (capped @ values)

    best = optimize.minimize_scalar(
        lambda c: (price * weights(c)[0]) ** 2 + weights(c) @ weights(c),
        bounds=(-11, 0),
        options={"xatol": 1e-9},
    )
    result = PanelIFE(y.T, x.T, n_factors=1).fit(method="awz")
    assert result._bread.item() == pytest.approx(np.sum(weights(best.x) ** 2), rel=1e-5)


def test_following_the_factors_equals_decomposing_anew(monkeypatch):
    data = make_panel(40, 30)
    expected = model(data, TWO_WAY).fit(method="damped")
    monkeypatch.setattr(components, "_LARGE", 0)
    assert_same(model(data, TWO_WAY).fit(method="damped"), expected)


@pytest.mark.parametrize("shape", [(16, 12), (12, 16)])
def test_draws_refitted_together_equal_those_refitted_alone(shape, monkeypatch):
    built = model(make_panel(*shape, missing=0.1), TWO_WAY, weights="w")
    together = built.fit(reps=30, alpha=0.5).rejection_rates
    monkeypatch.setattr(refits, "_MOST_STEPS", 0)
    pd.testing.assert_frame_equal(
        built.fit(reps=30, alpha=0.5).rejection_rates, together
    )


def test_a_correction_without_saturated_entities_says_nothing_of_them():
    result = simulate.kim_binary(100, 8, rng=0).model().fit("analytical")
    assert not says(result, "almost exactly")


def test_fgls_on_one_entity_needs_no_threshold():
    result = model(make_panel(1, 40), "y ~ x1", 0).fit("fgls", lags=1)
    assert_same(
        result, model(make_panel(1, 40), "y ~ x1", 0).fit("fgls", lags=1, threshold=0)
    )


def test_too_many_effects_are_named():
    with pytest.raises(ValueError, match=r"effects \(Entity, Time\) have as many"):
        model(make_panel(2, 2), TWO_WAY, 0)


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("method", ["ls", "damped"])
def test_a_regressor_that_a_factor_absorbs_is_named(missing, method):
    data = make_panel(20, 14, missing=missing)
    entities, periods = np.array(data.index.codes, dtype=float)
    data["x2"] = np.sin(entities) * np.cos(periods)
    data["y"] = data["x1"] + data["x2"] * 3 + np.cos(entities * 2) * np.cos(periods)
    with pytest.raises(ValueError, match=r"'x2'.*factors absorb"):
        model(data, n_factors=1).fit("robust", method=method)
