"""An endogenous regressor, whose instruments share factors with the outcome."""

from typing import Any

import numpy as np

from ifepanel._core.checks import check_integer, check_number, make_rng
from ifepanel._core.typing import Seed
from ifepanel._estimators.iv.model import PanelIV
from ifepanel.simulate._sample import Sample, panel_frame


class _InstrumentedSample(Sample):
    def model(self, **options: Any) -> PanelIV:
        return PanelIV.from_formula(self.formula, self.data, **options)


def instrumented(
    n_entities: int = 100,
    n_periods: int = 30,
    *,
    strength: float = 0.5,
    endogeneity: float = 0.6,
    rng: Seed = None,
) -> Sample:
    """This package's own design for :class:`~ifepanel.PanelIV`; the true slope is 1.

    Two factors move the outcome y, the regressor x and the instruments z1 and z2, with
    correlated loadings. So least squares and ordinary IV are both biased.

    Parameters
    ----------
    n_entities, n_periods : int
    strength : float
        The coefficient in x of each instrument's own part, which has unit variance.
    endogeneity : float
        The correlation of the errors of y and x.
    rng : int, Generator or None

    Examples
    --------
    >>> from ifepanel import simulate
    >>> simulate.instrumented(50, 20, rng=0).model().fit().instruments
    ['z1', 'z2']
    """
    n, t = (
        check_integer("n_entities", n_entities, 2),
        check_integer("n_periods", n_periods, 2),
    )
    rho, draw = (
        check_number("endogeneity", endogeneity, -1, 1),
        make_rng(rng).standard_normal,
    )
    loadings, factors = draw((n, 2)) + np.array([1, 0]), draw((2, t))
    common = (loadings + 0.5 * draw((4, n, 2))) @ factors + draw((4, n, 1))
    own, errors = draw((2, n, t)), draw((n, t))
    x = common[1] + check_number("strength", strength) * own.sum(axis=0)
    x += rho * errors + np.sqrt(1 - rho**2) * draw((n, t))
    z1, z2 = common[2:] + own
    data = panel_frame(y=x + common[0] + errors, x=x, z1=z1, z2=z2)
    formula = "y ~ [x ~ z1 + z2] + EntityEffects"
    return _InstrumentedSample(data, {"x": 1.0}, formula, 2)
