"""Kim's designs, checked by recovering their innovations."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from ifepanel import simulate


def ring(sample, low, high):
    places = sample.truth["coordinates"]
    squares = cdist(places, places, "sqeuclidean")
    linked = (squares > low) & (squares <= high)
    return linked / linked.sum(axis=1, keepdims=True)


def test_panel_follows_its_recursion():
    options = {"n_entities": 16, "n_periods": 5, "n_regressors": 2, "rng": 0}
    sample = simulate.kim_panel(theta=0.6, serial=0.3, **options)
    shocks = simulate.kim_panel(theta=0, serial=0, **options).data
    for name in "y", "x1", "x2":
        values = sample.data[name].unstack()
        serial = values - 0.3 * values.shift(axis=1, fill_value=0)
        np.testing.assert_allclose(
            (np.eye(16) - 0.6 * ring(sample, 0, 1)) @ serial, shocks[name].unstack()
        )
    mean = simulate.kim_panel(n_regressors=0, rng=0)
    assert list(mean.model().fit("phac").params.index) == list(mean.params.index)


def test_cross_section_follows_its_autoregression():
    sample = simulate.kim_cross_section(49, rho=0.4, psi=0.9, order=4, rng=0)
    shocks = simulate.kim_cross_section(49, rho=0, rng=0).data["y"] - 1
    edges = [0, 2, 4, 5, 8]
    lags = sum(0.4 ** (p + 1) * ring(sample, *edges[p : p + 2]) for p in range(4))
    x = sample.data["x"]
    np.testing.assert_allclose(
        (np.eye(49) - lags) @ (sample.data["y"] - 1 - 5 * x), shocks
    )
    np.testing.assert_allclose([x.mean(), x.std(ddof=0)], [0, 1], atol=1e-12)


def test_irregular_places_are_the_same_in_every_draw():
    first, second = (simulate.kim_cross_section(30, side=8, rng=s) for s in (0, 1))
    assert first.truth["coordinates"].equals(second.truth["coordinates"])
    assert first.truth["coordinates"].drop_duplicates().shape == (30, 2)


@pytest.mark.parametrize(
    ("design", "first_wrong"),
    [(simulate.kim_panel, 2), (simulate.kim_cross_section, 2**0.5)],
)
def test_only_longer_distances_are_mismeasured(design, first_wrong):
    truth = design(49, distance_error=True, rng=0).truth
    exact = cdist(truth["coordinates"], truth["coordinates"])
    errors = (truth["measured_distance"].to_numpy() - exact).round(9)
    assert set(errors.ravel()) == {-1, 0, 1}
    assert exact[errors != 0].min() == pytest.approx(first_wrong)
    np.testing.assert_array_equal(errors, errors.T)


def test_errors():
    with pytest.raises(ValueError, match="is explosive"):
        simulate.kim_cross_section(rho=0.7, order=2)
    with pytest.raises(ValueError, match="side must be an integer of at least 20"):
        simulate.kim_cross_section(400, side=19)
    with pytest.raises(ValueError, match="theta must be a number from"):
        simulate.kim_panel(theta=1)
