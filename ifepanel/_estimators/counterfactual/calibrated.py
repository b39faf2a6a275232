"""The default standard errors. They are this package's own; the manual derives them.

An estimate errs through the untreated entities, and through the treated ones' own
noise. The first part is clustered by entity. The second comes from placebos: untreated
entities' residual paths, imputed as a treated entity is, and scaled to its noise before
treatment. As treated entities become many, their own spread takes over.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ifepanel._core.linalg import gram
from ifepanel._core.parallel import batches
from ifepanel._core.typing import Array
from ifepanel._estimators.counterfactual.estimands import (
    EffectPrecision,
    Estimand,
    Shares,
    products,
)
from ifepanel._estimators.counterfactual.imputation import Imputation, OwnRegressions
from ifepanel._estimators.counterfactual.linearised import Linearised

_NEARLY_WHOLE, _FEWEST_DONORS, _LEAST_DONORS = 0.8, 10, 3
_MOST_PLACEBOS, _MOST_EACH, _LEAST_EACH = 40_000, 500, 20
_BLOCK_FLOATS = 2**21
# An entity's noise is measured with at least so many degrees of freedom, by pooling.
_SCALE_DEGREES = 6
# With so many treated entities beyond the first, their spread counts half.
_EQUAL_SAY = 20


def donor_paths(fit: Imputation, resid: Array) -> Array:
    """The residuals of the entities with the longest untreated records, as (J, T)."""
    study, seen = fit.study, fit.own.weights > 0
    counts = seen.sum(axis=1) * study.teachers
    ordered = np.sort(counts[counts > 0])[::-1]
    enough = min(_NEARLY_WHOLE * ordered[0], ordered[:_FEWEST_DONORS][-1])
    paths, seen = resid[counts >= enough], seen[counts >= enough]
    squares = np.sum(paths**2, axis=1)
    outcome_squares = np.sum((study.y * (study.weights > 0)) ** 2)
    varies = squares > 1e-24 * outcome_squares / len(counts)
    if varies.sum() < _LEAST_DONORS:
        raise ValueError(
            "Too few untreated entities have residuals from which to measure the "
            "noise. Lower n_factors, or add untreated entities."
        )
    return bridged(paths[varies], seen[varies])


def bridged(paths: Array, seen: Array) -> Array:
    """Fill each gap with a line, shrunk toward zero unless the paths are persistent."""
    paths, squares = paths.copy(), np.maximum(np.sum(paths**2, axis=1), 1e-300)
    lagged = np.sum(paths[:, 1:] * paths[:, :-1], axis=1) / squares
    pairs = max(np.sum(seen[:, 1:] & seen[:, :-1]), 1)
    persistence = np.clip(lagged.mean() * seen.sum() / pairs, 0, 1)
    for j in np.flatnonzero(seen.any(axis=1) & ~seen.all(axis=1)):
        present, absent = np.flatnonzero(seen[j]), np.flatnonzero(~seen[j])
        paths[j, absent] = persistence * np.interp(absent, present, paths[j, present])
    return paths


class Calibration:
    """The precision of any mean of a fit's gaps.

    ``subjects`` are the entities with withheld cells. Each is lent ``each`` of the
    donors' residual ``paths``.
    """

    def __init__(self, linear: Linearised) -> None:
        self.linear, self.fit = linear, linear.fit
        self.paths = donor_paths(self.fit, linear.resid)
        self.subjects = np.flatnonzero(
            (self.fit.study.withheld & (self.fit.weights > 0)).any(axis=1)
        )
        each = np.clip(_MOST_PLACEBOS // len(self.subjects), _LEAST_EACH, _MOST_EACH)
        self.each = int(min(each, len(self.paths)))
        self.free = (
            np.count_nonzero(self.fit.own.weights[self.subjects], axis=1)
            - self.fit.study.per_entity
        )

    def _placebos(self) -> Iterator[tuple[slice, Array]]:
        """Blocks of subjects, with the (each, b, T) gaps of their donors."""
        own, count = self.fit.own, len(self.paths)
        size = _BLOCK_FLOATS // (self.each * self.paths.shape[1])
        offsets = np.arange(self.each)[:, None] * count // self.each
        for block in batches(len(self.subjects), size):
            donors = (offsets + np.arange(block.start, block.stop)) % count
            regressions = OwnRegressions(own.basis, own.weights[self.subjects[block]])
            yield block, regressions.residual(self.paths[donors])

    @cached_property
    def _scales(self) -> tuple[Array, float]:
        """(each, subjects) ratios of a subject's noise to its donors', and their df."""
        weights = self.fit.own.weights[self.subjects]
        seen, total = 1.0 * (weights > 0), self.free.sum()
        if not total:
            return np.ones((self.each, len(seen))), np.inf
        own = np.sum(self.linear.resid[self.subjects] ** 2, axis=1)
        donors = np.hstack(
            [np.sum(seen[block] * gaps**2, axis=2) for block, gaps in self._placebos()]
        )
        borrowed = np.maximum(_SCALE_DEGREES - self.free, 0)
        own = own + borrowed * own.sum() / total
        donors += borrowed * donors.mean(axis=0).sum() / total
        pooled = borrowed.sum() / (borrowed.sum() + total)
        ratios = own / np.where(donors > 0, donors, np.inf)
        return np.sqrt(ratios), total / pooled if pooled else np.inf

    def _own_noise(self, estimand: Estimand) -> Array:
        totals, count = estimand.sums(self.fit.weights), len(estimand.labels)
        cov = np.zeros((count, count) if estimand.joint else count)
        for block, gaps in self._placebos():
            codes = estimand.codes[self.subjects[block]]
            weights = self.fit.weights[self.subjects[block]]
            cells = np.flatnonzero((codes >= 0) & (weights > 0))
            groups, owners = codes.flat[cells], cells // codes.shape[1]
            pairs, pair = np.unique(owners * count + groups, return_inverse=True)
            shares = weights.flat[cells] / totals[groups]
            summing = sparse.csr_array(
                (shares, (pair, cells)), (len(pairs), codes.size)
            )
            gaps *= self._scales[0][:, block, None]
            means = summing @ gaps.reshape(self.each, -1).T
            if estimand.joint:
                table = np.zeros((count, len(codes), self.each))
                table[pairs % count, pairs // count] = means
                cov += gram(table)
            else:
                cov += np.bincount(pairs % count, np.sum(means**2, axis=1), count)
        return cov / self.each

    def precision(
        self, estimand: Estimand, with_slopes: bool = False
    ) -> EffectPrecision:
        """``with_slopes`` appends the regressors' coefficients."""
        linear, joint, study = self.linear, estimand.joint, self.fit.study
        shares = Shares(estimand, self.fit)
        gradient, noise = linear.gradient(shares), self._own_noise(estimand)
        spread = shares.table(shares.deviations, 0)
        others = np.maximum(shares.effective_entities - 1, 0)
        spare = np.maximum(study.support - study.per_period, 1)[shares.cells[1]]
        control_df = 1 / np.maximum(shares.sums(shares.values / spare), 1e-12)
        if extra := len(linear.x) * with_slopes:
            gradient = np.vstack([gradient, linear.slope_gradient])
            noise, others = np.pad(noise, (0, extra)), np.pad(others, (0, extra))
            spread.resize((len(gradient), spread.shape[1]))
            teachers = max(study.teachers.sum() - study.per_period, 1)
            control_df = np.append(control_df, np.full(extra, teachers))
        controls = products(gradient @ linear.cov, gradient, joint)
        cross = products(spread @ linear.shifts, gradient, joint)
        observed = products(spread, spread, joint)
        say = others / (others + _EQUAL_SAY)

        def scaled(cov: Array, share: Array) -> Array:
            return cov * (np.sqrt(np.outer(share, share)) if joint else share)

        cov = scaled(controls + noise, 1 - say)
        cov += scaled(controls + observed + cross + cross.T, say)
        donor_df = max(len(self.paths) - study.per_period, 1)
        parts = [
            (controls, 1, control_df),
            (noise, 1 - say, 1 / (1 / donor_df + 1 / self._scales[1])),
            (observed, say, np.maximum(others, 1e-12)),
        ]
        sizes = [share * (p.diagonal() if joint else p) for p, share, _ in parts]
        total = np.maximum(sum(sizes), 1e-300)
        # Satterthwaite's degrees of freedom.
        doubt = sum((s / total) ** 2 / p[2] for s, p in zip(sizes, parts, strict=True))
        return EffectPrecision(cov, 1 / np.maximum(doubt, 1e-12))
