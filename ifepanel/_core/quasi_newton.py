"""Many small minimisations at once, where one preconditioner serves them all."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ifepanel._core.typing import Array

_MEMORY = 6
_ROUNDING = 1e-13


class _Pair(NamedTuple):
    """A step, the change in slope along it, and the inverse of their product."""

    step: Array
    change: Array
    scale: Array


def _dots(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("bi,bi->b", left, right)[:, None])


def minimise_all(
    evaluate: Callable[[Array, Array], tuple[Array, Array]],
    precondition: Callable[[Array], Array],
    starts: Array,
    tol: float,
    maxiter: int,
) -> tuple[Array, Array]:
    """L-BFGS on a sum of squares for each row of ``starts``: the points, and success.

    ``evaluate(members, points)`` gives the sums, and minus half their gradients. A
    member stops when a step would lower its sum by the share ``tol`` squared.
    """
    found, converged = starts.copy(), np.zeros(len(starts), dtype=bool)
    members: Array = np.arange(len(starts))
    stride: Array = np.ones((len(starts), 1))
    points, pairs = starts, list[_Pair]()
    ssr, slope = evaluate(members, points)
    for _ in range(maxiter):
        direction, weights = slope, []
        for pair in reversed(pairs):
            weights.append(pair.scale * _dots(pair.step, direction))
            direction = direction - weights[-1] * pair.change
        direction = precondition(direction)
        for pair in pairs:
            back = pair.scale * _dots(pair.change, direction)
            direction += (weights.pop() - back) * pair.step
        done = _dots(slope, direction)[:, 0] <= tol**2 * ssr
        if done.any():
            found[members[done]], converged[members[done]] = points[done], True
            if done.all():
                break
            members, points, ssr, slope, stride, direction = (
                part[~done] for part in (members, points, ssr, slope, stride, direction)
            )
            pairs = [_Pair(*(part[~done] for part in pair)) for pair in pairs]
        step = stride * direction
        trial_ssr, trial_slope = evaluate(members, points + step)
        change = slope - trial_slope
        curvature = _dots(step, change)
        scale = 1 / np.where(curvature > 0, curvature, np.inf)
        pairs = [*pairs[1 - _MEMORY :], _Pair(step, change, scale)]
        better = (trial_ssr <= ssr * (1 + _ROUNDING))[:, None]
        points, slope = points + better * step, np.where(better, trial_slope, slope)
        ssr = np.where(better[:, 0], trial_ssr, ssr)
        stride = np.where(better, np.minimum(4 * stride, 1), stride / 2)
    return found, converged
