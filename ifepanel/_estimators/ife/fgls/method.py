"""Bai, Choi and Liao's feasible GLS."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ifepanel._core.checks import check_flag, choose, listing
from ifepanel._core.memory import check_memory
from ifepanel._core.thresholding import RULES, read_constant
from ifepanel._core.typing import Array
from ifepanel._covariance.context import Context
from ifepanel._covariance.lags import lags_and_calendar, short_panel_notes
from ifepanel._estimators.ife.fgls.banded import BandedMatrix, Inverse
from ifepanel._estimators.ife.fgls.errors import STEP, Residuals, choose_constant
from ifepanel._estimators.ife.fgls.solver import generalised_least_squares
from ifepanel._estimators.ife.least_squares import FactorEstimation
from ifepanel._estimators.ife.reweighted import (
    ImpliesMethod,
    KnownWeights,
    Reweighted,
    reweighted_scores,
)
from ifepanel._factors.fit import Fit
from ifepanel._space.kernels import KernelLike, get_kernel

_EXACT_FIT = 1e-14
_CROWDED = 0.1


@dataclass(frozen=True, kw_only=True)
class _FGLSOptions:
    threshold: float | str | None = None
    lags: int | None = None
    rule: str = "soft"
    universal: bool = False
    diagonal: bool = False
    clusters: Any = None
    kernel: KernelLike = "bartlett"
    adaptive: bool = True


@dataclass(frozen=True, kw_only=True)
class FGLS(_FGLSOptions, Reweighted):
    """``method="fgls"``; :class:`FeasibleGLS` describes it and its options."""

    description = (
        "Coefficients are feasible GLS with a banded, sparse error covariance (Bai, "
        "Choi and Liao 2020)."
    )
    default_covariance = "fgls"
    own_covariances: ClassVar = {"fgls": KnownWeights}

    def reweigh(self, fit: Fit, context: Context) -> FactorEstimation:
        design = fit._design
        self.require_complete(fit)
        residuals = self._residuals(fit)
        constant, matrix, notes = self._correlations(residuals)
        solve, deviations = Inverse(matrix, fit.n_factors > 0), residuals.deviations
        refit, slopes_cov, sensitivity = generalised_least_squares(
            fit, lambda values: solve(values / deviations) / deviations, deviations
        )
        cov = np.zeros(fit.bread.shape)
        cov[np.ix_(design.slopes, design.slopes)] = slopes_cov
        if (level := design.level) is not None:
            # The mean outcome is uncorrelated with GLS slopes on demeaned data.
            mean = fit.projected[level] * fit.bread[level, level] * deviations
            cov[level, level] = np.vdot(mean, matrix.multiply(mean))
        notes += short_panel_notes(design.shape[1])
        if exact := int(residuals.exact.sum()):
            notes.append(
                f"The model fits {exact} of the entities exactly. They are given the "
                "smallest error variance among the rest."
            )
        details = {"Error covariance": "diagonal"}
        if constant is not None:
            details = {
                "Threshold": f"{constant:.3g} ({self.rule})",
                "Lags": str(residuals.lags),
                "Pairs kept": f"{matrix.count_pairs():,}",
            }
        options = {"threshold": constant, "lags": residuals.lags}
        scores = reweighted_scores(refit, sensitivity, cov)
        return FactorEstimation(
            scores, options, details, tuple(notes), refit.converged, reported=refit
        )

    def _residuals(self, fit: Fit) -> Residuals:
        design, (n_entities, n_periods) = fit._design, fit.resid.shape
        rule = choose("rule", self.rule, RULES)
        universal = check_flag("universal", self.universal)
        given = self.lags
        if check_flag("diagonal", self.diagonal):
            self._refuse_beside_diagonal()
            given, clusters = 0, np.arange(n_entities)
        else:
            clusters = self._codes(n_entities)
        lags, calendar = lags_and_calendar(given, design.cells, "fgls")
        if n_periods < 2:
            raise ValueError(
                "'fgls' estimates each entity's variance over time, so it "
                "needs at least two periods. Use cov_type='robust'."
            )
        if math.sqrt(fit.ssr) <= _EXACT_FIT * np.linalg.norm(design.weigh(design.y)):
            raise ValueError("FGLS needs residuals, and the model fits exactly.")
        check_memory(
            4.0 * fit.resid.size * (lags + 1),
            f"FGLS with lags={lags}",
            "Lower lags.",
        )
        weights = get_kernel(self.kernel)(np.arange(lags + 1.0), lags + 1)
        adaptive = check_flag("adaptive", self.adaptive)
        residuals = Residuals(
            fit.resid, calendar, weights, rule, universal, clusters, adaptive
        )
        if self.kernel != "bartlett" and not residuals.own_blocks().is_definite():
            raise ValueError(
                "With this kernel an entity's own autocovariances are not positive "
                "definite, whatever the threshold. Change lags, or use "
                "kernel='bartlett'."
            )
        return residuals

    def _refuse_beside_diagonal(self) -> None:
        given = {
            "threshold": self.threshold is not None,
            "lags": self.lags not in (None, 0),
            "rule": self.rule != "soft",
            "universal": self.universal,
            "kernel": self.kernel != "bartlett",
            "adaptive": not self.adaptive,
            "clusters": self.clusters is not None,
        }
        if unused := [name for name, is_given in given.items() if is_given]:
            raise ValueError(
                f"diagonal=True allows no correlation, so it cannot be used with "
                f"{listing(unused)}. Leave one or the other out."
            )

    def _codes(self, n_entities: int) -> Array:
        if self.clusters is None:
            return np.zeros(n_entities, dtype=int)
        if len(self.clusters) != 1:
            raise ValueError(
                f"'fgls' takes one column of clusters; got "
                f"{len(self.clusters)}. Correlation over time is set by lags."
            )
        cells = self.clusters[0]
        if moving := int((cells != cells[:, :1]).any(axis=1).sum()):
            raise ValueError(
                f"'fgls' needs each entity to stay in one cluster, and "
                f"clusters changes over time for {moving:,} of them. Give one label "
                "for each entity."
            )
        return np.asarray(cells[:, 0], dtype=int)

    def _correlations(
        self, residuals: Residuals
    ) -> tuple[float | None, BandedMatrix, list[str]]:
        """The constant, the positive definite matrix, and notes on them."""
        if self.diagonal:
            return None, residuals.candidates(0).matrix(0), []
        default = "cv" if self.clusters is None else 0
        constant = read_constant(default if self.threshold is None else self.threshold)
        if constant is not None:
            return constant, *_at_constant(residuals, constant)
        constant, bound, candidates = choose_constant(residuals)
        note = "The threshold constant was chosen by cross-validation"
        note += "; positive definiteness ruled out the best." if bound else "."
        return constant, candidates.matrix(constant), [note]


@dataclass(frozen=True, kw_only=True)
class FeasibleGLS(_FGLSOptions, ImpliesMethod):
    """``"fgls"``: Bai, Choi and Liao (2020), which is ``method="fgls"``.

    The NT x NT error covariance Omega has the blocks (1 - h / (L + 1)) Omega_h up to
    lag L. Omega_h is the residuals' autocovariance R_h, thresholded off the diagonal
    at M sqrt(R_0,ii R_0,jj) sqrt(log(max(L, 1) N) / T) (equation 2.4). GLS is applied
    to the weighted data net of additive effects, and the covariance is
    (X' Omega^-1 X)^-1 (Theorem 2.2). Factors are estimated under the same Omega (Bai
    and Liao 2017, section 3.4.2). The panel must be balanced.

    Parameters
    ----------
    threshold : float or "cv", optional
        The constant M. By default it is cross-validated among the constants that keep
        Omega positive definite (section 2.2.2); with ``clusters`` the default is 0.
    lags : int, optional
        L; by default floor(4 (T / 100)^(2/9)).
    rule : {"soft", "hard", "scad", "mcp"}
    kernel : str or callable
        The weight of lag h is its value at h / (L + 1). "rectangular" is Bai and Liao's
        banding. Only "bartlett", the default, and "parzen" keep each entity's own block
        positive definite.
    adaptive : bool
        False thresholds every pair at one level, with the mean variance in place of
        sqrt(R_0,ii R_0,jj).
    universal : bool
        Keep or drop a pair of entities at all lags together, by its largest
        covariance (Remark 2.1). All its lags shrink in the proportion that one does.
    diagonal : bool
        Allow only for each entity's own variance: the paper's FGLS(Diag).
    clusters : Series or column name, optional
        One label for each entity. Entities in different clusters are uncorrelated.

    Examples
    --------
    >>> from ifepanel import simulate
    >>> model = simulate.bai_choi_liao(50, 50, rng=0).model()
    >>> result = model.fit("fgls", threshold=1.8, lags=3)
    >>> bool(result.bse["x"] < model.fit("threshold").bse["x"])
    True
    """

    description = (
        "Coefficients and standard errors are feasible GLS with a banded, sparse error "
        "covariance (Bai, Choi and Liao 2020)."
    )
    _method = FGLS


def _at_constant(
    residuals: Residuals, constant: float
) -> tuple[BandedMatrix, list[str]]:
    """The matrix for the user's own constant, and any reason to distrust it."""
    candidates = residuals.candidates(max(constant - STEP, 0))
    matrix, notes = candidates.matrix(constant), []
    if not matrix.is_definite():
        smallest = residuals.candidates(constant).smallest_definite()
        raise ValueError(
            f"The error covariance is not positive definite at threshold={constant:g}. "
            f"The smallest constant from which on it is positive definite is "
            f"{smallest:.2f}. Stay somewhat above that, or use threshold='cv'."
        )
    largest = np.bincount(residuals.clusters).max()
    if constant == 0 and largest > max(_CROWDED * len(residuals.times), 1):
        notes.append(
            f"All covariances among {largest} entities are estimated from "
            f"{len(residuals.times)} periods, so the standard errors are too small. "
            "threshold='cv' shrinks the covariances."
        )
    elif constant > 0 and not candidates.matrix(candidates.least).is_definite():
        notes.append(
            "The error covariance is nearly singular at this threshold, so the "
            "standard errors may be far too small. Compare with a higher one."
        )
    return matrix, notes
