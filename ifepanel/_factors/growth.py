"""A start for panels of short spells, in which only a chain links distant periods.

There the principal components settle on a few periods and vanish in the rest. So the
factors are found in one neighbourhood, and carried outward by regressions.
"""

from itertools import count

import numpy as np

from ifepanel._core.linalg import combine, orthonormal
from ifepanel._core.progress import steps
from ifepanel._core.typing import Array
from ifepanel._factors.incomplete import IncompleteProblem, Point
from ifepanel._factors.reduced import RowRegression

_SEED_ROUNDS = 6
# The shares of a row's and of a column's weight that must be reached before it joins.
_ROW_SHARE, _COLUMN_SHARE = 0.5, 0.1


def grown(
    problem: IncompleteProblem, params: Array, n_factors: int, rng: np.random.Generator
) -> Point:
    """Alternate regressions on the part reached so far, from a random column."""
    layout, across = problem.layout, problem.layout.transposed
    values = layout.matrix(
        layout.weights * combine(np.append(1, -params), problem.stack)
    )
    row_totals, totals = layout.operator.sum(axis=1), across.operator.sum(axis=1)
    near = layout.shared(1.0 * rng.multinomial(1, totals / totals.sum()))
    reached, ease = near >= near.max() / 2, 1.0
    known, width = problem.known_factors, n_factors + problem.known_factors.shape[1]
    slopes = np.zeros((len(totals), n_factors + problem.known_loadings.shape[1]))
    slopes[:, :n_factors] = rng.standard_normal((len(totals), n_factors))
    for number in steps(count(), "Linking the periods"):
        mask = reached[:, None]
        basis = orthonormal(np.hstack([known, slopes[:, :n_factors]]) * mask)
        rows, effects = RowRegression(basis, layout), slopes[:, n_factors:]
        by_row = rows.solve(
            values @ basis - layout.through(problem.known_loadings, effects, basis)
        )
        joined = layout.operator @ (1.0 * reached) >= ease * _ROW_SHARE * row_totals
        sides = np.hstack([by_row[:, width - n_factors :], problem.known_loadings])
        sides *= joined[:, None]
        # The first columns of the basis are the known factors, as far as reached.
        own = np.linalg.lstsq(known * mask, basis[:, : width - n_factors], rcond=None)[
            0
        ]
        slopes = RowRegression(sides, across).solve(
            values.T @ sides
            - across.through(known @ own, by_row[:, : width - n_factors], sides)
        )
        if reached.all() and number >= _SEED_ROUNDS:
            break
        if number >= _SEED_ROUNDS:
            more = across.operator @ (1.0 * joined) >= ease * _COLUMN_SHARE * totals
            ease = 1.0 if (more & ~reached).any() else ease / 2 * (ease > 0.1)
            reached |= more
    factors = slopes[:, :n_factors]
    unlinked = ~factors.any(axis=1)
    factors[unlinked] = rng.normal(0, factors.std(), factors[unlinked].shape)
    offset = layout.outer(problem.known_loadings, slopes[:, n_factors:])
    return problem.start(params, factors, offset)
