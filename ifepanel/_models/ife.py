"""The model with interactive fixed effects."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ifepanel._core.checks import (
    check_flag,
    check_integer,
    check_number,
    choose,
    listing,
    warn,
)
from ifepanel._core.parallel import check_parallel_options, threads_for
from ifepanel._core.typing import DEFAULT_SEED, Array, Seed
from ifepanel._fit.criteria import CRITERIA
from ifepanel._fit.descent import Stopping
from ifepanel._fit.fit import Fit
from ifepanel._models.base import PanelModel, formula_namespace
from ifepanel._models.inference import infer, make_context
from ifepanel._models.options import merge_options, read_request
from ifepanel._models.selection import most_factors, selection_table
from ifepanel._panel.grid import EffectsSpec, Grid, drop_unsupported
from ifepanel._panel.identification import drop_redundant, fit_grid
from ifepanel._panel.known_factors import read_known_factors
from ifepanel._panel.reading import RowOptions, read_formula, read_variables
from ifepanel._panel.rows import Rows
from ifepanel._panel.terms import parse_formula
from ifepanel._results.ife import PanelIFEResults
from ifepanel.exceptions import InferenceWarning


class PanelIFE(PanelModel, kind="PanelIFE"):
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
        "pc1" to "pc3", "bic3", "er", "gr" or "ed".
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
        rows = dependent
        if not isinstance(rows, Rows):
            options = RowOptions(entity, time, weights, other_effects, missing)
            rows = read_variables(dependent, exog, options)
        self._set_rows(rows)
        if entity_trends is None or isinstance(entity_trends, bool):
            entity_trends = int(bool(entity_trends))
        trends = check_integer("entity_trends", entity_trends, 0, 2)
        self._spec = EffectsSpec(
            check_flag("entity_effects", entity_effects) or trends > 0,
            check_flag("time_effects", time_effects),
            trends,
            read_known_factors(known_factors, rows),
            check_flag("singletons", singletons),
        )
        self._notes: list[str] = []
        self._fitted: tuple[Any, Fit] | None = None
        self._criterion: str | None = None
        self._max_factors = max_factors
        drop_absorbed = check_flag("drop_absorbed", drop_absorbed)
        self._n_factors = self._resolve(n_factors, drop_absorbed)
        self._use(
            drop_unsupported(self._rows, self._spec, self._n_factors), drop_absorbed
        )
        if self._grid.residual_degrees(self._n_factors) <= 0:
            raise ValueError(
                f"With n_factors={self._n_factors} the model has as many parameters as "
                f"its {len(self._rows.y)} observations, or more. Use fewer factors, "
                "effects or regressors."
            )

    @classmethod
    def from_formula(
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
        parsed = parse_formula(formula)
        options = parsed.with_effects(options)
        row_options = RowOptions(entity, time, weights, other_effects, missing)
        rows = read_formula(
            formula, parsed, data, formula_namespace(eval_env), row_options
        )
        return cls(rows, n_factors=n_factors, **options)

    def _with_factors(self, n_factors: int) -> "PanelIFE":
        """The same model with another number of factors."""
        self._need_data("Refitting")
        spec = self._spec
        return PanelIFE(
            self._rows,
            n_factors=n_factors,
            entity_effects=spec.entity,
            time_effects=spec.time,
            entity_trends=spec.trends,
            known_factors=spec.known_factors,
            singletons=spec.singletons,
        )

    def _use(self, rows: Rows, drop_absorbed: bool) -> None:
        if rows is not self._rows:
            self._rows, self._grid = rows, Grid(rows, self._spec)
        if drop_absorbed:
            self._grid, notes = drop_redundant(self._grid)
            self._rows = self._grid.rows
            self._notes += notes

    def _resolve(self, n_factors: Any, drop_absorbed: bool) -> int:
        if not isinstance(n_factors, str):
            most = most_factors(self._grid)
            if most < 0:
                effects = ", ".join(self._spec.names(self._rows)) or "none"
                raise ValueError(
                    f"The regressors and effects ({effects}) have as many parameters "
                    f"as the {len(self._rows.y)} observations, or more. Use fewer."
                )
            try:
                return check_integer("n_factors", n_factors, 0, most)
            except ValueError as error:
                raise ValueError(
                    f"{error} That is the range for {self._grid.shape[0]} entities and "
                    f"{self._grid.shape[1]} periods with these effects. It may also "
                    f"name a criterion: {listing(CRITERIA, 10)}."
                ) from None
        self._criterion = name = n_factors.lower()
        choose("n_factors", name, CRITERIA)
        self._use(self._rows, drop_absorbed)
        table = self.select_n_factors()
        if name not in table.attrs["chosen"]:
            raise ValueError(
                f"The criterion {name!r} needs five eigenvalues beyond max_factors, "
                "and the panel is too small. Lower max_factors, or use another one."
            )
        chosen: int = table.attrs["chosen"][name]
        if chosen == table.index[-1]:
            self._notes.append(
                f"The criterion {name!r} chose {chosen} factors, the most it was "
                "allowed. Raise max_factors, or compare criteria with select_n_factors."
            )
            warn(self._notes[-1], InferenceWarning)
        return chosen

    @cached_property
    def _grid(self) -> Grid:
        self._need_data("Fitting")
        return Grid(self._rows, self._spec)

    @property
    def n_factors(self) -> int:
        """The number of factors, as given or as chosen."""
        return self._n_factors

    @property
    def entity_effects(self) -> bool:
        """Whether the model has entity effects."""
        return self._spec.entity

    @property
    def time_effects(self) -> bool:
        """Whether the model has time effects."""
        return self._spec.time

    @property
    def other_effects(self) -> bool:
        """Whether the model has other effects."""
        return bool(self._rows.group_names)

    @property
    def has_constant(self) -> bool:
        """Whether the regressors hold a constant, or dummies that add up to one."""
        return self._grid.constant is not None

    @property
    def k_constant(self) -> int:
        """``has_constant`` as a number, for statsmodels."""
        return int(self.has_constant)

    def select_n_factors(self, max_factors: int | None = None) -> pd.DataFrame:
        """Every criterion and the least-squares coefficients, by number of factors.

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
        most = self._max_factors if max_factors is None else max_factors
        return selection_table(self._grid, most)

    def fit(
        self,
        cov_type: Any = "shac",
        cov_kwds: dict[str, Any] | None = None,
        *,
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
        cov_type : str or CovarianceType
            A name from :func:`ifepanel.covariance.available`, or an instance.
        cov_kwds : dict, optional
            Options of the covariance and the corrections, as an alternative to
            keywords. One that neither uses is an error.
        bias_correction : "auto", False, str or list of str
            "auto" is the covariance type's own. Otherwise any of "shac", "cs",
            "refined", "bai", "serial", "dynamic" and "jackknife", whose terms add.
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
        check_parallel_options(n_jobs, progress)
        request = read_request(
            cov_type, bias_correction, merge_options(cov_kwds, options)
        )
        solver = {"tol": tol, "maxiter": maxiter, "start_params": start_params}
        fit = self._least_squares(**solver)
        context = make_context(
            self._grid, fit, request.corrections, rng, n_jobs, progress
        )
        with threads_for(fit.projected.size + len(fit.resid) ** 2):
            return infer(self, fit, request, context, solver)

    def _least_squares(self, tol: float, maxiter: int, start_params: Any) -> Fit:
        """The fit, kept for the next covariance that asks for the same one."""
        stopping = Stopping(
            check_number("tol", tol, 0, 1), check_integer("maxiter", maxiter, 1)
        )
        start = None if start_params is None else self._start(start_params)
        key = stopping, None if start is None else start.tobytes()
        if self._fitted is None or self._fitted[0] != key:
            fit = fit_grid(self._grid, self._n_factors, stopping, start)
            for array in (fit.params, fit.resid, fit.projected, fit.bread):
                array.flags.writeable = False
            self._fitted = key, fit
        return self._fitted[1]

    def _start(self, given: Any) -> Array:
        if isinstance(given, pd.Series):
            given = given.reindex(self.exog_names)
        start = np.asarray(given, dtype=float)
        if start.shape != (len(self._rows.x),) or not np.isfinite(start).all():
            raise ValueError(
                f"start_params needs a number for each of {listing(self.exog_names)}."
            )
        return np.linalg.solve(self._grid.to_user, start)

    def _to_state(self) -> dict[str, Any]:
        return super()._to_state() | {
            "effects": vars(self._spec),
            "n_factors": self._n_factors,
            "criterion": self._criterion,
            "max_factors": self._max_factors,
            "notes": self._notes,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        model = super()._from_state(state)
        model._spec, model._fitted = EffectsSpec(**state["effects"]), None
        model._n_factors, model._criterion = state["n_factors"], state["criterion"]
        model._max_factors, model._notes = state["max_factors"], state["notes"]
        return model
