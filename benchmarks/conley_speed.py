"""Time and memory of Conley errors on a large panel, against a clustered PanelOLS.

    python benchmarks/conley_speed.py

Each time covers building the model from a DataFrame, fitting it and reading the
standard errors. The exit status is 1 if a target is missed.
"""

import argparse
import sys

import numpy as np
import pandas as pd
from linearmodels import PanelOLS
from reporting import best_time, process_peak_gb

from ifepanel import PanelIFE, distance
from ifepanel._space.neighbours import SphereMetric

FORMULA = "y ~ x1 + x2 + x3 + EntityEffects + TimeEffects"
MOST_RATIO, MOST_GB, NEIGHBOURS = 3.0, 2.0, 50


def make_panel(n_entities, n_periods):
    """A panel of random places, and the cutoff in km that holds 50 neighbours."""
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(n_entities), range(n_periods)])
    data = pd.DataFrame(
        rng.normal(size=(len(index), 4)), index, ["y", "x1", "x2", "x3"]
    )
    lat, lon = rng.uniform(30, 48, n_entities), rng.uniform(-120, -75, n_entities)
    data["lat"], data["lon"] = lat.repeat(n_periods), lon.repeat(n_periods)
    metric = SphereMetric.from_degrees(lat, lon)
    sampled = metric.between(np.arange(min(n_entities, 100)))
    cutoff = float(np.quantile(sampled, (NEIGHBOURS + 1) / n_entities))
    count = 2 * sum(len(pairs.first) for pairs in metric.pairs(cutoff)) / n_entities
    return data, cutoff, count


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--entities", type=int, default=50_000)
    parser.add_argument("--periods", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    data, cutoff, count = make_panel(args.entities, args.periods)

    def conley():
        model = PanelIFE.from_formula(FORMULA, data, n_factors=0)
        places = distance.great_circle(data["lat"], data["lon"])
        return model.fit("conley", distance=places, bandwidth=cutoff, lags=2).bse

    def clustered():
        model = PanelOLS.from_formula(FORMULA, data)
        return model.fit(cov_type="clustered", cluster_entity=True).std_errors

    ours, memory = best_time(conley, args.repeats), process_peak_gb()
    theirs = best_time(clustered, args.repeats)
    print(f"{args.entities:,} x {args.periods}, {count:.0f} neighbours on average")
    print(f"Conley {ours:.2f} s, clustered PanelOLS {theirs:.2f} s")
    print(f"Ratio {ours / theirs:.2f} (target: at most {MOST_RATIO:g})")
    print(f"Peak memory of the process {memory:.2f} GB (target: under {MOST_GB:g})")
    return int(ours > MOST_RATIO * theirs or memory >= MOST_GB)


if __name__ == "__main__":
    sys.exit(main())
