"""Probit and logit with entity effects."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ifepanel._binary.correction import Inference, Run
from ifepanel._binary.identification import separating_columns
from ifepanel._binary.likelihood import MAX_ITERATIONS, Fit, maximize
from ifepanel._binary.links import LOGIT, PROBIT, Link
from ifepanel._binary.sample import Estimate
from ifepanel._binary.targets import Coefficients, Target
from ifepanel._core.checks import (
    check_flag,
    check_integer,
    choose,
    listing,
    make_rng,
    warn,
)
from ifepanel._core.parallel import check_parallel_options
from ifepanel._core.typing import DEFAULT_SEED, Seed
from ifepanel._models.base import PanelModel, formula_namespace
from ifepanel._models.binary_inference import (
    correction_notes,
    infer,
    read_correction,
)
from ifepanel._models.options import merge_options
from ifepanel._panel.binary import (
    BinaryPanel,
    check_outcome,
    intercepts,
    read_panel,
    redundant_regressors,
)
from ifepanel._panel.identification import redundant_error, warn_of_dropping
from ifepanel._panel.reading import RowOptions, read_formula, read_variables
from ifepanel._panel.rows import Rows
from ifepanel._panel.terms import parse_formula
from ifepanel._results.binary import PanelBinaryResults

_USES_OBSERVED = {"expected": False, "observed": True}


class _PanelBinary(PanelModel):
    """Everything but the distribution of the error."""

    _link: ClassVar[Link]

    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        *,
        entity_effects: bool = True,
        time_effects: bool = False,
        entity: Any = None,
        time: Any = None,
        missing: str = "drop",
        drop_absorbed: bool = False,
        **unavailable: Any,
    ) -> None:
        if unavailable:
            raise TypeError(
                f"{type(self).__name__} does not take {listing(unavailable)}. It has "
                "entity and time effects, and no weights, factors or other effects."
            )
        if not check_flag("entity_effects", entity_effects):
            raise ValueError(
                f"{type(self).__name__} needs entity effects: add '+ EntityEffects' to "
                "the formula, or leave entity_effects at True. For a pooled model use "
                f"statsmodels' {self._link.name.title()}."
            )
        self._time_effects = check_flag("time_effects", time_effects)
        rows = dependent
        if not isinstance(rows, Rows):
            options = RowOptions(entity, time, missing=missing)
            rows = read_variables(dependent, exog, options)
        check_outcome(rows)
        self._set_rows(rows)
        self._notes: list[str] = []
        if constant := intercepts(rows):
            self._notes.append(
                "The entity effects take the place of the constant "
                f"{listing(rows.x_names[k] for k in constant)}."
            )
            self._rows = rows.without_columns(constant)
        self._check_rank(check_flag("drop_absorbed", drop_absorbed))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        entity: Any = None,
        time: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **options: Any,
    ) -> Self:
        """The model for a formula that has ``EntityEffects`` among its terms.

        The rules and arguments are those of :meth:`PanelIFE.from_formula`. The entity
        effects serve as the intercept, so a categorical term loses its first level.

        Examples
        --------
        >>> from ifepanel import PanelProbit, simulate
        >>> data = simulate.kim_binary(100, 8, rng=0).data
        >>> PanelProbit.from_formula("y ~ x + EntityEffects", data)
        <PanelProbit: y ~ x + EntityEffects; 100 entities, 8 periods>
        """
        parsed = parse_formula(formula)
        options = {"entity_effects": False} | parsed.with_effects(options)
        implied = () not in parsed.terms
        if implied:
            parsed = replace(parsed, terms=[(), *parsed.terms])
        row_options = RowOptions(entity, time, missing=missing)
        namespace = formula_namespace(eval_env)
        rows = read_formula(formula, parsed, data, namespace, row_options)
        return cls(rows.without_columns([0]) if implied else rows, **options)

    def _check_rank(self, drop_absorbed: bool) -> None:
        while causes := redundant_regressors(self._panel):
            if not drop_absorbed:
                raise redundant_error(self.exog_names, causes)
            self._notes.append(warn_of_dropping(self.exog_names, causes))
            self._rows = self._rows.without_columns(list(causes))
            del self._panel

    @cached_property
    def _panel(self) -> BinaryPanel:
        self._need_data("Fitting")
        return read_panel(self._rows, self._time_effects)

    @property
    def entity_effects(self) -> bool:
        """Always True."""
        return True

    @property
    def time_effects(self) -> bool:
        """Whether the model has time effects."""
        return self._time_effects

    def fit(
        self,
        bias_correction: Any = "bootstrap",
        *,
        cov_type: str = "expected",
        cov_kwds: dict[str, Any] | None = None,
        rng: Seed = DEFAULT_SEED,
        n_jobs: int | None = None,
        progress: bool | None = None,
        maxiter: int = MAX_ITERATIONS,
        **options: Any,
    ) -> PanelBinaryResults:
        r"""Estimate the coefficients and remove their incidental-parameter bias.

        Parameters
        ----------
        bias_correction : {"bootstrap", "analytical", "jackknife", False}
            "bootstrap" is :math:`2\hat\theta - E^*\theta^*_k`, equation (A.20) of
            Kim (2011, chapter 3). "analytical" is Fernandez-Val's (2009), and
            "jackknife" is Hahn and Newey's (2004).
        cov_type : {"expected", "observed"}
            The information matrix behind the standard errors, taken at the corrected
            estimate. R's bife uses the first and statsmodels' Probit the second.
        cov_kwds : dict, optional
            The bootstrap's options, as an alternative to keywords.
        rng : int, Generator or None
            The seed of the bootstrap draws.
        n_jobs : int, optional
            Workers for the bootstrap and the jackknife. Results do not depend on it.
        progress : bool, optional
            Whether to show a progress bar; by default, only on long runs.
        maxiter : int
            The most Newton steps for the uncorrected estimate.

        Other Parameters
        ----------------
        k : int or None, default 2
            Newton steps (A.14) on each draw. None iterates to convergence.
        reps : int, default 1000
            The number of draws, R.
        hessian : {"observed", "expected"}
            The Hessian of those steps; observed by default.
        truncation : float, default 5
            :math:`M_{nT} / \sqrt{nT}` of (A.17), in standard deviations of the latent
            error. A draw whose coefficients move the index by more is counted, and
            replaced by the estimate.
        double_bootstrap : bool, default False
            Take intervals and p-values from bootstrapping every draw again.
        inner_reps : int, default 100
            The second-level draws for each first-level one.

        Examples
        --------
        >>> from ifepanel import PanelProbit, simulate
        >>> data = simulate.kim_binary(1000, 8, rng=0).data
        >>> result = PanelProbit(data["y"], data[["x"]]).fit(k=2, reps=100)
        >>> print(f"{result.params_uncorrected['x']:.1f} {result.params['x']:.1f}")
        1.2 1.0
        """
        check_parallel_options(n_jobs, progress)
        observed = choose("cov_type", cov_type, _USES_OBSERVED)
        correction = read_correction(bias_correction, merge_options(cov_kwds, options))
        run = Run(int(make_rng(rng).integers(2**63)), observed, n_jobs, progress)
        fit, notes = self._maximize(check_integer("maxiter", maxiter, 1))
        inference = infer(self._panel, fit, Coefficients(fit.sample), correction, run)
        notes += correction_notes(self._panel, inference)
        return PanelBinaryResults(self, fit, inference, cov_type, run.seed, notes)

    def _maximize(self, maxiter: int) -> tuple[Fit, list[str]]:
        fit = maximize(self._panel.sample, self._link, maxiter=maxiter)
        if len(columns := separating_columns(fit)):
            combination = "a combination of " if len(columns) > 1 else ""
            raise ValueError(
                f"Separation: within every entity, the ones and zeros of "
                f"{self.endog_names!r} are perfectly ordered, apart from ties, by "
                f"{combination}{self._panel.names(columns)}. The likelihood then has "
                "no maximum, and the estimate is infinite. Remove or coarsen what "
                "separates them, or drop the rows that it predicts exactly."
            )
        if fit.converged:
            return fit, []
        note = (
            f"The likelihood was not maximized in {fit.iterations} steps, so the "
            "estimates are unreliable. Raise maxiter, or look for extreme values."
        )
        warn(note, ConvergenceWarning)
        return fit, [note]

    def _infer_again(
        self,
        result: PanelBinaryResults,
        target: Target,
        n_jobs: int | None,
        progress: bool | None,
    ) -> Inference:
        """Apply a result's correction, with the same draws, to another target."""
        check_parallel_options(n_jobs, progress)
        fit = Fit(
            self._panel.sample,
            self._link,
            Estimate(*result._maximum),
            result.llf,
            result._iterations,
            result.converged,
            flat=False,
        )
        (name,) = result.bias_correction or (False,)
        run = Run(result._seed, _USES_OBSERVED[result.cov_type], n_jobs, progress)
        correction = read_correction(name, result._options)
        return infer(self._panel, fit, target, correction, run)

    def _to_state(self) -> dict[str, Any]:
        own = {"time_effects": self._time_effects, "notes": self._notes}
        return super()._to_state() | own

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        model = super()._from_state(state)
        model._time_effects, model._notes = state["time_effects"], state["notes"]
        return model


class PanelProbit(_PanelBinary, kind="PanelProbit"):
    r"""Probit with entity effects, and a correction for the bias that they cause.

    .. math:: P(y_{it} = 1) = \Phi(x_{it}'\theta + \alpha_i)

    The regressors must be strictly exogenous, and the outcomes independent given the
    regressors and the effects. Entities whose outcome never varies say nothing about
    :math:`\theta`: they are left out of the fit and counted in the summary.

    Parameters
    ----------
    dependent : Series or DataFrame
        Zeros and ones, on an (entity, time) index; or a (time, entity) array.
    exog : DataFrame
        The regressors, matched by label; or a (variable, time, entity) array. The
        entity effects take the place of a constant.
    entity_effects : bool
        Must be True.
    time_effects : bool
        Estimate a dummy for each period but the first.
    entity, time : str, optional
        The columns of a flat frame that identify its rows.
    missing : {"drop", "raise"}
        What to do about rows with NaN. The summary counts the dropped rows.
    drop_absorbed : bool
        Drop, with a warning, regressors that are collinear or absorbed by effects.

    Examples
    --------
    >>> from ifepanel import PanelProbit, simulate
    >>> data = simulate.kim_binary(100, 8, rng=0).data
    >>> PanelProbit(data["y"], data[["x"]]).fit().bias_correction
    ('bootstrap',)
    """

    _link = PROBIT


class PanelLogit(_PanelBinary, kind="PanelLogit"):
    r"""Logit with entity effects, and a correction for the bias that they cause.

    .. math:: P(y_{it} = 1) = 1 / (1 + \exp(-x_{it}'\theta - \alpha_i))

    The effects are estimated, not conditioned out, so average effects on the
    probability are available. The arguments are those of :class:`PanelProbit`.

    Examples
    --------
    >>> from ifepanel import PanelLogit, simulate
    >>> data = simulate.kim_binary(100, 8, link="logit", rng=0).data
    >>> PanelLogit(data["y"], data[["x"]]).fit("analytical").params.index.tolist()
    ['x']
    """

    _link = LOGIT
