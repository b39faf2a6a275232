"""Release 0.1.0's names, numbers and saved files still hold.

The records were written by that release, and are never regenerated. A result that a
later release corrects goes into CORRECTED, with the words of its line in CHANGELOG.md.
"""

import json
import pickle
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ifepanel
from ifepanel._space import kernels
from tests.release import calls

FOLDER = Path(__file__).parent / "0.1.0"
NUMBERS, NAMES, RESULTS = (
    json.loads((FOLDER / f"{name}.json").read_text())
    for name in ("numbers", "names", "results")
)
AT_THE_EDGE = ["*| shac placed*", "*| refined placed | shac*", "*| conley* | shac*"]
CORRECTED = {
    "criteria | ragged": "count the observed cells",
    "hausman": "keeps the additive effects in both fits",
    "*TimeEffects | analytical": "removes the time effects' own bias",
    "margins | analytical*": "removes the time effects' own bias",
    **dict.fromkeys(AT_THE_EDGE, "Rounding no longer drops a neighbour"),
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_recorded(value, name):
    found = calls.numbers(value)
    for key, recorded in NUMBERS[name].items():
        scale = np.abs(np.nan_to_num(recorded, posinf=0, neginf=0)).max(initial=0)
        # A tiny p-value magnifies the rounding of its statistic.
        floor = 1e-8 * (1 if key in ("pvalues", "t tests") else scale)
        assert_allclose(found[key], recorded, 1e-8, floor, err_msg=key)


@pytest.mark.parametrize(
    "name", [n for n in NUMBERS if not any(fnmatch(n, p) for p in CORRECTED)]
)
def test_the_same_numbers(name):
    assert_recorded(calls.CALLS[name](), name)


@pytest.mark.parametrize(
    "name", [n for n in NUMBERS if any(fnmatch(n, p) for p in AT_THE_EDGE)]
)
def test_only_the_rounding_at_the_edge_has_changed(name, monkeypatch):
    monkeypatch.setattr(kernels, "TIE", 1.0)
    assert_recorded(calls.CALLS[name](), name)


def test_each_exemption_has_its_line_in_the_changelog():
    changelog = " ".join((FOLDER.parents[2] / "CHANGELOG.md").read_text().split())
    for pattern, line in CORRECTED.items():
        assert line in changelog and any(fnmatch(name, pattern) for name in NUMBERS)


def test_the_same_names_and_arguments():
    today = calls.public_names()
    # The release listed this name, and every use of it raised an AttributeError.
    assert NAMES.keys() - today.keys() == {"SpatialHACResults.n_periods"}
    # The release's t_test_pairwise refused every call.
    for name in (n for n in NAMES if n in today and "t_test_pairwise" not in n):
        released = NAMES[name]
        arguments = {argument[0]: argument for argument in today[name]}
        kinds = {argument[1] for argument in today[name]}
        for position, (argument, kind, default) in enumerate(released):
            if kind.startswith("VAR"):
                # wald_test now spells out the three keywords that **linearmodels took.
                assert kind in kinds or argument == "linearmodels", (name, argument)
                continue
            assert argument in arguments, (name, argument)
            if kind == "POSITIONAL_OR_KEYWORD":
                assert today[name][position][:2] == [argument, kind], name
            # None stands for a default that is resolved later, as the numbers show.
            assert default is None or arguments[argument][2] in (default, "None"), name
        known = [argument[0] for argument in released]
        for argument, kind, default in today[name] if released else ():
            assert argument in known or default or kind.startswith("VAR"), name


@pytest.fixture(scope="module")
def saved():
    return ifepanel.load(FOLDER / "results.pickle")


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_saved_result_opens_whole(saved, name, saved_again):
    result = pickle.loads(pickle.dumps(saved[name])) if saved_again else saved[name]
    assert str(result) == RESULTS[name]["summary"]
    for attribute in RESULTS[name]["attributes"]:
        getattr(result, attribute)
    assert_recorded(result, name.removesuffix(" | without data"))


def test_saved_results_can_be_taken_further(saved):
    ragged, _, sized, _, probit, logit, *_ = (saved[name] for name in calls.SAVED)
    again = ragged.get_robustcov_results("robust", debiased=False)
    assert_recorded(again, "factor_result | ragged | robust")
    assert_recorded(sized.model.fit("fgls"), "factor_result | sized | fgls")
    assert_recorded(probit.get_margeff(at="mean"), "margins | double | mean")
    assert_recorded(
        logit.model.fit("jackknife"),
        "binary_result | PanelLogit |  + EntityEffects | jackknife",
    )
    expected = NUMBERS["description | ragged"]
    assert_allclose(ragged.resid[:5], expected["resid"], 1e-8)
    assert_allclose(again.predict(calls.panel()[:5]), expected["predict"], 1e-8)
