"""Panel regression with interactive fixed effects."""

from ifepanel import covariance, distance, simulate
from ifepanel._models.ife import PanelIFE
from ifepanel._results.ife import PanelIFEResults
from ifepanel._results.saving import load, restore
from ifepanel.exceptions import DataWarning, InferenceWarning

__version__ = "0.1.0"

__all__ = [
    "DataWarning",
    "InferenceWarning",
    "PanelIFE",
    "PanelIFEResults",
    "covariance",
    "distance",
    "load",
    "restore",
    "simulate",
]
