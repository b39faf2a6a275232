"""CCE and IV where each is meant to work and where it fails, and the residual tests.

python benchmarks/other_estimators.py [cce] [iv] [tests]
"""

import warnings
from functools import partial

import numpy as np
from designs import as_sample, autoregress, neighbours
from joblib import Parallel, delayed
from reporting import print_table, simulate_cell, simulation_options

from ifepanel import PanelCCE, PanelIFE, PanelIV, PanelProbit, simulate


def cce(model=None, **arguments):
    def fit(sample):
        formula = sample.formula.replace("~ 1 + ", "~ ").replace(" + TimeEffects", "")
        built = PanelCCE.from_formula(formula, sample.data, **model or {})
        return built.fit(**arguments)

    return fit


def iv(model=None, **arguments):
    def fit(sample):
        formula = sample.formula.replace("~ 1 + ", "~ ")
        options = {"entity_effects": True, **(model or {})}
        return PanelIV.from_formula(formula, sample.data, **options).fit(**arguments)

    return fit


def averaged(
    rng, n=100, t=30, factors=2, spread=0.0, serial=0.0, theta=0.0, lag=0.0, late=0
):
    """After Pesaran (2006): loadings in y and x are correlated, with nonzero means."""
    span, draw = t + 20, rng.standard_normal
    paths, shared = autoregress(draw((factors, span)), 0.5), draw((n, factors))
    means = np.eye(2, factors)[:, None]
    common = (means + 0.5 * shared + 0.3 * draw((2, n, factors))) @ paths
    own, errors = neighbours(n, theta) @ autoregress(draw((2, n, span)), serial)
    levels = 10 * draw((2, n, 1))
    x = levels[0] + common[0] + own
    y = levels[1] + (1 + spread * draw((n, 1))) * x + common[1] + errors
    for period in range(1, span):
        y[:, period] += lag * y[:, period - 1]
    kept = np.arange(t) >= rng.integers(late + 1, size=(n, 1))
    effects = " + lag(y)" * bool(lag) + " + EntityEffects"
    return as_sample(y[:, -t:], {"x": x[:, -t:]}, [1.0], effects, factors, kept)


def with_gaps(rng):
    sample = simulate.instrumented(rng=rng)
    kept = rng.random(len(sample.data)) > 0.2
    return simulate.Sample(sample.data[kept], sample.params, sample.formula)


CCE = {
    "Two factors": (averaged, {}),
    "Slopes differ": (partial(averaged, spread=0.3), {}),
    "AR(0.7) errors": (partial(averaged, serial=0.7), {}),
    "Spatial errors": (partial(averaged, theta=0.3), {}),
    "Late entry": (partial(averaged, late=12), {}),
    "The same, average_within": (partial(averaged, late=12), {"average_within": True}),
    "Lagged outcome, T = 50": (partial(averaged, lag=0.6, t=50), {"average_lags": 3}),
    "Four factors, two averages": (partial(averaged, factors=4), {}),
}
IV = {
    "Two factors": (simulate.instrumented, {}),
    "N = 30": (partial(simulate.instrumented, 30), {}),
    "T = 10, N = 300": (partial(simulate.instrumented, 300, 10), {}),
    "A fifth missing": (with_gaps, {}),
    "Weak instruments": (partial(simulate.instrumented, strength=0.02), {}),
    "A factor too few": (
        simulate.instrumented,
        {"n_factors": 1, "n_instrument_factors": 1},
    ),
}


def coverage(options, title, designs, estimator):
    rows = []
    for name, (design, model) in designs.items():
        estimators = {
            "pooled": estimator(model),
            "pooled, cluster_cs": estimator(model, cov_type="cluster_cs"),
            "mean group": estimator(model, method="mean_group"),
        }
        reps = 100 if design is with_gaps else 400
        table = simulate_cell(options, f"{title} {name}", design, estimators, reps)
        cells = [f"{r.coverage:.2f} ({r.bias:.3f})" for r in table.itertuples()]
        rows.append([name, *cells, f"{(table.warned / table.reps).iloc[0]:.2f}"])
    header = ["Design", *estimators, "pooled warns"]
    print_table(f"{title}: coverage (bias)", header, rows)


def _factors(sample):
    model = PanelIFE.from_formula(
        sample.formula, sample.data, n_factors=sample.n_factors
    )
    return model.fit("hr")


def _probit(sample):
    data = sample.data - sample.data.groupby(level=0).transform("mean")
    data["y"] = 1 * (data["y"] > data["x"] / 2)
    return PanelProbit.from_formula(sample.formula, data).fit(False)


def turbulent(rng):
    sample = averaged(rng, factors=0)
    late = sample.data.index.codes[1] >= 27
    sample.data["y"] += 4 * late * rng.standard_normal(len(late))
    return sample


TESTS = {
    "No factors": (partial(averaged, factors=0), _factors),
    "No factors, AR(0.7) errors": (partial(averaged, factors=0, serial=0.7), _factors),
    "No factors, three noisy periods": (turbulent, _factors),
    "No factors, probit": (partial(averaged, factors=0), _probit),
    "Two factors, CCE": (averaged, cce()),
    "Two factors, least squares": (averaged, _factors),
    "Two factors, AR(0.7) errors, CCE": (partial(averaged, serial=0.7), cce()),
    "Two factors, IV": (simulate.instrumented, iv()),
    "Four factors, CCE": (partial(averaged, factors=4), cce()),
    "Slopes differ, CCE": (partial(averaged, spread=0.3), cce()),
}


def pvalues(design, estimator, seed):
    with warnings.catch_warnings(action="ignore"):
        return (
            estimator(design(rng=np.random.default_rng(seed))).residual_tests().pvalue
        )


def sizes(options):
    rows, seeds = [], range(round(300 * options.share))
    for name, case in TESTS.items():
        found = Parallel(options.n_jobs)(delayed(pvalues)(*case, s) for s in seeds)
        values = np.array(found).T
        rates = [
            "invalid" if np.isnan(p).mean() > 0.9 else f"{np.mean(p < 0.05):.2f}"
            for p in values
        ]
        rows.append([name, *rates])
    print_table("Rejections at 5%", ["Design", *found[0].index], rows)


def main():
    options = simulation_options(__doc__, ["cce", "iv", "tests"])
    if "tests" in options.parts:
        sizes(options)
    if "cce" in options.parts:
        coverage(options, "CCE", CCE, cce)
    if "iv" in options.parts:
        coverage(options, "IV", IV, iv)


if __name__ == "__main__":
    main()
