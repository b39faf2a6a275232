"""What GLS and FGLS share: both start from least squares, and weigh its errors anew."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ifepanel._base.method import ModelBased
from ifepanel._core.linalg import combine
from ifepanel._core.options import configured, option_values
from ifepanel._core.scores import RowScores
from ifepanel._core.typing import Array
from ifepanel._covariance.base import CovarianceType, Estimate
from ifepanel._covariance.context import Context
from ifepanel._estimators.ife.least_squares import FactorEstimation, FactorMethod
from ifepanel._estimators.ife.panel import FactorPanel
from ifepanel._factors.fit import Fit


@dataclass(frozen=True, kw_only=True)
class KnownWeights(ModelBased):
    """The covariance of GLS whose weights are right."""

    description = "Standard errors take that covariance to be right, and known."


@dataclass(frozen=True, kw_only=True)
class Reweighted(FactorMethod):
    """A subclass supplies ``reweigh``."""

    relates_entities = True

    def estimate(self, panel: FactorPanel, context: Context) -> FactorEstimation:
        return self.reweigh(self.least_squares(panel), context)

    @abstractmethod
    def reweigh(self, fit: Fit, context: Context) -> FactorEstimation:
        """The estimate, from the least-squares fit."""

    def require_complete(self, fit: Fit) -> None:
        """Refuse missing cells, naming the types that accept them."""
        if (absent := fit.resid.size - fit.nobs) > 0:
            raise ValueError(
                f"{self.default_covariance!r} needs a balanced panel, and {absent:,} "
                f"of its {fit.resid.size:,} cells are missing. 'shac', 'shac_refined', "
                "'cs', 'hr', 'phac', 'conley', 'threshold' and PanelOLS's types accept "
                "an unbalanced panel."
            )


def reweighted_scores(reported: Fit, sensitivity: Array, cov: Array) -> RowScores:
    """Scores from the slopes' (K, N, T) weights on the errors, net of effects."""
    design = reported._design
    span, rows = design.span(), np.empty((len(reported.params), reported.nobs))
    for slope, weights in zip(design.slopes, sensitivity, strict=True):
        rows[slope] = span.residual(design.unweigh(weights)).ravel()
    if (level := design.level) is not None:
        rows[level] = combine(reported.bread[level], reported.projected).ravel()
    return RowScores(
        reported.params,
        rows,
        reported.row_resid,
        design.cells,
        level,
        reported.n_factors,
        cov,
    )


@dataclass(frozen=True, kw_only=True)
class ImpliesMethod(CovarianceType):
    """A ``cov_type`` that stands for a method with that method's own covariance."""

    _method: ClassVar[Any]

    def estimate(self, fit: Fit, context: Context) -> Estimate:
        method: Reweighted = configured(self._method, option_values(self))
        if context.corrections and not method.corrections:
            raise ValueError(
                "The bias corrections are derived for least squares, and do not hold "
                f"for {method.default_covariance!r}. Leave bias_correction out."
            )
        found = replace(method.reweigh(fit, context), method=method.default_covariance)
        cov = KnownWeights().estimate(found.scores, context).cov
        return Estimate(
            cov, found.options, found.details, found.notes, tuning={}, _estimation=found
        )
