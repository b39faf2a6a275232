"""Time effects, weights and counts: against R's numbers and models with dummies."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ifepanel
from ifepanel import InferenceWarning, PanelLogit, PanelPoisson, PanelProbit
from ifepanel._estimators.nonlinear import effects, elimination
from ifepanel._estimators.nonlinear.corrections.analytical import _expansion
from ifepanel._estimators.nonlinear.identification import redundant_columns
from ifepanel._estimators.nonlinear.sample import Parameters
from tests.estimators.nonlinear.literal import random_sample

BOTH = " + EntityEffects + TimeEffects"
MODELS = {"probit": PanelProbit, "logit": PanelLogit, "poisson": PanelPoisson}
PEERS = {
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "logit": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}


def panel(name="poisson", n=40, t=8, seed=0, kept=0.9):
    rng = np.random.default_rng(seed)
    i, s = np.divmod(np.arange(n * t), t)
    common = rng.normal(0, 0.5, n)[i] + rng.normal(0, 0.4, t)[s]
    x, z, o = rng.normal(size=(3, n * t)) + common
    mean = PEERS[name].link.inverse(0.5 * x - 0.3 * z + common)
    y = rng.poisson(mean) if name == "poisson" else 1 * (rng.random(n * t) < mean)
    columns = {"y": y, "x": x, "z": z, "o": o / 3, "w": rng.uniform(0.3, 3, n * t)}
    frame = pd.DataFrame(columns | {"i": i, "t": s})[rng.random(n * t) < kept]
    return frame.set_index(["i", "t"])


def in_fit(result, data):
    return data[np.isfinite(result.fittedvalues)].reset_index()


@pytest.fixture
def case(shared_csv, shared_json):
    def read(name):
        recorded = shared_json("reference_counterfactual_glm.json")["E"][name]
        spec = recorded["spec"]
        data = shared_csv(spec["data"], index_col=spec["index"]).sort_index()
        if spec.get("L"):
            data = data.assign(LAG=data.groupby("ID")["LFP"].shift())
        return MODELS[spec["family"]].from_formula(spec["formula"], data), recorded

    return read


@pytest.mark.parametrize(
    "name", ["psid_logit_twoway", "psid_probit_twoway", "psid_probit_dynamic_L1"]
)
def test_alpaca(case, name):
    model, recorded = case(name)
    plain = model.fit(False)
    corrected = model.fit("analytical", lags=recorded["spec"]["L"])
    assert plain.nobs == recorded["nobs_used"]
    assert_allclose(plain.deviance, recorded["deviance"], 1e-8)
    margins = plain.get_margeff(dummy=True)
    for found, part, key in [
        (plain.params, "uncorrected", "coef"),
        (plain.bse, "uncorrected", "se"),
        (margins.params, "uncorrected", "ape"),
        (margins.bse, "uncorrected", "ape_se"),
        (corrected.params, "analytical", "coef"),
        (corrected.bse, "analytical", "se"),
        (
            corrected.get_margeff(dummy=True).params,
            "analytical",
            "ape_bias_over_all_rows",
        ),
    ]:
        assert_allclose(found, recorded[part][key], 1e-6, 1e-7, err_msg=key)
    if "split_jackknife" in recorded:
        split = model.fit("split_jackknife").params
        assert_allclose(split, recorded["split_jackknife"]["coef"], 1e-6)


def test_fixest(case):
    model, recorded = case("patents_poisson_twoway")
    result = model.fit()
    assert result.nobs == recorded["nobs_used"]
    assert_allclose(result.params, recorded["coef"], 1e-8)
    assert_allclose(result.bse, recorded["se_cluster_entity"], 1e-7)
    assert_allclose(model.fit(cov_type="robust").bse, recorded["se_white"], 1e-7)
    with pytest.warns(InferenceWarning, match="variance is 3 times its mean"):
        information = model.fit(cov_type="expected")
    assert_allclose(information.bse, recorded["se_information"], 1e-7)
    assert_allclose(
        [result.deviance, result.llf], [recorded["deviance"], recorded["loglik"]], 1e-8
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("shape", [(40, 8), (7, 45)])
@pytest.mark.parametrize("time", [False, True])
@pytest.mark.filterwarnings("ignore:cov_type not fully")
def test_weights_against_statsmodels(name, shape, time):
    data = panel(name, *shape)
    offset = {"offset": "o"} if name == "poisson" else {}
    result = (
        MODELS[name]
        .from_formula(
            "y ~ x + z + EntityEffects", data, time_effects=time, weights="w", **offset
        )
        .fit(False, cov_type="robust")
    )
    used = in_fit(result, data)
    peer = smf.glm(
        "y ~ x + z + C(i)" + " + C(t)" * time,
        used,
        family=PEERS[name],
        var_weights=used["w"],
        offset=used["o"] if offset else None,
    ).fit(tol=1e-13)
    assert_allclose(result.params, peer.params[-2:], 1e-6)
    scores = peer.model.score_obs(peer.params.to_numpy(), scale=1)
    bread = np.linalg.inv(peer.model.hessian(peer.params.to_numpy(), scale=1))
    assert_allclose(result.bse, np.linalg.norm(scores @ bread, axis=0)[-2:], 1e-5)
    assert_allclose(
        result.predict()[np.isfinite(result.fittedvalues)], peer.mu, 1e-5, 1e-8
    )
    assert_allclose(result.predict(data), result.predict())
    assert result.df_resid == peer.df_resid
    slopes = PEERS[name].link.inverse_deriv(peer.predict(which="linear"))
    average = used["w"] @ slopes / data["w"].sum()
    assert_allclose(result.get_margeff().params, average * result.params, 1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_whole_weights_of_entities_repeat_them(name):
    data = panel(name)
    twice = data.index.get_level_values(0) % 3 == 0
    repeated = pd.concat([data, data[twice].rename(lambda i: i + 99, level=0)])
    formula = "y ~ x + z + EntityEffects"
    weighted = MODELS[name].from_formula(
        formula, data.assign(w=7 + 7 * twice), weights="w"
    )
    models = weighted, MODELS[name].from_formula(formula, repeated)
    found, expected = (m.fit("analytical", lags=1) for m in models)
    assert_allclose(found.params, expected.params)
    for at in ("overall", "mean"):
        assert_allclose(found.get_margeff(at).params, expected.get_margeff(at).params)


def test_the_weighted_bias_is_the_mean_score_of_a_long_entity():
    """Over all outcomes of two groups of 100 rows, with an effect fitted to each."""
    x, w = np.array([-1.0, 1.5]), np.array([0.3, 1.7])
    sample = random_sample(0, n_entities=1, n_periods=200, share_kept=1)
    sample = replace(sample, exog=x.repeat(100)[:, None], weights=w.repeat(100))
    terms = _expansion(sample, Parameters(np.array([0.5]), np.zeros(1)), 0)
    ones = np.indices((101, 101)).reshape(2, -1).T[1:-1]
    index = np.tile(x / 2, (len(ones), 1))
    chances = stats.binom.pmf(ones, 100, stats.norm.cdf(index)).prod(axis=1)
    for _ in range(20):
        cdf, pdf = stats.norm.cdf(index), stats.norm.pdf(index)
        scores = (ones - 100 * cdf) * pdf / cdf / (1 - cdf)
        index += np.clip(scores @ w / (100 * pdf**2 / cdf / (1 - cdf) @ w), -0.1, 0.1)[
            :, None
        ]
    centered = sample.exog - terms.information.means
    assert_allclose(terms.score_bias @ centered, chances @ scores @ (w * x), 0.02)


@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
@pytest.mark.parametrize(
    "settings",
    [
        {"_GRID_PER_ROW": 99},
        {"_GRID_PER_ROW": 0},
        {"_GRID_PER_ROW": 99, "_SHORT_SIDE": 0},
        {"_GRID_PER_ROW": 99, "_SHORT_SIDE": 0, "_ITERATIONS": 1},
        {"_GRID_PER_ROW": 0, "_SHORT_SIDE": 0},
        {
            "_GRID_PER_ROW": 0,
            "_SHORT_SIDE": 0,
            "_LARGEST_DENSE_SIDE": 0,
            "_ITERATIONS": 1,
        },
    ],
)
def test_every_solver_projects_on_the_dummies(shape, settings, monkeypatch):
    for name, value in settings.items():
        monkeypatch.setattr(elimination, name, value)
    rng, (i, t) = np.random.default_rng(1), np.indices(shape).reshape(2, -1)
    kept = (i % 2 == t % 2) & (rng.random(len(i)) < 0.9)
    both = effects.EffectDummies(i[kept], t[kept])
    weights, values = rng.random((2, kept.sum(), 3))
    found = both.solver(weights)(both.totals(weights * values).T[:, None])[:, 0]
    dummies = np.hstack([np.eye(shape[0])[i[kept]], np.eye(shape[1])[t[kept], 2:]])
    assert both.rank == dummies.shape[1]
    for own, w, v in zip(found, np.sqrt(weights.T), values.T, strict=True):
        expected = np.linalg.lstsq(dummies * w[:, None], v * w, rcond=None)[0]
        assert_allclose(own, np.insert(expected, shape[0], [0, 0]), atol=1e-9)


@pytest.mark.parametrize("scale", [1e-12, 0.37, 1e15])
def test_the_unit_of_a_poisson_outcome_does_not_matter(scale):
    data = panel()
    found, expected = (
        PanelPoisson.from_formula("y ~ x + z" + BOTH, d).fit()
        for d in (data.assign(y=data["y"] * scale), data)
    )
    assert found.converged
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], 1e-9)


def test_poisson_has_no_bias_without_feedback():
    model = PanelPoisson.from_formula("y ~ x + z" + BOTH, panel())
    plain, analytical = model.fit(), model.fit("analytical")
    assert_allclose(analytical.params, plain.params, 1e-9)
    assert_allclose(analytical.get_margeff().params, plain.get_margeff().params, 1e-9)
    assert "assumes independent outcomes" in " ".join(analytical.notes)
    assert "assumes independent" not in " ".join(model.fit("split_jackknife").notes)
    two, full = (model.fit("bootstrap", k=k, reps=50) for k in (2, None))
    for a, b in ((two, full), (two.get_margeff(), full.get_margeff())):
        assert (abs(a.params - b.params) < 0.1 * a.bse).all()
    assert (abs(full.params - plain.params) < 4 * full.simulation_error).all()


def test_lags_remove_most_of_the_bias_of_a_dynamic_count():
    rng, y = np.random.default_rng(0), np.ones((3000, 31))
    levels = rng.normal(0.3, 0.3, 3000)
    for t in range(1, 31):
        y[:, t] = rng.poisson(np.exp(levels + 0.4 * np.log1p(y[:, t - 1])))
    data = pd.DataFrame(y[:, 15:]).stack().to_frame("y")
    model = PanelPoisson.from_formula("y ~ np.log1p(lag(y)) + EntityEffects", data)
    with pytest.warns(InferenceWarning, match="lagged outcome"):
        bias = model.fit().params.item() - 0.4
    assert bias < -0.06
    for result in (model.fit("analytical", lags=2), model.fit("split_jackknife")):
        assert abs(result.params.item() - 0.4) < abs(bias) / 3


@pytest.mark.parametrize("time", [False, True])
def test_split_jackknife_of_averages(time):
    data = panel("logit", 60, 12, kept=1)
    i, t = (data.index.get_level_values(k) for k in (0, 1))

    def average(rows, correction=False):
        model = PanelLogit(rows["y"], rows[["x"]], time_effects=time)
        return model.fit(correction).get_margeff().params

    halves = [t < 6, t >= 6] + [i < 30, i >= 30] * time
    expected = (2 + time) * average(data) - sum(average(data[h]) for h in halves) / 2
    assert_allclose(average(data, "split_jackknife"), expected)


def test_periods_and_entities_at_a_bound_are_set_aside_in_turn():
    data = panel("logit", kept=1)
    i, t = (data.index.get_level_values(k) for k in (0, 1))
    data["y"] = np.select([i == 0, t == 3, i == 1], [0, 1, 0], data["y"])
    result = PanelLogit.from_formula("y ~ x" + BOTH, data).fit("analytical")
    expected = PanelLogit.from_formula("y ~ x" + BOTH, data[t != 3]).fit("analytical")
    assert_allclose(result.params, expected.params)
    assert "the period(s) 3" in " ".join(result.notes)
    aside = (i < 2) | (t == 3)
    assert (result.predict(data)[aside] == data["y"][aside]).all()


def is_separated(sample):
    """The linear programme with a variable for every effect."""
    design = np.hstack([sample.exog, sample.effects.adder.T.toarray()])
    bound = (sample.outcome == 0) | (sample.outcome == sample.family.largest)
    signed = (design * np.where(sample.outcome > 0, 1, -1)[:, None])[bound]
    zeros = np.zeros(len(design))
    found = optimize.linprog(
        -signed.sum(0), -signed, zeros[bound], design[~bound], zeros[~bound], (-1, 1)
    )
    return -found.fun > 1e-7


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("short_side", [0, 200])
def test_separation_agrees_with_the_linear_programme(name, short_side, monkeypatch):
    monkeypatch.setattr(elimination, "_SHORT_SIDE", short_side)
    verdicts = []
    for seed in range(50):
        data = panel(name, *((6, 4) if name == "poisson" else (10, 6)), seed, 0.75)
        data["d"] = 1 * (data["z"] > 1)
        try:
            model = MODELS[name].from_formula("y ~ x + d" + BOTH, data)
        except ValueError:
            continue
        assert not redundant_columns(model._panel.sample)
        verdicts.append(is_separated(model._panel.sample))
        if verdicts[-1]:
            with pytest.raises(ValueError, match="Separation"):
                model.fit(False)
        else:
            assert model.fit(False).converged, seed
    assert 5 < sum(verdicts) < len(verdicts) - 5


def test_poisson_errors():
    data = panel()

    def fit(formula="y ~ x", correction=False, **options):
        model = PanelPoisson.from_formula(formula + BOTH, data, **options)
        return model.fit(correction)

    data["rare"] = 1 * ((data["y"] == 0) & (data["z"] > 1))
    data["ratio"] = data["y"] / 3
    for message, call in {
        "must be non-negative": lambda: fit("x ~ z"),
        "predicted exactly by 'rare'": lambda: fit("y ~ x + rare"),
        "exposure must be positive": lambda: fit(exposure="x"),
        "offset must be one numeric column": lambda: fit(offset="x + z"),
        "not a count": lambda: fit("ratio ~ x", "bootstrap"),
        "Pass offset= to predict": lambda: fit(offset="np.log(w)").predict(data),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    late = panel(n=90, t=12, kept=1).query("i % 4 * 3 <= t <= i % 4 * 3 + 3")
    with pytest.raises(ValueError, match="spells overlap too little"):
        PanelPoisson(late["y"], late[["x"]]).fit("split_jackknife")


def test_exposure_and_saving():
    data, file = panel(), io.BytesIO()
    result = PanelPoisson.from_formula("y ~ x" + BOTH, data, exposure="w").fit()
    same = PanelPoisson.from_formula("y ~ x" + BOTH, data, offset="np.log(w)")
    assert_allclose(result.params, same.fit().params)
    result.save(file, remove_data=True)
    loaded = ifepanel.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary) == str(result.summary)
    assert_allclose(loaded.predict(data), data["y"] - result.resid, atol=1e-12)
    for message, given in {
        "Pass exposure=": {"offset": np.log(data["w"])},
        "no column of the new data": {"exposure": "ww"},
        "lacks some rows": {"exposure": data["w"].reset_index(drop=True)},
    }.items():
        with pytest.raises(ValueError, match=message):
            loaded.predict(data, **given)


def test_an_offset_is_not_taken_for_the_column_that_it_is_named_after():
    data = panel()
    logs = np.log(data["w"])
    for model in (
        PanelPoisson(data["y"], data[["x"]], offset=logs),
        PanelPoisson.from_formula("y ~ x" + BOTH, data, offset=logs),
    ):
        result = model.fit()
        with pytest.raises(ValueError, match="Pass offset="):
            result.predict(data)
        assert_allclose(result.predict(data, offset=logs[::-1]), result.predict())


@pytest.mark.parametrize("given", [{"exposure": "w"}, {"offset": "np.log(w)"}])
def test_a_variable_in_the_offset_has_no_total_effect(given):
    model = PanelPoisson.from_formula("y ~ x + np.log(w)" + BOTH, panel(), **given)
    margins = model.fit().get_margeff(total=True)
    assert list(margins.params.index) == ["x"]
    assert "'w' is left out: it also enters the" in " ".join(margins.notes)


@pytest.mark.filterwarnings("ignore:cov_type not fully")
def test_poisson_averages_have_the_whole_sandwich():
    data = panel()
    data["y"] *= np.random.default_rng(0).gamma(2, 0.5, len(data))
    result = PanelPoisson.from_formula("y ~ x + z" + BOTH, data).fit(cov_type="robust")
    used = in_fit(result, data)
    peer = smf.glm("y ~ C(i) + C(t) + x + z", used, family=PEERS["poisson"])
    expected = peer.fit(cov_type="HC0").get_margeff().margeff_se[-2:]
    assert_allclose(result.get_margeff().bse * len(data), expected * len(used), 1e-6)


def test_the_bootstrap_leaves_fitted_counts_at_their_total():
    data = panel()
    result = PanelPoisson.from_formula("y ~ x" + BOTH, data).fit("bootstrap", reps=20)
    assert_allclose(result.predict().sum(), data["y"].sum())


def test_unlinked_entities_and_periods_have_no_prediction():
    data, file = panel(kept=1), io.BytesIO()
    linked = data.eval("(i < 20) == (t < 4)")
    result = PanelPoisson.from_formula("y ~ x" + BOTH, data[linked]).fit()
    result.save(file, remove_data=True)
    found = ifepanel.load(io.BytesIO(file.getvalue())).predict(data)
    assert_allclose(found[linked], result.predict())
    assert not (found[~linked] > 0).any()


def test_the_split_jackknife_checks_that_it_halves_the_spells():
    def fit(rows):
        data = panel(n=60, t=20, kept=1).query(rows)
        return PanelPoisson(data["y"], data[["x"]]).fit("split_jackknife")

    assert "leaves roughly" not in " ".join(fit("t < 5 and (i + t) % 7 > 0").notes)
    with pytest.warns(InferenceWarning, match="leaves roughly 62% of the bias"):
        fit("i % 3 * 5 <= t < i % 3 * 5 + 10")
    with pytest.raises(ValueError, match="spells overlap too little"):
        fit("i % 2 * 9 <= t < i % 2 * 9 + 11")
