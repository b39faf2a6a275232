"""What all results share: summaries, tables and saving."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Self

import numpy as np
import pandas as pd

from ifepanel._base.diagnostics.results import ResidualTests
from ifepanel._base.inference import InferenceResults
from ifepanel._base.method import Estimation
from ifepanel._base.panel import P, holding
from ifepanel._base.saving import PathOrFile, Saveable, dump, load
from ifepanel._core.checks import check_probability, choose, listing
from ifepanel._core.typing import Array
from ifepanel._covariance.reference import Reference
from ifepanel._report.maketables_protocol import MaketablesProtocol, claim_maketables
from ifepanel._report.summary import Contents, Summary, Summary2
from ifepanel._resampling.runner import EarlierSeed

_SLIM = ("Dep. Variable", "No. Observations", "R-squared", "Method", "Covariance")


@dataclass(frozen=True, eq=False, kw_only=True)
class Report:
    """What every result reports, in the user's coordinates.

    ``kept_arguments`` are those that stay when it is asked for another covariance.
    ``later_notes`` runs checks whose cost can wait until the notes are read.
    """

    names: list[str]
    params: Array
    uncorrected: Array
    cov: Array
    reference: Reference
    nobs: int
    df_model: int
    df_resid: int
    converged: bool
    method: str
    cov_type: str
    cov_kwds: dict[str, Any]
    bias_correction: tuple[str, ...]
    included_effects: list[str]
    details: dict[str, str]
    notes: Sequence[str]
    seed: int | None = None
    kept_arguments: dict[str, Any] = field(default_factory=dict)
    later_notes: Callable[[], list[str]] = list


@dataclass(frozen=True, eq=False)
class Outcome:
    """A finished call of ``fit``; the covariance was scaled by nobs / ``divisor``."""

    report: Report
    estimation: Estimation
    divisor: int
    attributes: dict[str, Any]


class ReportedResults(Saveable, InferenceResults, MaketablesProtocol):
    """A subclass lists its attributes, plain or cached, in the two tuples below.

    Saving computes them all, so that a loaded result never depends on how a later
    release would compute them. ``remove_data`` sets the per-row ones to None.
    """

    _title: str
    _SAVED: ClassVar[tuple[str, ...]] = (
        "params",
        "params_uncorrected",
        "nobs",
        "df_model",
        "df_resid",
        "converged",
        "method",
        "cov_type",
        "cov_kwds",
        "bias_correction",
        "included_effects",
        "notes",
        "_cov",
        "_reference",
        "_details",
    )
    _SAVED_ROWS: ClassVar[tuple[str, ...]] = ()

    def __init__(self, model: Any, report: Report) -> None:
        self.model = model
        self.params = pd.Series(
            report.params,
            pd.Index(report.names),
            dtype=float,
            name="parameter",
            copy=True,
        )
        self.params_uncorrected = self._labelled(report.uncorrected.copy())
        self.nobs, self.converged = report.nobs, report.converged
        self.df_model, self.df_resid = report.df_model, report.df_resid
        self.included_effects = report.included_effects
        self._notes, self._later_notes = list(report.notes), report.later_notes
        self.method, self.bias_correction = report.method, report.bias_correction
        self.cov_type, self.cov_kwds = report.cov_type, report.cov_kwds
        self._cov, self._reference = report.cov, report.reference
        self._details = report.details
        self._cache: dict[str, Any] = {}

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        # Looking at bse is the first thing that maketables does with a result.
        claim_maketables()
        return super().bse

    @property
    def bias(self) -> pd.Series:
        """``params_uncorrected`` less ``params``."""
        return self.params_uncorrected - self.params

    def _facts(self) -> tuple[dict[str, str], dict[str, str]]:
        """The two columns at the head of the summary: the model, and the method."""
        raise NotImplementedError

    def _contents(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
        float_format: str | None = None,
    ) -> Contents:
        alpha, letter = check_probability("alpha", alpha), "t" if self.use_t else "z"
        intervals = self.conf_int(alpha)
        table = pd.DataFrame(
            {
                "coef": self.params,
                "std err": self.bse,
                letter: self.tvalues,
                f"P>|{letter}|": self.pvalues,
                f"[{alpha / 2:g}": intervals[0],
                f"{1 - alpha / 2:g}]": intervals[1],
            }
        )
        if not self.params.equals(self.params_uncorrected):
            table["uncorrected"] = self.params_uncorrected
        if xname is not None:
            if len(xname) != len(table):
                raise ValueError(f"xname needs {len(table)} names; got {len(xname)}.")
            table.index = list(xname)
        model, method = self._facts()
        model |= {"Dep. Variable": yname} if yname else {}
        if slim:
            model, method = (
                {k: v for k, v in side.items() if k in _SLIM}
                for side in (model, method)
            )
        title = title or self._title
        return Contents(title, model, method, table, self.notes, float_format)

    @property
    def summary(self) -> Summary:
        """The summary; callable as ``summary(yname, xname, title, alpha, slim)``."""
        return Summary(self._contents)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """The summary whose ``tables`` are DataFrames."""
        contents = self._contents(yname, xname, title, alpha, False, float_format)
        names = {"coef": "Coef.", "std err": "Std.Err.", "uncorrected": "Uncorrected"}
        table = contents.coefficients.rename(columns=names)
        return Summary2(replace(contents, coefficients=table))

    @cached_property
    def notes(self) -> list[str]:
        """The notes under the summary."""
        return [*self._notes, *self._later_notes()]

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()

    def remove_data(self) -> None:
        """Free everything that has one value for each row.

        Summaries, tests, tables and predictions on new data still work. The model,
        and other results of it, keep their data.
        """
        kept = {name: getattr(self, name) for name in self._SAVED}
        kept["cov_kwds"] = {
            name: "<removed>" if _is_bulky(value) else value
            for name, value in self.cov_kwds.items()
        }
        kept |= dict.fromkeys(self._SAVED_ROWS) | self._without_data()
        self.__dict__.clear()
        self.__dict__.update(kept, _cache={})

    def _without_data(self) -> dict[str, Any]:
        """The attributes that stand in for those which hold the data."""
        return {"model": self.model}

    def save(self, fname: PathOrFile, remove_data: bool = False) -> None:
        """Write the result to a file, without its data if asked; it is not changed."""
        saved = self
        if remove_data:
            saved = copy.copy(self)
            saved.remove_data()
        dump(saved, fname)

    @classmethod
    def load(cls, fname: PathOrFile) -> Any:
        """The same as :func:`ifepanel.load`."""
        return load(fname)

    def _to_state(self) -> dict[str, Any]:
        names = ("model", *self._SAVED, *self._SAVED_ROWS)
        return {name: getattr(self, name) for name in names}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        result = object.__new__(cls)
        result.__dict__.update(state, _cache={})
        return result


class PanelResults(ReportedResults, ResidualTests[P], Generic[P]):
    """The results of one of our own models."""

    # The method that the summary does not name.
    _usual_method: ClassVar[str] = ""
    _SAVED = (*ReportedResults._SAVED, "_panel", "_seed", "_kept_arguments")

    def __init__(self, model: Any, panel: P, report: Report) -> None:
        super().__init__(model, report)
        self._panel, self._seed = panel, report.seed
        self._kept_arguments = report.kept_arguments

    @property
    def _terms(self) -> dict[str, list[str]]:
        return self._panel.rows.terms

    @property
    def _level_names(self) -> tuple[Any, Any]:
        index = self._panel.rows.index
        return index.entities.name, index.periods.name

    def _level_rows(self, term: str) -> tuple[list[Any], Array]:
        coding, names = self._panel.rows.coding, list(self.params.index)
        categorical = {} if coding is None else coding.categorical_terms()
        levels, contrast, columns = choose("categorical term", term, categorical)
        if dropped := [name for name in columns if name not in names]:
            raise ValueError(
                f"{listing(dropped)} was dropped, so levels cannot be compared."
            )
        return levels, contrast @ np.eye(len(names))[[names.index(c) for c in columns]]

    @property
    def _method_label(self) -> str:
        """The method, as a table of several models names it."""
        return self.method

    def _by_row(self, values: Array, name: str) -> pd.Series:
        """Values on the user's own index, and in the user's order."""
        return pd.Series(values, self._panel.rows.index.row_labels, name=name)

    @property
    def n_entities(self) -> int:
        """The number of entities in the fit."""
        return len(self._panel.rows.index.entities)

    @property
    def n_periods(self) -> int:
        """The number of periods in the fit."""
        return len(self._panel.rows.index.periods)

    def _facts(self) -> tuple[dict[str, str], dict[str, str]]:
        model = {
            "Dep. Variable": self.model.endog_names,
            "No. Observations": str(self.nobs),
            "Entities (N)": str(self.n_entities),
            "Periods (T)": str(self.n_periods),
            "Effects": ", ".join(self.included_effects) or "None",
        }
        implied = self.method in (self._usual_method, self.cov_type)
        method = {} if implied else {"Method": self.method}
        method |= {
            "Covariance": self.cov_type,
            "Bias correction": " + ".join(self.bias_correction) or "None",
        }
        return model, method | self._details

    def get_robustcov_results(
        self,
        cov_type: Any = None,
        cov_kwds: dict[str, Any] | None = None,
        **options: Any,
    ) -> Self:
        """A new result under another covariance, with the same method and seed.

        Takes the arguments of the model's ``fit``. So under least squares, whose fit is
        reused, the bias correction is the new type's own unless ``bias_correction``
        says otherwise. :class:`PanelCCE` keeps its jackknife.
        """
        self._panel.need_data("get_robustcov_results")
        kept = self._arguments_beside(options)
        kept = {k: v for k, v in kept.items() if k not in (cov_kwds or ())}
        result: Self = self.model.fit(
            cov_type=cov_type, cov_kwds=cov_kwds, **kept | options
        )
        return result

    def _arguments_beside(self, options: dict[str, Any]) -> dict[str, Any]:
        """The arguments that repeat this fit, as far as ``options`` leave it alone."""
        kept = dict(self._kept_arguments)
        of_method = kept.pop("method", {})
        if "method" not in options:
            kept |= of_method
        return kept | ({} if self._seed is None else {"rng": EarlierSeed(self._seed)})

    def _without_data(self) -> dict[str, Any]:
        panel = self._panel.without_data()
        kept = {k: v for k, v in self._kept_arguments.items() if k != "method"}
        model = holding(self.model, panel)
        return {"model": model, "_panel": panel, "_kept_arguments": kept}


def _is_bulky(value: Any) -> bool:
    """Matrices and per-row inputs among the options."""
    return bool(getattr(value, "ndim", 0) and value.size > 1000)
