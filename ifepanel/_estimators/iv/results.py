"""The results of :class:`ifepanel.PanelIV`."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ifepanel._base.diagnostics.outcome import DiagnosticTest
from ifepanel._base.results import Outcome
from ifepanel._base.slopes_results import SlopesResults
from ifepanel._estimators.iv.instruments import ROLE
from ifepanel._estimators.iv.methods import InstrumentedEstimation, PooledIV
from ifepanel._estimators.iv.panel import InstrumentsPanel


class PanelIVResults(SlopesResults[InstrumentsPanel], kind="PanelIVResults"):
    """Estimates and inference with instruments and factors.

    Attributes
    ----------
    params : Series
        The pooled coefficients, or the mean of the entities' own.
    instruments : list of str
    first_stage : DataFrame
        For each endogenous regressor, the ``f_statistic`` and ``partial_rsquared`` of
        the instruments, given the other regressors. In a mean group they are the
        medians over the entities' own first stages.
    n_factors, n_instrument_factors : int
        A mean group removes the instruments' factors from everything.
    factors : DataFrame
        Those removed from the errors, by period, with F'F / T the identity.
    sigma_e, sigma_f : float
        The root mean squares of ``resid``, and of the part that the factors took.
    intercept, intercept_se : float
        The mean of y - X.b, and its standard error, clustered by entity.
    entity_params, entity_bse : DataFrame

    Examples
    --------
    >>> from ifepanel import PanelIV, simulate
    >>> data = simulate.instrumented(100, 30, rng=0).data
    >>> result = PanelIV.from_formula("y ~ [x ~ z1 + z2] + EntityEffects", data).fit()
    >>> result.n_instrument_factors, result.j_stat.pvalue > 0.05
    (2, True)
    """

    _title = "Instrumental Variables with Factors"
    _pooled_method = PooledIV
    _SAVED = (
        *SlopesResults._SAVED,
        "instruments",
        "first_stage",
        "n_factors",
        "n_instrument_factors",
        "factors",
        "sigma_e",
        "sigma_f",
        "intercept",
        "intercept_se",
        "_j",
    )

    def __init__(self, model: Any, panel: InstrumentsPanel, outcome: Outcome) -> None:
        super().__init__(model, panel, outcome)
        estimation, rows = outcome.estimation, panel.rows
        assert isinstance(estimation, InstrumentedEstimation)
        self.instruments = list(rows.blocks[ROLE].names)
        self.first_stage = pd.DataFrame(
            estimation.strength,
            self.params.index[panel.endogenous],
            ["f_statistic", "partial_rsquared"],
        )
        self.n_factors = estimation.common.shape[1]
        self.n_instrument_factors = panel.n_instrument_factors
        self.factors = pd.DataFrame(
            estimation.common * np.sqrt(self.n_periods),
            rows.index.periods,
            [f"factor_{j + 1}" for j in range(self.n_factors)],
        )
        self._j = estimation.j_statistic
        slopes = self.params.to_numpy()[:, None]
        if estimation.own is not None:
            slopes = rows.index.cells.repeat(estimation.own.params)
        y, x = panel.demeaned[0][0], panel.demeaned[0][1:]
        total = np.mean((y - np.sum(slopes * x, axis=0)) ** 2)
        self.sigma_e = float(np.sqrt(self.ssr / self.nobs))
        self.sigma_f = float(np.sqrt(max(total - self.sigma_e**2, 0)))
        design = panel.grid.compact
        # The intercept's own column is no part of X.b here.
        varies = np.ptp(rows.x, axis=1) > 0
        level = design.y - np.sum((slopes * design.x)[varies], axis=0)
        self.intercept = float(design.means(level[None])[0])
        weights = np.ones(self.nobs) if design.weights is None else design.weights
        spread = weights * (level - self.intercept) / weights.sum()
        if estimation.own is None:
            spread -= (
                design.means(design.x) * varies
            ) @ estimation.scores.row_influence()
        sums = rows.index.cells.by_entity(spread)
        scale = 1 if estimation.own is None else len(sums) / (len(sums) - 1)
        self.intercept_se = float(np.sqrt(scale * sums @ sums))

    @property
    def j_stat(self) -> DiagnosticTest:
        """Hansen's test of the overidentifying restrictions, for a pooled fit.

        Slopes that differ by entity make it reject, too. Where there is nothing to
        test, its ``invalid`` says why.
        """
        spare = len(self.instruments) - len(self.params)
        cause = "a mean group has no common moments. Use method='pooled'."
        if self._j is not None:
            cause = "" if spare else "there are no more instruments than regressors."
        statistic = np.nan if cause or self._j is None else self._j
        return DiagnosticTest(
            "Hansen's J test",
            "All instruments are exogenous, and entities share their slopes",
            statistic,
            float(stats.chi2.sf(statistic, spare)),
            f"chi2({spare})",
            "doubt an instrument, allow for more factors, or use method='mean_group'",
            cause,
        )

    def _common_terms(self) -> str | None:
        return "factors" if self.n_factors else self._panel.common_terms()

    @property
    def _method_label(self) -> str:
        return f"IV {self.method}"

    def _facts(self) -> tuple[dict[str, str], dict[str, str]]:
        model, method = super()._facts()
        first, second = (f" ({name})" if name else "" for name in self._panel.criteria)
        model["Instruments"] = str(len(self.instruments))
        model["Instrument factors"] = f"{self.n_instrument_factors}{first}"
        if self._j is not None:
            model["Error factors"] = f"{self.n_factors}{second}"
        del method["Bias correction"]
        if len(self.first_stage):
            method["Least first-stage F"] = (
                f"{self.first_stage['f_statistic'].min():.3g}"
            )
        if not (test := self.j_stat).invalid:
            method[f"J, {test.distribution}"] = f"{test.statistic:.3f}"
            method["P-value of J"] = f"{test.pvalue:.3f}"
        return model, method
