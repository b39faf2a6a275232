"""What a model knows about its data. The model and its results both hold one."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from ifepanel._base.saving import Saveable
from ifepanel._core.typing import Array
from ifepanel._covariance.context import Context
from ifepanel._data.effects import EffectsSpec, known_factor_basis
from ifepanel._data.grid import Grid, drop_unsupported
from ifepanel._data.lagged import lagged_outcomes
from ifepanel._data.rows import Rows
from ifepanel._resampling.runner import Run
from ifepanel._resampling.schemes import Resample

# Categories that ignore the calendar come to at most 1, and time effects to T.
_TIED_TO_PERIODS = 1.5


class DataRemovedError(ValueError, AttributeError):
    """Also an AttributeError, so that table tools see ``resid`` as absent."""


@dataclass(eq=False)
class Panel(Saveable, kind="Panel"):
    """Validated rows, their additive effects, and notes on how they were read.

    It is never changed once a model has it, so what is derived from it is cached.
    """

    rows: Rows
    effects: EffectsSpec
    notes: list[str] = field(default_factory=list)
    n_factors: int = 0

    def need_data(self, action: str) -> None:
        if not len(self.rows.y):
            raise DataRemovedError(
                f"{action} needs the data, which remove_data has freed. Fit again, or "
                "keep a result with its data."
            )

    @cached_property
    def grid(self) -> Grid:
        self.need_data("Fitting")
        return Grid(self.rows, self.effects)

    @property
    def used(self) -> Rows:
        """The rows that an estimate's scores cover."""
        return self.rows

    @cached_property
    def lagged(self) -> list[str]:
        """The regressors that are lagged outcomes."""
        return lagged_outcomes(self.used)

    def within(self, values: Array) -> Array:
        """(m, n) variables as scores need them: sorted, weighted and net of effects."""
        design, within = self.grid.additive, np.empty(values.shape)
        for variable, target in zip(values, within, strict=True):
            held = design.hold(self.rows.index.sort(variable))
            target[:] = design.gather(design.span().residual(held))
        return within

    @cached_property
    def root_weights(self) -> Array | None:
        """In the sorted rows."""
        weights = self.used.relative_weights
        return None if weights is None else np.sqrt(self.used.index.sort(weights))

    @property
    def n_effects(self) -> int:
        return self.grid.n_effects

    @property
    def df_resid(self) -> int:
        return self.grid.residual_degrees(self.n_factors)

    @property
    def per_period(self) -> int:
        """The additive effects that each period has."""
        return int(self.grid.compact.effects.known_loadings.shape[1])

    @property
    def constant(self) -> Array | None:
        """The combination of the regressors that equals one, if there is one."""
        return self.grid.constant

    @property
    def level(self) -> int | None:
        """The position of an intercept that the effects absorb."""
        return self.grid.compact.level

    @property
    def to_user(self) -> Array:
        """Maps an estimate's coefficients to the user's, which differ at ``level``."""
        return self.grid.to_user

    def groupings(self) -> list[Array]:
        """The sorted rows' codes for each categorical effect."""
        return [
            self.used.index.sort(codes) for codes in self.effects.groupings(self.used)
        ]

    def context(self, run: Run, corrections: tuple[str, ...] = ()) -> Context:
        count, constant = len(self.rows.x), self.constant
        slopes = [k for k in range(count) if k != self.level]
        if constant is not None and np.count_nonzero(constant) == 1:
            slopes = [k for k in slopes if not constant[k]] or slopes
        return Context(
            self.df_resid,
            self.n_effects,
            corrections,
            run.n_jobs,
            run.progress,
            _seed=run.seed,
            _tested=np.eye(count)[slopes],
            _names=self.rows.x_names,
            _per_period=self.per_period,
            _groupings=self.groupings,
            _has_slopes=self.effects.per_entity > self.effects.entity,
            _has_others=bool(len(self.rows.groups)),
        )

    def on(self, rows: Rows, effects: EffectsSpec | None = None) -> Self:
        """The same model on other rows, less those that it would fit exactly."""
        effects = self.effects if effects is None else effects
        rows = drop_unsupported(rows, effects, self.n_factors)
        return replace(self, rows=rows, effects=effects)

    def reassigned(
        self, rows: Rows, names: list[str], move: Callable[[Array], Array]
    ) -> Self:
        """For a placebo, whose ``rows`` have had ``move`` applied to ``names``."""
        return replace(self, rows=rows)

    @property
    def n_common(self) -> int:
        """The common shocks that the model allows for, time effects among them."""
        return self.n_factors + self.effects.time

    def common_terms(self) -> str | None:
        """What makes a period's residuals sum to zero (Juodis and Reese 2022)."""
        if self.n_factors:
            return "factors"
        if self.effects.time:
            return "time effects"
        index = self.rows.index
        for codes in self.rows.groups:
            keys, counts = np.unique(
                codes * index.shape[1] + index.period_codes, return_counts=True
            )
            induced = counts * (counts - 1) / np.bincount(codes)[keys // index.shape[1]]
            if induced.sum() > _TIED_TO_PERIODS * np.bincount(index.period_codes).max():
                return "other effects that are concentrated in some periods"
        return None

    def resampled(self, resample: Resample, outcome: Array | None = None) -> Self:
        """The panel that a scheme drew; ``outcome`` replaces that of the used rows."""
        rows = self.used if outcome is None else replace(self.used, y=outcome)
        positions = rows.index.sort(np.arange(len(rows.y)))
        if resample.rows is not None:
            positions = positions[resample.rows]
        drawn = rows.drawn(positions, resample.entities, resample.periods)
        effects = self.effects
        if resample.periods is not None and effects.per_entity > effects.entity:
            # A period takes its place on the trends, and its known factors, with it.
            origins = np.empty(len(drawn.index.periods), dtype=int)
            origins[resample.periods] = rows.index.period_codes[positions]
            basis = known_factor_basis(effects, rows.index)[origins, effects.entity :]
            known = pd.DataFrame(basis, drawn.index.periods)
            effects = replace(effects, trends=0, known_factors=known)
        return self.on(drawn, effects)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Without what is cached, which the copy can derive again."""
        parts = {f.name: getattr(self, f.name) for f in fields(self)}
        return type(self)(**copy.deepcopy(parts, memo))

    def without_data(self) -> Self:
        return replace(self, rows=self.rows.without_data())

    def _to_state(self) -> dict[str, Any]:
        state = {f.name: getattr(self, f.name) for f in fields(self)}
        return state | {"rows": self.rows.to_state(), "effects": vars(self.effects)}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        rows, effects = Rows.from_state(state["rows"]), EffectsSpec(**state["effects"])
        return cls(**{**state, "rows": rows, "effects": effects})


P = TypeVar("P", bound=Panel)


class PanelHolder(Generic[P]):
    """A model, or a result."""

    _panel: P


Holder = TypeVar("Holder", bound=PanelHolder[Any])


def holding(holder: Holder, panel: Panel) -> Holder:
    """A copy that holds another panel."""
    twin = copy.copy(holder)
    twin._panel = panel
    return twin
