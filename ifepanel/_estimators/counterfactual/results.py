"""The results of :class:`ifepanel.PanelCounterfactual`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._base.linear_results import LinearResults
from ifepanel._base.method import Estimation
from ifepanel._base.results import Outcome
from ifepanel._core.cells import Cells
from ifepanel._core.checks import check_integer, choose
from ifepanel._core.options import configured
from ifepanel._core.typing import Array
from ifepanel._estimators.counterfactual.covariances import Calibrated
from ifepanel._estimators.counterfactual.held_out import HeldOutTest, held_out_test
from ifepanel._estimators.counterfactual.methods import METHODS
from ifepanel._estimators.counterfactual.panel import TreatedPanel
from ifepanel._estimators.counterfactual.scores import ATT, ImputedScores
from ifepanel._estimators.counterfactual.tables import figures, with_intervals
from ifepanel._resampling.runner import Run

_DOUBT_THE_MODEL = "allow for more factors, or for anticipation by an earlier start"


class PanelCounterfactualResults(
    LinearResults[TreatedPanel], kind="PanelCounterfactualResults"
):
    """Treatment effects by imputation.

    Attributes
    ----------
    params : Series
        "ATT", the average effect over the treated cells, and then the regressors.
    counterfactual : Series
        The imputed outcome without treatment, in every row used.
    effects : Series
        The outcome less that, in the treated rows.
    resid : Series
        The same gap in untreated rows. In treated rows, how the effect differs from
        those of other entities at the same event time.
    n_factors, n_treated : int
    factors, loadings : DataFrame

    Examples
    --------
    >>> from ifepanel import simulate
    >>> result = simulate.treated(rng=0).model().fit()
    >>> result.event_study().loc[0, "count"].item()
    5
    """

    _title = "Treatment Effects by Counterfactual Imputation"
    _SAVED = (
        *LinearResults._SAVED,
        "n_treated",
        "factors",
        "loadings",
        "_tables",
        "_joint",
    )
    _SAVED_ROWS = (*LinearResults._SAVED_ROWS, "_gaps")

    def __init__(self, model: Any, panel: TreatedPanel, outcome: Outcome) -> None:
        super().__init__(model, panel, outcome)
        scores, index = outcome.estimation.scores, panel.rows.index
        assert isinstance(scores, ImputedScores)
        fit, estimands = scores.linear.fit, dict(scores.estimands)
        self._gaps = panel.in_rows(fit.gaps)
        self.n_treated = len(estimands["entity"].labels)
        names = [f"factor_{j + 1}" for j in range(panel.n_factors)]
        self.factors = pd.DataFrame(fit.factors, index.periods, names)
        self.loadings = pd.DataFrame(fit.loadings, index.entities, names)
        found = outcome.attributes.get("precisions")
        found = found or Calibrated().assess(scores.linear, estimands, Run())[0]
        del estimands[ATT]
        self._tables = {k: figures(fit, e, found[k]) for k, e in estimands.items()}
        self._joint = {k: found[k].cov for k, e in estimands.items() if e.joint}
        cohorts = panel.rows.source.index.periods[estimands["cohort"].labels]
        self._tables["cohort"].index = cohorts
        self._tables["entity"].index = index.entities[estimands["entity"].labels]

    @property
    def n_factors(self) -> int:
        """The number of factors, as given or as chosen."""
        return self._panel.n_factors

    @property
    def counterfactual(self) -> pd.Series:
        self._panel.need_data("counterfactual")
        return self._by_row(self._panel.rows.y - self._gaps, "counterfactual")

    @property
    def effects(self) -> pd.Series:
        self._panel.need_data("effects")
        return self._by_row(self._gaps, "effect")[self._panel.rows.x[0] > 0]

    def predict(self, exog: Any = None) -> pd.Series:
        """``counterfactual``. Other rows have none: put them in the model's data."""
        if exog is not None:
            raise ValueError(
                "Only the model's own rows have a counterfactual. Fit with those rows."
            )
        return self.counterfactual

    def event_study(
        self,
        window: tuple[int, int] | None = None,
        alpha: float = 0.05,
        *,
        exit: bool = False,
    ) -> pd.DataFrame:
        """The mean effect by event time. Time 0 is the first treated period.

        fect calls that period 1. Before it, the rows are the fit's own residuals, which
        understate a pre-trend: ``test_pretrend`` holds periods out.

        Parameters
        ----------
        window : (int, int), optional
            The first and the last time to show.
        alpha : float
        exit : bool
            Count from the first period after treatment stops.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper`` cover one row, and ``band_lower`` and ``band_upper``
            all the rows at once. ``count`` is the number of cells.
        """
        name = "exit_time" if exit else "event_time"
        if name not in self._tables:
            raise ValueError(
                f"No entity is seen to {'leave' if exit else 'enter'} treatment."
            )
        table = self._tables[name].rename_axis(name)
        shown = np.ones(len(table), dtype=bool)
        if window is not None:
            if np.shape(window) == (2,):
                shown = (window[0] <= table.index) & (table.index <= window[1])
            if np.shape(window) != (2,) or not shown.any():
                raise ValueError(
                    f"window must be (first, last), within {table.index[0]} and "
                    f"{table.index[-1]}; got {window!r}."
                )
        cov = self._joint[name][np.ix_(shown, shown)]
        return with_intervals(table[shown], alpha, cov)

    def effects_by(self, group: str, alpha: float = 0.05) -> pd.DataFrame:
        """The mean effect for each "entity", or each "cohort" of first treatment."""
        tables = {name: self._tables[name] for name in ("cohort", "entity")}
        return with_intervals(choose("group", group, tables), alpha)

    def _held_out(
        self, name: str, wanted: range, joint: bool, wording: tuple[str, str, str]
    ) -> HeldOutTest:
        panel, kind = self._panel, METHODS[self.method]
        panel.need_data("This test")
        covariance = kind.own_covariances.get(self.cov_type, Calibrated)
        assess = configured(covariance, self.cov_kwds).assess
        study = configured(kind, self.cov_kwds).study(panel)
        assert self._seed is not None
        seeded = partial(assess, run=Run(self._seed))
        return held_out_test(study, panel.timing(name), wanted, seeded, joint, wording)

    def test_placebo(self, periods: int = 3) -> HeldOutTest:
        """Hide the last ``periods`` before treatment, and test their mean effect."""
        null = "The periods held out before treatment show no effect on average"
        wanted = range(-check_integer("periods", periods, 1), 0)
        wording = "Placebo test", null, _DOUBT_THE_MODEL
        return self._held_out("event_time", wanted, False, wording)

    def test_pretrend(self, periods: int = 3) -> HeldOutTest:
        """Hide the last ``periods`` before treatment, and test all their effects."""
        null = "None of the periods held out before treatment shows an effect"
        wanted = range(-check_integer("periods", periods, 1), 0)
        wording = "Pre-trend test", null, _DOUBT_THE_MODEL
        return self._held_out("event_time", wanted, True, wording)

    def test_carryover(self, periods: int = 3) -> HeldOutTest:
        """Hide the first ``periods`` after treatment stops, and test their mean."""
        if "exit_time" not in self._tables:
            raise ValueError("No entity leaves treatment, so nothing can carry over.")
        null = "The effect ends when the treatment does"
        wording = "Carry-over test", null, "count those periods as treated"
        wanted = range(check_integer("periods", periods, 1))
        return self._held_out("exit_time", wanted, False, wording)

    def _pooled(self) -> Estimation:
        raise ValueError("Test the slopes on a PanelIFE fit of the untreated rows.")

    def _tested(self) -> tuple[Cells, Array]:
        """A treated row's residual also holds how its effect differs from others'."""
        resid, rows = self.resid.to_numpy(), self._panel.rows
        index = rows.index.take(untreated := rows.x[0] == 0)
        return index.cells, index.sort(resid[untreated])

    def _with_factors(self) -> Any:
        raise ValueError("Run CD* on a PanelIFE fit of the never-treated entities.")

    @property
    def _method_label(self) -> str:
        return f"imputation, {self.method}"

    def _facts(self) -> tuple[dict[str, str], dict[str, str]]:
        model, method = super()._facts()
        model["Factors"] = f"{self.n_factors}{' (cv)' * bool(self._panel.errors)}"
        del method["Bias correction"]
        method["Treatment"] = self._panel.treatment
        method["Treated entities"] = str(self.n_treated)
        method["Treated cells"] = str(self._tables["entity"]["count"].sum())
        return model, method
