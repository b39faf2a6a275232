"""Tests on untreated cells that the fit has not seen."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from ifepanel._base.diagnostics.outcome import DiagnosticTest
from ifepanel._core.checks import warn
from ifepanel._core.linalg import quadratic_form
from ifepanel._core.typing import Array
from ifepanel._covariance.reference import OwnDegrees
from ifepanel._estimators.counterfactual.covariances import Assessment, Estimands
from ifepanel._estimators.counterfactual.estimands import EffectPrecision, Estimand
from ifepanel._estimators.counterfactual.imputation import Study, impute
from ifepanel._estimators.counterfactual.linearised import Linearised
from ifepanel._estimators.counterfactual.scores import ATT
from ifepanel._estimators.counterfactual.tables import figures, with_intervals
from ifepanel.exceptions import DataWarning, InferenceWarning


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HeldOutTest(DiagnosticTest):
    """A test that untreated cells, hidden from the fit, show no effect.

    Attributes
    ----------
    estimate, std_error : float
        Their mean gap from the imputed outcome.
    by_period : DataFrame
        The same for each period that was held out, with 95% intervals.
    att : float
        The ATT of the fit without those cells.

    Examples
    --------
    >>> from ifepanel import simulate
    >>> result = simulate.treated(rng=0).model().fit()
    >>> result.test_placebo(2).by_period.index.tolist()
    [-2, -1]
    """

    estimate: float
    std_error: float
    by_period: pd.DataFrame
    att: float

    def __repr__(self) -> str:
        gap = f"Mean gap: {self.estimate:.4g} (standard error {self.std_error:.4g})"
        return f"{super().__repr__()}\n{gap}"


def held_out_test(
    study: Study,
    times: Array,
    wanted: range,
    assess: Callable[[Linearised, Estimands], Assessment],
    joint: bool,
    wording: tuple[str, str, str],
) -> HeldOutTest:
    """Hide the cells whose ``times`` are ``wanted``, and impute them.

    ``wording`` is the test's name, its null hypothesis and its advice.
    """
    hidden = np.isin(times, wanted) & (study.weights > 0)
    if not (seen := len(np.unique(times[hidden]))):
        raise ValueError(
            f"No observation lies in those {len(wanted)} period(s), which are counted "
            "on the calendar. Raise periods."
        )
    if seen < len(wanted):
        warn(
            f"Only {seen} of the {len(wanted)} periods to hold out are observed.",
            DataWarning,
        )
    withheld = study.treated | hidden
    fit = impute(replace(study, withheld=withheld))
    if not (kept := hidden & (fit.weights > 0)).any():
        raise ValueError(
            f"Holding out {len(wanted)} period(s) leaves too few untreated cells to "
            "impute them from. Lower periods."
        )
    if lost := int(np.sum(hidden & ~kept)):
        warn(
            f"{lost} of the {hidden.sum()} cells held out cannot be imputed from what "
            "remains, and are left out of the test.",
            DataWarning,
        )
    if not fit.converged:
        warn("The fit without those cells did not converge.", InferenceWarning)
    estimands = {ATT: Estimand.by(np.zeros(1), kept), "each": Estimand.by(times, kept)}
    found = assess(Linearised(fit), estimands)[0]
    mean, each = estimands[ATT].means(fit)[0], estimands["each"].means(fit)
    error, df = found[ATT].errors[0], found[ATT].df[0]
    statistic = mean / error
    pvalue, distribution = 2 * stats.t.sf(abs(statistic), df), f"t({df:.1f})"
    if joint:
        statistic, pvalue, distribution = _joint_test(each, found["each"])
    name, null, advice = wording
    return HeldOutTest(
        name,
        null,
        float(statistic),
        float(pvalue),
        distribution,
        advice,
        estimate=float(mean),
        std_error=float(error),
        by_period=with_intervals(figures(fit, estimands["each"], found["each"]), 0.05),
        att=float(Estimand.by(np.zeros(1), study.treated).means(fit)[0]),
    )


def _joint_test(means: Array, precision: EffectPrecision) -> tuple[float, float, str]:
    cov, rows = precision.cov, np.eye(len(means))
    if precision.from_spread and not precision.df.min() > len(means) - 1e-6:
        raise ValueError(
            f"Resampling needs more than {len(means)} treated entities, counted as of "
            "equal weight, in each period held out. Lower periods, or fit without "
            "cov_type."
        )
    statistic, count = quadratic_form(means, cov)
    reference = OwnDegrees.of(precision.df)
    pvalue = reference.wald_pvalue(statistic, count, rows, cov)
    scale, df = reference.f_form(count, rows)
    return statistic / count / scale, pvalue, f"F({count}, {df:.1f})"
