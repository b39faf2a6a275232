"""Against Kripfganz and Sarafidis's (2025) tables, IV2SLS and their equations."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

from ifepanel import InferenceWarning, PanelIV, simulate
from tests.support import assert_same

FORMULA = "y ~ [x ~ z1 + z2] + EntityEffects"
DATA = simulate.instrumented(40, 14, rng=0).data
GAPS = DATA.sample(frac=0.85, random_state=0).sort_index()
OWN = ["INTEREST", "CAR", "SIZE", "BUFFER", "PROFIT", "QUALITY", "LIQUIDITY"]


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("name", ["banks", "banks_spatial", "banks_spatial_mg"])
def test_the_bank_tables(shared_csv, shared_json, name):
    peer = shared_json("reference_awz_cce_iv.json")["C"]["cases"][name]["peer"]
    data = shared_csv("banks.csv", index_col=["ID", "TIME"]).astype("f4").astype(float)
    terms, instruments = ["lag(NPL)", "INEFF", *OWN[1:], "EntityEffects"], OWN
    if spatial := "spatial" in name:
        pairs = shared_csv("banks_neighbours.csv")
        weights = pd.crosstab(pairs["ID"], pairs["neighbour"]) / 18
        weights = weights.reindex(columns=weights.index, fill_value=0)
        for column in [*OWN, "NPL"]:
            data[f"W{column}"] = (weights @ data[column].unstack()).stack()
        terms, instruments = [*terms, "WNPL"], OWN + [f"W{c}" for c in OWN]
    model = PanelIV.from_formula(
        "NPL ~ " + " + ".join(terms),
        data,
        instruments=instruments,
        instrument_lags=1,
        standardize=True,
        factor_instruments=OWN,
    )
    group = {"method": "mean_group", "unidentified": "zero"}
    result = model.fit(**group if name.endswith("mg") else {})
    found = {
        "nobs": result.nobs,
        "n_instruments": len(result.instruments),
        "factors_x": result.n_instrument_factors,
        "factors_u": result.n_factors,
        "coef": result.params,
        "se": result.bse,
        "const": result.intercept,
        "const_se": result.intercept_se,
        "sigma_f": result.sigma_f,
        "sigma_e": result.sigma_e,
        "J": result.j_stat.statistic,
        "J_df": len(result.instruments) - len(result.params),
        "J_p": result.j_stat.pvalue,
    }
    for key, printed in peer.items():
        # Stata prints seven digits, and J and the second table have fewer.
        digits = 5e-4 if not spatial else 5e-5 if "J" in key else 5e-7
        assert_allclose(found[key], printed, 1e-7, digits, err_msg=key)


@pytest.mark.parametrize("data", [DATA, GAPS])
def test_without_factors_it_is_iv2sls(data):
    within = data - data.groupby(level=0).transform("mean")
    peer = IV2SLS.from_formula("y ~ z2 + [x ~ z1]", within).fit(
        cov_type="clustered", clusters=pd.Series(data.index.codes[0], data.index)
    )
    none = {"n_factors": 0, "n_instrument_factors": 0}
    model = PanelIV.from_formula("y ~ z2 + [x ~ z1] + EntityEffects", data, **none)
    parts = data["y"], data[["z2"]], data[["x"]], data[["z1"]]
    for result in (model.fit(), PanelIV(*parts, entity_effects=True, **none).fit()):
        assert_allclose(result.params, peer.params)
        assert_allclose(result.bse, peer.std_errors)
        f = peer.first_stage.diagnostics.loc["x", ["f.stat", "partial.rsquared"]]
        assert_allclose(result.first_stage.loc["x"], f.astype(float))
        assert "no more instruments" in result.j_stat.invalid


def em_factors(grid, count):
    """Of rows with their own levels, by filling the gaps again and again."""
    fit = np.zeros(grid.shape)
    for _ in range(3000):
        filled = np.where(np.isnan(grid), fit, grid)
        level = filled.mean(axis=1, keepdims=True)
        factors = np.linalg.eigh((filled - level).T @ (filled - level))[1][:, -count:]
        fit = level + (filled - level) @ factors @ factors.T
    return factors


def purged(grid, factors):
    h, result = np.c_[np.ones(len(factors)), factors], grid.copy()
    for row in result.reshape(-1, len(h)):
        seen = ~np.isnan(row)
        row[seen] -= h[seen] @ np.linalg.lstsq(h[seen], row[seen], rcond=None)[0]
    return result


@pytest.mark.parametrize("data", [DATA, GAPS])
def test_the_two_stages_literally(data):
    grids = np.array([data[name].unstack() for name in ("y", "x", "z1", "z2")])
    y, x = purged(grids[:2], np.zeros((14, 0)))
    z = purged(grids[2:], em_factors(np.vstack(grids[2:]), 2))

    def moment(a, b):
        return np.nansum(a * b, axis=(1, 2))

    first = np.linalg.solve([moment(z, v) for v in z], moment(z, x))
    u = y - x * (first @ moment(z, y)) / (first @ moment(z, x))
    z = purged(z, em_factors(u, 2))
    sums = np.nansum(z * u, axis=2)
    weight, a, c = np.linalg.inv(sums @ sums.T), moment(z, x), moment(z, y)
    slope = (a @ weight @ c) / (a @ weight @ a)
    model = PanelIV.from_formula(FORMULA, data, n_factors=2, n_instrument_factors=2)
    result = model.fit()
    assert_allclose(result.params, slope, 1e-6)
    assert_allclose(result.bse, (a @ weight @ a) ** -0.5, 1e-6)
    slack = c - a * slope
    assert_allclose(result.j_stat.statistic, slack @ weight @ slack, 1e-4)


def test_lags_of_instruments_without_factors_are_lagged_columns():
    none = {"n_factors": 0, "n_instrument_factors": 0}
    written = "y ~ [x ~ z1 + lag(z1)] + EntityEffects"
    short = written.replace(" + lag(z1)", "")
    result = PanelIV.from_formula(short, GAPS, instrument_lags=1, **none).fit()
    assert_same(result, PanelIV.from_formula(written, GAPS, **none).fit())


def test_weak_instruments_warn_and_invalid_ones_fail_the_j_test():
    with pytest.warns(InferenceWarning, match="weak for 'x'"):
        simulate.instrumented(strength=0, rng=0).model().fit()
    data = simulate.instrumented(rng=0).data
    spoilt = data.assign(z2=data["z2"] + data["y"] - data["x"])
    assert PanelIV.from_formula(FORMULA, spoilt).fit().j_stat.pvalue < 1e-4


@pytest.mark.filterwarnings("ignore::ifepanel.DataWarning")
@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("[x + z2 ~ z1]", {}, "2 regressors and only 1"),
        ("[x + z2 ~ z1 + I(2 * z1)]", {}, "2 regressors and only 1"),
        ("[x ~ x + z1]", {}, "'x' is endogenous"),
        ("[x ~ z1]", {"instruments": "z2"}, "not both"),
        ("[x ~ z1]", {"instrument_lags": 14}, "Lower instrument_lags"),
        ("[x ~ z1]", {"n_factors": 14}, "n_factors must be"),
        ("[x ~ z1]", {"factor_instruments": "z9"}, "Unknown instrument"),
    ],
)
def test_bad_models_are_refused(terms, options, message):
    with pytest.raises(ValueError, match=message):
        PanelIV.from_formula(f"y ~ {terms} + EntityEffects", DATA, **options).fit()


def test_a_placebo_moves_the_instruments_too():
    table = PanelIV.from_formula(FORMULA, DATA).placebo("x", 40)
    assert table["rejection_rate"].max() < 0.25
    assert table["interval_length"].max() < 1


def test_notes_on_independence_and_on_a_ready_made_lag():
    data = DATA.assign(before=DATA["y"].groupby(level=0).shift())
    model = PanelIV.from_formula(FORMULA + " + before", data, standardize=True)
    notes = " ".join(model.fit().notes)
    assert "'cluster_cs' does not" in notes
    assert "'before' is its own instrument" in notes


def test_an_instrument_cannot_take_a_regressors_name():
    data = simulate.instrumented(30, 12, rng=0).data
    with pytest.raises(ValueError, match="Two different variables are named 'z1'"):
        PanelIV(data["y"], data["z1"], data["x"], data["z2"].rename("z1"))


def test_the_intercept_is_that_of_the_table():
    data = simulate.instrumented(30, 10, rng=0).data
    result = PanelIV.from_formula(
        "y ~ 1 + [x ~ z1]", data, n_factors=0, n_instrument_factors=0
    ).fit()
    assert_allclose(result.intercept, result.params["Intercept"])
    assert_allclose(result.intercept_se, result.bse["Intercept"])
