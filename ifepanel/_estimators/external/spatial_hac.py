"""Spatial HAC inference for a result fitted by statsmodels or linearmodels."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import (
    check_flag,
    choose,
    listing,
    suggestion,
    warn,
)
from ifepanel._core.linalg import group_sums
from ifepanel._core.options import refuse_without
from ifepanel._core.typing import DEFAULT_SEED, Array, Seed
from ifepanel._covariance.plugin.models import SPATIAL_MODELS
from ifepanel._covariance.plugin.rule import (
    QUEEN_NEIGHBOURS,
    Neighbourhood,
    choose_bandwidths,
    describe_rule,
    read_bandwidth,
    read_neighbor_distance,
)
from ifepanel._covariance.reference import Reference
from ifepanel._covariance.sandwich import REPAIRED
from ifepanel._estimators.external.bootstrap import SCHEMES, draw
from ifepanel._estimators.external.hosts import Host, read_host
from ifepanel._estimators.external.locations import locate_rows
from ifepanel._estimators.external.places import PlaceWeights
from ifepanel._estimators.external.results import SpatialHACResults
from ifepanel._resampling.runner import Run, check_reps
from ifepanel._space.geometry import across_places
from ifepanel._space.kernels import KernelLike, get_kernel
from ifepanel._space.smoothers import reach_notes
from ifepanel.exceptions import InferenceWarning

_DEFAULT_REPS = 999
_WIDE_KERNEL = 0.1


def spatial_hac(
    results: Any,
    distance: Any,
    bandwidth: float | str = "auto",
    kernel: KernelLike = "parzen",
    *,
    entity: Any = None,
    target: str | list[str] | None = None,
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
        Of statsmodels' OLS, WLS, GLM, Logit or Probit, or of linearmodels' PanelOLS
        or IV2SLS. It is not changed.
    distance : DataFrame or distance object
        A square frame, or one of :mod:`ifepanel.distance`, labelled as the model's
        rows are, or by the first level of their index. Rows that the model dropped
        may be present or not. A bare array serves only beside unlabelled data, and
        then has a row for every row supplied.
    bandwidth : float or "auto"
        d_n, in the units of ``distance``. "auto" is the plug-in rule (A.12).
    kernel : str or callable
        "rectangular", "bartlett", "parzen", "tukey-hanning", or a function of
        distance / bandwidth.
    entity : str, Series or array_like, optional
        The label under which each row is found in ``distance``, if not its index.
    target : str or list of str, optional
        The coefficients whose variances the plug-in rule serves. By default, all
        but the intercept.
    plugin_model : {"ar", "ma", "arma"}, optional
        The spatial model that approximates the scores in the plug-in rule, fitted by
        quasi-maximum likelihood. The default is "ar".
    neighbor_distance : float, optional
        Places this close are contiguous in that model. The default gives nine places
        in ten at least five neighbours.
    debiased : bool
        Scale the covariance by nobs / df_resid, and use t and F distributions.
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
    width = read_bandwidth("bandwidth", bandwidth)
    debiased, run = check_flag("debiased", debiased), Run.read(rng, n_jobs, progress)
    options: dict[str, Any] = {"distance": distance, "kernel": kernel}
    if isinstance(distance, pd.DataFrame | np.ndarray):
        options["distance"] = distance.copy()
    if width is not None:
        refuse_without(
            "bandwidth='auto'",
            target=target,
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
                f"The bootstrap is for linear models, not for a {host.name}. Leave "
                "out bootstrap=."
            )
    if host.df_resid <= 0:
        raise ValueError("The model fits every row exactly, so it has no variance.")

    metric, places = locate_rows(host.rows, distance, entity)
    influence = host.scores @ host.bread
    notes = ["Standard errors allow for spatial dependence (Kim 2011, ch. 2)."]
    if width is None:
        options["plugin_model"] = "ar" if plugin_model is None else plugin_model
        model = choose("plugin_model", options["plugin_model"], SPATIAL_MODELS)
        threshold = read_neighbor_distance(neighbor_distance)
        layout, columns = (
            Neighbourhood(metric, QUEEN_NEIGHBOURS, threshold),
            _targets(host, target),
        )
        width = choose_bandwidths(
            group_sums(places, influence[:, columns]).T[:, :, None],
            np.zeros(1),
            layout,
            weights,
            model,
            time_bandwidth=math.inf,
        ).space
        options["target"] = host.params.index[columns].tolist()
        options["neighbor_distance"] = layout.threshold
        notes.append(describe_rule("the bandwidth", model, layout, weights))

    sandwich = PlaceWeights(
        across_places(metric, weights, width), places, host.bread, host.slopes
    )
    cov, indefinite = sandwich.covariance(influence)
    notes += _cautions(host, sandwich, influence, cov, indefinite, bootstrap)
    notes += reach_notes(metric, weights, width)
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
        "Bandwidth": f"{width:.4g}",
    }
    return SpatialHACResults(
        results, host, factor * cov, reference, options, details, notes
    )


def _targets(host: Host, target: Any) -> list[int]:
    names = host.params.index.tolist()
    if target is None:
        return [k for k in range(len(names)) if k != host.constant] or [0]
    wanted = list(target) if np.ndim(target) else [target]
    for name in wanted or [target]:
        if name not in names:
            raise ValueError(
                f"target {name!r} is not a coefficient."
                f"{suggestion(name, map(str, names))} Choose from {listing(names, 12)}."
            )
    return [k for k, name in enumerate(names) if name in wanted]


def _cautions(
    host: Host,
    sandwich: PlaceWeights,
    influence: Array,
    cov: Array,
    indefinite: bool,
    bootstrap: str | None,
) -> list[str]:
    notes = [REPAIRED] if indefinite else []
    zero = cov.diagonal() <= 1e-10 * np.sum(influence**2, axis=0)
    cov[zero], cov[:, zero] = 0, 0
    if zero.any():
        notes.append(
            f"The variance of {listing(host.params.index[zero])} is estimated as zero, "
            "so its tests and intervals mean nothing. Try a smaller bandwidth or "
            "another kernel."
        )
        warn(notes[-1], InferenceWarning)
    shares = np.bincount(sandwich.places)[:, None] / len(influence)
    mean_weight = float(np.vdot(shares, sandwich.across(shares)))
    if mean_weight > _WIDE_KERNEL and bootstrap is None:
        advice = " bootstrap='wild' allows for that." if host.linear else ""
        notes.append(
            f"The mean kernel weight is {mean_weight:.2f}. So wide a kernel leaves the "
            f"standard errors noisy and too small.{advice}"
        )
    return notes
