"""Coverage in cells of Tables 1.3, 1.6, 2.3 and 2.5 of Kim (2011), as Markdown.

    python benchmarks/kim_tables.py 1.3 1.6 2.3 factors --replications 1000

Table 2.5 shares the draws of Table 2.3. "factors" is a design of our own. Every
figure comes from the public interface.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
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

# Published percentages, in the order in which the functions below return theirs.
TABLE_1_3 = {
    (0.0, 0.0): [93.9, 93.7, 94.2, 93.7, 89.4, 94.9, 91.3],
    (0.3, 0.3): [90.3, 90.0, 90.4, 89.4, 83.7, 91.3, 88.0],
    (0.6, 0.6): [85.1, 82.6, 88.9, 83.0, 76.1, 83.9, 84.4],
    (0.9, 0.3): [84.2, 83.0, 84.7, 81.6, 64.1, 90.1, 86.7],
    (0.0, 0.9): [88.0, 87.5, 94.6, 90.3, 90.5, 56.6, 67.1],
    (0.9, 0.9): [79.6, 64.4, 79.3, 58.0, 62.9, 55.1, 65.2],
}
TABLE_1_6 = {
    (0.0, 0.0): [93.3, 93.1, 92.6, 92.4, 93.7, 93.5, 93.0, 92.0],
    (0.3, 0.6): [90.2, 89.5, 83.9, 81.5, 92.2, 89.7, 88.9, 82.2],
    (0.6, 0.3): [88.1, 87.1, 82.1, 79.7, 89.6, 88.3, 85.1, 79.5],
    (0.9, 0.9): [80.2, 62.5, 68.7, 27.1, 83.0, 62.5, 83.8, 44.1],
}
# The last figure is the mean bandwidth of Table 2.1.
TABLE_2_3 = {
    (0.0,): [95.0, 95.4, 95.8, 95.7, 95.2, 3.5],
    (0.5,): [90.2, 87.4, 70.8, 92.8, 93.0, 8.8],
    (0.7,): [86.6, 77.8, 53.3, 92.2, 91.9, 11.7],
    (0.9,): [77.3, 56.8, 27.2, 88.3, 87.4, 17.9],
}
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


def table_1_3(rng, serial, theta):
    model = simulate.kim_panel(49, 15, theta=theta, serial=serial, rng=rng).model()
    figures = {}
    for label, kernel in KERNELS.items():
        result = model.fit("phac", distance=GRID, kernel=kernel)
        figures[f"PHAC ({label}, F)"] = covers(result, "x")
        figures[f"PHAC ({label}, I)"] = covers_normally(result, ["x"])
    for label, widths in SPECIAL_CASES.items():
        result = model.fit("phac", distance=GRID, fixed_b=False, **widths)
        figures[label] = covers(result, "x")
    return figures


def table_1_6(rng, serial, theta):
    sample = simulate.kim_panel(theta=theta, serial=serial, n_regressors=3, rng=rng)
    model, figures = sample.model(), {}
    for label, kernel in KERNELS.items():
        result = model.fit("phac", distance=GRID, kernel=kernel)
        for names in ["x1"], ["x1", "x2", "x3"]:
            test, count = result.f_test(names), len(names)
            figures[f"PHAC ({label}, F), g = {count}"] = 100.0 * (test.pvalue >= 0.05)
            figures[f"PHAC ({label}, I), g = {count}"] = covers_normally(result, names)
    return figures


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
    "1.3": (table_1_3, TABLE_1_3, "λ = {}, θ = {}"),
    "1.6": (table_1_6, TABLE_1_6, "λ = {}, θ = {}"),
    "2.3": (table_2_3, TABLE_2_3, "ρ = {}"),  # noqa: RUF001
    "factors": (with_factors, FACTOR_CELLS, "λ = {}, θ = {}"),
}


def replicate(function, cell, seed, number):
    key = [seed, number, *(round(100 * value) for value in cell)]
    return function(np.random.default_rng(key), *cell)


def run(name, args):
    function, cells, heading = TABLES[name]
    columns = {}
    for cell, published in cells.items():
        draws = parallel_map(
            partial(replicate, function, cell, args.seed),
            range(args.replications),
            n_jobs=args.jobs,
            progress=False,
            description=name,
        )
        ours = pd.DataFrame(draws).mean()
        texts = [f"{value:.1f}" for value in ours]
        for row, theirs in enumerate(published or []):
            if abs(ours.iloc[row] - theirs) > 3 + 1e-9:
                texts[row] = f"**{texts[row]}**"
            texts[row] += f" ({theirs})"
        columns[heading.format(*cell)] = texts
    rows = [["", *columns], ["---"] * (len(columns) + 1)]
    rows += zip(ours.index, *columns.values(), strict=True)
    print(f"\n{name}: ours (published), {args.replications} replications\n")
    print("\n".join(f"| {' | '.join(row)} |" for row in rows), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="+", choices=TABLES)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    for name in args.tables:
        run(name, args)


if __name__ == "__main__":
    main()
