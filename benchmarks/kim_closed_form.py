"""Cells of Table 1.3 of Kim (2011) under the closed-form bandwidths (1.24) to (1.26).

    python benchmarks/kim_closed_form.py --replications 4000

ifepanel counts the actual pairs where these formulas assume an unbounded lattice. The
first 1,000 samples are those of kim_tables.py, so the two rules can be compared.
"""

import argparse

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chdtri, fdtri

from ifepanel import simulate
from ifepanel._covariance.plugin.models import (
    PANEL_MODELS,
    Contiguity,
    fit_model,
    implied_moments,
)
from ifepanel._space.kernels import KERNELS

CELLS = [(0.3, 0.3), (0.6, 0.6), (0.9, 0.3), (0.0, 0.9), (0.9, 0.9)]
PARZEN, RECTANGULAR = KERNELS["parzen"], KERNELS["rectangular"]
PLACES, TIMES = np.indices((7, 7)).reshape(2, -1).T, np.arange(15)
DISTANCES, LAGS = cdist(PLACES, PLACES), cdist(TIMES[:, None], TIMES[:, None])
PARTS = [Contiguity.build(np.arange(49), DISTANCES, 1, 2)]
RADII = (np.arange(10_000) + 0.5) / 10_000
K_BAR_1 = np.mean(2 * RADII * PARZEN(RADII, 1) ** 2)
K_BAR_2 = np.mean(PARZEN(RADII, 1) ** 2)


def closed_form(scores):
    """(1.24) and (1.25) with q = 2, K_q = 6, l_n = pi d_n^2 and l_T = 2 d_T."""
    fitted = fit_model(PANEL_MODELS["time-space-simultaneous"], scores, TIMES, PARTS)
    total, *biases = implied_moments(fitted, PARTS, len(TIMES), 2)
    space, time = np.square(biases) / [2, 1]
    common = 4 * 2 * 36 * scores.size / (2 * np.pi * K_BAR_1 * K_BAR_2 * 2 * total**2)
    return (
        (common * space) ** (1 / 7) * (space / time) ** (1 / 28),
        (common * time) ** (1 / 7) * (time / space) ** (2 / 28),
    )


def replicate(serial, theta, number):
    rng = np.random.default_rng([0, number, round(100 * serial), round(100 * theta)])
    data = simulate.kim_panel(49, 15, theta=theta, serial=serial, rng=rng).data
    values = data[["y", "x"]].to_numpy().T.reshape(2, 49, 15)
    values = values - values.mean(axis=1, keepdims=True)
    y, x = values - values.mean(axis=2, keepdims=True)
    scores, squared_sum = (
        x * (y - x * np.sum(x * y) / np.sum(x * x)),
        np.sum(x * y) ** 2,
    )
    space, time = closed_form(scores)
    limits = []
    for across, over_time in (
        (PARZEN(DISTANCES, space), PARZEN(LAGS, time)),
        (
            RECTANGULAR(DISTANCES, space * K_BAR_1**0.5),
            RECTANGULAR(LAGS, time * K_BAR_2),
        ),
    ):
        middle = np.sum(scores * (across @ scores @ over_time))
        degrees = max(5, int(1 / np.mean(across**2) / np.mean(over_time**2)))
        fixed = (1 + across.mean() * over_time.mean()) * fdtri(1, degrees, 0.95)
        limits += [middle * fixed, middle * chdtri(1, 0.05)]
    limits.append(np.sum(scores.sum(axis=1) ** 2) * chdtri(1, 0.05))
    return 100.0 * (squared_sum < np.array(limits))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=4000)
    count = parser.parse_args().replications
    print("lambda, theta, replications: (PA, F), (PA, I), (RE, F), (RE, I), CCE")
    for cell in CELLS:
        covered = np.array([replicate(*cell, number) for number in range(count)])
        for first in sorted({min(count, 1000), count}):
            print(*cell, first, covered[:first].mean(axis=0).round(1), flush=True)


if __name__ == "__main__":
    main()
