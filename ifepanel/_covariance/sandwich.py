"""The one sandwich, and the one repair of an indefinite covariance."""

import numpy as np

from ifepanel._core.checks import warn
from ifepanel._core.linalg import gram, group_sums, square_root
from ifepanel._core.scores import Scores
from ifepanel._core.typing import Array
from ifepanel._space.smoothers import Smoother, smooth_stack
from ifepanel.exceptions import InferenceWarning

_ROUNDING = 1e-10
REPAIRED = (
    "The covariance estimate was indefinite; its negative eigenvalues were set to zero."
)


def weighted_products(
    stack: Array, across: Smoother | None = None, over_time: Smoother | None = None
) -> Array:
    """<S_p, K S_q G> for a (..., K, N, T) stack; None is the identity."""
    smoothed = smooth_stack(smooth_stack(stack, across, -2), over_time, -1)
    shape = (*stack.shape[:-2], stack.shape[-2] * stack.shape[-1])
    cov = stack.reshape(shape) @ smoothed.reshape(shape).swapaxes(-1, -2)
    return np.asarray((cov + cov.swapaxes(-1, -2)) / 2)


def sandwich(
    scores: Scores, across: Smoother | None = None, over_time: Smoother | None = None
) -> Array:
    """The sum over all pairs of rows of their weight times their influences' product.

    A pair's weight is that of its two entities times that of its two periods.

    Parameters
    ----------
    scores : Scores
    across, over_time : callable, optional
        Each multiplies an array from the left by a symmetric matrix of weights:
        N x N between entities, T x T between periods. Left out, only an entity or a
        period with itself has weight, and a sparse panel needs no full grid.

    Examples
    --------
    >>> from ifepanel import covariance, simulate
    >>> class OwnLags(covariance.ScoreCovariance):
    ...     def estimate(self, scores, context):
    ...         lags = covariance.period_weights(scores, "bartlett", 3)
    ...         return covariance.Estimate(covariance.sandwich(scores, None, lags))
    >>> simulate.kim_binary(100, 8, rng=0).model().fit(False, cov_type=OwnLags).use_t
    False
    """
    influence = scores.row_influence()
    if across is None and over_time is None:
        return gram(influence)
    if across is not None and over_time is not None:
        return weighted_products(scores._cells.spread(influence), across, over_time)
    strips = scores._cells.strips(influence, axis=int(over_time is None))
    return np.asarray(sum(weighted_products(s, across, over_time) for s in strips))


def clustered_products(influence: Array, clusters: Array) -> Array:
    """The sandwich in which rows of one cluster have weight one, and others none."""
    return gram(group_sums(clusters, influence.T).T)


class RelativeEigenvalues:
    """Eigenvalues of covariances relative to a bread, so free of the regressors' units.

    The bread may be singular; what lies outside its range is left alone.
    """

    def __init__(self, covs: Array, bread: Array) -> None:
        self.covs, self._variances = covs, bread.diagonal()
        root, inverse = square_root(bread)
        self.values, turn = np.linalg.eigh(inverse @ covs @ inverse.T)
        # covs = axes diag(values) axes', and duals' axes is the identity.
        self.axes = root @ turn
        self.duals = inverse.T @ turn
        self.floor = _ROUNDING * np.abs(self.values).max(axis=-1, initial=0)

    @property
    def indefinite(self) -> Array:
        return np.asarray(self.values.min(axis=-1, initial=0) < -self.floor)

    def clipped(self) -> Array:
        """The covariances with their negative eigenvalues set to zero."""
        missing = self.axes * np.sqrt(np.maximum(-self.values, 0))[..., None, :]
        added = missing @ missing.swapaxes(-1, -2)
        clipped = self.covs + added
        # What rounding leaves of a cancelled variance would pass for great precision.
        kept = np.einsum("...kk->...k", clipped) > 1e-13 * np.einsum(
            "...kk->...k", added
        )
        return np.asarray(clipped * (kept[..., :, None] & kept[..., None, :]))

    def warn_of_negative_variance(self) -> None:
        if (self.covs.diagonal() < -self.floor * self._variances).any():
            warn(
                "A variance was estimated as negative before the covariance was "
                "repaired, so its standard error is unreliable. Try a smaller "
                "bandwidth, a smooth kernel or other clusters.",
                InferenceWarning,
            )


def repair(scores: Scores, cov: Array) -> tuple[Array, tuple[str, ...]]:
    """Set a covariance's negative eigenvalues to zero, and give the note that says so.

    The eigenvalues are relative to the bread, so the result does not depend on the
    regressors' units. An intercept that the effects absorb is repaired afterwards, so
    that its presence leaves the slopes' variances alone.

    Examples
    --------
    >>> from ifepanel import covariance
    >>> class Neighbours(covariance.ScoreCovariance):
    ...     def estimate(self, scores, context):
    ...         near = covariance.entity_weights(scores, "correlation", "parzen", 2)
    ...         raw = covariance.sandwich(scores, near)
    ...         cov, notes = covariance.repair(scores, raw)
    ...         return covariance.Estimate(cov, notes=notes)
    """
    cov, changed = repair_in_turn(
        cov, scores.bread, scores._slopes, scores.ssr / scores.nobs
    )
    return cov, (REPAIRED,) * changed


def repair_in_turn(
    cov: Array, bread: Array, first: Array, variance: float
) -> tuple[Array, bool]:
    """Repair the coefficients ``first`` as if they were alone, and then the others.

    ``variance`` times the bread is the size against which rounding is judged.
    """
    rest = np.setdiff1d(np.arange(len(cov)), first)
    block, cov = np.ix_(first, first), cov.copy()
    relative = RelativeEigenvalues(cov[block], bread[block])
    relative.warn_of_negative_variance()
    cov[block], changed = relative.clipped(), bool(relative.indefinite)
    if len(rest):
        positive, across, own = (
            relative.values > relative.floor,
            np.ix_(first, rest),
            np.ix_(rest, rest),
        )
        shared = (relative.duals.T @ cov[across])[positive]
        if not positive.all():
            cov[across] = relative.axes[:, positive] @ shared
            cov[np.ix_(rest, first)] = cov[across].T
        explained = shared.T / relative.values[positive] @ shared
        left = RelativeEigenvalues(cov[own] - explained, bread[own])
        changed |= bool(
            left.values.min(initial=0)
            < -max(_ROUNDING * variance, left.floor * (len(rest) > 1))
        )
        cov[own] += left.clipped() - left.covs
    return cov, changed
