"""Every method on one set of designs: placebos on real panels, and simulations.

IFEPANEL_DATA=... python benchmarks/all_methods.py [part ...] [--keep FOLDER]

The whole run takes about three hours of one core. With --keep it can be stopped and
resumed, and --report prints what has been done so far.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from designs import PLACEBOS, SIMULATIONS, WEAK_POINTS
from joblib import Parallel, delayed
from other_estimators import cce, iv
from reporting import print_table

from ifepanel import simulate

CELLS = [*PLACEBOS, *SIMULATIONS, *WEAK_POINTS]
METHODS = {
    "damped": {"method": "damped"},
    "cluster_cs": {"cov_type": "cluster_cs"},
    "awz": {"method": "awz"},
    "clustered": {"cov_type": "clustered", "cluster_entity": True},
    "shac": {"cov_type": "shac"},
    "shac_refined": {"cov_type": "shac_refined"},
    "phac": {"cov_type": "phac"},
    "gls": {"method": "gls"},
    "cce": cce(),
    "cce cluster_cs": cce(cov_type="cluster_cs"),
    "mean group": cce(method="mean_group"),
    "iv": iv(),
    "iv cluster_cs": iv(cov_type="cluster_cs"),
}
PARTS = {
    "damped": ["damped"],
    "new": ["cluster_cs", "awz", "clustered"],
    "older": ["shac", "shac_refined", "phac", "gls"],
    "cce_iv": ["cce", "cce cluster_cs", "mean group", "iv", "iv cluster_cs"],
}
# Four batches of so many replications each.
SIZES = {"damped": 250, "new": 250, "older": 3, "cce_iv": 25}


def is_unbalanced(cell):
    return cell.group in ("counties", "Penn", "A fifth missing")


def run_batch(number, part, batch, keep, compute):
    """Each replication's figures. Every part sees the same samples."""
    cell = CELLS[number]
    path = keep and keep / f"{cell.group} {cell.name} {part} {batch}.pickle"
    if path and path.exists():
        return pd.read_pickle(path)
    if not compute:
        return None
    # With missing cells an IV fit takes too long; other_estimators.py has one design.
    skipped = ("awz", "gls", "iv", "iv cluster_cs") if is_unbalanced(cell) else ()
    names = [name for name in PARTS[part] if name not in skipped]
    draws = simulate.monte_carlo(
        cell.draw,
        {name: METHODS[name] for name in names},
        SIZES[part],
        on_error="count",
        draws=True,
        rng=np.random.SeedSequence([number, batch]),
        n_jobs=1,
        progress=False,
    ).reset_index()
    draws = draws.assign(cell=number, batch=batch)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        draws.to_pickle(path)
    return draws


def by_cell(draws):
    """Rejection rates, median lengths and shares warned, by cell and method."""
    covered = draws["truth"].between(draws["lower"], draws["upper"])
    draws = draws.assign(
        rejected=(1.0 * ~covered).where(~draws["failed"]),
        length=draws["upper"] - draws["lower"],
    )
    groups = draws.groupby(["cell", "estimator"])
    table = groups.agg(
        rejected=("rejected", "mean"),
        length=("length", "median"),
        warned=("warned", "mean"),
        failed=("failed", "mean"),
    )
    table["reps"] = groups.size() // groups["parameter"].nunique()
    return table.unstack()


def groups_of(cells):
    keys = dict.fromkeys((cell.tuned, cell.group) for cell in cells)
    for tuned, group in sorted(keys, key=lambda key: not key[0]):
        members = [c for c in cells if (c.tuned, c.group) == (tuned, group)]
        yield "Tuned" if tuned else "Held out", group, list(map(CELLS.index, members))
    for tuned, half in ((True, "Tuned"), (False, "Held out")):
        yield half, "All", [CELLS.index(cell) for cell in cells if cell.tuned == tuned]


def report(table):
    names = [name for name in METHODS if name in table["rejected"]]

    def cell_text(rates, name, coverage):
        if not len(rates := rates[name].dropna()):
            return ""
        mean, worst = (1 - v if coverage else v for v in (rates.mean(), rates.max()))
        if name in PARTS["older"]:
            return f"{mean:.2f}"
        return f"{mean:.3f} ({worst:.3f})" if len(rates) > 1 else f"{mean:.3f}"

    for title, cells, coverage in (
        ("Placebos rejected at 5%: mean (worst cell)", PLACEBOS, False),
        ("Coverage at 95%: mean (worst cell)", SIMULATIONS, True),
    ):
        rows = [
            [half, group]
            + [cell_text(table["rejected"].reindex(at), n, coverage) for n in names]
            for half, group, at in groups_of(cells)
        ]
        print_table(title, ["Half", "Designs", *names], rows)

    rows = []
    for cell in WEAK_POINTS:
        own = table.reindex([CELLS.index(cell)])
        rows.append(
            ["Tuned" if cell.tuned else "Held out", cell.name]
            + [cell_text(own["rejected"], name, True) for name in names]
            + [f"{own.get(('warned', 'damped'), pd.Series(np.nan)).item():.2f}"]
        )
    print_table("Weak points", ["Half", "Design", *names, "damped warns"], rows)

    rows = []
    for number, own in table.iterrows():
        cell, length = CELLS[number], own["length"]
        rows.append(
            [cell.group, cell.name, cell.factors or "", own["reps"].max()]
            + [f"{own['rejected'].get(n, np.nan):.3f}" for n in names[:3]]
            + [
                f"{length.get(n, np.nan) / length.get('cluster_cs', np.nan):.2f}"
                for n in ("damped", "awz")
            ]
            + [f"{own[k].get('damped', np.nan):.3f}" for k in ("warned", "failed")]
        )
    header = ["Designs", "Cell", "Factors", "Reps", *names[:3]]
    header += ["damped length", "awz length", "damped warns", "damped fails"]
    print_table("Every cell: rejections, and lengths over cluster_cs's", header, rows)
    if "cluster_cs" in names:
        holds = table[table["rejected", "cluster_cs"] <= 0.08]["length"]
        for name in ("damped", "awz"):
            ratios = (holds[name] / holds["cluster_cs"]).dropna()
            print(
                f"\nIn the {len(ratios)} cells where least squares with cluster_cs "
                f"covers 0.92, {name} intervals are {ratios.median():.2f} times as "
                f"long in the median cell, and {ratios.max():.2f} at most."
            )
    print("\nFailed fits:", table["failed"].mean().round(4).to_dict())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--keep", type=Path, help="a folder from which to resume")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--report", action="store_true", help="compute nothing more")
    options = parser.parse_args()
    tasks = [
        delayed(run_batch)(number, part, batch, options.keep, not options.report)
        for batch in range(4)
        for part in options.parts
        for number in range(len(CELLS))
    ]
    parts = Parallel(1 if options.report else options.n_jobs, batch_size=1)(tasks)
    report(by_cell(pd.concat(parts)))


if __name__ == "__main__":
    main()
