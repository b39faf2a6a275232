"""Kim and Sun's panel HAC: a kernel in space times a kernel in time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ifepanel._core.checks import check_flag, choose
from ifepanel._core.linalg import combine
from ifepanel._core.options import refuse_without
from ifepanel._core.scores import Scores
from ifepanel._core.typing import Array
from ifepanel._covariance.base import Estimate, ScoreCovariance
from ifepanel._covariance.context import Context
from ifepanel._covariance.fixed_smoothing import FixedSmoothing, mean_weight, squared
from ifepanel._covariance.plugin.lattice import Lattice
from ifepanel._covariance.plugin.models import (
    PANEL_MODELS,
    SERIAL_MODEL,
    SPATIAL_MODELS,
)
from ifepanel._covariance.plugin.rule import (
    ROOK_NEIGHBOURS,
    Bandwidths,
    Neighbourhood,
    choose_bandwidths,
    describe_rule,
    read_bandwidth,
    read_neighbor_distance,
)
from ifepanel._covariance.sandwich import repair, weighted_products
from ifepanel._covariance.weights import metric_for
from ifepanel._space.kernels import Kernel, KernelLike, get_kernel
from ifepanel._space.metrics import Metric
from ifepanel._space.smoothers import (
    Smoother,
    across_places,
    check_informative,
    definite,
    over_periods,
    reach_notes,
    spread_total,
)

_DEFAULT_MODEL = "time-space-simultaneous"
_NEARLY_ONE = 0.99
_MOST_DENSE = 4000


@dataclass(frozen=True, kw_only=True)
class PanelHAC(ScoreCovariance):
    """``"phac"``: Kim (2011), chapter 1, equation 1.4.

    The middle matrix sums K(d_ij / d_n) K(abs(t - s) / d_T) V_it V_js' over all pairs
    of cells, where V_it is the score.

    Parameters
    ----------
    distance : "correlation", DataFrame or distance object
        A square frame labelled by entity, or one of :mod:`ifepanel.distance`.
    bandwidth, time_bandwidth : float or "auto"
        d_n in the units of ``distance``, and d_T in periods. "auto" is the plug-in
        rule (1.23), or (1.15) for the rectangular kernel. ``bandwidth=np.inf`` is
        Driscoll and Kraay's estimator, with rule (1.28). ``time_bandwidth=np.inf``
        sums each entity over time first, with rule (1.29); together with
        ``bandwidth=0`` it clusters by entity.
    kernel : str or callable
        "rectangular", "bartlett", "parzen", "tukey-hanning", or a function of
        distance / bandwidth. It serves in both dimensions.
    fixed_b : bool
        Use the fixed-smoothing F approximation of Theorem 6 in tests and intervals.
        It leaves the standard errors as they are.
    plugin_model : str
        The model that approximates the scores in the plug-in rule:
        "space-recursive" (1.16), "time-space-recursive" (1.17),
        "time-space-simultaneous" (1.18) or "time-space-dynamic" (1.19).
    neighbor_distance : float, optional
        Entities this close are contiguous in that model. The default gives nine
        entities in ten at least three neighbours.
    restriction : str or array, optional
        Tune for these coefficients or combinations of them, not for all the slopes.
    lattice : (int, int), optional
        The sides of a lattice with unit spacing that the entities fill. The closed
        forms (1.24) to (1.29) and Theorem 6 as printed then replace counting pairs.
    lattice_rule : {"text", "tables"}
        "tables" averages the spatial kernel along a line, for a constant of 0.270
        where the text has 0.092. It is a guess about the code behind the thesis.

    Examples
    --------
    >>> from ifepanel import PanelIFE, distance, simulate
    >>> data = simulate.kim_panel(49, 15, theta=0.3, serial=0.3, rng=0).data
    >>> model = PanelIFE.from_formula(
    ...     "y ~ x + EntityEffects + TimeEffects", data, n_factors=0
    ... )
    >>> result = model.fit("phac", distance=distance.euclidean(["row", "column"]))
    >>> result.cov_kwds["neighbor_distance"], result.use_t
    (1.0, True)
    """

    description = (
        "Standard errors allow for dependence in space and in time (Kim 2011, ch. 1)."
    )
    auto_correction = ("shac", "serial")

    distance: Any = "correlation"
    bandwidth: float | str | None = "auto"
    time_bandwidth: float | str | None = "auto"
    kernel: KernelLike = "parzen"
    fixed_b: bool = True
    plugin_model: str = _DEFAULT_MODEL
    neighbor_distance: float | None = None
    restriction: Any = None
    lattice: Any = None
    lattice_rule: str = "text"

    def _ignores_serial(self, scores: Scores) -> bool:
        return self.time_bandwidth == 0

    @property
    def _needs_grid(self) -> bool:
        return True

    def estimate(self, fit: Scores, context: Context) -> Estimate:
        metric, kernel = metric_for(fit, self.distance), get_kernel(self.kernel)
        fixed_b = check_flag("fixed_b", self.fixed_b)
        influence, lattice = fit.influence(), None
        if self.lattice is not None:
            lattice = Lattice.read(self.lattice, self.lattice_rule, metric, kernel)
        elif self.lattice_rule != "text":
            refuse_without("lattice", lattice_rule=self.lattice_rule)
        tested = context._tested if self.restriction is None else self.restriction
        widths, options, notes = self._bandwidths(
            fit, metric, kernel, influence, tested, lattice
        )
        smoothers = _smoothers(fit, metric, kernel, widths)
        cov = weighted_products(influence, *smoothers)
        automatic = read_bandwidth("bandwidth", self.bandwidth) is None
        if (
            automatic
            and lattice is None
            and (cov.diagonal()[fit._slopes] < 0).any()
            and metric.size <= _MOST_DENSE
        ):
            cov = weighted_products(
                influence, definite(smoothers[0], metric.size), smoothers[1]
            )
            notes.append(
                "The kernel gave a negative variance, so its weights between entities "
                "were replaced by the nearest positive semi-definite ones."
            )
        cov, repairs = repair(fit, cov)
        notes += reach_notes(metric, kernel, widths.space)
        reference = None
        if fixed_b and lattice is not None:
            reference = lattice.fixed_smoothing(kernel, *widths, fit.shape[1])
        elif fixed_b:
            reference = FixedSmoothing(
                mean_weight(fit.observed, *smoothers),
                mean_weight(
                    fit.observed,
                    *_smoothers(fit, metric, squared(kernel), widths),
                ),
            )
        if reference is not None:
            notes.append(reference.describe())
        details = {
            "Distance": metric.name,
            "Kernel": kernel.name,
            "Bandwidth": f"{widths.space:.4g}",
            "Time bandwidth": f"{widths.time:.4g}",
        }
        return Estimate(
            cov,
            options | {"bandwidth": widths.space, "time_bandwidth": widths.time},
            details,
            (*notes, *repairs),
            reference,
            self._for_corrections(fit, widths, *smoothers),
        )

    def _bandwidths(
        self,
        scores: Scores,
        metric: Metric,
        kernel: Kernel,
        influence: Array,
        tested: Array,
        lattice: Lattice | None,
    ) -> tuple[Bandwidths, dict[str, Any], list[str]]:
        space = read_bandwidth("bandwidth", self.bandwidth)
        check_informative(metric, space)
        time = read_bandwidth("time_bandwidth", self.time_bandwidth)
        threshold = read_neighbor_distance(self.neighbor_distance)
        model = choose("plugin_model", self.plugin_model, PANEL_MODELS)
        unused = ["plugin_model"] * (self.plugin_model != _DEFAULT_MODEL)
        places = None
        if space is not None and (time is not None or space in (0, math.inf)):
            model = SERIAL_MODEL
            unused += ["neighbor_distance"] * (threshold is not None)
        else:
            places = Neighbourhood(metric, ROOK_NEIGHBOURS, threshold)
            if time in (0, math.inf):
                model = SPATIAL_MODELS["ar"]
            else:
                unused = []
        notes = [f"With these bandwidths {name} plays no part." for name in unused]
        if space is not None and time is not None:
            return Bandwidths(space, time), {}, notes
        widths = choose_bandwidths(
            combine(tested, influence),
            _calendar(scores, time),
            places,
            kernel,
            model,
            bandwidth=space,
            time_bandwidth=time,
            lattice=lattice,
        )
        chosen = "the bandwidth in " + ("space" if space is None else "time")
        chosen = "both bandwidths" if space is None and time is None else chosen
        options = {} if places is None else {"neighbor_distance": places.threshold}
        return widths, options, [describe_rule(chosen, model, places, kernel), *notes]

    def _for_corrections(
        self,
        scores: Scores,
        widths: Bandwidths,
        across: Smoother,
        over_time: Smoother,
    ) -> dict[str, dict[str, Any]]:
        """The kernel and bandwidths, unless they give every pair full weight.

        Residuals are orthogonal to loadings and factors, so such weights estimate
        any bias as zero. The correction then chooses its own bandwidth.
        """
        tuning: dict[str, dict[str, Any]] = {
            "shac": {"bias_kernel": self.kernel},
            "serial": {"bias_kernel": self.kernel},
            "refined": {},
        }
        n_entities, n_periods = scores.shape

        def informative(smoother: Smoother, size: int) -> bool:
            weight = mean_weight(np.ones((size, 1)), smoother, None)
            return not scores.n_factors or weight < _NEARLY_ONE

        if informative(across, n_entities):
            tuning["shac"]["bias_bandwidth"] = widths.space
        if informative(over_time, n_periods):
            tuning["serial"]["time_bandwidth"] = widths.time
            tuning["refined"]["time_bandwidth"] = widths.time
        return tuning


def _calendar(scores: Scores, time_bandwidth: float | None) -> Array:
    if time_bandwidth in (0, math.inf):
        return np.arange(scores.shape[1])
    return scores._cells.calendar("The kernel in time of cov_type='phac'")


def _smoothers(
    scores: Scores, metric: Metric, kernel: Kernel, widths: Bandwidths
) -> tuple[Smoother, Smoother]:
    across = across_places(metric, kernel, widths.space)
    if widths.time == math.inf:
        return across, spread_total
    return across, over_periods(_calendar(scores, widths.time), kernel, widths.time)
