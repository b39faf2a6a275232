"""Against R's fect 2.4.1, run to convergence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ifepanel import PanelCounterfactual

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def case(shared_csv, shared_json):
    def read(name):
        peer = shared_json("reference_counterfactual_glm.json")["D"][name]
        spec = peer["spec"]
        outcome, terms = spec["formula"].split(" ~ ")
        treatment, *others = terms.split(" + ")
        model = PanelCounterfactual.from_formula(
            f"{outcome} ~ " + " + ".join([*others, "EntityEffects", "TimeEffects"]),
            shared_csv(spec["data"], index_col=spec["index"]),
            treatment=treatment,
            n_factors="cv" if spec.get("CV") else spec["r"],
        )
        return model, "gsynth" if spec["method"] == "gsynth" else "ife", peer

    return read


def close(found, expected):
    assert_allclose(found, np.array(expected, dtype=float), 0, 1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "turnout_gsynth_r2",
        "turnout_gsynth_r2_no_x",
        "turnout_gsynth_r0",
        "turnout_fe",
        "turnout_ife_r2",
        "turnout_ife_r2_no_x",
        "prop99_gsynth_r2",
        "prop99_fe",
        "prop99_ife_r2",
        "simdata_fe",
        "simdata_ife_r2",
        "hh2019_fe",
    ],
)
def test_effects(case, name):
    model, method, peer = case(name)
    result = model.fit(method=method)
    assert result.converged and result.n_entities == peer["n_units"]
    close(result.params, [peer["att"], *np.atleast_1d(peer.get("beta", []))])
    close(result.effects_by("entity")["estimate"].mean(), peer["att_units_equal"])
    events = result.event_study()
    close(events.index + 1, peer["event_time"])
    close(events["estimate"], peer["att_by_event_time"])
    close(events["count"], peer["count"])
    if cohorts := peer.get("att_by_cohort"):
        table = result.effects_by("cohort")
        close(table["estimate"][[*map(int, cohorts)]], [*cohorts.values()])
    if "exit_time" in peer:
        close(result.event_study(exit=True)["estimate"], peer["att_by_exit_time"])


@pytest.mark.parametrize("name", ["turnout_gsynth_cv", "prop99_gsynth_cv"])
def test_cross_validation(case, name):
    model, method, peer = case(name)
    table = model.select_n_factors(method=method)
    # With regressors, fect fits each candidate only to 1e-3.
    assert_allclose(table["mspe"], peer["mspe"], 1e-3 if "turnout" in name else 1e-8)
    result = model.fit(method=method)
    assert result.n_factors == table.attrs["chosen"] == peer["r"]
    close([result.params["ATT"], table["ATT"][2]], peer["att"])


@pytest.mark.parametrize(
    "name", ["turnout_gsynth_r2_jackknife", "turnout_fe_jackknife"]
)
def test_jackknife(case, name):
    model, method, peer = case(name)
    result = model.fit("jackknife", method=method)
    close(result.bse, [peer["se_att"], *peer["se_beta"]])
    close(result.event_study()["std_error"], peer["se_by_event_time"])


@pytest.mark.parametrize(
    ("name", "test", "periods"),
    [
        ("turnout_gsynth_r2_placebo", "placebo", 2),
        ("turnout_ife_r2_placebo", "placebo", 3),
        ("simdata_fe_carryover", "carryover", 3),
    ],
)
def test_held_out_periods(case, name, test, periods):
    model, method, peer = case(name)
    found = getattr(model.fit(method=method), f"test_{test}")(periods)
    close([found.estimate, found.att], [peer[f"att_{test}"], peer["att"]])


@pytest.mark.parametrize(
    ("cov_type", "errors"),
    [("parametric", [2.384, 0.802, 0.786]), ("bootstrap", [2.037, 0.812, 0.753])],
)
def test_bootstraps(case, cov_type, errors):
    result = case("turnout_gsynth_r2")[0].fit(cov_type, method="gsynth", reps=1000)
    assert_allclose(result.bse, errors, 0.1)
