from functools import partial

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from numpy.testing import assert_allclose

from ifepanel import InferenceWarning, simulate
from tests.support import wide


def errors(sample):
    common = sample.truth["loadings"].to_numpy() @ sample.truth["factors"].to_numpy().T
    return (
        wide(sample.data["y"] - sample.data[sample.params.index] @ sample.params)
        - common
    )


@pytest.mark.parametrize(
    "design",
    [
        partial(simulate.gong_kim, theta=0.5),
        partial(simulate.gong_kim, errors="autoregressive", dynamic=0.4),
        partial(simulate.gong_slides, errors="block"),
        partial(simulate.bai_liao, weak_factors=2),
    ],
)
@pytest.mark.parametrize("serial", [0, 0.5])
def test_the_truth_describes_the_data(design, serial):
    sample = design(16, 20_000, serial=serial, rng=0)
    e, cov = errors(sample), sample.truth["error_cov"].to_numpy()
    scale = np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    assert_allclose(e @ e.T / 20_000 / scale, cov / scale, atol=0.05)
    assert_allclose(
        e[:, 1:] @ e[:, :-1].T / 20_000 / scale, serial * cov / scale, atol=0.05
    )
    pd.testing.assert_frame_equal(
        sample.data, design(16, 20_000, serial=serial, rng=0).data
    )


def test_the_moving_average_is_the_papers():
    cov = simulate.gong_kim(25, 5, theta=0.5).truth["error_cov"]
    assert cov.loc[12, 12] == 1 + 4 * 0.25 + 4 * 0.0625
    assert cov.loc[12, 13] == 2 * 0.5 + 4 * 0.125
    assert cov.loc[10, 13] == 0


def test_variants():
    printed, calibrated = (
        simulate.gong_kim(900, 4, calibrated=c, rng=0) for c in (False, True)
    )
    assert (printed.formula, calibrated.formula) == ("y ~ x", "y ~ 1 + x")
    assert_allclose(calibrated.truth["loadings"] - printed.truth["loadings"], 1)
    assert len(simulate.gong_kim(100, 50, missing=0.2, rng=0).data) == pytest.approx(
        4000, abs=120
    )
    data = simulate.gong_kim(9, 6, dynamic=0.5, rng=0).data
    assert_allclose(wide(data["y_lag"])[:, 1:], wide(data["y"])[:, :-1])
    with pytest.raises(ValueError, match="Unknown errors"):
        simulate.gong_kim(errors="sar")


def test_gls_beats_least_squares_in_bai_and_liaos_design():
    estimators = {name: {"cov_type": name} for name in ("hr", "gls")}
    rmse = simulate.monte_carlo(partial(simulate.bai_liao, 50, 50), estimators, 20)[
        "rmse"
    ]
    assert (rmse["gls", "x"] / rmse["hr", "x"]) ** 2 < 0.351  # as in their Table 1


DESIGN = partial(simulate.gong_kim, 16, 12, theta=0, calibrated=False)


def test_the_runners_summary_follows_from_its_draws():
    estimators = {
        "ours": {"cov_type": "hr"},
        "within": lambda s: PanelOLS.from_formula(
            "y ~ x + EntityEffects", s.data
        ).fit(),
    }
    table = simulate.monte_carlo(DESIGN, estimators, 25, alpha=0.5)
    draws = simulate.monte_carlo(DESIGN, estimators, 30, alpha=0.5, draws=True)
    for name in estimators:
        row, mine = table.loc[(name, "x")], draws.xs(name)[:25]
        covered = (mine["lower"] <= 0) & (mine["upper"] >= 0)
        assert row["bias"] == pytest.approx(mine["estimate"].mean())
        assert row["bias_se"] == pytest.approx(mine["estimate"].std() / 5)
        assert row["rmse"] == pytest.approx(np.sqrt(np.mean(mine["estimate"] ** 2)))
        assert row["coverage"] == covered.mean()
        assert row["coverage_se"] == pytest.approx(covered.std() / 5)
        assert row["length"] == pytest.approx(2 * 0.675 * row["std_error"], rel=0.01)


def test_a_failed_replication_stops_the_run_or_is_counted():
    def fragile(sample):
        if sample.data["y"].iloc[0] > 0:
            raise ArithmeticError("no luck")
        return sample.model().fit("hr")

    with pytest.raises(
        ArithmeticError, match=r"(?s)no luck.*of the estimator 'fragile'"
    ):
        simulate.monte_carlo(DESIGN, {"fragile": fragile}, 10)
    with pytest.warns(InferenceWarning, match="'fragile' failed"):
        table = simulate.monte_carlo(DESIGN, {"fragile": fragile}, 10, on_error="count")
    assert 0 < table["failed"].item() == 10 - table["reps"].item()
    with pytest.raises(TypeError, match=r"must return ifepanel\.simulate\.Sample"):
        simulate.monte_carlo(lambda rng: DESIGN().data, {"a": {}}, 2)


def test_the_heteroskedasticity_of_bai_and_liao():
    errors = simulate.bai_liao(400, 2, heteroskedasticity=5, rng=0).truth["error_cov"]
    deviations = np.sqrt(np.diag(errors))
    assert 4.9 < deviations.max() < 5 and abs(deviations.mean() - 2.5) < 0.25
