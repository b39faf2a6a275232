"""The probit design of Kim (2011, section 3.6)."""

from typing import Any

import pandas as pd

from ifepanel._core.checks import check_integer, check_number, choose, make_rng
from ifepanel._core.typing import Seed
from ifepanel._estimators.nonlinear.model import PanelLogit, PanelProbit
from ifepanel.simulate._binary_arrays import draw_panel
from ifepanel.simulate._sample import Sample, panel_frame

_MODELS: dict[str, type[PanelProbit | PanelLogit]] = {
    "probit": PanelProbit,
    "logit": PanelLogit,
}
_LARGEST_COEF = 100


class _ChoiceSample(Sample):
    def model(self, **options: Any) -> Any:
        """The probit or logit model of ``formula``."""
        kind = _MODELS[self.truth["link"]]
        return kind.from_formula(self.formula, self.data, **options)


def kim_binary(
    n_entities: int = 100,
    n_periods: int = 8,
    *,
    coef: float = 1.0,
    link: str = "probit",
    rng: Seed = None,
) -> Sample:
    r"""The binary-choice design of Kim (2011, section 3.6), after Heckman (1981).

    .. math::
        y_{it} = 1\{x_{it}\theta + \alpha_i \ge \epsilon_{it}\}, \quad
        x_{it} = t/10 + x_{i,t-1}/2 + u_{it}, \quad x_{i0} = u_{i0}

    with :math:`u` uniform on (-1/2, 1/2) and :math:`\alpha` standard normal.

    Parameters
    ----------
    n_entities, n_periods : int
        The thesis has 100 entities, and 4, 8 or 12 periods.
    coef : float
        :math:`\theta`.
    link : {"probit", "logit"}
        Whether :math:`\epsilon` is standard normal or standard logistic.
    rng : int or Generator, optional

    Returns
    -------
    Sample
        Its ``model()`` is a probit or a logit. ``truth`` holds the entities'
        "effects", and under "margeff" the true average effects for each of
        ``get_margeff``'s ``at="overall"`` and ``at="mean"``.

    Examples
    --------
    >>> from ifepanel import simulate
    >>> simulate.kim_binary(100, 4, rng=0).model()
    <PanelProbit: y ~ x + EntityEffects; 100 entities, 4 periods>
    """
    coef = check_number("coef", coef, -_LARGEST_COEF, _LARGEST_COEF)
    panel = draw_panel(
        choose("link", link, _MODELS)._family,
        check_integer("n_entities", n_entities, 2),
        check_integer("n_periods", n_periods, 2),
        coef,
        make_rng(rng),
    )
    truth = {
        "link": link,
        "effects": pd.Series(panel.effects).rename_axis("entity"),
        "margeff": {"overall": panel.effect_overall, "mean": panel.effect_at_mean},
    }
    data = panel_frame(y=panel.outcome.astype(int), x=panel.regressor)
    return _ChoiceSample(data, {"x": coef}, "y ~ x + EntityEffects", 0, truth)
