"""Naive bootstrap critical values for the spatial HAC: Kim (2011), section 2.5.1.

The draws have no spatial dependence. They capture the randomness of the covariance
estimate and its bias from using residuals, both of which grow with the bandwidth.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ifepanel._core.checks import check_memory
from ifepanel._core.metrics import BLOCK_CELLS
from ifepanel._core.parallel import batches, parallel_map
from ifepanel._core.typing import Array
from ifepanel._spatial.meat import Sandwich

_LARGEST_BATCH = 250


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The estimate is bread @ instruments' y; all is scaled by the weights' root.

    ``keys`` are raw data by which rows can be put in an order of their own, and
    ``absorb`` removes the model's effects from the columns of an array.
    """

    regressors: Array
    instruments: Array
    resid: Array
    keys: Array
    absorb: Callable[[Array], Array] | None = None


Scheme = Callable[[LinearModel, Array, np.random.Generator, int], Array]


def _resampled(
    model: LinearModel, places: Array, rng: np.random.Generator, count: int
) -> Array:
    order = np.lexsort([*model.keys.T, places])
    pool = model.resid[order] - model.resid.mean()
    errors = np.empty((len(pool), count))
    errors[order] = pool[rng.integers(len(pool), size=(count, len(pool))).T]
    return errors


def _flipped(
    model: LinearModel, places: Array, rng: np.random.Generator, count: int
) -> Array:
    signs = rng.choice([-1.0, 1.0], size=(count, places.max() + 1)).T
    return np.asarray(model.resid[:, None] * signs[places])


SCHEMES: dict[str, Scheme] = {"iid": _resampled, "wild": _flipped}


class Draws(NamedTuple):
    """Each draw's estimation error and covariance, from which any test follows."""

    errors: Array
    covs: Array

    def absolute_t(self, matrix: Array) -> Array:
        """(draw, row) absolute t statistics for the rows of a restriction."""
        variances = np.sum(matrix @ self.covs * matrix, axis=2)
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.abs(self.errors @ matrix.T) / np.sqrt(variances)
        return np.where(variances > 0, t, np.inf)

    def critical_values(self, matrix: Array, alpha: float) -> Array:
        """The |t| above which the p-value is at most ``alpha``."""
        reps = len(self.errors)
        beyond = math.floor(alpha * (reps + 1) + 1e-9)
        if beyond == 0:
            raise ValueError(
                f"{reps} draws are too few for alpha={alpha:g}. Pass reps="
                f"{math.ceil(1 / alpha) - 1} or more to spatial_hac."
            )
        return np.asarray(np.sort(self.absolute_t(matrix), axis=0)[reps - beyond])


def bootstrap_pvalue(drawn: Array, observed: Array) -> Array:
    """The share of statistics at least as large, counting the observed one."""
    larger = np.sum(~(drawn < observed), axis=0)
    return np.where(np.isnan(observed), np.nan, (1 + larger) / (1 + len(drawn)))


@dataclass(frozen=True, eq=False)
class _Batch:
    model: LinearModel
    sandwich: Sandwich
    scheme: Scheme

    def __call__(self, task: tuple[np.random.SeedSequence, int]) -> Draws:
        model, (seed, count) = self.model, task
        rng = np.random.default_rng(seed)
        errors = self.scheme(model, self.sandwich.places, rng, count)
        if model.absorb is not None:
            errors = model.absorb(errors)
        leverage = model.instruments @ self.sandwich.bread
        shifts = leverage.T @ errors
        resid = errors - model.regressors @ shifts
        return Draws(shifts.T, self.sandwich(resid[:, :, None] * leverage[:, None])[0])


def draw(
    model: LinearModel,
    sandwich: Sandwich,
    scheme: Scheme,
    reps: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    progress: bool | None,
) -> Draws:
    """Refit on ``reps`` sets of errors, keeping regressors, places and bandwidth."""
    check_memory(
        3 * reps * sandwich.bread.size,
        f"Keeping {reps:,} covariances of {len(sandwich.bread):,} coefficients",
        "Lower reps, or absorb the dummies with PanelOLS.",
    )
    size = min(_LARGEST_BATCH, BLOCK_CELLS // model.regressors.size)
    counts = [batch.stop - batch.start for batch in batches(reps, size)]
    seeds = np.random.SeedSequence(int(rng.integers(2**63))).spawn(len(counts))
    parts = parallel_map(
        _Batch(model, sandwich, scheme),
        list(zip(seeds, counts, strict=True)),
        n_jobs=n_jobs,
        progress=progress,
        description="Spatial bootstrap",
        sizes=counts,
    )
    return Draws(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
