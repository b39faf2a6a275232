"""What the results of every panel model share: summaries, tables and saving."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import pandas as pd

from ifepanel._core.checks import check_probability
from ifepanel._core.typing import Array
from ifepanel._results.inference import InferenceResults
from ifepanel._results.maketables_protocol import MaketablesProtocol, claim_maketables
from ifepanel._results.saving import PathOrFile, Saveable, dump, load
from ifepanel._results.summary import Contents, Summary, Summary2


class PanelResults(Saveable, InferenceResults, MaketablesProtocol):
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
        "cov_type",
        "cov_kwds",
        "bias_correction",
        "included_effects",
        "notes",
        "_cov",
        "_references",
        "_details",
    )
    _SAVED_ROWS: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        model: Any,
        params: Array,
        params_uncorrected: Array,
        cov: Array,
        *,
        references: list[tuple[float, float]],
        nobs: int,
        df_model: int,
        df_resid: int,
        converged: bool,
        cov_type: str,
        cov_kwds: dict[str, Any],
        bias_correction: tuple[str, ...],
        included_effects: list[str],
        details: dict[str, str],
        notes: Sequence[str],
    ) -> None:
        self.model = model
        self.params = pd.Series(params, pd.Index(model.exog_names), dtype=float)
        self.params_uncorrected = self._labelled(params_uncorrected)
        self.nobs, self.df_model, self.df_resid = nobs, df_model, df_resid
        self.converged, self.cov_type, self.cov_kwds = converged, cov_type, cov_kwds
        self.bias_correction, self.included_effects = bias_correction, included_effects
        self.notes = list(notes)
        self._cov, self._references, self._details = cov, references, details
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

    @property
    def n_entities(self) -> int:
        """The number of entities in the fit."""
        return len(self.model._rows.index.entities)

    @property
    def n_periods(self) -> int:
        """The number of periods in the fit."""
        return len(self.model._rows.index.periods)

    def _facts(self) -> tuple[dict[str, str], dict[str, str]]:
        """The two columns at the head of the summary: the model, and the method."""
        model = {
            "Dep. Variable": self.model.endog_names,
            "No. Observations": str(self.nobs),
            "Entities (N)": str(self.n_entities),
            "Periods (T)": str(self.n_periods),
            "Effects": ", ".join(self.included_effects) or "None",
        }
        method = {
            "Covariance": self.cov_type,
            "Bias correction": " + ".join(self.bias_correction) or "None",
        }
        return model, method | self._details

    def _contents(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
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
        title = title or self._title
        return Contents(title, model, method, table, self.notes, float_format)

    @property
    def summary(self) -> Summary:
        """The summary, also callable as ``summary(yname, xname, title, alpha)``."""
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
        contents = self._contents(yname, xname, title, alpha, float_format)
        names = {"coef": "Coef.", "std err": "Std.Err.", "uncorrected": "Uncorrected"}
        table = contents.coefficients.rename(columns=names)
        return Summary2(replace(contents, coefficients=table))

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()

    def _need_data(self, action: str) -> None:
        self.model._need_data(action)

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
        model = self.model._without_data()
        self.__dict__.clear()
        self.__dict__.update(
            kept, **dict.fromkeys(self._SAVED_ROWS), model=model, _cache={}
        )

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

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def _to_state(self) -> dict[str, Any]:
        names = ("model", *self._SAVED, *self._SAVED_ROWS)
        return {name: getattr(self, name) for name in names}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        result = object.__new__(cls)
        result.__dict__.update(state, _cache={})
        return result


def _is_bulky(value: Any) -> bool:
    """Matrices and per-row inputs among the options."""
    return bool(getattr(value, "ndim", 0) and value.size > 1000)
