import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.estimators.nonlinear.literal import ERRORS, LINKS

pytestmark = pytest.mark.parametrize("name", LINKS)


def test_distribution_matches_scipy(name):
    link, errors, index = LINKS[name], ERRORS[name], np.linspace(-30, 30, 121)
    assert_allclose(link.mean(index), errors.cdf(index), rtol=1e-12)
    assert_allclose(link.slope(index), errors.pdf(index), rtol=1e-12)
    assert_allclose(link.log_likelihood(index, 1), errors.logcdf(index), rtol=1e-12)
    assert_allclose(link.error_scale, errors.std())
    weight = errors.pdf(index) / errors.cdf(index) * errors.pdf(index)
    assert_allclose(
        link.expected_weight(index), weight / errors.sf(index), rtol=1e-10, atol=1e-140
    )


@pytest.mark.parametrize("order", [1, 2, 3])
def test_derivatives_of_the_cdf(name, order):
    derivative, index, h = LINKS[name].mean_derivative, np.linspace(-5, 5, 41), 1e-5
    rise = derivative(index + h, order - 1) - derivative(index - h, order - 1)
    assert_allclose(derivative(index, order), rise / (2 * h), atol=1e-9)


@pytest.mark.parametrize("outcome", [1.0, 0.0])
def test_score_and_weight_are_derivatives_in_the_tails(name, outcome):
    link, h = LINKS[name], 1e-3
    index = np.array([-2e4, -500, -40, -6.01, -5.99, 0, 5.99, 6.01, 40, 500, 2e4])
    y = np.full(len(index), outcome)
    score, weight = link.score_and_weight(index, y)
    rise = link.log_likelihood(index + h, y) - link.log_likelihood(index - h, y)
    assert_allclose(score, rise / (2 * h), rtol=1e-5, atol=1e-100)
    up, down = (link.score_and_weight(index + d, y)[0] for d in (h, -h))
    assert_allclose(weight, (down - up) / (2 * h), rtol=1e-5, atol=1e-12)
    assert np.all(weight > 0)


def test_an_infinite_effect_gives_a_sure_outcome(name):
    link, index = LINKS[name], np.array([-np.inf, np.inf])
    assert link.mean(index).tolist() == [0, 1]
    assert link.slope(index).tolist() == [0, 0]
