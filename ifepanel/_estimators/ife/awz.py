"""The weak-factor estimator of Armstrong, Weidner and Zeleneev, and its interval.

The formulas follow their Definition 2.2 and Appendix B.2 as the R package PanelIFE
implements them. R is the number of factors, and s_1 a largest singular value.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from ifepanel._base.method import NO_SMALL_SAMPLE_FACTOR
from ifepanel._core.checks import check_integer
from ifepanel._core.linalg import combine, flatten, norms, principal_components
from ifepanel._core.progress import steps
from ifepanel._core.typing import Array
from ifepanel._covariance.context import Context
from ifepanel._covariance.reference import BiasAware, Reference
from ifepanel._estimators.ife.least_squares import FactorEstimation, FactorMethod
from ifepanel._estimators.ife.panel import FactorPanel
from ifepanel._factors.least_squares import linear_fit, normalise


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundedEstimation(FactorEstimation):
    """``worst_bias`` bounds each coefficient's bias."""

    worst_bias: Array

    def reference(self, of_covariance: Reference, cov: Array) -> Reference:
        if not self.worst_bias.any():
            return of_covariance
        return BiasAware.around(of_covariance, self.worst_bias)


@dataclass(frozen=True, kw_only=True)
class AWZ(FactorMethod):
    """``"awz"``. ``n_weak`` is how many factors may be weak; by default all."""

    description = (
        "Coefficients are debiased against weak factors (Armstrong, Weidner and "
        "Zeleneev). Intervals and p-values allow for the worst remaining bias."
    )

    n_weak: int | None = None

    @classmethod
    def covariance_defaults(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        return {} if given.get("debiased") else NO_SMALL_SAMPLE_FACTOR

    def check(self, panel: FactorPanel) -> None:
        if not panel.grid.compact.is_complete or panel.grid.design.scales is None:
            raise ValueError(
                "method='awz' needs a balanced panel without other_effects, and takes "
                "only weights that vary by entity alone or by period alone. "
                "method='damped' takes any."
            )

    def estimate(self, panel: FactorPanel, context: Context) -> BoundedEstimation:
        design, count = panel.grid.design, panel.n_factors
        given = count if self.n_weak is None else self.n_weak
        n_weak = check_integer("n_weak", given, 0, count)
        start, stack = self.least_squares(panel), design.within()
        price = 2 * count * sum(map(math.sqrt, design.shape))
        weights = optimal_weights(stack[1:], price)

        def debiased(loadings: Array, factors: Array) -> Array:
            return np.asarray(
                flatten(weights) @ (stack[0] - loadings @ factors.T).ravel()
            )

        def components(params: Array) -> tuple[Array, Array, Array]:
            resid = combine(np.append(1, -params), stack)
            factors = principal_components(resid, count)[1] if count else resid.T[:, :0]
            return resid @ factors, factors, resid - resid @ factors @ factors.T

        preliminary = debiased(*components(start.params[design.slopes])[:2])
        loadings, factors, resid = components(preliminary)
        params = debiased(loadings, factors)
        worst = np.zeros(len(design.x))
        worst[design.slopes] = 2 * n_weak * _s1(resid) * np.array([*map(_s1, weights)])

        assert design.scales is not None
        entity_scale, period_scale = (scale[:, None] for scale in design.scales)
        common = normalise(design, loadings / entity_scale, factors / period_scale)
        arguments = *common, self.stopping
        # The variance uses the preliminary residuals; the result shows the final ones.
        final = resid - combine(params - preliminary, stack[1:])
        bounds = ", ".join(f"{bound:.3g}" for bound in worst[design.slopes][:4])
        reported = linear_fit(design, params, weights, final, *arguments)
        return BoundedEstimation(
            linear_fit(design, params, weights, resid, *arguments),
            {"n_weak": n_weak},
            {
                "Weak factors": str(n_weak),
                "Worst bias": bounds + ", ..." * (len(params) > 4),
            },
            converged=start.converged,
            reported=replace(
                reported, converged=start.converged, _iterations=start._iterations
            ),
            worst_bias=worst,
        )


def _s1(matrix: Array) -> float:
    short = min(matrix, matrix.T, key=len)
    return math.sqrt(np.linalg.eigvalsh(short @ short.T)[-1])


def optimal_weights(regressors: Array, price: float) -> Array:
    """For each regressor, the A that minimises price^2 s_1(A)^2 + |A|^2.

    A has an inner product of one with its regressor, and of zero with the others. By
    duality it is the regressor less some combination of the others, with its singular
    values capped.
    """
    weights = np.empty_like(regressors)
    for k, own in enumerate(steps(regressors, "Finding weights")):
        others = np.linalg.qr(flatten(np.delete(regressors, k, axis=0)).T)[0].T

        def off_others(values: Array, others: Array = others) -> Array:
            return np.asarray(
                values - ((others @ values.ravel()) @ others).reshape(values.shape)
            )

        rest = off_others(own)
        capped = off_others(_least_capped(rest / np.linalg.norm(rest), others, price))
        weights[k] = capped / np.vdot(capped, own)
    return weights


def _capped(matrix: Array, price: float) -> tuple[Array, float]:
    """The matrix with its singular values capped at the best mu, and the criterion."""
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    vectors = np.linalg.eigh(tall.T @ tall)[1][:, ::-1]
    # Lengths of products keep the digits of small singular values that squares lose.
    left = tall @ vectors
    values = norms(left.T)
    cap = float(np.max(values.cumsum() / (price**2 + np.arange(1, len(values) + 1))))
    capped = (left * (cap / np.maximum(values, cap))) @ vectors.T
    criterion = float(np.sum(np.minimum(values, cap) ** 2) + (price * cap) ** 2)
    return (capped if tall is matrix else capped.T), criterion


def _least_capped(own: Array, others: Array, price: float) -> Array:
    """Minimise the convex criterion over what is subtracted of the other regressors."""
    capped, unit = _capped(own, price)
    if not len(others):
        return capped

    def at(shift: Array) -> tuple[Array, float]:
        return _capped(own - (shift @ others).reshape(own.shape), price)

    def objective(shift: Array) -> tuple[float, Array]:
        capped, criterion = at(shift)
        return criterion / unit, -2 * others @ capped.ravel() / unit

    found = optimize.minimize(
        objective,
        np.zeros(len(others)),
        jac=True,
        method="BFGS",
        options={"gtol": 1e-8},
    )
    return at(found.x)[0]
