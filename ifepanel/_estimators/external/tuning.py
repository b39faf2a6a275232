"""The plug-in bandwidth (A.12) of Kim (2011, section 2.3), under each of its losses."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import choose, listing, suggestion
from ifepanel._core.linalg import group_sums
from ifepanel._core.typing import Array
from ifepanel._covariance.plugin.models import SPATIAL_MODELS, cross_moments
from ifepanel._covariance.plugin.rule import (
    QUEEN_NEIGHBOURS,
    Neighbourhood,
    choose_bandwidths,
    curvature,
    describe_rule,
    read_neighbor_distance,
    spatial_bandwidth,
)
from ifepanel._estimators.external.hosts.base import Host
from ifepanel._space.kernels import Kernel
from ifepanel._space.metrics import Metric

_MOST_COEFFICIENTS = 30


class PlugIn:
    """Its choices come with the options that they resolved."""

    def __init__(
        self,
        host: Host,
        places: Array,
        metric: Metric,
        kernel: Kernel,
        model: str | None,
        neighbor_distance: float | None,
    ) -> None:
        self.host, self.kernel = host, kernel
        self.sums, model = group_sums(places, host.influence), model or "ar"
        self.model = choose("plugin_model", model, SPATIAL_MODELS)
        threshold = read_neighbor_distance(neighbor_distance)
        self.layout = Neighbourhood(metric, QUEEN_NEIGHBOURS, threshold)
        self.options = {
            "plugin_model": model,
            "neighbor_distance": self.layout.threshold,
        }

    def describe(self, chosen: str) -> str:
        return describe_rule(chosen, self.model, self.layout, self.kernel)

    def for_all(self, target: Any, loss: Any) -> tuple[float, dict[str, Any]]:
        if loss is not None:
            if target is not None:
                raise ValueError("target and loss both say what to serve. Give one.")
            return self._for_loss(loss), self.options | {"loss": loss}
        columns = _targets(self.host, target)
        width = choose_bandwidths(
            self.sums[:, columns].T[:, :, None],
            np.zeros(1),
            self.layout,
            self.kernel,
            self.model,
            time_bandwidth=math.inf,
        ).space
        return width, self.options | {
            "target": self.host.params.index[columns].tolist()
        }

    def for_each(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        total, by_distance = self._moments("bandwidth='each'")
        variance = np.outer(total.diagonal(), total.diagonal()) + total**2
        biases = 2 * by_distance**2 / np.where(variance, variance, np.inf)
        widths = np.empty(biases.shape)
        for r, s in zip(*np.triu_indices(len(widths)), strict=True):
            widths[r, s] = widths[s, r] = spatial_bandwidth(
                biases[r, s], self.layout, self.kernel
            )
        names = self.host.params.index
        return pd.DataFrame(widths, names, names), self.options

    def _for_loss(self, loss: Any) -> float:
        total, by_distance = self._moments("loss")
        matrix, count = _read_loss(loss, self.host.params.index), len(total)
        products = np.kron(total, total)
        products += products[np.arange(count**2).reshape(count, count).T.ravel()]
        bias = by_distance.ravel() @ matrix @ by_distance.ravel()
        variance = np.trace(matrix @ products)
        return spatial_bandwidth(
            2 * bias / variance if variance else 0, self.layout, self.kernel
        )

    def _moments(self, option: str) -> tuple[Array, Array]:
        if (count := self.sums.shape[1]) > _MOST_COEFFICIENTS:
            raise ValueError(
                f"{option} takes up to {_MOST_COEFFICIENTS} coefficients, and the "
                f"model has {count}. Use bandwidth='auto' with target."
            )
        exponent = curvature(self.kernel).exponent
        parts = self.layout.contiguity(exponent)
        return cross_moments(
            self.model, self.layout.by_place(self.sums), parts, exponent
        )


def _read_loss(loss: Any, names: pd.Index) -> Array:
    count = len(names)
    if isinstance(loss, pd.DataFrame) and loss.shape != (count**2, count**2):
        if unknown := [n for n in (*loss.index, *loss.columns) if n not in names]:
            raise ValueError(
                f"loss is labelled {listing(unknown)}, and the coefficients are "
                f"{listing(names, 12)}."
            )
        loss = loss.reindex(index=names, columns=names, fill_value=0)
    matrix = np.array(loss, dtype=float)
    if matrix.shape == (count, count):
        matrix = np.diag(matrix.ravel())
    if matrix.shape != (count**2, count**2) or not np.isfinite(matrix).all():
        raise ValueError(
            f"loss must be finite, and square with {count} or {count**2} rows; it has "
            f"the shape {matrix.shape}."
        )
    values = np.linalg.eigvalsh(matrix + matrix.T)
    if values[-1] <= 0 or values[0] < -1e-10 * values[-1]:
        raise ValueError("loss must be positive semi-definite, and not all zero.")
    return matrix


def _targets(host: Host, target: Any) -> list[int]:
    names = host.params.index.tolist()
    if target is None:
        return [k for k in range(len(names)) if k != host.constant] or [0]
    wanted = list(target) if np.ndim(target) else [target]
    for name in wanted or [target]:
        if name not in names:
            raise ValueError(
                f"target {name!r} is not a coefficient."
                f"{suggestion(name, map(str, names))} Choose from {listing(names, 12)}."
            )
    return [k for k, name in enumerate(names) if name in wanted]
