"""The model with instruments and factors."""

from dataclasses import replace
from typing import Any, ClassVar

import pandas as pd

from ifepanel._base.model import PanelModel
from ifepanel._core.checks import check_flag, check_integer
from ifepanel._core.parallel import threads_for
from ifepanel._data.effects import read_effects
from ifepanel._data.frames import as_pandas
from ifepanel._data.reading import RowOptions
from ifepanel._estimators.iv.building import with_distinct_instruments, with_factors
from ifepanel._estimators.iv.instruments import ROLE, with_instruments
from ifepanel._estimators.iv.methods import MeanGroupIV, PooledIV
from ifepanel._estimators.iv.panel import InstrumentsPanel
from ifepanel._estimators.iv.results import PanelIVResults


class PanelIV(PanelModel[InstrumentsPanel], kind="PanelIV"):
    r"""Instrumental variables with factors (Norkute, Sarafidis, Yamagata and Cui 2021).

    Common factors are removed from the instruments, so these need to be exogenous only
    apart from the factors. A second stage also removes the errors' own factors.

    In a formula, write ``"y ~ w + [x ~ z] + EntityEffects"``, where w is its own
    instrument. Or write no bracket, and list every instrument in ``instruments``, as
    xtivdfreg does. With neither, each regressor is its own instrument.

    ``fit`` takes ``method="pooled"`` (the default), whose ``cov_type`` is
    ``"two_step"``, or ``"mean_group"``, whose ``cov_type`` is ``"nonparametric"``.

    Parameters
    ----------
    dependent, exog
        As in :class:`PanelIFE`.
    endog : DataFrame, optional
        The endogenous regressors. If given, ``exog`` are their own instruments.
    instruments : DataFrame or terms, optional
    instrument_lags : int
        Also use so many lags of every instrument.
    n_factors, n_instrument_factors : int or str
        The factors in the errors and in the instruments, or a criterion as in
        :class:`PanelIFE`. Across lags, the largest choice is taken.
    max_factors : int, optional
        The most that a criterion may choose; by default 4, or less in a small panel.
    standardize : bool
        Centre and scale the instruments in each period, only to find their factors.
        Without it, their units matter.
    factor_instruments : list of str, optional
        The instruments in which to look for factors; by default all.
    entity_effects, time_effects, entity_trends, known_factors, other_effects, weights
        As in :class:`PanelIFE`.
    entity, time, missing, drop_absorbed
        As in :class:`PanelIFE`.

    Examples
    --------
    >>> from ifepanel import PanelIV, simulate
    >>> data = simulate.instrumented(100, 30, rng=0).data
    >>> result = PanelIV.from_formula("y ~ [x ~ z1 + z2] + EntityEffects", data).fit()
    >>> print(f"{result.params['x']:.1f}")
    1.0
    """

    _methods: ClassVar = {"pooled": PooledIV, "mean_group": MeanGroupIV}
    _results_type = PanelIVResults
    _placebo_methods = ("pooled", "cluster_cs")
    _keeps_given = True

    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        endog: Any = None,
        instruments: Any = None,
        *,
        instrument_lags: int = 0,
        n_factors: int | str = "er",
        n_instrument_factors: int | str = "er",
        max_factors: int | None = None,
        standardize: bool = False,
        factor_instruments: Any = None,
        entity_effects: bool = False,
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
        lags = check_integer("instrument_lags", instrument_lags, 0)
        blocks = {} if instruments is None else {ROLE: instruments}
        reading = RowOptions(
            entity, time, weights, other_effects, missing, blocks, True
        )
        if endog is None:
            rows = self._read(dependent, exog, reading)
        else:
            regressors, columns = _joined(exog, endog)
            rows = self._read(dependent, regressors, reading)
            rows = replace(rows, endogenous=_coded_names(rows.levels or {}, columns))
        effects = read_effects(
            rows, entity_effects, time_effects, entity_trends, known_factors
        )
        rows, notes = self._identified(rows, effects, drop_absorbed)
        rows, listed = with_instruments(rows, lags, factor_instruments)
        panel = InstrumentsPanel(
            rows,
            effects,
            notes,
            standardize=check_flag("standardize", standardize),
            **vars(listed),
        )
        with threads_for(rows.blocks[ROLE].values.size):
            panel = with_distinct_instruments(panel)
            self._panel = with_factors(
                panel, n_factors, n_instrument_factors, max_factors
            )

    @classmethod
    def _pop_blocks(cls, options: dict[str, Any]) -> dict[str, Any]:
        given = options.pop(ROLE, None)
        return {} if given is None else {ROLE: given}

    @classmethod
    def _with_bracket(cls, blocks: dict[str, Any], instruments: str) -> dict[str, Any]:
        if blocks:
            raise ValueError(
                "Give instruments in the bracket or in instruments=, not both."
            )
        return {ROLE: instruments}

    @property
    def n_factors(self) -> int:
        """The number of factors in the errors, as given or as chosen."""
        return self._panel.n_factors

    @property
    def n_instrument_factors(self) -> int:
        """The number of factors in the instruments, as given or as chosen."""
        return self._panel.n_instrument_factors


def _joined(exog: Any, endog: Any) -> tuple[pd.DataFrame, list[str]]:
    """All the regressors, and the names of the endogenous columns."""
    parts = [as_pandas(part) for part in (exog, endog) if part is not None]
    if not all(isinstance(part, pd.Series | pd.DataFrame) for part in parts):
        raise TypeError(
            "Beside endog, give the regressors as pandas objects. With arrays, put all "
            "regressors in exog, and every instrument in instruments."
        )
    frames = [pd.DataFrame(part) for part in parts]
    return pd.concat(frames, axis=1), [str(name) for name in frames[-1].columns]


def _coded_names(levels: dict[str, list[Any] | None], columns: list[str]) -> list[str]:
    return [
        name if level is None else f"{name}.{level}"
        for name in columns
        if name in levels
        for level in (levels[name] or [None, None])[1:]
    ]
