"""What a probit or logit's coefficients and its average effects have in common."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from ifepanel._binary.bootstrap import Bootstrap, critical_values, p_values
from ifepanel._binary.correction import Inference, NoCorrection
from ifepanel._core.checks import warn
from ifepanel._core.typing import Array
from ifepanel._results.base import PanelResults
from ifepanel._results.hypotheses import read_restriction
from ifepanel.exceptions import InferenceWarning


class CorrectedResults(PanelResults):
    """Bias-corrected estimates, with normal or double-bootstrap inference."""

    _SAVED = (*PanelResults._SAVED, "simulation_error", "_t_draws", "_title")

    def __init__(
        self, model: Any, inference: Inference, title: str, nobs: int, **facts: Any
    ) -> None:
        corrected, correction = inference.corrected, inference.correction
        is_corrected = not isinstance(correction, NoCorrection)
        super().__init__(
            model,
            corrected.values.copy(),
            inference.uncorrected.copy(),
            inference.cov,
            references=[(1.0, np.inf)],
            nobs=nobs,
            df_model=len(corrected.values),
            cov_kwds=asdict(correction),
            bias_correction=(correction.name,) if is_corrected else (),
            included_effects=["Entity"] + ["Time"] * model.time_effects,
            details=_details(inference),
            **facts,
        )
        error = corrected.simulation_error
        self.simulation_error = None if error is None else self._labelled(error)
        self._t_draws = corrected.t_draws
        self._title = f"Panel {model._link.name.title()} {title}"

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: the double bootstrap's if it was run, else normal."""
        if self._t_draws is None:
            return super().pvalues
        return self._labelled(p_values(self._t_draws, self.tvalues.to_numpy()))

    def _interval(self, alpha: float) -> Array:
        if self._t_draws is None:
            return super()._interval(alpha)
        critical = _BootstrapT(self._t_draws).ppf(1 - alpha / 2)
        margins = np.outer(critical * self.bse.to_numpy(), [-1, 1])
        return np.asarray(self.params.to_numpy()[:, None] + margins)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each row of a restriction, such as ``"x1 = x2, x3 = 1"``, by itself.

        After a double bootstrap, rows about one estimate each use its distribution.
        """
        result = super().t_test(r_matrix, cov_p, use_t)
        if self._t_draws is None or cov_p is not None or use_t is not None:
            return result
        involved = read_restriction(r_matrix, list(self.params.index))[0] != 0
        if (involved.sum(axis=1) != 1).any():
            warn(
                "The double bootstrap covers restrictions on one estimate at a time, "
                "so this test uses the normal approximation.",
                InferenceWarning,
            )
            return result
        t_draws = self._t_draws[involved.argmax(axis=1)]
        result.dist, result.dist_args = _BootstrapT(t_draws), ()
        result.pvalue = np.squeeze(p_values(t_draws, np.ravel(result.statistic)))
        return result


def _details(inference: Inference) -> dict[str, str]:
    """Lines for the head of the summary."""
    correction = inference.correction
    if not isinstance(correction, Bootstrap):
        return {}
    steps = f"{correction.k} ({correction.hessian} Hessian)"
    inner = f" x {correction.inner_reps}" if correction.double_bootstrap else ""
    return {
        "Newton steps": "to convergence" if correction.k is None else steps,
        "Draws": f"{correction.reps}{inner}",
        "Truncated draws": str(inference.counts["truncated"]),
        "Intervals": "double bootstrap" if inner else "normal",
    }


@dataclass(frozen=True, eq=False)
class _BootstrapT:
    """The upper quantiles of each row's t statistic, as statsmodels asks for them."""

    t_draws: Array

    def ppf(self, probability: float) -> Array:
        alpha, reps = 2 * (1 - probability), self.t_draws.shape[1]
        critical = critical_values(self.t_draws, alpha)
        if np.isinf(critical).any():
            warn(
                f"A {1 - alpha:.4g} interval is unbounded: of the {reps} draws, too "
                "few have a t statistic to reach that level. Raise reps or alpha.",
                InferenceWarning,
            )
        return critical
