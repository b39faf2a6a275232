"""Probit and Poisson with both effects: simulations, and placebos on real panels.

IFEPANEL_DATA=... python benchmarks/likelihood_coverage.py [simulated] [real]
"""

from functools import partial

import numpy as np
import pandas as pd
from designs import BOTH, autoregress
from reporting import print_table, simulate_cell, simulation_options

from ifepanel import PanelPoisson, PanelProbit, datasets, simulate


def draw(kind, n, t, rng, feedback=0.0, serial=0.0):
    """After Fernandez-Val and Weidner (2016). Counts are overdispersed."""
    span = t + 10
    effects = rng.normal(0, 0.25, (n, 1)) + rng.normal(0, 0.25, span)
    x = effects + autoregress(rng.standard_normal((n, span)), 0.5)
    errors = autoregress(rng.standard_normal((n, span)), serial)
    y, before = np.zeros((2, n, span))
    for s in range(1, span):
        before[:, s] = y[:, s - 1] if kind is PanelProbit else np.log1p(y[:, s - 1])
        index = 0.5 * x[:, s] + feedback * before[:, s] + effects[:, s]
        if kind is PanelProbit:
            y[:, s] = index > errors[:, s]
        else:
            y[:, s] = rng.poisson(np.exp(index + errors[:, s] / 2))
    columns = {"y": y, "x": x, "before": before}
    data = pd.DataFrame(
        {k: pd.DataFrame(v[:, -t:]).stack() for k, v in columns.items()}
    )
    truth = {"x": 0.5} | ({"before": feedback} if feedback else {})
    return simulate.Sample(data, truth, "y ~ " + " + ".join(truth) + BOTH)


def fit(kind, arguments, sample):
    return kind.from_formula(sample.formula, sample.data).fit(**arguments)


CLUSTERED = {"cov_type": "clustered", "cluster_entity": True}
DESIGNS = {
    "Probit, 200 x 10": (PanelProbit, 200, 10, {}),
    "Probit, 20 x 50": (PanelProbit, 20, 50, {}),
    "Probit, 200 x 14, AR(0.6) errors, clustered": (
        PanelProbit,
        200,
        14,
        {"serial": 0.6},
    ),
    "Probit, 200 x 14, the lagged outcome": (PanelProbit, 200, 14, {"feedback": 0.5}),
    "Poisson, 200 x 10, AR(0.6) errors": (PanelPoisson, 200, 10, {"serial": 0.6}),
    "Poisson, 200 x 14, the lagged outcome": (PanelPoisson, 200, 14, {"feedback": 0.3}),
}


def simulated(options):
    rows = []
    for name, (kind, n, t, extra) in DESIGNS.items():
        dynamic, shared = "feedback" in extra, CLUSTERED if "serial" in extra else {}
        corrections = {
            "None": {"bias_correction": False},
            "analytical": {"bias_correction": "analytical", "lags": 2 * dynamic},
            "bootstrap": {"bias_correction": "bootstrap", "reps": 50},
            "split_jackknife": {"bias_correction": "split_jackknife"},
        }
        fits = {k: partial(fit, kind, v | shared) for k, v in corrections.items()}
        design, parameter = (
            partial(draw, kind, n, t, **extra),
            "before" if dynamic else "x",
        )
        table = simulate_cell(options, name, design, fits, 400, parameter)
        rows.append(
            [name, *(f"{r.coverage:.2f} ({r.bias:.3f})" for r in table.itertuples())]
        )
    print_table("Coverage (bias)", ["Design", *corrections], rows)


def real(options):
    cases = {
        "patents": (PanelPoisson, "patents", "np.log(rd)"),
        "cigar": (PanelPoisson, "sales", "np.log(price / cpi)"),
        "divorce": (PanelPoisson, "div_rate_rev01", "unilateral"),
        "psid": (PanelProbit, "LFP", "KID1"),
    }
    types = {name: {"cov_type": name} for name in ("expected", "robust")}
    types |= {"clustered": CLUSTERED, "cluster_cs": {"cov_type": "cluster_cs"}}
    methods = {name: own | {"bias_correction": False} for name, own in types.items()}
    rows = []
    for name, (kind, y, x) in cases.items():
        model = kind.from_formula(f"{y} ~ {x}{BOTH}", datasets.load(name))
        rates = model.placebo(
            model.exog_names[0],
            round(500 * options.share),
            methods=methods,
            n_jobs=options.n_jobs,
        )["rejection_rate"]
        rows.append([name, kind.__name__, *(f"{rate:.3f}" for rate in rates)])
    print_table("Placebos rejected at 5%", ["Panel", "Model", *rates.index], rows)


if __name__ == "__main__":
    given = simulation_options(__doc__, ["simulated", "real"])
    for part in given.parts:
        {"simulated": simulated, "real": real}[part](given)
