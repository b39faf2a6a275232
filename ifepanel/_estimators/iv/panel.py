"""A panel with instruments, and the stages by which their factors are removed."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ifepanel._base.mean_group import EntityFits, SlopesPanel
from ifepanel._core.checks import listing
from ifepanel._core.linalg import (
    dependent_columns,
    invert_triangular,
    norms,
    triangular_factor,
)
from ifepanel._core.typing import Array
from ifepanel._data.rows import Block, Rows
from ifepanel._estimators.iv.components import (
    CommonComponents,
    standardised,
    without_factors,
)
from ifepanel._estimators.iv.instruments import ROLE
from ifepanel._factors.entitywise import EntityBasis

_NOTHING_LEFT = 1e-8


@dataclass(eq=False)
class InstrumentsPanel(SlopesPanel, kind="InstrumentsPanel"):
    """``n_factors`` are those of the errors.

    For each row of the block of instruments, ``variables`` has its variable, ``lags``
    its lag, and ``for_factors`` whether factors are extracted from it. ``criteria``
    names what chose the two numbers of factors.
    """

    variables: list[str] = field(default_factory=list)
    lags: list[int] = field(default_factory=list)
    for_factors: list[bool] = field(default_factory=list)
    standardize: bool = False
    n_instrument_factors: int = 0
    criteria: tuple[str | None, str | None] = (None, None)

    @property
    def endogenous(self) -> list[int]:
        """The regressors that are not instruments themselves."""
        pairs = zip(self.variables, self.lags, strict=True)
        own = {name for name, lag in pairs if not lag}
        return [k for k, name in enumerate(self.rows.x_names) if name not in own]

    @cached_property
    def demeaned(self) -> tuple[Array, Array]:
        """The outcome with the regressors below it, and the instruments."""
        rows = self.rows
        variables = self.within(np.vstack([rows.y, rows.x]))
        return variables, self.within(rows.blocks[ROLE].values)

    @cached_property
    def components(self) -> list[CommonComponents]:
        """Those of the instruments, for each lag."""
        design, found = self.grid.compact, []
        for lag in range(max(self.lags, default=0) + 1):
            values = self.demeaned[1][
                np.equal(self.lags, lag) & np.array(self.for_factors, bool)
            ]
            if self.standardize:
                values = design.weigh(
                    standardised(design.cells, design.unweigh(values))
                )
            found.append(CommonComponents(design, values))
        return found

    @cached_property
    def instrument_factors(self) -> list[Array]:
        return [part.factors(self.n_instrument_factors) for part in self.components]

    def without(self, factors: Array, values: Array) -> Array:
        return without_factors(self.grid.compact, values, factors)

    @cached_property
    def instruments(self) -> Array:
        """Each lag's instruments, less that lag's factors (eq. 5)."""
        values = self.demeaned[1]
        parts = [
            self.without(factors, values[np.equal(self.lags, lag)])
            for lag, factors in enumerate(self.instrument_factors)
        ]
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def whitening(self, instruments: Array) -> Array:
        """The matrix that makes the instruments orthonormal."""
        factor = triangular_factor(instruments)
        if lost := dependent_columns(factor, norms(self.demeaned[1]), _NOTHING_LEFT):
            raise ValueError(
                "Nothing of its own is left of the instrument "
                f"{listing(self.rows.blocks[ROLE].names[k] for k in lost)} once the "
                "effects and the factors are removed. Drop it, or lower "
                "n_instrument_factors and n_factors."
            )
        return invert_triangular(factor).T

    def solver(self, moments: Array) -> Array:
        """The (K, L) least-squares inverse of whitened instruments' (L, K) moments."""
        basis, factor = np.linalg.qr(moments)
        if lost := dependent_columns(factor, norms(moments.T), _NOTHING_LEFT):
            raise ValueError(
                "The instruments do not identify the coefficient of "
                f"{listing(self.rows.x_names[k] for k in lost)}: they predict nothing "
                "of it that they do not predict of the other regressors. Add "
                "instruments, or use fewer factors."
            )
        return np.asarray(invert_triangular(factor) @ basis.T)

    @cached_property
    def first_resid(self) -> Array:
        """The residuals of two-stage least squares, which still hold the factors."""
        variables = self.demeaned[0]
        moments = self.whitening(self.instruments) @ (self.instruments @ variables.T)
        params = self.solver(moments[:, 1:]) @ moments[:, 0]
        return np.asarray(np.append(1, -params) @ variables)

    @cached_property
    def error_components(self) -> CommonComponents:
        return CommonComponents(self.grid.compact, self.first_resid[None])

    @cached_property
    def error_factors(self) -> Array:
        return self.error_components.factors(self.n_factors)

    @property
    def common(self) -> Array:
        return self.instrument_factors[0]

    @cached_property
    def first_stages(self) -> tuple[EntityBasis, Array]:
        """Each entity's instruments and variables, less the current factors."""
        instruments = self.without(self.common, self.instruments)
        limits = self.limits(self.rows.blocks[ROLE].values)
        basis = EntityBasis(self.rows.index.cells, instruments, limits)
        return basis, self.without(self.common, self.demeaned[0])

    def fit_entities(self) -> EntityFits:
        first, variables = self.first_stages
        y, x = variables[0], variables[1:]
        fitted = np.reshape([first.fitted(column) for column in x], x.shape)
        basis = EntityBasis(first.cells, fitted, self.regressor_limits)
        own = self.effects.per_entity + self.common.shape[1]
        return EntityFits.through(basis, y, x, own)

    def with_factors(self, count: int) -> Self:
        panel = replace(self, n_factors=count, n_instrument_factors=count)
        return panel.on(self.rows)

    def with_instruments(self, block: Block, positions: list[int]) -> Self:
        """``positions`` says which of the present instruments each new one is like."""
        order = np.argsort([self.lags[k] for k in positions], kind="stable")
        kept = [positions[k] for k in order]
        block = Block([block.names[k] for k in order], block.values[order])
        return replace(
            self,
            rows=replace(self.rows, blocks={ROLE: block}),
            variables=[self.variables[k] for k in kept],
            lags=[self.lags[k] for k in kept],
            for_factors=[self.for_factors[k] for k in kept],
        )

    def reassigned(
        self, rows: Rows, names: list[str], move: Callable[[Array], Array]
    ) -> Self:
        """A regressor takes its instruments with it.

        The real ones stay too, if other regressors may rest on them.
        """
        labels, values = rows.blocks[ROLE]
        endogenous = {rows.x_names[k] for k in self.endogenous}
        staying = set(rows.x_names) - set(names)
        moves = np.isin(self.variables, names)
        if endogenous & set(names):
            moves = ~np.isin(self.variables, list(staying))
        stays = ~moves | bool(endogenous & staying)
        positions = [*np.flatnonzero(stays), *np.flatnonzero(moves)]
        block = Block(
            [labels[k] for k in positions],
            np.vstack([values[stays], move(values[moves])]),
        )
        return replace(self, rows=rows).with_instruments(block, positions)
