"""Turn the options that carry labels into arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._base.hypotheses import read_restriction
from ifepanel._base.panel import Panel
from ifepanel._core.options import configured, option_values
from ifepanel._core.typing import Array
from ifepanel._covariance.base import ScoreCovariance
from ifepanel._covariance.statsmodels import GroupCluster
from ifepanel._data.aligned import category_codes, renumbered
from ifepanel._data.distances import resolve_distance
from ifepanel._data.matching import align_square, match_labels
from ifepanel._data.rows import Rows

# These options are data, not tuning, so they go to every part that takes them.
LABELLED = ("distance", "weight_matrix", "order", "clusters", "restriction")


class Labels:
    """Matches each value to the rows of a panel, once."""

    def __init__(self, panel: Panel, rows: Rows) -> None:
        self.panel, self.rows, self.source = panel, rows, rows.source
        self.entities = self.rows.index.entities
        self._layout: dict[str, Any] = {
            "labelled": self.source.labelled,
            "n_supplied": len(self.source.index.entities),
        }
        self._readers: dict[str, Callable[[Any], Any]] = {
            "distance": self.distance,
            "weight_matrix": self._weight_matrix,
            "order": self._order,
            "clusters": self.clusters,
            "groups": self.clusters,
            "restriction": self._restriction,
        }
        self._done: dict[tuple[str, int], Any] = {}

    def match(self, instance: Any) -> Any:
        matched = {}
        for name, value in option_values(instance).items():
            # A user's own type may mean something else by groups.
            known = name != "groups" or isinstance(instance, GroupCluster)
            if known and name in self._readers and value is not None:
                if (key := (name, id(value))) not in self._done:
                    self._done[key] = self._readers[name](value)
                matched[name] = self._done[key]
        if "clusters" in matched and not isinstance(instance, ScoreCovariance):
            matched["clusters"] = self.rows.index.cells.spread(matched["clusters"])
        return configured(instance, matched)

    def distance(self, value: Any) -> Any:
        metric = resolve_distance(
            value,
            self.entities,
            column=lambda name: self.source.column(name, "distance"),
            **self._layout,
        )
        return "correlation" if metric is None else metric

    def _weight_matrix(self, value: Any) -> Array:
        matrix = align_square(value, self.entities, "weight_matrix", **self._layout)
        if not np.isfinite(matrix).all():
            raise ValueError("weight_matrix holds missing or infinite values.")
        return matrix

    def _order(self, value: Any) -> Array:
        """Entity positions in sequence, from labels or from values to sort on."""
        listed = isinstance(value, pd.Series) and self.entities.isin(value).all()
        if isinstance(value, pd.Series) and self.entities.isin(value.index).all():
            counted = isinstance(value.index, pd.RangeIndex)
            listed = listed and counted and value.index.name is None
        if listed or not isinstance(value, str | pd.Series):
            return np.argsort(match_labels(pd.Index(value), self.entities, "order"))
        keys, entities = self._codes(value, "order"), self.rows.index.cells.entities
        first = np.empty(len(self.entities), dtype=int)
        first[entities] = keys[0]
        if (keys != first[entities]).any():
            raise ValueError("order must hold one value for each entity.")
        return np.argsort(first, kind="stable")

    def clusters(self, value: Any) -> Array:
        return self._codes(value, "clusters")

    def _codes(self, value: Any, option: str) -> Array:
        """(columns, n) category codes of the sorted rows."""
        rows = self.rows
        codes = category_codes(self.source.align(value, option, rows.kept))[
            :, rows.kept
        ]
        if (absent := codes.min(axis=0) < 0).any():
            raise ValueError(
                f"{option} is missing (NaN) in the rows "
                f"{rows.index.describe_rows(absent)}. Fill it in, or drop those rows."
            )
        return rows.index.sort(renumbered(codes))

    def _restriction(self, value: Any) -> Array:
        matrix = read_restriction(value, self.rows.x_names)[0] @ self.panel.to_user
        level = self.panel.level
        if level is not None and np.abs(matrix[:, level]).max() > 1e-9:
            raise ValueError(
                "restriction cannot involve an intercept that the effects absorb."
            )
        units = np.abs(matrix).max(axis=0) + 1e-300
        if np.linalg.matrix_rank(matrix / units) < len(matrix):
            raise ValueError("The rows of restriction repeat one another. Drop one.")
        return np.asarray(matrix)
