"""What the benchmark scripts share: options, timing and Markdown tables."""

import argparse
import sys
import time
import tracemalloc
from pathlib import Path

import pandas as pd

from ifepanel import simulate


def simulation_options(description, parts):
    """Parse the options of a simulation script whose tables are named ``parts``."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--share", type=float, default=1, help="of the replications")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--keep", type=Path, help="a folder from which to resume")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}")
    options.parts = options.parts or list(parts)
    return options


def simulate_cell(options, name, design, estimators, reps, parameter="x"):
    """The summary for one coefficient, by estimator."""
    reps = max(round(reps * options.share), 2)
    path = options.keep and options.keep / f"{name} {reps}.csv"
    if path and path.exists():
        return pd.read_csv(path, index_col=0)
    table = simulate.monte_carlo(
        design,
        estimators,
        reps,
        on_error="count",
        n_jobs=options.n_jobs,
        progress=sys.stderr.isatty(),
    )
    table = table.xs(parameter, level="parameter")
    if table["failed"].any():
        print(f"Failed in {name}: {table['failed'].to_dict()}", file=sys.stderr)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        table.to_csv(path)
    return table


def print_table(title, header, rows):
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)


def best_time(function, repeats):
    return best_times(function, repeats=repeats)[0]


def best_times(*functions, repeats=5):
    """Each function's least time, with the runs interleaved."""
    times = [[] for _ in functions]
    for _ in range(repeats):
        for function, taken in zip(functions, times, strict=True):
            start = time.perf_counter()
            function()
            taken.append(time.perf_counter() - start)
    return [min(taken) for taken in times]


def process_peak_gb():
    """The most memory that this process has held."""
    import resource  # not on Windows

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def peak_bytes(function):
    """The most memory that the call holds at once, beyond what was already held."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
