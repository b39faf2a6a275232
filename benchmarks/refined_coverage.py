"""Coverage of the refined method and its rivals beyond the paper's design.

python benchmarks/refined_coverage.py [designs] [small]
"""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from reporting import print_table, simulate_cell, simulation_options

from ifepanel import distance, simulate

base = partial(simulate.gong_kim, 144, 100, theta=0.5)


def smooth_regressor(rng, serial=0.0):
    """The regressor's own noise is as dependent as the errors, as in real data."""
    sample, other = (base(serial=serial, rng=rng) for _ in range(2))
    common = other.truth["loadings"].to_numpy() @ other.truth["factors"].to_numpy().T
    loadings, factors = (sample.truth[k].to_numpy() for k in ("loadings", "factors"))
    noise = (other.data["y"] - common.ravel()) / 1.5
    sample.data["x"] = ((1 + loadings) @ (1 + factors).T).ravel() + noise
    return sample


def two_way(rng):
    sample = base(rng=rng)
    formula = "y ~ x + EntityEffects + TimeEffects"
    return simulate.Sample(sample.data, sample.params, formula, 1, sample.truth)


def many_factors(n_entities, n_factors, rng):
    """33 periods, with strong factors that the regressor loads on."""
    sample = simulate.gong_kim(n_entities, 33, theta=0.3, calibrated=False, rng=rng)
    loadings = rng.standard_normal((n_entities, n_factors - 1))
    factors = rng.standard_normal((n_factors - 1, 33))
    sample.data["y"] += 2 * (loadings @ factors).ravel()
    sample.data["x"] += ((loadings + 1) @ factors).ravel()
    return simulate.Sample(sample.data, sample.params, "y ~ x", n_factors, sample.truth)


def supplied(sample, **options):
    places = distance.euclidean(sample.truth["coordinates"])
    return sample.model().fit("shac_refined", distance=places, **options)


def true_covariance(sample):
    """The cross-section term with the true Sigma, and the refined interval's length."""
    result = sample.model().fit("shac_refined", bias_correction=False)
    x = sample.data["x"].unstack().to_numpy()
    stack = np.array([np.ones_like(x), x][-len(result.params) :])
    loadings, factors = result.loadings.to_numpy(), result.factors.to_numpy()
    lever = loadings @ np.linalg.inv(loadings.T @ loadings)
    exposure = stack @ factors - loadings @ (lever.T @ stack @ factors)
    z = stack - loadings @ (lever.T @ stack) - exposure @ factors.T / len(factors)
    score = np.sum(exposure * (sample.truth["error_cov"].to_numpy() @ lever), (1, 2))
    bias = -np.linalg.solve(np.einsum("pit,qit->pq", z, z), score)
    shifted = result.conf_int().sub(bias, axis=0)
    return SimpleNamespace(
        params=result.params - bias,
        bse=result.bse,
        tvalues=result.tvalues,
        pvalues=result.pvalues,
        conf_int=lambda alpha: shifted,
    )


def estimators(time_bandwidth=None, oracle=False):
    timed = {} if time_bandwidth is None else {"time_bandwidth": time_bandwidth}
    chosen = {
        "LS": {"cov_type": "hr"},
        "Clustered": {"cov_type": "clustered", "cluster_entity": True},
        "SHAC, fixed": {"bandwidth": 5, "bias_bandwidth": 6},
        "Refined": {"cov_type": "shac_refined", **timed},
    }
    if oracle:
        return chosen | {"True covariance": true_covariance}
    return chosen | {"Refined, lattice distance": partial(supplied, **timed)}


PARTS = {
    "designs": {
        "Spatial autoregressive, 0.5": (partial(base, errors="autoregressive"), {}),
        "Spatial autoregressive, 0.7": (
            partial(base, errors="autoregressive", theta=0.7),
            {},
        ),
        "Blocks of 8": (partial(base, errors="block"), {}),
        "A fifth of the cells missing": (partial(base, missing=0.2), {}),
        "Entity and time effects": (two_way, {}),
        "AR(1) errors, 0.5": (partial(base, serial=0.5), {"time_bandwidth": 4}),
        "Spatially correlated x": (smooth_regressor, {}),
        "The same, with AR(1) errors and x": (
            partial(smooth_regressor, serial=0.5),
            {"time_bandwidth": 4},
        ),
    },
    "small": {
        "N = 49, r = 3": (partial(many_factors, 49, 3), {"oracle": True}),
        "N = 48, r = 10": (partial(many_factors, 48, 10), {"oracle": True}),
    },
}


def main():
    options = simulation_options(__doc__, PARTS)
    for part in options.parts:
        reps = 500 if part == "designs" else 300
        tables = {
            name: simulate_cell(options, name, design, estimators(**extra), reps)
            for name, (design, extra) in PARTS[part].items()
        }
        rows = [
            [
                name,
                *(f"{row.coverage:.3f} ({row.bias:.4f})" for row in table.itertuples()),
                f"{table.loc['Refined', 'std'] / table.loc['LS', 'std']:.2f}",
                f"{table.loc['Refined', 'warned'] / table.loc['Refined', 'reps']:.0%}",
            ]
            for name, table in tables.items()
        ]
        methods = pd.concat(tables).index.unique(1)
        header = ["Design", *methods, "Spread over LS's", "Warned"]
        print_table("Coverage (bias)", header, rows)


if __name__ == "__main__":
    main()
