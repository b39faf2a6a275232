"""The plug-in rules against the thesis's formulas, written out densely."""

import numpy as np
import pytest
from scipy import optimize, sparse, stats
from scipy.spatial.distance import cdist

from ifepanel import distance, simulate
from ifepanel._covariance.plugin import rule as plugin
from ifepanel._covariance.plugin.models import (
    PANEL_MODELS,
    SPATIAL_MODELS,
    Contiguity,
    ScoreDynamics,
    cross_moments,
    fit_model,
    implied_moments,
    previous_period,
)
from ifepanel._covariance.plugin.rule import Neighbourhood, choose_bandwidths, curvature
from ifepanel._space import geometry
from ifepanel._space.kernels import KERNELS, get_kernel
from ifepanel._space.metrics import MatrixMetric
from ifepanel._space.neighbours import EuclideanMetric, GraphMetric

PARZEN, RECTANGULAR = KERNELS["parzen"], KERNELS["rectangular"]
SIMULTANEOUS = PANEL_MODELS["time-space-simultaneous"]


def lattice(side):
    return np.indices((side, side)).reshape(2, -1).T.astype(float)


def row_standardised(distances, threshold):
    linked = (distances <= threshold) & (distances > 0)
    return linked / np.maximum(linked.sum(axis=1, keepdims=True), 1)


def response_matrix(fitted, weights, n_periods):
    """R with V = R e, both stacked period by period."""
    own, lagged, spatial, moving = fitted
    now, before = np.eye(n_periods), np.eye(n_periods, k=-1)
    same = np.eye(len(weights))
    left = np.kron(now, same - spatial * weights)
    left -= np.kron(before, own * same + lagged * weights)
    return np.linalg.solve(left, np.kron(now, same + moving * weights))


def dense_moments(fitted, distances, threshold, n_periods, exponent):
    response = response_matrix(
        fitted, row_standardised(distances, threshold), n_periods
    )
    covariance = response @ response.T
    lags = np.abs(np.subtract.outer(np.arange(n_periods), np.arange(n_periods)))
    return np.array(
        [
            covariance.sum(),
            np.sum(covariance * np.kron(np.ones_like(lags), distances**exponent)),
            np.sum(covariance * np.kron(lags**exponent, np.ones_like(distances))),
        ]
    )


def draw(fitted, distances, threshold, n_periods, seed=0):
    response = response_matrix(
        fitted, row_standardised(distances, threshold), n_periods
    )
    shocks = np.random.default_rng(seed).normal(size=len(response))
    return (response @ shocks).reshape(n_periods, -1).T


@pytest.fixture(scope="module")
def scattered():
    points = np.random.default_rng(3).uniform(0, 5, (24, 2))
    return cdist(points, points)


@pytest.mark.parametrize("exponent", [1, 2])
@pytest.mark.parametrize(
    ("fitted", "n_periods"),
    [((0.3, 0.1, 0.4, 0), 6), ((0, -0.5, 0, 0), 5), ((0, 0, 0.6, -0.3), 1)],
)
def test_moments_equal_the_sums_of_1_20_to_1_22(scattered, fitted, n_periods, exponent):
    part = Contiguity.build(np.arange(24), scattered, 1.0, exponent)
    np.testing.assert_allclose(
        implied_moments(ScoreDynamics(*fitted), [part], n_periods, exponent),
        dense_moments(fitted, scattered, 1.0, n_periods, exponent),
        rtol=1e-9,
    )


@pytest.mark.parametrize("model", [*PANEL_MODELS.values(), *SPATIAL_MODELS.values()])
def test_estimates_maximise_the_dense_likelihood(scattered, model):
    free = np.array([model.own, model.lagged, model.spatial, model.moving])
    scores = draw(free * [0.3, 0.1, 0.4, 0.3], scattered, 1.3, 5)
    weights = row_standardised(scattered, 1.3)

    def deviance(values):
        fitted = np.zeros(4)
        fitted[free] = values
        response = response_matrix(fitted, weights, 5)
        shocks = np.linalg.solve(response, scores.T.ravel())
        return 60 * np.log(shocks @ shocks) + np.linalg.slogdet(response)[1]

    best = optimize.minimize(
        deviance,
        np.full(free.sum(), 0.2),
        bounds=[(-0.99, 0.99)] * free.sum(),
        tol=1e-13,
    )
    part = Contiguity.build(np.arange(24), scattered, 1.3, 2)
    found = np.array(fit_model(model, scores, np.arange(5), [part]))
    np.testing.assert_allclose(found[free], best.x, atol=1e-4)
    assert not found[~free].any()


def test_a_period_after_an_unusual_gap_has_no_lag(scattered):
    part = Contiguity.build(np.arange(24), scattered, 1.3, 2)
    scores = draw((0.8, 0, 0, 0), scattered, 1.3, 4)
    assert fit_model(SIMULTANEOUS, scores, np.arange(4), [part]).own > 0.5
    assert fit_model(SIMULTANEOUS, scores, 2 * np.arange(4), [part]).own > 0.5
    lagged = previous_period(np.array([[1.0, 2, 3, 4]]), np.array([0, 2, 5, 9]))
    assert lagged.tolist() == [[0, 1, 2, 3]]
    lagged = previous_period(np.array([[1.0, 2, 3, 4]]), np.array([0, 1, 3, 4]))
    assert lagged.tolist() == [[0, 1, 0, 3]]


@pytest.mark.parametrize(
    ("kernel", "exponent", "constant"),
    [
        ("bartlett", 1, 1),
        ("parzen", 2, 6),
        ("tukey-hanning", 2, np.pi**2 / 4),
        ("rectangular", 2, 6),
        (lambda x: np.exp(-(x**2) / 2), 2, 0.5),
    ],
)
def test_curvature(kernel, exponent, constant):
    found = curvature(get_kernel(kernel))
    assert (found.exponent, found.constant) == (exponent, pytest.approx(constant, 1e-5))


@pytest.mark.parametrize(
    ("rho", "published"),
    # Kim (2011), Table 2.1, the row of d_n*.
    [(-0.5, 6.2), (-0.3, 5.5), (0.3, 6.7), (0.5, 8.9), (0.7, 11.8), (0.95, 23.2)],
)
def test_optimal_bandwidths_of_table_2_1(rho, published, monkeypatch):
    monkeypatch.setattr(plugin, "fit_model", lambda *_: ScoreDynamics(0, 0, rho, 0))
    layout = Neighbourhood(EuclideanMetric(lattice(20)), plugin.QUEEN_NEIGHBOURS)
    chosen = choose_bandwidths(
        np.ones((1, 400, 1)),
        np.zeros(1),
        layout,
        PARZEN,
        SPATIAL_MODELS["ar"],
        time_bandwidth=np.inf,
    )
    assert layout.threshold == pytest.approx(2**0.5)
    # The table is rounded to 0.1, after a search on a grid that it does not state.
    assert chosen.space == pytest.approx(published, abs=0.15)


@pytest.fixture(scope="module")
def panel():
    points = lattice(7)
    scores = draw((0.3, 0, 0.25, 0), cdist(points, points), 1, 15)
    return scores[None], np.arange(15), Neighbourhood(EuclideanMetric(points), 3)


@pytest.mark.parametrize("name", ["parzen", "bartlett"])
def test_both_bandwidths_minimise_1_12(panel, name):
    scores, times, layout = panel
    kernel, (exponent, constant) = KERNELS[name], {"parzen": (2, 6)}.get(name, (1, 1))
    distances, lags = (
        cdist(lattice(7), lattice(7)),
        cdist(times[:, None], times[:, None]),
    )
    fitted = fit_model(SIMULTANEOUS, scores[0], times, layout.contiguity(exponent))
    total, *biases = dense_moments(fitted, distances, 1, 15, exponent)

    def loss(widths):
        bias = 2 * constant**2 * np.sum((biases / widths**exponent) ** 2)
        shares = np.mean(kernel(distances, widths[0]) ** 2)
        return bias + 2 * total**2 * shares * np.mean(kernel(lags, widths[1]) ** 2)

    best = optimize.minimize(loss, [4.0, 4.0], method="Nelder-Mead").x
    chosen = choose_bandwidths(scores, times, layout, kernel, SIMULTANEOUS)
    np.testing.assert_allclose(chosen, best, rtol=1e-3)
    given = choose_bandwidths(
        scores, times, layout, kernel, SIMULTANEOUS, bandwidth=chosen.space
    )
    np.testing.assert_allclose(given, chosen, rtol=1e-3)


def test_the_bandwidths_never_both_pass_the_ends_of_the_sample(panel, monkeypatch):
    monkeypatch.setattr(plugin, "implied_moments", lambda *_: (1, 1e4, 1e4))
    chosen = choose_bandwidths(*panel, PARZEN, SIMULTANEOUS)
    assert chosen.space <= 72**0.5 + 1e-9 or chosen.time <= 14 + 1e-9


def test_the_rectangular_rule_1_15_on_a_large_lattice(monkeypatch):
    monkeypatch.setattr(plugin, "fit_model", lambda *_: ScoreDynamics(0.9, 0, 0, 0.9))
    monkeypatch.setattr(plugin, "implied_moments", lambda *_: (1, 2, 4))
    inputs = (
        np.ones((1, 900, 300)),
        np.arange(300),
        Neighbourhood(EuclideanMetric(lattice(30)), 3),
    )
    smooth = choose_bandwidths(*inputs, PARZEN, SIMULTANEOUS)
    flat = choose_bandwidths(*inputs, RECTANGULAR, SIMULTANEOUS)
    radii = np.linspace(0, 1, 10001)
    squares = PARZEN(radii, 1) ** 2
    # Distances and lags come in steps, which the formula ignores.
    assert flat.space == pytest.approx(
        smooth.space * np.mean(2 * radii * squares) ** 0.5, abs=0.4
    )
    assert flat.time == pytest.approx(smooth.time * squares.mean(), abs=0.6)
    trapezoid = get_kernel(lambda x: np.clip(2 - 2 * x, 0, 1))
    custom = choose_bandwidths(*inputs, trapezoid, SIMULTANEOUS)
    assert custom.time == pytest.approx(smooth.time * squares.mean() * 1.5, rel=0.02)


def test_driscoll_kraay_bandwidth_follows_1_28():
    shocks = np.random.default_rng(0).normal(size=(1, 3, 600))
    for period in range(1, 600):
        shocks[..., period] += 0.5 * shocks[..., period - 1]
    total = shocks.sum(axis=1)[0]
    rho = total[1:] @ total[:-1] / (total[:-1] @ total[:-1])
    chosen = choose_bandwidths(
        shocks, np.arange(600), None, PARZEN, SIMULTANEOUS, bandwidth=np.inf
    )
    # (1.28) for a stationary AR(1), without the ends of the sample.
    constant = (72 / (2 * np.mean(PARZEN(np.linspace(0, 1, 10001), 1) ** 2))) ** 0.2
    stationary = constant * (600 * 4 * rho**2 / (1 - rho) ** 4) ** 0.2
    assert chosen == (np.inf, pytest.approx(stationary, rel=0.01))


def test_units_and_shared_places_do_not_matter(panel):
    scores, times, layout = panel
    expected = choose_bandwidths(scores, times, layout, PARZEN, SIMULTANEOUS)
    points = np.vstack([lattice(7), lattice(7)]) * 0.1 + 7
    noise = np.random.default_rng(1).normal(size=scores.shape)
    split = 1e-9 * np.hstack([scores - noise, noise])
    for metric in EuclideanMetric(points), MatrixMetric(cdist(points, points)):
        found = choose_bandwidths(
            split, times, Neighbourhood(metric, 3), PARZEN, SIMULTANEOUS
        )
        np.testing.assert_allclose(found, np.multiply(expected, [0.1, 1]), rtol=1e-4)


@pytest.mark.parametrize("kind", ["points", "matrix", "graph"])
def test_patches_stand_in_for_a_large_sample(kind, monkeypatch):
    points = lattice(24)
    distances = cdist(points, points)
    metric = {
        "points": EuclideanMetric(points),
        "matrix": MatrixMetric(distances),
        "graph": GraphMetric(sparse.csr_array(distances == 1), np.arange(576)),
    }[kind]
    scores = draw((0, 0, 0.4, 0), distances, 1, 1)[None]

    def choose():
        model, layout = SPATIAL_MODELS["ar"], Neighbourhood(metric, 3)
        return choose_bandwidths(scores, np.zeros(1), layout, PARZEN, model).space

    whole = choose()
    monkeypatch.setattr(geometry, "MAX_WHOLE", 300)
    monkeypatch.setattr(geometry, "PATCH_SIZE", 150)
    everyone = metric.between(np.arange(576))
    for rows, within in geometry.patches(metric):
        np.testing.assert_array_equal(within, everyone[np.ix_(rows, rows)])
    assert choose() == pytest.approx(whole, rel=0.15)


@pytest.mark.parametrize(
    ("rule", "constant"), [("text", 0.0920), ("tables", 151 / 560)]
)
def test_the_closed_forms_and_theorem_6_as_printed(rule, constant):
    model = simulate.kim_panel(49, 15, theta=0.6, serial=0.6, rng=0).model()
    grid, times = distance.euclidean(["row", "column"]), np.arange(15)
    options = {"distance": grid, "lattice": (7, 7), "lattice_rule": rule}
    result = model.fit("phac", **options)
    x = model.exog.reshape(49, 15)
    x = x - x.mean(axis=0) - x.mean(axis=1, keepdims=True) + x.mean()
    parts = [Contiguity.build(np.arange(49), cdist(lattice(7), lattice(7)), 1, 2)]
    fitted = fit_model(
        SIMULTANEOUS, x * result.resid.unstack().to_numpy(), times, parts
    )
    total, *biases = implied_moments(fitted, parts, 15, 2)
    space, time = np.square(biases) / [2, 1]
    common = 8 * 36 * 49 * 15 / (2 * np.pi * constant * 151 / 560 * 2 * total**2)
    expected = np.array(
        [
            (common * space) ** (1 / 7) * (space / time) ** (1 / 28),
            (common * time) ** (1 / 7) * (time / space) ** (2 / 28),
        ]
    )
    flat = model.fit("phac", kernel="rectangular", **options)
    for found, ratios in ((result, 1), (flat, [constant**0.5, 151 / 560])):
        widths = [found.cov_kwds[k] for k in ("bandwidth", "time_bandwidth")]
        np.testing.assert_allclose(widths, expected * ratios, 2e-3)
    share = 2 * np.pi * (widths[0] / 7) ** 2 * widths[1] / 15
    critical = np.sqrt(1 + share) * stats.t.isf(0.025, max(5, int(1 / share)))
    assert np.ptp(flat.conf_int().to_numpy()) == pytest.approx(
        2 * critical * flat.bse["x"]
    )
    with pytest.raises(ValueError, match="needs 56 entities"):
        model.fit("phac", distance=grid, lattice=(7, 8))


def test_cross_moments_are_dense_sums():
    distances, model = cdist(lattice(6), lattice(6)), SPATIAL_MODELS["arma"]
    parts, weights = (
        [Contiguity.build(np.arange(36), distances, 1, 2)],
        row_standardised(distances, 1),
    )
    scores = (
        (np.eye(36) + weights)
        @ np.random.default_rng(0).normal(size=(36, 2))
        @ [[1, 1], [0, 2]]
    )
    fits = [fit_model(model, v[:, None], np.zeros(1), parts) for v in scores.T]
    first, second = (response_matrix(fitted, weights, 1) for fitted in fits)
    shocks = np.linalg.solve(first, scores[:, 0]) @ np.linalg.solve(
        second, scores[:, 1]
    )
    cov = shocks * first @ second.T
    found = [part[0, 1] for part in cross_moments(model, scores, parts, 2)]
    np.testing.assert_allclose(found, [cov.sum(), np.sum(cov * distances**2)], 1e-4)
