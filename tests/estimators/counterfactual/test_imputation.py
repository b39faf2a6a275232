"""Against regressions with dummies, numerical derivatives and a loop over placebos."""

import io

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ifepanel
from ifepanel import DataWarning, InferenceWarning, PanelCounterfactual, simulate
from tests.support import assert_same

FORMULA = "y ~ x + EntityEffects + TimeEffects"
DATA = simulate.treated(6, 18, 14, staggered=True, rng=1).data.reset_index()
DATA["w"] = np.random.default_rng(0).uniform(0.5, 2, len(DATA))
DATA["region_time"] = DATA["entity"] % 2 * 100 + DATA["time"]
DATA = DATA.set_index(["entity", "time"])
GAPS = DATA.sample(frac=0.9, random_state=0)


def model(data=DATA, formula=FORMULA, n_factors=0, **options):
    return PanelCounterfactual.from_formula(
        formula, data, treatment="law", n_factors=n_factors, **options
    )


def treated_from(starts, data=DATA):
    entity, time = (data.index.get_level_values(k) for k in (0, 1))
    return data.assign(law=1 * (time >= entity.map(starts).fillna(np.inf)))


@pytest.mark.parametrize(
    ("options", "terms"),
    [
        ({}, "C(entity) + C(time)"),
        ({"entity_trends": 1}, "C(entity) * time + C(time)"),
        ({"other_effects": "region_time"}, "C(entity) + C(region_time)"),
    ],
)
def test_without_factors_it_is_a_regression_on_the_untreated(options, terms):
    flat = GAPS.reset_index()
    untreated, treated = flat.query("law == 0"), flat.query("law == 1")
    dummies, root = np.asarray(patsy.dmatrix(f"x + {terms}", flat)), flat["w"] ** 0.5
    weighted = (dummies * root.to_numpy()[:, None])[untreated.index]
    # The dummies repeat one another, and rounding must not count as a direction.
    slopes = np.linalg.lstsq(weighted, (flat["y"] * root)[untreated.index], 1e-10)[0]
    imputed = dummies @ slopes
    result = model(GAPS, weights="w", **options).fit()
    assert result.counterfactual.index.equals(GAPS.index)
    assert_allclose(result.counterfactual, imputed)
    effects = treated["y"] - imputed[treated.index]
    assert_allclose(result.effects, effects)
    assert_allclose(result.params["ATT"], np.average(effects, weights=treated["w"]))


@pytest.mark.parametrize("method", ["ife", "gsynth"])
def test_clustered_errors_use_the_estimates_derivatives(method):
    """With little noise, the fit is linear in the outcome."""
    rng, exact = np.random.default_rng(0), model(GAPS, n_factors=2).fit()
    data = GAPS.assign(y=exact.counterfactual + 1e-4 * rng.normal(size=len(GAPS)))

    def fit(frame, **options):
        return model(frame, n_factors=2, weights="w").fit(method=method, **options)

    captured = []

    class Spy(ifepanel.covariance.ScoreCovariance):
        def estimate(self, scores, context):
            captured.append(scores.row_sensitivity())
            return ifepanel.covariance.Estimate(scores.bread)

    data = data.sort_index()
    with pytest.warns(InferenceWarning, match="need 10 or more"):
        before = fit(data, cov_type=Spy).params
    step = 1e-4 * rng.normal(size=len(data))
    moved = fit(data.assign(y=data["y"] + step)).params - before
    roots = np.sqrt(data["w"] / data["w"].mean())
    assert_allclose(moved, captured[0] @ (roots * step), 5e-3)


def test_the_default_error_for_one_treated_entity_by_a_loop():
    data = treated_from({0: 10})
    result = model(data, "y ~ EntityEffects + TimeEffects").fit(method="gsynth")
    y = data["y"].unstack().to_numpy()
    paths = y - y[1:].mean(axis=0)
    paths -= paths[:, :10].mean(axis=1, keepdims=True)
    means, noise = paths[:, 10:].mean(axis=1), paths[:, :10].std(axis=1)
    placebos = np.mean((means[1:] / noise[1:]) ** 2) * noise[0] ** 2
    controls = np.var(means[1:], ddof=1) / 23
    assert_allclose(result.params, means[0])
    assert_allclose(result.bse**2, placebos + controls)


@pytest.mark.parametrize("n_factors", [0, 2, "cv"])
def test_labels_units_and_the_effect_do_not_move_the_errors(n_factors):
    expected = model(n_factors=n_factors).fit()
    names = {e: f"e{99 - e}" for e in range(24)}
    other = DATA.assign(y=1e6 * (DATA["y"] + 3 * DATA["law"]), x=DATA["x"] / 1e5)
    other = other.rename(names, level=0).sample(frac=1, random_state=0)
    result = model(other, n_factors=n_factors).fit()
    assert_allclose(result.params, (expected.params + np.array([3, 0])) * [1e6, 1e11])
    assert_allclose(result.bse, expected.bse * [1e6, 1e11], 1e-6)


def test_the_array_constructor_and_a_boolean_treatment():
    options = {"entity_effects": True, "time_effects": True, "n_factors": 1}
    built = PanelCounterfactual(
        DATA["y"], DATA[["x"]], treatment=DATA["law"] > 0, **options
    )
    assert_same(built.fit(), model(n_factors=1).fit())
    assert_same(model(DATA.astype({"law": bool}), n_factors=1).fit(), built.fit())


def test_event_time_survives_a_missing_outcome_and_restarts():
    data = treated_from({0: 6})
    data.loc[(0, slice(9, 10)), "law"] = 0
    data.loc[(0, 6), "y"] = np.nan
    result = model(data).fit()
    counts = result.event_study()["count"]
    assert counts[[-6, -2, -1, 0, 1, 2]].tolist() == [1, 2, 2, 1, 2, 2]
    assert result.effects_by("cohort").index.tolist() == [6]
    assert result.event_study(exit=True).index.tolist() == [-2, -1, 0, 1]


def test_a_band_covers_all_periods_at_once():
    result = model(n_factors=2).fit()
    table = result.event_study((0, 4))
    ratio = (table["band_upper"] - table["estimate"]) / (
        table["upper"] - table["estimate"]
    )
    assert ratio.between(1.1, 1.5).all()
    alone = result.event_study((1, 1))
    assert_allclose(alone["band_upper"], alone["upper"])


def test_held_out_periods_reveal_anticipation():
    sample = simulate.treated(20, rng=0)
    early = sample.data.eval("entity < 20 and time == 19")
    assert sample.model().fit().test_pretrend().pvalue > 0.05
    result = model(
        sample.data.assign(y=sample.data["y"] + 2 * early), n_factors=2
    ).fit()
    assert result.test_pretrend().pvalue < 1e-3 > result.test_placebo(1).pvalue
    with pytest.raises(ValueError, match="No entity leaves"):
        result.test_carryover()
    with pytest.raises(ValueError, match="Lower periods"):
        result.test_placebo(19)


def test_entities_that_cannot_be_imputed_are_named():
    data = treated_from({0: 0, 1: 2, 2: 9})
    with pytest.warns(DataWarning, match="Dropped 2 .*: 0, 1. They hold 26 of the 31"):
        result = model(data, n_factors=2).fit()
    assert_same(result, model(data.drop([0, 1]), n_factors=2).fit())
    assert result.n_treated == 1 and "other treated entities only" in " ".join(
        result.notes
    )


@pytest.mark.filterwarnings("ignore::ifepanel.DataWarning")
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(law=2 * DATA["law"]), {}, "must be 0 or 1, and has the values 2"),
        (DATA.assign(law=0), {}, "is 0 in every row"),
        (DATA, {"formula": "y ~ law + EntityEffects"}, "repeats the treatment"),
        (DATA, {"formula": "y ~ x:law + EntityEffects"}, "In the untreated rows"),
        (treated_from(dict.fromkeys(range(24), 12)), {}, "12, 13 have no untreated"),
        (treated_from(dict.fromkeys(range(22), 12)), {"n_factors": 2}, "lower n_f"),
        (treated_from({0: 0}), {}, "none can be imputed"),
        (DATA, {"n_factors": "ic2"}, "Choose from 'cv'"),
        (DATA.assign(g=np.arange(336) % 5), {"other_effects": "g"}, "as C"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        model(data, **options).fit()


def test_the_other_schemes_warn_and_count_what_they_lose():
    one = simulate.treated(1, 12, 12, noise_ratio=4, rng=0).model(n_factors=0)
    for cov_type, options in {"jackknife": {}, "bootstrap": {"reps": 5}}.items():
        with pytest.warns(InferenceWarning, match="amount to 1.0"):
            one.fit(cov_type, **options)
    with pytest.warns(InferenceWarning, match="times as noisy"):
        one.fit("parametric", reps=5)
    last = treated_from(dict.fromkeys(range(12), 8) | dict.fromkeys(range(12, 23), 13))
    with pytest.warns(InferenceWarning, match="1 of 24 draws.*too few untreated"):
        model(last).fit("jackknife")


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(remove_data):
    result, file = model(n_factors="cv").fit(method="gsynth"), io.BytesIO()
    result.save(file, remove_data)
    loaded = ifepanel.load(io.BytesIO(file.getvalue()))
    assert str(loaded) == str(result)
    pd.testing.assert_frame_equal(loaded.event_study(), result.event_study())
    pd.testing.assert_frame_equal(
        loaded.effects_by("cohort"), result.effects_by("cohort")
    )
    if not remove_data:
        assert loaded.test_placebo().pvalue == result.test_placebo().pvalue


def test_a_placebo_leaves_the_real_effect_out():
    table = model(DATA.assign(y=DATA["y"] + 50 * DATA["law"])).placebo(reps=30)
    assert not table["failed"].any()
    pd.testing.assert_frame_equal(table, model().placebo(reps=30))


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_a_factor_of_one_treated_entity_warns():
    data = simulate.treated(1, noise_ratio=12, rng=0).data
    with pytest.warns(InferenceWarning, match="belongs mostly to the treated 0"):
        model(data, n_factors=3).fit()
    assert "belongs" not in " ".join(
        model(data, n_factors=3).fit(method="gsynth").notes
    )
    assert "belongs" not in " ".join(simulate.treated(rng=0).model().fit().notes)


def test_a_row_without_weight_still_dates_its_spell():
    data = treated_from({0: 8, 1: 8})
    adoption = (data["law"] == 1) & (data.index.get_level_values(1) == 8)
    found = model(data.assign(w=1.0 - adoption), weights="w").fit()
    expected = model(data.assign(y=data["y"].mask(adoption))).fit()
    assert found.effects_by("cohort").index.tolist() == [8]
    pd.testing.assert_frame_equal(found.event_study(), expected.event_study())


def test_categories_do_not_say_which_is_treated():
    text = DATA["law"].map({1: "law", 0: "no law"})
    for law in text, pd.Categorical(DATA["law"], [1, 0]):
        data = DATA.assign(law=law)
        with pytest.raises(ValueError, match="Say which is treated"):
            model(data)
        with pytest.raises(ValueError, match="Say which is treated"):
            PanelCounterfactual(data["y"], treatment=data["law"], entity_effects=True)
    for law in text == "law", DATA["law"].astype("category"):
        assert_same(model(DATA.assign(law=law)).fit(), model().fit())


def test_a_ready_made_lag_of_the_outcome_warns():
    data = DATA.assign(earlier=DATA["y"].groupby(level=0).shift())
    with pytest.warns(InferenceWarning, match="only the direct effect"):
        model(data, FORMULA + " + earlier").fit()


def test_effects_do_not_enter_the_residual_tests():
    varied = DATA.assign(y=DATA["y"] + DATA["law"] * DATA.index.codes[0] ** 2)
    found, expected = (model(data).fit().test_cdw() for data in (varied, DATA))
    assert_allclose(found.statistic, expected.statistic)


def test_resampled_rows_have_the_freedom_of_their_entities():
    data = treated_from(dict.fromkeys(range(11), 9) | {11: 11})
    result = model(data).fit("jackknife")
    with pytest.warns(InferenceWarning, match="rest on one treated entity"):
        assert result.effects_by("entity")["pvalue"].isna().all()
    many, lone = (row for _, row in result.effects_by("cohort").iterrows())
    margin = stats.t.isf(0.025, 10) * many["std_error"]
    assert_allclose(many["upper"], many["estimate"] + margin)
    assert np.isnan(lone["upper"])
    assert result.test_pretrend(3).distribution == "F(3, 9.0)"


def test_periods_to_hold_out_that_the_calendar_lacks():
    data = treated_from(dict.fromkeys(range(6), 9)).drop([7, 8], level=1)
    result = model(data).fit()
    with pytest.raises(ValueError, match="Raise periods"):
        result.test_pretrend(2)
    with pytest.warns(DataWarning, match="Only 1 of the 3"):
        result.test_pretrend(3)


def test_resampling_counts_entities_by_their_weight():
    data = treated_from({0: 7, 1: 7} | dict.fromkeys(range(2, 7), 9))
    data["w"] = np.where(data.index.codes[0] == 0, 10, 1)
    cohorts = model(data, weights="w").fit("jackknife").effects_by("cohort")
    assert cohorts["upper"].isna().tolist() == [True, False]
    five = model(treated_from(dict.fromkeys(range(5), 9))).fit("jackknife")
    assert five.test_pretrend(4).distribution == "F(4, 1.0)"
