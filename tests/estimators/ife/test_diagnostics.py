import numpy as np
import pytest
from scipy import stats

from ifepanel import simulate
from tests.support import TWO_WAY, make_panel, model

FORMULA = "y ~ x + EntityEffects + TimeEffects"


def statistics(reps, **options):
    rows = []
    for seed in range(reps):
        data = simulate.gong_kim(361, 28, rng=seed, **options).data
        result = model(data, FORMULA, 1).fit("hr")
        tests = (
            result.test_cross_sectional_dependence(),
            result.test_serial_correlation(),
        )
        rows.append([test.statistic for test in tests])
    return np.array(rows).T


@pytest.mark.parametrize(("missing", "reps"), [(0, 40), (0.1, 16)])
def test_both_statistics_are_standard_normal_under_the_null(missing, reps):
    """Uncorrected, the serial statistic would be centred near -4 here."""
    for values in statistics(reps, theta=0, missing=missing):
        assert stats.kstest(values, "norm").pvalue > 0.005


def test_the_serial_test_has_its_size():
    """A doubled size means a variance of 1.42, which is 4 simulation errors away."""
    rng, template, values = np.random.default_rng(0), make_panel(12, 40), []
    for _ in range(200):
        data = template.assign(y=rng.normal(size=len(template)))
        result = model(data, TWO_WAY, 0).fit("robust")
        values.append(result.test_serial_correlation().statistic)
    assert 0.75 < np.mean(np.square(values)) < 1.3


def test_each_test_finds_its_own_kind_of_correlation_only():
    across, serial = statistics(12, theta=0.3)
    assert across.min() > 5 and abs(serial.mean()) < 1
    across, serial = statistics(12, theta=0, serial=0.5)
    assert serial.min() > 5 and abs(across.mean()) < 1


def test_hausman_is_bais_statistic_whatever_effects_the_outcome_has():
    data = make_panel(30, 20)
    additive = model(data, TWO_WAY, 0).fit("unadjusted")
    interactive = model(data, TWO_WAY).fit("unadjusted")
    gap = interactive.params - additive.params
    spread = interactive.cov - additive.cov * interactive.scale / additive.scale
    spread *= (29**0.5 + 19**0.5) ** 2 / (29 + 19)
    data["y"] += 0.3 * data.index.codes[0] ** 1.5 + 9.0 * (data.index.codes[1] % 4)
    test = model(data, "y ~ 1 + x1 + size + x2", 0).fit("hr").test_additive_effects()
    assert test.statistic == pytest.approx(gap @ np.linalg.solve(spread, gap))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2), abs=1e-300)
    assert "chi2(2)" in repr(test)


def test_the_table_explains_a_test_that_cannot_run():
    data = make_panel(30, 5, r=1).rename(lambda year: f"wave {year}", level="year")
    table = model(data, TWO_WAY, 1).fit("hr").diagnostics()
    assert table["pvalue"].isna().tolist() == [True, True, False]
    assert "splits the periods" in table.iloc[0, -1]
    assert "order of the periods" in table.iloc[1, -1]
