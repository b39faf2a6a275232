"""Coverage in Tables 1.3, 1.6, 2.3 and 2.5 of Kim (2011), as Markdown.

    python benchmarks/kim_tables.py 1.3 1.6 2.3 conley factors --replications 1000

Tables 1.3 and 1.6 are run under each bandwidth rule. Table 2.5 shares the draws
of Table 2.3. "conley" and "factors" are our own. Every figure comes from the public
interface.
"""

import argparse
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from reporting import print_table
from scipy import stats

from ifepanel import distance, simulate, spatial_hac
from ifepanel._core.parallel import parallel_map

GRID = distance.euclidean(["row", "column"])
KERNELS = {"PA": "parzen", "RE": "rectangular"}
SPECIAL_CASES = {
    "DK": {"bandwidth": np.inf},
    "CCE": {"bandwidth": 0, "time_bandwidth": np.inf},
    "KS": {"time_bandwidth": np.inf},
}

RULES = {
    "default": {},
    "lattice": {"lattice": (7, 7)},
    "guess": {"lattice": (7, 7), "lattice_rule": "tables"},
}
# Published percentages: theta runs through each serial coefficient in turn.
LEVELS = (0.0, 0.3, 0.6, 0.9)
TABLE_1_3 = {
    "PA, F": (
        "93.9 94.2 91.8 88.0 91.4 90.3 90.9 83.7 87.5 88.2 85.1 79.2 87.5 84.2 83.4 "
        "79.6"
    ),
    "DK": (
        "89.4 89.1 88.6 90.5 87.0 83.7 88.3 86.1 77.4 79.0 76.1 77.0 64.8 64.1 62.2 "
        "62.9"
    ),
    "RE, F": (
        "94.2 94.6 93.3 94.6 91.5 90.4 92.6 94.3 88.6 89.4 88.9 87.8 86.1 84.7 87.2 "
        "79.3"
    ),
    "PA, F, mismeasured": (
        "93.7 94.2 91.3 87.9 91.0 90.0 89.8 83.1 86.7 87.1 82.7 77.2 85.9 82.6 79.5 "
        "74.8"
    ),
    "CCE": (
        "94.9 93.6 86.6 56.6 93.0 91.3 86.6 54.2 92.9 91.9 83.9 53.7 92.8 90.1 83.6 "
        "55.1"
    ),
    "RE, F, mismeasured": (
        "93.6 94.3 92.8 92.0 91.0 89.9 91.4 88.6 87.6 88.1 87.0 85.4 85.4 84.1 85.1 "
        "82.9"
    ),
    "PA, I": (
        "93.7 94.0 91.5 87.5 91.0 90.0 90.3 82.3 86.8 87.6 82.6 71.8 86.1 83.0 77.6 "
        "64.4"
    ),
    "KS": (
        "91.3 90.2 86.9 67.1 89.5 88.0 86.2 64.2 88.1 88.9 84.4 62.1 90.0 86.7 83.1 "
        "65.2"
    ),
    "RE, I": (
        "93.7 94.0 91.6 90.3 90.6 89.4 90.9 85.1 86.7 87.9 83.0 73.1 83.9 81.6 75.5 "
        "58.0"
    ),
}
TABLE_1_6 = {
    "PA, F, g = 1": (
        "93.3 91.9 92.2 85.7 92.3 91.0 90.2 82.6 89.8 88.1 85.3 78.6 86.9 84.1 81.4 "
        "80.2"
    ),
    "PA, F, g = 3": (
        "92.6 91.2 88.1 77.8 91.9 88.0 83.9 72.2 82.4 82.1 78.4 69.0 81.2 77.1 73.3 "
        "68.7"
    ),
    "PA, I, g = 1": (
        "93.1 91.5 91.5 84.8 92.1 90.6 89.5 80.9 89.0 87.1 83.2 70.6 84.7 82.5 75.8 "
        "62.5"
    ),
    "PA, I, g = 3": (
        "92.4 90.3 85.9 72.2 91.4 86.9 81.5 65.5 80.7 79.7 70.6 46.8 77.4 70.8 55.4 "
        "27.1"
    ),
    "RE, F, g = 1": (
        "93.7 92.2 93.3 92.7 92.4 90.8 92.2 91.7 89.7 89.6 89.6 88.2 85.8 85.1 85.8 "
        "83.0"
    ),
    "RE, F, g = 3": (
        "93.0 92.5 91.4 93.0 91.6 89.2 88.9 92.7 84.9 85.1 87.9 87.8 82.0 78.5 83.4 "
        "83.8"
    ),
    "RE, I, g = 1": (
        "93.5 91.7 92.5 86.9 91.7 90.5 89.7 83.8 88.7 88.3 84.9 72.6 82.5 81.6 74.2 "
        "62.5"
    ),
    "RE, I, g = 3": (
        "92.0 91.1 87.1 76.5 89.9 86.6 82.2 68.1 80.1 79.5 72.3 47.9 71.2 66.2 49.2 "
        "44.1"
    ),
}
# The last figure is the mean bandwidth of Table 2.1.
TABLE_2_3 = {
    (0.0,): [95.0, 95.4, 95.8, 95.7, 95.2, 3.5],
    (0.5,): [90.2, 87.4, 70.8, 92.8, 93.0, 8.8],
    (0.7,): [86.6, 77.8, 53.3, 92.2, 91.9, 11.7],
    (0.9,): [77.3, 56.8, 27.2, 88.3, 87.4, 17.9],
}
CONLEY_CELLS = dict.fromkeys(
    [(0.0, 0.0), (0.0, 0.6), (0.6, 0.0), (0.6, 0.6), (0.9, 0.6)]
)
FACTOR_CELLS = {(0.0, 0.0): None, (0.5, 0.3): None}


def covers(result, name, truth=0.0):
    lower, upper = result.conf_int().loc[name]
    return 100.0 * (lower <= truth <= upper)


def covers_normally(result, names):
    """The chi-squared test that ``fixed_b=False`` gives, without fitting again."""
    gap = result.params[names].to_numpy()
    cov = result.cov_params().loc[names, names].to_numpy()
    wald = gap @ np.linalg.pinv(cov) @ gap
    return 100.0 * (cov.any() and wald <= stats.chi2.isf(0.05, len(names)))


def table_1_3(rule, rng, serial, theta):
    sample = simulate.kim_panel(
        theta=theta, serial=serial, distance_error=True, rng=rng
    )
    fit, figures = partial(sample.model().fit, "phac", **RULES[rule]), {}
    for label, kernel in KERNELS.items():
        result = fit(distance=GRID, kernel=kernel)
        figures[f"{label}, F"] = covers(result, "x")
        figures[f"{label}, I"] = covers_normally(result, ["x"])
        # The thesis defines W, behind the bandwidths, by the true distances.
        widths = {k: result.cov_kwds[k] for k in ("bandwidth", "time_bandwidth")}
        measured = fit(
            distance=sample.truth["measured_distance"], kernel=kernel, **widths
        )
        figures[f"{label}, F, mismeasured"] = covers(measured, "x")
    for label, widths in SPECIAL_CASES.items():
        figures[label] = covers(fit(distance=GRID, fixed_b=False, **widths), "x")
    return figures


def table_1_6(rule, rng, serial, theta):
    sample = simulate.kim_panel(theta=theta, serial=serial, n_regressors=3, rng=rng)
    model, figures = sample.model(), {}
    for label, kernel in KERNELS.items():
        result = model.fit("phac", distance=GRID, kernel=kernel, **RULES[rule])
        for names in ["x1"], ["x1", "x2", "x3"]:
            test, count = result.f_test(names), len(names)
            figures[f"{label}, F, g = {count}"] = 100.0 * (test.pvalue >= 0.05)
            figures[f"{label}, I, g = {count}"] = covers_normally(result, names)
    return figures


def conley(rng, serial, theta):
    model = simulate.kim_panel(196, 15, theta=theta, serial=serial, rng=rng).model()
    fit = partial(model.fit, "conley", distance=GRID)
    results = {
        "Plug-in cutoff, no lags": fit(),
        "Plug-in cutoff, 5 lags": fit(lags=5),
        "Cutoff 3, 14 lags": fit(bandwidth=3, lags=14),
        "phac": model.fit("phac", distance=GRID),
        "cluster_cs": model.fit("cluster_cs"),
    }
    return {label: covers(result, "x") for label, result in results.items()}


def table_2_3(rng, rho):
    sample = simulate.kim_cross_section(400, rho=rho, rng=rng)
    fitted = smf.ols(sample.formula, sample.data).fit()
    automatic = spatial_hac(fitted, GRID)
    width = automatic.cov_kwds["bandwidth"]
    resample = partial(spatial_hac, fitted, GRID, width, reps=399, rng=rng, n_jobs=1)
    results = {
        "SHAC, plug-in": automatic,
        "SHAC, bandwidth 4": spatial_hac(fitted, GRID, 4),
        "INID": spatial_hac(fitted, GRID, 0),
        "i.i.d. bootstrap": resample(bootstrap="iid"),
        "Wild bootstrap": resample(bootstrap="wild"),
    }
    figures = {label: covers(r, "Intercept", 1.0) for label, r in results.items()}
    return figures | {"Mean bandwidth": width}


def with_factors(rng, serial, theta):
    sample = simulate.gong_kim(100, 50, theta=theta, serial=serial, rng=rng)
    model, places = sample.model(), distance.euclidean(sample.truth["coordinates"])
    options = {
        "Lattice distance, uncorrected": {"distance": places, "bias_correction": False},
        "Lattice distance": {"distance": places},
        "Correlation distance": {},
    }
    return {k: covers(model.fit("phac", **o), "x") for k, o in options.items()}


TABLES = {
    "conley": (conley, CONLEY_CELLS, "λ = {}, θ = {}"),
    "2.3": (table_2_3, TABLE_2_3, "ρ = {}"),  # noqa: RUF001
    "factors": (with_factors, FACTOR_CELLS, "λ = {}, θ = {}"),
}


def replicate(function, cell, seed, number):
    key = [seed, number, *(round(100 * value) for value in cell)]
    with warnings.catch_warnings(action="ignore"):
        return function(np.random.default_rng(key), *cell)


def simulate_cell(function, cell, args):
    draws = parallel_map(
        partial(replicate, function, cell, args.seed),
        range(args.replications),
        n_jobs=args.jobs,
        progress=False,
        description="",
    )
    return pd.DataFrame(draws).mean()


def chapter_1(name, args):
    """Each row's mean gap from the published figures, and its cells within 3 points."""
    cells = list(product(LEVELS, LEVELS))
    tables = {"1.3": (table_1_3, TABLE_1_3), "1.6": (table_1_6, TABLE_1_6)}
    function, published = tables[name]
    for rule in args.rules:
        ours = pd.DataFrame(
            [simulate_cell(partial(function, rule), c, args) for c in cells]
        )
        theirs = pd.DataFrame({k: v.split() for k, v in published.items()}).astype(
            float
        )
        gaps = ours[theirs.columns] - theirs
        close = gaps.abs() <= 3 + 1e-9
        rows = [
            [
                k,
                f"{ours[k].mean():.1f}",
                f"{theirs[k].mean():.1f}",
                f"{gaps[k].abs().max():.1f}",
                close[k].sum(),
            ]
            for k in gaps
        ]
        title = f"Table {name}, {rule}: {close.sum().sum()} of {close.size} within 3"
        print_table(title, ["", "Mean", "Published", "Largest gap", "Within 3"], rows)


def run(name, args):
    function, cells, heading = TABLES[name]
    columns = {}
    for cell, published in cells.items():
        ours = simulate_cell(function, cell, args)
        texts = [f"{value:.1f}" for value in ours]
        for row, theirs in enumerate(published or []):
            if abs(ours.iloc[row] - theirs) > 3 + 1e-9:
                texts[row] = f"**{texts[row]}**"
            texts[row] += f" ({theirs})"
        columns[heading.format(*cell)] = texts
    rows = zip(ours.index, *columns.values(), strict=True)
    print_table(f"{name}: ours (published)", ["", *columns], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="+", choices=["1.3", "1.6", *TABLES])
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    for name in args.tables:
        (run if name in TABLES else chapter_1)(name, args)


if __name__ == "__main__":
    main()
