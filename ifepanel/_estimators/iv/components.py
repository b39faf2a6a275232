"""The factors that several variables have in common, and their removal."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ifepanel._core.cells import Cells
from ifepanel._core.linalg import orthonormal, subtract_product
from ifepanel._core.typing import Array
from ifepanel._factors.criteria import CRITERIA, Evidence
from ifepanel._factors.descent import Stopping
from ifepanel._factors.design import Design, Effects
from ifepanel._factors.fit import Fit
from ifepanel._factors.least_squares import least_squares
from ifepanel._factors.span import InseparableError
from ifepanel._factors.spectrum import spectrum

# Rough fits serve for counting factors.
_COUNTING = Stopping(1e-4, 50)


class CommonComponents:
    """Principal components of (m, n) variables that are weighted and free of effects.

    ``design`` is the model's, in rows. With missing cells or weights they are the
    least-squares factors of the observed cells, at which the EM algorithm ends.
    """

    def __init__(self, design: Design, values: Array) -> None:
        self._design, self._values = design, values
        self._plain = design.weights is None and design.is_complete
        self._rough: list[Fit] = []
        self.converged = True

    @cached_property
    def _eigenpairs(self) -> tuple[Array, Array]:
        matrix = self._values.reshape(-1, self._design.shape[1])
        if len(matrix) < matrix.shape[1]:
            _, singular, vectors = np.linalg.svd(matrix, full_matrices=False)
            return singular**2, vectors.T
        values, vectors = np.linalg.eigh(matrix.T @ matrix)
        return np.maximum(values[::-1], 0), vectors[:, ::-1]

    @cached_property
    def _stacked(self) -> Design:
        """Each variable of each entity, as an entity of its own."""
        design, count = self._design, len(self._values)
        cells, (n_entities, n_periods) = design.cells, design.shape
        positions = cells.entities.astype(np.int64) * n_periods + cells.periods
        positions = (
            positions + n_entities * n_periods * np.arange(count)[:, None]
        ).ravel()
        none = np.zeros((0, len(positions)))
        by_period = np.kron(np.eye(count), design.effects.known_loadings)
        shape = count * n_entities, n_periods
        return Design(
            design.unweigh(self._values).ravel(),
            none,
            None if design.weights is None else np.tile(design.weights, count),
            Effects(design.effects.known_factors, by_period, none.astype(int)),
            design.times,
            rows=Cells(shape, None if design.is_complete else positions, design.times),
        )

    def _fit(self, count: int, stopping: Stopping) -> Fit:
        fewer = self._rough[count - 1] if 0 < count <= len(self._rough) else None
        return least_squares(
            self._stacked.held_for(count), count, stopping, None, fewer
        )

    def count(self, criterion: str, most: int) -> int:
        """The number of factors that a criterion finds, up to ``most``."""
        if not (most and self._values.any()):
            return 0
        n_entities, n_periods = self._design.free_shape
        shape, size = (len(self._values) * n_entities, n_periods), self._values.size
        if self._plain:
            eigenvalues = self._eigenpairs[0][: min(shape)] / size
            squares = eigenvalues[::-1].cumsum()[::-1][: most + 1]
        else:
            for number in range(most + 1):
                try:
                    self._rough.append(self._fit(number, _COUNTING))
                except InseparableError:
                    if number < 2:
                        raise
                    break
            ssr = np.array([fit.ssr for fit in self._rough])
            eigenvalues = spectrum(self._rough[-1], self._rough[-2], ssr)
            squares = ssr / size
        share = self._design.nobs / np.prod(self._design.shape)
        chosen = CRITERIA[criterion](Evidence(squares, eigenvalues, shape, share))[1]
        if chosen < 0:
            raise ValueError(
                f"The panel is too small for the criterion {criterion!r}. Use 'er', or "
                "give the number of factors."
            )
        return chosen

    def factors(self, count: int) -> Array:
        """(T, count), with orthonormal columns."""
        if not (count and len(self._values)):
            return np.zeros((self._design.shape[1], 0))
        if self._plain:
            return self._eigenpairs[1][:, :count]
        fit = self._fit(count, Stopping(1e-8))
        self.converged = fit.converged
        return orthonormal(fit.factors)


def without_factors(design: Design, values: Array, factors: Array) -> Array:
    """(m, n) weighted variables, less each entity's fit on the factors."""
    if not (factors.size and values.size):
        return values
    if design.weights is None and design.is_complete:
        grid = values.reshape(-1, len(factors)).copy()
        subtract_product(grid, grid @ factors, factors)
        return grid.reshape(values.shape)
    # In an entity's own periods the factors overlap the effects, so both go together.
    effects = design.effects.unfolded or design.effects
    known = np.hstack([effects.known_factors, factors])
    held = replace(design, effects=replace(effects, known_factors=known)).held_for(0)
    span = held.span()
    return np.array(
        [held.gather(span.residual(held.hold(v))) for v in design.unweigh(values)]
    )


def standardised(cells: Cells, values: Array) -> Array:
    """With mean zero and variance one in each period; zero where nothing varies."""
    sizes, periods = np.bincount(cells.periods), cells.periods
    centred = values - (cells.by_period(values) / sizes)[:, periods]
    spreads = np.sqrt(cells.by_period(centred**2) / sizes)
    floor = 1e-10 * np.abs(values).max(axis=1, keepdims=True, initial=0)
    return np.asarray(centred / np.where(spreads > floor, spreads, np.inf)[:, periods])
