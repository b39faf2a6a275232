"""Both sides of the limits at which a rule, a note or an algorithm changes."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from ifepanel import PanelIFE, simulate
from ifepanel._core import quasi_newton
from ifepanel._core.linalg import conjugate_gradients, invert_grams, square_root
from ifepanel._covariance import resampled
from ifepanel._covariance.sandwich import RelativeEigenvalues
from ifepanel._estimators.ife.corrections import jackknife
from ifepanel._estimators.ife.damped import components
from ifepanel._estimators.ife.refined.tuning import _autocorrelations, _lags
from ifepanel._estimators.ife.shac import draws
from ifepanel._estimators.ife.shac.bandwidths import default_grids
from ifepanel._factors import refits
from ifepanel._factors.span import InseparableError
from ifepanel._resampling.intervals import drawn_critical_values, drawn_pvalues
from ifepanel._space import geometry
from ifepanel._space.geometry import Spacing, patches, subset
from ifepanel._space.kernels import newey_west_lags
from ifepanel._space.metrics import MatrixMetric
from ifepanel._space.neighbours import EuclideanMetric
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
        kept, notes = resampled.usable_draws(
            ["why"] * failed + [()] * (200 - failed), ""
        )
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


def test_the_jackknife_drops_an_entity_that_a_half_fits_exactly(monkeypatch):
    data = make_panel(16, 14, r=1)
    entity, year = (data.index.get_level_values(k) for k in (0, 1))
    data = data[(entity != "e003") | year.isin([2001, 2002, 2013, 2014])]
    shapes, fit = [], jackknife.least_squares
    monkeypatch.setattr(
        jackknife, "least_squares", lambda d, *a: shapes.append(d.shape) or fit(d, *a)
    )
    model(data, TWO_WAY, 1).fit("hr", bias_correction="jackknife")
    assert [n for n, _ in shapes] == [15, 15, 8, 8]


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


def test_the_summary_counts_pairs_and_spans_figures():
    data = make_panel(12, 20)
    assert says(model(data).fit("threshold", threshold=0), "kept: 66 of 66")
    one, two = (
        model(data, f).fit("cluster_cs")._details for f in ("y ~ x1", "y ~ x1 + w")
    )
    assert (
        " to " not in one["Effective entities"] and " to " in two["Effective entities"]
    )
    bounds = model(data, "y ~ x1 + x2 + w + I(w**2)", 1).fit(method="awz")._details
    assert bounds["Worst bias"].count(",") == 3


def test_a_cutoff_lies_midway_between_two_distances():
    places = np.array([0.0, 1, 3, 7])
    spacing = Spacing.of_entities(MatrixMetric(np.abs(places[:, None] - places)))
    assert [spacing.cutoff(share / 16) for share in (6, 8)] == [1.5, 2.5]


def test_patches_cover_a_large_map_twice_over():
    points = np.random.default_rng(0).random((geometry.MAX_WHOLE + 1, 2))
    found = patches(EuclideanMetric(points))
    assert len(found) == min(
        geometry.MAX_PATCHES, 2 * len(points) // geometry.PATCH_SIZE
    )


@pytest.mark.parametrize(("t", "lags"), [(99, 3), (100, 4)])
def test_newey_and_wests_rule_steps_at_a_hundred_periods(t, lags):
    assert newey_west_lags(t) == lags


def test_the_correlation_distance_needs_three_periods():
    assert (
        model(make_panel(20, 3), "y ~ x1", 0).fit("conley", bandwidth=0.01).nobs == 60
    )
    with pytest.raises(ValueError, match="at least 3 periods"):
        model(make_panel(20, 2), "y ~ x1", 0).fit("conley", bandwidth=0.01)


def test_bandwidths_are_searched_only_where_there_is_a_choice():
    built = model(make_panel())
    plain = {"bias_correction": False, "reps": 10}
    assert built.fit(bandwidth=1, **plain).rejection_rates is None
    assert built.fit(bandwidth=[1, 2], **plain).rejection_rates.shape == (7, 2)
    assert_same(built.fit(bandwidth="auto", reps=10), built.fit(reps=10))


@pytest.mark.parametrize(("length", "ignores"), [(1, True), (3, False)])
def test_blocks_of_one_period_ignore_serial_correlation(length, ignores):
    built = simulate.kim_panel(25, 20, serial=0.8, rng=0).model()
    result = built.fit("bootstrap", scheme="blocks", block_length=length, reps=5)
    assert says(result, "show serial correlation") == ignores


def test_effects_for_short_spells_are_judged_against_the_entities():
    """A few such effects bias little in a large panel, however short it is."""
    data = make_panel(60, 8)
    entities, periods = data.index.codes
    data["spell"] = np.where((entities < 4) & (periods < 4), 1 + entities, 0)
    built = model(data, TWO_WAY, 0, other_effects="spell")
    assert built.fit("hr", bias_correction="dynamic").bias.any()


def test_a_category_of_one_row_absorbs_that_row():
    data = make_panel(missing=0.1)
    data["alone"] = np.where(np.arange(len(data)) == 5, 9, data["group"])
    result = model(data, TWO_WAY, 0, other_effects="alone").fit("robust")
    assert result.resid.iloc[5] == pytest.approx(0, abs=1e-10)
    data = data.assign(w=np.where(data["alone"] == 9, 0.01, 1))
    result = model(data, TWO_WAY, 0, other_effects="alone", weights="w").fit("robust")
    assert result.resid.iloc[5] == pytest.approx(0, abs=1e-8)


def test_a_gram_matrix_with_an_empty_column_is_inverted_in_the_others():
    assert_allclose(invert_grams(np.diag([4.0, 0])[None])[0], np.diag([0.25, 0]))


def test_autocorrelations_average_over_the_pairs_that_exist():
    data = make_panel(6, 5)
    data = data[(data.index.codes[1] < 4) | (data.index.codes[0] == 0)]
    fit = model(data, "y ~ x1", 0)._panel.least_squares(1e-10, 9, None)
    found = _autocorrelations(fit, _lags(fit) * 1.0)
    assert found[0, 4] == pytest.approx(
        fit.resid[0, 0] * fit.resid[0, 4] / (fit.ssr / 25)
    )


def test_gls_refuses_a_negative_number_of_rounds():
    with pytest.raises(ValueError, match="iterate must be"):
        model(make_panel(12, 30)).fit("gls", iterate=-1)


def test_the_refined_method_refuses_more_pairs_than_memory_holds(monkeypatch):
    built = model(make_panel(400, 8), "y ~ x1", 0)
    monkeypatch.setenv("IFEPANEL_MEMORY_GB", "0.01")
    with pytest.raises(MemoryError):
        built.fit("shac_refined")


def test_the_iteration_limit_covers_both_stages_of_a_search():
    built = model(make_panel(missing=0.1))
    steps = built.fit("hr", tol=1e-14)._iterations
    assert not built.fit("hr", tol=1e-14, maxiter=2).converged
    assert built.fit("hr", tol=1e-14, maxiter=steps - 1)._iterations < steps


def test_a_draw_whose_loadings_run_away_is_counted_and_ends_nothing(monkeypatch):
    calls, assemble = [], draws.assemble

    def failing_once(*args, **options):
        calls.append(None)
        if len(calls) == 2:
            raise InseparableError
        return assemble(*args, **options)

    monkeypatch.setattr(refits, "_MOST_STEPS", 0)
    monkeypatch.setattr(draws, "_FEW_STEPS", 1)
    monkeypatch.setattr(draws, "assemble", failing_once)
    result = model(make_panel(16, 12, missing=0.1)).fit(reps=5)
    assert says(result, "1 of 5 bootstrap refits stopped short")
