"""Panel regression with interactive fixed effects."""

from ifepanel import bias, covariance, datasets, distance, plots, simulate
from ifepanel._base.diagnostics.outcome import DiagnosticTest
from ifepanel._base.saving import load, restore
from ifepanel._estimators.cce.model import PanelCCE
from ifepanel._estimators.cce.results import PanelCCEResults
from ifepanel._estimators.counterfactual.held_out import HeldOutTest
from ifepanel._estimators.counterfactual.model import PanelCounterfactual
from ifepanel._estimators.counterfactual.results import PanelCounterfactualResults
from ifepanel._estimators.external.hosts.supplied import SuppliedScores
from ifepanel._estimators.external.results import SpatialHACResults
from ifepanel._estimators.external.spatial_hac import spatial_hac
from ifepanel._estimators.ife.model import PanelIFE
from ifepanel._estimators.ife.results import PanelIFEResults
from ifepanel._estimators.iv.model import PanelIV
from ifepanel._estimators.iv.results import PanelIVResults
from ifepanel._estimators.nonlinear.margins import PanelMargins
from ifepanel._estimators.nonlinear.model import PanelLogit, PanelPoisson, PanelProbit
from ifepanel._estimators.nonlinear.results import (
    PanelBinaryResults,
    PanelPoissonResults,
)
from ifepanel._help import document as _document
from ifepanel._report.comparison import Comparison, compare
from ifepanel.exceptions import DataWarning, InferenceWarning

__version__ = "0.2.0"

_document(
    PanelIFE,
    PanelCCE,
    PanelIV,
    PanelCounterfactual,
    PanelProbit,
    PanelLogit,
    PanelPoisson,
)

__all__ = [
    "Comparison",
    "DataWarning",
    "DiagnosticTest",
    "HeldOutTest",
    "InferenceWarning",
    "PanelBinaryResults",
    "PanelCCE",
    "PanelCCEResults",
    "PanelCounterfactual",
    "PanelCounterfactualResults",
    "PanelIFE",
    "PanelIFEResults",
    "PanelIV",
    "PanelIVResults",
    "PanelLogit",
    "PanelMargins",
    "PanelPoisson",
    "PanelPoissonResults",
    "PanelProbit",
    "SpatialHACResults",
    "SuppliedScores",
    "bias",
    "compare",
    "covariance",
    "datasets",
    "distance",
    "load",
    "plots",
    "restore",
    "simulate",
    "spatial_hac",
]
