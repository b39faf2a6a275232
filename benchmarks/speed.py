"""Speed and memory, each as a ratio of two measurements from this one run.

python benchmarks/speed.py [name of a group ...]

Needs the ``benchmark`` extra, about 5 GB, and a machine that is otherwise idle.
"""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
from linearmodels import PanelOLS
from reporting import best_times, peak_bytes, print_table
from threadpoolctl import threadpool_limits

from ifepanel import PanelIFE, simulate

BOTH = " + EntityEffects + TimeEffects"


def panel(n_entities, n_periods, n_regressors=2):
    """y = x1 + 3 x2 + L F' + e, with two factors on which every x loads."""
    rng = np.random.default_rng(0)
    loadings, factors = (rng.standard_normal((n, 2)) for n in (n_entities, n_periods))
    common = loadings @ factors.T
    shared = 1 + common + loadings.sum(axis=1, keepdims=True) + factors.sum(axis=1)
    columns = {
        f"x{k + 1}": (shared + rng.standard_normal(common.shape)).ravel()
        for k in range(n_regressors)
    }
    noise = rng.standard_normal(common.size)
    columns["y"] = columns["x1"] + 3 * columns["x2"] + common.ravel() + noise
    index = pd.MultiIndex.from_product(
        [range(n_entities), range(n_periods)], names=["entity", "time"]
    )
    return pd.DataFrame(columns, index)


def fit(data, effects="", cov_type="hr", **options):
    formula = "y ~ " + " + ".join(data.columns.drop("y")) + effects
    model = PanelIFE.from_formula(formula, data, n_factors=2)
    return model.fit(cov_type, progress=False, **options).bse


def row(work, ours, other, ratio, bound, at_most=True):
    met = ratio <= bound if at_most else ratio >= bound
    target = f"{'at most' if at_most else 'at least'} {bound:g}"
    return [
        work,
        ours,
        other,
        f"{ratio:.{2 if ratio >= 0.1 else 3}f}",
        target,
        "yes" if met else "NO",
    ]


def timed(work, ours, other, bound, repeats=5, faster=False):
    mine, theirs = best_times(ours, other, repeats=repeats)
    ratio = theirs / mine if faster else mine / theirs
    return row(work, f"{mine:.3f} s", f"{theirs:.3f} s", ratio, bound, not faster)


def memory(work, data):
    peak, size = peak_bytes(partial(fit, data)), data.to_numpy().nbytes
    return row(work, f"{peak / 1e6:.0f} MB", f"{size / 1e6:.0f} MB", peak / size, 6)


def peers():
    from statspai import interactive_fe

    for n, t, bound in ((200, 150, 4), (1000, 200, 10), (5000, 200, 20)):
        data = panel(n, t)
        flat, names = data.reset_index(), ("y", ["x1", "x2"], "entity", "time")
        peer = partial(interactive_fe, flat, *names, n_factors=2, tol=1e-8)
        work = f"{n:,} x {t}: speed-up over statspai"
        yield timed(work, partial(fit, data), peer, bound, 3, faster=True)
    data = panel(1000, 200)

    def within():
        return PanelOLS.from_formula("y ~ x1 + x2" + BOTH, data).fit().std_errors

    work = "1,000 x 200, both effects: time over PanelOLS's"
    yield timed(work, partial(fit, data, BOTH), within, 1, 1)


def bootstrap():
    sample = simulate.gong_kim(196, 150, rng=0)
    e = np.random.default_rng(0).standard_normal((196, 150))

    def floor():
        for _ in range(600):
            e @ e.T

    work = "Default shac, 196 x 150: time over 600 products"
    yield timed(work, lambda: sample.model().fit(progress=False), floor, 5)


def scaling():
    for small, large in (
        ((10_000, 100), (100_000, 100)),
        ((100, 10_000), (100, 100_000)),
    ):
        name, data = "{:,} x {:,}".format(*large), panel(*large)
        work = "{}: time over {:,} x {:,}".format(name, *small)
        yield timed(work, partial(fit, data), partial(fit, panel(*small)), 12, 3)
        yield memory(f"{name}: memory over the data", data)


def wide():
    for n, t, k in ((2000, 2000, 2), (500, 100, 50)):
        name, data = f"{n:,} x {t:,}, {k} regressors", panel(n, t, k)
        y = data["y"].to_numpy().reshape(n, t)
        svd = partial(np.linalg.svd, y, full_matrices=False)
        work = f"{name}: time over one SVD"
        yield timed(work, partial(fit, data), svd, 3 * k, 1 if k == 2 else 5)
        yield memory(f"{name}: memory over the data", data)


def missing():
    data = panel(2000, 100)
    holed = data[np.random.default_rng(1).random(len(data)) >= 0.2]
    work = "2,000 x 100, a fifth missing: time over the full panel"
    yield timed(work, partial(fit, holed), partial(fit, data), 30, 3)


def weak_factors():
    def one(data, method, effects=BOTH):
        return partial(fit, data, effects, None, method=method)

    for n, t, k in (
        (200, 150, 2),
        (1000, 100, 2),
        (100, 10_000, 2),
        (1000, 1000, 2),
        (1000, 100, 10),
    ):
        data = panel(n, t, k)
        work = f"{n:,} x {t:,}, {k} regressors: damped over least squares"
        yield timed(work, one(data, "damped"), partial(fit, data, BOTH), 3, 3)
    data = panel(1000, 100)
    holed = data[np.random.default_rng(1).random(len(data)) >= 0.2]
    work = "1,000 x 100, a fifth missing: damped over least squares"
    yield timed(work, one(holed, "damped"), partial(fit, holed, BOTH), 3, 3)
    work = "1,000 x 100: awz over least squares"
    yield timed(work, one(data, "awz"), partial(fit, data, BOTH), 10, 3)
    for n in (5000, 50_000):
        data = panel(n, 100)
        peak, size = peak_bytes(one(data, "damped")), data.to_numpy().nbytes
        work = f"{n:,} x 100, damped: memory over the data"
        yield row(work, f"{peak / 1e6:.0f} MB", f"{size / 1e6:.0f} MB", peak / size, 10)


def pairs():
    options = {"cov_type": "shac", "bandwidth": 4, "bias_bandwidth": 6}
    peak = peak_bytes(partial(fit, panel(20_000, 100), **options))
    work = "shac at fixed bandwidths, 20,000 x 100: memory over 2 GB"
    yield row(work, f"{peak / 1e6:.0f} MB", "2000 MB", peak / 2e9, 1)


def workers():
    model = simulate.gong_kim(500, 150, rng=0).model()
    design = partial(simulate.gong_kim, 144, 100)
    estimators = {"refined": {"cov_type": "shac_refined"}}
    for name, run in (
        ("Bootstrap", partial(model.fit, reps=1000)),
        ("Simulation", partial(simulate.monte_carlo, design, estimators, 150)),
    ):
        two, one = (partial(run, n_jobs=n, progress=False) for n in (2, 1))
        yield timed(f"{name}: speed-up from two workers", two, one, 1.6, 2, faster=True)


def imports():
    ours, theirs = (
        partial(subprocess.run, [sys.executable, "-c", f"import {name}"], check=True)
        for name in ("ifepanel", "statsmodels.api")
    )
    yield timed("import ifepanel: time over statsmodels.api", ours, theirs, 1.2, 3)


def main():
    groups = [
        peers,
        bootstrap,
        scaling,
        wide,
        missing,
        weak_factors,
        pairs,
        workers,
        imports,
    ]
    by_name = {group.__name__: group for group in groups}
    if unknown := set(sys.argv[1:]) - by_name.keys():
        sys.exit(f"Unknown groups {sorted(unknown)}; choose from {list(by_name)}.")
    os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that this one starts
    with threadpool_limits(1):
        rows = [line for name in sys.argv[1:] or by_name for line in by_name[name]()]
    header = ["Work", "ifepanel", "Against", "Ratio", "Target", "Met"]
    print_table("Speed and memory", header, rows)


if __name__ == "__main__":
    main()
