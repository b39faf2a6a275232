"""The results of :class:`ifepanel.PanelProbit` and :class:`ifepanel.PanelLogit`."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._base.results import Outcome, PanelResults, Report
from ifepanel._core.checks import check_flag, choose, listing
from ifepanel._core.parallel import check_parallel_options
from ifepanel._core.typing import Array
from ifepanel._covariance.reference import DrawnStatistics, Reference
from ifepanel._data.index import level_of
from ifepanel._data.namespaces import caller_namespace
from ifepanel._estimators.nonlinear.corrections.base import (
    CorrectionRun,
    LikelihoodCorrection,
    NoCorrection,
)
from ifepanel._estimators.nonlinear.likelihood import Maximum, null_llf
from ifepanel._estimators.nonlinear.margins import (
    PanelMargins,
    average_effects,
    averaged_rows,
    total_effects,
)
from ifepanel._estimators.nonlinear.method import (
    LikelihoodEstimation,
    MaximumLikelihood,
    infer,
)
from ifepanel._estimators.nonlinear.panel import BinaryPanel
from ifepanel._estimators.nonlinear.sample import Parameters
from ifepanel._report.summary import format_number

_PREDICTIONS = {name: name for name in ("mean", "linear", "regressors")}


class PanelBinaryResults(PanelResults[BinaryPanel], kind="PanelBinaryResults"):
    """Estimates and inference for a probit or logit with entity effects.

    Names and meanings are statsmodels'. The likelihood, ``fittedvalues`` and
    ``resid`` belong to the uncorrected fit; everything else is corrected.

    Attributes
    ----------
    params : Series
        The bias-corrected coefficients.
    params_uncorrected, bias : Series
    simulation_error : Series or None
        The standard deviation that ``params`` has across seeds of the bootstrap.
    effects_by_entity : Series
        The effects that go with ``params``; infinite where the outcome never varies.
    effects_by_period : Series or None
        The time effects, from the first period's; NaN for a period not in the fit.
    nobs, n_entities, n_periods : int
        The size of the fit, which leaves out the entities whose outcome never varies.
    n_always_zero, n_always_one : int
        The numbers of those entities.
    llf, llnull : float
        The log-likelihoods of the model, and of entity effects alone.
    converged : bool
    method, cov_type : str
    cov_kwds : dict
        The options of the covariance and the correction, as resolved.
    bias_correction : tuple of str

    Examples
    --------
    >>> from ifepanel import PanelProbit, simulate
    >>> data = simulate.kim_binary(100, 8, rng=0).data
    >>> result = PanelProbit(data["y"], data[["x"]]).fit(reps=100)
    >>> result.n_entities + result.n_always_zero + result.n_always_one
    100
    """

    _usual_method = "ml"
    _pooled_method = MaximumLikelihood
    _SAVED = (
        *PanelResults._SAVED,
        "simulation_error",
        "_title",
        "_llf",
        "llnull",
        "effects_by_entity",
        "effects_by_period",
        "_sizes",
        "_iterations",
        "_seed",
        "_options",
        "_fit_notes",
    )
    _SAVED_ROWS = ("_maximum",)

    def __init__(self, model: Any, panel: BinaryPanel, outcome: Outcome) -> None:
        super().__init__(model, panel, outcome.report)
        estimation = outcome.estimation
        assert isinstance(estimation, LikelihoodEstimation)
        fit, inference = estimation.maximum, estimation.target
        sample, index = fit.sample, panel.rows.index
        self._title = f"Panel {panel.link.name.title()} with Fixed Effects"
        error = inference.corrected.simulation_error
        self.simulation_error = None if error is None else self._labelled(error)
        self._llf, self.llnull = fit.llf, null_llf(sample, fit.link)
        self._sizes = (
            len(sample.counts),
            int(np.count_nonzero(np.bincount(sample.period))),
        )
        self._maximum, self._iterations = tuple(fit.estimate), fit.iterations
        self._options = estimation.options
        by_entity, by_period = self._effects(inference.estimate)
        self.effects_by_entity = pd.Series(by_entity, index.entities, name="effect")
        self.effects_by_period = (
            pd.Series(by_period, index.periods, name="effect")
            if panel.effects.time
            else None
        )
        self._fit_notes = list(self.notes)
        self.notes += self._sample_notes()

    def _effects(self, estimate: Parameters) -> tuple[Array, Array]:
        """The effects of all entities and periods, in the fit or not."""
        panel = self._panel
        by_entity = panel.limits.copy()
        by_entity[panel.varies] = estimate.effects
        by_period = np.full(len(panel.rows.index.periods), np.nan)
        by_period[panel.sample.period] = 0
        by_period[panel.dummy_periods] = estimate.coef[: panel.sample.n_dummies]
        return by_entity, by_period

    def _sample_notes(self) -> list[str]:
        notes = []
        if left_out := len(self._panel.rows.y) - self.nobs:
            notes.append(
                f"{self.n_always_zero + self.n_always_one} entities ({left_out} rows) "
                "whose outcome never varies are left out of the fit."
            )
        n_dummies = self._panel.sample.n_dummies
        if self._panel.effects.time and n_dummies < self.n_periods - 1:
            notes.append(
                "Some groups of periods share no entity. Each has its own base period, "
                "so effects and predictions cannot be compared across the groups."
            )
        if not self.bias_correction:
            notes.append("The coefficients carry a bias of order 1/T, not corrected.")
        return notes

    @property
    def n_entities(self) -> int:
        """The number of entities in the fit: those whose outcome varies."""
        return self._sizes[0]

    @property
    def n_periods(self) -> int:
        """The number of periods in the fit."""
        return self._sizes[1]

    @property
    def n_always_zero(self) -> int:
        """The number of entities whose outcome is always zero."""
        return int(np.isneginf(self.effects_by_entity.to_numpy()).sum())

    @property
    def n_always_one(self) -> int:
        """The number of entities whose outcome is always one."""
        return int(np.isposinf(self.effects_by_entity.to_numpy()).sum())

    @property
    def llf(self) -> float:
        """The maximized log-likelihood."""
        return self._llf

    @property
    def deviance(self) -> float:
        """Minus twice ``llf``."""
        return -2 * self.llf

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared, against the model with entity effects alone."""
        return 1 - self.llf / self.llnull

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the effects."""
        return self.deviance + 2 * (self.nobs - self.df_resid)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting the effects."""
        return self.deviance + math.log(self.nobs) * (self.nobs - self.df_resid)

    @property
    def name(self) -> str:
        """The estimator's name."""
        return f"Panel{self._panel.link.name.title()}"

    @property
    def _from_information(self) -> bool:
        return self.cov_type in MaximumLikelihood.own_covariances

    def _correction(self) -> LikelihoodCorrection:
        kinds = [MaximumLikelihood.corrections[name] for name in self.bias_correction]
        correction: LikelihoodCorrection = [*kinds, NoCorrection][0](**self._options)
        return correction

    def _arguments_beside(self, options: dict[str, Any]) -> dict[str, Any]:
        kept = [self._correction()] if self.bias_correction else []
        return super()._arguments_beside(options) | {"bias_correction": kept}

    def _tested_resid(self) -> Array:
        self._panel.need_data("A diagnostic test")
        return self._pooled().scores.row_resid

    def _with_factors(self) -> Array:
        raise ValueError("CD* is for linear models. Use test_cdw.")

    def _facts(self) -> tuple[dict[str, str], dict[str, str]]:
        model, method = super()._facts()
        model["Entities always 0"] = str(self.n_always_zero)
        model["Entities always 1"] = str(self.n_always_one)
        model["Log-Likelihood"] = format_number(self.llf, 3)
        if self._from_information:
            method["Covariance"] = f"{self.cov_type} information"
        answer = "Yes" if self.converged else "No"
        method["Converged"] = f"{answer} ({self._iterations} steps)"
        return model, method

    @property
    def fittedvalues(self) -> pd.Series:
        """The uncorrected fit's linear index, effects included, as in statsmodels."""
        self._panel.need_data("fittedvalues")
        rows = self._panel.rows
        by_entity, by_period = self._effects(Parameters(*self._maximum))
        values = self.params_uncorrected.to_numpy() @ rows.x + _added(
            by_entity[rows.index.entity_codes], by_period[rows.index.period_codes]
        )
        return pd.Series(values, rows.index.row_labels, name="fitted")

    @property
    def resid(self) -> pd.Series:
        """The outcome less the uncorrected fit's probability."""
        self._panel.need_data("resid")
        index = self.fittedvalues
        values = self._panel.rows.y - self._panel.link.cdf(index.to_numpy())
        return pd.Series(values, index.index, name="residual")

    resid_response = resid

    def predict(self, exog: Any = None, *, which: str = "mean") -> pd.Series:
        """Predict from ``params`` and their effects, for the model's rows or new ones.

        Parameters
        ----------
        exog : DataFrame, optional
            New data. A formula's transforms and categories are those of the fit.
        which : {"mean", "linear", "regressors"}
            The probability of a one; the index behind it; or X times ``params``
            without the effects, which alone serves new entities.

        Returns
        -------
        Series
            On the index of the data; NaN where a regressor is missing. An entity
            whose outcome never varies has a probability of exactly 0 or 1.

        Examples
        --------
        >>> from ifepanel import PanelProbit, simulate
        >>> data = simulate.kim_binary(100, 8, rng=0).data
        >>> result = PanelProbit(data["y"], data[["x"]]).fit("analytical")
        >>> bool((result.predict(data + 1) >= result.predict()).all())
        True
        """
        choose("which", which, _PREDICTIONS)
        rows, frame = self._panel.rows, None
        if exog is None:
            self._panel.need_data("predict without new data")
            x, labels = rows.x, rows.index.row_labels
        else:
            x, frame = rows.regressors_for(exog, caller_namespace(0))
            labels = frame.index
        values = self.params.to_numpy() @ x
        if which != "regressors":
            values = values + self._effects_at(frame)
        if which == "mean":
            values = self._panel.link.cdf(values)
        return pd.Series(values, labels, name="predictions")

    def _effects_at(self, frame: pd.DataFrame | None) -> Array:
        """The sum of the effects for new rows, or else for the model's own."""
        index = self._panel.rows.index

        def look_up(effects: pd.Series, level: int) -> Array:
            if frame is None:
                codes = (index.entity_codes, index.period_codes)[level]
                return np.asarray(effects.to_numpy()[codes])
            labels = level_of(frame, effects.index.name, level, "predict")
            codes = effects.index.get_indexer(labels)
            if (codes < 0).any():
                raise ValueError(
                    f"The fit has no effect for {listing(labels[codes < 0].unique())}. "
                    "For new entities or periods use which='regressors'."
                )
            return np.asarray(effects.to_numpy()[codes])

        by_entity = look_up(self.effects_by_entity, 0)
        if self.effects_by_period is None:
            return by_entity
        return _added(by_entity, look_up(self.effects_by_period, 1))

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
        *,
        total: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> PanelMargins:
        r"""Average effects on the probability of a one (Kim 2011, section 3.5).

        They get the fit's own bias correction, from the same draws, and intervals
        from the double bootstrap if the fit has them. That takes about as long as
        the fit did. Entities whose outcome never varies count as zero.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            "overall" is :math:`\nu`, the average over all rows. The others are
            :math:`\mu(w)`, the average over entities with the regressors set to
            :math:`w`, which is computed from all rows.
        method : {"dydx"}
        atexog : dict or Series, optional
            Values to set regressors to, by name or position. They override ``at``.
        dummy : bool
            For regressors that hold only zeros and ones, report the change from 0
            to 1 in place of the derivative.
        count : bool
            Must be False.
        total : bool
            Report the data's variables in place of the model's columns. Each moves
            in all its terms, such as squares and interactions, and a category gets
            the change from its first level to each other one.
        n_jobs, progress
            As in ``fit``.

        Examples
        --------
        >>> from ifepanel import PanelProbit, simulate
        >>> data = simulate.kim_binary(1000, 8, rng=0).data
        >>> result = PanelProbit(data["y"], data[["x"]]).fit(reps=100)
        >>> print(f"{result.get_margeff(at='mean').params['x']:.1f}")
        0.2
        """
        self._panel.need_data("get_margeff")
        choose("method", method, {"dydx": None})
        if check_flag("count", count):
            raise ValueError(
                "count=True is not available. Leave it out for a derivative, or code "
                "the count as a category."
            )
        check_parallel_options(n_jobs, progress)
        panel = self._panel
        if check_flag("total", total):
            namespace = caller_namespace(0)
            target, names, notes = total_effects(panel, at, atexog, dummy, namespace)
        else:
            target, names, notes = average_effects(panel, at, atexog, dummy)
        maximum = Parameters(*self._maximum)
        fit = Maximum(
            panel.sample,
            panel.link,
            maximum,
            self.llf,
            self._iterations,
            self.converged,
            False,
        )
        assert self._seed is not None
        run = CorrectionRun(self._seed, n_jobs, progress, self.cov_type != "expected")
        found = infer(panel, fit, target, self._correction(), run)
        cov, reference = found.cov, Reference(table=self._reference.table)
        if found.corrected.t_draws is not None:
            reference = DrawnStatistics(absolute_t=found.corrected.t_draws)
        elif self._from_information:
            notes.append(
                "In short panels these normal intervals are too narrow. Fit with "
                "double_bootstrap=True for intervals that cover."
            )
        else:
            cov = target.with_coefficients(found.precision, self._cov)
            notes.append(
                f"The coefficients' part of the variance is that of {self.cov_type!r}. "
                "The part that comes from estimating the effects assumes independent "
                "outcomes."
            )
        report = Report(
            names=names,
            params=found.corrected.values,
            uncorrected=found.uncorrected,
            cov=cov,
            reference=reference,
            nobs=int(averaged_rows(panel).sum()),
            df_model=self.df_model,
            df_resid=self.df_resid,
            converged=self.converged,
            method=self.method,
            cov_type=self.cov_type,
            cov_kwds=dict(self.cov_kwds),
            bias_correction=self.bias_correction,
            included_effects=self.included_effects,
            details=found.correction.details(found.counts),
            notes=[*self._fit_notes, *notes],
        )
        values = None if atexog is None else dict(atexog)
        options = {"at": at, "method": method, "atexog": values, "dummy": dummy}
        options |= {"total": True} if total else {}
        error = found.corrected.simulation_error
        return PanelMargins(self.model, panel, report, error, options)


def _added(by_entity: Array, by_period: Array) -> Array:
    """An infinite entity effect settles the outcome even in a period without effect."""
    return np.where(np.isinf(by_entity), by_entity, by_entity + by_period)
