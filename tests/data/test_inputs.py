"""Panels as people have them: each gives the clean result or an error with the fix."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ifepanel import DataWarning, PanelCCE, PanelIFE
from tests.support import TWO_WAY, assert_same, line_distances, make_panel, model

DATA = make_panel(12, 12)
FLAT = DATA.reset_index()
YEARS = np.arange(2001, 2013)
KEYS = {"entity": "id", "time": "year"}


def fit(data=DATA, formula=TWO_WAY, n_factors=1, **options):
    """A fit that depends on the order of the periods and on their gaps."""
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    result = model(data, formula, n_factors, **options).fit(
        bandwidth=1, bias_bandwidth=2, bias_correction=["shac", "serial"]
    )
    if before is not None:
        pd.testing.assert_frame_equal(data, before)
    return result


def with_times(labels, data=FLAT):
    return data.assign(year=pd.Index(labels).take(data["year"] - 2001))


CLEAN = fit()


@pytest.mark.parametrize(
    "data", [FLAT, FLAT.set_index("id"), FLAT.set_index(["id", "year", "group"])]
)
def test_an_index_that_is_not_two_levels(data):
    with pytest.raises(ValueError, match=r"entity=.*time=.*set_index"):
        fit(data)
    assert_same(fit(data, **KEYS), CLEAN)


@pytest.mark.parametrize("level", ["id", "year"])
def test_a_missing_label(level):
    data = FLAT.assign(**{level: FLAT[level].where(FLAT.index != 7)})
    for frame, keys in ((data, KEYS), (data.set_index(["id", "year"]), {})):
        with pytest.raises(ValueError, match=f"level '{level}' is missing"):
            fit(frame, **keys)


def test_repeated_pairs():
    with pytest.raises(ValueError, match=r"repeated: \('e000', 2004\)"):
        fit(pd.concat([DATA, DATA.iloc[[3]]]))


def test_unused_levels_and_categories_after_a_filter():
    larger = make_panel(14, 13).assign(
        group=lambda d: pd.Categorical(d["group"], range(-1, 5))
    )
    kept = larger.query("id != 'e004' and year < 2013")
    clean = kept.reset_index().astype({"group": int})
    formula = TWO_WAY + " + 1 + C(group)"
    assert_same(fit(kept, formula), fit(clean, formula, **KEYS))


TIMES = {
    "floats": YEARS.astype(float),
    "five-yearly": YEARS * 5,
    "quarters as floats": 2000 + np.arange(12) / 4,
    "yyyymm": [200107 + k + 88 * (k > 5) for k in range(12)],
    "yyyyq": [20011 + k % 4 + 10 * (k // 4) for k in range(12)],
    "yyyyqq": [200101 + k % 4 + 100 * (k // 4) for k in range(12)],
    "yyyy.q": [2001.1 + k % 4 / 10 + k // 4 for k in range(12)],
    "yyyy.mm": [2001.07 + k / 100 + 0.88 * (k > 5) for k in range(12)],
    "yyyyww": [200147 + k + 48 * (k > 5) for k in range(12)],
    "day counts": [15_000 + round(365.25 * k) for k in range(12)],
    "fiscal years": pd.date_range(
        "2001-12-20", periods=12, freq=pd.offsets.FY5253(weekday=5, startingMonth=12)
    ),
    "year ends": pd.date_range("2001", periods=12, freq="YE"),
    "month ends": pd.date_range("2001", periods=12, freq="ME"),
    "business month ends": pd.date_range("2001", periods=12, freq="BME"),
    "business days": pd.bdate_range("2001-01-03", periods=12),
    "weeks": pd.date_range("2001", periods=12, freq="W"),
    "zoned days": pd.date_range("2021-03-22", periods=12, tz="Europe/Paris"),
    "hours": pd.date_range("2021-03-28", periods=12, freq="h", tz="Europe/Paris"),
    "dates": pd.date_range("2001", periods=12, freq="QS").date,
    "periods": pd.period_range("2001Q3", periods=12, freq="Q"),
    "ordered": pd.Categorical(list("lkjihgfedcba"), list("lkjihgfedcba"), ordered=True),
    "digits": [str(k) for k in range(1, 13)],
    "iso": pd.date_range("2001-06", periods=12, freq="MS").strftime("%Y-%m-%d"),
    "slashes": pd.date_range("2001", periods=12, freq="MS").strftime("%Y/%m/%d"),
    "stata months": [f"2001m{k}" for k in range(1, 13)],
}


@pytest.mark.parametrize("kind", TIMES)
def test_every_kind_of_time_label_and_a_gap_in_it(kind):
    assert_same(
        fit(with_times(TIMES[kind]).sample(frac=1, random_state=0), **KEYS), CLEAN
    )
    gap = FLAT.query("year != 2006")
    assert_same(fit(with_times(TIMES[kind], gap), **KEYS), fit(gap, **KEYS))


def test_a_gap_is_not_closed():
    gap = FLAT.query("year != 2006")
    closed = gap.assign(year=gap["year"] - (gap["year"] > 2006))
    assert "1 period(s) empty, first between 2005 and 2007" in " ".join(
        fit(gap, **KEYS).notes
    )
    assert abs(fit(gap, **KEYS).bias - fit(closed, **KEYS).bias).max() > 1e-6


@pytest.mark.parametrize(
    "labels",
    [
        [f"wave {c}" for c in "abcdefghijkl"],
        [f"{m:02d}/{d:02d}/2001" for m in range(1, 4) for d in range(1, 5)],
    ],
)
def test_unordered_time_serves_until_order_matters(labels):
    built = model(with_times(labels), TWO_WAY, 1, **KEYS)
    assert_same(built.fit("hr"), CLEAN.get_robustcov_results("hr"))
    for use in (
        lambda: built.fit("kernel"),
        lambda: built.fit("hr", bias_correction="dynamic"),
        lambda: built.fit("hr", bias_correction="jackknife"),
        lambda: model(with_times(labels), entity_trends=1, **KEYS),
    ):
        with pytest.raises(ValueError, match=r"order of the periods.*pd.to_datetime"):
            use()


def test_one_period_written_two_ways():
    with pytest.raises(ValueError, match="name the same period"):
        fit(with_times(["01", *map(str, range(1, 12))]), **KEYS)
    mixed = (
        FLAT["year"].astype(object).where(FLAT["id"] < "e005", FLAT["year"].astype(str))
    )
    with pytest.raises(ValueError, match="name the same period"):
        fit(FLAT.assign(year=mixed), **KEYS)


def test_ordered_categories_out_of_numeric_order_warn():
    with pytest.warns(DataWarning, match="not in the order of their values"):
        fit(with_times(pd.Categorical(TIMES["digits"], ordered=True)), **KEYS)


def test_row_numbers_are_never_taken_for_entities_or_periods():
    flat = FLAT.assign(id=FLAT.index // 12, year=FLAT["year"] - 2000)
    flat = flat.assign(x1=flat["x1"].where(flat.index != 100), oil=np.sin(flat["year"]))
    present = flat.dropna()
    with pytest.raises(ValueError, match="index of weights does not cover"):
        model(flat, weights=present["w"], **KEYS)
    lacking_one = flat.groupby("id")["size"].first().rename_axis("state").iloc[1:]
    with pytest.raises(ValueError, match="index of weights does not cover"):
        model(
            flat.assign(year=flat["year"] % 11 + flat["year"] // 11 * 20),
            weights=lacking_one,
            **KEYS,
        )
    built = model(flat, **KEYS)
    assert_same(
        built.fit("clustered", clusters=present["group"]),
        built.fit("clustered", clusters="group"),
    )
    oil = flat.groupby("year")["oil"].first()
    expected = fit(flat, known_factors=pd.DataFrame({"a": oil, "b": oil**2}), **KEYS)
    for column in (oil, flat["oil"]):
        both = pd.concat([column, column**2], axis=1)
        assert_same(fit(flat, known_factors=both, **KEYS), expected)


def test_an_undefined_term_is_named():
    with pytest.warns(DataWarning, match=r"'np.log\(x2\)' is not defined in the rows"):
        assert fit(DATA.assign(x2=DATA["w"] - 0.6), "y ~ x1 + np.log(x2)").nobs < 144


@pytest.mark.parametrize("outcome", [0.0, 1.0, DATA["size"]])
def test_an_outcome_that_the_effects_absorb(outcome):
    with pytest.raises(ValueError, match="fit the outcome exactly"):
        fit(DATA.assign(y=outcome))


def test_trends_beside_region_by_period_effects_use_their_rank():
    cell = DATA["region"] * 10_000 + FLAT["year"].to_numpy()
    plain, trended = (
        model(DATA, TWO_WAY, 0, other_effects=cell, entity_trends=k).fit("hr")
        for k in (0, 1)
    )
    assert plain.df_resid - trended.df_resid == 12 - 3


def test_time_first_and_lookalike_entities_warn():
    with pytest.warns(DataWarning, match="swaplevel"):
        model(DATA.swaplevel())
    dated = (
        with_times(TIMES["year ends"])
        .set_index(["year", "id"])
        .rename_axis([None, None])
    )
    with pytest.warns(DataWarning, match="swaplevel"):
        model(dated)
    with pytest.warns(DataWarning, match="differ only in case"):
        model(DATA.rename({"e001": "E000 "}))


@pytest.mark.parametrize("dtype", ["Float64", "float64[pyarrow]", "float32", "object"])
@pytest.mark.parametrize("flag", ["bool", "boolean", "Int8", "bool[pyarrow]"])
def test_column_types(dtype, flag):
    clean = (
        DATA[["y", "x1"]]
        .astype("float32")
        .astype(float)
        .assign(x2=1.0 * (DATA["x2"] > 1))
    )
    typed = clean.astype({"y": dtype, "x1": dtype, "x2": flag})
    assert_same(fit(typed), fit(clean))
    assert fit(typed).params.index.tolist() == ["x1", "x2"]
    typed.iloc[5, 1] = None
    assert_same(fit(typed), fit(clean.drop(clean.index[5])))
    direct = PanelIFE(typed["y"], typed[["x1", "x2"]], n_factors=1)
    assert_same(direct.fit("hr"), model(typed, n_factors=1).fit("hr"))


def test_polars():
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame(FLAT.to_dict("list"))
    assert_same(fit(frame, **KEYS, weights="w"), fit(weights=DATA["w"]))


@pytest.mark.parametrize("text", ["1,5", "1,234", ".", "n/a", "12 %", "#DIV/0!"])
@pytest.mark.parametrize("term", ["x2", "np.log(x2)", "I(x2 * 2)", "x1:x2"])
def test_numbers_read_as_text(text, term):
    data = DATA.assign(x2=DATA["x2"].round(2).astype(str))
    data.iloc[4, data.columns.get_loc("x2")] = text
    with pytest.raises(
        ValueError, match=f"'x2' holds numbers as text, such as '{text}'"
    ):
        fit(data, f"y ~ x1 + {term}")


def test_numeric_text_is_categorical_only_on_request():
    data = DATA.assign(group=DATA["group"].astype(str))
    for build in (
        lambda: fit(data, "y ~ group"),
        lambda: PanelIFE(data["y"], data["group"], n_factors=0),
    ):
        with pytest.raises(ValueError, match=r"C\(group\)"):
            build()
    assert_same(fit(data, "y ~ x1 + C(group)"), fit(DATA, "y ~ x1 + C(group)"))


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ({"sep": ";", "decimal": ","}, "wrong sep="),
        ({"sep": "\t"}, "wrong sep="),
        ({"decimal": ","}, "decimal="),
        ({"na_rep": "-"}, "such as '-'"),
    ],
)
def test_a_spreadsheets_csv_read_with_the_defaults(saved, message):
    data = FLAT.assign(x1=FLAT["x1"].where(FLAT.index != 3))
    text = data.to_csv(index=False, **saved)
    with pytest.raises(ValueError, match=message):
        fit(pd.read_csv(io.StringIO(text)), **KEYS)


def test_infinity_names_the_term_and_rows():
    data = DATA.assign(w=DATA["w"].where(np.arange(144) != 13, 0))
    with pytest.raises(
        ValueError, match=r"'np.log\(w\)' is infinite.*\('e001', 2002\)"
    ):
        fit(data, "y ~ x1 + np.log(w)")


def test_nans_that_empty_an_entity_and_a_period():
    lost = (FLAT["id"] == "e003") | (FLAT["year"] == 2012)
    data = FLAT.assign(y=FLAT["y"].mask(lost))
    options = {"distance": line_distances(DATA), "bandwidth": 1, "bias_bandwidth": 3}
    result = model(data, **KEYS).fit(**options)
    assert_same(result, model(FLAT[~lost], **KEYS).fit(**options))
    assert "23 with missing values. That removed 1 entities and 1 periods" in " ".join(
        result.notes
    )
    assert result.resid.index.equals(FLAT.index[~lost])
    with pytest.raises(ValueError, match=r"'y' is missing.*\('e000', 2012\)"):
        model(data, missing="raise", **KEYS)


def test_an_entity_with_no_more_observations_than_parameters():
    data = DATA.query("id != 'e005' or year < 2003")
    with pytest.warns(DataWarning, match="entities 'e005'"):
        result = fit(data)
    assert_same(result, fit(DATA.drop("e005")))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("size", r"'size' is absorbed by the effects \(Entity, Time\)"),
        ("I(x1 - 2 * x2)", "is collinear with 'x1', 'x2'"),
        ("I(x1 + year)", "collinear with 'x1' once the effects"),
        ("I(0 * x1)", "is all zero"),
    ],
)
def test_absorbed_and_collinear_regressors(term, cause, weights):
    with pytest.raises(ValueError, match=cause + ".*drop_absorbed=True"):
        fit(DATA, f"{TWO_WAY} + {term}", weights=weights)
    with pytest.warns(DataWarning, match=cause):
        result = fit(DATA, f"{TWO_WAY} + {term}", weights=weights, drop_absorbed=True)
    assert_same(result, fit(weights=weights))


@pytest.mark.parametrize("missing", [0, 0.1])
def test_low_rank_regressors(missing):
    data = make_panel(14, 12, missing=missing)
    for term in ("size", "np.sin(year)"):
        result = fit(data, f"y ~ x1 + x2 + {term}", 2)
        assert (result.bse > 0).all() and "varies only by entity" in " ".join(
            result.notes
        )
    with pytest.raises(ValueError, match=r"C\(year\).*factors absorb.*TimeEffects"):
        fit(data, "y ~ x1 + x2 + C(year)", 2)


@pytest.mark.parametrize("n_factors", [-1, 1.5, 11, True, None])
def test_n_factors_out_of_range(n_factors):
    with pytest.raises(ValueError, match="integer from 0 to 9"):
        model(DATA, TWO_WAY, n_factors)


def test_weights_in_every_form():
    expected = fit(weights=DATA["size"])
    by_entity = DATA["size"].groupby("id").first()
    for weights in (
        "size",
        DATA["size"].to_numpy(),
        DATA["size"][::-1],
        DATA["size"].swaplevel(),
        DATA[["size"]] * 1e6,
        by_entity[::-1],
        by_entity.rename_axis(None),
        DATA["size"].unstack("id"),
    ):
        assert_same(fit(weights=weights), expected)
    assert_same(fit(FLAT[::-1], weights=FLAT["size"], **KEYS), expected)


def test_weights_of_one_zero_and_less():
    assert_same(fit(weights=np.ones(144)), CLEAN)
    kept = DATA["w"] > 0.7
    result = fit(weights=1.0 * kept)
    assert_same(result, fit(DATA[kept]))
    assert "with zero weight" in " ".join(result.notes)
    with pytest.raises(ValueError, match="weights are negative in the rows"):
        fit(weights=DATA["x1"])
    with pytest.raises(ValueError, match="each entity or for each period"):
        fit(weights=np.ones(12))


def test_frames_are_matched_by_label_and_copied():
    data = DATA.copy()
    built = PanelIFE(data["y"], data[["x1", "x2"]][::-1], n_factors=1)
    data.iloc[:, :3] = 0.0
    assert_same(built.fit("hr"), model(DATA, n_factors=1).fit("hr"))
    flat = PanelIFE(FLAT["y"], FLAT[["id", "year", "x1", "x2"]], n_factors=1, **KEYS)
    assert_same(flat.fit("hr"), built.fit("hr"))
    bare = PanelIFE(DATA["y"], DATA[["x1", "x2"]].to_numpy(), n_factors=1)
    assert_same(bare.fit("hr"), built.fit("hr"))
    with pytest.raises(ValueError, match="index of exog does not cover"):
        PanelIFE(DATA["y"], DATA[["x1"]].iloc[1:], n_factors=1)


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (pd.Series(1.0, YEARS[1:]), "no row for 2001"),
        (pd.Series(np.nan, YEARS), "missing or infinite"),
        (pd.Series(2.0, YEARS), "repeats the entity effects"),
        (np.arange(12), "has no labels"),
        ("x1", "varies within a period"),
    ],
)
def test_bad_known_factors(known, message):
    with pytest.raises(ValueError, match=message):
        fit(known_factors=known)


def test_options_are_checked_before_the_fit():
    built = model(DATA)
    for options, message in [
        ({"bandwith": 2}, "Did you mean 'bandwidth'"),
        ({"cov_type": "hr", "bandwidth": 2}, "does not use the option"),
        ({"cov_kwds": {"reps": 5}, "reps": 5}, "both in cov_kwds"),
        ({"bandwidth": -1}, "bandwidth must be a number"),
        ({"bandwidth": []}, "empty grid"),
        ({"kernel": "gauss"}, "Unknown kernel"),
        ({"kernel": lambda x: max(1 - x, 0)}, "failed on an array"),
        ({"kernel": lambda x: x}, "equal 1 at 0"),
        ({"reps": 0}, "reps must be an integer"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"rng": "seed"}, "rng must be"),
        ({"n_jobs": 0}, "n_jobs cannot be 0"),
        ({"restriction": "x3 = 0"}, "restriction cannot be read"),
        ({"restriction": "x1 = 0, 2 * x1 = 0"}, "repeat one another"),
        ({"start_params": [1]}, "start_params needs"),
    ]:
        with pytest.raises(ValueError, match=message):
            built.fit(**options)
    assert_allclose(built.fit("hr", start_params=[5, 5]).params, built.fit("hr").params)


def test_a_polars_series_without_pyarrow(monkeypatch):
    polars = pytest.importorskip("polars")

    def without_pyarrow(self):
        raise ModuleNotFoundError("pyarrow")

    monkeypatch.setattr(polars.Series, "to_pandas", without_pyarrow)
    weights = polars.Series("w", FLAT["w"].tolist())
    assert_same(fit(FLAT, **KEYS, weights=weights), fit(weights=DATA["w"]))


def test_a_regressor_with_the_name_of_the_outcome():
    earlier = DATA["y"].groupby(level=0).shift()
    same, other = (
        PanelIFE(DATA["y"], x, n_factors=0).fit("robust")
        for x in (earlier, earlier.rename("earlier"))
    )
    assert same.nobs == other.nobs == 12 * 11
    assert_allclose(same.params, other.params)
    with pytest.raises(ValueError, match="both named 'y'"):
        PanelCCE(DATA["y"], earlier.fillna(0))


@pytest.mark.parametrize("option", ["weights", "other_effects"])
def test_a_regressor_with_the_name_of_an_option(option):
    data = DATA.assign(**{option: DATA["x2"].where(FLAT.index != 7)})
    given = {option: {"weights": "w", "other_effects": "group"}[option]}
    assert model(data, f"y ~ {option}", 0, **given).fit("robust").nobs == len(DATA) - 1
