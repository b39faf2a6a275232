"""The third contract: the distribution that tests and intervals refer to.

Restrictions reach it as a matrix, one row for each, over the coefficients.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import stats

from ifepanel._core.checks import warn
from ifepanel._core.linalg import quadratic_form, square_root
from ifepanel._core.typing import Array
from ifepanel._resampling.intervals import drawn_critical_values, drawn_pvalues
from ifepanel.exceptions import InferenceWarning

REFERENCES: dict[str, type["Reference"]] = {}


@dataclass(frozen=True, eq=False, kw_only=True)
class Reference:
    """Normal, t and fixed-smoothing F; subclasses draw the distribution or widen it.

    A Wald statistic over its q restrictions is ``scale`` times F(q, ``df``), where
    (``scale``, ``df``) is entry q of ``table``, or its last.
    """

    saved_as: ClassVar[str] = "F"
    table: tuple[tuple[float, float], ...] = ((1.0, math.inf),)

    def __init_subclass__(cls) -> None:
        REFERENCES[cls.saved_as] = cls

    @classmethod
    def student(cls, df: float) -> "Reference":
        return Reference(table=((1.0, df),))

    @classmethod
    def tabulated(
        cls, rule: Callable[[int], tuple[float, float]], count: int
    ) -> "Reference":
        return Reference(table=tuple(rule(q) for q in range(1, max(count, 1) + 1)))

    def __call__(self, count: int) -> tuple[float, float]:
        """(scale, df) for so many restrictions."""
        return self.table[min(max(count, 1), len(self.table)) - 1]

    def f_form(self, count: int, matrix: Array) -> tuple[float, float]:
        """(scale, df) for the joint test of these rows, of rank ``count``."""
        return self(count)

    @property
    def is_tabulated(self) -> bool:
        return type(self) is Reference

    def transformed(self, matrix: Array, factor: float) -> Self:
        """For ``matrix @ params``, with the covariance multiplied by ``factor``."""
        return self

    def overridden(self) -> "Reference":
        """What serves when a test is given another covariance or distribution."""
        return Reference(table=self.table)

    def as_student(self, df: float) -> "Reference":
        """What serves when a test asks for a t distribution, or for the normal."""
        return Reference.student(df)

    def for_rows(self, matrix: Array) -> "Reference":
        """What serves for t tests of these rows."""
        return self

    def t_distribution(self) -> tuple[Any, tuple[float, ...]]:
        """SciPy's distribution and arguments for a t statistic."""
        scale, df = self(1)
        if math.isinf(df):
            return stats.norm, (0.0, math.sqrt(scale))
        return stats.t, (df, 0.0, math.sqrt(scale))

    def pvalues(self, t: Array, matrix: Array, errors: Array) -> Array:
        """Two-sided p-values of the rows' t statistics, given their standard errors."""
        distribution, arguments = self.t_distribution()
        return np.asarray(2 * distribution.sf(np.abs(t), *arguments))

    def critical_values(self, alpha: float, matrix: Array, errors: Array) -> Array:
        """The |t| beyond which each row's p-value is at most ``alpha``."""
        distribution, arguments = self.t_distribution()
        return np.full(len(matrix), distribution.isf(alpha / 2, *arguments))

    def wald_pvalue(self, wald: float, count: int, matrix: Array, cov: Array) -> float:
        """The p-value of a joint test; ``cov`` is the rows' own, of rank ``count``."""
        scale, df = self.f_form(count, matrix)
        if math.isinf(df):
            return float(stats.chi2.sf(wald / scale, count))
        return float(stats.f.sf(wald / count / scale, count, df))


REFERENCES[Reference.saved_as] = Reference


@dataclass(frozen=True, eq=False, kw_only=True)
class DrawnEstimates(Reference):
    """Each draw's (B, K) ``shifts`` and (B, K, K) ``covs``, which give any test."""

    saved_as = "drawn estimates"
    shifts: Array
    covs: Array

    def transformed(self, matrix: Array, factor: float) -> Self:
        covs = factor * (matrix @ self.covs @ matrix.T)
        return replace(self, shifts=self.shifts @ matrix.T, covs=covs)

    def overridden(self) -> Reference:
        raise ValueError(
            "A bootstrap test cannot take another covariance or distribution. Leave "
            "those arguments out, or fit without the bootstrap."
        )

    def _absolute_t(self, matrix: Array) -> Array:
        variances = np.sum(matrix @ self.covs * matrix, axis=2)
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.abs(self.shifts @ matrix.T) / np.sqrt(variances)
        return np.where(variances > 0, t, np.inf).T

    def pvalues(self, t: Array, matrix: Array, errors: Array) -> Array:
        return drawn_pvalues(self._absolute_t(matrix), np.abs(t))

    def critical_values(self, alpha: float, matrix: Array, errors: Array) -> Array:
        if len(self.shifts) < (needed := math.ceil(1 / alpha - 1e-7) - 1):
            raise ValueError(
                f"{len(self.shifts)} draws are too few for alpha={alpha:g}. Pass reps="
                f"{needed} or more."
            )
        return drawn_critical_values(self._absolute_t(matrix), alpha)

    def wald_pvalue(self, wald: float, count: int, matrix: Array, cov: Array) -> float:
        drawn = [
            quadratic_form(matrix @ shift, matrix @ own @ matrix.T)[0]
            for shift, own in zip(self.shifts, self.covs, strict=True)
        ]
        return float(drawn_pvalues(np.array(drawn), np.array(wald)))


@dataclass(frozen=True, eq=False, kw_only=True)
class DrawnStatistics(Reference):
    """Each estimate's own (K, B) draws of |t|. Joint tests fall back on the table."""

    saved_as = "drawn statistics"
    absolute_t: Array

    def for_rows(self, matrix: Array) -> Reference:
        if (np.count_nonzero(matrix, axis=1) == 1).all():
            return self
        warn(
            "The double bootstrap covers restrictions on one estimate at a time, so "
            "this test uses the normal approximation.",
            InferenceWarning,
        )
        return self.overridden()

    def _draws(self, matrix: Array) -> Array:
        return np.asarray(self.absolute_t[np.abs(matrix).argmax(axis=1)])

    def pvalues(self, t: Array, matrix: Array, errors: Array) -> Array:
        return drawn_pvalues(self._draws(matrix), np.abs(t))

    def critical_values(self, alpha: float, matrix: Array, errors: Array) -> Array:
        critical = drawn_critical_values(self._draws(matrix), alpha)
        if np.isinf(critical).any():
            warn(
                f"A {1 - alpha:.4g} interval is unbounded: of the "
                f"{self.absolute_t.shape[1]} draws, too few have a t statistic to "
                "reach that level. Raise reps or alpha.",
                InferenceWarning,
            )
        return critical


class _ByRow(Reference):
    """Each row's t statistic has degrees of freedom of its own."""

    saved_as = "by row"

    def _row_degrees(self, matrix: Array) -> Array:
        raise NotImplementedError

    def pvalues(self, t: Array, matrix: Array, errors: Array) -> Array:
        return np.asarray(2 * stats.t.sf(np.abs(t), self._row_degrees(matrix)))

    def critical_values(self, alpha: float, matrix: Array, errors: Array) -> Array:
        return np.asarray(stats.t.isf(alpha / 2, self._row_degrees(matrix)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Satterthwaite(_ByRow):
    """t and F distributions whose degrees of freedom depend on what is tested.

    The covariance is like a sum of independent terms, with the means G_i. ``total`` is
    their sum, and ``terms`` any (M, K, K) stack with the same sum of products of
    entries. Joint tests use Hotelling's T-squared (Pustejovsky and Tipton 2018).
    """

    saved_as = "Satterthwaite"
    total: Array
    terms: Array
    least: float
    most: float

    def transformed(self, matrix: Array, factor: float) -> Self:
        total, terms = (matrix @ part @ matrix.T for part in (self.total, self.terms))
        return replace(self, total=total, terms=terms)

    def effective_count(self, matrix: Array) -> float:
        """How many equal terms would estimate these rows' covariance as well."""
        whiten = square_root(matrix @ self.total @ matrix.T)[1] @ matrix
        terms, count = whiten @ self.terms @ whiten.T, len(whiten)
        spread = np.sum(np.einsum("mkk->m", terms) ** 2) + np.sum(terms**2)
        return float(count * (count + 1) / spread) if count else self.most

    def f_form(self, count: int, matrix: Array) -> tuple[float, float]:
        effective = min(max(self.effective_count(matrix), self.least), self.most)
        df = max(effective - count + 1, 1.0)
        return (df + count - 1) / df, df

    def _row_degrees(self, matrix: Array) -> Array:
        return np.array([self.f_form(1, row[None])[1] for row in matrix])


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnDegrees(_ByRow):
    """Each estimate has a t distribution of its own. A test takes the least of them."""

    saved_as = "own degrees"
    degrees: Array

    @classmethod
    def of(cls, degrees: Array) -> Reference:
        table = ((1.0, float(degrees.min(initial=np.inf))),)
        if np.isinf(degrees).all():
            return Reference(table=table)
        return cls(table=table, degrees=degrees)

    def _row_degrees(self, matrix: Array) -> Array:
        return np.asarray(np.where(matrix != 0, self.degrees, np.inf).min(axis=1))

    def f_form(self, count: int, matrix: Array) -> tuple[float, float]:
        df = max(self._row_degrees(matrix).min() - count + 1, 1.0)
        return (df + count - 1) / df, df


@dataclass(frozen=True, eq=False, kw_only=True)
class BiasAware(Reference):
    """Another distribution, moved out by each coefficient's worst bias."""

    saved_as = "bias-aware"
    unbiased: Reference
    worst_bias: Array

    @classmethod
    def around(cls, unbiased: Reference, worst_bias: Array) -> "BiasAware":
        return cls(table=unbiased.table, unbiased=unbiased, worst_bias=worst_bias)

    def transformed(self, matrix: Array, factor: float) -> Self:
        unbiased = self.unbiased.transformed(matrix, factor)
        return replace(
            self, unbiased=unbiased, worst_bias=np.abs(matrix) @ self.worst_bias
        )

    def overridden(self) -> Reference:
        return replace(self, unbiased=self.unbiased.overridden())

    def as_student(self, df: float) -> Reference:
        return self.around(Reference.student(df), self.worst_bias)

    def f_form(self, count: int, matrix: Array) -> tuple[float, float]:
        return self.unbiased.f_form(count, matrix)

    def _shifts(self, matrix: Array, errors: Array) -> Array:
        return np.asarray(
            np.abs(matrix) @ self.worst_bias / np.where(errors > 0, errors, np.inf)
        )

    def pvalues(self, t: Array, matrix: Array, errors: Array) -> Array:
        beyond = np.maximum(np.abs(t) - self._shifts(matrix, errors), 0)
        return self.unbiased.pvalues(beyond, matrix, errors)

    def critical_values(self, alpha: float, matrix: Array, errors: Array) -> Array:
        critical = self.unbiased.critical_values(alpha, matrix, errors)
        return np.asarray(critical + self._shifts(matrix, errors))

    def wald_pvalue(self, wald: float, count: int, matrix: Array, cov: Array) -> float:
        """The biases lengthen the standardised gap by at most their lengths' sum."""
        reach = np.linalg.norm(square_root(cov)[1] @ matrix, axis=0) @ self.worst_bias
        beyond = float(np.maximum(np.sqrt(wald) - reach, 0) ** 2)
        return self.unbiased.wald_pvalue(beyond, count, matrix, cov)
