"""Probit, logit and Poisson with fixed effects."""

from typing import Any, ClassVar

from ifepanel._base.model import PanelModel
from ifepanel._base.placebo import read_methods
from ifepanel._core.checks import check_flag, listing
from ifepanel._core.options import merge_options
from ifepanel._core.typing import DEFAULT_SEED, Seed
from ifepanel._data.effects import read_effects
from ifepanel._data.identification import (
    redundant_error,
    warn_of_dropping,
    without_intercept,
)
from ifepanel._data.reading import RowOptions
from ifepanel._estimators.nonlinear.families import LOGIT, POISSON, PROBIT, Family
from ifepanel._estimators.nonlinear.likelihood import MAX_ITERATIONS
from ifepanel._estimators.nonlinear.method import MaximumLikelihood, PseudoLikelihood
from ifepanel._estimators.nonlinear.panel import (
    LikelihoodPanel,
    check_outcome,
    redundant_regressors,
)
from ifepanel._estimators.nonlinear.results import (
    PanelBinaryResults,
    PanelPoissonResults,
)
from ifepanel._resampling.runner import Run


class _PanelLikelihood(PanelModel[LikelihoodPanel]):
    """Everything but the family."""

    _family: ClassVar[Family]

    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        *,
        entity_effects: bool = True,
        time_effects: bool = False,
        entity: Any = None,
        time: Any = None,
        weights: Any = None,
        missing: str = "drop",
        drop_absorbed: bool = False,
        **options: Any,
    ) -> None:
        reading = RowOptions(
            entity, time, weights, None, missing, self._pop_blocks(options)
        )
        rows = self._read(dependent, exog, reading)
        if refused := [*options, *["other_effects"] * bool(rows.group_names)]:
            raise TypeError(
                f"{type(self).__name__} does not take {listing(refused)}. It has "
                "entity and time effects, and no factors or other effects."
            )
        if not check_flag("entity_effects", entity_effects):
            raise ValueError(
                f"{type(self).__name__} needs entity effects: add '+ EntityEffects' to "
                "the formula, or leave entity_effects at True. For a pooled model use "
                f"statsmodels' {self._family.name.title()}."
            )
        check_outcome(rows, self._family)
        effects = read_effects(rows, True, time_effects)
        rows, notes = without_intercept(rows, "entity effects")
        drop_absorbed = check_flag("drop_absorbed", drop_absorbed)
        while True:
            self._panel = LikelihoodPanel(
                rows, effects, notes, link_name=self._family.name
            )
            if not (causes := redundant_regressors(self._panel)):
                break
            if not drop_absorbed:
                raise redundant_error(rows.x_names, causes)
            notes = [*notes, warn_of_dropping(rows.x_names, causes)]
            rows = rows.without_columns(list(causes))


class _PanelBinary(_PanelLikelihood):
    _methods: ClassVar = {"ml": MaximumLikelihood}
    _results_type = PanelBinaryResults
    _placebo_methods = {  # noqa: RUF012
        name: {**arguments, "bias_correction": "analytical"}
        for name, arguments in read_methods(
            ["expected", "clustered", "cluster_cs"], ()
        ).items()
    }

    def fit(  # type: ignore[override]
        self,
        bias_correction: Any = "bootstrap",
        *,
        cov_type: Any = None,
        cov_kwds: dict[str, Any] | None = None,
        method: str | None = None,
        rng: Seed = DEFAULT_SEED,
        n_jobs: int | None = None,
        progress: bool | None = None,
        maxiter: int = MAX_ITERATIONS,
        **options: Any,
    ) -> PanelBinaryResults:
        r"""Estimate the coefficients and remove their incidental-parameter bias.

        Parameters
        ----------
        bias_correction : str or False
            One of those listed below. With a lagged outcome, use "analytical" with
            ``lags`` from 1 to 4.
        cov_type : str or CovarianceType, optional
            One of those listed below; by default "expected", as in R's bife. All are
            taken at the corrected estimate, and those that list ``debiased`` have no
            small-sample factor without it.
        cov_kwds : dict, optional
            Options of the covariance and the correction, as an alternative to keywords.
            One that both take, such as ``lags`` or ``reps``, goes to both; ``bias_``
            before its name sends it to the correction alone.
        method : {"ml"}, optional
        rng : int, Generator or None
            The seed of the bootstrap draws.
        n_jobs : int, optional
            Workers for the bootstrap and the jackknife. Results do not depend on it.
        progress : bool, optional
            Whether to show a progress bar; by default, only on long runs.
        maxiter : int
            The most Newton steps for the uncorrected estimate.

        Examples
        --------
        >>> from ifepanel import PanelProbit, simulate
        >>> data = simulate.kim_binary(1000, 8, rng=0).data
        >>> result = PanelProbit(data["y"], data[["x"]]).fit(k=2, reps=100)
        >>> print(f"{result.params_uncorrected['x']:.1f} {result.params['x']:.1f}")
        1.2 1.0
        """
        run, options = Run.read(rng, n_jobs, progress), merge_options(cov_kwds, options)
        result: PanelBinaryResults = self._fit(
            method, cov_type, bias_correction, options, run, {"maxiter": maxiter}
        )
        return result


class PanelProbit(_PanelBinary, kind="PanelProbit"):
    r"""Probit with entity effects, and a correction for the bias that they cause.

    .. math:: P(y_{it} = 1) = \Phi(x_{it}'\theta + \alpha_i)

    The default correction needs strictly exogenous regressors, and outcomes that are
    independent given the regressors and the effects. Entities and periods whose outcome
    never varies say nothing about :math:`\theta`: they are left out of the fit and
    counted in the summary.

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
        Also estimate an effect for each period.
    entity, time : str, optional
        The columns of a flat frame that identify its rows.
    weights : Series or str, optional
        Sampling weights. Their scale does not matter, and they do not add rows.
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

    _family = PROBIT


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

    _family = LOGIT


class PanelPoisson(_PanelLikelihood, kind="PanelPoisson"):
    r"""Poisson pseudo-likelihood with fixed effects, for any non-negative outcome.

    .. math:: E(y_{it}) = \exp(x_{it}'\theta + \alpha_i + \xi_t + o_{it})

    Only the mean has to be right. Entities and periods whose outcome is always zero
    are left out of the fit and counted in the summary. It takes the arguments of
    :class:`PanelProbit`, and two more.

    Parameters
    ----------
    offset : Series or str, optional
        :math:`o_{it}`, which enters with a coefficient of one. Beside a formula it can
        be a column's name, or a term such as ``"np.log(population)"``. Unless it is a
        plain column, ``predict`` needs it again for new data.
    exposure : Series or str, optional
        Its logarithm is added to the offset.

    Examples
    --------
    >>> from ifepanel import PanelPoisson, simulate
    >>> data = simulate.kim_binary(100, 8, rng=0).data
    >>> model = PanelPoisson.from_formula("y ~ x + EntityEffects + TimeEffects", data)
    >>> model.fit().cov_type
    'clustered'
    """

    _family = POISSON
    _methods: ClassVar = {"ml": PseudoLikelihood}
    _optional_blocks = ("offset", "exposure")
    _results_type = PanelPoissonResults

    def fit(  # type: ignore[override]
        self,
        bias_correction: Any = False,
        *,
        cov_type: Any = None,
        cov_kwds: dict[str, Any] | None = None,
        method: str | None = None,
        rng: Seed = DEFAULT_SEED,
        n_jobs: int | None = None,
        progress: bool | None = None,
        maxiter: int = MAX_ITERATIONS,
        **options: Any,
    ) -> PanelPoissonResults:
        """Estimate the model. The arguments are those of :meth:`PanelProbit.fit`.

        Parameters
        ----------
        bias_correction : str or False
            None is needed if the regressors are strictly exogenous. With a lagged
            outcome, use "analytical" with ``lags``, or "split_jackknife".
        cov_type : str or CovarianceType, optional
            Left out, errors are clustered by entity. "expected" and "observed" hold
            only for independent counts whose variance equals their mean.

        Examples
        --------
        >>> from ifepanel import PanelPoisson, simulate
        >>> data = simulate.kim_binary(100, 8, rng=0).data
        >>> model = PanelPoisson(data["y"], data[["x"]])
        >>> model.fit("analytical", lags=1).bias_correction
        ('analytical',)
        """
        run, options = Run.read(rng, n_jobs, progress), merge_options(cov_kwds, options)
        if cov_type is None:
            cov_type = "clustered"
            if options.get("clusters") is None and not options.get("cluster_time"):
                options = {"cluster_entity": True} | options
        result: PanelPoissonResults = self._fit(
            method, cov_type, bias_correction, options, run, {"maxiter": maxiter}
        )
        return result
