from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from ifepanel._estimators.nonlinear.identification import (
    find_separation,
    redundant_columns,
)
from ifepanel._estimators.nonlinear.likelihood import maximize, profile
from ifepanel._estimators.nonlinear.sample import LikelihoodSample, Parameters
from tests.estimators.nonlinear import literal
from tests.estimators.nonlinear.literal import LINKS, random_sample

pytestmark = pytest.mark.parametrize("name", LINKS)


def scores(sample, estimate):
    return sample.derivatives(sample.index(estimate), sample.outcome)[0]


@pytest.mark.parametrize("seed", range(5))
def test_equals_dense_newton(name, seed):
    sample = random_sample(seed, name)
    fit, design = maximize(sample), literal.with_dummies(sample)
    dense = literal.k_steps(
        name, design, sample.outcome > 0, np.zeros(len(design.T)), 20
    )
    assert fit.converged and not fit.flat
    assert_allclose(np.concatenate(fit.estimate), dense, atol=1e-9)


def test_recovers_from_a_distant_start(name):
    sample = random_sample(0, name)
    fit = maximize(sample)
    start = Parameters(
        np.full(3, 3.0), np.linspace(-15, 15, len(sample.effects.counts))
    )
    again = maximize(sample, start)
    assert again.converged
    assert_allclose(again.estimate.coef, fit.estimate.coef, atol=1e-9)


@pytest.mark.parametrize("size", [1e2, 1e4, 1e7])
@pytest.mark.parametrize("side", [1, -1])
def test_an_outlier_on_either_side_of_the_fit(name, size, side):
    sample = random_sample(1, name)
    exog = sample.exog.copy()
    exog[0, 0] = side * (2 * sample.outcome[0] - 1) * size
    sample = replace(sample, exog=exog)
    fit = maximize(sample)
    assert fit.converged and not find_separation(fit)
    score = scores(sample, fit.estimate)
    assert_allclose(score @ exog, 0, atol=1e-7)
    assert_allclose(sample.effects.totals(score), 0, atol=1e-7)


def test_an_entity_predicted_exactly_changes_nothing(name):
    sample = random_sample(2, name)
    far = np.array([[-5e3, 0, 0], [-4e3, 1, 1], [7e3, 0, 1]])
    longer = LikelihoodSample(
        sample.family,
        np.append(sample.outcome, [0, 0, 1]),
        np.vstack([sample.exog, far]),
        np.append(sample.entity, [25] * 3),
        np.append(sample.period, [0, 1, 2]),
        (26, 6),
    )
    fit, expected = maximize(longer), maximize(sample)
    assert fit.converged and not find_separation(fit)
    assert_allclose(fit.estimate.coef, expected.estimate.coef, atol=1e-8)


@pytest.mark.parametrize("factor", [0, 0.7, -1, 40])
def test_profile_solves_each_entity_score(name, factor):
    sample = random_sample(3, name)
    fit = maximize(sample)
    estimate = profile(fit, factor * fit.estimate.coef)
    assert_allclose(sample.effects.totals(scores(sample, estimate)), 0, atol=1e-9)


def is_separable(sample, columns):
    """The textbook linear programme, with a variable for every entity effect."""
    dummies = np.eye(len(sample.effects.counts))[sample.effects.entity]
    signed = np.column_stack([sample.exog[:, columns], dummies]) * (
        2 * sample.outcome[:, None] - 1
    )
    solution = optimize.linprog(
        -signed.sum(axis=0), -signed, np.zeros(len(signed)), bounds=(-1, 1)
    )
    return -solution.fun > 1e-7


def test_separation_agrees_with_the_full_linear_programme(name):
    verdicts = []
    for seed in range(60):
        sample = random_sample(seed, name, n_entities=9, n_periods=4)
        if redundant_columns(sample):
            continue
        fit = maximize(sample)
        found = getattr(find_separation(fit), "columns", [])
        assert bool(found) == is_separable(sample, [0, 1, 2]), seed
        assert is_separable(sample, found) if found else fit.converged
        for column in found:
            assert not is_separable(sample, [c for c in found if c != column]), seed
        verdicts.append(len(found))
    assert {0, 1, 2} <= set(verdicts)
