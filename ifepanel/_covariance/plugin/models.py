"""The parametric models behind Kim's (2011) plug-in bandwidths.

All are cases of

    V_t = own V_(t-1) + lagged W V_(t-1) + spatial W V_t + (I + moving W) e_t,

with V_0 = 0 and W a row-standardised contiguity matrix. In W's eigenvectors every
response to an innovation is diagonal, which turns the NT x NT sums (1.20) to (1.22)
and (A.11) into a few matrix products.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ifepanel._core.cells import typical_step
from ifepanel._core.typing import Array

MAX_ROOT = 0.99
_COARSE_GRID = np.linspace(-MAX_ROOT, MAX_ROOT, 12)


@dataclass(frozen=True)
class ScoreModel:
    """Which of the four coefficients are free."""

    label: str
    own: bool = False
    lagged: bool = False
    spatial: bool = False
    moving: bool = False


class ScoreDynamics(NamedTuple):
    """The thesis's lambda, rho and phi of chapter 1, and its MA coefficient."""

    own: float
    lagged: float
    spatial: float
    moving: float


class Moments(NamedTuple):
    """Sums of covariances: plain (J), and weighted by distance (b1) or lag (b2)."""

    total: float
    by_distance: float
    by_lag: float


SERIAL_MODEL = ScoreModel("AR(1)", own=True)
SPATIAL_MODELS = {
    "ar": ScoreModel("spatial AR(1)", spatial=True),
    "ma": ScoreModel("spatial MA(1)", moving=True),
    "arma": ScoreModel("spatial ARMA(1,1)", spatial=True, moving=True),
}
PANEL_MODELS = {
    model.label: model
    for model in (
        ScoreModel("space-recursive", lagged=True),
        ScoreModel("time-space-recursive", own=True, lagged=True),
        ScoreModel("time-space-simultaneous", own=True, spatial=True),
        ScoreModel("time-space-dynamic", own=True, lagged=True, spatial=True),
    )
}


@dataclass(frozen=True, eq=False)
class Contiguity:
    """W = vectors @ diag(roots) @ inverse, for the entities ``rows``.

    For diagonal responses r and s, ``r @ distance_form @ s`` is the sum of the
    covariances they imply, each times its distance to the power q.
    """

    rows: Array
    weights: Any
    roots: Array
    vectors: Array
    inverse: Array
    distance_form: Array

    @classmethod
    def build(
        cls, rows: Array, distances: Array, threshold: float, exponent: int
    ) -> "Contiguity":
        """Entities no farther apart than ``threshold`` are neighbours."""
        from scipy.sparse.csgraph import connected_components

        finite = np.isfinite(distances)
        linked = finite & (distances <= threshold)
        np.fill_diagonal(linked, False)
        degree = np.maximum(linked.sum(axis=1), 1)
        root = np.sqrt(degree)
        roots, basis = np.linalg.eigh(linked / np.outer(root, root))
        vectors, inverse = basis / root[:, None], basis.T * root
        weights = sparse.csr_array(linked / degree[:, None])
        # Unconnected entities have no covariance, however vast their distance.
        _, part = connected_components(weights, directed=False)
        powers = np.where(finite & (part[:, None] == part), distances, 0) ** exponent
        form = (inverse @ inverse.T) * (vectors.T @ powers @ vectors)
        return cls(rows, weights, roots, vectors, inverse, form)

    def unmix(self, moving: float, values: Array) -> Array:
        """(I + moving W)^-1 applied to the columns of ``values``."""
        if moving == 0:
            return values
        rotated = self.inverse @ values / (1 + moving * self.roots[:, None])
        return np.asarray(self.vectors @ rotated)


def previous_period(values: Array, times: Array) -> Array:
    """The N x T values one period earlier; zero at the start and after a long gap."""
    lagged = np.zeros(values.shape)
    lagged[:, 1:] = values[:, :-1] * (np.diff(times) < 2 * typical_step(times))
    return lagged


def _minimise(objective: Callable[[float], float]) -> float:
    from scipy.optimize import minimize_scalar

    best = int(np.argmin([objective(value) for value in _COARSE_GRID]))
    bracket = _COARSE_GRID[max(best - 1, 0) : best + 2][[0, -1]]
    found = minimize_scalar(
        objective, bounds=bracket, method="bounded", options={"xatol": 1e-9}
    )
    return float(found.x)


def fit_model(
    model: ScoreModel, scores: Array, times: Array, parts: Sequence[Contiguity]
) -> ScoreDynamics:
    """Gaussian quasi-maximum likelihood for one N x T array of scores.

    Without a contemporaneous term this is least squares.
    """
    roots = np.concatenate([part.roots for part in parts])
    before = previous_period(scores, times)
    stacks = []
    for part in parts:
        now, past = scores[part.rows], before[part.rows]
        terms = [now, part.weights @ now]
        terms += [model.own * past, model.lagged * (part.weights @ past)]
        stacks.append(np.stack(terms, axis=-1).reshape(len(now), -1))

    def given(moving: float) -> tuple[float, ScoreDynamics]:
        pieces = zip(parts, stacks, strict=True)
        data = np.vstack([p.unmix(moving, stack).reshape(-1, 4) for p, stack in pieces])
        products = data.T @ data
        slopes = np.linalg.pinv(products[2:, 2:], 1e-12) @ products[2:, :2]
        left = (products[:2, :2] - products[:2, 2:] @ slopes) / products[0, 0]

        def deviance(spatial: float) -> float:
            ssr = left[0, 0] - 2 * spatial * left[0, 1] + spatial**2 * left[1, 1]
            jacobian = np.log((1 - spatial * roots) / (1 + moving * roots)).mean()
            return float(np.log(max(ssr, 1e-14) * products[0, 0]) / 2 - jacobian)

        spatial = _minimise(deviance) if model.spatial else 0.0
        own, lagged = slopes @ [1, -spatial]
        return deviance(spatial), ScoreDynamics(own, lagged, spatial, moving)

    return given(_minimise(lambda value: given(value)[0]) if model.moving else 0.0)[1]


def _powers(decay: Array, n_periods: int) -> Array:
    bounded = np.clip(decay, -MAX_ROOT, MAX_ROOT)
    return np.asarray(bounded[:, None] ** np.arange(n_periods))


def _lag_sums(products: Array, exponent: int) -> tuple[float, float]:
    """Sum products of responses after m and m' periods, plain and by |m - m'|^q."""
    steps = np.arange(len(products))
    counted = products * (len(products) - np.maximum.outer(steps, steps))
    lags = np.abs(steps[:, None] - steps) ** exponent
    return float(counted.sum()), float((counted * lags).sum())


def implied_moments(
    fitted: ScoreDynamics, parts: Sequence[Contiguity], n_periods: int, exponent: int
) -> Moments:
    """(1.20) to (1.22), but for their common factor."""
    sums = np.zeros(3)
    for part in parts:
        spread = 1 / (1 - fitted.spatial * part.roots)
        impact = spread * (1 + fitted.moving * part.roots)
        decay = spread * (fitted.own + fitted.lagged * part.roots)
        responses = impact[:, None] * _powers(decay, n_periods)
        on_total = part.inverse.T @ (responses * part.vectors.sum(axis=0)[:, None])
        total, by_lag = _lag_sums(on_total.T @ on_total, exponent)
        cumulated = responses.cumsum(axis=1)
        sums += total, np.sum(cumulated * (part.distance_form @ cumulated)), by_lag
    return Moments(*sums)


def cross_moments(
    model: ScoreModel, scores: Array, parts: Sequence[Contiguity], exponent: int
) -> tuple[Array, Array]:
    """The matrices g and g^(q) of (A.11), for the (N, K) scores of a cross-section."""
    idle = ScoreDynamics(0, 0, 0, 0)
    fits = [
        fit_model(model, v[:, None] / np.abs(v).max(), np.zeros(1), parts)
        if v.any()
        else idle
        for v in scores.T
    ]
    _, _, spatial, moving = np.transpose(fits)
    shocks, sums = [], np.zeros((2, len(fits), len(fits)))
    for part in parts:
        roots = part.roots[:, None]
        responses = (1 + moving * roots) / (1 - spatial * roots)
        shocks.append(part.vectors @ (part.inverse @ scores[part.rows] / responses))
        on_total = part.inverse.T @ (responses * part.vectors.sum(axis=0)[:, None])
        sums += on_total.T @ on_total, responses.T @ part.distance_form @ responses
    total, by_distance = sums * (np.vstack(shocks).T @ np.vstack(shocks))
    return total, by_distance


def serial_moments(scores: Array, times: Array, exponent: int) -> Moments:
    """The moments of one AR(1), fitted to all the rows of ``scores``."""
    before = previous_period(scores, times)
    size = np.sum(before**2)
    own = np.sum(scores * before) / size if size else 0.0
    responses = _powers(np.array([own]), len(times))
    total, by_lag = _lag_sums(responses.T @ responses, exponent)
    return Moments(total, 0.0, by_lag)
