"""A root of the moment conditions, which bend sharply where factors trade places."""

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ifepanel._core.progress import steps
from ifepanel._core.typing import Array

_MOST_DOUBLINGS = 12


class Root(NamedTuple):
    """``remaining`` is the length of the step that is left."""

    point: Array
    remaining: float
    evaluations: int


def find_root(
    step_at: Callable[[Array], Array], start: Array, tol: float, maxiter: int
) -> Root:
    """Solve ``step_at(point) = 0``, for a step that points roughly at the root.

    Broyden's method proposes each move. One that does not shorten the step is replaced
    by a bracketed search along the plain step, which cannot fail to make progress: it
    stops where the step turns round, so with one unknown it is Brent's method.
    """
    seen: dict[bytes, Array] = {}

    def step_of(point: Array) -> Array:
        if (key := point.tobytes()) not in seen:
            seen[key] = step_at(point)
        return seen[key]

    point, step = start, step_of(start)
    best, inverse = Root(point, float(np.linalg.norm(step)), 1), np.eye(len(start))
    for _ in steps(count(), "Solving"):
        if not (best.remaining > tol and len(seen) < maxiter):
            break
        move = inverse @ step
        trusted = move @ step > 0 and np.linalg.norm(move) <= 20 * np.linalg.norm(step)
        if not trusted or np.linalg.norm(step_of(point + move)) > 0.9 * np.linalg.norm(
            step
        ):
            move = _to_turning_point(step_of, point, step, tol)
            inverse = np.eye(len(start))
        following = step_of(point + move)
        change = inverse @ (step - following)
        if abs(overlap := move @ change) > 1e-8 * (move @ move):
            inverse += np.outer(move - change, move @ inverse) / overlap
        point, step = point + move, following
        if (length := float(np.linalg.norm(step))) < best.remaining:
            best = Root(point, length, 0)
        if np.linalg.norm(move) <= 1e-3 * tol:
            break
    return best._replace(evaluations=len(seen))


def _to_turning_point(
    step_of: Callable[[Array], Array], point: Array, step: Array, tol: float
) -> Array:
    def along(stride: float) -> float:
        return float(step_of(point + stride * step) @ step)

    low, high = 0.0, 1.0
    for _ in range(_MOST_DOUBLINGS):
        if along(high) <= 0:
            accuracy = 0.02 if len(step) > 1 else 1e-3 * tol / np.linalg.norm(step)
            return np.asarray(
                step * optimize.brentq(along, low, high, xtol=accuracy * min(high, 1))
            )
        low, high = high, 2 * high
    return low * step
