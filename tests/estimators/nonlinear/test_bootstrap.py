import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

from ifepanel._estimators.nonlinear.corrections import draws, steps
from ifepanel._estimators.nonlinear.corrections.base import CorrectionRun
from ifepanel._estimators.nonlinear.corrections.bootstrap import (
    KStepBootstrap,
)
from ifepanel._estimators.nonlinear.elimination import solve_each
from ifepanel._estimators.nonlinear.likelihood import maximize
from ifepanel._estimators.nonlinear.targets import AverageEffects, Coefficients
from ifepanel._resampling.intervals import drawn_critical_values, drawn_pvalues
from tests.estimators.nonlinear import literal
from tests.estimators.nonlinear.literal import LINKS, random_sample

SEED, N_ROWS = 7, 200


class Case:
    def __init__(self, name, seed=0, **sizes):
        self.name, self.sample = name, random_sample(seed, name, **sizes)
        self.fit = maximize(self.sample)
        self.design = literal.with_dummies(self.sample)
        self.params = np.concatenate(self.fit.estimate)
        averages = AverageEffects(
            self.sample,
            np.full(len(self.design), 1 / N_ROWS),
            self.sample.exog,
            np.array([False, False, True]),
        )
        self.targets = [Coefficients(self.sample), averages]

    def run(self, **options):
        return KStepBootstrap(**options).apply(
            self.fit, self.targets, CorrectionRun(SEED)
        )

    def averages(self, params):
        return literal.average_effects(
            self.name, self.sample, params, N_ROWS, discrete=[2]
        )

    def draw(self, truth, rng, k=2, observed=True):
        outcome = literal.draw_outcome(self.name, self.design, truth, rng)
        return literal.k_steps(self.name, self.design, outcome, truth, k, observed)


@pytest.mark.parametrize("name", LINKS)
@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("hessian", ["observed", "expected"])
def test_k_step_correction_equals_the_literal_one(name, k, hessian):
    case, rng = Case(name), literal.streams(SEED)[0]
    found = case.run(k=k, hessian=hessian, reps=12, truncation=np.inf)
    each = [case.draw(case.params, rng, k, hessian == "observed") for _ in range(12)]
    expected = 2 * case.params - np.mean(each, axis=0)
    assert_allclose(np.concatenate(found.estimate), expected, atol=1e-8)
    coef, averages = found.targets
    assert_allclose(coef.values, expected[:3], atol=1e-9)
    assert_allclose(coef.simulation_error, np.std(each, axis=0, ddof=1)[:3] / 12**0.5)
    mean = np.mean([case.averages(params) for params in each], axis=0)
    assert_allclose(averages.values, 2 * case.averages(case.params) - mean, atol=1e-9)


@pytest.mark.parametrize("name", LINKS)
def test_full_bootstrap_equals_statsmodels_on_each_draw(name):
    case, rng = Case(name), literal.streams(SEED)[0]
    each = []
    for _ in range(6):
        outcome = literal.draw_outcome(name, case.design, case.params, rng)
        share = case.sample.effects.totals(outcome * 1.0) / case.sample.effects.counts
        varies = (share > 0) & (share < 1)
        rows, columns = (
            varies[case.sample.effects.entity],
            np.append([True] * 3, varies),
        )
        model = getattr(sm, name.title())(outcome[rows], case.design[rows][:, columns])
        params = np.full(len(columns), np.inf)
        params[columns] = model.fit(disp=0).params
        each.append(np.append(params[:3], case.averages(params)))
    expected = 2 * np.append(case.params[:3], case.averages(case.params))
    found = np.concatenate([t.values for t in case.run(k=None, reps=6).targets])
    assert_allclose(found, expected - np.mean(each, axis=0), atol=1e-8)


def test_many_steps_approach_the_full_bootstrap():
    case = Case("probit", n_entities=40)
    many, full = (case.run(k=k, reps=10, truncation=np.inf) for k in (25, None))
    assert_allclose(np.concatenate(many.estimate), np.concatenate(full.estimate), 1e-4)
    assert_allclose(many.targets[1].values, full.targets[1].values, atol=1e-5)
    # Effects held at the bound leave a little density behind; reset ones leave much.
    held = case.run(k=25, reps=10)
    assert_allclose(held.targets[1].values, full.targets[1].values, atol=1e-3)


@pytest.mark.parametrize("name", LINKS)
def test_double_bootstrap_equals_the_literal_one(name):
    case, (outer, inner) = Case(name), literal.streams(SEED)
    expected = []
    for _ in range(19):
        outcome = literal.draw_outcome(name, case.design, case.params, outer)
        world = literal.k_steps(name, case.design, outcome, case.params, 2)
        corrected = 2 * world - np.mean([case.draw(world, inner) for _ in range(3)], 0)
        _, hessian = literal.score_and_hessian(
            name, case.design, outcome, corrected, observed=False
        )
        errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
        expected.append((np.abs(corrected - case.params) / errors)[:3])
    options = {"reps": 19, "truncation": np.inf}
    found = case.run(double_bootstrap=True, inner_reps=3, **options)
    assert_allclose(found.targets[0].t_draws.T, expected, rtol=1e-6)
    assert_array_equal(found.estimate.coef, case.run(**options).estimate.coef)


def test_truncation_resets_and_counts_the_draws_that_move_too_far():
    case, rng, bound = Case("probit"), literal.streams(SEED)[0], 0.4
    weights = case.fit.sample.family.expected_weight(case.design @ case.params)
    information = case.design.T @ (case.design * weights[:, None])
    metric = np.linalg.inv(np.linalg.inv(information)[:3, :3]) / weights.sum()
    moves = np.array([case.draw(case.params, rng) - case.params for _ in range(25)])
    inside = np.einsum("rp,pq,rq->r", moves[:, :3], metric, moves[:, :3]) <= bound**2
    found = case.run(reps=25, truncation=bound)
    assert 0 < found.counts["truncated"] == np.sum(~inside) < 25
    expected = case.params - np.mean(moves * inside[:, None], axis=0)
    assert_allclose(found.estimate.coef, expected[:3])


def test_a_singular_draw_spoils_no_other():
    matrices = np.array([np.eye(2), np.ones((2, 2)), 2 * np.eye(2)])
    solved = solve_each(matrices, np.ones((3, 2, 1)))[..., 0]
    assert_array_equal(solved, [[1, 1], [np.nan, np.nan], [0.5, 0.5]])


def test_memory_limits_do_not_change_the_result(monkeypatch):
    case = Case("probit")
    options = {"reps": 30, "double_bootstrap": True, "inner_reps": 3}
    expected = case.run(**options)
    monkeypatch.setattr(draws, "BLOCK_CELLS", 1)
    monkeypatch.setattr(steps, "_STORED_PRODUCTS", 1)
    for found, target in zip(
        case.run(**options).targets, expected.targets, strict=True
    ):
        assert_allclose(found.values, target.values, rtol=1e-10)
        assert_allclose(found.t_draws, target.t_draws, rtol=1e-8)


@pytest.mark.parametrize("reps", [19, 99, 100, 1000])
@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.1, 0.29, 0.999])
def test_intervals_and_p_values_agree(reps, alpha):
    t_draws = np.abs(np.random.default_rng(reps).normal(size=(1, reps)))
    t_stats = np.linspace(-5, 5, 2001)
    rejected = drawn_pvalues(t_draws, np.abs(t_stats)) <= alpha
    assert_array_equal(
        rejected, np.abs(t_stats) > drawn_critical_values(t_draws, alpha)
    )
