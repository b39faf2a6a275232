"""Our figures beside Tables 1 to 3 of Bai, Choi and Liao (2020), as Markdown.

python benchmarks/fgls_tables.py simulation [--reps 500] [--cells 0 1]
python benchmarks/fgls_tables.py factors [--reps 200]
IFEPANEL_DATA=<folder with divorce.csv> python benchmarks/fgls_tables.py divorce
"""

import argparse
import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ifepanel import PanelIFE, simulate

ESTIMATORS = {
    "OLS": {"cov_type": "threshold", "lags": 3},
    "OLS, cv": {"cov_type": "threshold", "lags": 3, "threshold": "cv"},
    "Diag": {"cov_type": "fgls", "diagonal": True},
    "FGLS": {"cov_type": "fgls", "lags": 3},
}
# By (gamma, N, T): std, MSE ratio, mean s.e. and rejection rate of each estimator.
SIMULATION = {
    (0.3, 50, 50): [
        (0.080, 1.000, 0.079, 0.054),
        (0.075, 0.883, 0.066, 0.084),
        (0.069, 0.740, 0.065, 0.068),
    ],
    (0.3, 100, 100): [
        (0.041, 1.000, 0.040, 0.053),
        (0.037, 0.793, 0.034, 0.069),
        (0.034, 0.690, 0.033, 0.067),
    ],
    (0.7, 50, 100): [
        (0.063, 1.000, 0.059, 0.068),
        (0.057, 0.817, 0.048, 0.104),
        (0.052, 0.677, 0.048, 0.065),
    ],
    (0.7, 100, 50): [
        (0.070, 1.000, 0.059, 0.105),
        (0.063, 0.810, 0.048, 0.143),
        (0.059, 0.711, 0.048, 0.125),
    ],
    (0.7, 100, 150): [
        (0.038, 1.000, 0.032, 0.101),
        (0.033, 0.777, 0.027, 0.123),
        (0.030, 0.617, 0.028, 0.079),
    ],
}
# By (entity trends, M): OLS, its threshold s.e., FGLS and its s.e.
DIVORCE = {
    (0, 1.9): [
        [0.256, 0.209, 0.126, 0.105, -0.122, -0.344, -0.496, -0.508],
        [0.148, 0.089, 0.069, 0.040, 0.054, 0.075, 0.062, 0.077],
        [0.133, 0.165, 0.100, 0.026, -0.129, -0.253, -0.324, -0.325],
        [0.046, 0.056, 0.059, 0.061, 0.061, 0.062, 0.063, 0.067],
    ],
    (1, 1.8): [
        [0.286, 0.254, 0.186, 0.177, -0.037, -0.247, -0.386, -0.414],
        [0.140, 0.126, 0.143, 0.146, 0.154, 0.183, 0.209, 0.243],
        [0.171, 0.220, 0.175, 0.097, -0.073, -0.240, -0.329, -0.382],
        [0.044, 0.058, 0.067, 0.075, 0.082, 0.089, 0.098, 0.108],
    ],
}
YEARS = ["1-2", "3-4", "5-6", "7-8", "9-10", "11-12", "13-14", "15+"]


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def beside(ours, published):
    return [f"{a:.3f} ({b:.3f})" for a, b in zip(ours, published, strict=True)]


def simulation(reps, cells):
    header(
        "gamma, N, T", "Estimator", "Std", "MSE ratio", "Mean s.e.", "Rejection", "±"
    )
    for gamma, *size in (list(SIMULATION)[cell] for cell in cells):
        design = partial(simulate.bai_choi_liao, *size, gamma=gamma)
        table = simulate.monte_carlo(design, ESTIMATORS, reps, progress=False)
        ratios = (table["rmse"] / table["rmse"].iloc[0]) ** 2
        ols, *others = SIMULATION[gamma, *size]
        for (key, own), published in zip(
            table.iterrows(), [ols, ols, *others], strict=True
        ):
            ours = own["std"], ratios[key], own["std_error"], 1 - own["coverage"]
            label = f"{gamma}, {size[0]}, {size[1]}"
            row(label, key[0], *beside(ours, published), f"{own['coverage_se']:.3f}")


def factors(reps):
    header("Estimator", "Bias", "Std", "Mean s.e.", "Coverage")
    design = partial(simulate.gong_slides, 64, 60, theta=0.3, serial=0.5)
    estimators = {name: {"cov_type": name} for name in ("threshold", "gls", "fgls")}
    table = simulate.monte_carlo(design, estimators, reps, progress=False)
    for (name, _), own in table.iterrows():
        row(
            name,
            f"{own['bias']:.4f} ± {own['bias_se']:.4f}",
            f"{own['std']:.4f}",
            f"{own['std_error']:.4f}",
            f"{own['coverage']:.3f} ± {own['coverage_se']:.3f}",
        )


def divorce():
    data = pd.read_csv(Path(os.environ["IFEPANEL_DATA"]) / "divorce.csv")
    dummies = " + ".join(f"dyn_uni{k}" for k in range(2, 10))
    for (trends, constant), published in DIVORCE.items():
        model = PanelIFE.from_formula(
            f"div_rate_rev02 ~ {dummies} + EntityEffects + TimeEffects",
            data.set_index(["st", "year"]),
            n_factors=0,
            weights="stpop",
            entity_trends=trends,
        )
        ols = model.fit("threshold", threshold=0.2, lags=3)
        fgls = model.fit("fgls", threshold=constant, lags=3)
        ours = np.array([ols.params, ols.bse, fgls.params, fgls.bse])
        header("Years", "OLS", "s.e.", "FGLS", "s.e.")
        for years, own, theirs in zip(
            YEARS, ours.T, np.transpose(published), strict=True
        ):
            row(years, *beside(own, theirs))
        row("Largest gap", *(f"{g:.3f}" for g in np.abs(ours - published).max(axis=1)))
        chosen = model.fit("fgls", lags=3).cov_kwds["threshold"]
        print(f"\nCross-validated M: {chosen} ({constant})\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=["simulation", "factors", "divorce"])
    parser.add_argument("--reps", type=int, default=500)
    parser.add_argument("--cells", type=int, nargs="+", default=range(len(SIMULATION)))
    given = parser.parse_args()
    if given.table == "simulation":
        simulation(given.reps, given.cells)
    elif given.table == "factors":
        factors(given.reps)
    else:
        divorce()
