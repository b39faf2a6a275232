import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ifepanel import PanelIFE
from tests.support import TWO_WAY, make_panel, model

DATA = make_panel(14, 12)


def test_new_rows_use_the_fitted_transforms_and_categories():
    result = model(
        DATA, "y ~ 1 + center(x1) + bs(w, df=3) + C(group) + EntityEffects"
    ).fit("cs")
    new = DATA.query("group == 2").iloc[::-3]
    pd.testing.assert_series_equal(result.predict(new), result.predict().loc[new.index])
    assert result.predict(new.iloc[0]).item() == pytest.approx(
        result.predict(new).iloc[0]
    )
    moved = result.predict(new.assign(x1=new["x1"] + 1).reset_index(drop=True))
    assert_allclose(moved - result.predict(new).to_numpy(), result.params["center(x1)"])
    holed = result.predict(new.assign(x1=[np.nan, *new["x1"][1:]]))
    assert holed.isna().tolist() == [True] + [False] * (len(new) - 1)
    with pytest.raises(ValueError, match=r"level\(s\) 7, which the fit did not see"):
        result.predict(new.assign(group=7))


def test_without_a_formula_columns_are_matched_by_name():
    result = PanelIFE(DATA["y"], DATA[["x1", "x2"]], n_factors=1).fit("hr")
    expected = DATA[["x1", "x2"]] @ result.params
    assert_allclose(result.predict(DATA[["w", "x2", "x1"]]), expected)
    assert_allclose(result.predict(DATA[["x1", "x2"]].to_numpy()), expected)
    with pytest.raises(ValueError, match="'x2', which is not in the data"):
        result.predict(DATA[["x1"]])


@pytest.mark.parametrize("weights", [None, "w"])
def test_full_predictions_recover_missing_cells(weights):
    exact = model(DATA, TWO_WAY, entity_trends=1).fit("hr").fittedvalues
    noise = 1e-7 * np.random.default_rng(0).normal(size=len(DATA))
    data, held = DATA.assign(y=exact + noise), np.arange(len(DATA)) % 13 == 3
    result = model(data[~held], TWO_WAY + " + 1", entity_trends=1, weights=weights).fit(
        "cs"
    )
    assert_allclose(result.predict(data[held], which="full"), exact[held], atol=1e-4)
    assert_allclose(result.predict(data[~held], which="full"), result.fittedvalues)
    with pytest.raises(ValueError, match="no effects or factors for 2050"):
        result.predict(data.rename({2001: 2050}), which="full")


def test_row_values_follow_the_users_own_index():
    flat = make_panel(missing=0.1).reset_index().sample(frac=1, random_state=0)
    flat.index = [f"row {number}" for number in flat.index]
    result = model(flat, TWO_WAY, entity="id", time="year", weights="w").fit("hr")
    for values in (
        result.resid,
        result.fittedvalues,
        result.common_component,
        result.predict(),
    ):
        assert values.index.equals(flat.index)
    parts = (
        result.loadings.loc[flat["id"]].to_numpy() * result.factors.loc[flat["year"]]
    )
    assert_allclose(result.common_component, parts.sum(axis=1))
    assert_allclose(
        result.predict(effects=True, idiosyncratic=True).sum(axis=1), flat["y"]
    )
    assert result.ssr == pytest.approx(np.sum(result.wresid**2))
