"""The placebo test, and the checks that point to it."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from numpy.testing import assert_allclose

from ifepanel import InferenceWarning, distance, plots, simulate
from ifepanel._resampling.reassignment import keeping_neighbours
from tests.support import TWO_WAY, make_panel, model


@pytest.mark.parametrize("missing", [0, 0.2])
def test_draws_equal_refits_of_frames_made_by_hand(missing):
    data = make_panel(14, 9, missing=missing).sample(frac=1, random_state=0)
    before, options = data.copy(), {"cov_type": "clustered", "cluster_entity": True}
    real = PanelOLS.from_formula(TWO_WAY, data).fit().params["x1"]
    paths = [path.droplevel(0).sort_index() for _, path in data["x1"].groupby(level=0)]
    seed = int(np.random.default_rng(3).integers(2**63))
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0,)))
    bounds = []
    for _ in range(10):
        donors = dict(
            zip(sorted(data.index.unique(0)), rng.permutation(14), strict=True)
        )
        moved = [
            paths[donors[name]].iloc[np.abs(paths[donors[name]].index - year).argmin()]
            for name, year in data.index
        ]
        frame = data.assign(y=data["y"] - real * data["x1"], x1=moved)
        fitted = PanelOLS.from_formula(TWO_WAY, frame).fit(use_lsdv=True, **options)
        bounds.append(fitted.conf_int(0.5).loc["x1"])
    lower, upper = np.transpose(bounds)
    rate = np.mean((lower > 0) | (upper < 0))
    table = model(data, TWO_WAY, 0).placebo(
        "x1", 10, methods="clustered", alpha=0.5, rng=3
    )
    expected = [rate, np.sqrt(rate * (1 - rate) / 10), np.mean(upper - lower), 0]
    assert 0 < rate < 1
    assert_allclose(table.loc["clustered"], expected, rtol=1e-8)
    pd.testing.assert_frame_equal(data, before)


def test_the_table_its_notes_and_its_plot():
    built = simulate.gong_kim(25, 20, rng=0).model()
    table = built.placebo("x", 3)
    assert table.index.tolist() == ["shac", "clustered", "cluster_cs", "damped"]
    assert "cannot detect" in repr(table) and "cannot detect" in table._repr_html_()
    assert pickle.loads(pickle.dumps(table)).attrs == table.attrs
    line = plots.placebo(table).axes[0].containers[0].lines[0]
    assert_allclose(line.get_xdata().astype(float), table["rejection_rate"])
    for name, message in [("z", "no regressor or term"), ("Intercept", "every entity")]:
        with pytest.raises(ValueError, match=message):
            built.placebo(name)


def test_a_logit_keeps_the_real_regressor_as_a_control():
    table = (
        simulate.kim_binary(150, 8, link="logit", coef=2, rng=0)
        .model()
        .placebo("x", 30)
    )
    assert table["rejection_rate"].max() < 0.2 and not table["failed"].any()


def test_keeping_neighbours_alike_shows_what_clustering_misses():
    built = simulate.kim_panel(100, 10, theta=0.8, serial=0.5, rng=0).model()
    places, options = distance.euclidean(["row", "column"]), {"methods": "clustered"}
    free, kept = (
        built.placebo("x", 150, distance=given, **options)["rejection_rate"].item()
        for given in (None, places)
    )
    assert free < 0.1 and kept > 0.15


def test_every_entity_is_as_likely_a_donor():
    points = np.random.default_rng(0).random((13, 2))
    distances, rng = (
        np.linalg.norm(points[:, None] - points, axis=2),
        np.random.default_rng(1),
    )
    donors = np.array([keeping_neighbours(distances, rng) for _ in range(1500)])
    assert (np.sort(donors, axis=1) == np.arange(13)).all()
    shares = np.mean(donors[:, :, None] == np.arange(13), axis=0) * 13
    assert shares.min() > 0.65 and shares.max() < 1.35


SERIAL = "show serial correlation"


@pytest.mark.parametrize(
    ("cov_type", "options", "noted"),
    [
        *[(name, {}, True) for name in ("hr", "cs", "robust", "unadjusted", "gls")],
        ("shac", {"reps": 5}, True),
        ("shac_refined", {}, True),
        ("shac_refined", {"time_bandwidth": 3}, False),
        ("conley", {"bandwidth": 1}, True),
        ("conley", {"bandwidth": 1, "lags": 3}, False),
        ("clustered", {"cluster_time": True}, True),
        ("clustered", {"cluster_entity": True}, False),
        ("kernel", {}, False),
        ("cluster_cs", {}, False),
    ],
)
def test_a_type_that_assumes_no_serial_correlation_says_when_there_is(
    cov_type, options, noted
):
    built = simulate.gong_kim(49, 30, serial=0.5, theta=0, rng=0).model()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", f".*{SERIAL}")
        notes = " ".join(built.fit(cov_type, **options).notes)
    assert (SERIAL in notes) == noted == ("or cov_type='cluster_cs'" in notes)


def test_the_default_type_also_warns():
    with pytest.warns(InferenceWarning, match=f"{SERIAL} .0.[45]"):
        simulate.gong_kim(49, 30, serial=0.5, rng=0).model().fit(reps=5)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_what_fitting_does_to_short_residuals_raises_no_alarm(missing):
    """Removing a mean and a trend from seven periods leaves a correlation of -0.3."""
    data = simulate.kim_panel(900, 7, serial=0, rng=0).data.sample(
        frac=1 - missing, random_state=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        built = model(data, "y ~ x", 0, entity_trends=1)
    assert SERIAL not in " ".join(built.fit("robust").notes)


@pytest.mark.parametrize(("strength", "lost"), [(0, False), (0.12, True), (1, False)])
def test_signs_of_a_lost_factor(strength, lost):
    rng = np.random.default_rng(0)
    common = np.outer(rng.normal(size=100), rng.normal(size=50)).ravel()
    data = make_panel(100, 50).assign(x=common + rng.normal(size=5000))
    data["y"] = strength * common + rng.normal(size=5000)
    built = model(data, "y ~ x", 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert ("been lost" in " ".join(built.fit("cluster_cs").notes)) == lost
        assert not caught
        built.fit(reps=5)
    assert any("been lost" in str(warning.message) for warning in caught) == lost


def test_the_default_methods_suit_a_lagged_outcome():
    dynamic = simulate.gong_kim(25, 20, dynamic=0.5, rng=0).model()
    assert dynamic.placebo("x", 2).index.tolist() == ["shac", "clustered", "cluster_cs"]
