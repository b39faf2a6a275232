import numpy as np
import pytest
from numpy.testing import assert_allclose

from ifepanel._estimators.nonlinear.corrections.analytical import Analytical
from ifepanel._estimators.nonlinear.corrections.base import CorrectionRun
from ifepanel._estimators.nonlinear.information import precision_at
from ifepanel._estimators.nonlinear.likelihood import maximize
from ifepanel._estimators.nonlinear.targets import AverageEffects, Coefficients
from tests.estimators.nonlinear import literal
from tests.estimators.nonlinear.literal import ERRORS, LINKS, random_sample

pytestmark = pytest.mark.parametrize("name", LINKS)


def prepare(name):
    sample = random_sample(4, name)
    fit = maximize(sample)
    weights, discrete = np.full(len(sample.outcome), 1 / 150), np.arange(3) == 2

    def averages(params):
        return literal.average_effects(name, sample, params, 150, discrete=[2])

    return (
        fit,
        AverageEffects(sample, weights, sample.exog, discrete),
        averages,
    )


def differences(function, params, h):
    """Numerical first and own second derivatives, a row a parameter."""
    shifts = h * np.eye(len(params))
    up, down = (np.array([function(params + s * d) for d in shifts]) for s in (1, -1))
    return (up - down) / (2 * h), (up + down - 2 * function(params)) / h**2


@pytest.mark.parametrize("observed", [True, False])
def test_covariance_is_the_dense_delta_method(name, observed):
    fit, target, averages = prepare(name)
    sample, params = fit.sample, np.concatenate(fit.estimate)
    design, outcome = literal.with_dummies(sample), sample.outcome > 0
    cov = np.linalg.inv(
        -literal.score_and_hessian(name, design, outcome, params, observed)[1]
    )
    precision = precision_at(sample, fit.estimate, sample.outcome, observed)
    assert_allclose(Coefficients(sample).cov(precision), cov[:3, :3])
    if not observed:
        signed = (2 * sample.outcome - 1) * (design @ params)
        scores = design.T * ERRORS[name].pdf(signed) / ERRORS[name].cdf(signed)
        cov = cov @ scores @ scores.T @ cov
    gradient = differences(averages, params, 1e-5)[0]
    assert_allclose(target.cov(precision), gradient.T @ cov @ gradient, rtol=1e-6)


def hahn_newey_moments(name, sample, params):
    """The expectations in (A.6), by summing over both outcomes of each row."""
    index, h = literal.with_dummies(sample) @ params, 1e-4
    information, skew = 0, 0
    for sign in (1, -1):
        down, here, up = (ERRORS[name].logcdf(sign * (index + d)) for d in (-h, 0, h))
        v, v_alpha = (up - down) / (2 * h), (up + down - 2 * here) / h**2
        information += np.exp(here) * v**2
        skew += np.exp(here) * v * (v**2 + v_alpha)
    return information, skew


def test_analytical_correction_is_the_expansion_of_the_thesis(name):
    fit, target, averages = prepare(name)
    sample, params = fit.sample, np.concatenate(fit.estimate)
    information, skew = hahn_newey_moments(name, sample, params)
    big_h, small_b = 0, 0
    for entity in range(len(sample.effects.counts)):
        rows = sample.effects.entity == entity
        weights, exog = information[rows], sample.exog[rows]
        exog = exog - weights @ exog / weights.sum()
        big_h += exog.T @ (exog * weights[:, None])
        small_b += skew[rows] @ exog / weights.sum() / 2
    found = Analytical().apply(fit, [target], CorrectionRun())
    expected = params[:3] + np.linalg.solve(big_h, small_b)
    assert_allclose(found.estimate.coef, expected, rtol=1e-5)

    params = np.concatenate(found.estimate)
    information, skew = map(
        sample.effects.totals, hahn_newey_moments(name, sample, params)
    )
    first, second = (part[3:] for part in differences(averages, params, 1e-4))
    bias = (-skew / information**2 / 2) @ first + (1 / information / 2) @ second
    assert_allclose(found.targets[0].values, averages(params) - bias, rtol=1e-5)
