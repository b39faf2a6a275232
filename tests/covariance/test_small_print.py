"""Few clusters, miscounted effects, gaps between waves, and rounded distances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from ifepanel import InferenceWarning, distance, spatial_hac
from tests.support import TWO_WAY, assert_same, line_distances, make_panel, model

DATA = make_panel(36, 10)
ENTITY, PERIOD = (codes.astype(int) for codes in DATA.index.codes)
DATA = DATA.assign(east=ENTITY % 6, north=ENTITY // 6)
PLACES = distance.euclidean(["east", "north"])


def test_few_clusters_warn_and_can_use_their_own_degrees_of_freedom():
    fitted = model(DATA, TWO_WAY, 0)
    with pytest.warns(InferenceWarning, match="only 3 clusters"):
        assert "only 3 clusters" in str(fitted.fit("clustered", clusters="region"))
    with pytest.warns(InferenceWarning, match="Pass use_t=True"):
        fitted.fit("cluster", groups="region")
    result = fitted.fit("clustered", clusters="region", cluster_df=True)
    assert_allclose(result.pvalues, 2 * stats.t.sf(result.tvalues.abs(), 2))


def test_effects_that_repeat_others_are_noted_and_can_be_counted_exactly():
    data = make_panel(40, 4)
    entity, period = (codes.astype(int) for codes in data.index.codes)
    data["cell"] = entity // 2 * 4 + period
    fitted = model(data, "y ~ x1 + EntityEffects", 0, other_effects="cell")
    assert "exact_df=True" in str(fitted.fit("unadjusted"))
    # Each pair's first period is left to its entities, so the dummies have full rank.
    later = data.assign(cell=np.where(period > 0, data["cell"], 0))
    dummies = smf.ols("y ~ x1 + C(id) + C(cell)", later.reset_index())
    exact = fitted.fit("unadjusted", exact_df=True)
    assert exact.bse["x1"] == pytest.approx(dummies.fit().bse["x1"])


def test_serial_correlation_is_seen_across_the_gaps_between_waves():
    waves = [1989, 1991, 1993, 1997, 2000, 2004, 2006, 2009, 2011, 2015]
    walks = np.random.default_rng(0).normal(size=(2, 36, 10)).cumsum(axis=2)
    data = DATA.assign(y=walks[0].ravel(), x1=walks[1].ravel())
    data = data.rename(dict(zip(range(2001, 2011), waves, strict=True)), level=1)
    fitted = model(data, "y ~ 1 + x1", 0)
    result = fitted.fit("phac", distance=PLACES)
    assert result.cov_kwds["time_bandwidth"] > 4
    assert result.bse["x1"] > 1.3 * fitted.fit("robust").bse["x1"]


@pytest.mark.parametrize("unit", [0.1, 0.7, 1 / 3])
def test_rounding_does_not_drop_neighbours(unit):
    options = {"cov_type": "conley", "distance": PLACES, "kernel": "rectangular"}
    scaled = DATA.assign(east=DATA["east"] * unit, north=DATA["north"] * unit)
    assert_same(
        model(scaled).fit(bandwidth=unit, **options),
        model(DATA).fit(bandwidth=1, **options),
    )


def test_a_results_own_options_give_what_a_fresh_call_gives():
    fitted = model(DATA, TWO_WAY)
    result = fitted.fit("shac", reps=20, rng=5)
    both = {"bias_correction": ["shac", "serial"]}
    assert_same(
        result.get_robustcov_results("shac", result.cov_kwds, **both),
        fitted.fit("shac", reps=20, rng=5, **both),
    )


def test_spatial_hac_finds_the_places_by_the_levels_name():
    data = make_panel(10, 10).reset_index()
    data = data.assign(id=data["id"].factorize()[0], year=data["year"] - 2001)
    data = data.set_index(["id", "year"])
    found = [
        spatial_hac(smf.ols("y ~ x1", d).fit(), line_distances(data), bandwidth=2).bse
        for d in (data, data.swaplevel())
    ]
    assert_allclose(*found)


def test_spatial_hac_sees_that_a_transformed_column_was_sorted():
    data = DATA.reset_index()
    host = smf.ols("np.abs(y) ~ np.abs(x1)", data).fit()
    data.sort_values("x2", inplace=True, ignore_index=True)
    with pytest.raises(ValueError, match="changed since the fit"):
        spatial_hac(host, PLACES, bandwidth=2)


def test_dummies_and_absorbed_effects_give_spatial_hac_the_same_errors():
    data = DATA.reset_index()
    within = data.copy()
    for name in ("id", "year"):
        within[["y", "x1"]] -= within.groupby(name)[["y", "x1"]].transform("mean")
    hosts = smf.ols("y ~ x1 + C(id) + C(year)", data), smf.ols("y ~ 0 + x1", within)
    options = {"bandwidth": 1.5, "kernel": "rectangular"}
    dummies, absorbed = (spatial_hac(h.fit(), PLACES, **options) for h in hosts)
    assert dummies.bse["x1"] == pytest.approx(absorbed.bse["x1"])


@pytest.mark.parametrize("correction", ["dynamic", "jackknife"])
def test_a_correction_that_misses_short_spells_is_refused(correction):
    spells = pd.Series(ENTITY * 2 + PERIOD // 5, DATA.index, name="spell")
    with pytest.raises(ValueError, match="short spell"):
        model(DATA, n_factors=0, other_effects=spells).fit(
            "robust", bias_correction=correction
        )


def test_conleys_cutoff_in_one_period_is_that_of_spatial_hac():
    options = {"distance": PLACES, "kernel": "parzen"}
    one_period = DATA.xs(2001, level="year", drop_level=False)
    fitted = model(one_period, "y ~ 1 + x1", 0)
    expected = spatial_hac(smf.ols("y ~ x1", one_period).fit(), **options).cov_kwds[
        "bandwidth"
    ]
    assert fitted.fit("conley", **options).cov_kwds["bandwidth"] == pytest.approx(
        expected
    )


def test_phac_tunes_for_the_restriction():
    rng = np.random.default_rng(0)
    slow = rng.normal(size=(2, 36, 10)).cumsum(axis=2).reshape(2, -1)
    data = DATA.assign(y=slow[0], x1=slow[1], x2=rng.normal(size=360))
    fitted = model(data, n_factors=0)
    persistent, erratic = (
        fitted.fit("phac", distance=PLACES, restriction=name).cov_kwds["time_bandwidth"]
        for name in ("x1", "x2")
    )
    assert persistent > 2 * erratic
