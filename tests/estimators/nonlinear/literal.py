"""Kim's chapter 3 as printed: dense matrices, one draw at a time."""

import numpy as np
from scipy import stats

from ifepanel._estimators.nonlinear.families import LOGIT, PROBIT
from ifepanel._estimators.nonlinear.sample import LikelihoodSample

LINKS = {"probit": PROBIT, "logit": LOGIT}
ERRORS = {"probit": stats.norm, "logit": stats.logistic}


def random_sample(seed, name="probit", n_entities=25, n_periods=6, share_kept=0.85):
    """An unbalanced sample; of its three regressors the last is a dummy."""
    rng = np.random.default_rng(seed)
    entity, period = np.divmod(np.arange(n_entities * n_periods), n_periods)
    effects = rng.normal(0, 0.7, n_entities)[entity]
    exog = rng.normal(size=(len(entity), 3)) + effects[:, None] / 2
    exog[:, 2] = exog[:, 2] > 0
    index = exog @ [0.6, -0.3, 0.4] + effects
    outcome = rng.random(len(entity)) < ERRORS[name].cdf(index)
    kept = rng.random(len(entity)) < share_kept
    shape = n_entities, n_periods
    sample = LikelihoodSample(
        LINKS[name], 1.0 * outcome, exog, entity, period, shape
    ).take(kept)
    return sample.take(sample.limits().rows)


def with_dummies(sample):
    dummies = np.eye(sample.effects.size)[sample.effects.entity]
    return np.column_stack([sample.exog, dummies])


def score_and_hessian(name, design, outcome, params, observed):
    """(A.15), without the common factor 1 / nT."""
    index = design @ params
    cdf, pdf = ERRORS[name].cdf(index), ERRORS[name].pdf(index)
    tail = ERRORS[name].sf(index)
    slope = -index * pdf if name == "probit" else pdf * (tail - cdf)
    score = np.where(outcome, pdf / cdf, -pdf / tail)
    if observed:
        second = np.where(outcome, slope / cdf, -slope / tail) - score**2
    else:
        second = -(pdf**2) / (cdf * tail)
    return design.T @ score, design.T @ (design * second[:, None])


def k_steps(name, design, outcome, params, k, observed=True):
    """(A.14)."""
    for _ in range(k):
        score, hessian = score_and_hessian(name, design, outcome, params, observed)
        params = params - np.linalg.solve(hessian, score)
    return params


def draw_outcome(name, design, params, rng):
    return rng.random(len(design)) < ERRORS[name].cdf(design @ params)


def streams(seed, task=0):
    """The generators for a task's outer and inner draws."""
    return [
        np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(task, level)))
        for level in range(2)
    ]


def average_effects(name, sample, params, n_rows, points=None, discrete=()):
    """nu, or mu at ``points``, of section 3.5 over ``n_rows`` rows."""
    points = sample.exog if points is None else points
    n_columns = points.shape[1]
    coef, effects = params[:n_columns], params[n_columns:][sample.effects.entity]
    averages = coef * ERRORS[name].pdf(points @ coef + effects).sum()
    for column in discrete:
        on, off = points.copy(), points.copy()
        on[:, column], off[:, column] = 1, 0
        cdf = ERRORS[name].cdf
        averages[column] = np.sum(cdf(on @ coef + effects) - cdf(off @ coef + effects))
    return averages / n_rows
