"""Measures of fit, as PanelOLS defines them."""

import math

import numpy as np
import pandas as pd

from ifepanel._core.linalg import gram
from ifepanel._core.typing import Array
from ifepanel._data.grid import Grid


def _share_explained(residual_ss: float, total_ss: float, scale: float) -> float:
    return 1 - residual_ss / total_ss if total_ss > 1e-28 * scale else math.nan


def _weighted_ss(values: Array, weights: Array, centred: bool) -> float:
    if centred:
        values = values - weights @ values / weights.sum()
    return float(weights @ values**2)


def _squared_correlation(y: Array, fitted: Array, scale: float) -> float:
    products = gram(np.array([y - y.mean(), fitted - fitted.mean()]))
    if products[0, 0] <= 1e-28 * scale:
        return math.nan
    if products[1, 1] <= 1e-28 * float(fitted @ fitted):
        return 0.0
    return float(products[0, 1] ** 2 / products[0, 0] / products[1, 1])


def measures_of_fit(grid: Grid, params: Array, resid: Array) -> dict[str, float]:
    """R-squareds, sums of squares and the likelihood, from the rows' residuals."""
    rows, design = grid.rows, grid.additive
    y, fitted, entities = rows.y, params @ rows.x, rows.index.entity_codes
    ones = np.ones(len(y))
    weights = ones if grid.rows.relative_weights is None else grid.rows.relative_weights
    constant, scale = grid.constant is not None, float(weights @ y**2)
    ssr = float(weights @ resid**2)
    total = _weighted_ss(y, weights, constant)
    if design.effects.present:
        total = float(np.sum(design.span().residual(design.y) ** 2))
    inclusive = _weighted_ss(y, weights, constant or bool(grid.groupings))
    effects_ss = float(np.sum((y - fitted) ** 2) - resid @ resid)
    measures = {
        "total_ss": total,
        "rsquared": _share_explained(ssr, total, scale),
        "rsquared_inclusive": _share_explained(ssr, inclusive, scale),
        "variance_effects": effects_ss / len(y),
        "variance_resid": float(resid @ resid) / len(y),
        "llf": math.nan,
    }
    if ssr > 0:
        spread = math.log(2 * math.pi * ssr / len(y)) + 1
        measures["llf"] = float(np.log(weights).sum() - len(y) * spread) / 2

    def views(values: Array, by: Array) -> dict[str, Array]:
        means = np.bincount(entities, by * values) / np.bincount(entities, by)
        return {"overall": values, "between": means, "within": values - means[entities]}

    outcome, error = views(y, weights), views(y - fitted, weights)
    plain_outcome, plain_fitted = views(y, ones), views(fitted, ones)
    for view in outcome:
        by = weights
        if view == "between":
            # PanelOLS weighs entities equally unless the rows are weighted.
            by = np.bincount(entities, weights)
            by = (
                np.ones(len(by))
                if grid.rows.relative_weights is None
                else by / by.mean()
            )
        measures[f"rsquared_{view}"] = _share_explained(
            _weighted_ss(error[view], by, False),
            _weighted_ss(outcome[view], by, constant),
            scale,
        )
        measures[f"corr_squared_{view}"] = _squared_correlation(
            plain_outcome[view], plain_fitted[view], scale
        )
    return measures


def pooled_ssr(grid: Grid) -> float:
    """The sum of squared residuals with a constant in place of the effects."""
    design = grid.compact
    stack = np.concatenate([design.y[None], design.x[design.slopes]])
    stack = design.weigh(stack - design.means(stack)[:, None])
    basis = np.linalg.qr(stack[1:].T)[0]
    return float(np.sum((stack[0] - basis @ (basis.T @ stack[0])) ** 2))


def group_sizes(codes: Array, name: str) -> pd.Series:
    """PanelOLS's description of how the observations fall into groups."""
    sizes = np.bincount(codes)
    values = [sizes.mean(), np.median(sizes), sizes.max(), sizes.min(), len(sizes)]
    return pd.Series(values, ["mean", "median", "max", "min", "total"], name=name)
