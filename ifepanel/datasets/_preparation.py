"""From each public file to a flat table of its panel."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

# By the states' names, which is how the cigarette data number them.
_STATES = """AL AK AZ AR CA CO CT DE DC FL GA HI ID IL IN IA KS KY LA ME MD MA MI MN MS
    MO MT NE NV NH NJ NM NY NC ND OH OK OR PA RI SC SD TN TX UT VT VA WA WV WI
    WY""".split()  # noqa: SIM905
# From Wolfers (2006): the last year without a rate, and reforms before the panel.
_UNOBSERVED_UNTIL = {
    "IL": 1957,
    "KY": 1958,
    "MA": 1956,
    "NC": 1957,
    "NY": 1957,
    "WV": 1957,
}
_EARLY_REFORMS, _NEVER = {"AK": 1935, "OK": 1953}, 2000
_MORTALITY = """log_u5_MR water sewerage itx percent_foreign percent_male
    percent_female_mfg log_pop_density pop_u5 latitude longitude""".split()  # noqa: SIM905


def _read_r(path: Path) -> pd.DataFrame:
    import rdata

    # It remarks on R's classes and on encodings, neither of which these tables need.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        (table,) = rdata.read_rda(path).values()
    table = table.rename(columns=str).reset_index(drop=True)
    numeric = table.select_dtypes("number").columns
    return table.astype({name: float if name in numeric else str for name in table})


def divorce(path: Path) -> pd.DataFrame:
    table = _read_r(path).query("st not in ('IN', 'NM')")
    state, year = table["st"], table["year"]
    imputed = year <= state.map(_UNOBSERVED_UNTIL)
    reform = (
        year.where(table["unilateral"] == 1, _NEVER).groupby(state).transform("min")
    )
    reform = state.map(_EARLY_REFORMS).fillna(reform)
    since = np.minimum((year - reform) // 2 * 2 + 1, 15)
    table = table.assign(
        div_rate=table["div_rate_rev01"].mask(imputed),
        imputed=1 * imputed,
        lfdivlaw=reform,
        years_unilateral=since.where(year >= reform, -99),
    )
    columns = ["st", "year", "div_rate", "div_rate_rev01", "div_rate_rev02", "imputed"]
    columns += ["stpop", "lfdivlaw", "years_unilateral", "unilateral"]
    return table[columns + [f"dyn_uni{k}" for k in range(2, 10)]]


def mortality(path: Path) -> pd.DataFrame:
    """Wellesley's first two years repeat its third; Weston's gaps are interpolated."""
    table = pd.read_stata(path).query("municipality != 'WESTWOOD'")
    table = table.astype({"year": int}).set_index(["municipality", "year"])[_MORTALITY]
    # Through text, single precision keeps its shortest decimals.
    table = table.astype(str).astype(float)
    table = table.reindex(pd.MultiIndex.from_product(table.index.levels))
    outcome = table["log_u5_MR"]
    table = table.groupby("municipality").bfill()
    table["log_u5_MR"] = outcome.groupby("municipality").transform(
        lambda own: own.interpolate(limit_direction="both")
    )
    return table.assign(imputed=1 * outcome.isna()).reset_index()


def cigar(path: Path) -> pd.DataFrame:
    table = _read_r(path)
    table.insert(1, "st", [_STATES[int(code) - 1] for code in table["state"]])
    return table


def house_prices(path: Path) -> pd.DataFrame:
    columns = ["state", "plate", "year", "region", "price", "income", "pop", "intrate"]
    return _read_r(path)[columns]


def patents(path: Path) -> pd.DataFrame:
    return _read_r(path)[["cusip", "year", "rd", "patents"]].astype({"year": int})


def prop99(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, sep=";")


psid = turnout = _read_r
