import copy
import io
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from numpy.testing import assert_allclose

import ifepanel
from ifepanel import PanelIFE
from ifepanel._base.saving import FORMAT_VERSION
from tests.support import TWO_WAY, assert_same, line_distances, make_panel, model

DATA = make_panel(missing=0.05)
FIXTURES = Path(__file__).parent / "saved"


def through_pickle(value):
    return pickle.loads(pickle.dumps(value))


def public_values(result):
    names = [name for name in dir(result) if not name.startswith("_")]
    values = {name: getattr(result, name) for name in names}
    return {name: v for name, v in values.items() if not callable(v)}


def test_a_loaded_result_is_whole(tmp_path):
    formula = "y ~ 1 + center(x1) + np.exp(x2 / 9) + C(group) + EntityEffects"
    result = model(DATA, formula, 1, weights="w", entity_trends=1).fit(
        distance=line_distances(DATA), reps=5
    )
    result.save(tmp_path / "result.pickle")
    loaded = ifepanel.load(tmp_path / "result.pickle")
    theirs = public_values(loaded)
    for name, value in public_values(result).items():
        if isinstance(value, pd.Series):
            pd.testing.assert_series_equal(theirs[name], value)
        elif isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(theirs[name], value)
        elif name != "cov_kwds":
            assert str(theirs[name]).split("id:")[0] == str(value).split("id:")[0], name
    new = DATA.iloc[3:9]
    assert_allclose(
        loaded.predict(new, which="full"), result.predict(new, which="full")
    )
    assert_same(loaded.get_robustcov_results("shac", loaded.cov_kwds), result)
    assert_same(copy.deepcopy(result.model).fit("hr"), result.model.fit("hr"))


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2001", periods=9, freq="MS", tz="Asia/Tokyo"),
        pd.period_range("2001", periods=9, freq="Q"),
        pd.CategoricalIndex(list("ihgfedcba"), list("ihgfedcba"), ordered=True),
        pd.Index(range(9), dtype="Int64"),
        pd.date_range("2001", periods=9).date,
    ],
)
def test_labels_keep_their_types(times):
    flat = DATA.reset_index()
    data = flat.assign(year=pd.Index(times).take(flat["year"] - 2001)).set_index(
        ["id", "year"]
    )
    result = model(data).fit("kernel")
    loaded = through_pickle(result)
    pd.testing.assert_series_equal(loaded.resid, result.resid)
    pd.testing.assert_frame_equal(loaded.factors, result.factors, check_freq=False)
    assert_same(loaded.get_robustcov_results("kernel"), result)


def test_a_fresh_process_needs_none_of_the_authors_names(tmp_path):
    def squash(values):
        return np.tanh(values)

    import numpy as numeric

    names = {"numeric": numeric, "squash": squash, "power": 2}
    results = [
        PanelIFE.from_formula(formula, DATA, n_factors=1, eval_env=names).fit(
            kernel=lambda x: numeric.exp(-x), bandwidth=1, bias_bandwidth=1
        )
        for formula in ("y ~ numeric.log(w) + I(center(x1) ** power)", "y ~ squash(x1)")
    ]
    (tmp_path / "results").write_bytes(pickle.dumps(results))
    script = """
import json, pickle, sys
first, second = pickle.load(open(sys.argv[1], "rb"))
new = {"w": [1.5], "x1": [0.5]}
try:
    second.predict(new)
except ValueError as error:
    message = str(error)
from numpy import tanh as squash
print(json.dumps([first.predict(new)[0], second.predict(new)[0], message, str(second)]))
"""
    command = [sys.executable, "-c", script, str(tmp_path / "results")]
    *predictions, message, summary = json.loads(subprocess.check_output(command))
    assert_allclose(
        predictions, [r.predict({"w": [1.5], "x1": [0.5]})[0] for r in results]
    )
    assert "'squash'" in message and summary == str(results[1])


def test_the_pickle_names_only_public_objects():
    places = DATA.groupby("id")[["x1", "x2"]].first()
    result = model(DATA).fit(distance=ifepanel.distance.euclidean(places), reps=3)
    codes = pickletools.genops(pickle.dumps(result, protocol=2))
    names = {argument for code, argument, _ in codes if code.name == "GLOBAL"}
    ours = {name for name in names if name.startswith(("ifepanel", "pandas", "patsy"))}
    assert ours == {"ifepanel restore", "ifepanel.distance Euclidean"}


def test_a_later_format_and_a_broken_file_are_refused():
    with pytest.raises(ValueError, match="Upgrade ifepanel"):
        ifepanel.restore("PanelIFEResults", FORMAT_VERSION + 1, {})
    with pytest.raises(ValueError, match="import its module first"):
        ifepanel.restore("SomeonesModel", FORMAT_VERSION, {})
    with pytest.raises(ValueError, match="not a saved result"):
        ifepanel.load(io.BytesIO(pickle.dumps(model(DATA).fit("hr"))[:200]))


def test_remove_data_frees_one_result_and_leaves_its_siblings():
    data = make_panel(60, 40)
    result = model(data, TWO_WAY + " + center(w)").fit("hr")
    sibling, summary = result.get_robustcov_results("cs"), str(result)
    predictions, full, small = result.predict(data), io.BytesIO(), io.BytesIO()
    result.save(full)
    result.save(small, remove_data=True)
    assert len(result.resid) == 2400 and small.tell() < full.tell() / 10
    result.remove_data()
    for light in (result, ifepanel.load(io.BytesIO(small.getvalue()))):
        assert str(light) == summary and light.model.exog is None
        assert_allclose(light.predict(data), predictions)
        assert (
            light.f_statistic.stat > 0 and light.wald_test_terms().table.shape[0] == 3
        )
        assert "x1" in ifepanel.compare([light]).as_text()
        for use in (lambda r: r.resid, lambda r: r.get_robustcov_results("cs")):
            with pytest.raises(ValueError, match="remove_data"):
                use(light)
    assert len(sibling.resid) == 2400 and sibling.get_robustcov_results("hr").converged


def fixture_results():
    """What each file in the folder ``saved`` holds, from the release of its format."""
    data = make_panel(8, 7, r=1, missing=0.05)
    places = ifepanel.distance.euclidean(data.groupby("id")[["w"]].first())
    formula = "y ~ 1 + center(x1) + np.tanh(x2) + C(group) + EntityEffects"
    binary = data.assign(y=data["w"] > 1.7)
    pooled = PanelOLS.from_formula("y ~ x1 + EntityEffects", data).fit()
    return data, [
        model(data, formula, 1, weights="w").fit(distance=places, reps=5),
        ifepanel.PanelLogit.from_formula("y ~ x1 + EntityEffects", binary).fit(reps=5),
        ifepanel.spatial_hac(pooled, places, bandwidth=0.3),
    ]


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_format_still_opens(version):
    saved = ifepanel.load(FIXTURES / f"format_{version}.pickle")
    data, results = fixture_results()
    for loaded, result in zip(saved, results, strict=True):
        assert type(loaded) is type(result)
        assert_same(loaded, result)
        assert "x1" in str(loaded)
    loaded, result = saved[0], results[0]
    assert public_values(loaded).keys() >= public_values(result).keys()
    assert_allclose(loaded.predict(data, which="full"), result.fittedvalues, atol=1e-7)
    assert_same(loaded.get_robustcov_results("shac", loaded.cov_kwds), result)
    assert_allclose(saved[1].get_margeff().margeff, results[1].get_margeff().margeff)
