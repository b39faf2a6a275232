"""Average effects of a probit or logit: where they are taken, and their table."""

import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._base.results import PanelResults, Report
from ifepanel._core.checks import check_flag, choose, listing, suggestion
from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.panel import BinaryPanel
from ifepanel._estimators.nonlinear.targets import Average, AverageEffects
from ifepanel._estimators.nonlinear.total_effects import TotalEffects, contrasts_of

# Summing in sorted order keeps the mean the same for any order of the rows.
_CENTERS: dict[str, Callable[[Array], Any] | None] = {
    "overall": None,
    "mean": lambda column: np.sort(column).mean(),
    "median": np.median,
    "zero": lambda column: 0.0,
}


def averaged_rows(panel: BinaryPanel) -> Array:
    """The rows of the entities that are seen more than once."""
    index = panel.rows.index
    return np.asarray(index.cells.entity_counts[index.entity_codes] > 1)


def average_effects(
    panel: BinaryPanel, at: str, atexog: Any, dummy: bool
) -> tuple[Average, list[str], list[str]]:
    """The averages that ``get_margeff``'s arguments ask for, with names and notes."""
    sample, rows = panel.sample, panel.rows
    center, dummy = choose("at", at, _CENTERS), check_flag("dummy", dummy)
    given = _read_atexog(atexog, rows.x_names)
    counts = rows.index.cells.entity_counts
    repeated = averaged_rows(panel)
    if center is None:
        values, weights = given, np.full(len(sample.sign), 1 / repeated.sum())
    else:
        values = {
            k: center(column[repeated]) for k, column in enumerate(rows.x)
        } | given
        weights = sample.spread(1 / sample.counts) / np.sum(counts > 1)
    points = sample.exog.copy() if values else sample.exog
    for position, value in values.items():
        points[:, sample.n_dummies + position] = value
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
    target = AverageEffects(sample, panel.link, weights, points, binary & dummy)
    return target, rows.x_names, notes + _sample_notes(panel)


def total_effects(
    panel: BinaryPanel, at: str, atexog: Any, dummy: bool, namespace: Any
) -> tuple[Average, list[str], list[str]]:
    """The same for the data's variables."""
    if choose("at", at, _CENTERS) is not None or atexog is not None:
        raise ValueError(
            "total=True averages over the rows as they are. Leave out at and atexog."
        )
    contrasts, notes = contrasts_of(panel, check_flag("dummy", dummy), namespace)
    weights = np.full(len(panel.sample.sign), 1 / averaged_rows(panel).sum())
    target = TotalEffects(panel.sample, panel.link, weights, [*contrasts.values()])
    notes.insert(0, "Each variable moves in every term that it enters.")
    return target, list(contrasts), notes + _sample_notes(panel)


def _sample_notes(panel: BinaryPanel) -> list[str]:
    notes, counts = [], panel.rows.index.cells.entity_counts
    if once := int(np.sum(counts == 1)):
        notes.append(
            f"{once} entities that are seen once tell nothing, and are left out."
        )
    if unvarying := int((~panel.varies).sum()) - once:
        notes.append(f"{unvarying} entities whose outcome never varies count as zero.")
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


class PanelMargins(PanelResults[BinaryPanel], kind="PanelMargins"):
    """Average effects on the probability of a one, from ``get_margeff``.

    It has the attributes of statsmodels' marginal effects, and also serves wherever
    a result does: ``params``, ``bse``, tests, ``compare`` and ``save``. Standard
    errors treat the sample's regressors and entity effects as given.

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
        panel: BinaryPanel,
        report: Report,
        simulation_error: Array | None,
        options: dict[str, Any],
    ) -> None:
        super().__init__(model, panel, report)
        self._title = f"Panel {panel.link.name.title()} Average Marginal Effects"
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
