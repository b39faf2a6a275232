import io
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from numpy.testing import assert_allclose

from ifepanel import PanelCCE, PanelIV, plots, simulate
from tests.support import TWO_WAY, line_distances, make_panel, model, wide

pyplot = pytest.importorskip("matplotlib.pyplot")
DATA = make_panel(20, 12)
DISTANCE = line_distances(DATA)
RESULT = model(DATA, TWO_WAY).fit(distance=DISTANCE, reps=10)


def draw(plot, *arguments, **options):
    figure, ax = pyplot.subplots()
    assert plot(*arguments, **options, ax=ax) is figure
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    return ax


def intervals(container):
    return np.array([segment[:, 1] for segment in container[2][0].get_segments()])


def test_coefficients_and_event_study():
    within = PanelOLS.from_formula(TWO_WAY, DATA).fit()
    ax = draw(plots.coefficients, {"_a $x_{$": RESULT, "FE": within}, alpha=0.1)
    assert_allclose(intervals(ax.containers[0]), RESULT.conf_int(0.1))
    assert_allclose(intervals(ax.containers[1]), within.conf_int(0.9))
    assert len(ax.get_legend().get_texts()) == 2
    line = draw(plots.coefficients, RESULT, {"x1": 4, "x2": -2}).containers[0][0]
    assert_allclose(
        line.get_xydata(), [[-2, RESULT.params["x2"]], [4, RESULT.params["x1"]]]
    )


@pytest.mark.parametrize(
    "times",
    [range(12), pd.period_range("2001", periods=12, freq="Q"), list("abcdefghijkl")],
)
def test_factors_and_loadings(times):
    data = DATA.rename(dict(zip(range(2001, 2013), times, strict=True)), level="year")
    result = model(data).fit("hr")
    assert_allclose(
        draw(plots.factors, result).lines[1].get_ydata(), result.factors["factor_2"]
    )
    assert_allclose(
        draw(plots.loadings, result).lines[0].get_ydata(),
        np.sort(result.loadings["factor_1"]),
    )


def test_scree_marks_every_criterion():
    ax = draw(plots.scree, RESULT, 3)
    assert (
        len([word for label in ax.texts for word in label.get_text().split("\n")[1:]])
        == 11
    )
    assert (np.diff(ax.lines[0].get_ydata()) < 0).all()


def test_residual_correlation():
    resid = wide(RESULT.resid)
    ax = draw(plots.residual_correlation, RESULT, max_distance=1)
    assert_allclose(
        ax.lines[1].get_xydata(), [[1, np.diag(np.corrcoef(resid), 1).mean()]]
    )


def test_rejection_surface_boxes_the_choice():
    ax, rates = draw(plots.rejection_surface, RESULT), RESULT.rejection_rates
    assert_allclose(ax.images[0].get_array(), rates)
    column, row = ax.lines[0].get_xydata()[:4].mean(axis=0).astype(int)
    assert rates.index[row] == RESULT.cov_kwds["bias_bandwidth"]
    assert rates.columns[column] == RESULT.cov_kwds["bandwidth"]


def test_sensitivity_paths_pass_through_the_result():
    own = RESULT.conf_int().loc["x2"]
    assert_allclose(
        intervals(draw(plots.bandwidth_sensitivity, RESULT, "x2").containers[0])[3], own
    )
    path = intervals(draw(plots.factor_sensitivity, RESULT, "x2", 3).containers[0])
    assert_allclose(path[2], own)
    assert len(np.unique(path)) == 8


def test_what_cannot_be_plotted_says_why():
    plain = model(DATA, n_factors=0).fit("hr")
    for plot, message in [
        (plots.factors, "no factors"),
        (plots.rejection_surface, "no rejection rates"),
        (plots.bandwidth_sensitivity, "no bandwidth"),
        (plots.residual_correlation, "needs a distance"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot(plain)
    with pytest.raises(ValueError, match="variables must be among"):
        plots.coefficients(plain, ["x9"])


def test_entity_coefficients_set_an_outlier_aside():
    data = DATA.assign(y=DATA["y"] + 80 * DATA["x1"] * (DATA.index.codes[0] == 3))
    result = PanelCCE.from_formula("y ~ x1", data, averages=False).fit()
    ax = draw(plots.entity_coefficients, result)
    assert_allclose(ax.lines[0].get_ydata(), np.sort(result.entity_params["x1"]))
    assert ax.get_ylim()[1] < 40
    assert "1 off the scale" in ax.get_legend().get_texts()[-1].get_text()


def test_the_other_models_have_the_shared_plots():
    cce = PanelCCE.from_formula("y ~ x1", DATA)
    iv = PanelIV.from_formula(TWO_WAY, DATA, n_factors=2, n_instrument_factors=2)
    for built in (cce, iv):
        result = built.fit("conley", distance=DISTANCE, bandwidth=2)
        path = intervals(draw(plots.bandwidth_sensitivity, result).containers[0])
        assert_allclose(path[3], result.conf_int().loc["x1"])
        draw(plots.residual_correlation, result)
    draw(plots.factors, result)
    path = intervals(draw(plots.factor_sensitivity, result, "x1", 3).containers[0])
    assert_allclose(path[2], result.conf_int().loc["x1"])


def test_the_plots_of_a_treatment():
    sample = simulate.treated(staggered=True, rng=0)
    result = sample.model().fit(method="gsynth")
    table = result.event_study((-3, 4))
    ax = draw(plots.event_study, result, (-3, 4))
    assert_allclose(ax.lines[0].get_xydata(), table["estimate"].reset_index())
    actual, imputed = (
        line.get_ydata() for line in draw(plots.counterfactual, result).lines[:2]
    )
    assert_allclose(actual - imputed, result.event_study()["estimate"])
    ax = draw(plots.counterfactual, result, 3)
    assert_allclose(ax.lines[1].get_ydata(), result.counterfactual[3])
    image = draw(plots.treatment, result.model).images[0].get_array()
    assert_allclose(
        (image == 2).sum(axis=1), np.sort(wide(sample.data["law"]).sum(1))[::-1]
    )
    with pytest.raises(TypeError, match="PanelCounterfactual"):
        plots.event_study(RESULT)


@pytest.mark.parametrize("count", [3, 8, 70])
def test_long_names_do_not_overlap_in_half_a_figure(count):
    rng, data = np.random.default_rng(0), make_panel(40, 12)
    names = [f"years_since_the_reform_{k}" for k in range(count)]
    x = pd.DataFrame(rng.normal(size=(len(data), count)), data.index, names)
    figure, (ax, _) = pyplot.subplots(1, 2, figsize=(8, 4), layout="constrained")
    plots.coefficients(PanelOLS(data["y"], x).fit(), ax=ax)
    figure.canvas.draw()
    for labels in (ax.get_xticklabels(), ax.get_yticklabels()):
        boxes = [label.get_window_extent() for label in labels]
        assert not any(a.overlaps(b) for a, b in pairwise(boxes))


@pytest.mark.parametrize(
    "options", [{"cov_type": "bootstrap", "reps": 5, "rng": 1}, {"method": "awz"}]
)
def test_each_number_of_factors_is_fitted_as_the_result_was(options):
    fits = [model(DATA, TWO_WAY, count).fit(**options) for count in (0, 1, 2)]
    drawn = intervals(draw(plots.factor_sensitivity, fits[1], "x1", 2).containers[0])
    assert_allclose(drawn, [fit.conf_int().loc["x1"] for fit in fits])


def test_one_treated_entity_shows_among_thousands():
    figure = plots.treatment(simulate.treated(1, 3000, 10, rng=0).model())
    figure.axes[0].get_legend().remove()
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[..., :3].astype(int)
    assert np.sum(pixels[..., 2] - pixels[..., 0] > 100) > 100


@pytest.mark.parametrize("frequency", ["D", "MS", "YS"])
def test_dates_do_not_overlap_at_half_width(frequency):
    dates = pd.date_range("2020-01-01", periods=12, freq=frequency)
    result = model(DATA.set_axis(DATA.index.set_levels(dates, level=1))).fit("hr")
    figure, (ax, _) = pyplot.subplots(1, 2, figsize=(7, 3), layout="constrained")
    plots.factors(result, ax=ax)
    figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) > 1 and not any(a.overlaps(b) for a, b in pairwise(boxes))
