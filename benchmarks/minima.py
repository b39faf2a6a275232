"""How often least squares misses the global minimum, judged by brute force.

python benchmarks/minima.py [--panels 100] [--first 0]

The panels are small and hard: regressors of nearly low rank that share the outcome's
factors, and often too few factors. The brute force uses none of the package's code.
"""

import argparse
import itertools
import warnings

import numpy as np
from joblib import Parallel, delayed
from reporting import print_table
from scipy import optimize

from ifepanel import PanelIFE

_MISS = 1 + 1e-6
_STARTS, _ROUNDS, _SURVIVORS = 200, (30, 150, 1000), (40, 6, 1)


def hard_panel(seed, n_regressors, balanced):
    """The (1 + K, N, T) variables, the cells seen, and the factors to fit."""
    rng = np.random.default_rng([seed, n_regressors, balanced])
    n, t, true = rng.integers(15, 45), rng.integers(12, 32), rng.integers(1, 4)
    common = rng.normal(1, 1, (n, true)) @ rng.normal(0.5, 1, (true, t))
    x = np.array(
        [
            rng.uniform(0, 2.5) * np.outer(rng.normal(1, 1, n), rng.normal(1, 1, t))
            + rng.uniform(0, 1) * common
            + rng.choice([0.1, 0.3, 0.6]) * rng.normal(size=(n, t))
            for _ in range(n_regressors)
        ]
    )
    y = x.sum(axis=0) + common + rng.choice([0.3, 1]) * rng.normal(size=(n, t))
    seen = np.ones((n, t), dtype=bool)
    while not balanced and (seen.all() or min(*seen.sum(0), *seen.sum(1)) < 7):
        if seed % 2:
            seen = rng.random((n, t)) > rng.uniform(0.05, 0.3)
        else:
            seen = np.arange(t) >= rng.integers(-t // 2, t // 2, (n, 1))
    return np.array([y, *x]), seen, max(true - (rng.random() < 0.3), 1)


def scattered(count, n_regressors, rng):
    """Starting slopes at several distances from the true ones, which are all one."""
    return (
        1
        + rng.normal(size=(count, n_regressors)) * np.geomspace(0.05, 4, count)[:, None]
    )


def full_minimum(stack, n_factors, rng):
    """BFGS on the singular values, from many starts and the best of many more."""

    def objective(slopes):
        resid = stack[0] - np.tensordot(slopes, stack[1:], 1)
        left, values, right = np.linalg.svd(resid, full_matrices=False)
        tail = (left[:, n_factors:] * values[n_factors:]) @ right[n_factors:]
        return np.sum(tail**2), -2 * np.tensordot(stack[1:], tail, 2)

    points = scattered(1500, len(stack) - 1, rng)
    values = np.linalg.svd(
        stack[0] - np.tensordot(points, stack[1:], 1), compute_uv=False
    )
    best = points[np.argsort(np.sum(values[:, n_factors:] ** 2, axis=1))[:5]]
    starts = [*best, *points[:: 1500 // (15 * len(stack[1:]))]]
    return min(optimize.minimize(objective, start, jac=True).fun for start in starts)


def ragged_minimum(stack, seen, n_factors, rng):
    """Alternating regressions from many starts; the best ones go on for longer.

    Each fits the slopes jointly with one side's terms, given the other side's.
    """
    stack, seen = stack * seen, 1.0 * seen
    resid = stack[0] - np.tensordot(
        scattered(_STARTS, len(stack) - 1, rng), stack[1:], 1
    )
    factors = np.linalg.svd(resid, full_matrices=False)[2][:, :n_factors].swapaxes(1, 2)
    factors[::4] = rng.normal(size=factors[::4].shape)
    products = np.tensordot(stack, stack, ([1, 2], [1, 2]))

    def other_side(stack, seen, basis):
        basis = np.linalg.qr(basis)[0]
        squares = (basis[..., None] * basis[..., None, :]).reshape(*basis.shape[:2], -1)
        grams = (seen @ squares).reshape(len(basis), -1, n_factors, n_factors)
        moments = (stack @ basis[:, None]).transpose(0, 2, 3, 1)
        terms = np.linalg.solve(grams, moments)
        left = products - np.einsum("sirk,sirl->skl", moments, terms)
        slopes = np.linalg.solve(left[:, 1:, 1:], left[:, 1:, :1])[..., 0]
        mix = np.column_stack([np.ones(len(slopes)), -slopes])
        return np.einsum("sirk,sk->sir", terms, mix), np.sum(left[:, 0] * mix, axis=1)

    for rounds, survivors in zip(_ROUNDS, _SURVIVORS, strict=True):
        for _ in range(rounds):
            loadings = other_side(stack, seen, factors)[0]
            factors, ssr = other_side(stack.swapaxes(1, 2), seen.T, loadings)
        factors = factors[np.argsort(ssr)[:survivors]]
    return ssr.min()


def fitted_ssr(stack, seen, n_factors):
    values = np.where(seen, stack, np.nan).swapaxes(1, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return (
                PanelIFE(values[0], values[1:], n_factors=n_factors).fit("robust").ssr
            )
        except ValueError:
            return np.inf


def brute_force(stack, seen, n_factors):
    rng = np.random.default_rng(0)
    if seen.all():
        return full_minimum(stack, n_factors, rng)
    return ragged_minimum(stack, seen, n_factors, rng)


def ratio(*key):
    panel = hard_panel(*key)
    return fitted_ssr(*panel) / brute_force(*panel)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=100, help="of each kind")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    seeds, rows = range(options.first, options.first + options.panels), []
    for balanced, count in itertools.product((True, False), (1, 2, 3)):
        tasks = (delayed(ratio)(seed, count, balanced) for seed in seeds)
        ratios = np.array(Parallel(options.n_jobs)(tasks))
        counts = [len(ratios), np.sum(ratios > _MISS), np.sum(ratios < 1 / _MISS)]
        rows.append(
            ["Yes" if balanced else "No", count, *counts, f"{ratios.max():.4f}"]
        )
    header = ["Balanced", "Regressors", "Panels", "Missed", "Beat brute force", "Worst"]
    print_table("Sums of squares against brute force", header, rows)


if __name__ == "__main__":
    main()
