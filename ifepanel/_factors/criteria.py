"""Criteria for the number of factors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ifepanel._core.typing import Array

_EDGE_POINTS = 5


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the criteria read.

    Attributes
    ----------
    mean_squares : (max_factors + 1,)
        V(r): the sum of squared residuals over nobs, refitted for each r from 0.
    eigenvalues : descending
        Of R'R / nobs, where R is y - X.b net of additive effects at ``max_factors``.
    shape
        The entities and periods that the additive effects leave.
    observed
        The share of the grid's cells that are observed.
    """

    mean_squares: Array
    eigenvalues: Array
    shape: tuple[int, int]
    observed: float = 1.0

    @property
    def counts(self) -> Array:
        return np.arange(len(self.mean_squares))

    @property
    def overfitting(self) -> Array:
        """How much more noise each factor fits than in a full panel.

        It is the ratio of the two panels' remaining degrees of freedom.
        """
        (n, t), counts = self.shape, self.counts[1:]
        left = 1 - counts * (n + t - counts) / (n * t)
        return np.asarray(left / np.maximum(left - 1 + self.observed, 0.05 * left))

    @property
    def noise(self) -> float:
        """V at the most factors, less the overfitting that missing cells add."""
        return float(self.mean_squares[-1] * self.overfitting[-1] * self.observed)


# A criterion gives its value for each r from 0, and its choice.
Criterion: TypeAlias = Callable[[Evidence], tuple[Array, int]]


def _penalty(evidence: Evidence, number: int) -> Array:
    n, t = evidence.shape
    rate, short = (n + t) / (n * t), min(n, t)
    penalties = [
        rate * math.log(n * t / (n + t)),
        rate * math.log(short),
        math.log(short) / short,
    ]
    return np.asarray(
        np.append(0, evidence.overfitting.cumsum()) * penalties[number - 1]
    )


def _least(values: Array) -> tuple[Array, int]:
    return values, int(values.argmin())


def _ic(number: int) -> Criterion:
    """Bai and Ng (2002), IC_p."""
    return lambda e: _least(np.log(e.mean_squares + 1e-300) + _penalty(e, number))


def _pc(number: int) -> Criterion:
    """Bai and Ng (2002), PC_p."""
    return lambda e: _least(e.mean_squares + e.noise * _penalty(e, number))


def _parameter_penalty(evidence: Evidence) -> Array:
    (n, t), counts = evidence.shape, evidence.counts
    rate = math.log(n * t) / (n * t * evidence.observed)
    return np.asarray(counts * (n + t - counts) * rate)


def _bic3(evidence: Evidence) -> tuple[Array, int]:
    """Bai and Ng's (2002) BIC3, which is CP in Bai (2009)."""
    return _least(evidence.mean_squares + evidence.noise * _parameter_penalty(evidence))


def _bai(evidence: Evidence) -> tuple[Array, int]:
    """IC in Bai (2009)."""
    return _least(np.log(evidence.mean_squares + 1e-300) + _parameter_penalty(evidence))


def _ratio(growth: bool) -> Criterion:
    """Ahn and Horenstein (2013), whose added zeroth eigenvalue allows no factors."""

    def criterion(evidence: Evidence) -> tuple[Array, int]:
        values = np.maximum(evidence.eigenvalues, 1e-30 * evidence.eigenvalues[0])
        values = np.append(values.sum() / math.log(min(evidence.shape)), values)
        if growth:
            beyond = np.cumsum(values[::-1])[::-1][1:]
            values = np.log1p(values[:-1] / beyond)
        ratios = (values[:-1] / values[1:])[: len(evidence.counts)]
        return ratios, int(ratios.argmax())

    return criterion


def _edge_distribution(evidence: Evidence) -> tuple[Array, int]:
    """Onatski (2010): the last gap that exceeds twice the slope of the noise's edge.

    The values are the gaps over that threshold. With too few eigenvalues to find the
    edge they are NaN, and the choice is -1.
    """
    values, most = evidence.eigenvalues, len(evidence.counts) - 1
    gaps, chosen, threshold = -np.diff(values)[:most], most, math.inf
    if len(values) < most + _EDGE_POINTS:
        return np.full(most + 1, np.nan), -1
    for _ in range(20):
        ranks = np.arange(chosen, chosen + _EDGE_POINTS)
        threshold = 2 * abs(np.polyfit(ranks ** (2 / 3), values[ranks], 1)[0])
        threshold = max(threshold, 1e-12 * values[0])
        previous, chosen = chosen, int(np.flatnonzero([True, *(gaps >= threshold)])[-1])
        if chosen == previous:
            break
    return np.append(np.nan, gaps / threshold), chosen


CRITERIA: dict[str, Criterion] = {
    **{f"ic{number}": _ic(number) for number in (1, 2, 3)},
    **{f"pc{number}": _pc(number) for number in (1, 2, 3)},
    "bic3": _bic3,
    "er": _ratio(growth=False),
    "gr": _ratio(growth=True),
    "ed": _edge_distribution,
    "bai": _bai,
}
