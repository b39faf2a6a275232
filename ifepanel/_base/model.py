"""What every panel model shares: formulas, input checks, ``fit`` and saving."""

from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, ClassVar, Generic, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from ifepanel._base.fitting import fit_panel
from ifepanel._base.hypotheses import by_name
from ifepanel._base.labels import Labels
from ifepanel._base.linear_results import LinearResults
from ifepanel._base.panel import P, Panel, PanelHolder
from ifepanel._base.placebo import read_methods, run_placebo
from ifepanel._base.request import Methods, read_request
from ifepanel._base.saving import Saveable
from ifepanel._core.checks import check_integer, listing
from ifepanel._core.options import merge_options
from ifepanel._core.typing import DEFAULT_SEED, Array, Seed
from ifepanel._data.effects import EffectsSpec, read_effects
from ifepanel._data.grid import Grid, drop_unsupported
from ifepanel._data.identification import (
    identified,
    without_intercept,
)
from ifepanel._data.namespaces import caller_namespace
from ifepanel._data.reading import (
    RowOptions,
    read_formula,
    read_frame,
    read_variables,
    with_absorbed,
)
from ifepanel._data.rows import Rows
from ifepanel._data.terms import parse_formula
from ifepanel._report.panel_data import RegressorArray, panel_data
from ifepanel._resampling.runner import Run


def formula_namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names that a formula may use, for the caller of ``from_formula``."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        namespace: Mapping[str, Any] = eval_env.namespace
        return namespace
    return caller_namespace(check_integer("eval_env", eval_env, 0) + 1)


class PanelModel(Saveable, PanelHolder[P], Model, Generic[P]):  # type: ignore[misc]
    """A statsmodels model over validated rows.

    A subclass names its ``_methods``, the first being the default, and any ``_blocks``
    of variables beside the regressors, which both constructors then take as keywords.
    statsmodels' own constructor is not called: it would check and copy the data a
    second time, without knowing about panels.
    """

    _methods: ClassVar[Methods]
    _blocks: ClassVar[tuple[str, ...]] = ()
    _optional_blocks: ClassVar[tuple[str, ...]] = ()
    # Whether the constructor reads ``Rows.given``.
    _keeps_given: ClassVar[bool] = False
    _entity_effects_by_default: ClassVar[bool] = False
    _results_type: ClassVar[type] = LinearResults
    _placebo_methods: Any = ("robust", "clustered", "cluster_cs")
    # PanelOLS codes a formula's categories as if its effects held no intercept.
    _codes_like_panelols: ClassVar[bool] = False

    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        *,
        entity: Any = None,
        time: Any = None,
        weights: Any = None,
        other_effects: Any = None,
        missing: str = "drop",
        drop_absorbed: bool = False,
        **options: Any,
    ) -> None:
        blocks = self._pop_blocks(options) if not isinstance(dependent, Rows) else {}
        reading = RowOptions(entity, time, weights, other_effects, missing, blocks)
        rows = self._read(dependent, exog, reading)
        effects = read_effects(rows, **options)
        rows, notes = self._identified(rows, effects, drop_absorbed)
        self._panel = Panel(rows, effects, notes)  # type: ignore[assignment]

    @staticmethod
    def _identified(
        rows: Rows, effects: EffectsSpec, drop_absorbed: bool
    ) -> tuple[Rows, list[str]]:
        """Without an intercept, or any regressor, that the effects absorb."""
        notes: list[str] = []
        if effects.groupings(rows):
            rows, notes = without_intercept(rows, "effects")
        grid = Grid(drop_unsupported(rows, effects, 0), effects)
        grid, dropped = identified(grid, drop_absorbed)
        return grid.rows, notes + dropped

    @classmethod
    def _pop_blocks(cls, options: dict[str, Any]) -> dict[str, Any]:
        if absent := [role for role in cls._blocks if options.get(role) is None]:
            raise TypeError(f"{cls.__name__} needs the argument {listing(absent)}.")
        roles = (*cls._blocks, *cls._optional_blocks)
        blocks = {role: options.pop(role, None) for role in roles}
        return {role: given for role, given in blocks.items() if given is not None}

    @classmethod
    def _with_bracket(cls, blocks: dict[str, Any], instruments: str) -> dict[str, Any]:
        raise ValueError(
            f"{cls.__name__} takes no instruments. Use PanelIV for [x ~ z]."
        )

    @staticmethod
    def _read(dependent: Any, exog: Any, options: RowOptions) -> Rows:
        """The rows; ``from_formula`` passes them ready in ``dependent``."""
        rows = dependent
        if not isinstance(rows, Rows):
            rows = read_variables(dependent, exog, options)
        names = rows.x_names
        if len(set(names)) < len(names):
            repeated = dict.fromkeys(name for name in names if names.count(name) > 1)
            raise ValueError(
                f"More than one regressor is named {listing(repeated)}. Rename them."
            )
        return rows

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        entity: Any = None,
        time: Any = None,
        weights: Any = None,
        other_effects: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **options: Any,
    ) -> Self:
        """The model for a formula.

        The rules and arguments are those of :meth:`PanelIFE.from_formula`, except that
        effects serve as the intercept, so a categorical term loses its first level.
        """
        parsed = parse_formula(formula, getattr(data, "columns", ()))
        source = read_frame(data, entity, time)
        parsed, other_effects = with_absorbed(parsed, source, other_effects)
        options = parsed.with_effects(options)
        options.setdefault("entity_effects", cls._entity_effects_by_default)
        blocks = cls._pop_blocks(options)
        if parsed.instruments is not None:
            blocks = cls._with_bracket(blocks, parsed.instruments)
        reading = RowOptions(
            entity, time, weights, other_effects, missing, blocks, cls._keeps_given
        )
        has_effects = options["entity_effects"] or options.get("time_effects")
        has_effects = has_effects or other_effects is not None
        like_panelols = cls._codes_like_panelols and not parsed.absorbed
        implied = has_effects and not (like_panelols or () in parsed.terms)
        if implied:
            parsed = replace(parsed, terms=[(), *parsed.terms])
        rows = read_formula(
            formula, parsed, source, formula_namespace(eval_env), reading
        )
        return cls(rows.without_columns([0]) if implied else rows, **options)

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
        **options: Any,
    ) -> Any:
        """Estimate the coefficients and their covariance.

        Parameters
        ----------
        cov_type, method : str, optional
            One of those listed below. Left out, ``cov_type`` is the method's own.
        cov_kwds : dict, optional
            Options, as an alternative to keywords.
        bias_correction : str or False
            One of those listed below, if the model has any. "auto" makes none.
        rng : int, Generator or None
            The seed of any draws.
        n_jobs : int, optional
            Workers for the draws. Results do not depend on it.
        progress : bool, optional
            Whether to show a progress bar; by default, only on long runs.
        """
        run, options = Run.read(rng, n_jobs, progress), merge_options(cov_kwds, options)
        return self._fit(method, cov_type, bias_correction, options, run, {})

    def _fit(
        self,
        method: Any,
        cov_type: Any,
        bias_correction: Any,
        options: dict[str, Any],
        run: Run,
        solver: dict[str, Any],
    ) -> Any:
        """``solver`` holds the arguments that every method of the model takes."""
        request = read_request(
            self._methods, method, cov_type, bias_correction, options, solver
        )
        self._panel.need_data("Fitting")
        panel = request.method.sample(self._panel)
        return self._results_type(self, panel, fit_panel(panel, request, run))

    def placebo(
        self,
        name: str | list[str],
        reps: int = 500,
        *,
        methods: Any = None,
        distance: Any = None,
        alpha: float = 0.05,
        rng: Seed = DEFAULT_SEED,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """How often each method finds an effect where there is none, on this panel.

        Each draw gives every entity another entity's whole path of the regressor, and
        tests its coefficient, whose true value is then zero. That shows whether the
        intervals allow for the dependence in these data. It cannot detect bias from
        what decided the real regressor, such as reverse causation or a shared factor.

        Parameters
        ----------
        name : str or list of str
            A regressor or a term. Several columns move together, and their rates are
            averaged. Name a regressor's squares and interactions with it.
        reps : int
            The number of draws.
        methods : list or dict, optional
            Names of methods and covariance types, or ``fit``'s arguments by label.
            Bandwidths stay at what the real data choose.
        distance : DataFrame or distance object, optional
            Keep neighbours alike: they get the paths of entities that are neighbours.
        alpha : float
            The size of the tests.
        rng, n_jobs, progress
            As in ``fit``.

        Returns
        -------
        DataFrame
            One row for each method: its ``rejection_rate``, that rate's
            ``simulation_error``, the mean ``interval_length``, and how many fits
            ``failed``. :func:`ifepanel.plots.placebo` draws it.

        Examples
        --------
        >>> from ifepanel import simulate
        >>> model = simulate.kim_panel(49, 15, serial=0.9, rng=0).model()
        >>> table = model.placebo("x", 40, methods=["robust", "cluster_cs"])
        >>> bool(table["rejection_rate"].diff().iloc[-1] < -0.1)
        True
        """
        given = self._placebo_methods if methods is None else methods
        chosen, run = (
            read_methods(given, self._methods),
            Run.read(rng, n_jobs, progress),
        )
        return run_placebo(self, self._panel, name, chosen, distance, alpha, reps, run)

    @property
    def _rows(self) -> Rows:
        return self._panel.rows

    @property
    def entity_effects(self) -> bool:
        """Whether the model has entity effects."""
        return self._panel.effects.entity

    @property
    def time_effects(self) -> bool:
        """Whether the model has time effects."""
        return self._panel.effects.time

    @property
    def formula(self) -> str | None:
        """The formula, if the model has one."""
        return self._rows.formula

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._rows.y_name

    @property
    def exog_names(self) -> list[str]:
        """The regressors' names."""
        return list(self._rows.x_names)

    @property
    def endog(self) -> Array | None:
        """The outcome in the rows used, read-only."""
        return _read_only(self._rows.y) if len(self._rows.y) else None

    @property
    def exog(self) -> Array | None:
        """The (rows, regressors) matrix in the rows used, read-only."""
        rows = self._rows
        if not len(rows.y):
            return None
        array = _read_only(rows.x.T).view(RegressorArray)
        array.labelled = lambda: panel_data(rows.x, rows.index.pairs(), rows.x_names)
        return array

    def _as_panel_data(self, values: Array, names: list[str]) -> Any:
        self._panel.need_data("This attribute")
        return panel_data(values, self._rows.index.pairs(), names)

    @property
    def dependent(self) -> Any:
        """The outcome in the rows used, as linearmodels' ``PanelData``."""
        return self._as_panel_data(self._rows.y[None], [self.endog_names])

    @property
    def weights(self) -> Any:
        """The weights, scaled to a mean of one, as linearmodels' ``PanelData``."""
        weights = self._rows.relative_weights if len(self._rows.y) else None
        weights = np.ones(len(self._rows.y)) if weights is None else weights
        return self._as_panel_data(weights[None], ["weight"])

    @property
    def not_null(self) -> Array:
        """Which of the rows given are used."""
        return self._rows.kept.copy()

    def reformat_clusters(self, clusters: Any) -> Any:
        """The clusters of the rows used, as linearmodels' ``PanelData``."""
        rows = self._rows
        codes = rows.index.unsort(Labels(self._panel, rows).clusters(clusters))
        frame = rows.source.align(clusters, "clusters", rows.kept)[rows.kept]
        numeric = all(dtype.kind in "iuf" for dtype in frame.dtypes)
        return self._as_panel_data(
            frame.to_numpy().T if numeric else codes, list(frame.columns)
        )

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels' tools look up."""
        names = self.exog_names
        return SimpleNamespace(
            ynames=self.endog_names,
            xnames=names,
            param_names=names,
            cov_names=names,
            row_labels=self._rows.index.row_labels,
            frame=self._rows.source.frame,
        )

    def predict(self, params: Any, exog: Any = None, *, data: Any = None) -> Array:
        """X times ``params``, for the model's rows or for new data."""
        if isinstance(params, pd.Series) and params.index.inferred_type == "string":
            absent = [name for name in self.exog_names if name not in params.index]
            if absent:
                raise ValueError(
                    f"params has no value for {listing(absent)}. Give all of them."
                )
        exog, params = data if exog is None else exog, by_name(params, self.exog_names)
        if len(np.atleast_1d(np.squeeze(params))) != len(self._rows.x):
            raise ValueError(
                f"params needs a value for each of {listing(self.exog_names)}."
            )
        if exog is None:
            self._panel.need_data("predict without new data")
            x = self._rows.x
        else:
            x = self._rows.regressors_for(exog, caller_namespace(0))[0]
        return np.asarray(np.asarray(params, dtype=float) @ x)

    def __repr__(self) -> str:
        rows = self._rows
        described = rows.formula or f"{rows.y_name} on {len(rows.x)} regressor(s)"
        size = "{} entities, {} periods".format(*rows.index.shape)
        return f"<{type(self).__name__}: {described}; {size}>"

    def _to_state(self) -> dict[str, Any]:
        return {"panel": self._panel}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        model = object.__new__(cls)
        model._panel = state["panel"]
        return model


def _read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view
