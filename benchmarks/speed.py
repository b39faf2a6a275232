"""Speed and memory, each as a ratio of two measurements from this one run.

python benchmarks/speed.py [name of a group ...]

Needs the ``benchmark`` extra, about 5 GB, and a machine that is otherwise idle. The
group ``penn`` needs IFEPANEL_DATA.
"""

import os
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from linearmodels import PanelOLS
from reporting import best_times, peak_bytes, print_table
from threadpoolctl import threadpool_limits

from ifepanel import PanelCCE, PanelCounterfactual, PanelIFE, PanelIV, simulate

BOTH = " + EntityEffects + TimeEffects"


def on_cells(entities, periods, n_regressors=2):
    """y = x1 + 3 x2 + L F' + e, with two factors on which every x loads."""
    rng = np.random.default_rng(0)
    loadings, factors = (
        rng.standard_normal((codes.max() + 1, 2))[codes]
        for codes in (entities, periods)
    )
    common = np.sum(loadings * factors, axis=1)
    shared = 1 + common + loadings.sum(axis=1) + factors.sum(axis=1)
    columns = {
        f"x{k + 1}": shared + rng.standard_normal(len(common))
        for k in range(n_regressors)
    }
    noise = rng.standard_normal(len(common))
    columns["y"] = columns["x1"] + 3 * columns["x2"] + common + noise
    index = pd.MultiIndex.from_arrays([entities, periods], names=["entity", "time"])
    return pd.DataFrame(columns, index)


def panel(n_entities, n_periods, n_regressors=2, missing=0.0):
    size = n_entities * n_periods
    cells = np.flatnonzero(np.random.default_rng(1).random(size) >= missing)
    return on_cells(*np.divmod(cells, n_periods), n_regressors)


def thin(n_entities, n_periods, each, consecutive=False):
    """Each entity is seen in ``each`` periods."""
    rng, shape = np.random.default_rng(1), (n_entities, 1 if consecutive else each)
    periods = np.sort(rng.integers(n_periods - each + 1, size=shape)) + np.arange(each)
    return on_cells(np.repeat(np.arange(n_entities), each), periods.ravel())


def additive(data):
    model = PanelIFE.from_formula("y ~ x1 + x2" + BOTH, data, n_factors=0)
    return model.fit("clustered", cluster_entity=True).bse


def fit(data, effects="", cov_type="hr", **options):
    formula = "y ~ " + " + ".join(data.columns.drop("y")) + effects
    model = PanelIFE.from_formula(formula, data, n_factors=2)
    return model.fit(cov_type, progress=False, **options).bse


def row(work, ours, other, ratio):
    return [
        work,
        ours,
        other,
        f"{ratio:,.{3 if ratio < 0.1 else 2 if ratio < 100 else 0}f}",
    ]


def timed(work, ours, other, repeats=5, faster=False):
    mine, theirs = best_times(ours, other, repeats=repeats)
    ratio = theirs / mine if faster else mine / theirs
    return row(work, f"{mine:.3f} s", f"{theirs:.3g} s", ratio)


def memory(work, data, run=fit):
    peak, size = peak_bytes(partial(run, data)), data.to_numpy().nbytes
    return row(work, f"{peak / 1e6:.0f} MB", f"{size / 1e6:.0f} MB", peak / size)


def peers():
    from statspai import interactive_fe

    for n, t in ((200, 150), (1000, 200), (5000, 200)):
        data = panel(n, t)
        flat, names = data.reset_index(), ("y", ["x1", "x2"], "entity", "time")
        peer = partial(interactive_fe, flat, *names, n_factors=2, tol=1e-8)
        work = f"{n:,} x {t}: speed-up over statspai"
        yield timed(work, partial(fit, data), peer, 3, faster=True)
    data = panel(1000, 200)

    def within():
        return PanelOLS.from_formula("y ~ x1 + x2" + BOTH, data).fit().std_errors

    work = "1,000 x 200, both effects: time over PanelOLS's"
    yield timed(work, partial(fit, data, BOTH), within, 1)


def bootstrap():
    sample = simulate.gong_kim(196, 150, rng=0)
    e = np.random.default_rng(0).standard_normal((196, 150))

    def floor():
        for _ in range(600):
            e @ e.T

    work = "Default shac, 196 x 150: time over 600 products"
    yield timed(work, lambda: sample.model().fit(progress=False), floor)


def scaling():
    for small, large in (
        ((10_000, 100), (100_000, 100)),
        ((100, 10_000), (100, 100_000)),
    ):
        name, data = "{:,} x {:,}".format(*large), panel(*large)
        work = "{}: time over {:,} x {:,}".format(name, *small)
        yield timed(work, partial(fit, data), partial(fit, panel(*small)), 3)
        yield memory(f"{name}: memory over the data", data)


def wide():
    for n, t, k in ((2000, 2000, 2), (500, 100, 50)):
        name, data = f"{n:,} x {t:,}, {k} regressors", panel(n, t, k)
        y = data["y"].to_numpy().reshape(n, t)
        svd = partial(np.linalg.svd, y, full_matrices=False)
        work = f"{name}: time over one SVD"
        yield timed(work, partial(fit, data), svd, 1 if k == 2 else 5)
        yield memory(f"{name}: memory over the data", data)


def missing():
    data, holed = panel(2000, 100), panel(2000, 100, missing=0.2)
    work = "2,000 x 100, a fifth missing: time over the full panel"
    yield timed(work, partial(fit, holed), partial(fit, data), 3)


def penn():
    data = pd.read_csv(Path(os.environ["IFEPANEL_DATA"]) / "pwt.csv")
    data = np.log(
        data.set_index(["countrycode", "year"])[["rgdpna", "rnna", "emp", "hc"]]
    )
    model = partial(PanelIFE.from_formula, "rgdpna ~ rnna + emp + hc" + BOTH, data)
    matrix = np.random.default_rng(0).standard_normal((144, 70))
    svd = partial(np.linalg.svd, matrix, full_matrices=False)
    for work, run in (
        (
            "select_n_factors(8)",
            lambda: model(n_factors=0).select_n_factors(8, progress=False),
        ),
        ("two factors, default shac", lambda: model(n_factors=2).fit(progress=False)),
    ):
        ours, hundred = best_times(run, lambda: [svd() for _ in range(100)], repeats=3)
        work = f"Penn World Table, {work}: time over one 144 x 70 SVD"
        yield row(work, f"{ours:.3f} s", f"{hundred / 100:.3g} s", 100 * ours / hundred)


def fixed_effects():
    import pyfixest

    # Its default gives up on consecutive spells, so those get its other algorithm.
    lsmr = {"demeaner": pyfixest.LsmrDemeaner()}
    for name, data, options in (
        ("50,000 x 2,000, 10 rows each", thin(50_000, 2000, 10), {}),
        ("10,000 x 1,000, spells of 10", thin(10_000, 1000, 10, True), lsmr),
        ("1,000,000 rows, full", panel(10_000, 100), {}),
        ("1,000,000 rows, 30% missing", panel(14_286, 100, missing=0.3), {}),
    ):
        formula, errors = "y ~ x1 + x2 | entity + time", {"CRV1": "entity"}
        peer = partial(pyfixest.feols, formula, data.reset_index(), errors, **options)
        work = f"{name}, no factors: time over pyfixest's"
        yield timed(work, partial(additive, data), peer)
    work = "50,000 x 2,000, 10 rows each, no factors: memory over the data"
    yield memory(work, thin(50_000, 2000, 10), additive)


def thin_factors():
    run = partial(fit, effects=BOTH, cov_type="clustered", cluster_entity=True)
    holed = partial(run, panel(25_000, 100, missing=0.2))
    for name, consecutive in (("40 rows each", False), ("spells of 40", True)):
        work = f"50,000 x 2,000, {name}: time over 25,000 x 100 with a fifth missing"
        yield timed(work, partial(run, thin(50_000, 2000, 40, consecutive)), holed, 2)


def growth():
    factors = partial(fit, effects=BOTH, cov_type="clustered", cluster_entity=True)
    for name, run, make, n in (
        (
            "2,000 periods, 10 rows each, no factors",
            additive,
            partial(thin, each=10, n_periods=2000),
            50_000,
        ),
        (
            "1,000 periods, spells of 10, no factors",
            additive,
            partial(thin, each=10, n_periods=1000, consecutive=True),
            10_000,
        ),
        (
            "100 periods, full, no factors",
            additive,
            partial(panel, n_periods=100),
            10_000,
        ),
        (
            "100 periods, 30% missing, no factors",
            additive,
            partial(panel, n_periods=100, missing=0.3),
            10_000,
        ),
        (
            "2,000 periods, 40 rows each",
            factors,
            partial(thin, each=40, n_periods=2000),
            5000,
        ),
        (
            "100 periods, a fifth missing",
            factors,
            partial(panel, n_periods=100, missing=0.2),
            2500,
        ),
    ):
        work = f"{name}: time for {10 * n:,} entities over {n:,}"
        yield timed(work, partial(run, make(10 * n)), partial(run, make(n)), 2)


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
        yield timed(work, one(data, "damped"), partial(fit, data, BOTH), 3)
    data = panel(1000, 100)
    holed = panel(1000, 100, missing=0.2)
    work = "1,000 x 100, a fifth missing: damped over least squares"
    yield timed(work, one(holed, "damped"), partial(fit, holed, BOTH), 3)
    work = "1,000 x 100: awz over least squares"
    yield timed(work, one(data, "awz"), partial(fit, data, BOTH), 3)
    for n in (5000, 50_000):
        work = f"{n:,} x 100, damped: memory over the data"
        yield memory(work, panel(n, 100), lambda data: one(data, "damped")())


def pairs():
    options = {"cov_type": "shac", "bandwidth": 4, "bias_bandwidth": 6}
    peak = peak_bytes(partial(fit, panel(20_000, 100), **options))
    work = "shac at fixed bandwidths, 20,000 x 100: memory over 2 GB"
    yield row(work, f"{peak / 1e6:.0f} MB", "2000 MB", peak / 2e9)


def workers():
    model = simulate.gong_kim(500, 150, rng=0).model()
    design = partial(simulate.gong_kim, 144, 100)
    estimators = {"refined": {"cov_type": "shac_refined"}}
    for name, run in (
        ("Bootstrap", partial(model.fit, reps=1000)),
        ("Simulation", partial(simulate.monte_carlo, design, estimators, 150)),
    ):
        two, one = (partial(run, n_jobs=n, progress=False) for n in (2, 1))
        yield timed(f"{name}: speed-up from two workers", two, one, 2, faster=True)


def cce_iv():
    from pydcce import CCE

    def cce(data):
        return PanelCCE.from_formula("y ~ x1 + x2", data).fit(method="mean_group").bse

    def iv(data):
        return PanelIV.from_formula("y ~ x1 + x2 + EntityEffects", data).fit().bse

    data = panel(1000, 100)
    flat, names = data.reset_index(), ("y", ["x1", "x2"], "entity", "time")
    work = "CCE, 1,000 x 100: speed-up over pydcce"
    yield timed(work, partial(cce, data), lambda: CCE(flat, *names).fit(), 3, True)
    work = "IV, 1,000 x 100: time over least squares"
    yield timed(work, partial(iv, data), partial(fit, data, " + EntityEffects"))
    small, large = panel(10_000, 100), panel(100_000, 100)
    for name, run in {"CCE": cce, "IV": iv}.items():
        work = f"{name}, 100,000 x 100: time over 10,000 x 100"
        yield timed(work, partial(run, large), partial(run, small), 2)


def imputation():
    from pyfector import fect

    data = pd.read_csv(Path(os.environ["IFEPANEL_DATA"]) / "turnout.csv")
    x = ["policy_mail_in", "policy_motor"]

    def ours(n_factors):
        formula, indexed = (
            "turnout ~ " + " + ".join(x) + BOTH,
            data.set_index(["abb", "year"]),
        )
        return PanelCounterfactual.from_formula(
            formula, indexed, treatment="policy_edr", n_factors=n_factors
        ).fit()

    names = "turnout", "policy_edr", ("abb", "year"), x
    peer = partial(fect, data, *names, r=2, CV=False, se=True, nboots=200, n_jobs=1)
    for count in (2, "cv"):
        work = f"Imputation on turnout, n_factors={count}: time over pyfector's"
        yield timed(work, partial(ours, count), peer, 3)
    large = simulate.treated(3000, 7000, 100, staggered=True, rng=0)
    yield memory(
        "Imputation, 10,000 x 100: memory over the data's",
        large.data,
        lambda _: large.model().fit(),
    )


def imports():
    ours, theirs = (
        partial(subprocess.run, [sys.executable, "-c", f"import {name}"], check=True)
        for name in ("ifepanel", "statsmodels.api")
    )
    yield timed("import ifepanel: time over statsmodels.api", ours, theirs, 3)


def main():
    groups = [
        peers,
        bootstrap,
        scaling,
        wide,
        missing,
        penn,
        fixed_effects,
        thin_factors,
        growth,
        weak_factors,
        pairs,
        cce_iv,
        imputation,
        workers,
        imports,
    ]
    by_name = {group.__name__: group for group in groups}
    if unknown := set(sys.argv[1:]) - by_name.keys():
        sys.exit(f"Unknown groups {sorted(unknown)}; choose from {list(by_name)}.")
    # For the processes that this one starts, and for the peers' compiled loops.
    for library in ("OMP", "NUMBA", "RAYON"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    warnings.simplefilter("ignore", UserWarning)
    with threadpool_limits(1):
        rows = [line for name in sys.argv[1:] or by_name for line in by_name[name]()]
    header = ["Work", "ifepanel", "Against", "Ratio"]
    print_table("Speed and memory", header, rows)


if __name__ == "__main__":
    main()
