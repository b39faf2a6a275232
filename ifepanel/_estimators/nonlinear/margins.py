"""Average effects in a likelihood: where they are taken, and their table."""

import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._base.results import PanelResults, Report
from ifepanel._core.checks import check_flag, choose, listing, suggestion
from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.panel import LikelihoodPanel
from ifepanel._estimators.nonlinear.targets import Average, AverageEffects
from ifepanel._estimators.nonlinear.total_effects import TotalEffects, contrasts_of


def _mean(column: Array, weights: Array | None) -> Any:
    # Summing in sorted order keeps the mean the same for any order of the rows.
    order = np.argsort(column)
    return np.average(
        column[order], weights=None if weights is None else weights[order]
    )


def _median(column: Array, weights: Array | None) -> Any:
    if weights is None:
        return np.median(column)
    order = np.argsort(column)
    return column[order][np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]


_CENTERS: dict[str, Callable[[Array, Array | None], Any] | None] = {
    "overall": None,
    "mean": _mean,
    "median": _median,
    "zero": lambda column, weights: 0.0,
}


def averaged_rows(panel: LikelihoodPanel) -> Array:
    """All rows but the binary outcome of an entity that is seen once."""
    index = panel.rows.index
    repeated = index.cells.entity_counts[index.entity_codes] > 1
    return np.asarray(repeated | (panel.family.largest > 1))


def _shares(panel: LikelihoodPanel, by_entity: bool) -> Array:
    """The sample's part of the weights of an average over rows, or over entities."""
    rows, shares = panel.rows, 1.0 * averaged_rows(panel)
    if by_entity:
        shares /= rows.index.cells.entity_counts[rows.index.entity_codes]
    shares *= 1 if rows.relative_weights is None else rows.relative_weights
    return np.asarray(shares[panel.positions] / math.fsum(shares))


def average_effects(
    panel: LikelihoodPanel, at: str, atexog: Any, dummy: bool
) -> tuple[Average, list[str], list[str]]:
    """The averages that ``get_margeff``'s arguments ask for, with names and notes."""
    sample, rows = panel.sample, panel.rows
    center, dummy = choose("at", at, _CENTERS), check_flag("dummy", dummy)
    given = _read_atexog(atexog, rows.x_names)
    values, weights = given, _shares(panel, by_entity=center is not None)
    if center is not None:
        kept = averaged_rows(panel)
        own = None if rows.relative_weights is None else rows.relative_weights[kept]
        values = {k: center(x[kept], own) for k, x in enumerate(rows.x)} | given
    points = sample.exog.copy() if values else sample.exog
    for position, value in values.items():
        points[:, position] = value
    binary = ((rows.x == 0) | (rows.x == 1)).all(axis=1)

    notes = []
    if given:
        fixed = ", ".join(f"{rows.x_names[k]} = {v:g}" for k, v in given.items())
        notes.append(f"Evaluated at {fixed}.")
    if binary.any():
        names = listing(np.array(rows.x_names)[binary])
        notes.append(
            f"{names}: the change from 0 to 1."
            if dummy
            else f"{names}: binary, but shown as a derivative. Pass dummy=True for "
            "the change from 0 to 1."
        )
    if len(rows.x) > 1:
        notes.append(
            "Each column moves alone: its powers, its interactions and the other "
            "levels of its category stay fixed. With total=True they move with it."
        )
    target = AverageEffects(sample, weights, points, binary & dummy)
    return target, rows.x_names, notes + _sample_notes(panel)


def total_effects(
    panel: LikelihoodPanel, at: str, atexog: Any, dummy: bool, namespace: Any
) -> tuple[Average, list[str], list[str]]:
    """The same for the data's variables."""
    if choose("at", at, _CENTERS) is not None or atexog is not None:
        raise ValueError(
            "total=True averages over the rows as they are. Leave out at and atexog."
        )
    contrasts, notes = contrasts_of(panel, check_flag("dummy", dummy), namespace)
    weights = _shares(panel, by_entity=False)
    target = TotalEffects(panel.sample, weights, [*contrasts.values()])
    notes.insert(0, "Each variable moves in every term that it enters.")
    return target, list(contrasts), notes + _sample_notes(panel)


def _sample_notes(panel: LikelihoodPanel) -> list[str]:
    notes = []
    if once := int(np.sum(~averaged_rows(panel))):
        notes.append(
            f"{once} entities that are seen once tell nothing, and are left out."
        )
    if unvarying := panel.sample.shape[0] - panel.sample.effects.n_entities - once:
        notes.append(f"{unvarying} entities {panel.unvarying} count as zero.")
    return notes


def _read_atexog(given: Any, names: list[str]) -> dict[int, float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(
            "atexog must map regressors' names or positions to values, as in "
            f"{{{names[0]!r}: 1.5}}; got {type(given).__name__}."
        )
    positions: dict[Any, int] = {k: k for k in range(len(names))}
    positions |= {name: k for k, name in enumerate(names)}
    values = {}
    for key, value in given.items():
        if not isinstance(key, str | Integral) or key not in positions:
            raise ValueError(
                f"atexog names {key!r}, which is not a regressor."
                f"{suggestion(key, names)} The regressors are {listing(names, 12)}."
            )
        if not isinstance(value, Real) or not math.isfinite(value):
            raise ValueError(
                f"atexog needs a finite number for {key!r}; got {value!r}."
            )
        if positions[key] in values:
            raise ValueError(f"atexog sets {names[positions[key]]!r} twice.")
        values[positions[key]] = float(value)
    return values


class PanelMargins(PanelResults[LikelihoodPanel], kind="PanelMargins"):
    """Average effects on the probability or the mean count, from ``get_margeff``.

    It has the attributes of statsmodels' marginal effects, and also serves wherever
    a result does: ``params``, ``bse``, tests, ``compare`` and ``save``. Standard
    errors treat the sample's regressors and effects as given.

    Attributes
    ----------
    margeff, margeff_se, margeff_cov : ndarray
        The bias-corrected effects, their standard errors and their covariance.
    params, params_uncorrected, bias, bse : Series
        The same with labels, and before the correction.
    simulation_error : Series or None
        The standard deviation that ``params`` has across seeds of the bootstrap.
    margeff_options : dict
        The arguments of ``get_margeff``.
    nobs, n_entities, n_periods : int
        What is averaged over, which includes entities whose outcome never varies.

    Examples
    --------
    >>> from ifepanel import PanelLogit, simulate
    >>> data = simulate.kim_binary(100, 8, link="logit", rng=0).data
    >>> margins = PanelLogit(data["y"], data[["x"]]).fit("analytical").get_margeff()
    >>> margins.summary_frame().columns[:3].tolist()
    ['dy/dx', 'Std. Err.', 'z']
    """

    _usual_method = "ml"
    _SAVED = (*PanelResults._SAVED, "simulation_error", "_title", "margeff_options")

    def __init__(
        self,
        model: Any,
        panel: LikelihoodPanel,
        report: Report,
        simulation_error: Array | None,
        options: dict[str, Any],
    ) -> None:
        super().__init__(model, panel, report)
        self._title = f"Panel {panel.family.name.title()} Average Marginal Effects"
        self.simulation_error = (
            None if simulation_error is None else self._labelled(simulation_error)
        )
        self.margeff_options = options

    @property
    def _terms(self) -> dict[str, list[str]]:
        if not self.margeff_options.get("total"):
            return super()._terms
        variables: dict[str, list[str]] = {}
        for name in self.params.index:
            variables.setdefault(name.partition("[T.")[0], []).append(name)
        return variables

    @property
    def margeff(self) -> Array:
        """``params`` as an array."""
        return np.array(self.params)

    @property
    def margeff_se(self) -> Array:
        """``bse`` as an array."""
        return np.array(self.bse)

    @property
    def margeff_cov(self) -> Array:
        """``cov`` as an array."""
        return self._cov.copy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their tests and intervals, under statsmodels' headings."""
        intervals = self.conf_int(alpha)
        return pd.DataFrame(
            {
                "dy/dx": self.params,
                "Std. Err.": self.bse,
                "z": self.tvalues,
                "Pr(>|z|)": self.pvalues,
                "Conf. Int. Low": intervals[0],
                "Cont. Int. Hi.": intervals[1],
            }
        )

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """Not available: predict from the fit."""
        raise TypeError("Average effects do not predict. Call predict on the fit.")

    def get_robustcov_results(self, *args: Any, **kwargs: Any) -> Any:
        """Not available: change the covariance of the fit."""
        raise TypeError("Call get_robustcov_results on the fit, and then get_margeff.")

    def _facts(self) -> tuple[dict[str, str], dict[str, str]]:
        model, method = super()._facts()
        model["At"] = self.margeff_options["at"]
        method["Covariance"] = "delta method"
        return model, method
