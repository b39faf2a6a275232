"""Reading scores and labels out of statsmodels' and linearmodels' results."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import warn
from ifepanel._core.layout import OnGrid
from ifepanel._core.typing import Array
from ifepanel._estimators.external.bootstrap import LinearModel
from ifepanel._factors.span import WeightedSpan
from ifepanel.exceptions import InferenceWarning

# A Newton step longer than this many standard errors means an unfinished fit.
_LONGEST_STEP = 0.1
_MANY_DUMMIES = 4


@dataclass(frozen=True, eq=False)
class HostRows:
    """The rows that a model kept, out of the ``n_supplied`` it was given.

    ``labels`` are positions if the data had none. ``table`` holds the user's columns,
    if the model kept them. ``is_panel`` means that the first level is the entity.
    ``fitted`` holds the model's own copies of variables, by name, and
    ``reproduces`` tells whether a table gives the model's regressors.
    """

    labels: pd.Index
    positions: Array
    n_supplied: int
    labelled: bool
    table: pd.DataFrame | None = None
    is_panel: bool = False
    fitted: dict[str, Array] = field(default_factory=dict)
    reproduces: Callable[[pd.DataFrame], bool] | None = None


@dataclass(frozen=True, eq=False)
class Host:
    """A fitted model as a sandwich: n x K ``scores`` and a symmetric ``bread``."""

    name: str
    dependent: str
    params: pd.Series
    terms: dict[str, list[str]]
    scores: Array
    bread: Array
    constant: int | None
    df_resid: float
    small_sample_factor: float
    rows: HostRows
    linear: LinearModel | None
    # All coefficients but those of effects, as dummies or as an absorbed intercept.
    slopes: Array


def read_host(results: Any) -> Host:
    """The parts of a supported result. Subclasses of the models are other methods."""
    model_type = type(getattr(results, "model", None))
    package = model_type.__module__.partition(".")[0]
    reader = _READERS.get((package, model_type.__name__))
    if reader is None or not hasattr(results, "params"):
        of_model = f" of a {model_type.__name__}" if hasattr(results, "model") else ""
        advice = " Call fit() first." if hasattr(results, "fit") else ""
        if package == "ifepanel":
            advice = " For our own models, use cov_type='conley' or 'phac'."
        raise TypeError(
            f"spatial_hac cannot use a {type(results).__name__}{of_model}. It takes "
            "the results of statsmodels' OLS, WLS, GLM, Logit and Probit, and of "
            f"linearmodels' PanelOLS and IV2SLS.{advice}"
        )
    return reader(results)


def _constant(exog: Array) -> int | None:
    columns = np.flatnonzero((np.ptp(exog, axis=0) == 0) & (exog[0] != 0))
    return int(columns[0]) if len(columns) else None


def _terms(names: list[str], data: Any) -> dict[str, list[str]]:
    """The columns of each term of a formula; otherwise each column is a term."""
    # statsmodels 0.15 renamed design_info.
    design = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    slices = getattr(design, "term_name_slices", None) or getattr(
        design, "term_slices", {}
    )
    return {str(term): names[columns] for term, columns in slices.items()} or {
        name: [name] for name in names
    }


def _slopes(
    exog: Array, names: list[str], terms: dict[str, list[str]], absorbs: bool
) -> Array:
    binary = dict(zip(names, ((exog == 0) | (exog == 1)).all(axis=0), strict=True))
    sets = [columns for columns in terms.values() if len(columns) > 1] or [
        [name for name in names if binary[name]]
    ]
    effects = {
        n
        for s in sets
        if len(s) >= _MANY_DUMMIES and all(map(binary.get, s))
        for n in s
    }
    constant = _constant(exog) if effects or absorbs else None
    slopes = [
        k for k, name in enumerate(names) if name not in effects and k != constant
    ]
    return np.array(slopes or range(len(names)), dtype=int)


def _reproduces(results: Any, table: pd.DataFrame) -> bool:
    model = results.model
    try:
        again = np.asarray(results.predict(table))
    except Exception:  # a formula's names may be gone, and then nothing can be checked
        return True
    expected = model.predict(np.asarray(results.params), model.exog)
    return again.shape == expected.shape and np.allclose(
        again, expected, 1e-6, 1e-9 * np.abs(expected).max()
    )


def _factor(nobs: float, df_resid: float) -> float:
    return nobs / df_resid if df_resid > 0 else np.nan


def _statsmodels_host(
    results: Any, scores: Array, bread: Array, linear: LinearModel | None
) -> Host:
    model, data = results.model, results.model.data
    dropped = getattr(data, "missing_row_idx", [])
    n_supplied = len(scores) + len(dropped)
    positions = np.delete(np.arange(n_supplied), dropped)
    labelled = data.row_labels is not None
    labels = data.row_labels if labelled else pd.Index(positions)
    table = getattr(data, "frame", data.orig_exog)
    if not isinstance(table, pd.DataFrame):
        table = None
    fitted = dict(zip(model.exog_names, model.exog.T, strict=True))
    fitted[str(model.endog_names)] = model.endog
    nobs = np.sum(getattr(model, "freq_weights", len(scores)))
    names = list(model.exog_names)
    terms = _terms(names, data)
    check = partial(_reproduces, results) if hasattr(data, "frame") else None
    return Host(
        type(model).__name__,
        str(model.endog_names),
        pd.Series(np.array(results.params), list(model.exog_names)),
        terms,
        scores,
        bread,
        _constant(model.exog),
        float(results.df_resid),
        _factor(float(nobs), results.df_resid),
        HostRows(labels, positions, n_supplied, labelled, table, False, fitted, check),
        linear,
        _slopes(model.exog, names, terms, absorbs=False),
    )


def _check_statsmodels(results: Any) -> None:
    if results.model.exog is None:
        raise ValueError(
            "This result's data were removed by remove_data(). Fit the model again."
        )
    is_penalised = "Regularized" in type(results).__name__ or any(
        getattr(results, mark, None) is not None
        for mark in ("regularized", "trimmed", "constraints")
    )
    if is_penalised:
        raise TypeError(
            "spatial_hac cannot use a regularised or constrained fit, whose scores do "
            "not sum to zero. Pass the result of fit()."
        )


def _read_least_squares(results: Any) -> Host:
    _check_statsmodels(results)
    model = results.model
    regressors = np.asarray(model.wexog, dtype=float)
    resid = model.wendog - regressors @ np.asarray(results.params)
    bread = np.asarray(results.normalized_cov_params)
    if model.rank < len(bread):
        _warn_collinear()
    keys = np.column_stack([model.wendog, regressors])
    linear = LinearModel(regressors, regressors, resid, keys)
    return _statsmodels_host(results, regressors * resid[:, None], bread, linear)


def _warn_collinear() -> None:
    warn(
        "The regressors are collinear, so some coefficients and their standard errors "
        "are arbitrary. Drop the redundant columns.",
        InferenceWarning,
    )


def _read_likelihood(results: Any) -> Host:
    _check_statsmodels(results)
    model, params = results.model, np.asarray(results.params)
    # The dispersion cancels from the sandwich, so any common value serves.
    scale = {"scale": 1.0} if type(model).__name__ == "GLM" else {}
    scores = np.asarray(model.score_obs(params, **scale))
    information = -np.asarray(model.hessian(params, **scale))
    lengths = np.sqrt(np.abs(information.diagonal()))
    lengths[lengths == 0] = 1
    units = np.outer(lengths, lengths)
    if np.linalg.matrix_rank(information / units, 1e-13, hermitian=True) < len(params):
        _warn_collinear()
    bread = np.linalg.pinv(information / units, 1e-13, hermitian=True) / units
    influence = scores @ bread
    step, spread = np.abs(influence.sum(axis=0)), np.linalg.norm(influence, axis=0)
    if (step > _LONGEST_STEP * spread).any():
        warn(
            "The fit is not at a maximum of its likelihood, so its standard errors are "
            "unreliable. Raise maxiter, and check for perfect prediction.",
            InferenceWarning,
        )
    return _statsmodels_host(results, scores, bread, None)


def _inverse_gram(columns: Array) -> Array:
    inverse = np.linalg.inv(np.linalg.qr(columns, mode="r"))
    return np.asarray(inverse @ inverse.T)


def _linearmodels_host(
    results: Any, exog: Array, linear: LinearModel, rows: HostRows, df_counted: float
) -> Host:
    dependent = results.model.dependent
    return Host(
        type(results.model).__name__,
        str(dependent.vars[0] if rows.is_panel else dependent.cols[0]),
        results.params.rename(None).copy(),
        _terms(results.params.index.tolist(), None),
        linear.instruments * linear.resid[:, None],
        _inverse_gram(linear.instruments),
        _constant(exog),
        float(results.df_resid),
        _factor(results.nobs, df_counted),
        rows,
        linear,
        _slopes(exog, results.params.index.tolist(), {}, linear.absorb is not None),
    )


def _read_two_stage(results: Any) -> Host:
    model = results.model
    root = np.sqrt(model.weights.ndarray)
    exog = np.hstack([model.exog.ndarray, model.endog.ndarray])
    regressors, outcome = root * exog, (root * model.dependent.ndarray).ravel()
    instruments = root * np.hstack([model.exog.ndarray, model.instruments.ndarray])
    basis = np.linalg.qr(instruments)[0]
    linear = LinearModel(
        regressors,
        basis @ (basis.T @ regressors),
        outcome - regressors @ results.params.to_numpy(),
        np.column_stack([outcome, regressors, instruments]),
    )
    rows = HostRows(
        results.resids.index,
        np.flatnonzero(model.notnull),
        len(model.notnull),
        isinstance(model.dependent.original, pd.Series | pd.DataFrame),
    )
    return _linearmodels_host(results, exog, linear, rows, results.df_resid)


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
    return _linearmodels_host(results, exog, linear, _panel_rows(model), df_counted)


def _panel_rows(model: Any) -> HostRows:
    index = model.dependent.index
    entities = index.levels[0]
    # linearmodels invents these names for the entities of a bare array.
    labelled = not all(re.fullmatch(r"entity\.\d+", str(name)) for name in entities)
    if not labelled:
        numbers = [int(name.partition(".")[2]) for name in entities]
        index = index.set_levels(numbers, level=0)
    return HostRows(index, np.arange(len(index)), len(index), labelled, is_panel=True)


_READERS: dict[tuple[str, str], Callable[[Any], Host]] = {
    ("statsmodels", "OLS"): _read_least_squares,
    ("statsmodels", "WLS"): _read_least_squares,
    ("statsmodels", "GLM"): _read_likelihood,
    ("statsmodels", "Logit"): _read_likelihood,
    ("statsmodels", "Probit"): _read_likelihood,
    ("linearmodels", "PanelOLS"): _read_panel,
    ("linearmodels", "IV2SLS"): _read_two_stage,
}
