"""Run linearmodels' own panel tests with PanelIFE(n_factors=0) in PanelOLS's place.

python benchmarks/panelols_tests.py [--cases N] [pytest options]

It needs pytest and xarray. A case counts if it builds the model, and each test function
contributes a seeded sample of its cases. The wording of errors and warnings is ignored.
So is the form in which missing rows are reported, unless --strict is given: PanelOLS
warns of them, and PanelIFE counts them in its summary.
"""

import argparse
import random
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import linearmodels
import linearmodels.panel
import linearmodels.panel.model
import pytest
from linearmodels.shared.exceptions import MissingValueWarning
from reporting import print_table

from ifepanel import PanelIFE

BUILT = Counter()


class PanelOLS(PanelIFE):
    """The two changes that a user makes: n_factors=0, and PanelOLS's default type."""

    strict = False

    def __init__(self, *args, n_factors=0, **options):
        BUILT["models"] += 1
        super().__init__(*args, n_factors=n_factors, **options)
        if not self.strict and "with missing values" in self._rows.dropped:
            warnings.warn("Rows are missing.", MissingValueWarning, stacklevel=2)

    @classmethod
    def from_formula(cls, formula, data, **options):
        BUILT["models"] += 1
        return super().from_formula(formula, data, n_factors=0, eval_env=1, **options)

    def fit(self, cov_type="unadjusted", **options):
        return super().fit(cov_type, **options)


def without_wording(check):
    return lambda *args, match=None, **options: check(*args, **options)


class Tally:
    def __init__(self, cases):
        self.cases, self.passed, self.failures = cases, 0, defaultdict(list)

    def pytest_collection_modifyitems(self, items):
        by_function = defaultdict(list)
        for item in items:
            by_function[item.nodeid.partition("[")[0]].append(item)
        items[:] = [
            item
            for name, cases in by_function.items()
            for item in random.Random(name).sample(cases, min(self.cases, len(cases)))
        ]

    def pytest_runtest_logstart(self):
        BUILT.clear()

    def pytest_runtest_logreport(self, report):
        if BUILT and report.failed:
            function = report.nodeid.partition("[")[0].rpartition("/")[2]
            crash = getattr(report.longrepr, "reprcrash", None)
            self.failures[function].append(
                getattr(crash, "message", "").split("\n")[0][:130]
            )
        elif BUILT and report.when == "call":
            self.passed += report.passed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=8, help="of each test function")
    parser.add_argument("--strict", action="store_true")
    options, others = parser.parse_known_args()
    PanelOLS.strict = options.strict
    for module in (linearmodels, linearmodels.panel, linearmodels.panel.model):
        module.PanelOLS = PanelOLS
    pytest.raises, pytest.warns = map(without_wording, (pytest.raises, pytest.warns))
    folder = Path(linearmodels.__file__).parent / "tests" / "panel"
    files = [
        str(p) for p in sorted(folder.glob("test_*.py")) if "PanelOLS" in p.read_text()
    ]
    tally = Tally(options.cases)
    quiet = ["-q", "--tb=no", "-r", "N", "--disable-warnings", "-p", "no:cacheprovider"]
    pytest.main(
        [*files, "-c", "/dev/null", "--rootdir", str(folder), *quiet, *others], [tally]
    )
    rows = [
        [function, count, message]
        for function, messages in tally.failures.items()
        for message, count in Counter(messages).items()
    ]
    print_table("Failures", ["Test", "Cases", "First line"], rows)
    total = tally.passed + sum(row[1] for row in rows)
    print(f"\n{tally.passed} of {total} cases pass: {tally.passed / total:.1%}.")


if __name__ == "__main__":
    main()
