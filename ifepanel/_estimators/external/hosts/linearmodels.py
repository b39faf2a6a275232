"""linearmodels' panel, IV, GMM and absorbing estimators."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.layout import OnGrid
from ifepanel._core.typing import Array
from ifepanel._estimators.external.bootstrap import LinearModel
from ifepanel._estimators.external.hosts.base import (
    Host,
    HostRows,
    check_solved,
    each_its_own,
    find_constant,
    find_slopes,
    name_in,
    small_sample_factor,
)
from ifepanel._estimators.external.hosts.breads import inverse_product
from ifepanel._factors.span import WeightedSpan


def read(results: Any) -> Host | None:
    reader = _READERS.get(name_in("linearmodels", getattr(results, "model", None)))
    return None if reader is None else reader(results)


def _host(
    results: Any,
    exog: Array,
    linear: LinearModel,
    rows: HostRows,
    df_counted: float,
    bread: Array | None = None,
) -> Host:
    dependent, names = results.model.dependent, results.params.index.tolist()
    if bread is None:
        bread = inverse_product(linear.instruments, linear.instruments)
    return Host(
        type(results.model).__name__,
        str(dependent.vars[0] if rows.is_panel else dependent.cols[0]),
        results.params.rename(None).copy(),
        each_its_own(names),
        linear.instruments * linear.resid[:, None] @ bread,
        bread,
        find_constant(exog),
        float(results.df_resid),
        small_sample_factor(results.nobs, df_counted),
        rows,
        linear,
        find_slopes(exog, names, {}, linear.absorb is not None),
    )


def _flat_rows(results: Any, kept: Array) -> HostRows:
    labelled = isinstance(results.model.dependent.original, pd.Series | pd.DataFrame)
    return HostRows(results.resids.index, np.flatnonzero(kept), len(kept), labelled)


def _read_instrumented(results: Any) -> Host:
    """GMM keeps the weights of its fit, so the estimate need not be efficient."""
    model, name = results.model, type(results.model).__name__
    root = np.sqrt(model.weights.ndarray)
    exog = np.hstack([model.exog.ndarray, model.endog.ndarray])
    regressors, outcome = root * exog, (root * model.dependent.ndarray).ravel()
    instruments = root * np.hstack([model.exog.ndarray, model.instruments.ndarray])
    (basis, scales), bread = np.linalg.qr(instruments), None
    fitted = basis @ (basis.T @ regressors)
    if name == "IVLIML":
        mixed = results.kappa * fitted + (1 - results.kappa) * regressors
        bread = inverse_product(mixed, regressors)
    elif name != "IV2SLS":
        weights = scales @ np.asarray(results.weight_matrix) @ scales.T
        fitted = basis @ ((weights + weights.T) / 2 @ (basis.T @ regressors))
        bread = inverse_product(fitted, regressors)
    linear = LinearModel(
        regressors,
        fitted,
        outcome - regressors @ results.params.to_numpy(),
        np.column_stack([outcome, regressors, instruments]),
    )
    rows = _flat_rows(results, model.notnull)
    host = _host(results, exog, linear, rows, results.df_resid, bread)
    if name == "IVGMM":
        check_solved(host.influence)
    return host if name in ("IV2SLS", "IVGMM") else replace(host, linear=None)


def _plain(results: Any, outcome: Array, regressors: Array) -> LinearModel:
    resid = np.ravel(outcome) - regressors @ results.params.to_numpy()
    return LinearModel(
        regressors, regressors, resid, np.column_stack([outcome, regressors])
    )


def _read_absorbing(results: Any) -> Host:
    model, names = results.model, results.params.index
    regressors = model.absorbed_exog[names].to_numpy()
    linear = _plain(results, model.absorbed_dependent.to_numpy(), regressors)
    # linearmodels offers no public view of the rows that it dropped.
    rows = _flat_rows(results, ~np.asarray(model._drop_locs))
    exog = model.exog.pandas[names].to_numpy()
    host = _host(results, exog, linear, rows, results.df_resid)
    return replace(host, linear=None, effects=("Absorbed effects",))


def _read_transformed(results: Any) -> Host:
    """Least squares on means, differences or partly demeaned data."""
    # Only the result's covariance estimator keeps those.
    held = results._deferred_cov.__self__
    linear = _plain(results, np.asarray(held._y), np.asarray(held._x))
    exog = np.asarray(results.model.exog.values2d, dtype=float)
    rows = _panel_rows(results.resids.index)
    return _host(results, exog, linear, rows, results.df_resid)


@dataclass(frozen=True, eq=False)
class _Absorber:
    """Removes weighted effects from columns already scaled by the weights' root."""

    codes: Array
    weights: Array

    def __call__(self, columns: Array) -> Array:
        # A single period makes any list of rows a grid, repeated pairs included.
        none = np.empty((len(self.weights), 0))
        span = WeightedSpan(
            none, none[:1], self.codes[:, :, None], OnGrid(self.weights)
        )
        plain = columns / np.sqrt(self.weights)
        return np.hstack([span.residual(column[:, None]) for column in plain.T])


def _effect_codes(model: Any) -> list[Array]:
    groups = [model.dependent.entity_ids] * model.entity_effects
    groups += [model.dependent.time_ids] * model.time_effects
    if model.other_effects:
        # linearmodels offers no public view of these.
        groups += list(model._other_effect_cats.dataframe.to_numpy().T)
    return [pd.factorize(np.ravel(group))[0] for group in groups]


def _read_panel(results: Any) -> Host:
    model = results.model
    weights = np.asarray(model.weights.values2d, dtype=float)
    root = np.sqrt(weights)
    exog = np.asarray(model.exog.values2d, dtype=float)
    keys = root * np.hstack([model.dependent.values2d, exog])
    codes = _effect_codes(model)
    absorb = _Absorber(np.array(codes), weights) if codes else None
    within = keys if absorb is None else absorb(keys)
    if absorb is not None and model.has_constant:
        within += root * (root.T @ keys) / weights.sum()
    regressors = within[:, 1:]
    resid = within[:, 0] - regressors @ results.params.to_numpy()
    linear = LinearModel(regressors, regressors, resid, keys, absorb)
    # As in PanelOLS's clustered errors, entity effects alone are not counted.
    is_nested = model.entity_effects and len(codes) == 1
    df_counted = results.nobs - exog.shape[1] if is_nested else results.df_resid
    return _host(results, exog, linear, _panel_rows(model.dependent.index), df_counted)


def _panel_rows(index: Any) -> HostRows:
    index = index if index.nlevels > 1 else pd.MultiIndex.from_arrays([index])
    entities = index.levels[0]
    # linearmodels invents these names for the entities of a bare array.
    labelled = not all(re.fullmatch(r"entity\.\d+", str(name)) for name in entities)
    if not labelled:
        numbers = [int(name.partition(".")[2]) for name in entities]
        index = index.set_levels(numbers, level=0)
    return HostRows(index, np.arange(len(index)), len(index), labelled, is_panel=True)


_READERS: dict[str | None, Callable[[Any], Host]] = {
    "PanelOLS": _read_panel,
    "AbsorbingLS": _read_absorbing,
    **dict.fromkeys(["IV2SLS", "IVLIML", "IVGMM", "IVGMMCUE"], _read_instrumented),
    **dict.fromkeys(
        ["PooledOLS", "RandomEffects", "BetweenOLS", "FirstDifferenceOLS"],
        _read_transformed,
    ),
}
