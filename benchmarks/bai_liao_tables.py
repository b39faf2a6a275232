"""GLS against least squares in the designs of Bai and Liao (2017), at N = 100.

python benchmarks/bai_liao_tables.py
"""

from functools import partial

from reporting import print_table, simulate_cell, simulation_options

from ifepanel import simulate

# Design, T, its options, and the paper's ratio of mean squared errors by the number
# of factors fitted.
CELLS = [
    ("Table 1", 100, {}, {2: 0.351, 3: 0.369, 5: 0.404}),
    ("Table 1", 200, {}, {2: 0.252}),
    ("Table 2, AR(1) errors", 100, {"serial": 0.7}, {2: 0.233}),
    ("Table 3, one weak factor", 100, {"weak_factors": 1}, {2: 0.250}),
]


def fit(n_factors, options, sample):
    if n_factors not in sample.truth:
        sample.truth[n_factors] = sample.model(n_factors=n_factors)
    return sample.truth[n_factors].fit(**options)


METHODS = {
    "LS": {"cov_type": "hr"},
    "GLS": {"cov_type": "gls"},
    "CV": {"cov_type": "gls", "threshold": "cv"},
}


def main():
    options, rows = simulation_options(__doc__, ["tables"]), []
    for name, n_periods, extra, published in CELLS:
        design = partial(simulate.bai_liao, 100, n_periods, **extra)
        for count, ratio in published.items():
            methods = {key: partial(fit, count, o) for key, o in METHODS.items()}
            table = simulate_cell(
                options, f"{name} {n_periods} {count}", design, methods, 100
            )
            ratios = (table["rmse"] / table.loc["LS", "rmse"]) ** 2
            figures = [ratios["GLS"], ratios["CV"], ratio, table.loc["GLS", "coverage"]]
            figures += list(table.loc[["LS", "GLS"], "bias"])
            rows.append([name, n_periods, count, *(f"{v:.3f}" for v in figures)])
    header = [
        "Design",
        "T",
        "Factors",
        "C = 1",
        "C by CV",
        "Published",
        "Coverage, C = 1",
        "Bias of LS",
        "Bias, C = 1",
    ]
    print_table("Mean squared error of GLS over that of least squares", header, rows)


if __name__ == "__main__":
    main()
