"""The model with interactive fixed effects."""

from typing import Any, Self

import pandas as pd

from ifepanel._base.model import PanelModel, formula_namespace
from ifepanel._core.checks import check_flag
from ifepanel._core.options import merge_options
from ifepanel._core.parallel import check_parallel_options
from ifepanel._core.progress import showing
from ifepanel._core.typing import DEFAULT_SEED, Seed
from ifepanel._data.effects import read_effects
from ifepanel._data.reading import RowOptions
from ifepanel._estimators.ife.names import METHODS
from ifepanel._estimators.ife.panel import FactorPanel, factor_panel
from ifepanel._estimators.ife.results import PanelIFEResults
from ifepanel._estimators.ife.selection import selection_table
from ifepanel._factors.descent import Stopping
from ifepanel._resampling.runner import Run


class PanelIFE(PanelModel[FactorPanel], kind="PanelIFE"):
    r"""Panel regression with interactive fixed effects (Bai 2009).

    .. math:: y_{it} = x_{it}'\beta + \text{effects}_{it} + \lambda_i'F_t + e_{it}

    Parameters
    ----------
    dependent : Series or DataFrame
        The outcome, on an (entity, time) index; or a (time, entity) array.
    exog : DataFrame, optional
        The regressors, matched by label; or a (variable, time, entity) array. No
        constant is added.
    n_factors : int or str
        The number of factors, where 0 is PanelOLS; or a criterion: "ic1" to "ic3",
        "pc1" to "pc3", "bic3", "bai", "er", "gr" or "ed".
    entity_effects, time_effects : bool
    entity_trends : {0, 1, 2}
        A linear (1) or quadratic (2) trend for each entity; implies entity effects.
    known_factors : Series, DataFrame or column names, optional
        Variables that vary by period alone. Each gets one slope for each entity.
    other_effects : Series, DataFrame or column names, optional
        Categories that each get an additive effect.
    weights : Series or column name, optional
        Least-squares weights, by row, by entity or by period. Zero drops a row.
    entity, time : str, optional
        The columns of a flat frame that identify its rows.
    missing : {"drop", "raise"}
        What to do about rows with NaN. The summary counts the dropped rows.
    drop_absorbed : bool
        Drop, with a warning, regressors that are collinear or absorbed by effects.
    singletons : bool
        Keep observations that are alone in their effect. With factors or trends,
        entities and periods that their own parameters fit exactly are always dropped.
    max_factors : int, optional
        The most that a criterion may choose; by default 8, or less in a small panel.
    check_rank : bool
        Accepted for PanelOLS's sake. The rank is always checked.

    Examples
    --------
    >>> from ifepanel import PanelIFE, simulate
    >>> data = simulate.gong_kim(49, 40, rng=0).data
    >>> model = PanelIFE(data["y"], data[["x"]], n_factors=1, entity_effects=True)
    >>> model.fit("hr").params.index.tolist()
    ['x']
    """

    _methods = METHODS
    _results_type = PanelIFEResults
    _codes_like_panelols = True

    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        *,
        n_factors: int | str,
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
        singletons: bool = True,
        max_factors: int | None = None,
        check_rank: bool = True,
    ) -> None:
        reading = RowOptions(entity, time, weights, other_effects, missing)
        rows = self._read(dependent, exog, reading)
        effects = read_effects(
            rows, entity_effects, time_effects, entity_trends, known_factors, singletons
        )
        drop_absorbed = check_flag("drop_absorbed", drop_absorbed)
        self._panel = factor_panel(rows, effects, n_factors, max_factors, drop_absorbed)

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        *,
        n_factors: int | str,
        entity: Any = None,
        time: Any = None,
        weights: Any = None,
        other_effects: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **options: Any,
    ) -> Self:
        """The model for a patsy formula, with PanelOLS's rules on top.

        There is no intercept unless the formula says ``1 +``. ``EntityEffects`` and
        ``TimeEffects`` add effects, index levels are variables, and backticks quote
        awkward names. A formula is code: use only formulas that you trust.

        Parameters
        ----------
        formula : str
        data : DataFrame
            pandas with an (entity, time) index; or pandas or polars, flat, with the
            ``entity`` and ``time`` arguments.
        eval_env : int or mapping
            Where to look up names that are not columns: so many frames above the
            caller, or in this mapping.
        **options
            The other arguments of :class:`PanelIFE`.

        Examples
        --------
        >>> from ifepanel import PanelIFE, simulate
        >>> data = simulate.gong_kim(49, 40, rng=0).data
        >>> PanelIFE.from_formula("y ~ x + EntityEffects", data, n_factors=1)
        <PanelIFE: y ~ x + EntityEffects; 49 entities, 40 periods>
        """
        return super().from_formula(
            formula,
            data,
            n_factors=n_factors,
            entity=entity,
            time=time,
            weights=weights,
            other_effects=other_effects,
            missing=missing,
            eval_env=formula_namespace(eval_env),
            **options,
        )

    @property
    def _placebo_methods(self) -> tuple[str, ...]:
        """The damped fit refuses a lagged outcome."""
        self._panel.need_data("placebo")
        usual = "shac", "clustered", "cluster_cs"
        return usual if self._panel.lagged else (*usual, "damped")

    @property
    def n_factors(self) -> int:
        """The number of factors, as given or as chosen."""
        return self._panel.n_factors

    @property
    def other_effects(self) -> bool:
        """Whether the model has other effects."""
        return bool(self._rows.group_names)

    @property
    def has_constant(self) -> bool:
        """Whether the regressors hold a constant, or dummies that add up to one."""
        return self._panel.constant is not None

    @property
    def k_constant(self) -> int:
        """``has_constant`` as a number, for statsmodels."""
        return int(self.has_constant)

    def select_n_factors(
        self, max_factors: int | None = None, *, progress: bool | None = None
    ) -> pd.DataFrame:
        """Every criterion and the least-squares coefficients, by number of factors.

        A long run shows a progress bar, unless ``progress`` is False.

        Returns
        -------
        DataFrame
            One row for each number from 0 to ``max_factors``. The column
            ``chosen_by`` names the criteria that pick that row, and
            ``attrs["chosen"]`` maps each criterion to its choice.

        Examples
        --------
        >>> from ifepanel import PanelIFE, simulate
        >>> data = simulate.gong_slides(100, 50, theta=0, rng=0).data
        >>> model = PanelIFE.from_formula("y ~ x", data, n_factors=0)
        >>> model.select_n_factors(4).attrs["chosen"]["ic2"]
        2
        """
        most = self._panel.max_factors if max_factors is None else max_factors
        check_parallel_options(None, progress)
        with showing(progress):
            return selection_table(self._panel.grid, most)

    def fit(
        self,
        cov_type: Any = None,
        cov_kwds: dict[str, Any] | None = None,
        *,
        method: str | None = None,
        bias_correction: Any = "auto",
        rng: Seed = DEFAULT_SEED,
        n_jobs: int | None = None,
        progress: bool | None = None,
        tol: float = Stopping.tol,
        maxiter: int = Stopping.maxiter,
        start_params: Any = None,
        **options: Any,
    ) -> PanelIFEResults:
        """Estimate the coefficients, their bias and their covariance.

        Parameters
        ----------
        cov_type : str or CovarianceType, optional
            How the standard errors are found: a name from below, or an instance. Left
            out, it is the method's own: "shac" for least squares.
        cov_kwds : dict, optional
            Options of the method, the covariance and the corrections, as an
            alternative to keywords. One that none of them uses is an error. One that
            the covariance takes goes to it alone; write ``method_lags`` for the
            method's.
        method : {"ls", "damped", "awz", "gls", "fgls"}, optional
            How the coefficients are estimated; by default least squares. For most
            panels we recommend "damped".
        bias_correction : "auto", False, str or list of str
            "auto" is the covariance type's own under least squares. Otherwise any of
            those below, whose terms add, or your own
            :class:`~ifepanel.bias.Correction`.
        rng : int, Generator or None
            The seed of bootstrap draws and random windows.
        n_jobs : int, optional
            Workers for the bootstrap, through joblib. Results do not depend on it.
        progress : bool, optional
            Whether to show a progress bar; by default, only on long runs.
        tol : float
            Stop when a step would move the fit by this share of the residuals' length.
        maxiter : int
            The most steps from each starting value.
        start_params : array-like, optional
            A starting value to try beside the built-in ones.

        Examples
        --------
        >>> from ifepanel import PanelIFE, simulate
        >>> data = simulate.gong_kim(49, 40, rng=0).data
        >>> model = PanelIFE.from_formula("y ~ x", data, n_factors=1)
        >>> model.fit("hr", bias_correction="bai").bias_correction
        ('bai',)
        """
        run, options = Run.read(rng, n_jobs, progress), merge_options(cov_kwds, options)
        solver = {"tol": tol, "maxiter": maxiter, "start_params": start_params}
        result: PanelIFEResults = self._fit(
            method, cov_type, bias_correction, options, run, solver
        )
        return result
