"""Plots of results. Each takes ``ax`` and returns the figure.

They need matplotlib, which the ``plot`` extra installs.
"""

from ifepanel.plots._dependence import rejection_surface, residual_correlation
from ifepanel.plots._estimates import (
    bandwidth_sensitivity,
    coefficients,
    entity_coefficients,
    factor_sensitivity,
)
from ifepanel.plots._factors import factors, loadings, scree
from ifepanel.plots._placebo import placebo
from ifepanel.plots._treatment import counterfactual, event_study, treatment

__all__ = [
    "bandwidth_sensitivity",
    "coefficients",
    "counterfactual",
    "entity_coefficients",
    "event_study",
    "factor_sensitivity",
    "factors",
    "loadings",
    "placebo",
    "rejection_surface",
    "residual_correlation",
    "scree",
    "treatment",
]
