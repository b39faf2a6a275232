"""The model with common correlated effects."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ifepanel._base.model import PanelModel
from ifepanel._core.checks import check_flag, check_integer
from ifepanel._data.effects import read_effects
from ifepanel._data.identification import (
    redundant_error,
    warn_of_dropping,
    without_intercept,
)
from ifepanel._data.reading import RowOptions
from ifepanel._estimators.cce.averages import ROLE, default_variables, with_averages
from ifepanel._estimators.cce.methods import MeanGroupCCE, PooledCCE
from ifepanel._estimators.cce.panel import AveragesPanel
from ifepanel._estimators.cce.results import PanelCCEResults


class PanelCCE(PanelModel[AveragesPanel], kind="PanelCCE"):
    r"""Common correlated effects (Pesaran 2006; Chudik and Pesaran 2015).

    .. math:: y_{it} = \alpha_i + x_{it}'\beta_i + \gamma_i'(\bar y_t, \bar x_t)
        + e_{it}

    Each period's averages stand in for the factors, so their number need not be known.
    But there must be no more factors than averages, and each must move the averages.

    ``fit`` takes ``method="pooled"`` (the default) or ``"mean_group"``, and
    ``bias_correction="jackknife"`` for dynamic models. The default ``cov_type`` is
    Pesaran's ``"nonparametric"``; on real panels ``"cluster_cs"`` holds better.

    Parameters
    ----------
    dependent, exog
        As in :class:`PanelIFE`.
    averages : bool, names or DataFrame
        True averages the outcome and the regressors. False or None averages nothing,
        which with ``method="mean_group"`` is the plain mean-group estimator. Otherwise
        give the variables: beside a formula, any terms, such as ``"x + np.log(z)"``.
    average_lags : int
        Lags of the averages. With a lagged outcome, use about the cube root of T.
    average_within : bool
        Remove the entities' levels before averaging. In an unbalanced panel that keeps
        entry and exit from moving the averages; in a balanced one it changes nothing.
    entity_effects : bool
        On by default, also when the formula does not say ``EntityEffects``.
    time_effects, entity_trends, known_factors, other_effects, weights
        As in :class:`PanelIFE`. Weights apply to the regression, not to the averages;
        but a row with a weight of zero is left out of both.
    entity, time, missing, drop_absorbed
        As in :class:`PanelIFE`.

    Examples
    --------
    >>> from ifepanel import PanelCCE, simulate
    >>> data = simulate.gong_kim(49, 40, rng=0).data
    >>> result = PanelCCE.from_formula("y ~ x", data).fit()
    >>> result.method, result.cov_type
    ('pooled', 'nonparametric')
    """

    _methods: ClassVar = {"pooled": PooledCCE, "mean_group": MeanGroupCCE}
    _results_type = PanelCCEResults
    _placebo_methods = ("pooled", "cluster_cs", "mean_group")
    _keeps_given = _entity_effects_by_default = True

    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        *,
        averages: Any = True,
        average_lags: int = 0,
        average_within: bool = False,
        entity_effects: bool = True,
        time_effects: bool = False,
        entity_trends: int = 0,
        known_factors: Any = None,
        other_effects: Any = None,
        weights: Any = None,
        entity: Any = None,
        time: Any = None,
        missing: str = "drop",
        drop_absorbed: bool = False,
    ) -> None:
        lags = check_integer("average_lags", average_lags, 0)
        within = check_flag("average_within", average_within)
        named = _is_switch(averages) or isinstance(averages, str | list | tuple)
        blocks = {} if named else {ROLE: averages}
        reading = RowOptions(
            entity, time, weights, other_effects, missing, blocks, True
        )
        rows = self._read(dependent, exog, reading)
        effects = read_effects(
            rows, entity_effects, time_effects, entity_trends, known_factors
        )
        notes: list[str] = []
        if effects.groupings(rows):
            rows, notes = without_intercept(rows, "effects")
        if ROLE in rows.blocks:
            names = rows.blocks[ROLE].names
        elif _is_switch(averages):
            names = default_variables(rows, lags) if averages else []
        else:
            names = [averages] if isinstance(averages, str) else list(averages)
        if (lags or within) and not names:
            raise ValueError(
                "average_lags and average_within need averages. Leave them out."
            )
        rows = with_averages(rows, names, lags, within)
        panel = AveragesPanel(rows, effects, notes, 0, names, lags, within).supported()
        drop_absorbed = check_flag("drop_absorbed", drop_absorbed)
        while causes := panel.absorbed:
            if not drop_absorbed:
                raise redundant_error(panel.rows.x_names, causes)
            notes = [*panel.notes, warn_of_dropping(panel.rows.x_names, causes)]
            rows = panel.rows.without_columns(list(causes))
            panel = replace(panel, rows=rows, notes=notes)
        self._panel = panel

    @classmethod
    def _pop_blocks(cls, options: dict[str, Any]) -> dict[str, Any]:
        if _is_switch(options.get(ROLE)):
            return {}
        return {ROLE: options.pop(ROLE)}


def _is_switch(averages: Any) -> bool:
    empty = isinstance(averages, list | tuple | str) and not averages
    return empty or averages is None or isinstance(averages, bool | np.bool_)
