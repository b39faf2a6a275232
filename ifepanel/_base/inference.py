"""Standard errors, intervals and tests, in statsmodels' manner."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from ifepanel._base.hypotheses import (
    by_name,
    ratio,
    read_restriction,
    t_contrast,
    wald_contrast,
    wald_statistic,
)
from ifepanel._core.checks import check_probability
from ifepanel._core.typing import Array
from ifepanel._covariance.reference import Reference
from ifepanel._report.intervals import Intervals


class InferenceResults(LikelihoodModelResults, ResultsWrapper):  # type: ignore[misc]
    """Labelled estimates and their covariance.

    statsmodels pairs a results object with a wrapper that adds labels, and table
    tools look for one or the other. This class is both.
    """

    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    model: Any
    params: pd.Series
    df_resid: int
    _cov: Array
    _reference: Reference

    @property
    def _results(self) -> "InferenceResults":
        return self

    @property
    def _terms(self) -> dict[str, list[str]]:
        """The coefficients of each term of the formula."""
        raise NotImplementedError

    def _labelled(self, values: Array, name: str | None = None) -> pd.Series:
        return pd.Series(values, self.params.index, name=name)

    @property
    def use_t(self) -> bool:
        """Whether tests use t and F distributions rather than the normal."""
        return math.isfinite(self._reference(1)[1])

    @property
    def df_resid_inference(self) -> float:
        """The denominator degrees of freedom of a t test."""
        return self._reference(1)[1] if self.use_t else self.df_resid

    @property
    def cov_params_default(self) -> Array:
        return self._cov.copy()

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        return self.cov / getattr(self, "scale", 1.0)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of ``params``."""
        return pd.DataFrame(self._cov.copy(), self.params.index, self.params.index)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of ``params``, some of them, or ``r_matrix @ params``."""
        cov = self.cov if cov_p is None else pd.DataFrame(cov_p)
        cov = cov if scale is None else cov * scale / getattr(self, "scale", 1.0)
        if column is not None:
            positional = np.asarray(column).dtype.kind in "iu"
            return (cov.iloc if positional else cov.loc)[column, column]
        if r_matrix is None:
            return cov
        sides = r_matrix, r_matrix if other is None else other
        left, right = (np.asarray(by_name(s, list(self.params.index))) for s in sides)
        return left @ cov.to_numpy() @ right.T

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return self._labelled(np.sqrt(np.maximum(np.diag(self._cov), 0)))

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self._labelled(ratio(self.params.to_numpy(), self.bse.to_numpy()))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        t, errors = self.tvalues.to_numpy(), self.bse.to_numpy()
        return self._labelled(
            self._reference.pvalues(t, np.eye(len(t)), errors), "pvalue"
        )

    @property
    def std_errors(self) -> pd.Series:
        """PanelOLS's name for ``bse``."""
        return self.bse.rename("std_error")

    @property
    def tstats(self) -> pd.Series:
        """PanelOLS's name for ``tvalues``."""
        return self.tvalues.rename("tstat")

    def conf_int(
        self, alpha: float | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Confidence intervals, at 95% by default.

        Give ``alpha`` for statsmodels' columns 0 and 1, or ``level`` for PanelOLS's
        "lower" and "upper". Either pair of names selects a column in both cases.
        """
        if alpha is not None and level is not None:
            raise ValueError("Give alpha or level, not both.")
        if level is not None:
            size = 1 - check_probability("level", level)
        elif (
            size := check_probability("alpha", 0.05 if alpha is None else alpha)
        ) > 0.5:
            raise ValueError(
                f"alpha={alpha} asks for a {1 - size:.0%} interval. For a {size:.0%} "
                f"interval write conf_int(level={alpha}) or conf_int({1 - size:.3g})."
            )
        columns = [0, 1] if level is None else ["lower", "upper"]
        return Intervals(self._interval(size), self.params.index, columns)

    def _interval(self, alpha: float) -> Array:
        errors = self.bse.to_numpy()
        critical = self._reference.critical_values(alpha, np.eye(len(errors)), errors)
        margin = critical * errors
        return np.asarray(self.params.to_numpy()[:, None] + np.outer(margin, [-1, 1]))

    def _restricted(
        self, r_matrix: Any, cov_p: Any
    ) -> tuple[Array, Array, Array, Array]:
        if self.params.empty:
            raise ValueError("The model has no parameters to test. Add a regressor.")
        matrix, null = read_restriction(r_matrix, list(self.params.index))
        if isinstance(cov_p, pd.DataFrame):
            names = list(self.params.index)
            cov_p = by_name(pd.DataFrame(by_name(cov_p, names), cov_p.index).T, names)
        cov = self._cov if cov_p is None else np.asarray(cov_p, dtype=float)
        if cov.shape != self._cov.shape:
            raise ValueError(
                f"cov_p must be a {self._cov.shape} covariance. To test R b = q, pass "
                "the tuple (R, q), or restriction=R, value=q."
            )
        return matrix, matrix @ self.params.to_numpy(), null, matrix @ cov @ matrix.T

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each row of a restriction, such as ``"x1 = x2, x3 = 1"``, by itself."""
        matrix, effect, null, cov = self._restricted(r_matrix, cov_p)
        reference = self._reference
        if cov_p is not None or use_t is not None:
            reference = reference.overridden()
        if use_t is not None and use_t != self.use_t:
            reference = reference.as_student(self.df_resid if use_t else math.inf)
        reference = reference.for_rows(matrix)
        return t_contrast(matrix, effect, null, cov, reference, self.df_resid)

    def f_test(
        self, r_matrix: Any, cov_p: Any = None, invcov: Any = None
    ) -> ContrastResults:
        """The Wald test in F form, with the p-value of ``wald_test``."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test(
        self,
        r_matrix: Any = None,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
        *,
        restriction: Any = None,
        value: Any = None,
        formula: Any = None,
    ) -> ContrastResults:
        """Test all rows of a restriction jointly.

        ``use_f`` chooses between the F and chi-squared forms, and by default follows
        ``use_t``. PanelOLS's keywords ``restriction``, ``value`` and ``formula``, or
        its ``wald_test(R, q)``, give its chi-squared test. ``stat`` and ``pval`` are
        always that test's.
        """
        if (
            value is None
            and r_matrix is not None
            and _is_value(cov_p, len(self.params))
        ):
            restriction, value, r_matrix, cov_p = r_matrix, cov_p, None, None
        given = [form for form in (r_matrix, restriction, formula) if form is not None]
        if len(given) != 1:
            raise ValueError("Give exactly one of r_matrix, restriction and formula.")
        if r_matrix is None and use_f is None:
            use_f = False
        hypothesis = given[0] if value is None else (given[0], np.ravel(value))
        matrix, effect, null, cov = self._restricted(hypothesis, cov_p)
        if invcov is None:
            wald, count = wald_statistic(effect - null, cov)
        else:
            wald, count = float((effect - null) @ invcov @ (effect - null)), len(null)
        reference = self._reference
        if any(override is not None for override in (cov_p, invcov, df_constraints)):
            reference = reference.overridden()
        use_f = self.use_t if use_f is None else use_f
        count = df_constraints or count
        return wald_contrast(wald, count, matrix, cov, reference, use_f)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A joint test for the columns of each term of the formula."""
        terms = self._terms
        tests = [(t, cols) for t, cols in terms.items() if len(cols) > skip_single]
        for part in combine_terms or ():
            columns = [name for t, cols in terms.items() if part in t for name in cols]
            if not columns:
                raise ValueError(f"combine_terms has {part!r}, which is in no term.")
            tests.append((part, columns))
        identity = pd.DataFrame(np.eye(len(self.params)), self.params.index)
        hypotheses = [(term, identity.loc[cols].to_numpy()) for term, cols in tests]
        hypotheses += extra_constraints or []
        rows = []
        for _, hypothesis in hypotheses:
            test = self.wald_test(hypothesis)
            degrees = [test.df_num, test.df_denom] if self.use_t else [test.df_denom]
            rows.append([test.statistic, float(test.pvalue), *degrees])
        columns = ["statistic", "pvalue", "df_constraint"] + ["df_denom"] * self.use_t
        table = pd.DataFrame(rows, [name for name, _ in hypotheses], columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every two levels of a categorical term, as statsmodels does."""
        levels, rows = self._level_rows(term_name)
        labels = (
            [str(level) for level in levels] if factor_labels is None else factor_labels
        )
        if len(labels) != len(levels):
            raise ValueError(
                f"factor_labels needs {len(levels)} names; got {len(labels)}."
            )
        first, second = np.triu_indices(len(levels), 1)
        contrasts = rows[second] - rows[first]
        names = [f"{b}-{a}" for a, b in itertools.combinations(labels, 2)]
        frame = self.t_test(contrasts).summary_frame(xname=names, alpha=alpha)
        pvalues = frame.iloc[:, 3].to_numpy()
        for name in [method] if isinstance(method, str) else method:
            rejected, adjusted = multipletests(pvalues, alpha, name)[:2]
            frame[f"pvalue-{name}"], frame[f"reject-{name}"] = adjusted, rejected
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=rows[:, rows.any(axis=0)],
        )

    def _level_rows(self, term: str) -> tuple[list[Any], Array]:
        """A categorical term's levels, and each one's combination of coefficients."""
        raise NotImplementedError(
            "t_test_pairwise is not available here. Use t_test('C(g)[T.b] = "
            "C(g)[T.c]')."
        )


def _is_value(given: Any, count: int) -> bool:
    """Whether ``wald_test``'s second argument is PanelOLS's q, not a covariance."""
    shape = np.shape(given)
    return given is not None and shape != (count, count) and math.prod(shape[1:]) == 1
