"""Least squares for many outcomes near one fit, on a grid with missing cells.

One factorisation, made at that fit, preconditions every refit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ifepanel._core.linalg import combine, flatten
from ifepanel._core.quasi_newton import minimise_all
from ifepanel._core.typing import Array
from ifepanel._factors.incomplete import IncompleteProblem, Quadratic
from ifepanel._factors.reduced import RowRegression

_MOST_STEPS = 40
_RIDGE = 1e-9


class Refitted(NamedTuple):
    """As in a ``Fit``, but in the solvers' coordinates and not normalised."""

    params: Array
    resid: Array
    projected: Array
    loadings: Array
    entity_slopes: Array


class NearbyFits:
    """For a problem on the grid with no categories, and its columns' ``factors``."""

    def __init__(self, problem: IncompleteProblem, factors: Array, tol: float) -> None:
        self.problem, self.tol, self.layout = problem, tol, problem.layout
        self.count, self.width = len(problem.stack) - 1, factors.shape[1]
        point = problem.start(np.zeros(self.count), factors)
        model = Quadratic(problem, point)
        problem.factorises = bool(np.isfinite(model.system.worth_of_direct()))
        self._precondition = model.preconditioner(_RIDGE * point.ssr)
        assert model.inner is not None
        self._inner, self._slopes = model.inner, model.system.slopes
        self._start = np.zeros(self.count + model.system.n_slopes)
        self._slopes(self._start[self.count :])[:, : self.width] = point.factors

    def __call__(self, outcomes: Array) -> Iterator[Refitted | None]:
        """A fit for each unweighted outcome; None for one that lies too far away."""
        starts = np.tile(self._start, (len(outcomes), 1))

        def evaluate(members: Array, points: Array) -> tuple[Array, Array]:
            resid, _, loadings = self._fit(outcomes[members], points)
            return self._descent(resid, loadings, self.problem.stack[1:])

        points, converged = minimise_all(
            evaluate, self._precondition, starts, self.tol, _MOST_STEPS
        )
        resid, rows, loadings = self._fit(outcomes, points)
        projected, slopes, solved = self._project(rows, loadings)
        resid *= self.layout.root_weights
        loadings = self.problem.sides(loadings, rows.columns)[0][..., : self.width]
        fits = map(
            Refitted, points[:, : self.count], resid, projected, loadings, slopes
        )
        return (
            f if ok else None for f, ok in zip(fits, converged & solved, strict=True)
        )

    def _fit(
        self, outcomes: Array, points: Array
    ) -> tuple[Array, RowRegression, Array]:
        """Residuals, the rows' regressions, and the loadings with the known ones."""
        problem, slopes = self.problem, self._slopes(points[:, self.count :])
        values = outcomes - combine(points[:, : self.count], problem.stack[1:])
        if problem.known_loadings.size:
            values -= self.layout.outer(
                problem.known_loadings, slopes[..., self.width :]
            )
        columns = _joined(slopes[..., : self.width], problem.known_factors)
        rows = RowRegression(columns, self.layout)
        resid, by_row = rows.fit(values)
        return resid, rows, _joined(by_row[..., : self.width], problem.known_loadings)

    def _descent(
        self, resid: Array, loadings: Array, regressors: Array
    ) -> tuple[Array, Array]:
        weighted = self.layout.weights * resid
        by_column = self.layout.transposed.matrix(weighted) @ loadings
        slope = np.hstack(
            [flatten(weighted) @ flatten(regressors).T, flatten(by_column)]
        )
        return (flatten(weighted)[:, None] @ flatten(resid)[..., None])[:, 0, 0], slope

    def _project(
        self, rows: RowRegression, loadings: Array
    ) -> tuple[Array, Array, Array]:
        """Each refit's projected regressors, their entities' slopes, and success."""
        regressors, size = self.problem.stack[1:], len(loadings)
        projected = np.empty((size, *regressors.shape))
        entity_slopes = np.empty((size, self.count, regressors.shape[1], self.width))
        starts = np.zeros((size, len(self._start) - self.count))
        solved = np.ones(size, dtype=bool)
        for k, regressor in enumerate(regressors):

            def left(
                at: Array, points: Array, x: Array = regressor
            ) -> tuple[Array, Array]:
                fitted = self.layout.outer(loadings[at], self._slopes(points))
                return rows.take(at).fit(np.subtract(x, fitted, out=fitted))

            points, converged = minimise_all(
                lambda at, z: self._descent(
                    left(at, z)[0], loadings[at], regressors[:0]
                ),
                self._inner,
                starts,
                self.tol * np.sqrt(regressor.size) / 2,
                _MOST_STEPS,
            )
            resid, by_row = left(np.arange(size), points)
            np.multiply(resid, self.layout.root_weights, out=projected[:, k])
            own = self.problem.sides(by_row, self._slopes(points))[0]
            entity_slopes[:, k] = own[..., : self.width]
            solved &= converged
        return projected, entity_slopes, solved


def _joined(batch: Array, known: Array) -> Array:
    repeated = np.broadcast_to(known, (len(batch), *known.shape))
    return np.concatenate([batch, repeated], axis=2)
