"""Where the global minimum lies, with one regressor and a full panel.

Write R = y cos a - x sin a, for orthonormal y and x, and h(a) for the length of R's r
leading singular values. The sum of squares at b = tan a is (1 - h^2) / cos^2 a. As a
norm, h lies below its chords. So each arc of angles has a lower bound, and arcs are
halved until none can hold a better fit than the best so far.
"""

import numpy as np

from ifepanel._core.typing import Array
from ifepanel._factors.descent import RUNAWAY

LONGEST_SIDE = 256
_FIRST, _MOST = 16, 2000
_MARGIN, _ROUNDING = 1e-6, 1e-14
# Floats decomposed at a time, and in all.
_BLOCK, _EFFORT = 2**20, 2e7


def scanned_minima(stack: Array, n_factors: int) -> tuple[Array, bool]:
    """A point in each dip that was seen, best first, and whether the scan finished.

    If it did, no coefficient fits better than the first by a millionth.
    """
    y, x = stack if stack.shape[2] <= stack.shape[1] else stack.transpose(0, 2, 1)
    cross = y.T @ x
    blocks = np.array([y.T @ y, -cross - cross.T, x.T @ x])

    def tails_at(angles: Array) -> Array:
        cos, sin = np.cos(angles), np.sin(angles)
        mixes = np.column_stack([cos**2, cos * sin, sin**2])
        parts = np.array_split(mixes, 1 + len(mixes) * cross.size // _BLOCK)
        values = [np.linalg.eigvalsh(np.tensordot(part, blocks, 1)) for part in parts]
        tails = np.vstack(values)[:, :-n_factors].sum(axis=1)
        # Far out, a regressor of low rank leaves only rounding, which is no good fit.
        return np.asarray(np.minimum(np.abs(tails) + _ROUNDING, 1))

    angles = np.linspace(-np.pi / 2, np.pi / 2, _FIRST + 1)
    tails = tails_at(angles)
    while True:
        open_ = _may_improve(angles, tails)
        if not len(open_) or len(angles) > min(_MOST, _EFFORT / cross.size):
            break
        middles = (angles[open_] + angles[open_ + 1]) / 2
        angles = np.insert(angles, open_ + 1, middles)
        tails = np.insert(tails, open_ + 1, tails_at(middles))
    angles = angles[1:-1]
    ssr = np.concatenate([[np.inf], tails[1:-1] / np.cos(angles) ** 2, [np.inf]])
    dips = np.flatnonzero((ssr[1:-1] < ssr[:-2]) & (ssr[1:-1] <= ssr[2:]))
    slopes = np.tan(angles[dips[np.argsort(ssr[dips + 1])]])
    finite = np.abs(slopes) < RUNAWAY
    return slopes[finite, None], bool(finite[0]) and not len(open_)


def _may_improve(angles: Array, tails: Array) -> Array:
    """The arcs on which the bound, a quadratic form in the two ends, turns negative."""
    cos = np.cos(angles)
    level = np.min(tails[1:-1] / cos[1:-1] ** 2) * (1 - _MARGIN) - _ROUNDING
    lengths, spare = np.sqrt(1 - tails), np.sqrt(np.maximum(tails - level * cos**2, 0))
    between = np.cos(np.diff(angles)) - lengths[1:] * lengths[:-1]
    return np.flatnonzero(
        between - level * cos[1:] * cos[:-1] < -spare[1:] * spare[:-1]
    )
