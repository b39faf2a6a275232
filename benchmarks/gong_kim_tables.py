"""Tables 1 and A1 of Gong and Kim (2024), with the refined method beside them.

python benchmarks/gong_kim_tables.py [calibrated] [printed]
"""

from functools import partial
from itertools import product

import pandas as pd
from reporting import print_table, simulate_cell, simulation_options

from ifepanel import simulate

CELLS = list(product([0, 0.3, 0.5], [100, 150], [144, 196]))
# The paper's figures in the order of CELLS: coverage in thousandths, then bias and
# RMSE in ten-thousandths.
COVERAGE = {
    "LS": [942, 951, 943, 944, 881, 884, 823, 840, 812, 811, 761, 738],
    "SHAC1": [941, 951, 944, 944, 927, 932, 908, 917, 884, 901, 900, 899],
    "SHAC2": [942, 952, 942, 943, 882, 886, 826, 845, 837, 833, 776, 757],
    "SHAC": [942, 952, 943, 943, 928, 934, 908, 919, 905, 917, 910, 908],
    "CS": [942, 952, 943, 945, 913, 918, 878, 891, 869, 875, 827, 818],
    "GLS": [386, 321, 388, 309, 549, 477, 525, 426, 708, 630, 688, 566],
}
BIAS = {
    "LS": [6, 3, 3, 3, -69, -59, -77, -62, -61, -78, -105, -102],
    "SHAC": [6, 3, 3, 3, -32, -28, -41, -33, 17, -7, -28, -32],
    "CS": [6, 3, 3, 3, -50, -42, -57, -46, -36, -53, -79, -78],
    "GLS": [65, 69, 36, 43, 15, 27, -11, 3, -21, -9, -30, -16],
}
RMSE = {
    "LS": [84, 72, 69, 60, 120, 102, 111, 92, 263, 179, 166, 146],
    "SHAC": [84, 72, 69, 60, 105, 89, 90, 76, 251, 160, 132, 109],
    "CS": [84, 72, 69, 60, 111, 94, 98, 83, 257, 169, 151, 130],
    "GLS": [315, 329, 266, 264, 254, 260, 194, 186, 163, 164, 123, 116],
}
ANALYTIC = {
    "LS": {"cov_type": "hr"},
    "CS": {"cov_type": "cs"},
    "GLS": {"cov_type": "gls"},
    "Refined": {"cov_type": "shac_refined"},
}


def shac(sample):
    if "shac" not in sample.truth:
        sample.truth["shac"] = sample.model().fit(progress=False, n_jobs=1)
    return sample.truth["shac"]


def shac1(sample):
    """SHAC1 and SHAC2 would repeat SHAC's search, so they take its bandwidths."""
    result = shac(sample)
    chosen = result.cov_kwds["bias_bandwidth"]
    return result.model.fit("hr", bias_correction="shac", bias_bandwidth=chosen)


def shac2(sample):
    result = shac(sample)
    chosen = result.cov_kwds["bandwidth"]
    return result.model.fit("shac", bias_correction=False, bandwidth=chosen)


BOOTSTRAPPED = {"SHAC1": shac1, "SHAC2": shac2, "SHAC": shac}


def run(options, part, cell):
    theta, n_periods, n_entities = cell
    calibrated = part == "calibrated"
    design = partial(
        simulate.gong_kim, n_entities, n_periods, theta=theta, calibrated=calibrated
    )
    drawn, plain = (500, 1000) if calibrated else (200, 500)
    return pd.concat(
        [
            simulate_cell(options, f"{part} {cell} shac", design, BOOTSTRAPPED, drawn),
            simulate_cell(options, f"{part} {cell} rest", design, ANALYTIC, plain),
        ]
    )


def report(title, results, figure, published, scale, digits):
    methods = [*published, "Refined"]
    rows = []
    for cell, table in results.items():
        row = list(cell)
        for method in methods:
            text = f"{table.loc[method, figure]:.{digits}f}"
            if method in published:
                text += f" ({published[method][CELLS.index(cell)] / scale:.{digits}f})"
            row.append(text)
        rows.append(row)
    print_table(title, ["theta", "T", "N", *methods], rows)


def main():
    options = simulation_options(__doc__, ["calibrated", "printed"])
    for part in options.parts:
        cells = CELLS if part == "calibrated" else CELLS[::4]
        results = {cell: run(options, part, cell) for cell in cells}
        report(f"Coverage, {part} design", results, "coverage", COVERAGE, 1e3, 3)
        report(f"Bias, {part} design", results, "bias", BIAS, 1e4, 4)
        report(f"RMSE, {part} design", results, "rmse", RMSE, 1e4, 4)
        lengths = [
            t.loc["Refined", "length"] / t.loc["SHAC", "length"]
            for t in results.values()
        ]
        mean = sum(t.loc["Refined", "coverage"] for t in results.values()) / len(cells)
        print(f"\nRefined: mean coverage {mean:.3f}; length over SHAC's", end=" ")
        print(f"{min(lengths):.3f} to {max(lengths):.3f}")


if __name__ == "__main__":
    main()
