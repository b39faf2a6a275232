"""From the ``distance`` option to a metric over the entities of a fit."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from ifepanel._core.checks import listing, suggestion, warn
from ifepanel._core.typing import Array
from ifepanel._data.matching import (
    align_square,
    as_index,
    as_numbers,
    check_degrees,
    locate,
    name_pairs,
    one_row_each,
)
from ifepanel._space.metrics import MatrixMetric, Metric
from ifepanel._space.neighbours import EuclideanMetric, GraphMetric, SphereMetric
from ifepanel.distance import Euclidean, Graph, GreatCircle
from ifepanel.exceptions import DataWarning

ColumnReader: TypeAlias = Callable[[str], pd.Series]
PointDistance: TypeAlias = Euclidean | GreatCircle

# Distances computed in single precision, or by the arc cosine, are this far off.
_ROUNDING = 1e-6
_CHOICES = (
    "Pass 'correlation', a square DataFrame labelled by entity, or what "
    "ifepanel.distance.great_circle, .euclidean or .graph returns."
)


def resolve_distance(
    distance: Any,
    entities: pd.Index,
    *,
    labelled: bool,
    column: ColumnReader | None = None,
    n_supplied: int | None = None,
) -> Metric | None:
    """The metric in the order of ``entities``, or None for ``"correlation"``.

    ``column(name)`` gives a column of the user's data, indexed by (entity, time).
    Unlabelled entities are positions, out of ``n_supplied`` before any was dropped.
    """
    if isinstance(distance, str):
        if distance == "correlation":
            return None
        hint = suggestion(distance, ["correlation"])
        raise ValueError(f"Unknown distance {distance!r}.{hint} {_CHOICES}")

    def find(labels: Any, size: int) -> Array:
        return locate(
            labels, size, entities, "distance", labelled=labelled, n_supplied=n_supplied
        )

    if isinstance(distance, Graph):
        try:
            nodes = find(distance.labels, distance.size)
        except ValueError as error:
            raise ValueError(
                f"{error} A list of links omits islands: give the graph as a dict, "
                "with an empty list for each."
            ) from None
        return GraphMetric(_links(distance), nodes)
    if isinstance(distance, Euclidean | GreatCircle):
        values, labels = _by_entity(distance, entities, column)
        return point_metric(distance, values[find(labels, len(values))], entities)
    if not isinstance(distance, pd.DataFrame | np.ndarray | list):
        raise ValueError(f"distance cannot be a {type(distance).__name__}. {_CHOICES}")
    if isinstance(distance, pd.DataFrame) and distance.shape[1] < min(4, len(entities)):
        raise ValueError(
            f"distance has the columns {listing(distance.columns)}, so it is not a "
            f"matrix of distances. {_CHOICES}"
        )
    matrix = align_square(
        distance, entities, "distance", labelled=labelled, n_supplied=n_supplied
    )
    return MatrixMetric(_checked_matrix(matrix, entities))


def point_metric(
    distance: PointDistance, values: Array, names: pd.Index
) -> EuclideanMetric:
    """The metric for one row of coordinates for each of ``names``."""
    unknown = ~np.isfinite(values).all(axis=1)
    if unknown.any():
        raise ValueError(
            f"distance has missing or infinite coordinates for "
            f"{listing(names[unknown])}. Fill them in, or drop these from the data."
        )
    if isinstance(distance, Euclidean):
        return EuclideanMetric(values)
    check_degrees(values)
    return SphereMetric.from_degrees(values[:, 0], values[:, 1])


def _links(distance: Graph) -> Any:
    # SciPy's graph routines take only 32-bit indices.
    first, second = distance.links.astype(np.int32).T
    entries = np.ones(len(first), dtype=bool), (first, second)
    upper = sparse.csr_array(entries, (distance.size, distance.size))
    return upper + upper.T


def _by_entity(
    distance: PointDistance, entities: pd.Index, column: ColumnReader | None
) -> tuple[Array, pd.Index | None]:
    """Coordinates with one row for each label, and the labels."""
    if distance.values is None or _holds_own_columns(distance, column):
        frame = _read_columns(distance.columns, column)
    elif distance.labels is None:
        return distance.values, None
    else:
        labels = as_index(distance.labels)
        tuples = isinstance(labels[0], tuple) and not isinstance(entities[0], tuple)
        if labels.is_unique and not tuples:
            if distance.index_name is None:
                _check_not_row_numbers(distance.values, labels, entities)
            return distance.values, labels
        frame = pd.DataFrame(distance.values, pd.Index(distance.labels))
    places, moving = one_row_each(frame)
    moving = moving[moving.isin(entities)]
    if len(moving):
        raise ValueError(
            f"The coordinates of {listing(moving)} change over time, and a distance "
            "needs one location for each entity. Choose one, for example with "
            "groupby(level=0).first()."
        )
    return places.to_numpy(), places.index


def _read_columns(names: list[Any], column: ColumnReader | None) -> pd.DataFrame:
    if column is None:
        raise ValueError(
            f"distance names the columns {listing(names)}, but the model holds no "
            "table to read them from. Pass the columns themselves."
        )
    series = [column(name) for name in names]
    values = [
        as_numbers(part, f"The column {name!r}")
        for name, part in zip(names, series, strict=True)
    ]
    return pd.DataFrame(np.column_stack(values), series[0].index)


def _holds_own_columns(distance: PointDistance, column: ColumnReader | None) -> bool:
    """Whether the values are a flat table's columns, whose labels are not entities."""
    if distance.values is None or distance.labels is None:
        return False
    try:
        own = _read_columns(distance.columns, column).to_numpy()
    except (KeyError, ValueError):
        return False
    return own.shape == distance.values.shape and np.array_equal(
        np.sort(own, axis=0), np.sort(distance.values, axis=0), equal_nan=True
    )


def _check_not_row_numbers(values: Array, labels: pd.Index, entities: pd.Index) -> None:
    """Row numbers can match numbered entities by accident."""
    if labels.dtype.kind not in "iu" or len(labels) <= len(entities):
        return
    advice = (
        "Index them by entity and name that index (set_index or rename_axis), or "
        "give the names of the columns."
    )
    if len(labels) >= 2 * max(len(entities), len(np.unique(values, axis=0))):
        raise ValueError(
            "The coordinates in distance repeat and have an unnamed index, so they "
            f"seem to be labelled by row and not by entity. {advice}"
        )
    from_zero = labels.equals(pd.RangeIndex(len(labels)))
    if from_zero and 0 not in entities and entities.isin(labels).all():
        warn(
            "The coordinates in distance are labelled 0, 1, 2, ..., and these numbers "
            f"were taken as entities. They may be row numbers. {advice}",
            DataWarning,
        )


def _checked_matrix(matrix: Array, entities: pd.Index) -> Array:
    def refuse(flagged: Array, problem: str, advice: str) -> None:
        if flagged.any():
            where = name_pairs(flagged, entities)
            raise ValueError(f"distance is {problem} at {where}. {advice}")

    refuse(np.isnan(matrix), "NaN", "Fill it in; use np.inf for unrelated entities.")
    positive = matrix[(matrix > 0) & np.isfinite(matrix)]
    slack = _ROUNDING * float(np.median(positive)) if positive.size else 0.0
    refuse(matrix < -slack, "negative", "Distances must be 0 or more.")
    refuse(
        np.diag(matrix.diagonal() > slack),
        "not zero on the diagonal",
        "Pass distances, not weights or similarities.",
    )
    refuse(
        ~np.isclose(matrix, matrix.T, rtol=_ROUNDING, atol=0),
        "asymmetric",
        "Make it symmetric, for example with np.minimum(d, d.T). For spatial "
        "weights use ifepanel.distance.graph.",
    )
    matrix = np.maximum(np.minimum(matrix, matrix.T), 0)
    np.fill_diagonal(matrix, 0)
    together = matrix == 0
    # Entities at one place share all their zeros; those of an adjacency matrix do not.
    if together.mean() > 0.5 and (together != together[together.argmax(axis=1)]).any():
        raise ValueError(
            "distance is zero for most pairs, so it seems to mark neighbours rather "
            "than measure distances. Wrap it in ifepanel.distance.graph."
        )
    return matrix
