"""The "phac" and "conley" types against sums over every pair of rows."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from scipy import stats
from scipy.spatial.distance import cdist

from ifepanel import InferenceWarning, PanelIFE, distance, simulate

TWO_WAY = "y ~ x1 + x2 + EntityEffects + TimeEffects"
GRID = distance.euclidean(["row", "column"])
SHAPES = {
    "rectangular": lambda x: 1.0 * (x <= 1),
    "bartlett": lambda x: np.maximum(1 - x, 0),
    "parzen": lambda x: np.where(
        x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * np.maximum(1 - x, 0) ** 3
    ),
}


@pytest.fixture(scope="module")
def data():
    data = simulate.kim_panel(25, 12, theta=0.5, n_regressors=2, rng=1).data
    rng = np.random.default_rng(2)
    common = np.outer(rng.normal(size=25), rng.normal(size=12)).ravel()
    return data.assign(
        y=data["y"] + 2 * common,
        x1=data["x1"] + common,
        weight=rng.uniform(0.5, 2, len(data)),
    )


@pytest.fixture(scope="module")
def model(data):
    return PanelIFE.from_formula(TWO_WAY, data, n_factors=0)


def dummies(data, level):
    return pd.get_dummies(data.index.get_level_values(level)).to_numpy(float)


def influence(result, data, weights):
    """Each row's D^-1 Z E, from a regression on every nuisance column."""
    entity, time = (data.index.get_level_values(level) for level in (0, 1))
    columns = [dummies(data, 0), dummies(data, 1)]
    for k in range(result.n_factors):
        columns.append(columns[0] * result.factors.loc[time].to_numpy()[:, [k]])
        columns.append(columns[1] * result.loadings.loc[entity].to_numpy()[:, [k]])
    root = np.sqrt(np.asarray(weights))[:, None]
    nuisance, x = root * np.hstack(columns), root * data[["x1", "x2"]].to_numpy()
    z = x - nuisance @ np.linalg.lstsq(nuisance, x, rcond=1e-10)[0]
    resid = root * result.resid.loc[data.index].to_numpy()[:, None]
    return (z * resid) @ np.linalg.inv(z.T @ z)


def apart(data):
    times = data.index.get_level_values(1).to_numpy()
    places = data[["row", "column"]]
    return cdist(places, places), np.abs(times[:, None] - times)


@pytest.mark.parametrize("n_factors", [0, 1])
@pytest.mark.parametrize("ragged", [False, True])
def test_both_types_equal_the_sums_over_rows(data, n_factors, ragged):
    if ragged:
        data = data.drop(5, level=1).sample(frac=0.9, random_state=0)
    weights = data["weight"] if ragged else pd.Series(1.0, data.index)
    model = PanelIFE.from_formula(TWO_WAY, data, n_factors=n_factors, weights=weights)
    space, time = apart(data)
    for kernel, shape in SHAPES.items():
        # A wider rectangle is indefinite on so small a panel, and would be repaired.
        width = 1 if kernel == "rectangular" else 2.5
        options = {"distance": GRID, "bandwidth": width, "kernel": kernel}
        result = model.fit("phac", time_bandwidth=width, **options)
        scores = influence(result, data, weights)
        pairs = shape(space / width) * shape(time / width)
        np.testing.assert_allclose(result.cov, scores.T @ pairs @ scores, rtol=1e-9)

        scale = 1 + pairs.mean() + np.mean(pairs**2)
        test = result.f_test("x1 = 0, x2 = 0")
        assert test.df_denom == int(1 / np.mean(pairs**2))
        assert test.pvalue == pytest.approx(
            stats.f.sf(test.fvalue / scale, 2, test.df_denom), rel=1e-9
        )

        pairs = np.where(time == 0, shape(space / width), 0)
        pairs += (space == 0) * (time > 0) * np.maximum(1 - time / 4, 0)
        np.testing.assert_allclose(
            model.fit("conley", lags=3, **options).cov,
            scores.T @ pairs @ scores,
            rtol=1e-9,
        )


def test_the_correlation_distance(data, model):
    result = model.fit("phac", bandwidth=3, time_bandwidth=2, kernel="bartlett")
    far = np.minimum(1 / result.resid.unstack().T.corr().abs().to_numpy(), 100) - 1
    pairs = np.kron(
        SHAPES["bartlett"](far / 3), SHAPES["bartlett"](apart(data)[1][:12, :12] / 2)
    )
    scores = influence(result, data, np.ones(len(data)))
    np.testing.assert_allclose(result.cov, scores.T @ pairs @ scores, rtol=1e-9)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (
            {"cov_type": "phac", "bandwidth": 0, "time_bandwidth": np.inf},
            {"cov_type": "clustered", "cluster_entity": True},
        ),
        (
            {"cov_type": "phac", "bandwidth": 0.5, "time_bandwidth": 11}
            | {"kernel": "rectangular", "distance": GRID},
            {"cov_type": "clustered", "cluster_entity": True},
        ),
        (
            {"cov_type": "phac", "bandwidth": np.inf, "time_bandwidth": 0},
            {"cov_type": "clustered", "cluster_time": True},
        ),
        (
            {"cov_type": "phac", "bandwidth": np.inf, "time_bandwidth": 4}
            | {"kernel": "bartlett"},
            {"cov_type": "kernel", "bandwidth": 3},
        ),
        (
            {"cov_type": "phac", "bandwidth": 1e15, "time_bandwidth": 4},
            {"cov_type": "kernel", "kernel": "parzen", "bandwidth": 3},
        ),
        (
            {"cov_type": "conley", "bandwidth": 0, "distance": GRID},
            {"cov_type": "robust"},
        ),
        (
            {"cov_type": "conley", "bandwidth": 9, "distance": GRID},
            {"cov_type": "clustered", "cluster_time": True},
        ),
    ],
)
def test_extreme_bandwidths_give_panelols(data, model, ours, theirs):
    expected = PanelOLS.from_formula(TWO_WAY, data).fit(
        debiased=False, auto_df=False, count_effects=False, **theirs
    )
    np.testing.assert_allclose(model.fit(**ours).cov, expected.cov, rtol=1e-9)


def test_far_apart_groups_are_clusters(data, model):
    groups = data["row"].groupby(level=0).first()
    expected = PanelOLS.from_formula(TWO_WAY, data).fit(
        cov_type="clustered",
        clusters=data["row"],
        debiased=False,
        auto_df=False,
        count_effects=False,
    )
    chains = {
        i: [j for j in groups.index[groups == g] if abs(i - j) == 1]
        for i, g in groups.items()
    }
    for places, bandwidth in (
        (distance.euclidean(data[["row", "column"]] * [1000, 1]), 10),
        (distance.graph(chains), 4),
        (distance.graph(chains), np.inf),
    ):
        result = model.fit(
            "phac",
            distance=places,
            bandwidth=bandwidth,
            time_bandwidth=np.inf,
            kernel="rectangular",
        )
        np.testing.assert_allclose(result.cov, expected.cov, rtol=1e-9)
        assert result.df_resid_inference == 5


def test_fixed_smoothing_reaches_every_test(data, model):
    options = {"distance": GRID, "bandwidth": 5, "time_bandwidth": 8}
    result, plain = (
        model.fit("phac", **options),
        model.fit("phac", fixed_b=False, **options),
    )
    space, time = apart(data)
    pairs = SHAPES["parzen"](space / 5) * SHAPES["parzen"](time / 8)
    root, degrees = np.sqrt(1 + pairs.mean()), int(1 / np.mean(pairs**2))
    pvalues = 2 * stats.t.sf(result.tvalues.abs() / root, degrees)
    margin = root * stats.t.isf(0.025, degrees) * result.bse
    np.testing.assert_allclose(result.bse, plain.bse)
    np.testing.assert_allclose(result.pvalues, pvalues)
    np.testing.assert_allclose(result.conf_int()[1], result.params + margin)
    np.testing.assert_allclose(result.t_test(np.eye(2)).pvalue, pvalues)
    np.testing.assert_allclose(result.t_test(np.eye(2)).conf_int(), result.conf_int())
    for test in result.f_test("x1"), result.wald_test("x1", use_f=False):
        assert test.pvalue == pytest.approx(pvalues[0])
    np.testing.assert_allclose(plain.pvalues, 2 * stats.norm.sf(plain.tvalues.abs()))


def test_the_corrections_use_the_chosen_kernel_and_bandwidths(data):
    model = PanelIFE.from_formula(TWO_WAY, data, n_factors=1)
    result = model.fit("phac", distance=GRID, kernel="bartlett")
    expected = model.fit(
        "hr",
        bias_correction=["shac", "serial"],
        distance=GRID,
        bias_kernel="bartlett",
        bias_bandwidth=result.cov_kwds["bandwidth"],
        time_bandwidth=result.cov_kwds["time_bandwidth"],
    )
    assert result.bias.abs().min() > 0
    np.testing.assert_allclose(result.params, expected.params, rtol=1e-12)
    again = model.fit("phac", result.cov_kwds)
    np.testing.assert_allclose(again.conf_int(), result.conf_int(), rtol=1e-12)


def test_full_weights_are_not_handed_to_a_correction(data):
    model = PanelIFE.from_formula(TWO_WAY, data, n_factors=1)
    result = model.fit(
        "phac", bandwidth=0, time_bandwidth=np.inf, bias_correction="serial"
    )
    assert result.bias.abs().min() > 1e-8
    assert result.cov_kwds["time_bandwidth"] == np.inf


@pytest.mark.parametrize(
    ("options", "how"),
    [
        ({}, "both bandwidths from the time-space-simultaneous model, with neighbours"),
        ({"plugin_model": "space-recursive"}, "from the space-recursive model"),
        ({"plugin_model": "time-space-recursive"}, "the time-space-recursive model"),
        ({"plugin_model": "time-space-dynamic"}, "the time-space-dynamic model"),
        ({"kernel": "rectangular"}, "matching the variance of the Parzen kernel"),
        ({"bandwidth": np.inf}, "the bandwidth in time from the AR(1) model."),
        ({"bandwidth": 0}, "the bandwidth in time from the AR(1) model."),
        ({"time_bandwidth": np.inf}, "in space from the spatial AR(1) model"),
        ({"neighbor_distance": 1.5, "restriction": "x2"}, "up to distance 1.5"),
        (
            {"bandwidth": 2, "time_bandwidth": 2, "plugin_model": "space-recursive"},
            "plugin_model plays no part",
        ),
        ({"cov_type": "conley"}, "the bandwidth from the spatial AR(1) model"),
    ],
)
def test_choices_are_reported_and_ignore_units_and_order(data, model, options, how):
    options = {"cov_type": "phac", "distance": GRID} | options
    result = model.fit(**options)
    assert how in " ".join(result.notes)
    other = data.assign(x1=1e8 * data["x1"], y=1e-3 * data["y"])
    other = other.sample(frac=1, random_state=0).rename(lambda i: -i, level=0)
    again = PanelIFE.from_formula(TWO_WAY, other, n_factors=0).fit(**options)
    np.testing.assert_allclose(again.pvalues, result.pvalues, rtol=1e-4)


def test_bandwidths_follow_the_dependence():
    def chosen(theta, serial):
        sample = simulate.kim_panel(100, 30, theta=theta, serial=serial, rng=0)
        options = sample.model().fit("phac", distance=GRID).cov_kwds
        return options["bandwidth"], options["time_bandwidth"]

    spatial, serial = chosen(0.8, 0), chosen(0, 0.8)
    assert spatial[0] > 2 * serial[0]
    assert serial[1] > 2 * spatial[1]


@pytest.mark.parametrize("cov_type", ["phac", "conley"])
def test_every_kind_of_distance_gives_one_answer(data, model, cov_type):
    places = data[["row", "column"]].groupby(level=0).first()
    blocks = pd.DataFrame(
        cdist(places, places, "cityblock"), places.index, places.index
    )
    np.testing.assert_allclose(
        model.fit(cov_type, distance=distance.graph(blocks == 1)).conf_int(),
        model.fit(cov_type, distance=blocks.iloc[::-1]).conf_int(),
    )
    flat = data.reset_index()
    own = PanelIFE.from_formula(
        TWO_WAY, flat, entity="entity", time="time", n_factors=0
    )
    np.testing.assert_allclose(
        own.fit(
            cov_type, distance=distance.great_circle(flat["row"], flat["column"])
        ).cov,
        model.fit(cov_type, distance=distance.great_circle("row", "column")).cov,
    )


def test_unordered_periods_serve_where_order_does_not_matter(data, model):
    waves = data.rename(lambda t: f"wave {'qwertyuiopas'[t]}", level=1)
    unordered = PanelIFE.from_formula(TWO_WAY, waves, n_factors=0)
    for options in (
        {"cov_type": "conley"},
        {"cov_type": "phac", "time_bandwidth": np.inf},
    ):
        np.testing.assert_allclose(
            unordered.fit(distance=GRID, **options).cov,
            model.fit(distance=GRID, **options).cov,
        )
    for options in {"cov_type": "conley", "lags": 1}, {"cov_type": "phac"}:
        with pytest.raises(ValueError, match="order"):
            unordered.fit(distance=GRID, **options)


@pytest.mark.parametrize("cov_type", ["phac", "conley"])
def test_two_periods_give_no_correlation_distance(cov_type):
    model = simulate.kim_panel(16, 2, rng=0).model()
    with pytest.raises(ValueError, match="needs at least 3 periods"):
        model.fit(cov_type)
    np.testing.assert_allclose(
        model.fit(cov_type, bandwidth=0).cov,
        model.fit(cov_type, bandwidth=0, distance=GRID).cov,
    )


def test_full_weights_everywhere_give_a_warning(model):
    with pytest.warns(InferenceWarning, match="estimated as zero"):
        model.fit("phac", bandwidth=np.inf, time_bandwidth=np.inf)


@pytest.mark.parametrize(
    ("cov_type", "options", "message"),
    [
        ("phac", {"bandwidth": -1}, "bandwidth must be a number of at least 0"),
        ("phac", {"time_bandwidth": [1, 2]}, "time_bandwidth must be one number"),
        ("phac", {"plugin_model": "ar"}, "Unknown plugin_model 'ar'"),
        ("phac", {"fixed_b": "no"}, "fixed_b must be True or False"),
        ("phac", {"neighbor_distance": 0.5}, "without neighbours. Use 1 or more"),
        ("conley", {"bandwidth": "200km"}, "bandwidth must be one number or 'auto'"),
        ("conley", {"lags": 1.5}, "lags must be an integer"),
    ],
)
def test_errors(model, cov_type, options, message):
    with pytest.raises(ValueError, match=message):
        model.fit(cov_type, distance=GRID, **options)
