"""Naive bootstrap critical values for the spatial HAC: Kim (2011), section 2.5.1.

The draws have no spatial dependence. They capture the randomness of the covariance
estimate and its bias from using residuals, both of which grow with the bandwidth.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ifepanel._core.memory import check_memory
from ifepanel._core.typing import Array
from ifepanel._covariance.reference import DrawnEstimates
from ifepanel._estimators.external.places import PlaceWeights
from ifepanel._resampling.runner import Batch, Run
from ifepanel._resampling.schemes import rademacher
from ifepanel._space.metrics import BLOCK_CELLS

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


ErrorScheme = Callable[[LinearModel, Array, np.random.Generator, int], Array]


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
    signs = rademacher(rng, (count, places.max() + 1)).T
    return np.asarray(model.resid[:, None] * signs[places])


SCHEMES: dict[str, ErrorScheme] = {"iid": _resampled, "wild": _flipped}


@dataclass(frozen=True, eq=False)
class _LinearRefits:
    model: LinearModel
    sandwich: PlaceWeights
    scheme: ErrorScheme

    def __call__(self, batch: Batch) -> tuple[Array, Array]:
        model, rng = self.model, np.random.default_rng(batch.seed)
        errors = self.scheme(model, self.sandwich.places, rng, batch.size)
        if model.absorb is not None:
            errors = model.absorb(errors)
        leverage = model.instruments @ self.sandwich.bread
        shifts = leverage.T @ errors
        resid = errors - model.regressors @ shifts
        influence = resid[:, :, None] * leverage[:, None]
        return shifts.T, self.sandwich.drawn_covariances(influence)


def draw(
    model: LinearModel,
    sandwich: PlaceWeights,
    scheme: ErrorScheme,
    reps: int,
    run: Run,
) -> DrawnEstimates:
    """Refit on ``reps`` sets of errors, keeping regressors, places and bandwidth."""
    check_memory(
        3 * reps * sandwich.bread.size,
        f"Keeping {reps:,} covariances of {len(sandwich.bread):,} coefficients",
        "Lower reps, or absorb the dummies with PanelOLS.",
    )
    size = min(_LARGEST_BATCH, BLOCK_CELLS // model.regressors.size)
    refits = _LinearRefits(model, sandwich, scheme)
    parts = run.draw(refits, reps, size, "Spatial bootstrap")
    shifts, covs = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return DrawnEstimates(shifts=shifts, covs=covs)
