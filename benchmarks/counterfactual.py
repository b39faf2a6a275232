"""The coverage of the ATT's intervals, in simulations and on placebo treatments.

IFEPANEL_DATA=... python benchmarks/counterfactual.py [simulated] [real] [others]
"""

from functools import cache, partial
from itertools import product

import numpy as np
from designs import BOTH, autoregress, layout, read, real_panel
from reporting import print_table, simulate_cell, simulation_options

from ifepanel import PanelCounterfactual, simulate

METHODS = ("ife", "gsynth")
# The default was developed on the first three.
PANELS = ("house prices", "Munnell", "mortality", "divorce", "cigar", "Proposition 99")


def imputation(n_factors=None, **arguments):
    def fit(sample):
        count = sample.n_factors if n_factors is None else n_factors
        model = PanelCounterfactual.from_formula(
            sample.formula, sample.data, treatment="law", n_factors=count
        )
        return model.fit(progress=False, **arguments)

    return fit


@cache
def outcome(panel):
    if panel != "Proposition 99":
        return real_panel(panel)[["y"]]
    data = read("prop99").query("State != 'California'").set_index(["State", "Year"])
    return data[["PacksPerCapita"]].set_axis(["y"], axis=1)


def placebo(panel, n_treated, rng, regional=False):
    """Starts lie in the later half, and are common or staggered. 0 to 3 factors."""
    data = outcome(panel)
    entity, period = (data.index.get_level_values(k).factorize(True)[0] for k in (0, 1))
    n, t = entity.max() + 1, period.max() + 1
    order = rng.standard_normal(n)
    ranks = (layout(panel)[2] @ order if regional else order).argsort().argsort()
    starts = np.resize(rng.integers(t // 2, t - 2, rng.choice([1, n])), n)
    law = (ranks[entity] < n_treated) & (period >= starts[entity])
    formula = "y ~ 1" + BOTH
    return simulate.Sample(
        data.assign(law=1 * law), {"ATT": 0}, formula, rng.integers(4)
    )


def persistent_treated(n_treated, rng):
    sample = simulate.treated(n_treated, noise_ratio=0, rng=rng)
    errors = autoregress(rng.standard_normal((n_treated, 30)), 0.7).ravel()
    sample.data.iloc[: len(errors), 0] += errors
    return sample


def with_gaps(rng):
    sample = simulate.treated(serial=0.7, rng=rng)
    data = sample.data[rng.random(len(sample.data)) > 0.2]
    truth = 1 + 0.2 * (data.query("law == 1").index.get_level_values(1) - 20).to_numpy()
    return simulate.Sample(data, {"ATT": truth.mean()}, sample.formula, 2)


def cell(options, name, design, estimators, reps):
    return simulate_cell(options, name, design, estimators, reps, "ATT")


def described(table, rejections=False):
    """Coverage, and the mean length over what a known variance would need."""
    rates = 1 - table["coverage"] if rejections else table["coverage"]
    lengths = table["length"] / (2 * 1.96 * table["rmse"])
    return [f"{a:.3f} ({b:.2f})" for a, b in zip(rates, lengths, strict=True)]


def simulated(options):
    rows, estimators = [], {name: imputation(method=name) for name in METHODS}
    for n, ratio in product((1, 5, 20), (0.5, 1, 2)):
        rows.append([n, ratio])
        for serial in (0, 0.7):
            design = partial(simulate.treated, n, noise_ratio=ratio, serial=serial)
            name = f"simulated {n} {ratio} {serial}"
            rows[-1] += described(cell(options, name, design, estimators, 400))
    header = [
        f"{m}, {errors}" for errors in ("independent", "AR(0.7)") for m in METHODS
    ]
    print_table("Coverage (length)", ["Treated", "Noise ratio", *header], rows)


def real(options, panels=PANELS):
    rows, estimators = [], {name: imputation(method=name) for name in METHODS}
    kinds = {"1": (1, False), "5": (5, False), "20": (20, False)}
    kinds["10 neighbours"] = 10, True
    for panel in panels:
        rows.append([panel])
        for kind, (n, regional) in kinds.items():
            if regional and panel == "Proposition 99":
                rows[-1].append("")
                continue
            design = partial(placebo, panel, n, regional=regional)
            table = cell(options, f"{panel} {kind}", design, estimators, 200)
            rows[-1].append(" / ".join(described(table, True)))
    print_table("Placebos rejected (length), ife / gsynth", ["Panel", *kinds], rows)


def others(options):
    designs = {
        "200 treated, staggered, AR(0.7)": partial(
            simulate.treated, 200, serial=0.7, staggered=True
        ),
        "5 treated, a fifth missing, AR(0.7)": with_gaps,
        "5 treated, 10 controls, AR(0.7)": partial(simulate.treated, 5, 10, serial=0.7),
        "5 treated, T = 9": partial(simulate.treated, 5, 40, 9),
        "5 treated with AR(0.7), controls without": partial(persistent_treated, 5),
        "50 treated with AR(0.7), controls without": partial(persistent_treated, 50),
    }
    estimators = {name: imputation(method=name) for name in METHODS}
    estimators["gsynth, cv"] = imputation("cv", method="gsynth")
    rows = [
        [name, *described(cell(options, name, design, estimators, 200))]
        for name, design in designs.items()
    ]
    print_table("Coverage (length)", ["Design", *estimators], rows)


def resampled(options):
    estimators = {"jackknife": imputation(method="gsynth", cov_type="jackknife")}
    for name in ("bootstrap", "parametric"):
        estimators[name] = imputation(method="gsynth", cov_type=name, reps=50)
    rows = []
    for n, ratio in ((1, 1), (1, 2), (5, 2), (20, 2)):
        design = partial(simulate.treated, n, noise_ratio=ratio)
        table = cell(options, f"resampled {n} {ratio}", design, estimators, 100)
        pairs = zip(table["coverage"], table["warned"] / table["reps"], strict=True)
        rows.append([n, ratio, *(f"{a:.2f} ({b:.2f})" for a, b in pairs)])
    print_table(
        "Coverage (share warned)", ["Treated", "Noise ratio", *estimators], rows
    )


def main():
    parts = {part.__name__: part for part in (simulated, real, others, resampled)}
    options = simulation_options(__doc__, list(parts))
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
