"""Put back the part of the error covariance that fitting the factors removes.

Residuals estimate M Sigma M, where M projects off the loadings, and the bias
depends on the very part that M removes. If Sigma is zero outside a support K, then
Sigma = K * (S + P Sigma + Sigma P - P Sigma P) with P = I - M, which is solved by
repeating it from Sigma = K * S.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, stats

from ifepanel._core.memory import check_memory
from ifepanel._core.typing import Array
from ifepanel._estimators.ife.incidental import Side
from ifepanel._space.kernels import TIE
from ifepanel._space.metrics import MIN_COMMON_PERIODS, Metric
from ifepanel._space.pair_sums import PairBlock

# A fixed count regularises: where Sigma is barely identified, more rounds add noise.
_ROUNDS = 5
_WEAK_EVIDENCE = 2.0
MOST_PAIRS = 0.25

# Two N x m arrays (A, V) for the sum over periods A V' + V A' of what M removes.
Removed = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Restored:
    """Sparse N x N matrices: the support K, Sigma, and Sigma less K * S.

    ``crowded`` says that the cap on the support left out clearly correlated pairs.
    """

    support: Any
    sigma: Any
    added: Any
    removed: Removed
    crowded: bool

    def smooth(self, values: Array) -> Array:
        return np.asarray(self.support @ values)

    def score_mean(self, side: Side) -> Array:
        """The published term on the support, plus that of the added covariance."""
        total = side.score_mean(self.smooth)
        for factor in range(side.slopes.shape[2]):
            moments = self.added @ side.leverage(factor)
            total -= side.contract(np.broadcast_to(moments, side.resid.shape), factor)
        return total

    def score_mean_variance(self, side: Side) -> Array:
        """The sampling covariance of the bias term, were the errors normal.

        In each period the term is a quadratic form e' (exposure leverage') e.
        """
        count, _, width = side.slopes.shape
        variance = np.zeros((count, count))
        if not width:
            return variance
        levers = np.stack([side.leverage(j).T for j in range(width)], axis=2)
        n_columns, size, _ = levers.shape
        exposures = np.empty((n_columns, size, count, width))
        for k, j in np.ndindex(count, width):
            exposures[:, :, k, j] = side.exposure(side.slopes[k, :, j]).T
        for lever, exposure in zip(levers, exposures, strict=True):
            image = self.sigma @ np.hstack([lever, exposure.reshape(size, -1)])
            spread = image[:, width:].reshape(exposure.shape) @ (
                lever.T @ image[:, :width]
            )
            crossed = np.tensordot(exposure, image[:, :width], (0, 0))
            variance += np.tensordot(exposure, spread, ([0, 2], [0, 2]))
            variance += np.einsum("pjl,qlj->pq", crossed, crossed)
        return np.asarray(variance * side.resid.shape[1] / n_columns)


class Restorer:
    """Works on one side of a fit; the text speaks of the cross-section."""

    def __init__(self, side: Side) -> None:
        self.side, (self.size, self.length) = side, side.resid.shape
        root = side.root_weights
        self.seen = None if root is None or root.all() else (root > 0).astype(float)
        columns = range(side.basis.shape[1])
        self._bases = [side.weighted_basis(column) for column in columns]
        self._levers = [side.leverage(column) for column in columns]

    def within(self, metric: Metric, bandwidth: float) -> Restored:
        """The support is the pairs no farther apart than the bandwidth."""
        blocks = list(metric.pairs(bandwidth * TIE))
        pairs = self._with_diagonal(
            np.concatenate([np.zeros(0, dtype=int), *(b.first for b in blocks)]),
            np.concatenate([np.zeros(0, dtype=int), *(b.second for b in blocks)]),
        )
        return self._iterate(lambda _: (pairs, False))

    def by_correlation(self, inflation: float) -> Restored:
        """The support is chosen afresh in each round from the restored correlations.

        ``inflation`` is the factor by which serial correlation raises the variance
        of a sample correlation.
        """
        check_memory(
            7.0 * self.size**2,
            f"The refined correction on {self.size:,} entities' correlations",
            "Supply a distance made from coordinates, or use cov_type='shac'.",
        )
        return self._iterate(lambda removed: self._choose(removed, inflation))

    def removed_from_independent_errors(self) -> Removed:
        """What the fit takes from the residuals' products if Sigma is diagonal."""
        none = np.zeros(0, dtype=int)
        pairs = self._with_diagonal(none, none)
        return self._iterate(lambda _: (pairs, False)).removed

    def _iterate(self, choose: Callable[[Removed], tuple[PairBlock, bool]]) -> Restored:
        resid, nothing = self.side.resid, np.zeros((self.size, 1))
        removed, previous = (nothing, nothing), None
        for _ in range(_ROUNDS):
            pairs, crowded = choose(removed)
            if pairs is not previous:
                counts: Any = self.length
                if self.seen is not None:
                    counts = np.maximum(pairs.products(self.seen, self.seen), 1)
                sample, previous = pairs.products(resid, resid) / counts, pairs
            added = pairs.both_ways(*removed) / counts
            removed = self._removed(self._matrix(pairs, sample + added))
        added = pairs.both_ways(*removed) / counts
        parts = np.ones(len(added)), sample + added, added
        support, sigma, extra = (self._matrix(pairs, part) for part in parts)
        return Restored(support, sigma, extra, removed, crowded)

    def _removed(self, sigma: Any) -> Removed:
        if not self._bases:
            return np.zeros((self.size, 1)), np.zeros((self.size, 1))
        images = []
        for lever in self._levers:
            image = sigma @ lever
            image = image if self.seen is None else image * self.seen
            projected = sum(
                basis * np.sum(other * image, axis=0)
                for basis, other in zip(self._bases, self._levers, strict=True)
            )
            images.append(image - projected / 2)
        # Without weights one column stands for all the periods.
        repeats = self.length / images[0].shape[1]
        return np.hstack(self._bases) * repeats, np.hstack(images)

    def _with_diagonal(self, first: Array, second: Array) -> PairBlock:
        own = np.arange(self.size)
        return PairBlock(np.append(own, first), np.append(own, second), np.zeros(0))

    def _matrix(self, pairs: PairBlock, values: Array) -> Any:
        off = slice(self.size, None)
        rows = np.append(pairs.first, pairs.second[off])
        columns = np.append(pairs.second, pairs.first[off])
        entries = np.append(values, values[off]), (rows, columns)
        return sparse.coo_array(entries, (self.size, self.size))

    @cached_property
    def _dense(self) -> tuple[Array, Any]:
        """Sums of products of residuals, and their numbers of terms."""
        resid = self.side.resid
        counts = self.length if self.seen is None else self.seen @ self.seen.T
        return resid @ resid.T, counts

    def _choose(self, removed: Removed, inflation: float) -> tuple[PairBlock, bool]:
        """Pairs that are weakly correlated, or a few clear correlations apart.

        Those three steps apart come last, if the cap leaves room for them.
        """
        (products, counts), (bases, images) = self._dense, removed
        restored = products + np.hstack([bases, images]) @ np.hstack([images, bases]).T
        restored /= np.maximum(counts, 1)
        own = np.diag(products) / (counts if self.seen is None else np.diag(counts))
        variances = np.maximum(np.diag(restored), own)
        variances[own <= 1e-20 * own.mean()] = np.inf
        enough = counts >= min(MIN_COMMON_PERIODS, self.length)
        evidence = np.abs(restored) / np.sqrt(np.outer(variances, variances))
        evidence *= enough * np.sqrt(counts / inflation)
        np.fill_diagonal(evidence, np.inf)
        clear = evidence > stats.norm.isf(0.25 / self.size)
        links = clear.astype(np.float32)
        two_steps = links @ links
        likely = (two_steps > 0) | (evidence > _WEAK_EVIDENCE)
        first, second = np.nonzero(np.triu(likely | (two_steps @ links > 0), 1))
        most = max(int(MOST_PAIRS * self.size**2 - self.size) // 2, 0)
        crowded = clear.sum() - self.size > 2 * most
        if len(first) > most:
            strength = evidence[first, second]
            rank = strength + likely[first, second] * strength.max()
            kept = np.argpartition(-rank, most)[:most]
            first, second = first[kept], second[kept]
        return self._with_diagonal(first, second), bool(crowded)
