"""Size and power of the diagnostic tests, and how often the criteria find r.

python benchmarks/diagnostics_size.py [tests] [criteria]
"""

from functools import partial

import numpy as np
from joblib import Parallel, delayed
from reporting import print_table, simulation_options

from ifepanel import PanelIFE, simulate

TWO_WAY = "y ~ x + EntityEffects + TimeEffects"
design = partial(simulate.gong_kim, 225, 50, theta=0)


def additive(rng, **options):
    """No factor in the outcome, only entity and time effects."""
    sample = design(rng=rng, **options)
    loadings, factors = (sample.truth[k].to_numpy() for k in ("loadings", "factors"))
    sample.data["y"] += (loadings + factors.T - loadings @ factors.T).ravel()
    return sample


# Each design, with the number of factors fitted.
TESTS = {
    "Independent errors": (design, 1),
    "The same, N = 25 and T = 100": (partial(simulate.gong_kim, 25, 100, theta=0), 1),
    "The same, two factors too many": (design, 3),
    "The same, a fifth missing": (partial(design, missing=0.2), 1),
    "AR(1) errors, 0.5": (partial(design, serial=0.5), 1),
    "Spatial errors, theta = 0.1": (partial(design, theta=0.1), 1),
    "Spatial errors, theta = 0.3": (partial(design, theta=0.3), 1),
    "Additive effects only": (additive, 0),
    "The same, theta = 0.3": (partial(additive, theta=0.3), 0),
}
CRITERIA = {
    "Independent errors": {"theta": 0},
    "The same, a fifth missing": {"theta": 0, "missing": 0.2},
    "Spatial errors, theta = 0.3": {"theta": 0.3},
}


def rejections(draw, n_factors, seed):
    data = draw(rng=np.random.default_rng([1, seed])).data
    result = PanelIFE.from_formula(TWO_WAY, data, n_factors=n_factors).fit("hr")
    return result.diagnostics()["pvalue"] < 0.05


def choices(options, seed):
    sample = simulate.gong_slides(100, 50, rng=[2, seed], **options)
    model = PanelIFE.from_formula(TWO_WAY, sample.data, n_factors=0)
    return model.select_n_factors(5).attrs["chosen"]


def main():
    options = simulation_options(__doc__, ["tests", "criteria"])
    run = Parallel(options.n_jobs)
    if "tests" in options.parts:
        rows, seeds = [], range(round(200 * options.share))
        for name, case in TESTS.items():
            found = run(delayed(rejections)(*case, seed) for seed in seeds)
            rows.append([name, *(f"{rate:.3f}" for rate in np.mean(found, axis=0))])
        print_table("Rejections at 5%", ["Design", *found[0].index], rows)
    if "criteria" in options.parts:
        rows, seeds = [], range(round(30 * options.share))
        for name, case in CRITERIA.items():
            found = run(delayed(choices)(case, seed) for seed in seeds)
            right = np.mean([[r == 2 for r in one.values()] for one in found], axis=0)
            rows.append([name, *(f"{rate:.2f}" for rate in right)])
        print_table("Share that finds the two factors", ["Design", *found[0]], rows)


if __name__ == "__main__":
    main()
