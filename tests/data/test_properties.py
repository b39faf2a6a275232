"""Generated inputs give what a plain calculation gives, or one of our own errors.

Set IFEPANEL_EXAMPLES for a longer run.
"""

import os
import traceback
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ifepanel._data.matching import as_index, match_labels
from ifepanel._data.periods import calendar
from tests.support import make_panel, model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
seeded = settings(
    max_examples=int(os.environ.get("IFEPANEL_EXAMPLES", "60")),
    derandomize=True,
    deadline=None,
    database=None,
)
DATA = make_panel(6, 12, missing=0.08).sample(frac=1, random_state=0)


@contextmanager
def only_our_errors():
    try:
        yield
    except (ValueError, TypeError) as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        assert "site-packages" not in last.filename and last.line.startswith("raise")


def shifted(values, k):
    return pd.Series(
        [values.get((i, t - k), np.nan) for i, t in DATA.index], DATA.index
    )


def nested(inner):
    """Each is the code of a variable, and its values."""
    steps = st.integers(1, 2)
    return st.one_of(
        st.builds(lambda e, k: (f"lag({e[0]}, {k})", shifted(e[1], k)), inner, steps),
        st.builds(
            lambda e, k: (f"lead({e[0]}, k={k})", shifted(e[1], -k)), inner, steps
        ),
        inner.map(lambda e: (f"diff({e[0]})", e[1] - shifted(e[1], 1))),
        inner.map(lambda e: (f"I({e[0]}**2)", e[1] ** 2)),
        inner.map(lambda e: (f"log(1 + np.abs({e[0]}))", np.log1p(e[1].abs()))),
        st.builds(
            lambda e, f: (f"I({e[0]} - 2 * {f[0]})", e[1] - 2 * f[1]), inner, inner
        ),
    )


COLUMNS = st.sampled_from([(name, 1.0 * DATA[name]) for name in ("x1", "x2", "group")])
VARIABLES = st.recursive(COLUMNS, nested, max_leaves=3)


@seeded
@given(VARIABLES, st.booleans())
def test_a_term_has_the_values_of_a_plain_calculation(variable, interacted):
    code, expected = variable
    if interacted:
        code, expected = f"{code}:w", expected * DATA["w"]
    if expected.notna().sum() > 30:
        found = model(DATA, f"y ~ {code}", 0).exog.dataframe.iloc[:, 0]
        assert_allclose(found.sort_index(), expected.dropna().sort_index(), atol=1e-12)


TOKENS = "x1 x2 w group id year 1 0 2 + - * : / ^ ** | ~ ( ) , ` ' . C( I( lag( log("


@seeded
@given(st.lists(st.sampled_from([*TOKENS.split(), "EntityEffects"]), max_size=7))
def test_any_formula_is_fitted_or_refused_by_us(tokens):
    with only_our_errors():
        result = model(DATA, "y ~ " + " ".join(tokens), 0).fit("robust")
        assert np.isfinite(result.params).all()


SPELLINGS = [
    lambda p: p,
    lambda p: p.to_timestamp(),
    lambda p: p.end_time.date(),
    lambda p: p.end_time.strftime("%Y-%m-%d"),
    lambda p: p.end_time.strftime("%d/%m/%Y"),
    lambda p: p.end_time.strftime("%b %d, %Y"),
    lambda p: int(p.end_time.strftime("%Y%m%d")),
    lambda p: int(p.end_time.strftime("%Y%m")),
    lambda p: f"{p.end_time.year}m{p.end_time.month}",
]


@seeded
@given(
    st.sampled_from(["Y", "Q", "M"]),
    st.integers(1700, 2100),
    st.sets(st.integers(12, 60), max_size=12).flatmap(
        lambda later: st.permutations([*range(12), *sorted(later)])
    ),
    st.sampled_from(SPELLINGS),
)
def test_periods_keep_their_order_and_gaps(unit, year, positions, spell):
    first = pd.Period(str(year), unit)
    labels = pd.Index([spell(first + k) for k in positions])
    assert calendar(labels).tolist() == positions


PERIODS = st.one_of(
    st.text("0129-/.Qm ", max_size=10),
    st.integers(-(10**20), 10**20),
    st.floats(allow_nan=False),
    st.dates(),
)


@seeded
@given(st.lists(PERIODS, min_size=1, max_size=4, unique=True))
def test_any_labels_get_distinct_positions_or_none(labels):
    with only_our_errors():
        positions = calendar(as_index(labels))
        if positions is not None:
            assert len(set(positions)) == len(labels) and positions.min() == 0


LABELS = st.one_of(
    st.integers(0, 3), st.sampled_from(["1", "a", "A", " a", 2.5, (1, "a"), (1, "b")])
)


@seeded
@given(st.lists(LABELS, min_size=1), st.lists(LABELS, min_size=1, max_size=3))
def test_labels_are_matched_as_a_list_finds_them(known, wanted):
    for given_labels in (known, list(dict.fromkeys(known))):
        if len(set(given_labels)) == len(given_labels) and set(wanted) <= set(known):
            found = match_labels(given_labels, as_index(wanted), "distance")
            assert found.tolist() == [given_labels.index(label) for label in wanted]
        else:
            with pytest.raises(ValueError, match=r"^distance (repeats|has no entry)"):
                match_labels(given_labels, as_index(wanted), "distance")
