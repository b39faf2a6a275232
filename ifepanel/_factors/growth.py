"""A start for panels of short spells, in which only a chain links distant periods.

There the principal components settle on a few periods and vanish in the rest. So the
factors are found in one neighbourhood, and carried outward by regressions.
"""

from itertools import count

import numpy as np

from ifepanel._core.layout import Layout, OnGrid
from ifepanel._core.linalg import combine, orthonormal
from ifepanel._core.progress import steps
from ifepanel._core.typing import Array
from ifepanel._factors.incomplete import IncompleteProblem, Point
from ifepanel._factors.reduced import RowRegression

_SEED_ROUNDS = 6
_ROWS_A_COLUMN = 200
# The shares of a row's and of a column's weight that must be reached before it joins.
_ROW_SHARE, _COLUMN_SHARE = 0.5, 0.1


def _enough_rows(layout: Layout, rng: np.random.Generator) -> Array:
    """A sample that thins only the columns with more rows than a start needs."""
    seen = layout.matrix(1.0 * (layout.weights > 0))
    rarity = (seen @ (1 / seen.sum(axis=0))) / seen.sum(axis=1)
    return np.flatnonzero(rng.random(len(rarity)) < _ROWS_A_COLUMN * rarity)


def grown(
    problem: IncompleteProblem, params: Array, n_factors: int, rng: np.random.Generator
) -> Point:
    """Alternate regressions on the part reached so far, from a random column."""
    whole = problem.layout
    values = whole.matrix(whole.weights * combine(np.append(1, -params), problem.stack))
    sample = _enough_rows(whole, rng)
    layout, values = OnGrid(whole.operator[sample]), values[sample]
    across, known_loadings = layout.transposed, problem.known_loadings[sample]
    row_totals, totals = layout.operator.sum(axis=1), across.operator.sum(axis=1)
    near = layout.shared(1.0 * rng.multinomial(1, totals / totals.sum()))
    reached, ease = near >= near.max() / 2, 1.0
    known, n_known = problem.known_factors, problem.known_factors.shape[1]
    slopes = np.zeros((len(totals), n_factors + known_loadings.shape[1]))
    slopes[:, :n_factors] = rng.standard_normal((len(totals), n_factors))
    for number in steps(count(), "Linking the periods"):
        mask = reached[:, None]
        basis = orthonormal(np.hstack([known, slopes[:, :n_factors]]) * mask)
        rows, effects = RowRegression(basis, layout), slopes[:, n_factors:]
        by_row = rows.solve(
            values @ basis - layout.through(known_loadings, effects, basis)
        )
        joined = layout.operator @ (1.0 * reached) >= ease * _ROW_SHARE * row_totals
        sides = np.hstack([by_row[:, n_known:], known_loadings])
        sides *= joined[:, None]
        # The first columns of the basis are the known factors, as far as reached.
        own = np.linalg.lstsq(known * mask, basis[:, :n_known], rcond=None)[0]
        slopes = RowRegression(sides, across).solve(
            values.T @ sides - across.through(known @ own, by_row[:, :n_known], sides)
        )
        if number >= _SEED_ROUNDS:
            if reached.all():
                break
            more = across.operator @ (1.0 * joined) >= ease * _COLUMN_SHARE * totals
            ease = 1.0 if (more & ~reached).any() else ease / 2 * (ease > 0.1)
            reached |= more
    factors = slopes[:, :n_factors]
    unlinked = ~factors.any(axis=1)
    factors[unlinked] = rng.normal(0, factors.std(), factors[unlinked].shape)
    offset = whole.outer(problem.known_loadings, slopes[:, n_factors:])
    return problem.start(params, factors, offset)
