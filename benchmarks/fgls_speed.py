"""Speed and memory of FGLS, cross-validation included, against their targets.

    python benchmarks/fgls_speed.py

Times are processor times on one thread, and count only as ratios. The dense solve
needs about 4 GB.
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from reporting import best_time, process_peak_gb

from ifepanel import simulate
from ifepanel._core.parallel import one_thread

LEAST_RATIO, MOST_GB = 50, 2


def seconds(function, *arguments):
    return best_time(partial(function, *arguments), 1)


def fgls(sample):
    return sample.model().fit("fgls", lags=3)


def dense_seconds(size):
    # The time of an LU solve does not depend on the entries.
    matrix = np.random.default_rng(0).random((size, size))
    return seconds(np.linalg.solve, matrix, np.ones((size, 2)))


def large_panel():
    sample = simulate.bai_choi_liao(1000, 200, gamma=0.7, n_clusters=250, rng=0)
    with one_thread():
        taken = seconds(sample.model().fit, "fgls")
    return taken, process_peak_gb()


def main():
    # A process of its own, started before the dense matrix, has its own peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        taken, peak = pool.submit(large_panel).result()
    print(f"N = 1,000, T = 200: {peak:.2f} GB (under {MOST_GB}), {taken:.1f} s")
    met = peak < MOST_GB
    with one_thread():
        dense = dense_seconds(100 * 150)
        print(f"One dense solve at N = 100, T = 150: {dense:.1f} s")
        for gamma in (0.3, 0.7):
            draws = (
                simulate.bai_choi_liao(100, 150, gamma=gamma, rng=k) for k in range(5)
            )
            slowest = max(seconds(fgls, sample) for sample in draws)
            print(
                f"gamma = {gamma}, slowest of 5 samples: {slowest:.2f} s, "
                f"{dense / slowest:.0f} times faster (at least {LEAST_RATIO})"
            )
            met &= dense / slowest >= LEAST_RATIO
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
