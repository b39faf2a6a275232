"""The results of a probit, logit or Poisson model."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from ifepanel._base.results import Outcome, PanelResults
from ifepanel._core.checks import check_flag, choose, listing
from ifepanel._core.parallel import check_parallel_options
from ifepanel._core.typing import Array
from ifepanel._data.namespaces import caller_namespace
from ifepanel._estimators.nonlinear.averaging import average_effects, total_effects
from ifepanel._estimators.nonlinear.corrections.base import (
    CorrectionRun,
    LikelihoodCorrection,
    NoCorrection,
)
from ifepanel._estimators.nonlinear.likelihood import (
    Maximum,
    log_likelihood,
    profile,
    without_regressors,
)
from ifepanel._estimators.nonlinear.margins import PanelMargins
from ifepanel._estimators.nonlinear.method import (
    LikelihoodEstimation,
    MaximumLikelihood,
    infer,
)
from ifepanel._estimators.nonlinear.notes import sample_notes
from ifepanel._estimators.nonlinear.panel import LikelihoodPanel
from ifepanel._estimators.nonlinear.prediction import (
    FittedEffects,
    new_offset,
    offset_columns,
    sets_of_effects,
)
from ifepanel._estimators.nonlinear.sample import Parameters
from ifepanel._report.summary import format_number

_PREDICTIONS = {name: name for name in ("mean", "linear", "regressors")}


class LikelihoodResults(PanelResults[LikelihoodPanel]):
    """What the results of every family share."""

    # Files from releases before 0.2 lack these.
    _turns: Array | None = None
    _sets: Array | None = None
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
        "_turns",
        "_sets",
    )
    _SAVED_ROWS = ("_maximum",)

    def __init__(self, model: Any, panel: LikelihoodPanel, outcome: Outcome) -> None:
        super().__init__(model, panel, outcome.report)
        estimation = outcome.estimation
        assert isinstance(estimation, LikelihoodEstimation)
        fit, inference = estimation.maximum, estimation.target
        sample, index = fit.sample, panel.rows.index
        self._title = f"Panel {panel.family.name.title()} with Fixed Effects"
        error = inference.corrected.simulation_error
        self.simulation_error = None if error is None else self._labelled(error)
        self._llf = log_likelihood(sample, fit.estimate)
        self.llnull = log_likelihood(sample, without_regressors(sample))
        self._sizes = (
            sample.effects.n_entities,
            int(np.count_nonzero(np.bincount(sample.period))),
        )
        self._turns = panel.limits.turns if panel.effects.time else None
        self._sets = sets_of_effects(sample)
        self._maximum, self._iterations = tuple(fit.estimate), fit.iterations
        self._options = estimation.options
        effects = self._all_effects(inference.estimate)
        by_entity, by_period = np.split(effects, [len(index.entities)])
        self.effects_by_entity = pd.Series(by_entity, index.entities, name="effect")
        self.effects_by_period = (
            pd.Series(by_period, index.periods, name="effect")
            if panel.effects.time
            else None
        )
        self._fit_notes = list(self.notes)
        self.notes += sample_notes(panel, bool(self.bias_correction))

    def _all_effects(self, estimate: Parameters) -> Array:
        """Those of all entities and then all periods, in the fit or not."""
        effects = self._panel.limits.effects.copy()
        effects[self._panel.sample.present] = estimate.effects
        return effects

    @cached_property
    def _fit(self) -> Maximum:
        sample, (coef, effects) = self._panel.sample, self._maximum
        if len(effects) < sample.effects.size:
            # Format 1 holds the time effects among the coefficients.
            start = Maximum(sample, without_regressors(sample))
            coef, effects = profile(start, coef[-len(self.params) :])
        return Maximum(sample, Parameters(coef, effects), converged=self.converged)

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
    def llf(self) -> float:
        """The maximized log-likelihood."""
        return self._llf

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared, against the model with entity effects alone."""
        return 1 - self.llf / self.llnull

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the effects."""
        return -2 * self.llf + 2 * (self.nobs - self.df_resid)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting the effects."""
        return -2 * self.llf + math.log(self.nobs) * (self.nobs - self.df_resid)

    @property
    def name(self) -> str:
        """The estimator's name."""
        return f"Panel{self._panel.family.name.title()}"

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
        if isinstance(self, PanelBinaryResults):
            model["Entities always 1"] = str(self.n_always_one)
        model["Log-Likelihood"] = format_number(self.llf, 3)
        if self.cov_type in MaximumLikelihood.own_covariances:
            method["Covariance"] = f"{self.cov_type} information"
        answer = "Yes" if self.converged else "No"
        method["Converged"] = f"{answer} ({self._iterations} steps)"
        return model, method

    @property
    def fittedvalues(self) -> pd.Series:
        """The uncorrected fit's linear index, effects included, as in statsmodels."""
        self._panel.need_data("fittedvalues")
        values = self.params_uncorrected.to_numpy() @ self._panel.rows.x
        values += self._beside_regressors(self._all_effects(self._fit.estimate))
        return self._by_row(values, "fitted")

    @property
    def resid(self) -> pd.Series:
        """The outcome less the uncorrected fit's mean."""
        self._panel.need_data("resid")
        index = self.fittedvalues
        values = self._panel.rows.y - self._panel.family.mean(index.to_numpy())
        return pd.Series(values, index.index, name="residual")

    resid_response = resid

    def _beside_regressors(
        self, effects: Array, frame: pd.DataFrame | None = None, **offsets: Any
    ) -> Array:
        """The rest of the index, in new rows or else in the model's own."""
        index, two_way = self._panel.rows.index, self._panel.effects.time
        fitted = FittedEffects(index, effects, two_way, self._turns, self._sets)
        return fitted.of_rows(frame)

    def _predict(
        self, exog: Any, which: str, namespace: Any, **offsets: Any
    ) -> pd.Series:
        choose("which", which, _PREDICTIONS)
        rows, frame = self._panel.rows, None
        if exog is None:
            self._panel.need_data("predict without new data")
            x, labels = rows.x, rows.index.row_labels
        else:
            x, frame = rows.regressors_for(exog, namespace)
            labels = frame.index
        values = self.params.to_numpy() @ x
        if which != "regressors":
            sides = self.effects_by_entity, self.effects_by_period
            effects = np.hstack([side for side in sides if side is not None])
            values += self._beside_regressors(effects, frame, **offsets)
        if which == "mean":
            values = self._panel.family.mean(values)
        return pd.Series(values, labels, name="predictions")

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
        r"""Average effects on the mean outcome (Kim 2011, section 3.5).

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
        assert self._seed is not None
        run = CorrectionRun(self._seed, n_jobs, progress, self.cov_type != "expected")
        found = infer(panel, self._fit, target, self._correction(), run)
        values = None if atexog is None else dict(atexog)
        options = {"at": at, "method": method, "atexog": values, "dummy": dummy}
        options |= {"total": True} if total else {}
        notes = [*self._fit_notes, *notes]
        return PanelMargins(self, target, found, names, notes, options)


class PanelBinaryResults(LikelihoodResults, kind="PanelBinaryResults"):
    """Estimates and inference for a probit or logit with fixed effects.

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
        The time effects, from the first period's; infinite where the outcome is the
        same for all entities in the fit, and NaN for a period that has none of them.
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

    @property
    def n_always_one(self) -> int:
        """The number of entities whose outcome is always one."""
        return int(np.isposinf(self.effects_by_entity.to_numpy()).sum())

    @property
    def deviance(self) -> float:
        """Minus twice ``llf``."""
        return -2 * self.llf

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
            whose outcome never varies has a probability of exactly 0 or 1. It is NaN
            too for an entity and a period that no chain of rows links.

        Examples
        --------
        >>> from ifepanel import PanelProbit, simulate
        >>> data = simulate.kim_binary(100, 8, rng=0).data
        >>> result = PanelProbit(data["y"], data[["x"]]).fit("analytical")
        >>> bool((result.predict(data + 1) >= result.predict()).all())
        True
        """
        return self._predict(exog, which, caller_namespace(0))


class PanelPoissonResults(LikelihoodResults, kind="PanelPoissonResults"):
    """Estimates and inference for a Poisson regression with fixed effects.

    It has the attributes of :class:`PanelBinaryResults`, apart from ``n_always_one``.
    ``llf``, ``aic`` and ``bic`` mean something only if the outcome is Poisson.

    Attributes
    ----------
    deviance : float
        Twice the distance of ``llf`` from that of a perfect fit.

    Examples
    --------
    >>> from ifepanel import PanelPoisson, simulate
    >>> data = simulate.kim_binary(100, 8, rng=0).data
    >>> result = PanelPoisson(data["y"], data[["x"]]).fit()
    >>> result.n_entities + result.n_always_zero
    100
    """

    _SAVED = (*LikelihoodResults._SAVED, "deviance", "_offset_columns")

    @cached_property
    def _offset_columns(self) -> dict[str, str]:
        return offset_columns(self._panel.rows)

    def _beside_regressors(
        self, effects: Array, frame: pd.DataFrame | None = None, **offsets: Any
    ) -> Array:
        given = {role: value for role, value in offsets.items() if value is not None}
        if frame is not None:
            offset = new_offset(self._panel.rows, self._offset_columns, frame, given)
        elif given:
            raise ValueError(f"{listing(given)} goes with new data. Pass exog too.")
        else:
            offset = self._panel.offset
        values = super()._beside_regressors(effects, frame)
        return values if offset is None else values + offset

    @cached_property
    def deviance(self) -> float:
        sample = self._panel.sample
        y, index = sample.outcome, sample.index(self._fit.estimate)
        gaps = xlogy(y, y) - y - sample.family.log_likelihood(index, y)
        return 2 * float(sample.weighted(gaps).sum())

    def predict(
        self,
        exog: Any = None,
        *,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Predict the mean, as in :meth:`PanelBinaryResults.predict`.

        ``offset`` and ``exposure`` are those of the new data: values, or the name of
        a column. They can be left out if the model took them from columns of its data.

        Examples
        --------
        >>> from ifepanel import PanelPoisson, simulate
        >>> data = simulate.kim_binary(100, 8, rng=0).data
        >>> result = PanelPoisson(data["y"], data[["x"]]).fit()
        >>> print(f"{result.predict(data, exposure=2).sum() / data['y'].sum():.1f}")
        2.0
        """
        namespace = caller_namespace(0)
        return self._predict(exog, which, namespace, offset=offset, exposure=exposure)
