"""The results of :class:`ifepanel.PanelIFE`."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ifepanel._base.results import Outcome
from ifepanel._core.checks import choose, listing, warn
from ifepanel._core.typing import Array
from ifepanel._covariance.base import COV_TYPES
from ifepanel._covariance.panelols import Unadjusted
from ifepanel._data.frames import level_of
from ifepanel._data.namespaces import caller_namespace
from ifepanel._estimators.ife.diagnostics.results import Diagnostics
from ifepanel._estimators.ife.least_squares import FactorEstimation, LeastSquares
from ifepanel._estimators.ife.panel import FactorPanel
from ifepanel._estimators.ife.panelols import PanelOLSAttributes
from ifepanel._estimators.ife.prediction import Prediction
from ifepanel._estimators.ife.shac.bandwidths import BandwidthSearch
from ifepanel._report.foreign import first_attribute
from ifepanel._report.summary import format_number
from ifepanel.exceptions import InferenceWarning

_SOLVER = ("tol", "maxiter", "start_params")


class PanelIFEResults(PanelOLSAttributes, Diagnostics, kind="PanelIFEResults"):
    """Estimates and inference for a model with interactive fixed effects.

    Names and meanings are statsmodels', with PanelOLS's as aliases. Residuals,
    fitted values, factors and measures of fit belong to the uncorrected fit.

    Attributes
    ----------
    params : Series
        The bias-corrected coefficients.
    params_uncorrected, bias : Series
    ssr : float
        The weighted sum of squared residuals; weights have a mean of one.
    n_factors : int
    factors, loadings : DataFrame
        By period and by entity. F'F / T is the identity, factors come strongest
        first, and each one's largest value is positive.
    converged : bool
    method, cov_type : str
    cov_kwds : dict
        Every option of the method, the covariance and the corrections, as resolved.
    bias_correction : tuple of str
    rejection_rates : DataFrame or None
        The bootstrap's rejection rates, by bias bandwidth (rows) and bandwidth.

    Examples
    --------
    >>> from ifepanel import PanelIFE, simulate
    >>> data = simulate.gong_kim(49, 40, rng=0).data
    >>> result = PanelIFE.from_formula("y ~ x", data, n_factors=1).fit()
    >>> result.bias_correction, result.factors.shape
    (('shac',), (40, 1))
    """

    _usual_method = "ls"
    _pooled_method = LeastSquares
    _title = "Panel Regression with Interactive Fixed Effects"
    _SAVED = (
        *PanelOLSAttributes._SAVED,
        "factors",
        "loadings",
        "rejection_rates",
        "_solver",
        "_iterations",
        "_weighted",
    )
    _SAVED_ROWS = ("_resid", "_additive")

    rejection_rates: pd.DataFrame | None

    def __init__(self, model: Any, panel: FactorPanel, outcome: Outcome) -> None:
        super().__init__(model, panel, outcome.report)
        assert isinstance(outcome.estimation, FactorEstimation)
        fit, index = outcome.estimation.reported, panel.rows.index
        names = [f"factor_{j + 1}" for j in range(fit.n_factors)]
        self.factors = pd.DataFrame(fit.factors.copy(), index.periods, names)
        self.loadings = pd.DataFrame(fit.loadings.copy(), index.entities, names)
        self.n_factors, self.ssr = fit.n_factors, fit.ssr
        self.s2 = fit.ssr / outcome.divisor
        self.rejection_rates = _rejection_rates(outcome.attributes.get("search"))
        self._resid, self._iterations = fit._held.resid, fit._iterations
        self._bread = panel.to_user @ fit.bread @ panel.to_user.T
        self._weighted = panel.rows.relative_weights is not None
        self._n_effects = panel.n_effects
        self._solver = {name: self._kept_arguments[name] for name in _SOLVER}

    def to_linearmodels(self) -> Any:
        """This result, in a form that ``linearmodels.panel.compare`` accepts."""
        from ifepanel._report.linearmodels_adapter import LinearmodelsAdapter

        return LinearmodelsAdapter(self)

    def _arguments_beside(self, options: dict[str, Any]) -> dict[str, Any]:
        kept = super()._arguments_beside(options)
        asked = self.bias_correction if self.method == "gls" else ()
        if asked and "method" in kept and "bias_correction" not in options:
            warn(
                f"The correction {listing(asked)} is not carried over, so the estimate "
                "changes. Pass bias_correction again, with its options, or False.",
                InferenceWarning,
            )
        return kept

    def _facts(self) -> tuple[dict[str, str], dict[str, str]]:
        model, method = super()._facts()
        criterion = self._panel.criterion
        steps = f" ({self._iterations} steps)" if self.n_factors else ""
        if self._weighted:
            model["Weights"] = "Yes"
        model["Factors"] = f"{self.n_factors}{f' ({criterion})' if criterion else ''}"
        model["R-squared"] = f"{self.rsquared:.4f}"
        model["Sum sq. resid."] = format_number(self.ssr)
        method["Converged"] = ("Yes" if self.converged else "No") + steps
        return model, method

    def _pooled(self) -> FactorEstimation:
        return FactorEstimation.of(self._fit())

    def _weighted_resid(self, name: str) -> Array:
        """In the user's order of rows. The fit held them on the grid, or in rows."""
        self._panel.need_data(name)
        index, held = self._panel.rows.index, self._resid
        return index.unsort(held if held.ndim == 1 else index.cells.gather(held))

    def _gathered(self, name: str) -> Array:
        resid, weights = self._weighted_resid(name), self._panel.rows.relative_weights
        return resid if weights is None else resid / np.sqrt(weights)

    @property
    def resid(self) -> pd.Series:
        """The outcome less X.b, the effects and the common component."""
        return self._by_row(self._gathered("resid"), "residual")

    resids = resid

    @property
    def wresid(self) -> pd.Series:
        """Residuals times the root of the weights."""
        return self._by_row(self._weighted_resid("wresid"), "weighted residual")

    wresids = wresid

    @property
    def fittedvalues(self) -> pd.Series:
        """The outcome less ``resid``: X.b, the effects and the common component."""
        resid = self._gathered("fittedvalues")
        return self._by_row(self._panel.rows.y - resid, "fitted")

    @property
    def common_component(self) -> pd.Series:
        """Loadings times factors."""
        self._panel.need_data("common_component")
        layout = self._panel.grid.compact.layout
        common = layout.outer(self.loadings.to_numpy(), self.factors.to_numpy())
        return self._by_row(self._panel.rows.index.unsort(common), "common_component")

    @property
    def fitted_values(self) -> pd.DataFrame:
        """As in PanelOLS, X.b alone; here with the uncorrected coefficients."""
        self._panel.need_data("fitted_values")
        values = self.params_uncorrected.to_numpy() @ self._panel.rows.x
        return self._by_row(values, "fitted_values").to_frame()

    @property
    def estimated_effects(self) -> pd.DataFrame:
        """The additive effects plus the common component."""
        values = self.fittedvalues.to_numpy() - self.fitted_values.to_numpy()[:, 0]
        return self._by_row(values, "estimated_effects").to_frame()

    @property
    def idiosyncratic(self) -> pd.DataFrame:
        """PanelOLS's name for ``resid``, as a frame."""
        return self.resid.to_frame("idiosyncratic")

    @cached_property
    def _additive(self) -> tuple[Array, Array] | None:
        """The additive effects as a product, for every cell of the grid."""
        grid = self._panel.grid
        if len(grid.rows.groups):
            return None
        values = self.estimated_effects.to_numpy()[:, 0] - self.common_component
        design, effects = grid.additive, grid.additive.effects
        slopes = design.span().project(
            design.hold(grid.rows.index.sort(values.to_numpy()))
        )
        return (
            np.hstack([slopes.entity_slopes, effects.known_loadings]),
            np.hstack([effects.known_factors, slopes.period_slopes]),
        )

    def predict(
        self,
        exog: Any = None,
        *,
        which: str = "regressors",
        data: Any = None,
        fitted: bool | None = None,
        effects: bool | None = None,
        idiosyncratic: bool | None = None,
        missing: bool | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict for the fitted rows or for new ones.

        Parameters
        ----------
        exog : DataFrame, optional
            New data. A formula's transforms and categories are those of the fit.
        which : {"regressors", "full"}
            "regressors" is X times ``params``, for any rows. "full" is what
            ``fittedvalues`` holds, and also serves missing cells of the fitted
            entities and periods.
        data, fitted, effects, idiosyncratic, missing
            PanelOLS's arguments. With any of them the result is its DataFrame.

        Returns
        -------
        Series
            On the index of the data; NaN where a regressor is missing, and under
            "full" for an entity or period that the fit dropped.
        """
        full = choose("which", which, {"regressors": False, "full": True})
        if exog is not None and data is not None:
            raise ValueError("Give exog or data, not both.")
        new = exog if data is None else data
        as_panelols = any(
            v is not None for v in (data, fitted, effects, idiosyncratic, missing)
        )
        if new is None:
            self._panel.need_data("predict without new data")
            if as_panelols:
                return self._parts(
                    (fitted is not False, effects, idiosyncratic), missing
                )
            values = self.params.to_numpy() @ self._panel.rows.x
            return self.fittedvalues if full else self._by_row(values, "predictions")
        if effects or idiosyncratic:
            raise ValueError(
                "effects and idiosyncratic are for the fitted rows. For new rows of "
                "the fitted entities and periods, use which='full'."
            )
        x, frame = self._panel.rows.regressors_for(new, caller_namespace(0))
        values = (self.params_uncorrected if full else self.params).to_numpy() @ x
        if full:
            values = values + self._effects_at(frame)
        predictions = pd.Series(values, frame.index, name="predictions")
        if not as_panelols:
            return predictions
        return (predictions if missing else predictions.dropna()).to_frame()

    def get_prediction(self, exog: Any = None) -> Prediction:
        """X times ``params`` with its standard error, for the fitted rows or new ones.

        Effects and factors are not part of it. The object has statsmodels'
        ``predicted_mean``, ``se_mean``, ``conf_int`` and ``summary_frame``.
        """
        rows = self._panel.rows
        if exog is None:
            self._panel.need_data("get_prediction without new data")
            x, labels = rows.x, rows.index.row_labels
        else:
            x, frame = rows.regressors_for(exog, caller_namespace(0))
            labels = frame.index
        errors = np.sqrt(np.maximum(np.sum(x * (self._cov @ x), axis=0), 0))
        return Prediction(
            self.params.to_numpy() @ x, errors, labels, x.T, self._reference
        )

    def compare_f_test(self, restricted: Any) -> tuple[float, float, float]:
        """The F test against a nested fit: its statistic, p-value and restrictions.

        As in statsmodels, it assumes independent errors of one variance.
        """
        count = restricted.df_resid - self.df_resid
        same_factors = getattr(restricted, "n_factors", 0) == self.n_factors
        plain = {self.method, getattr(restricted, "method", "ls")} <= {
            "ls",
            "pinv",
            "qr",
        }
        if restricted.nobs != self.nobs or count <= 0 or not (same_factors and plain):
            raise ValueError(
                "compare_f_test needs two least-squares fits to the same rows with the "
                "same number of factors, the restricted one having fewer parameters."
            )
        if COV_TYPES.get(self.cov_type) is not Unadjusted:
            warn(
                f"compare_f_test ignores cov_type={self.cov_type!r}, and assumes "
                "independent errors of one variance. wald_test does not.",
                InferenceWarning,
            )
        statistic = (
            (first_attribute(restricted, "ssr", "resid_ss") - self.ssr)
            / count
            / self.scale
        )
        return (
            statistic,
            float(stats.f.sf(statistic, count, self.df_resid)),
            float(count),
        )

    def _parts(
        self, wanted: tuple[bool | None, ...], missing: bool | None
    ) -> pd.DataFrame:
        parts = [self.fitted_values, self.estimated_effects, self.idiosyncratic]
        chosen = [part for part, flag in zip(parts, wanted, strict=True) if flag]
        if not chosen:
            raise ValueError("Select one of fitted, effects and idiosyncratic.")
        frame, rows = pd.concat(chosen, axis=1), self._panel.rows
        if not missing:
            return frame
        values = np.full((len(rows.kept), frame.shape[1]), np.nan)
        values[rows.kept] = frame.to_numpy()
        return pd.DataFrame(values, rows.source.index.row_labels, frame.columns)

    def _effects_at(self, frame: pd.DataFrame) -> Array:
        self._panel.need_data("which='full'")
        if self._additive is None:
            raise ValueError(
                "which='full' is not available for new data in a model with "
                "other_effects. Use fittedvalues for the fitted rows."
            )
        positions, given = [], self._panel.rows.source.index
        for level, known in enumerate((self.loadings.index, self.factors.index)):
            labels = level_of(frame, known.name, level, "which='full'")
            positions.append(known.get_indexer(labels))
            dropped = labels.isin((given.entities, given.periods)[level])
            if (unseen := (positions[-1] < 0) & ~dropped).any():
                named = listing(labels[unseen].unique())
                raise ValueError(
                    f"The fit has no effects or factors for {named}. For new entities "
                    "or periods use which='regressors'."
                )
        left = np.hstack([self.loadings, self._additive[0]])[positions[0]]
        right = np.hstack([self.factors, self._additive[1]])[positions[1]]
        fitted = np.min(positions, axis=0) >= 0
        return np.where(fitted, np.einsum("nr,nr->n", left, right), np.nan)


def _rejection_rates(search: BandwidthSearch | None) -> pd.DataFrame | None:
    if search is None:
        return None
    return pd.DataFrame(
        search.rates,
        pd.Index(search.bias_grid, name="bias_bandwidth"),
        pd.Index(search.variance_grid, name="bandwidth"),
    )
