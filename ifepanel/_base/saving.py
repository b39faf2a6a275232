"""The saved form of models and results.

A pickle holds one call, ``ifepanel.restore(kind, version, state)``. The state is
built-in containers, NumPy arrays and public classes, so it does not depend on where
modules lie, on pandas' internals, or on any name of its author's.
"""

import copy
import datetime
import decimal
import importlib
import operator
import os
import pickle
from typing import IO, Any, ClassVar, Self

import numpy as np
import pandas as pd

from ifepanel._base.formats import UPGRADES
from ifepanel._core.checks import warn
from ifepanel._covariance.reference import REFERENCES, Reference
from ifepanel.exceptions import DataWarning

FORMAT_VERSION = 2
_TAG, _SUBCLASS = "__ifepanel__", "__subclass__"
_SCALARS = (
    type(None),
    str,
    bytes,
    int,
    float,
    range,
    np.generic,
    datetime.date,
    datetime.timedelta,
    decimal.Decimal,
    pd.Period,
    pd.Interval,
)

PathOrFile = str | os.PathLike[str] | IO[bytes]


class Saveable:
    """Pickles through ``restore``. A subclass with a ``kind`` can be restored."""

    _KINDS: ClassVar[dict[str, type["Saveable"]]] = {}
    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if kind is not None:
            cls._kind, Saveable._KINDS[kind] = kind, cls

    def _to_state(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        raise NotImplementedError

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(vars(self), memo))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        state, kind = self._to_state(), type(self)
        if kind is not self._KINDS[self._kind]:
            own = {
                k: v
                for k, v in vars(self).items()
                if k not in state and k not in ("_panel", "_cache")
            }
            state = state | {_SUBCLASS: (kind.__module__, kind.__qualname__, own)}
        return restore, (self._kind, FORMAT_VERSION, _encode(state))


def restore(kind: str, version: int, state: Any) -> Any:
    """Rebuild a model or result from its saved state. ``pickle`` calls this.

    Examples
    --------
    >>> import ifepanel
    >>> data = ifepanel.simulate.gong_kim(25, 20, rng=0).data
    >>> model = ifepanel.PanelIFE.from_formula("y ~ x", data, n_factors=1)
    >>> function, arguments = model.__reduce__()
    >>> function is ifepanel.restore, function(*arguments).n_factors
    (True, 1)
    """
    if version <= FORMAT_VERSION and kind not in Saveable._KINDS:
        raise ValueError(
            f"This file holds a {kind}, which is unknown here. If it is your own "
            "model, import its module first. Otherwise, upgrade ifepanel."
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {kind} was saved in format {version} by a later ifepanel, and this "
            f"one reads formats up to {FORMAT_VERSION}. Upgrade ifepanel."
        )
    state = _decode(state)
    for earlier in range(version, FORMAT_VERSION):
        state = UPGRADES[earlier](kind, state, _build)
    return _build(kind, state)


def _build(kind: str, state: dict[str, Any]) -> Any:
    base = Saveable._KINDS[kind]
    if _SUBCLASS not in state:
        return base._from_state(state)
    module, name, attributes = state.pop(_SUBCLASS)
    try:
        subclass = operator.attrgetter(name)(importlib.import_module(module))
    except (ImportError, AttributeError):
        subclass = None
    if not (isinstance(subclass, type) and issubclass(subclass, base)):
        warn(
            f"This was saved from your subclass {name!r}, which cannot be imported "
            f"here, so it opens as a {base.__name__}.",
            DataWarning,
        )
        subclass = base
    value = subclass._from_state(state)
    vars(value).update(attributes)
    return value


restore.__module__ = "ifepanel"


def load(fname: PathOrFile) -> Any:
    """Open a result written by its ``save`` method.

    The file is a pickle, which can run code: open only files that you trust.

    Examples
    --------
    >>> import io, ifepanel
    >>> data = ifepanel.simulate.gong_kim(25, 20, rng=0).data
    >>> result = ifepanel.PanelIFE.from_formula("y ~ x", data, n_factors=1).fit("hr")
    >>> file = io.BytesIO()
    >>> result.save(file)
    >>> ifepanel.load(io.BytesIO(file.getvalue())).params.equals(result.params)
    True
    """
    if isinstance(fname, str | os.PathLike):
        with open(fname, "rb") as file:
            return load(file)
    try:
        return pickle.load(fname)
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(
            f"The file is not a saved result, or it is cut short ({error})."
        ) from error


def dump(value: Saveable, fname: PathOrFile) -> None:
    # Serialise first, so that a failure cannot destroy an existing file.
    content = pickle.dumps(value, protocol=4)
    if isinstance(fname, str | os.PathLike):
        with open(fname, "wb") as file:
            file.write(content)
    else:
        fname.write(content)


def _tagged(kind: str, *parts: Any) -> dict[str, Any]:
    return {_TAG: kind, "parts": [_encode(part) for part in parts]}


def _encode(value: Any) -> Any:
    if isinstance(value, _SCALARS):
        return value
    if isinstance(value, np.ndarray):
        if value.dtype.kind != "O":
            return value
        return _tagged("objects", value.ravel().tolist(), value.shape)
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, tuple):
        return tuple(_encode(item) for item in value)
    if isinstance(value, pd.Index):
        return _encode_index(value)
    if isinstance(value, pd.Series):
        return _tagged("series", pd.Index(value), value.index, value.name)
    if isinstance(value, pd.DataFrame):
        if all(dtype == np.float64 for dtype in value.dtypes):
            return _tagged("matrix", value.to_numpy(), value.index, value.columns)
        columns = [pd.Index(column) for _, column in value.items()]
        return _tagged("frame", columns, value.index, value.columns)
    if isinstance(value, Reference):
        return _tagged("reference", value.saved_as, vars(value))
    if isinstance(value, Saveable) or type(value).__module__ == "ifepanel.distance":
        return value
    # The user's own functions and objects are described, never stored.
    return f"<{getattr(value, '__name__', type(value).__name__)}>"


def _encode_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return _tagged(
            "multi", list(index.levels), list(index.codes), list(index.names)
        )
    if isinstance(index, pd.RangeIndex):
        return _tagged("range", range(index.start, index.stop, index.step), index.name)
    if isinstance(index, pd.CategoricalIndex):
        parts = index.codes, index.categories, index.ordered
        return _tagged("categorical", *parts, index.name)
    if isinstance(index, pd.PeriodIndex):
        return _tagged("periods", index.asi8, index.freqstr, index.name)
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        naive = index.tz_convert(None).to_numpy()
        return _tagged("zoned", naive, str(index.tz), index.name)
    if isinstance(index.dtype, np.dtype):
        return _tagged("index", index.to_numpy(), index.name, str(index.dtype))
    values = index.to_numpy(dtype=object, na_value=None)
    return _tagged("index", values, index.name, str(index.dtype))


def _objects(items: list[Any], shape: tuple[int, ...]) -> Any:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _index(values: Any, name: Any, dtype: str) -> pd.Index:
    try:
        wanted = object if dtype == "str" and pd.__version__ < "3" else dtype
        return pd.Index(values, dtype=wanted, name=name, tupleize_cols=False)
    except (TypeError, ImportError, NotImplementedError):
        # An Arrow dtype, where pyarrow is absent.
        return pd.Index(values.tolist(), name=name, tupleize_cols=False)


def _frame(columns: list[pd.Index], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    arrays = {position: column.array for position, column in enumerate(columns)}
    return pd.DataFrame(arrays, index).set_axis(names, axis=1)


_DECODERS: dict[str, Any] = {
    "objects": _objects,
    "reference": lambda name, parts: REFERENCES[name](**parts),
    "index": _index,
    "frame": _frame,
    "matrix": pd.DataFrame,
    "series": lambda values, index, name: pd.Series(values.array, index, name=name),
    "multi": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "range": lambda values, name: pd.RangeIndex(values, name=name),
    "categorical": lambda codes, categories, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, categories, ordered), name=name
    ),
    "periods": lambda ordinals, freq, name: pd.PeriodIndex.from_ordinals(
        ordinals, freq=freq, name=name
    ),
    "zoned": lambda values, zone, name: (
        pd.DatetimeIndex(values, name=name).tz_localize("UTC").tz_convert(zone)
    ),
}


def _decode(value: Any) -> Any:
    if isinstance(value, dict):
        if _TAG in value:
            return _DECODERS[value[_TAG]](*_decode(value["parts"]))
        return {key: _decode(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if isinstance(value, tuple):
        return tuple(_decode(item) for item in value)
    return value
