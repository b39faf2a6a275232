"""Bai and Liao's efficient principal components."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ifepanel._base.correction import CORRECTIONS
from ifepanel._core.checks import check_flag, check_integer, choose, warn
from ifepanel._core.linalg import combine, orthonormal, principal_components
from ifepanel._core.memory import check_memory
from ifepanel._core.thresholding import (
    RULES,
    cross_validate,
    read_constant,
    threshold_off_diagonal,
)
from ifepanel._core.typing import Array
from ifepanel._covariance.context import Context
from ifepanel._estimators.ife.least_squares import FactorEstimation
from ifepanel._estimators.ife.reweighted import (
    ImpliesMethod,
    KnownWeights,
    Reweighted,
    reweighted_scores,
)
from ifepanel._factors.design import Effects
from ifepanel._factors.fit import Fit
from ifepanel._factors.least_squares import least_squares, normalise
from ifepanel.exceptions import InferenceWarning

_STEP = 0.05
_LEAST_EIGENVALUE = 1e-6
_SAFE_EIGENVALUE = 0.05
_FEW_PERIODS = 20
_MOST_ROUNDS = 200
_SETTLED = 1e-6


@dataclass(frozen=True, kw_only=True)
class _GLSOptions:
    threshold: float | str = 1.0
    rule: str = "soft"
    iterate: bool | int = False
    weight_matrix: Any = None


@dataclass(frozen=True, kw_only=True)
class _KnownCrossSection(KnownWeights):
    _serial_free = True


@dataclass(frozen=True, kw_only=True)
class GLS(_GLSOptions, Reweighted):
    """``method="gls"``; :class:`EfficientPC` describes it and its options."""

    description = (
        "Coefficients are GLS with a sparse cross-sectional covariance (Bai and Liao "
        "2017)."
    )
    default_covariance = "gls"
    own_covariances: ClassVar = {"gls": _KnownCrossSection}
    corrections = CORRECTIONS

    def reweigh(self, fit: Fit, context: Context) -> FactorEstimation:
        design = fit._design
        self.require_complete(fit)
        check_memory(
            8.0 * design.shape[0] ** 2,
            f"GLS with a {design.shape[0]:,} x {design.shape[0]:,} covariance",
            "Use cov_type='shac' with fixed bandwidths.",
        )
        rounds = self._rounds()
        if context.corrections and design.scales is None:
            raise ValueError(
                "'gls' takes no bias correction in a model with other_effects "
                "or with weights that vary by cell. Use another cov_type."
            )
        within = design.within()
        constant, first, sigma = self._error_covariance(fit.resid)
        weights = sigma if self.weight_matrix is None else self._own_inverse()
        white, colour = _whitened_fit(fit, within, weights, fit.params)
        settled = not rounds
        for _ in range(rounds):
            previous = white.params
            resid = combine(np.append(1, -previous[design.slopes]), within)
            if fit.n_factors:
                factors = principal_components(resid, fit.n_factors)[1]
                resid -= resid @ factors @ factors.T
            # The constant never falls between rounds, or they could cycle.
            constant, _, sigma = replace(self, threshold=constant)._error_covariance(
                resid
            )
            white, colour = _whitened_fit(fit, within, sigma, previous)
            moves = np.abs(white.params - previous) / np.sqrt(np.diag(white.bread))
            if settled := bool((moves < _SETTLED).all()):
                break
        cov = white.bread.copy()
        solved = np.linalg.solve(colour, combine(white.bread, white.projected))
        if self.weight_matrix is not None:
            cov = np.einsum("pit,qit->pq", solved, sigma @ solved)
        reported = _unwhitened(fit, white, colour)
        if not settled and self.iterate is True:
            reported = replace(reported, converged=False)
        if design.level is not None:
            ones = fit.projected[design.level] * fit.bread[design.level, design.level]
            cov[design.level] = cov[:, design.level] = 0
            cov[design.level, design.level] = np.vdot(ones, sigma @ ones)
        notes: tuple[str, ...] = ()
        if constant > first:
            notes = (
                f"The threshold constant was raised from {first:g} to {constant:g} to "
                "make the error covariance positive definite.",
            )
        if self.weight_matrix is None:
            notes += _cautions(sigma, design.shape[1])
        details = {"Threshold": f"{constant:.3g} ({self.rule})"}
        if self.weight_matrix is not None:
            details["GLS weights"] = "supplied"
        return FactorEstimation(
            reweighted_scores(reported, solved[design.slopes], cov),
            {"threshold": constant},
            details,
            notes,
            reported.converged,
            bias_fit=white,
            reported=reported,
        )

    def _rounds(self) -> int:
        if isinstance(self.iterate, bool | np.bool_ | str):
            rounds = _MOST_ROUNDS * check_flag("iterate", self.iterate)
        else:
            rounds = check_integer("iterate", self.iterate, 0)
        if rounds and self.weight_matrix is not None:
            raise ValueError(
                "iterate updates the estimated weights, so it cannot be used with "
                "weight_matrix. Leave one of them out."
            )
        return rounds

    def _own_inverse(self) -> Array:
        matrix = self.weight_matrix
        symmetric = np.abs(matrix - matrix.T).max() <= 1e-8 * np.abs(matrix).max()
        if not (symmetric and _is_definite(matrix, 1e-12)):
            raise ValueError("weight_matrix must be symmetric and positive definite.")
        return np.linalg.inv((matrix + matrix.T) / 2)

    def _error_covariance(self, resid: Array) -> tuple[float, float, Array]:
        """The constant used, the one asked for, and the matrix of equation 2.4."""
        n_entities, n_periods = resid.shape
        rule = choose("rule", self.rule, RULES)
        rate = math.sqrt(math.log(n_entities) / n_periods) + n_entities**-0.5
        sample = resid @ resid.T / n_periods
        variances = np.diag(sample).copy()
        # An entity that is fitted exactly would get infinite weight.
        exact = variances <= 1e-16 * variances.mean()
        if exact.all():
            raise ValueError("GLS needs residuals, and the model fits exactly.")
        variances[exact] = variances[~exact].min()
        np.fill_diagonal(sample, variances)

        def matrix(constant: float) -> Array:
            return threshold_off_diagonal(sample, variances, constant * rate, rule)

        first = read_constant(self.threshold)
        if first is None:
            usable = []
            for constant in np.arange(math.ceil(1 / rate / _STEP), 0, -1) * _STEP:
                if not _is_definite(matrix(constant), _LEAST_EIGENVALUE):
                    break
                usable.append(round(float(constant), 10))
            # The smallest definite matrix is nearly singular, so stay a step above.
            grid = np.array(usable[:-1] or usable)[::-1]
            first = float(grid[cross_validate(resid, grid * rate, rule)])
        constant = first
        margin = _LEAST_EIGENVALUE
        while not _is_definite(sigma := matrix(constant), margin):
            # The first definite matrix is nearly singular, so go on past it.
            constant, margin = round(constant + _STEP, 10), _SAFE_EIGENVALUE
        return constant, first, sigma


@dataclass(frozen=True, kw_only=True)
class EfficientPC(_GLSOptions, ImpliesMethod):
    """``"gls"``: Bai and Liao (2017), which is ``method="gls"``.

    The residuals' N x N covariance is thresholded off the diagonal at
    C sqrt(s_ii s_jj) (sqrt(log N / T) + 1 / sqrt(N)). The data, net of additive
    effects, are whitened by it, and the covariance is the bread of that fit.

    Parameters
    ----------
    threshold : float or "cv"
        The constant C. If the matrix is not positive definite, C is raised in steps
        of 0.05 until it safely is, and ``cov_kwds`` holds the value used.
    rule : {"soft", "hard", "scad", "mcp"}
    iterate : bool or int
        False is the two-step Algorithm B. True repeats it until the coefficients
        settle (Algorithm C), and a number caps the further rounds.
    weight_matrix : DataFrame, optional
        Your own positive definite W, labelled by entity, in place of the inverse of
        the thresholded matrix. W need not be efficient or scaled, so the covariance
        is then the sandwich of the paper's Remark 4.3.

    Examples
    --------
    >>> from ifepanel import PanelIFE, simulate
    >>> data = simulate.bai_liao(30, 40, rng=0).data
    >>> model = PanelIFE.from_formula("y ~ x", data, n_factors=2)
    >>> model.fit("gls", rule="scad", threshold=1.5).cov_kwds["threshold"]
    1.5
    """

    description = (
        "Coefficients and standard errors are GLS with a sparse cross-sectional "
        "covariance (Bai and Liao 2017)."
    )
    _method = GLS
    _serial_free = True


def _cautions(sigma: Array, n_periods: int) -> tuple[str, ...]:
    """The covariance takes the weights as known, which flatters noisy ones."""
    if not _is_definite(sigma, _SAFE_EIGENVALUE):
        note = (
            "The thresholded error covariance is nearly singular, so the standard "
            "errors may be far too small. Raise threshold, or use rule='soft'."
        )
        warn(note, InferenceWarning)
        return (note,)
    short = (
        f"The GLS weights come from only {n_periods} periods, so the standard errors "
        "tend to be too small."
    )
    return (short,) * (n_periods < _FEW_PERIODS)


def _is_definite(matrix: Array, margin: float) -> bool:
    """Whether the matrix, as correlations, has no eigenvalue below ``margin``."""
    try:
        factor = np.linalg.cholesky(matrix - margin * np.diag(np.diag(matrix)))
    except np.linalg.LinAlgError:
        return False
    return bool(np.isfinite(factor).all())


def _whitened_fit(
    fit: Fit, within: Array, sigma: Array, start: Array
) -> tuple[Fit, Array]:
    """The fit to data whitened by the symmetric root of ``sigma``, and that root."""
    design = fit._design
    if design.scales is None and fit.n_factors:
        raise ValueError(
            "With factors, 'gls' takes no other_effects, and only weights "
            "that vary by entity alone or by period alone. Average the weights within "
            "entities, enter the effects as dummies, or use cov_type='shac'."
        )
    values, vectors = np.linalg.eigh(sigma)
    colour = (vectors * np.sqrt(values)) @ vectors.T
    white = (vectors / np.sqrt(values)) @ vectors.T @ within
    x = np.zeros(design.x.shape)
    x[design.slopes] = white[1:]
    effects = Effects(
        np.zeros((design.shape[1], 0)),
        np.zeros((design.shape[0], 0)),
        design.effects.groups[:0],
    )
    if design.scales is not None:
        # The whitened data are already orthogonal to these; bias terms need them.
        entity_scale, period_scale = (scale[:, None] for scale in design.scales)
        effects = replace(
            effects,
            known_factors=design.effects.known_factors * period_scale,
            known_loadings=orthonormal(
                colour @ (design.effects.known_loadings * entity_scale)
            ),
        )
    whitened = replace(
        design, y=white[0], x=x, weights=None, effects=effects, rounding=None
    )
    result = least_squares(whitened, fit.n_factors, fit._stopping, start)
    if design.level is not None:
        result.params[design.level] = fit.params[design.level]
    return result, colour


def _unwhitened(fit: Fit, white: Fit, colour: Array) -> Fit:
    """The GLS coefficients, residuals and common component on the data's scale."""
    design = fit._design
    loadings, factors = colour @ white.loadings, white.factors
    if design.scales is not None:
        loadings = loadings / design.scales[0][:, None]
        factors = factors / design.scales[1][:, None]
    loadings, factors = normalise(design, loadings, factors)
    return replace(
        fit,
        params=white.params,
        resid=colour @ white.resid,
        loadings=loadings,
        factors=factors,
        converged=fit.converged and white.converged,
    )
