"""statsmodels' least squares, likelihood models and GMM."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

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
from ifepanel._estimators.external.hosts.breads import (
    inverse_information,
    inverse_product,
    mean_gradient,
    warn_collinear,
)

_LIKELIHOODS = frozenset(
    """GLM Logit Probit MNLogit Poisson NegativeBinomial NegativeBinomialP
    GeneralizedPoisson ZeroInflatedPoisson ZeroInflatedNegativeBinomialP
    ZeroInflatedGeneralizedPoisson TruncatedLFPoisson TruncatedLFNegativeBinomialP
    TruncatedLFGeneralizedPoisson""".split()  # noqa: SIM905
)


def read(results: Any) -> Host | None:
    model: Any = getattr(results, "model", None)
    name = name_in("statsmodels", model)
    if name in ("OLS", "WLS", "GLS"):
        reader = _least_squares
    elif name == "IV2SLS":
        reader = _two_stage
    elif name in _LIKELIHOODS or isinstance(model, GenericLikelihoodModel):
        reader = _likelihood
    elif hasattr(model, "gradient_momcond") and hasattr(results, "weights"):
        reader = _moments
    else:
        return None
    if model.endog is None:
        raise ValueError(
            "This result's data were removed by remove_data(). Fit the model again."
        )
    if "Regularized" in type(results).__name__ or any(
        getattr(results, mark, None) is not None
        for mark in ("regularized", "trimmed", "constraints")
    ):
        raise TypeError(
            "spatial_hac cannot use a regularised or constrained fit, whose scores do "
            "not sum to zero. Pass the result of fit()."
        )
    return reader(results)


def _least_squares(results: Any) -> Host:
    model = results.model
    regressors = np.asarray(model.wexog, dtype=float)
    resid = model.wendog - regressors @ np.asarray(results.params)
    bread = np.asarray(results.normalized_cov_params)
    if model.rank < len(bread):
        warn_collinear()
    keys = np.column_stack([model.wendog, regressors])
    linear = LinearModel(regressors, regressors, resid, keys)
    host = _host(results, regressors * resid[:, None] @ bread, bread, linear)
    if np.ndim(getattr(model, "sigma", 0)) < 2:
        return host
    note = (
        "Each whitened row keeps its own location, as in statsmodels' clusters. That "
        "suits a sigma that ties only nearby rows."
    )
    return replace(host, notes=(note,))


def _two_stage(results: Any) -> Host:
    model, fitted = results.model, np.asarray(results.exog_hat)
    resid = model.endog - model.exog @ np.asarray(results.params)
    keys = np.column_stack([model.endog, model.exog, fitted])
    bread = inverse_product(fitted, fitted)
    linear = LinearModel(model.exog, fitted, resid, keys)
    return _host(results, fitted * resid[:, None] @ bread, bread, linear)


def _likelihood(results: Any) -> Host:
    model, params = results.model, np.asarray(results.params).ravel("F")
    name = type(model).__name__
    # The dispersion cancels from the sandwich, so any common value serves.
    scale = {"scale": 1.0} if name == "GLM" else {}

    def scores_at(values: Array) -> Array:
        return np.reshape(model.score_obs(values, **scale), (-1, len(values)))

    try:
        scores = scores_at(params)
    except (NotImplementedError, AttributeError):
        scores = np.empty((0, 0))
    if len(scores) != len(model.endog):
        raise TypeError(
            f"This {name} does not give the score for each row that spatial_hac needs. "
            "Define its loglikeobs, or use ifepanel.SuppliedScores."
        )
    # This model's Hessian lacks the block between the inflation and the counts.
    trusted = name != "ZeroInflatedPoisson"
    information = _information(model, params)
    bread = inverse_information(information, scores_at, params, trusted)
    check_solved(influence := scores @ bread)
    host = _host(results, influence, bread, None)
    note = (
        "The Hessian is the derivative of the scores. statsmodels' own for this model "
        "leaves out their cross terms, so its standard errors differ."
    )
    return host if trusted else replace(host, notes=(note,))


def _information(model: Any, params: Array) -> Array:
    if type(model).__name__ != "GLM":
        return -np.atleast_2d(model.hessian(params))
    # statsmodels divides by a weight of zero.
    with np.errstate(invalid="ignore"):
        curvature = model.hessian_factor(params, scale=1.0)
    curvature = np.where(model.iweights == 0, 0, curvature)
    return np.asarray(model.exog.T * curvature @ model.exog)


def _moments(results: Any) -> Host:
    """The weights stay those of the fit, so the estimate need not be efficient."""
    model, params = results.model, np.asarray(results.params)
    moments, weights = np.asarray(model.momcond(params)), np.atleast_2d(results.weights)
    if model.gradient_momcond.__qualname__ == "GMM.gradient_momcond":
        # Its fixed step is too long for a regressor in dollars.
        gradient = mean_gradient(lambda at: np.asarray(model.momcond(at)), params)
    else:
        gradient = np.reshape(model.gradient_momcond(params), (-1, len(params)))
    # Moments in large units would hide the others from the test of rank.
    units = np.sqrt(np.abs(weights.diagonal()))[:, None]
    weighted = weights @ gradient
    scaled = weighted / np.where(units > 0, units, 1)
    bread = inverse_product(scaled, gradient * units) / len(moments)
    check_solved(influence := moments @ weighted @ bread)
    return _host(results, influence - influence.mean(axis=0), bread, None)


def _names(results: Any) -> list[str]:
    params, model = results.params, results.model
    if np.ndim(params) == 2:
        # A multinomial logit has a column for each outcome but the first.
        outcomes = list(model._ynames_map.values())[1:]
        return [f"{y}:{x}" for y in outcomes for x in model.exog_names]
    names = list(getattr(params, "index", model.data.param_names))
    return names if len(names) == len(params) else [f"p{k}" for k in range(len(params))]


def _terms(names: list[str], data: Any) -> dict[str, list[str]]:
    """The columns of each term of a formula; a further parameter is its own term."""
    # statsmodels 0.15 renamed design_info.
    design = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    slices = getattr(design, "term_name_slices", None) or getattr(
        design, "term_slices", {}
    )
    columns = list(getattr(design, "column_names", []))
    terms = {str(term): columns[span] for term, span in slices.items()}
    terms = {term: own for term, own in terms.items() if set(own) <= set(names)}
    covered = {name for own in terms.values() for name in own}
    return terms | each_its_own([name for name in names if name not in covered])


def _reproduces(results: Any, table: pd.DataFrame) -> bool:
    model = results.model
    try:
        again = np.asarray(results.predict(table))
        expected = model.predict(np.asarray(results.params), model.exog)
    except Exception:  # a formula's names may be gone, and then nothing can be checked
        return True
    return again.shape == expected.shape and np.allclose(
        again, expected, 1e-6, 1e-9 * np.abs(expected).max()
    )


def _rows(results: Any, count: int, columns: dict[str, Array]) -> HostRows:
    model, data = results.model, results.model.data
    dropped = getattr(data, "missing_row_idx", [])
    n_supplied = len(data.endog) + len(dropped)
    positions = np.delete(np.arange(n_supplied), dropped)
    labelled = data.row_labels is not None
    labels = data.row_labels if labelled else pd.Index(positions)
    if count < len(labels) and hasattr(model, "trunc"):
        kept = data.endog > model.trunc
        labels, positions = labels[kept], positions[kept]
    if count != len(labels):
        raise TypeError(
            f"The model has {len(labels)} rows and {count} scores, so they cannot be "
            "located. Use ifepanel.SuppliedScores."
        )
    table = getattr(data, "frame", data.orig_exog)
    table = table if isinstance(table, pd.DataFrame) else None
    # Ordered and multinomial models recode their outcome.
    if np.array_equal(np.ravel(data.orig_endog), model.endog):
        columns = columns | {str(model.endog_names): model.endog}
    check = partial(_reproduces, results) if hasattr(data, "frame") else None
    return HostRows(
        labels, positions, n_supplied, labelled, table, False, columns, check
    )


def _host(
    results: Any, influence: Array, bread: Array, linear: LinearModel | None
) -> Host:
    model, names, count = results.model, _names(results), len(influence)
    given = getattr(model.data.orig_exog, "columns", None)
    exog = np.empty((count, 0)) if model.exog is None else model.exog
    if given is None:
        given = names if len(names) == exog.shape[1] else []
    columns = (
        dict(zip(given, exog.T, strict=False)) if len(given) == exog.shape[1] else {}
    )
    # Parameters without a regressor, such as a dispersion, stand in as no dummy.
    design = np.column_stack(
        [columns.get(name, influence[:, k]) for k, name in enumerate(names)]
    )
    nobs = float(np.sum(getattr(model, "freq_weights", count)))
    df_resid = getattr(results, "df_resid", np.nan)
    df_resid = df_resid if np.isfinite(df_resid) else nobs - len(names)
    terms = _terms(names, model.data)
    return Host(
        type(model).__name__,
        str(model.endog_names),
        pd.Series(np.array(results.params).ravel("F"), names),
        terms,
        influence,
        bread,
        find_constant(design),
        float(df_resid),
        small_sample_factor(nobs, df_resid),
        _rows(results, count, columns),
        linear,
        find_slopes(design, names, terms, absorbs=False),
    )
