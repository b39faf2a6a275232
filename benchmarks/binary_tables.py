"""Tables 3.1 to 3.4 of Kim (2011), as Markdown.

    python benchmarks/binary_tables.py --periods 4 8 12 --replications 1000

The script calls the array functions behind ``PanelProbit``, so that one set of
bootstrap draws serves the coefficient and both average effects. A test checks that
the public interface gives the same numbers.
"""

import argparse
from functools import partial

import numpy as np
from scipy import stats

from ifepanel._core.parallel import parallel_map
from ifepanel._estimators.nonlinear.corrections.analytical import Analytical
from ifepanel._estimators.nonlinear.corrections.base import CorrectionRun, NoCorrection
from ifepanel._estimators.nonlinear.corrections.bootstrap import (
    KStepBootstrap,
)
from ifepanel._estimators.nonlinear.corrections.jackknife import (
    PartNeededError,
    PeriodJackknife,
)
from ifepanel._estimators.nonlinear.families import LOGIT, PROBIT
from ifepanel._estimators.nonlinear.information import precision_at
from ifepanel._estimators.nonlinear.likelihood import maximize
from ifepanel._estimators.nonlinear.sample import LikelihoodSample
from ifepanel._estimators.nonlinear.targets import AverageEffects, Coefficients
from ifepanel._resampling.intervals import drawn_pvalues
from ifepanel.simulate._binary_arrays import draw_panel

TARGETS = ["Coefficient", "Average effect at the mean", "Overall average effect"]


def estimators(args):
    methods = {
        "Uncorrected": NoCorrection(),
        "Jackknife": PeriodJackknife(),
        "Analytical": Analytical(),
        "k=2, O": KStepBootstrap(reps=args.reps),
        "k=3, O": KStepBootstrap(k=3, reps=args.reps),
        "k=2, E": KStepBootstrap(reps=args.reps, hessian="expected"),
        "k=3, E": KStepBootstrap(k=3, reps=args.reps, hessian="expected"),
    }
    if args.inner_reps:
        methods["k=2, O, double"] = KStepBootstrap(
            reps=args.reps, double_bootstrap=True, inner_reps=args.inner_reps
        )
    return methods


def replicate(args, n_periods, number):
    """Methods by targets by (estimate / truth, p-value of the truth, truncated)."""
    link, n_entities = LOGIT if args.logit else PROBIT, args.entities
    rng = np.random.default_rng([args.seed, n_periods, number])
    panel = draw_panel(link, n_entities, n_periods, args.coef, rng)
    truth = [args.coef, panel.effect_at_mean, panel.effect_overall]
    entity, period = np.divmod(np.arange(n_entities * n_periods), n_periods)
    outcome, exog = panel.outcome.ravel(), panel.regressor.reshape(-1, 1)
    sample = LikelihoodSample(
        link, 1.0 * outcome, exog, entity, period, panel.outcome.shape
    )
    rows = sample.limits().rows
    sample = sample.take(rows)
    weights, discrete = np.full(rows.sum(), 1 / len(rows)), np.array([False])
    targets = [Coefficients(sample)] + [
        AverageEffects(sample, weights, points, discrete)
        for points in (np.full_like(sample.exog, exog.mean()), sample.exog)
    ]
    fit = maximize(sample)
    run = CorrectionRun(seed=int(rng.integers(2**63)), progress=False)
    methods = estimators(args)
    table = np.full((len(methods), len(targets), 3), np.nan)
    for row, method in zip(table, methods.values(), strict=True):
        try:
            result = method.apply(fit, targets, run)
        except PartNeededError:
            continue
        precision = precision_at(sample, result.estimate, sample.outcome, False)
        for i, corrected in enumerate(result.targets):
            error = np.sqrt(targets[i].cov(precision)[0])
            t_stat = (corrected.values - truth[i]) / error
            if corrected.t_draws is None:
                p_value = 2 * stats.norm.sf(abs(t_stat))
            else:
                p_value = drawn_pvalues(corrected.t_draws, np.abs(t_stat))
            truncated = result.counts.get("truncated", 0)
            row[i] = corrected.values[0] / truth[i], p_value[0], truncated
    return table


def report(names, tables):
    for i, title in enumerate(TARGETS):
        print(f"\n{title}\n")
        print("| Method | Mean (s.e.) | Median | SD | RMSE | 5% | 10% | Failed | Cut |")
        print("| --- " * 9 + "|")
        for name, cells in zip(names, tables[:, :, i].swapaxes(0, 1), strict=True):
            done = np.isfinite(cells[:, 0])
            ratio, p_value, truncated = cells[done].T
            sd = ratio.std(ddof=1)
            print(
                f"| {name} | {ratio.mean():.3f} ({sd / np.sqrt(done.sum()):.3f}) "
                f"| {np.median(ratio):.3f} | {sd:.3f} "
                f"| {np.sqrt(np.mean((ratio - 1) ** 2)):.3f} "
                f"| {np.mean(p_value <= 0.05):.3f} | {np.mean(p_value <= 0.1):.3f} "
                f"| {np.sum(~done)} | {truncated.sum():.0f} |",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--periods", type=int, nargs="+", default=[4, 8, 12])
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--reps", type=int, default=199, help="bootstrap draws")
    parser.add_argument("--inner-reps", type=int, default=40, help="0 for none")
    parser.add_argument("--entities", type=int, default=100)
    parser.add_argument("--coef", type=float, default=1.0)
    parser.add_argument("--logit", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    for n_periods in args.periods:
        tables = parallel_map(
            partial(replicate, args, n_periods),
            range(args.replications),
            n_jobs=args.jobs,
            progress=None,
            description=f"T = {n_periods}",
        )
        print(f"\n## T = {n_periods}, {args.replications} replications")
        report(list(estimators(args)), np.array(tables))


if __name__ == "__main__":
    main()
