"""Distances between entities, for every option called ``distance``.

Neighbours are found by search, so none of these forms an N x N matrix.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ifepanel._core.checks import check_flag, listing
from ifepanel._core.typing import Array
from ifepanel._data.matching import (
    align_square,
    as_numbers,
    check_degrees,
    one_row_each,
)

__all__ = [
    "Distance",
    "Euclidean",
    "Graph",
    "GreatCircle",
    "euclidean",
    "graph",
    "great_circle",
]


class Distance:
    """What :func:`great_circle`, :func:`euclidean` and :func:`graph` return.

    Build one with those functions. It holds its own copy of the data, as lists and
    NumPy arrays only, and can be pickled and used in any number of fits.

    Examples
    --------
    >>> from ifepanel import distance
    >>> isinstance(distance.great_circle("lat", "lon"), distance.Distance)
    True
    """

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            _same(value, vars(other)[field]) for field, value in vars(self).items()
        )


@dataclass(frozen=True, eq=False, repr=False)
class _Coordinates(Distance):
    """A distance that is measured between coordinates."""

    columns: list[Any]
    values: Array | None = None
    labels: list[Any] | None = None
    index_name: Any = None

    def __repr__(self) -> str:
        if self.values is None:
            return f"{type(self).__name__}(columns {listing(self.columns)})"
        return f"{type(self).__name__}({len(self.values)} locations)"


@dataclass(frozen=True, eq=False, repr=False)
class Euclidean(_Coordinates):
    """Straight-line distances; see :func:`euclidean`.

    Attributes
    ----------
    columns : list
        The names of the coordinates.
    values : ndarray or None
        One row of coordinates a label; None if they are read from the data.
    labels : list or None
        The labels of the rows; None for a bare array.
    index_name : hashable
        The name of the index that held the labels.

    Examples
    --------
    >>> from ifepanel import distance
    >>> distance.euclidean(["x", "y"]).columns
    ['x', 'y']
    """


@dataclass(frozen=True, eq=False, repr=False)
class GreatCircle(_Coordinates):
    """Distances over the Earth's surface, in km; see :func:`great_circle`.

    The attributes are those of :class:`Euclidean`, with latitude first.

    Examples
    --------
    >>> from ifepanel import distance
    >>> distance.great_circle("lat", "lon").columns
    ['lat', 'lon']
    """


@dataclass(frozen=True, eq=False, repr=False)
class Graph(Distance):
    """Distances counted in links; see :func:`graph`.

    Attributes
    ----------
    size : int
        The number of nodes.
    links : ndarray
        One row for each link: the positions of its two nodes, the smaller first.
    labels : list or None
        The labels of the nodes; None for a bare matrix.

    Examples
    --------
    >>> from ifepanel import distance
    >>> distance.graph({"a": ["b"], "b": ["a"]}).links
    array([[0, 1]])
    """

    size: int
    links: Array
    labels: list[Any] | None = None

    def __repr__(self) -> str:
        return f"Graph({self.size} nodes, {len(self.links)} links)"


def great_circle(lat: Any, lon: Any) -> GreatCircle:
    """Great-circle distances in km, on a sphere of radius 6371.0088 km.

    Parameters
    ----------
    lat, lon : Series, str or array_like
        Latitude and longitude in degrees: two Series indexed by entity, two Series
        indexed by (entity, time) that are constant within each entity, or the
        names of two columns of the model's data. Bare arrays serve only beside
        unlabelled data. Longitudes may run from -180 to 180 or from 0 to 360.

    Returns
    -------
    GreatCircle

    Examples
    --------
    >>> import pandas as pd
    >>> from ifepanel import distance
    >>> towns = pd.DataFrame(
    ...     {"lat": [42.36, 41.76], "lon": [-71.06, -72.67]}, ["Boston", "Hartford"]
    ... )
    >>> distance.great_circle(towns["lat"], towns["lon"])
    GreatCircle(2 locations)
    >>> distance.great_circle("lat", "lon")
    GreatCircle(columns 'lat', 'lon')
    """
    if isinstance(lat, str) and isinstance(lon, str):
        return GreatCircle([lat, lon])
    if np.ndim(lat) != 1 or np.ndim(lon) != 1 or len(lat) != len(lon):
        raise ValueError(
            "lat and lon must be two column names, or two Series of the same length; "
            f"got shapes {np.shape(lat)} and {np.shape(lon)}."
        )
    if isinstance(lat, pd.Series) != isinstance(lon, pd.Series):
        raise ValueError("Only one of lat and lon has labels. Pass two Series.")
    index, columns = None, [None, None]
    if isinstance(lat, pd.Series):
        index, columns = lat.index, [lat.name, lon.name]
        lon = _in_order_of(lon, index)
    values = np.column_stack([as_numbers(lat, "lat"), as_numbers(lon, "lon")])
    check_degrees(values)
    return GreatCircle(columns, *_locations(values, index))


def euclidean(coords: Any) -> Euclidean:
    """Straight-line distances, in the units of the coordinates.

    Parameters
    ----------
    coords : DataFrame, Series, str, list of str or array_like
        One column a dimension: indexed by entity, or by (entity, time) and constant
        within each entity, or the names of columns of the model's data. A bare
        array serves only beside unlabelled data.

    Returns
    -------
    Euclidean

    Examples
    --------
    >>> import pandas as pd
    >>> from ifepanel import distance
    >>> plots = pd.DataFrame({"x": [0, 3, 3], "y": [0, 0, 4]}, ["a", "b", "c"])
    >>> distance.euclidean(plots)
    Euclidean(3 locations)
    >>> distance.euclidean(["x", "y"])
    Euclidean(columns 'x', 'y')
    """
    names = [coords] if isinstance(coords, str) else coords
    if isinstance(names, list | tuple) and {type(name) for name in names} == {str}:
        return Euclidean(list(names))
    if isinstance(coords, list | tuple) and any(
        isinstance(part, pd.Series) for part in coords
    ):
        raise ValueError("Join the Series in coords with pd.concat(coords, axis=1).")
    if np.ndim(coords) not in (1, 2) or 0 in np.shape(coords):
        raise ValueError(
            "coords must have one row for each entity and one column for each "
            f"dimension; got shape {np.shape(coords)}."
        )
    values = as_numbers(coords, "coords").reshape(len(coords), -1)
    if isinstance(coords, pd.Series | pd.DataFrame):
        columns = pd.DataFrame(coords).columns.tolist()
        return Euclidean(columns, *_locations(values, coords.index))
    return Euclidean([None] * values.shape[1], values)


def graph(adjacency: Any, *, symmetrize: bool = False) -> Graph:
    """The fewest links between two entities: 1 for neighbours, 2 for theirs, ...

    Entities with no path between them never get weight. A path may pass through
    entities that are not in the fit.

    Parameters
    ----------
    adjacency : DataFrame, dict, libpysal W or Graph, array or sparse matrix
        A square DataFrame labelled by entity; a DataFrame of two columns with one
        link a row, in either direction; a dict from each entity to its neighbours;
        or libpysal weights whose ids are the entities. Any positive weight is one
        link, so row-standardised weights serve. A bare matrix serves only beside
        unlabelled data.
    symmetrize : bool
        Count a one-way link, as in nearest-neighbour weights, in both directions.
        Otherwise it is an error.

    Returns
    -------
    Graph

    Notes
    -----
    Neighbours are at distance 1, where every named kernel but the rectangular is
    zero at ``bandwidth=1``.

    Examples
    --------
    >>> from ifepanel import distance
    >>> distance.graph({"ME": ["NH"], "NH": ["ME", "VT"], "VT": ["NH"], "HI": []})
    Graph(4 nodes, 2 links)
    """
    symmetrize = check_flag("symmetrize", symmetrize)
    weights, labels = _read_adjacency(adjacency)
    names = range(weights.shape[0]) if labels is None else labels

    def name_links(rows: Array, columns: Array) -> str:
        return listing((names[i], names[j]) for i, j in zip(rows, columns, strict=True))

    invalid = ~np.isfinite(weights.data) | (weights.data < 0)
    if invalid.any():
        raise ValueError(
            "adjacency is missing, infinite or negative at "
            f"{name_links(weights.row[invalid], weights.col[invalid])}. Use a "
            "positive number for neighbours and 0 for all other pairs."
        )
    linked = weights.tocsr() > 0
    one_way = linked > linked.T
    if one_way.nnz and not symmetrize:
        raise ValueError(
            f"adjacency is asymmetric: the links {name_links(*one_way.nonzero())} run "
            "one way only. Pass symmetrize=True to count them in both directions."
        )
    links = np.column_stack(sparse.triu(linked + linked.T, 1).nonzero())
    return Graph(len(names), np.unique(links, axis=0).astype(np.int64), labels)


def _same(left: Any, right: Any) -> bool:
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return np.array_equal(left, right, equal_nan=True)
    return type(left) is type(right) and bool(left == right)


def _in_order_of(lon: pd.Series, index: pd.Index) -> pd.Series:
    if lon.index.equals(index):
        return lon
    if index.is_unique and lon.index.is_unique and index.isin(lon.index).all():
        return lon.reindex(index)
    raise ValueError("lat and lon have different labels. Take both from one table.")


def _locations(
    values: Array, index: pd.Index | None
) -> tuple[Array, list[Any] | None, Any]:
    """Values, labels and index name, with one row an entity where none moves."""
    if index is None:
        return values, None, None
    if index.nlevels > 1 or index.has_duplicates:
        places, moving = one_row_each(pd.DataFrame(values, index))
        # Rows that differ may still be a cross-section's own observations.
        if moving.empty:
            values, index = places.to_numpy(copy=True), places.index
    return values, index.tolist(), index.names[0]


def _read_adjacency(adjacency: Any) -> tuple[Any, list[Any] | None]:
    """The weights as a square COO matrix, and their labels."""
    for ids in ("id_order", "unique_ids"):  # libpysal's W, then its Graph
        if not isinstance(adjacency, pd.DataFrame) and hasattr(adjacency, ids):
            return sparse.coo_array(adjacency.sparse), list(getattr(adjacency, ids))
    if isinstance(adjacency, Mapping):
        return _read_neighbours(adjacency)
    if isinstance(adjacency, pd.DataFrame):
        if adjacency.shape[1] == 2 and set(adjacency.columns) != set(adjacency.index):
            return _read_links(adjacency)
        labels = adjacency.index
        if len(labels) == adjacency.shape[1]:
            matrix = align_square(adjacency, labels, "adjacency", labelled=True)
            return sparse.coo_array(matrix), labels.tolist()
    shape = np.shape(adjacency)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            "adjacency must be a square matrix, a DataFrame of two columns that lists "
            "the links, a dict of neighbours or libpysal weights; got a "
            f"{type(adjacency).__name__} of shape {shape}."
        )
    if not sparse.issparse(adjacency):
        adjacency = as_numbers(adjacency, "adjacency")
    return sparse.coo_array(adjacency, copy=True), None


def _read_neighbours(neighbours: Mapping[Any, Any]) -> tuple[Any, list[Any]]:
    position = {label: i for i, label in enumerate(neighbours)}
    rows, columns, weights = [], [], []
    for label, others in neighbours.items():
        if isinstance(others, str) or not isinstance(others, Iterable):
            raise ValueError(
                f"adjacency must give a list of neighbours for {label!r}; "
                f"got {others!r}."
            )
        for other in others:
            rows.append(position[label])
            columns.append(position.setdefault(other, len(position)))
            weights.append(others[other] if isinstance(others, Mapping) else 1)
    entries = as_numbers(weights, "adjacency"), (rows, columns)
    return sparse.coo_array(entries, (len(position),) * 2), list(position)


def _read_links(links: pd.DataFrame) -> tuple[Any, list[Any]]:
    ends, labels = pd.factorize(links.astype(object).to_numpy().ravel())
    if (ends < 0).any():
        raise ValueError(
            "adjacency has a link with a missing end. Link an entity that has no "
            "neighbours to itself."
        )
    entries = np.ones(len(links)), (ends[::2], ends[1::2])
    weights = sparse.coo_array(entries, (len(labels),) * 2)
    return (weights + weights.T).tocoo(), labels.tolist()
