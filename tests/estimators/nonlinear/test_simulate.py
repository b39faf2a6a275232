import importlib.util
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ifepanel import PanelLogit, simulate
from tests.estimators.nonlinear.literal import ERRORS


@pytest.mark.parametrize("link", ERRORS)
def test_design(link):
    sample = simulate.kim_binary(20_000, 3, coef=0.5, link=link, rng=0)
    x, y = (sample.data[name].unstack().to_numpy() for name in "xy")
    shocks = x[:, 1:] - x[:, :-1] / 2 - [0.2, 0.3]
    assert_allclose([shocks.min(), shocks.max()], [-0.5, 0.5], atol=1e-3)
    assert_allclose([x[:, 0].mean(), x[:, 0].var()], [0.1, 1.25 / 12], atol=0.01)
    index = 0.5 * x + sample.truth["effects"].to_numpy()[:, None]
    for half in (index > 0, index < 0):
        assert_allclose(y[half].mean(), ERRORS[link].cdf(index[half]).mean(), atol=0.01)
    overall = 0.5 * ERRORS[link].pdf(index).mean()
    assert_allclose(sample.truth["margeff"]["overall"], overall)
    assert isinstance(sample.model(), PanelLogit) == (link == "logit")


@pytest.mark.parametrize(
    "options", [{"link": "cloglog"}, {"n_periods": 1}, {"coef": np.nan}]
)
def test_bad_design(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        simulate.kim_binary(**options)


def test_means_at_four_periods_are_the_thesis():
    estimators = {"Probit": {"bias_correction": False}, "Two-step": {"reps": 25}}
    table = simulate.monte_carlo(partial(simulate.kim_binary, 100, 4), estimators, 100)
    gaps = 1 + table["bias"] - [1.42, 0.94]  # Kim (2011), Table 3.2
    assert (gaps.abs() < 3 * table["bias_se"]).all()


def test_the_tables_script_computes_what_the_models_do():
    path = Path(__file__).parents[2] / "benchmarks" / "binary_tables.py"
    if not path.is_file():
        pytest.skip("needs the benchmarks folder of a checkout")
    spec = importlib.util.spec_from_file_location("binary_tables", path)
    script = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(script)
    args = Namespace(logit=False, entities=60, coef=1.0, seed=0, reps=39, inner_reps=3)

    rng = np.random.default_rng([0, 8, 0])
    sample = simulate.kim_binary(60, 8, rng=rng)
    result = sample.model().fit(reps=39, double_bootstrap=True, inner_reps=3, rng=rng)
    pairs = [(result, 1.0)] + [
        (result.get_margeff(at), sample.truth["margeff"][at])
        for at in ("mean", "overall")
    ]
    expected = [
        [each.params["x"] / truth, each.t_test(([1], truth)).pvalue]
        for each, truth in pairs
    ]
    assert_allclose(script.replicate(args, 8, 0)[-1, :, :2], expected)
