"""Spatial HAC inference for any fitted result."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import check_flag, choose, listing, warn
from ifepanel._core.options import refuse_without
from ifepanel._core.typing import DEFAULT_SEED, Array, Seed
from ifepanel._covariance.plugin.rule import read_bandwidth
from ifepanel._covariance.reference import Reference
from ifepanel._covariance.sandwich import REPAIRED
from ifepanel._estimators.external.bootstrap import SCHEMES, draw
from ifepanel._estimators.external.hosts import read_host
from ifepanel._estimators.external.hosts.base import Host
from ifepanel._estimators.external.locations import locate_rows
from ifepanel._estimators.external.places import PlaceWeights
from ifepanel._estimators.external.results import SpatialHACResults
from ifepanel._estimators.external.tuning import PlugIn
from ifepanel._resampling.runner import Run, check_reps
from ifepanel._space.kernels import KernelLike, get_kernel
from ifepanel._space.smoothers import across_places, reach_notes
from ifepanel.exceptions import InferenceWarning

_DEFAULT_REPS = 999
_WIDE_KERNEL = 0.1
_LEAST_EIGENVALUE = 0.05


def spatial_hac(
    results: Any,
    distance: Any,
    bandwidth: float | str = "auto",
    kernel: KernelLike = "parzen",
    *,
    entity: Any = None,
    target: str | list[str] | None = None,
    loss: Any = None,
    plugin_model: str | None = None,
    neighbor_distance: float | None = None,
    debiased: bool = False,
    bootstrap: str | None = None,
    reps: int | None = None,
    rng: Seed = DEFAULT_SEED,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> SpatialHACResults:
    """Spatial HAC standard errors for a fitted model: Kim (2011), chapter 2.

    The middle of the sandwich sums K(d_ij / d_n) V_i V_j' over all pairs of rows,
    where V_i is the score (A.7). In a panel, d_ij is the distance between the rows'
    entities whatever their periods, so any serial correlation is allowed for.

    Parameters
    ----------
    results : fitted result
        Of least squares, maximum likelihood, IV or GMM in ifepanel, statsmodels,
        linearmodels or pyfixest; or a :class:`SuppliedScores`. It is not changed.
    distance : DataFrame or distance object
        A square frame, or one of :mod:`ifepanel.distance`, labelled as the model's
        rows are, or by the first level of their index. Rows that the model dropped
        may be present or not. A bare array serves only beside unlabelled data, and
        then has a row for every row supplied. pyfixest forgets labels, so there
        the rows 0, 1, ... are positions in the data.
    bandwidth : float, "auto" or "each"
        d_n, in the units of ``distance``. "auto" is the plug-in rule (A.12), and
        "each" applies it to every element of the covariance on its own.
    kernel : str or callable
        "rectangular", "bartlett", "parzen", "tukey-hanning", or a function of
        distance / bandwidth.
    entity : str, Series or array_like, optional
        The label under which each row is found in ``distance``, if not its index.
    target : str or list of str, optional
        The coefficients whose variances the plug-in rule serves. By default, all
        but the intercept.
    loss : DataFrame or array_like, optional
        In place of ``target``: K x K weights on the squared errors of the covariance's
        elements, or the thesis's whole K^2 x K^2 matrix S for their vector.
    plugin_model : {"ar", "ma", "arma"}, optional
        The spatial model that approximates the scores in the plug-in rule, fitted by
        quasi-maximum likelihood. The default is "ar".
    neighbor_distance : float, optional
        Places this close are contiguous in that model. The default gives nine places
        in ten at least five neighbours.
    debiased : bool
        Scale the covariance by nobs / df_resid, and use t and F distributions. As in
        their own clusters, PanelOLS and our models do not count entity effects that
        stand alone.
    bootstrap : {"iid", "wild"}, optional
        For a linear model, take p-values and critical values from resampled
        residuals, or from residuals with one random sign for each place.
    reps : int, optional
        Bootstrap draws; 999 by default.
    rng : int, Generator or None
        The bootstrap's seed. Results do not depend on row order or ``n_jobs``.
    n_jobs : int, optional
        Workers for the bootstrap.
    progress : bool, optional
        Show a progress bar; by default only once the run proves long.

    Returns
    -------
    SpatialHACResults

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> from ifepanel import distance, simulate, spatial_hac
    >>> data = simulate.kim_cross_section(100, rho=0.5, psi=0.3, rng=0).data
    >>> fitted = smf.ols("y ~ x", data).fit()
    >>> result = spatial_hac(fitted, distance.euclidean(["row", "column"]))
    >>> result.params.equals(fitted.params), result.cov_kwds["target"]
    (True, ['x'])
    """
    host, weights = read_host(results), get_kernel(kernel)
    each = isinstance(bandwidth, str) and bandwidth == "each"
    width: Any = None if each else read_bandwidth("bandwidth", bandwidth)
    debiased, run = check_flag("debiased", debiased), Run.read(rng, n_jobs, progress)
    options: dict[str, Any] = {"distance": distance, "kernel": kernel}
    if isinstance(distance, pd.DataFrame | np.ndarray):
        options["distance"] = distance.copy()
    if each:
        refuse_without("one bandwidth", target=target, loss=loss, bootstrap=bootstrap)
    if width is not None:
        refuse_without(
            "bandwidth='auto'",
            target=target,
            loss=loss,
            plugin_model=plugin_model,
            neighbor_distance=neighbor_distance,
        )
    if bootstrap is None:
        refuse_without("a bootstrap", reps=reps)
    else:
        scheme = choose("bootstrap", bootstrap, SCHEMES)
        reps = check_reps(_DEFAULT_REPS if reps is None else reps, 19)
        if host.linear is None:
            raise ValueError(
                "The bootstrap is for statsmodels' and linearmodels' plain linear "
                f"models, not for a {host.name}. Leave out bootstrap=."
            )
    if host.df_resid <= 0:
        raise ValueError("The model fits every row exactly, so it has no variance.")

    metric, places = locate_rows(host.rows, distance, entity)
    notes = [
        "Standard errors allow for spatial dependence (Kim 2011, ch. 2).",
        *host.notes,
    ]
    if width is None:
        rule = PlugIn(host, places, metric, weights, plugin_model, neighbor_distance)
        width, chosen = rule.for_each() if each else rule.for_all(target, loss)
        options |= chosen
        notes.append(
            rule.describe("each element's bandwidth" if each else "the bandwidth")
        )
    widest = float(np.max(np.asarray(width)))
    smoother = partial(across_places, metric, weights)
    sandwich = PlaceWeights(smoother(widest), places, host.bread, host.slopes)
    raw = (
        sandwich.by_element(host.influence, width.to_numpy(), smoother)
        if each
        else None
    )
    cov, indefinite = sandwich.covariance(host.influence, raw)
    notes += [REPAIRED] * indefinite + _zero_variances(host, cov)
    notes += _uncentred_notes(host) if each else []
    if bootstrap is None:
        notes += _width_notes(sandwich, can_draw=host.linear is not None and not each)
    notes += reach_notes(metric, weights, widest)
    factor = host.small_sample_factor if debiased else 1.0
    reference = Reference.student(host.df_resid if debiased else math.inf)
    if bootstrap is not None and host.linear is not None and reps is not None:
        drawn = draw(host.linear, sandwich, scheme, reps, run)
        reference = drawn.transformed(np.eye(len(cov)), factor)
        options["reps"] = reps
        notes.append(
            f"Tests and intervals use {reps} draws of the {bootstrap} bootstrap."
        )
    options |= {"bandwidth": width, "debiased": debiased, "bootstrap": bootstrap}
    details = {
        "Distance": metric.name,
        "Locations": str(metric.size),
        "Kernel": weights.name,
        "Bandwidth": "up to " * each + f"{widest:.4g}",
    }
    if hasattr(results, "n_factors"):
        details["Factors"] = str(results.n_factors)
    return SpatialHACResults(
        results, host, factor * cov, reference, options, details, notes
    )


def _zero_variances(host: Host, cov: Array) -> list[str]:
    """Set to zero, in place, the variances that are only rounding error."""
    zero = cov.diagonal() <= 1e-10 * np.sum(host.influence**2, axis=0)
    if not zero.any():
        return []
    cov[zero], cov[:, zero] = 0, 0
    note = (
        f"The variance of {listing(host.params.index[zero])} is estimated as zero, so "
        "its tests and intervals mean nothing. Try a smaller bandwidth or another "
        "kernel."
    )
    warn(note, InferenceWarning)
    return [note]


def _uncentred_notes(host: Host) -> list[str]:
    """Elements with different bandwidths no longer cancel in a combination."""
    lengths = np.linalg.norm(host.influence, axis=0)
    unit = host.influence[:, lengths > 0] / lengths[lengths > 0]
    if np.linalg.eigvalsh(unit.T @ unit).min(initial=1) > _LEAST_EIGENVALUE:
        return []
    note = (
        "Some estimates are highly correlated, so under bandwidth='each' tests of "
        "their combinations can be far off. Centre the regressors, or use 'auto'."
    )
    warn(note, InferenceWarning)
    return [note]


def _width_notes(sandwich: PlaceWeights, can_draw: bool) -> list[str]:
    shares = np.bincount(sandwich.places)[:, None] / len(sandwich.places)
    mean_weight = float(np.vdot(shares, sandwich.across(shares)))
    if mean_weight <= _WIDE_KERNEL:
        return []
    advice = " bootstrap='wild' allows for that." * can_draw
    return [
        f"The mean kernel weight is {mean_weight:.2f}. So wide a kernel leaves the "
        f"standard errors noisy and too small.{advice}"
    ]
