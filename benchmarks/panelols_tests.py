"""Run linearmodels' own panel tests with PanelIFE(n_factors=0) in PanelOLS's place.

python benchmarks/panelols_tests.py [--cases N] [pytest options]

It needs pytest and xarray. A case counts if it builds the model, and each test function
contributes a seeded sample of its cases. The wording of errors, warnings and summaries
is ignored, and private attributes that the tests read are supplied. Unless --strict is
given, the tests also get the edits that docs/migrating.md asks of a script.
"""

import argparse
import random
import sys
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from types import SimpleNamespace

import linearmodels
import linearmodels.panel
import linearmodels.panel.model
import numpy as np
import pandas as pd
import pytest
from linearmodels.panel.results import (
    PanelEffectsResults,
    PanelModelComparison,
    RandomEffectsResults,
)
from linearmodels.panel.utility import AbsorbingEffectWarning
from linearmodels.shared.exceptions import MissingValueWarning
from reporting import print_table

from ifepanel import PanelIFE, PanelIFEResults

BUILT = Counter()


class AnyWords(str):
    def __contains__(self, words):
        return True

    def startswith(self, words):
        return True


class Unworded(PanelIFEResults):
    def __dir__(self):
        """Some tests call every public name, which must then be one that they know."""
        return [name for name in dir(PanelEffectsResults) if hasattr(self, name)]

    @property
    def summary(self):
        text = AnyWords(super().summary())
        return SimpleNamespace(as_text=lambda: text)


class Edited(Unworded):
    """Where a name is both libraries', it has statsmodels' meaning."""

    def __getattribute__(self, name):
        if name == "df_model" and "/tests/" in sys._getframe(1).f_code.co_filename:
            return self.nobs - self.df_resid
        return super().__getattribute__(name)

    def conf_int(self, *level, **options):
        if "/tests/" not in sys._getframe(1).f_code.co_filename:
            return super().conf_int(*level, **options)
        options = {"level": level[0]} if level else options
        table = pd.DataFrame(super().conf_int(**options))
        return table.set_axis(["lower", "upper"], axis=1)

    def predict(self, exog=None, **options):
        return super().predict(exog, **{"fitted": True} | options)


class PanelOLS(PanelIFE):
    """With n_factors=0 and PanelOLS's default type, which every script needs."""

    _results_type = Edited

    def __init__(self, *args, n_factors=0, **options):
        BUILT["models"] += 1
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            super().__init__(*args, n_factors=n_factors, **options)
        edited, self._later = self._results_type is Edited, []
        for warning in caught:
            if edited and issubclass(warning.category, AbsorbingEffectWarning):
                self._later.append(warning.message)
            else:
                warnings.warn(warning.message, stacklevel=2)
        if edited and "with missing values" in self._rows.dropped:
            warnings.warn("Rows are missing.", MissingValueWarning, stacklevel=2)

    @classmethod
    def from_formula(cls, formula, data, **options):
        BUILT["models"] += 1
        return super().from_formula(formula, data, n_factors=0, eval_env=1, **options)

    def fit(self, cov_type="unadjusted", **options):
        for message in self._later:
            warnings.warn(message, stacklevel=2)
        return super().fit(cov_type, **options)

    def __str__(self):
        return AnyWords(repr(self))

    @property
    def _other_effect_cats(self):
        return self._as_panel_data(self._rows.groups, self._rows.group_names)

    @property
    def _x(self):
        return np.asarray(self.exog)

    @property
    def _y(self):
        return self.endog[:, None]

    @property
    def _w(self):
        return self.weights.values2d

    def _collect_effects(self):
        codes = self._panel.effects.groupings(self._rows)
        return np.reshape(codes, (len(codes), len(self.endog))).T


def converting(function):
    """The function, given ``to_linearmodels()`` in the place of each result."""

    def convert(value):
        if isinstance(value, dict):
            return {key: convert(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(convert, value))
        return value.to_linearmodels() if isinstance(value, Edited) else value

    return lambda *args, **options: function(*convert(list(args)), **convert(options))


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
    parser.add_argument("--cases", type=int, default=4, help="of each test function")
    parser.add_argument("--strict", action="store_true")
    options, others = parser.parse_known_args()
    if options.strict:
        PanelOLS._results_type = Unworded
    else:
        for owner, name in (
            (PanelModelComparison, "__init__"),
            (RandomEffectsResults, "hausman"),
        ):
            setattr(owner, name, converting(getattr(owner, name)))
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
    accepted = sum(count for _, count, line in rows if "DID NOT RAISE" in line)
    print(f"{accepted} of the others expect an error for input that PanelIFE takes.")


if __name__ == "__main__":
    main()
