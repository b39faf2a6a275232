"""The result of ``get_margeff``."""

from typing import Any

import numpy as np
import pandas as pd

from ifepanel._base.results import PanelResults, Report
from ifepanel._core.typing import Array
from ifepanel._covariance.reference import DrawnStatistics, Reference
from ifepanel._estimators.nonlinear.averaging import averaged_rows
from ifepanel._estimators.nonlinear.corrections.base import CorrectedTarget
from ifepanel._estimators.nonlinear.method import MaximumLikelihood
from ifepanel._estimators.nonlinear.panel import LikelihoodPanel
from ifepanel._estimators.nonlinear.targets import Average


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
        fit: PanelResults[LikelihoodPanel],
        target: Average,
        found: CorrectedTarget,
        names: list[str],
        notes: list[str],
        options: dict[str, Any],
    ) -> None:
        panel, simulation_error = fit._panel, found.corrected.simulation_error
        cov, reference, caveats = _inference(fit, target, found)
        report = Report(
            names=names,
            params=found.corrected.values,
            uncorrected=found.uncorrected,
            cov=cov,
            reference=reference,
            nobs=int(averaged_rows(panel).sum()),
            df_model=fit.df_model,
            df_resid=fit.df_resid,
            converged=fit.converged,
            method=fit.method,
            cov_type=fit.cov_type,
            cov_kwds=dict(fit.cov_kwds),
            bias_correction=fit.bias_correction,
            included_effects=fit.included_effects,
            details=found.correction.details(found.counts),
            notes=[*notes, *caveats],
        )
        super().__init__(fit.model, panel, report)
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


def _inference(
    fit: PanelResults[LikelihoodPanel], target: Average, found: CorrectedTarget
) -> tuple[Array, Reference, list[str]]:
    """The covariance and the distribution that go with the fit's, and their caveats."""
    if found.corrected.t_draws is not None:
        return found.cov, DrawnStatistics(absolute_t=found.corrected.t_draws), []
    if fit.cov_type in MaximumLikelihood.own_covariances:
        cov = found.cov
        caveat = (
            "In short panels these normal intervals are too narrow. Fit with "
            "double_bootstrap=True for intervals that cover."
        )
    else:
        cov = target.with_coefficients(found.precision, fit._cov)
        caveat = (
            f"The coefficients' part of the variance is that of {fit.cov_type!r}. The "
            "part that comes from estimating the effects assumes independent outcomes."
        )
    return cov, Reference(table=fit._reference.table), [caveat]
