"""Plug-in bandwidths of Kim (2011), sections 1.4 and 2.3.

With the variances' relative errors as the loss, (1.12) and (A.12) both read

    c K_q^2 (B_11 / d_n^2q + B_22 / d_T^2q) + 2 mean(K^2) mean(G^2),

where B_11 and B_22 are the means of (b_1 / J)^2 and (b_2 / J)^2 over the targeted
coefficients, and c is 2 if both kernels cause bias and 1 otherwise. Counting the
actual pairs replaces the lattice's l_n = pi d_n^2, so any distance will do.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ifepanel._core.cells import typical_step
from ifepanel._core.checks import check_number
from ifepanel._core.linalg import group_sums
from ifepanel._core.typing import Array
from ifepanel._covariance.plugin.lattice import BALLS, DIMENSIONS, Lattice
from ifepanel._covariance.plugin.models import (
    Contiguity,
    ScoreModel,
    fit_model,
    implied_moments,
    serial_moments,
)
from ifepanel._space.geometry import (
    MAX_WHOLE,
    PATCH_SIZE,
    Spacing,
    distinct_places,
    patches,
)
from ifepanel._space.kernels import KERNELS, TIE, Kernel
from ifepanel._space.metrics import Metric

# The numbers of neighbours that give the thesis's W on its lattices.
ROOK_NEIGHBOURS = 3
QUEEN_NEIGHBOURS = 5
# At four times the largest distance, a smooth kernel weights all pairs nearly alike.
_OVERSHOOT = 4
_GRID_POINTS = 25
_ZOOMS = 5


class Bandwidths(NamedTuple):
    """The bandwidths in space and in time."""

    space: float
    time: float


class Curvature(NamedTuple):
    """A kernel, its Parzen exponent q, and K_q = lim (1 - K(x)) / x^q."""

    kernel: Kernel
    exponent: int
    constant: float


def curvature(kernel: Kernel) -> Curvature:
    """That of the kernel, or of Parzen's if the kernel is flat at zero."""
    step = 1e-3
    near, far = 1 - kernel(np.array([step, 2 * step]), 1.0)
    exponent = round(math.log2(far / near)) if near > 1e-10 and far > 0 else 0
    if exponent not in (1, 2):
        return curvature(KERNELS["parzen"])
    # Richardson's extrapolation to zero, exact for the polynomial kernels.
    constant = 2 * near / step**exponent - far / (2 * step) ** exponent
    return Curvature(kernel, exponent, float(constant))


@dataclass(eq=False)
class Neighbourhood:
    """The places of the entities, and the contiguity that the models assume.

    Places no farther apart than ``neighbor_distance`` are contiguous. By default
    that distance gives nine places in ten at least ``n_neighbours`` others, or an
    eighth of all places if that is fewer.
    """

    metric: Metric
    n_neighbours: int
    neighbor_distance: float | None = None
    _parts: dict[int, list[Contiguity]] = field(default_factory=dict)

    @cached_property
    def _places(self) -> tuple[Metric, Array]:
        return distinct_places(self.metric)

    @cached_property
    def spacing(self) -> Spacing:
        return Spacing.of_entities(self._places[0])

    @cached_property
    def threshold(self) -> float:
        spacing = self.spacing
        if self.neighbor_distance is None:
            return spacing.radius(min(self.n_neighbours, max(spacing.size // 8, 1)))
        closest = spacing.smallest_gap
        if self.neighbor_distance * TIE < closest:
            raise ValueError(
                f"neighbor_distance={self.neighbor_distance:g} leaves every entity "
                f"without neighbours. Use {closest:g} or more."
            )
        return self.neighbor_distance

    def by_place(self, scores: Array) -> Array:
        return group_sums(self._places[1], scores)

    def contiguity(self, exponent: int) -> list[Contiguity]:
        if exponent not in self._parts:
            self._parts[exponent] = [
                Contiguity.build(rows, distances, self.threshold * TIE, exponent)
                for rows, distances in patches(self._places[0])
            ]
        return self._parts[exponent]


@dataclass
class _Axis:
    """Space or time: its bandwidth if fixed, and its B_11 or B_22."""

    spacing: Spacing
    fixed: float | None
    bias: float

    def __post_init__(self) -> None:
        if self.fixed is None and self.spacing.farthest == 0:
            self.fixed = 0.0

    def first_grid(self) -> Array:
        if self.fixed is not None:
            return np.array([self.fixed])
        nearest, farthest = self.spacing.nearest, self.spacing.farthest
        inside = np.geomspace(nearest / 2, farthest, _GRID_POINTS)
        return np.append(inside, farthest * np.geomspace(1, _OVERSHOOT, 7)[1:])

    def terms(self, grid: Array, kernel: Kernel, target: Curvature) -> Array:
        """Squared bias, mean squared weight, and whether every pair is in reach."""
        bias = np.zeros(len(grid))
        if self.fixed is None:
            kernel = target.kernel
            bias += self.bias * (target.constant / grid**target.exponent) ** 2
        shares = [self.spacing.mean_square(kernel, bandwidth) for bandwidth in grid]
        return np.array([bias, shares, self.spacing.spans(grid)])

    def for_kernel(self, found: float, kernel: Kernel, target: Curvature) -> float:
        """Rule (1.15): a flat-top kernel takes on the target kernel's variance."""
        if self.fixed is not None or kernel == target.kernel:
            return found
        share = self.spacing.mean_square(target.kernel, found)
        if kernel == KERNELS["rectangular"]:
            return self.spacing.cutoff(share)
        grid = found * np.geomspace(10, 0.01, 400)
        shares = np.array([self.spacing.mean_square(kernel, width) for width in grid])
        return float(grid[np.abs(shares - share).argmin()])


def _search(axes: list[_Axis], kernel: Kernel, bias_factor: int) -> Bandwidths:
    target = curvature(kernel)
    grids = [axis.first_grid() for axis in axes]
    for _ in range(_ZOOMS):
        space, time = (
            axis.terms(grid, kernel, target)
            for axis, grid in zip(axes, grids, strict=True)
        )
        loss = bias_factor * np.add.outer(space[0], time[0])
        loss += 2 * np.outer(space[1], time[1])
        # With every pair in reach the estimate collapses to zero, which the
        # asymptotic loss does not see.
        loss[np.outer(space[2], time[2]) > 0] = np.inf
        best = np.unravel_index(loss.argmin(), loss.shape)
        found = [float(grid[i]) for grid, i in zip(grids, best, strict=True)]
        grids = [_around(grid, int(i)) for grid, i in zip(grids, best, strict=True)]
    return Bandwidths(
        *(a.for_kernel(d, kernel, target) for a, d in zip(axes, found, strict=True))
    )


def _closed_form(
    axes: list[_Axis], kernel: Kernel, bias_factor: int, lattice: Lattice
) -> Bandwidths:
    """(1.24) to (1.26), (1.28) and (1.29): the same loss, with l = alpha d^eta."""
    target = curvature(kernel)
    power, variance, order, scales = 2 * target.exponent, 2.0, 1.0, {}
    for k, (axis, dimension) in enumerate(zip(axes, DIMENSIONS, strict=True)):
        if axis.fixed is not None:
            variance *= axis.spacing.mean_square(kernel, axis.fixed)
            continue
        bias = bias_factor * target.constant**2 * max(axis.bias, 1e-100)
        scales[k] = (power * bias / dimension) ** (1 / power)
        share = BALLS[k] * lattice.mean_square(target.kernel, k) / axis.spacing.size
        variance *= share * scales[k] ** dimension
        order += dimension / power
    widths = [axis.fixed or 0.0 for axis in axes]
    for k, scale in scales.items():
        ratio = lattice.mean_square(target.kernel, k) / lattice.mean_square(kernel, k)
        widths[k] = (
            scale / variance ** (1 / order / power) * ratio ** (1 / DIMENSIONS[k])
        )
    return Bandwidths(*widths)


def _around(grid: Array, best: int) -> Array:
    """A finer grid about the best point, which it keeps."""
    if len(grid) == 1:
        return grid
    coarse = grid[max(best - 2, 0) : best + 3]
    steps = np.linspace(0, len(coarse) - 1, 6 * len(coarse) - 5)
    return np.interp(steps, np.arange(len(coarse)), coarse)


def choose_bandwidths(
    influence: Array,
    times: Array,
    places: Neighbourhood | None,
    kernel: Kernel,
    model: ScoreModel,
    *,
    bandwidth: float | None = None,
    time_bandwidth: float | None = None,
    lattice: Lattice | None = None,
) -> Bandwidths:
    """Fill in the bandwidths that are None.

    ``influence`` holds each targeted coefficient's N x T scores times the bread.
    A ``bandwidth`` of 0 or infinity needs no ``places``, and uses an AR(1) for the
    entities or for their sum (1.28). An infinite ``time_bandwidth`` fits ``model``
    to the sums over time (1.29).
    """
    exponent = curvature(kernel).exponent
    if time_bandwidth == math.inf:
        influence, times = influence.sum(axis=2, keepdims=True), times[:1]
    if bandwidth == math.inf:
        influence = influence.sum(axis=1, keepdims=True)
    if places is None:
        spacing = Spacing.of_strangers(influence.shape[1])
        components = [serial_moments(v, times, exponent) for v in _scaled(influence)]
    else:
        spacing, parts = places.spacing, places.contiguity(exponent)
        fits = (
            fit_model(model, scores, times, parts)
            for scores in _scaled(np.array([places.by_place(v) for v in influence]))
        )
        components = [implied_moments(f, parts, len(times), exponent) for f in fits]
    moments = np.reshape(components, (-1, 3))
    biases = np.sum((moments[:, 1:] / moments[:, :1]) ** 2, axis=0) / (
        len(moments) or 1
    )
    # The models count lags in waves, and the bandwidth is on the calendar.
    axes = [
        _Axis(spacing, bandwidth, biases[0]),
        _Axis(
            Spacing.of_periods(times),
            time_bandwidth,
            biases[1] * typical_step(times) ** (2 * exponent),
        ),
    ]
    factor = 1 if any(axis.fixed in (0, math.inf) for axis in axes) else 2
    if lattice is not None:
        return _closed_form(axes, kernel, factor, lattice)
    return _search(axes, kernel, factor)


def spatial_bandwidth(bias: float, places: Neighbourhood, kernel: Kernel) -> float:
    """(A.12) for a cross-section, given its B_11."""
    once = _Axis(Spacing.of_periods(np.zeros(1)), math.inf, 0.0)
    return _search([_Axis(places.spacing, None, bias), once], kernel, 1).space


def _scaled(influence: Array) -> list[Array]:
    return [scores / np.abs(scores).max() for scores in influence if scores.any()]


def read_bandwidth(option: str, value: Any) -> float | None:
    """A number, or None for the plug-in rule."""
    if value is None or (isinstance(value, str) and value == "auto"):
        return None
    if isinstance(value, str) or np.ndim(value):
        raise ValueError(f"{option} must be one number or 'auto'; got {value!r}.")
    return check_number(option, value)


def read_neighbor_distance(value: Any) -> float | None:
    return None if value is None else check_number("neighbor_distance", value)


def describe_rule(
    chosen: str, model: ScoreModel, places: Neighbourhood | None, kernel: Kernel
) -> str:
    """A sentence on how the plug-in rule chose what ``chosen`` names."""
    text = f"Kim's (2011) plug-in rule chose {chosen} from the {model.label} model"
    if places is not None:
        text += f", with neighbours up to distance {places.threshold:.4g}"
        if places.spacing.size > MAX_WHOLE:
            text += f", fitted to local groups of {PATCH_SIZE} places"
    if curvature(kernel).kernel != kernel:
        text += ", matching the variance of the Parzen kernel"
    return text + "."
