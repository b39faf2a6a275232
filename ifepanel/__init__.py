"""Panel regression with interactive fixed effects."""

from ifepanel import covariance, distance, plots, simulate
from ifepanel._diagnostics.dependence import DiagnosticTest
from ifepanel._models.binary import PanelLogit, PanelProbit
from ifepanel._models.ife import PanelIFE
from ifepanel._results.binary import PanelBinaryResults
from ifepanel._results.binary_margins import PanelMargins
from ifepanel._results.ife import PanelIFEResults
from ifepanel._results.saving import load, restore
from ifepanel._spatial.estimator import spatial_hac
from ifepanel._spatial.results import SpatialHACResults
from ifepanel._tables.comparison import Comparison, compare
from ifepanel.exceptions import DataWarning, InferenceWarning

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "DataWarning",
    "DiagnosticTest",
    "InferenceWarning",
    "PanelBinaryResults",
    "PanelIFE",
    "PanelIFEResults",
    "PanelLogit",
    "PanelMargins",
    "PanelProbit",
    "SpatialHACResults",
    "compare",
    "covariance",
    "distance",
    "load",
    "plots",
    "restore",
    "simulate",
    "spatial_hac",
]
