"""Where each row of a result fitted elsewhere lies."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import listing, suggestion, warn
from ifepanel._core.typing import Array
from ifepanel._data.distances import point_metric, resolve_distance
from ifepanel._data.matching import as_index, as_numbers, locate
from ifepanel._estimators.external.hosts.base import HostRows
from ifepanel._space.geometry import distinct_places
from ifepanel._space.metrics import Metric
from ifepanel.distance import Euclidean, GreatCircle
from ifepanel.exceptions import DataWarning


def locate_rows(rows: HostRows, distance: Any, entity: Any) -> tuple[Metric, Array]:
    """The metric between distinct places, and the place of each kept row.

    Places are numbered without regard to the order of the rows.
    """
    if distance is None or isinstance(distance, str):
        raise ValueError(
            f"spatial_hac cannot use distance={distance!r}. Pass a square DataFrame of "
            "distances, or what ifepanel.distance.great_circle, .euclidean or .graph "
            "returns."
        )
    if entity is not None and rows.is_panel:
        raise ValueError("A panel result knows its entities; leave out entity=.")
    if rows.renumbered:
        rows, distance, entity = _without_labels(rows, distance, entity)
    if entity is None and _is_by_row(rows, distance):
        _check_labels_are_rows(rows, distance)
    is_points = isinstance(distance, Euclidean | GreatCircle)
    if rows.locate is not None:
        metric, codes = rows.locate(distance)
    elif is_points and entity is None and _is_by_row(rows, distance):
        metric = point_metric(distance, _points(rows, distance), rows.labels)
        codes = np.arange(metric.size)
    else:
        metric, codes = _by_entity(rows, distance, entity)
    metric, places = distinct_places(metric)
    return metric, places[codes]


def _without_labels(
    rows: HostRows, distance: Any, entity: Any
) -> tuple[HostRows, Any, Any]:
    """Labelled values are read from the model's own columns, or must be numbered."""
    assert rows.table is not None
    table = rows.table

    def is_own(values: Any, names: list[Any]) -> bool:
        if not set(names) <= set(table.columns) or len(values) != rows.n_supplied:
            return False
        kept = np.asarray(values)[rows.positions].reshape(len(table), -1)
        if not np.array_equal(kept, table[names].to_numpy()):
            raise ValueError(
                f"{listing(names)} is not in the order of the model's data, and "
                "pyfixest keeps no labels to match. Give the column names alone."
            )
        return True

    if isinstance(entity, pd.Series) and is_own(entity, [entity.name]):
        entity = entity.name
    labels = getattr(entity, "index", None) if isinstance(entity, pd.Series) else None
    if entity is None:
        values = getattr(distance, "values", None)
        given = isinstance(distance, Euclidean | GreatCircle) and values is not None
        if given and is_own(values, list(distance.columns)):
            distance = replace(distance, values=None, labels=None)
        labels = _labels(distance)
    if labels is not None and not as_index(labels).equals(
        pd.RangeIndex(rows.n_supplied)
    ):
        raise ValueError(
            "pyfixest forgets the data's index, so labelled rows cannot be matched. "
            "Name the coordinates' columns, as in distance.euclidean(['x', 'y']), or "
            "name the column of locations with entity=."
        )
    by_name = isinstance(entity, str) or getattr(distance, "values", 0) is None
    return replace(rows, labelled=by_name or labels is not None), distance, entity


def _labels(distance: Any) -> Any:
    is_frame = isinstance(distance, pd.DataFrame)
    return distance.index if is_frame else getattr(distance, "labels", None)


def _label_name(distance: Any) -> Any:
    return getattr(_labels(distance), "name", None) or getattr(
        distance, "index_name", None
    )


def _check_labels_are_rows(rows: HostRows, distance: Any) -> None:
    """Whole-number labels can match row numbers by accident."""
    labels = _labels(distance)
    name = _label_name(distance)
    if (
        rows.table is not None
        and name in rows.table.columns
        and name != rows.labels.name
    ):
        raise ValueError(
            f"distance is labelled by {name!r}, which is a column of the data and not "
            f"their index. Pass entity={name!r}."
        )
    if labels is None or len(labels) <= rows.n_supplied or not rows.labelled:
        return
    if rows.labels.equals(pd.Index(rows.positions)):
        warn(
            f"distance has {len(labels)} rows and the model was given "
            f"{rows.n_supplied}, numbered from 0. If the data were filtered and "
            "renumbered, the locations are those of other rows: take them from the "
            "filtered data.",
            DataWarning,
        )


def _is_by_row(rows: HostRows, distance: Any) -> bool:
    """Whether the distance's labels are whole row labels, or only their first level."""
    if rows.is_panel:
        return False
    labels = _labels(distance)
    return labels is None or rows.labels.nlevels == 1 or isinstance(labels[0], tuple)


def _kept(rows: HostRows, labels: Any, size: int, option: str) -> Array:
    """The positions of the kept rows among values given for all rows."""
    if labels is not None and rows.labelled:
        known, wanted = as_index(labels), as_index(rows.labels)
        # Repeated labels identify rows only if they are the model's own, in order.
        if known.has_duplicates:
            if known.equals(wanted):
                return np.arange(size)
            if size == rows.n_supplied and known[rows.positions].equals(wanted):
                return rows.positions
    return locate(
        labels,
        size,
        rows.labels,
        option,
        labelled=rows.labelled,
        n_supplied=rows.n_supplied,
        role="row",
    )


def _column(rows: HostRows, name: str) -> Array:
    """A column or an index level of the user's data, for the kept rows."""
    table = rows.table
    if table is not None and name in table.columns:
        kept = _kept(rows, table.index, len(table), "The model's data")
        _check_unchanged(table.iloc[kept], rows)
        return np.asarray(table[name].to_numpy()[kept])
    if name in rows.labels.names:
        return np.asarray(rows.labels.get_level_values(name))
    known = [] if table is None else [str(column) for column in table.columns]
    raise ValueError(
        f"The fitted model holds no column {name!r}.{suggestion(name, known)} Only "
        "pyfixest and a statsmodels formula keep the whole table; otherwise pass the "
        "column itself."
    )


def _check_unchanged(table: pd.DataFrame, rows: HostRows) -> None:
    """statsmodels keeps the user's live frame, which may have been sorted since."""
    advice = "so the data's rows may no longer be the model's. Fit again."
    for name in rows.fitted.keys() & set(table.columns):
        column = table[name]
        numeric = column.ndim == 1 and column.dtype.kind in "iuf"
        if numeric and not np.allclose(
            column.astype(float), rows.fitted[name], 1e-6, 0
        ):
            raise ValueError(f"The column {name!r} has changed since the fit, {advice}")
    if rows.reproduces is not None and not rows.reproduces(table):
        raise ValueError(f"A regressor's column has changed since the fit, {advice}")


def _points(rows: HostRows, distance: Euclidean | GreatCircle) -> Array:
    if distance.values is None:
        return np.column_stack(
            [
                as_numbers(_column(rows, name), f"The column {name!r}")
                for name in distance.columns
            ]
        )
    size = len(distance.values)
    _check_covers_rows(rows, distance.labels)
    return np.asarray(distance.values[_kept(rows, distance.labels, size, "distance")])


def _check_covers_rows(rows: HostRows, labels: Any) -> None:
    n_rows = rows.labels.nunique()
    if labels is not None and 2 * len(labels) <= n_rows:
        raise ValueError(
            f"distance covers {len(labels)} locations and the model has {n_rows} rows. "
            "If rows share a location, say which with entity=."
        )


def _entity_of_rows(rows: HostRows, entity: Any) -> pd.Index:
    if isinstance(entity, str):
        values = _column(rows, entity)
    elif np.ndim(entity) == 1:
        labels = entity.index if isinstance(entity, pd.Series) else None
        values = np.asarray(entity)[_kept(rows, labels, len(entity), "entity")]
    else:
        raise ValueError(
            "entity must be a column's name, or hold one label for each row; got a "
            f"{type(entity).__name__} of shape {np.shape(entity)}."
        )
    if pd.isna(values).any():
        raise ValueError(
            f"entity is missing in the rows {listing(rows.labels[pd.isna(values)])}. "
            "Fill it in, or drop these rows before fitting."
        )
    return as_index(values)


def _by_entity(rows: HostRows, distance: Any, entity: Any) -> tuple[Metric, Array]:
    labelled, n_supplied = rows.labelled, None
    if entity is not None:
        keys, labelled = _entity_of_rows(rows, entity), True
    elif _is_by_row(rows, distance):
        keys, n_supplied = as_index(rows.labels), rows.n_supplied
        _check_covers_rows(rows, _labels(distance))
    else:
        name = _label_name(distance)
        named = name is not None and name in rows.labels.names
        keys = rows.labels.get_level_values(
            rows.labels.names.index(name) if named else 0
        )
    codes, entities = pd.factorize(keys, sort=True, use_na_sentinel=False)
    metric = resolve_distance(
        distance,
        entities,
        labelled=labelled,
        column=lambda name: pd.Series(_column(rows, name), keys),
        n_supplied=n_supplied,
    )
    assert metric is not None
    return metric, codes
