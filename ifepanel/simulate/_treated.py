"""A policy that some entities adopt, where their trends are not parallel."""

from typing import Any

import numpy as np

from ifepanel._core.checks import check_integer, check_number, make_rng
from ifepanel._core.typing import Seed
from ifepanel._estimators.counterfactual.model import PanelCounterfactual
from ifepanel.simulate._factor_designs import autoregress
from ifepanel.simulate._sample import Sample, panel_frame


class _TreatedSample(Sample):
    def model(self, **options: Any) -> PanelCounterfactual:
        options.setdefault("treatment", "law")
        options.setdefault("n_factors", self.n_factors)
        return PanelCounterfactual.from_formula(self.formula, self.data, **options)


def treated(
    n_treated: int = 5,
    n_controls: int = 40,
    n_periods: int = 30,
    *,
    noise_ratio: float = 1.0,
    serial: float = 0.0,
    staggered: bool = False,
    rng: Seed = None,
) -> Sample:
    """A design for :class:`~ifepanel.PanelCounterfactual`, after Xu (2017).

    There are two factors, one of which trends, and the treated entities load more on
    both. The treatment ``law`` covers the last third of the periods. Its effect starts
    at 1, and grows by 0.2 each period.

    Parameters
    ----------
    n_treated, n_controls, n_periods : int
    noise_ratio : float
        The standard deviation of the treated entities' errors; the others have 1.
    serial : float
        The errors' AR(1) coefficient.
    staggered : bool
        Spread the starts from the middle of the panel to near its end.
    rng : int, Generator or None

    Examples
    --------
    >>> from ifepanel import simulate
    >>> simulate.treated(rng=0).params.round(2).to_dict()
    {'ATT': 1.9, 'x': 1.0}
    """
    count = check_integer("n_treated", n_treated, 1)
    n = count + check_integer("n_controls", n_controls, 1)
    t = check_integer("n_periods", n_periods, 6)
    rho = check_number("serial", serial, 0, 1)
    generator, chosen = make_rng(rng), np.arange(n)[:, None] < count
    draw = generator.standard_normal
    factors = draw((2, t)) + np.outer([1, 0], np.linspace(-2, 2, t))
    common = (draw((n, 2)) + 0.5 * chosen) @ factors
    errors = autoregress(draw((n, t)), rho)
    errors *= np.where(chosen, check_number("noise_ratio", noise_ratio), 1)
    starts = generator.integers(t // 2, t - 1, (n, 1)) if staggered else t - t // 3
    since = np.arange(t) - starts
    law = chosen & (since >= 0)
    effect, x = law * (1 + 0.2 * since), common / 2 + draw((n, t))
    y = effect + x + draw((n, 1)) + draw(t) + common + errors
    return _TreatedSample(
        panel_frame(y=y, x=x, law=1 * law),
        {"ATT": effect[law].mean(), "x": 1.0},
        "y ~ x + EntityEffects + TimeEffects",
        2,
    )
