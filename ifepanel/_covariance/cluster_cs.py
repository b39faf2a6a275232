"""Clustering by entity, inflated for correlation between entities.

This is the package's own. docs/robust-intervals.md derives it.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ifepanel._core.cells import Cells
from ifepanel._core.checks import listing, warn
from ifepanel._core.layout import InRows
from ifepanel._core.linalg import flatten, gram, square_root
from ifepanel._core.parallel import batches
from ifepanel._core.scores import Scores
from ifepanel._core.typing import Array
from ifepanel._covariance.base import Estimate, ScoreCovariance
from ifepanel._covariance.context import Context
from ifepanel._covariance.reference import Satterthwaite
from ifepanel.exceptions import InferenceWarning

_BLOCK_FLOATS = 2**22
_MOST_LEVERAGE = 0.9
_FEWEST_DEGREES, _FEW_ENTITIES = 4.0, 5.0


@dataclass(frozen=True, kw_only=True)
class ClusterCS(ScoreCovariance):
    """``"cluster_cs"``: any serial correlation, and correlation between entities.

    It clusters by entity, and inflates the result by Moulton's factor, which it
    estimates with no distance and no groups. It assumes that the pattern between
    entities is the same at every lag. Each test has degrees of freedom of its own, from
    how evenly the entities share its variance. It is this package's own, and has no
    options.

    Examples
    --------
    >>> from ifepanel import simulate
    >>> model = simulate.kim_panel(100, 15, theta=0.6, serial=0.6, rng=0).model()
    >>> clustered = model.fit("clustered", cluster_entity=True)
    >>> bool(model.fit("cluster_cs").bse["x"] > 1.2 * clustered.bse["x"])
    True
    """

    description = (
        "Standard errors allow for any serial correlation, and for correlation between "
        "entities. 'cluster_cs' is ifepanel's own, and is checked by simulation."
    )

    # It has a small-sample factor of its own.
    debiased: bool = field(default=False, init=False)

    @property
    def _counts_parameters(self) -> bool:
        return True

    def estimate(self, fit: Scores, context: Context) -> Estimate:
        if fit.shape[0] - fit.n_factors - context._per_period < 2:
            raise ValueError(
                f"cov_type='cluster_cs' needs at least two entities beyond the factors "
                f"and time effects; the fit has {fit.shape[0]}. Use 'kernel'."
            )
        found = cluster_cs(fit, context._per_period)
        details = {
            label: _span(values, digits)
            for label, values, digits in (
                ("Effective entities", found.effective, 1),
                ("Inflation", found.inflation, 2),
            )
            if len(values)
        }
        notes = _few_entities(found.by_weight, fit, context._names)
        return Estimate(found.cov, {}, details, tuple(notes), found.reference)


class Inflated(NamedTuple):
    """The covariance and its distribution, and three figures for each slope.

    They are its degrees of freedom, the number of equal entities that its weights
    amount to, and its variance over the clustered one.
    """

    cov: Array
    reference: Satterthwaite
    effective: Array
    by_weight: Array
    inflation: Array


def cluster_cs(scores: Scores, per_period: int) -> Inflated:
    """``per_period`` is the number of additive effects that each period has."""
    cells, slopes, resid = scores._cells, scores._slopes, scores.row_resid
    n_entities, n_factors = cells.shape[0], scores.n_factors
    free = (n_entities - n_factors - per_period) / n_entities
    weights = scores.row_sensitivity()
    grams, sums = entity_grams(cells, weights), cells.by_entity(weights * resid)
    variances = cells.by_entity(resid**2) / cells.entity_counts
    terms = grams * variances[:, None, None]
    total = terms.sum(axis=0)
    scaled = resid / cells.repeat(np.sqrt(cells.entity_counts))
    between = (pair_products(cells, weights, scaled) - total) * overlap_factor(cells)

    # An absorbed intercept is treated apart, so that it leaves the slopes alone.
    parts = [slopes] + [np.array([scores._level])] * (scores._level is not None)
    sums[slopes] = _unshrunk(sums[slopes], grams[:, slopes[:, None], slopes])
    clustered = gram(sums)
    cov = clustered.copy()
    for part in parts:
        block = np.ix_(part, part)
        root, inverse = square_root(total[block])
        moulton, turn = np.linalg.eigh(inverse @ between[block] @ inverse.T)
        excess = np.sqrt(np.maximum((1 + moulton) * free - 1, 0))
        cov[block] += gram((root @ turn * excess) @ turn.T @ inverse @ sums[part])

    spell = max(cells.size / n_entities, n_factors + 1)
    by_weight = _effective_counts(grams)[slopes]
    least = min(_FEWEST_DEGREES, by_weight.min(initial=np.inf))
    reference = Satterthwaite(
        total=total, terms=_compressed(terms), least=least, most=n_entities - 1.0
    )
    effective = reference._row_degrees(np.eye(len(cov))[slopes])
    table = ((1.0, float(effective.min(initial=reference.most))),)
    inflation = cov.diagonal() / np.where(
        clustered.diagonal() > 0, clustered.diagonal(), np.nan
    )
    return Inflated(
        cov / free * np.sqrt(spell / (spell - n_factors)),
        replace(reference, table=table),
        effective,
        by_weight,
        inflation[slopes],
    )


def _unshrunk(sums: Array, grams: Array) -> Array:
    """Undo the pull of each entity on its own residuals (Bell and McCaffrey 2002)."""
    root, inverse = square_root(grams.sum(axis=0))
    leverage, whitened = inverse @ grams @ inverse.T, (inverse @ sums).T
    values, axes = np.linalg.eigh(leverage)
    along = np.einsum("ipq,ip->iq", axes, whitened)
    along /= np.sqrt(1 - np.minimum(values, _MOST_LEVERAGE))
    return np.asarray(root @ np.einsum("ipq,iq->pi", axes, along))


def _effective_counts(grams: Array) -> Array:
    shares = np.einsum("ikk->ki", grams)
    shares = shares / shares.sum(axis=1, keepdims=True)
    return np.asarray(1 / np.sum(shares**2, axis=1))


def _compressed(terms: Array) -> Array:
    """At most K^2 matrices with the same sums of products, for a small result."""
    if not terms.size or len(terms) <= terms[0].size:
        return terms
    factor = np.asarray(np.linalg.qr(flatten(terms), mode="r"))
    return factor.reshape(-1, *terms.shape[1:])


def _span(values: Array, digits: int) -> str:
    low, high = (f"{value:.{digits}f}" for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def few_entities_notes(scores: Scores, names: list[str]) -> list[str]:
    """Warn of slopes whose weights rest on a few entities."""
    grams = entity_grams(scores._cells, scores.row_sensitivity())
    return _few_entities(_effective_counts(grams)[scores._slopes], scores, names)


def _few_entities(counts: Array, scores: Scores, names: list[str]) -> list[str]:
    if not len(few := np.flatnonzero(counts < _FEW_ENTITIES)):
        return []
    note = (
        f"The estimate of {listing(names[k] for k in scores._slopes[few])} rests on a "
        f"few entities: its weights amount to {counts.min():.1f} equal ones. No "
        "standard error is reliable then, so check it with model.placebo."
    )
    warn(note, InferenceWarning)
    return [note]


def entity_grams(cells: Cells, values: Array) -> Array:
    """(N, K, K) inner products of (K, n) values within each entity."""
    if cells.positions is None:
        grid = cells.spread(values).transpose(1, 0, 2)
        return np.asarray(grid @ grid.transpose(0, 2, 1))
    grams = np.empty((cells.shape[0], len(values), len(values)))
    for k, row in enumerate(values):
        grams[:, k] = cells.by_entity(values * row).T
    return grams


def pair_products(cells: Cells, weights: Array, resid: Array) -> Array:
    """The sum over all pairs of entities of (W_i . W_j)(E_i . E_j), as K x K."""
    (n_entities, n_periods), count = cells.shape, len(weights)
    if cells.is_thin:
        return _sparse_pair_products(cells, weights, resid)
    stack, errors = cells.spread(weights), cells.spread(resid)
    total = np.zeros((count, count))
    if n_periods <= n_entities:
        for block in batches(n_periods, _BLOCK_FLOATS // max(count * n_periods, 1)):
            total += gram(errors[:, block].T @ stack)
        return total
    between = errors @ errors.T
    for k, grid in enumerate(stack):
        total[k] = flatten(stack) @ (between @ grid).ravel()
    return (total + total.T) / 2


def _sparse_pair_products(cells: Cells, weights: Array, resid: Array) -> Array:
    """Over the pairs of rows that share an entity, or a period if those are fewer."""
    layout, per_period = InRows(resid, cells), np.bincount(cells.periods)
    errors, matrices = layout.operator, [layout.matrix(row) for row in weights]
    total = np.zeros((len(weights), len(weights)))
    if cells.entity_counts @ cells.entity_counts <= per_period @ per_period:
        firsts, n_periods = [matrix.T.tocsr() for matrix in matrices], len(per_period)
        size = _BLOCK_FLOATS // min(
            per_period.max() * cells.entity_counts.max(), n_periods
        )
        for block in batches(n_periods, size // max(len(weights), 1)):
            products = [first[block] @ errors for first in firsts]
            if products and 4 * products[0].nnz > math.prod(products[0].shape):
                total += gram(np.array([product.toarray() for product in products]))
            else:
                total += np.reshape(
                    [(a * b).sum() for a in products for b in products], total.shape
                )
        return total
    transposed = errors.T.tocsr()
    for block in batches(cells.shape[0], _BLOCK_FLOATS // cells.shape[0]):
        between = errors[block] @ transposed
        for j, k in zip(*np.triu_indices(len(weights)), strict=True):
            total[j, k] += (between * (matrices[j][block] @ matrices[k].T)).sum()
    return total + np.triu(total, 1).T


def overlap_factor(cells: Cells) -> float:
    """Undoes dividing a pair's products by sqrt(T_i T_j), not by its overlap."""
    if cells.positions is None:
        return 1.0
    counts, per_period = cells.entity_counts, np.bincount(cells.periods).astype(float)
    overlaps = per_period @ (per_period - 1)
    scaled = counts[cells.entities] ** -0.5
    squares = pair_products(cells, scaled[None], np.ones(cells.size))[0, 0] - cells.size
    return float(overlaps / squares) if overlaps else 1.0
