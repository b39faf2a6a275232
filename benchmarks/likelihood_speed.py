"""Speed and memory of probit and Poisson, against their targets.

    IFEPANEL_DATA=<folder with psid.csv> python benchmarks/likelihood_speed.py

Times are processor seconds on one thread, the best of a few runs.
"""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from reporting import best_time, best_times, peak_bytes, process_peak_gb

from ifepanel import PanelPoisson, PanelProbit
from ifepanel._core.parallel import one_thread

FORMULA = "LFP ~ KID1 + KID2 + KID3 + np.log(INCH) + AGE + I(AGE**2) + EntityEffects"


def psid_ratios(path):
    data = pd.read_csv(path).set_index(["ID", "TIME"])
    model = PanelProbit.from_formula(FORMULA, data)
    y, x = data["LFP"], pd.DataFrame(model.exog, data.index, model.exog_names)
    # statsmodels gets the easier problem: only the entities whose outcome varies.
    varies = y.groupby("ID").transform("nunique") == 2
    dummies = pd.get_dummies(y[varies].index.get_level_values("ID"), dtype=float)
    outcome, design = y[varies].to_numpy(), np.hstack([x[varies], dummies])

    theirs = best_time(lambda: sm.Probit(outcome, design).fit(disp=0).bse, 2)
    ours = best_time(lambda: PanelProbit(y, x).fit(False).bse, 20)
    # The fit alone, without reading the data, is the stricter unit for the draws.
    one_fit = best_time(lambda: model.fit(False), 20)
    draws = best_time(lambda: model.fit(reps=1000, n_jobs=1, progress=False), 3)
    print(
        f"PSID: statsmodels {theirs:.2f} s; model and fit {1000 * ours:.1f} ms; "
        f"fit alone {1000 * one_fit:.1f} ms; with 1,000 draws {draws:.2f} s"
    )
    return [
        ("Speed over statsmodels with dummies", theirs / ours, ">=", 50),
        ("1,000 two-step draws, in uncorrected fits", draws / one_fit, "<=", 300),
    ]


def million_rows(n_entities=100_000, n_periods=10, n_regressors=6, reps=50):
    """Peak gigabytes of this process. More draws add next to nothing."""
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(n_entities), range(n_periods)])
    x = pd.DataFrame(rng.normal(size=(len(index), n_regressors)), index).add_prefix("x")
    latent = 0.2 * x.sum(axis=1) + np.repeat(rng.normal(0, 0.5, n_entities), n_periods)
    with one_thread():
        start = time.process_time()
        model = PanelProbit(latent > rng.normal(size=len(index)), x)
        model.fit(False)
        middle = time.process_time()
        result = model.fit(reps=reps, progress=False)
        end = time.process_time()
        result.get_margeff(at="mean", progress=False)
    print(
        f"A million rows, {n_regressors} regressors: model and fit "
        f"{middle - start:.1f} s; with {reps} draws {end - middle:.1f} s"
    )
    return process_peak_gb()


def counts(n_entities, n_periods, each, spells=False):
    """Each entity has so many rows: in a spell, or at scattered periods."""
    rng, size = np.random.default_rng(0), n_entities * each
    entity, rank = np.divmod(np.arange(size), each)
    period = rank * (n_periods // each) + rng.integers(n_periods // each, size=size)
    if spells:
        period = rank + rng.integers(n_periods - each + 1, size=n_entities)[entity]
    effects = (
        rng.normal(0, 0.7, n_entities)[entity] + rng.normal(0, 0.5, n_periods)[period]
    )
    x, z = rng.normal(size=(2, size)) + effects
    y = rng.poisson(np.exp(0.4 * x - 0.3 * z + effects))
    return pd.DataFrame({"i": entity, "t": period, "y": y, "x": x, "z": z})


def poisson(data):
    model = PanelPoisson.from_formula("y ~ x + z | i + t", data, entity="i", time="t")
    return model.fit(progress=False)


def poisson_ratios():
    import pyfixest

    shapes = {
        "100,000 x 10": (100_000, 10, 10),
        "1,000 x 1,000": (1000, 1000, 1000),
        "100,000 x 40, spells of 10": (100_000, 40, 10, True),
        "100,000 x 5,000, 10 rows each": (100_000, 5000, 10),
    }
    for name, shape in shapes.items():
        data = counts(*shape)
        peer = partial(pyfixest.fepois, "y ~ x + z | i + t", data, {"CRV1": "i"})
        ours, theirs = best_times(partial(poisson, data), peer, repeats=2)
        yield (
            f"Poisson, {name}: {ours:.2f} s over fepois's {theirs:.2f}",
            ours / theirs,
            "<=",
            1,
        )
    small, large = (
        peak_bytes(partial(poisson, counts(n, 5000, 10))) for n in (10**4, 10**5)
    )
    yield (
        f"Poisson, {large / 1e6:.0f} MB over a tenth of the rows'",
        large / small,
        "<=",
        11,
    )


def main():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        peak = pool.submit(million_rows).result()
    rows = [("Peak GB for a million rows", peak, "<=", 2)]
    with one_thread():
        rows += poisson_ratios()
    path = Path(os.environ.get("IFEPANEL_DATA", "")) / "psid.csv"
    if path.is_file():
        with one_thread():
            rows += psid_ratios(path)
    else:
        print("Skipping the PSID ratios: IFEPANEL_DATA names no folder with psid.csv.")
    missed = False
    for name, value, side, target in rows:
        met = value >= target if side == ">=" else value <= target
        missed |= not met
        print(f"{name}: {value:.4g} (target {side} {target}){'' if met else ' MISSED'}")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
