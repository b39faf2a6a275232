import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import ifepanel
from ifepanel import DataWarning, InferenceWarning, PanelLogit, PanelProbit

FORMULA = "y ~ x + z + d + EntityEffects"
DOUBLE = {"reps": 39, "double_bootstrap": True, "inner_reps": 3}
# Time effects are many parameters for so small a panel, and the models say so.
OVERFITTED = pytest.mark.filterwarnings("ignore:The correction changes")
METHODS = pytest.mark.parametrize(
    "options",
    [
        {"bias_correction": False},
        {"bias_correction": "analytical"},
        {"bias_correction": "jackknife"},
        {"reps": 30},
        {"reps": 4, "k": None},
        DOUBLE,
    ],
    ids=["none", "analytical", "jackknife", "two-step", "full", "double"],
)


def fit(frame, formula=FORMULA, **options):
    return PanelProbit.from_formula(formula, frame).fit(**options)


def table(result):
    return np.column_stack([result.params, result.bse, result.conf_int()])


def tables(result):
    margins = (result.get_margeff(at, dummy=True) for at in ("overall", "mean"))
    return np.hstack([table(result), *map(table, margins)])


def test_the_default_is_the_two_step_bootstrap(data):
    result = fit(data)
    assert result.bias_correction == ("bootstrap",)
    assert result.cov_kwds.items() >= {"k": 2, "reps": 1000}.items()
    assert result.cov_kwds["hessian"] == "observed"
    assert_series_equal(
        result.params_uncorrected, fit(data, bias_correction=False).params_uncorrected
    )
    assert_allclose(result.bias, result.params_uncorrected - result.params)


@METHODS
def test_row_order_does_not_matter(data, options):
    shuffled = data.sample(frac=1, random_state=0)
    result, expected = fit(shuffled, **options), fit(data, **options)
    assert_array_equal(tables(result), tables(expected))
    assert_allclose(result.predict(), expected.predict()[shuffled.index])


@METHODS
def test_units_origin_and_coding_do_not_matter(data, options):
    expected = tables(fit(data, **options))
    changed = data.assign(x=data["x"] * 1e-8, z=(data["z"] + 2000) * 1e8)
    found = tables(fit(changed, **options)) * [[1e-8], [1e8], [1]]
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("method", [False, "analytical", "jackknife"])
@pytest.mark.parametrize("kind", [PanelProbit, PanelLogit])
def test_swapping_ones_and_zeros_flips_the_signs(data, kind, method):
    one, other = (kind(y, data[["x", "d"]]).fit(method) for y in (data.y, data.y == 0))
    assert_allclose(one.params, -other.params)
    assert_allclose(one.get_margeff().params, -other.get_margeff().params)
    assert (one.n_always_one, one.n_always_zero) == (
        other.n_always_zero,
        other.n_always_one,
    )


def test_workers_and_seeds(data):
    expected = fit(data, **DOUBLE)
    assert_array_equal(table(fit(data, n_jobs=2, **DOUBLE)), table(expected))
    assert not fit(data, rng=1, **DOUBLE).params.equals(expected.params)
    fresh = fit(data, rng=None, reps=10)
    assert_array_equal(fresh.get_margeff().margeff, fresh.get_margeff().margeff)


def test_simulation_error_is_the_spread_across_seeds(data):
    model = PanelProbit(data["y"], data[["x"]])
    results = [model.fit(reps=25, rng=seed) for seed in range(100)]
    reported = np.mean([result.simulation_error for result in results])
    # The standard deviation of 100 values is itself uncertain by 7%.
    assert_allclose(np.std([result.params for result in results]), reported, rtol=0.25)


def test_progress_bar(data, capsys):
    fit(data, progress=True, **DOUBLE)
    shown = capsys.readouterr().err
    assert "Double bootstrap" in shown and "39/39" in shown


def test_all_constructors_agree_and_leave_the_data_alone(data):
    before, options = data.copy(), {"reps": 10}
    expected = table(fit(data, **options))
    flat = data.reset_index().astype({"y": "boolean", "d": "Int64"})
    grid = data[["y", "x", "z", "d"]].unstack("id")
    models = [
        PanelProbit(data["y"], data[["x", "z", "d"]], entity_effects=True),
        PanelProbit(data["y"], data[["x", "z", "d"]].assign(const=1.0)),
        PanelProbit.from_formula(FORMULA, flat, entity="id", time="year"),
        PanelProbit.from_formula("y ~ 1 + x + z + d + EntityEffects", data),
        PanelProbit.from_formula("y ~ x + z + d", data, entity_effects=True),
        PanelProbit(grid["y"].to_numpy(), np.array([grid[n] for n in "xzd"])),
    ]
    for model in models:
        assert_allclose(table(model.fit(cov_kwds=options)), expected)
    assert "take the place of the constant 'Intercept'" in models[3].fit(False).notes[0]
    assert_frame_equal(data, before)


@pytest.mark.parametrize("options", [{"bias_correction": False}, {"reps": 10}])
def test_time_effects_are_period_dummies(data, options):
    hidden = fit(data, FORMULA + " + TimeEffects", **options)
    shown = fit(data, FORMULA + " + C(year)", **options)
    assert hidden.included_effects == ["Entity", "Time"]
    assert shown.params.index[3] == "C(year)[T.2002]"
    assert_allclose(table(hidden), table(shown)[:3])
    assert_allclose(table(hidden.get_margeff()), table(shown.get_margeff())[:3])
    assert_allclose(hidden.effects_by_period.iloc[1:], shown.params.iloc[3:])
    assert_allclose(hidden.predict(data), shown.predict(data))


def test_periods_that_share_no_entity(data):
    flat = data.reset_index()
    flat.loc[flat["id"] > "p24", "year"] += 10
    result = fit(flat.set_index(["id", "year"]), FORMULA + " + TimeEffects", reps=10)
    assert result.df_resid == result.nobs - result.n_entities - 3 - 10
    assert any("share no entity" in note for note in result.notes)


@METHODS
def test_unvarying_entities_only_dilute_the_averages(data, movers, options):
    result, expected = fit(data, **options), fit(movers, **options)
    assert_allclose(table(result), table(expected))
    share = len(movers) / len(data)
    assert_allclose(table(result.get_margeff()), share * table(expected.get_margeff()))


def test_unvarying_entities_are_counted_and_predicted(data, movers):
    result, means = fit(data, reps=10), data.groupby("id")["y"].mean()
    assert result.n_always_zero == (means == 0).sum() > 0
    assert result.n_always_one == (means == 1).sum() > 0
    assert (result.nobs, result.n_entities) == (
        len(movers),
        means.between(0.01, 0.99).sum(),
    )
    assert f"({len(data) - len(movers)} rows) whose outcome" in result.notes[-1]
    assert "Entities always 0" in str(result.summary())
    rest = data.index.difference(movers.index)
    assert_array_equal(result.predict()[rest], data.loc[rest, "y"])


@OVERFITTED
def test_a_period_with_unvarying_entities_only(data, movers):
    extra = data.drop(movers.index).iloc[:1].rename(lambda _: 1990, level="year")
    longer = pd.concat([data, extra])
    result = fit(longer, FORMULA + " + TimeEffects", bias_correction="jackknife")
    expected = fit(data, FORMULA + " + TimeEffects", bias_correction="jackknife")
    assert np.isnan(result.effects_by_period[1990]) and result.n_periods == 6
    assert_allclose(table(result), table(expected))
    assert result.predict().notna().all()


def test_missing_values_are_dropped_and_counted(data):
    holed = data.assign(x=data["x"].mask(np.arange(len(data)) % 20 == 0))
    result = fit(holed, reps=10)
    assert_allclose(tables(result), tables(fit(holed.dropna(), reps=10)))
    assert f"{holed['x'].isna().sum()} with missing values" in result.notes[0]
    assert result.predict(holed).isna().equals(holed["x"].isna())


def test_drop_absorbed(data):
    data = data.assign(fixed=data.groupby("id")["x"].transform("mean"))
    with pytest.warns(DataWarning, match="Regressors dropped: 'fixed' is constant"):
        model = PanelProbit.from_formula(
            "y ~ x + fixed + z + d + EntityEffects", data, drop_absorbed=True
        )
    result = model.fit(reps=10)
    assert_allclose(table(result), table(fit(data, reps=10)))
    assert_allclose(result.predict(data), result.predict())


@pytest.mark.parametrize("at", ["overall", "mean", "median", "zero"])
@pytest.mark.parametrize("atexog", [None, {"z": 2.0, 0: -1}])
def test_average_effects_are_changes_in_predictions(data, at, atexog):
    result = fit(data, FORMULA + " + TimeEffects", bias_correction=False)
    points = data[["x", "z", "d"]].astype(float)
    if at != "overall":
        points[:] = np.zeros((1, 3)) if at == "zero" else [points.agg(at)] * len(points)
    if atexog:
        points = points.assign(z=2.0, x=-1.0)

    def change(**ends):
        ((name, pair),) = ends.items()
        low, high = (result.predict(points.assign(**{name: end})) for end in pair)
        by_row = high - low
        return by_row.mean() if at == "overall" else by_row.groupby("id").mean().mean()

    found = result.get_margeff(at, atexog=atexog, dummy=True).params
    slope = change(x=(points["x"] - 1e-5, points["x"] + 1e-5)) / 2e-5
    assert_allclose(found[["x", "d"]], [slope, change(d=(0, 1))])


def test_predict_on_new_rows(data):
    result = fit(data, "y ~ center(x) + g + EntityEffects + TimeEffects", reps=10)
    some = data.iloc[::-7]
    expected = result.predict()[some.index]
    for new in (some, some.reset_index(), some.swaplevel()):
        assert_allclose(result.predict(new), expected)
    strangers = some.rename(str.upper, level="id")
    assert_allclose(
        result.predict(strangers, which="regressors"),
        result.predict(which="regressors")[some.index],
    )


def test_double_bootstrap_tests_agree_with_its_intervals(data):
    result = fit(data, **DOUBLE)
    assert_array_equal(result.params, fit(data, reps=39).params)
    for each in (result, result.get_margeff()):
        test, ends = each.t_test("z = 0, x = 0"), each.conf_int(0.1)
        assert_allclose(test.pvalue, each.pvalues[["z", "x"]])
        assert_allclose(test.conf_int(0.1), ends.loc[["z", "x"]])
        upper = ends.loc["x", 1]
        assert each.t_test(([1, 0, 0], upper - 1e-9)).pvalue > 0.1
        assert each.t_test(([1, 0, 0], upper + 1e-9)).pvalue <= 0.1
    with pytest.warns(InferenceWarning, match="uses the normal approximation"):
        assert (
            result.t_test("x = z").pvalue == fit(data, reps=39).t_test("x = z").pvalue
        )
    with pytest.warns(InferenceWarning, match="0.99 interval is unbounded"):
        assert np.isinf(result.conf_int(0.01)).all(axis=None)


@METHODS
@OVERFITTED
def test_saving(data, options):
    result = fit(data, FORMULA + " + TimeEffects", **options)
    margins = result.get_margeff(atexog={"x": 1})
    loaded = pickle.loads(pickle.dumps(result))
    assert_array_equal(tables(loaded), tables(result))
    assert_series_equal(loaded.resid, result.resid)
    assert_array_equal(table(loaded.model.fit(**options)), table(result))
    for each in (result, margins):
        file = io.BytesIO()
        each.save(file, remove_data=True)
        light = ifepanel.load(io.BytesIO(file.getvalue()))
        assert str(light.summary()) == str(each.summary())
        assert "<table" in light.summary2().as_html()


def test_remove_data(data):
    model = PanelLogit.from_formula(FORMULA, data)
    result, sibling = model.fit(reps=10), model.fit(False)
    expected = result.predict()
    result.remove_data()
    assert_allclose(result.predict(data), expected)
    for action in (result.get_margeff, result.predict, result.model.fit):
        with pytest.raises(ValueError, match="remove_data has freed"):
            action()
    assert not hasattr(result, "resid")
    assert len(sibling.get_margeff().margeff) == 3


def test_compare_shows_fits_and_average_effects(data):
    result = fit(data, **DOUBLE)
    columns = {"Probit": result, "Effects": result.get_margeff()}
    text = str(ifepanel.compare(columns))
    for each in columns.values():
        # With 39 draws no p-value is below 1/40, so no estimate has three stars.
        assert f"{each.params['x']:.3f}**" in text.replace("***", "")
        assert f"({each.bse['x']:.3f})" in text


@pytest.mark.parametrize("at", ["overall", "mean"])
def test_entities_seen_once_are_not_a_zero_effect(complete, at):
    once = complete[::6].rename(lambda name: f"{name} once", level="id")
    found, expected = (
        PanelProbit.from_formula(FORMULA, data).fit(False).get_margeff(at=at)
        for data in (pd.concat([complete, once]), complete)
    )
    assert_allclose(found.margeff, expected.margeff)
    assert "50 entities that are seen once" in str(found.summary())


@pytest.mark.parametrize("term", ["center(last)", "last:C(g)", "lag(y)"])
def test_a_lagged_outcome_is_known_inside_a_term(complete, term):
    complete["last"] = complete.groupby("id")["y"].shift()
    with pytest.warns(InferenceWarning, match="lag"):
        PanelProbit.from_formula(f"y ~ x + {term} + EntityEffects", complete).fit(
            reps=19
        )
