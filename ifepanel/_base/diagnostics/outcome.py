"""What a diagnostic test returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import pandas as pd

from ifepanel._core.checks import silenced, warn
from ifepanel.exceptions import InferenceWarning


@dataclass(frozen=True)
class DiagnosticTest:
    """The outcome of a diagnostic test.

    Attributes
    ----------
    name, null, distribution : str
    statistic, pvalue : float
    advice : str
        What a rejection suggests.
    invalid : str
        Why the test does not hold for this fit, if it does not. The statistic is then
        still the published one, and the p-value is NaN.

    Examples
    --------
    >>> from ifepanel import simulate
    >>> result = simulate.gong_kim(100, 60, theta=0.5, rng=0).model().fit("hr")
    >>> result.test_cross_sectional_dependence().pvalue < 0.01
    True
    """

    name: str
    null: str
    statistic: float
    pvalue: float
    distribution: str
    advice: str
    invalid: str = ""

    def __repr__(self) -> str:
        head = f"{self.name}\nH0: {self.null}\nStatistic: {self.statistic:.4f}"
        if self.invalid:
            return f"{head}\nNot valid here: {self.invalid}"
        return (
            f"{head}, distributed as {self.distribution}\n"
            f"P-value: {self.pvalue:.4f}\nIf rejected: {self.advice}"
        )


def unless(cause: str | None, test: DiagnosticTest) -> DiagnosticTest:
    """The test, marked as invalid if there is a cause."""
    if not cause:
        return test
    warn(f"{test.name} is not valid here: {cause}", InferenceWarning)
    return replace(test, pvalue=math.nan, invalid=cause)


def tests_table(tests: Mapping[str, Callable[[], DiagnosticTest]]) -> pd.DataFrame:
    """A test that is impossible or invalid has the reason in place of its advice."""
    rows = {}
    for name, run in tests.items():
        try:
            with silenced():
                test = run()
        except ValueError as error:
            rows[name] = [math.nan, math.nan, "not available", f"No test: {error}"]
            continue
        distribution = "not valid" if test.invalid else test.distribution
        advice = f"No test: {test.invalid}" if test.invalid else test.advice
        rows[name] = [test.statistic, test.pvalue, distribution, advice]
    columns = ["statistic", "pvalue", "distribution", "if rejected"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)
