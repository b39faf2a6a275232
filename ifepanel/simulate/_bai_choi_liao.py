"""The design of Bai, Choi and Liao (2020)."""

import math

import numpy as np
import pandas as pd
from scipy import linalg

from ifepanel._core.checks import check_integer, check_number, make_rng
from ifepanel._core.memory import check_memory
from ifepanel._core.typing import Array, Seed
from ifepanel.simulate._sample import Sample, by_entity, panel_frame

_ERROR_VARIANCE = 5
_EFFECT_VARIANCE = 0.5
_MOST_PERSISTENCE = 0.6
_MOST_DRAWS = 1000
# Autocorrelations have died out by this lag.
_MEMORY = 50


def bai_choi_liao(
    n_entities: int = 50,
    n_periods: int = 50,
    *,
    gamma: float = 0.3,
    n_clusters: int = 25,
    rng: Seed = None,
) -> Sample:
    """The design of Bai, Choi and Liao (2020, section 3.1): a slope of 1, no factors.

    The model has entity and time effects. The regressor and the error are correlated
    within clusters: at lag h, entities i and j have the correlation R_ij (rho_i
    rho_j)^h, and an entity has rho_i^h with itself. Each rho_i is uniform up to 0.6,
    and the error's standard deviation is uniform from sqrt(5) to 5.

    Parameters
    ----------
    gamma : float
        Within a cluster R_ij is uniform up to this: 0.3 in Table 1, 0.7 in Table 2.
        A cluster whose covariance is not positive definite is drawn again.
    n_clusters : int
        Clusters of consecutive entities, as equal in size as possible.
    rng : int or Generator, optional

    Returns
    -------
    Sample
        ``truth`` holds the entities' "clusters", the same-period "error_cov", and the
        errors' rho_i as "serial".

    Examples
    --------
    >>> from ifepanel import simulate
    >>> sample = simulate.bai_choi_liao(100, 50, gamma=0.7, rng=0)
    >>> sample.formula, sample.truth["clusters"].nunique()
    ('y ~ x + EntityEffects + TimeEffects', 25)
    """
    generator = make_rng(rng)
    n_entities = check_integer("n_entities", n_entities, 2)
    n_periods = check_integer("n_periods", n_periods, 2)
    n_clusters = check_integer("n_clusters", n_clusters, 1, n_entities)
    gamma = check_number("gamma", gamma, 0, 1)
    check_memory(
        2.0 * n_entities**2 + 16.0 * n_periods * (n_entities / n_clusters + 1) ** 2,
        "The covariance of the design",
        "Simulate fewer entities or periods, or more clusters.",
    )
    clusters = np.arange(n_entities) * n_clusters // n_entities
    drawn = [_cluster(k, n_periods, gamma, generator) for k in np.bincount(clusters)]
    correlations, persistence, series = zip(*drawn, strict=True)
    x, errors = np.concatenate(series, axis=1)
    deviations = math.sqrt(_ERROR_VARIANCE) * generator.uniform(
        1, math.sqrt(5), (n_entities, 1)
    )
    effects = generator.standard_normal((n_entities, 1))
    effects = effects + generator.standard_normal(n_periods)
    y = math.sqrt(_EFFECT_VARIANCE) * effects + x + deviations * errors
    error_cov = linalg.block_diag(*correlations) * deviations * deviations.T
    truth = {
        "clusters": by_entity(clusters, ["cluster"])["cluster"],
        "error_cov": by_entity(error_cov),
        "serial": by_entity(np.concatenate(persistence), ["serial"])["serial"],
    }
    formula = "y ~ x + EntityEffects + TimeEffects"
    return Sample(panel_frame(y=y, x=x), pd.Series({"x": 1.0}), formula, 0, truth)


def _cluster(
    size: int, n_periods: int, gamma: float, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """R, the errors' rho, and the (2, size, T) regressor and standardised error.

    The covariance is a corner of a block circulant, whose root is a filter applied
    frequency by frequency. So the draw is exact without the NT x NT matrix.
    """
    length = 2 * max(n_periods, _MEMORY)
    lags = np.minimum(np.arange(length), length - np.arange(length))
    for _ in range(_MOST_DRAWS):
        upper = np.triu(rng.uniform(0, gamma, (size, size)), 1)
        correlations = np.eye(size) + upper + upper.T
        if np.linalg.eigvalsh(correlations)[0] <= 0:
            continue
        persistence = rng.uniform(0, _MOST_PERSISTENCE, (2, 1, size, 1))
        decay = persistence * np.where(np.eye(size), 1, persistence.swapaxes(2, 3))
        blocks = correlations * decay ** lags[:, None, None]
        try:
            roots = np.linalg.cholesky(np.fft.rfft(blocks, axis=1).real)
        except np.linalg.LinAlgError:
            continue
        noise = np.fft.rfft(rng.standard_normal((2, length, size, 1)), axis=1)
        series = np.fft.irfft(roots @ noise, axis=1)[:, :n_periods, :, 0]
        return correlations, persistence[1].ravel(), series.transpose(0, 2, 1)
    raise ValueError(
        f"With gamma={gamma:g}, the design has no positive definite covariance for a "
        f"cluster of {size} entities. Lower gamma, or raise n_clusters."
    )
