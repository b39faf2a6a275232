import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ifepanel import InferenceWarning, PanelLogit, PanelProbit, simulate
from ifepanel._estimators.nonlinear import method as binary_inference

FORMULA = "y ~ x + z + d + EntityEffects"
KINDS = pytest.mark.parametrize("kind", [PanelProbit, PanelLogit])


@pytest.fixture
def model(data):
    return PanelProbit.from_formula(FORMULA, data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(y + d) ~ x + EntityEffects", r"must be binary .* value\(s\) 2.0, in the"),
        ("I(2 * y - 1) ~ x + EntityEffects", r"must be binary .* -1.0"),
        ("g ~ x + EntityEffects", "'g' must be numeric"),
        ("y ~ x", r"needs entity effects: add '\+ EntityEffects'"),
        ("y ~ EntityEffects", "needs at least one regressor"),
        ("I(id > 'p20') ~ x + EntityEffects", "varies within no entity"),
        ("y ~ x + fixed + EntityEffects", "'fixed' is constant within every entity, "),
        ("y ~ x + idle + EntityEffects", "'idle' is constant .* whose outcome varies"),
        ("y ~ x + I(0 * x) + EntityEffects", "is constant within every entity"),
        ("y ~ x + I(x + fixed) + EntityEffects", "collinear with 'x' once the entity"),
        ("y ~ year + EntityEffects + TimeEffects", r"'year' is absorbed .*Time\)"),
        (
            "y ~ x + I(x + year) + EntityEffects + TimeEffects",
            "collinear with 'x' and the time effects",
        ),
    ],
)
def test_bad_models(data, movers, formula, message):
    data = data.assign(
        fixed=data.groupby("id")["x"].transform("mean"),
        idle=data["z"].mask(data.index.isin(movers.index), 0.1),
    )
    with pytest.raises(ValueError, match=message):
        PanelProbit.from_formula(formula, data)


def test_shared_input_checks_apply(data):
    with pytest.raises(ValueError, match="two-level"):
        PanelLogit.from_formula(FORMULA, data.reset_index())
    with pytest.raises(ValueError, match="missing='drop'"):
        PanelLogit(data["y"], data[["x"]].shift(), missing="raise")
    with pytest.raises(ValueError, match="but entity_effects is False"):
        PanelLogit.from_formula(FORMULA, data, entity_effects=False)
    with pytest.raises(ValueError, match="pooled model use statsmodels' Logit"):
        PanelLogit(data["y"], data[["x"]], entity_effects=False)


@KINDS
@pytest.mark.parametrize(
    ("terms", "blamed"),
    [
        ("x + complete", "by 'complete'. "),
        ("x + rare + z", "by 'rare'. "),
        ("x + z + masked", "by a combination of 'z', 'masked'. "),
        (
            "x + trending + TimeEffects",
            "combination of 'trending' and the time effects",
        ),
    ],
)
def test_separation(movers, kind, terms, blamed):
    rare = movers["y"] * (np.arange(len(movers)) < 12)
    frame = movers.assign(
        complete=movers.groupby("id")["x"].transform("mean") - movers["y"],
        rare=rare,
        masked=rare + 3 * movers["z"],
        trending=rare + 2 * movers.index.get_level_values("year"),
    )
    with pytest.raises(ValueError, match=f"Separation: .*{blamed}"):
        kind.from_formula(f"y ~ {terms} + EntityEffects", frame).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bias_correction": "analytic"}, "Did you mean 'analytical'"),
        ({"bias_correction": True}, "Choose from 'bootstrap', .* and False"),
        ({"bias_correction": "jackknife", "k": 2}, "not use the option 'k'. It has no"),
        ({"rep": 10}, "Did you mean 'reps'"),
        ({"k": 0}, "k must be an integer of at least 1"),
        ({"k": 2.5}, "k must be an integer"),
        ({"reps": 1}, "reps must be an integer of at least 2"),
        ({"reps": 18, "double_bootstrap": True}, "reps must be .* at least 19"),
        ({"hessian": "fisher"}, "Unknown hessian"),
        ({"truncation": 0}, "truncation must be positive"),
        ({"truncation": np.nan}, "truncation must be a number"),
        ({"double_bootstrap": "yes"}, "must be True or False"),
        ({"inner_reps": 50}, "only with double_bootstrap=True"),
        ({"inner_reps": 1, "double_bootstrap": True}, "inner_reps must be"),
        ({"k": None, "double_bootstrap": True}, "needs a number of steps"),
        ({"k": None, "hessian": "expected"}, "hessian is not used with k=None"),
        ({"cov_type": "shac"}, "does not serve the method 'ml', .* 'expected'"),
        ({"cov_type": "unadjusted"}, "does not serve"),
        ({"cov_type": "robust", "double_bootstrap": True}, "draws independent"),
        ({"cov_kwds": {"k": 2}, "k": 3}, "Give it once"),
        ({"maxiter": 0}, "maxiter must be"),
        ({"rng": -1}, "rng must be"),
        ({"n_jobs": 0}, "n_jobs cannot be 0"),
    ],
)
def test_bad_fit_options(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.fit(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": "all"}, "Choose from 'overall', 'mean'"),
        ({"method": "eyex"}, "Choose from 'dydx'"),
        ({"count": True}, "count=True is not available"),
        ({"dummy": "no"}, "dummy must be True or False"),
        ({"atexog": {"xx": 1}}, "not a regressor. Did you mean 'x'"),
        ({"atexog": {3: 1}}, "names 3, which is not a regressor"),
        ({"atexog": {"x": np.nan}}, "needs a finite number for 'x'"),
        ({"atexog": {"x": 1, 0: 2}}, "sets 'x' twice"),
        ({"atexog": [1, 2, 3]}, "atexog must map"),
    ],
)
def test_bad_margeff_options(model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(False).get_margeff(**options)


def test_bad_predictions(model, data):
    result = model.fit(False)
    with pytest.raises(ValueError, match=r"no effect for 'P00'.*which='regressors'"):
        result.predict(data.rename(str.upper, level="id"))
    with pytest.raises(ValueError, match="predict names 'id', which is not in the"):
        result.predict(data.reset_index(drop=True))
    with pytest.raises(ValueError, match="Unknown which"):
        result.predict(which="prob")
    with pytest.raises(TypeError, match="Call predict on the fit"):
        result.get_margeff().predict()


def test_jackknife_says_which_period_it_needs(data, movers):
    def jackknife(terms, frame):
        PanelProbit.from_formula(f"y ~ {terms} + EntityEffects", frame).fit("jackknife")

    with pytest.raises(ValueError, match=r"period 2001 .* not identified \('C\(year\)"):
        jackknife("x + C(year)", data)
    with pytest.raises(ValueError, match="2001 no entity's outcome varies"):
        jackknife("x", data.query("year < 2003"))
    nearly = movers["y"].astype(float)
    nearly[nearly.idxmin()] = 2
    with pytest.raises(ValueError, match=r"the outcome is separated \('nearly'\)"):
        jackknife("nearly", movers.assign(nearly=nearly))


def test_singular_information(model, monkeypatch):
    def singular(*args):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(binary_inference, "precision_at", singular)
    with pytest.raises(ValueError, match="information matrix is singular"):
        model.fit(False)


def test_iteration_limit(model):
    with pytest.warns(ConvergenceWarning, match="not maximized in 1 steps"):
        result = model.fit(False, maxiter=1)
    assert not result.converged and "No (1 steps)" in str(result.summary())
    assert "not maximized" in result.get_margeff().notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 1}, "One Newton step removes little"),
        ({"truncation": 0.3}, r"\d+ of 20 draws had no estimate or moved beyond"),
    ],
)
def test_doubtful_bootstraps(model, options, message):
    with pytest.warns(InferenceWarning, match=message) as caught:
        result = model.fit(reps=20, **options)
    assert str(caught[0].message) in result.notes


def test_truncated_draws_count_as_extreme_in_the_double_bootstrap(model):
    with pytest.warns(InferenceWarning) as caught:
        result = model.fit(reps=20, truncation=0.3, double_bootstrap=True, inner_reps=2)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "of 40 inner draws" in messages and "count as extreme" in messages
    assert (result.pvalues > 1 / 21).all()


def test_separated_draws_of_the_full_bootstrap_are_counted(movers):
    rare = np.arange(len(movers)) < 3
    model = PanelLogit(movers["y"], movers[["x"]].assign(rare=rare * 1.0))
    with pytest.warns(InferenceWarning, match="draws had no estimate"):
        assert np.isfinite(model.fit(k=None, reps=8).params).all()


def test_two_periods_and_lagged_outcomes_warn(data):
    with pytest.warns(InferenceWarning) as caught:
        simulate.kim_binary(5000, 2, rng=0).model().fit(reps=10, k=3)
    assert "2.00 periods on average" in str(caught[0].message)
    assert "changes 'x' by well over half" in str(caught[1].message)
    dynamic = data.assign(before=data.groupby("id")["y"].shift())
    with pytest.warns(InferenceWarning, match="'before' is the lagged outcome"):
        PanelProbit(dynamic["y"], dynamic[["x", "before"]]).fit("analytical")


@KINDS
def test_an_exactly_predicted_entity_sways_only_the_analytical_correction(movers, kind):
    first = movers.index.get_level_values("id") == movers.index[0][0]
    far = movers["x"].mask(first, 15 * movers["y"])
    model = kind(movers["y"], far)
    with pytest.warns(InferenceWarning) as caught:
        model.fit("analytical")
    assert "outcomes of 1 entities almost exactly" in str(caught[-1].message)
    result, expected = model.fit(), kind(movers["y"][~first], far[~first]).fit()
    error = np.hypot(result.simulation_error, expected.simulation_error)
    assert (abs(result.params - expected.params) < 4 * error).all()
