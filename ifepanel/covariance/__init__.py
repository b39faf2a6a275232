"""The covariance types, and what is needed to add one.

Each class can be given to ``fit`` as an instance, or by the name in its docstring.
"""

from ifepanel._fit.fit import Fit
from ifepanel._tuning.context import Context
from ifepanel.covariance._base import (
    COV_TYPES as _COV_TYPES,
)
from ifepanel.covariance._base import CovarianceType, Estimate, available, register
from ifepanel.covariance._conley import Conley
from ifepanel.covariance._fgls import FeasibleGLS
from ifepanel.covariance._gls import EfficientPC
from ifepanel.covariance._hr import EntityHeteroskedastic
from ifepanel.covariance._panelols import (
    Autocorrelated,
    Clustered,
    DriscollKraay,
    Robust,
    Unadjusted,
)
from ifepanel.covariance._partial_sample import PartialSample
from ifepanel.covariance._phac import PanelHAC
from ifepanel.covariance._refined import RefinedSpatialHAC
from ifepanel.covariance._shac import SpatialHAC
from ifepanel.covariance._threshold import UnknownClusters

__all__ = [
    "Autocorrelated",
    "Clustered",
    "Conley",
    "Context",
    "CovarianceType",
    "DriscollKraay",
    "EfficientPC",
    "EntityHeteroskedastic",
    "Estimate",
    "FeasibleGLS",
    "Fit",
    "PanelHAC",
    "PartialSample",
    "RefinedSpatialHAC",
    "Robust",
    "SpatialHAC",
    "Unadjusted",
    "UnknownClusters",
    "available",
    "register",
]

_COV_TYPES.update(
    {
        "shac": SpatialHAC,
        "cs": PartialSample,
        "hr": EntityHeteroskedastic,
        "gls": EfficientPC,
        "shac_refined": RefinedSpatialHAC,
        "phac": PanelHAC,
        "conley": Conley,
        "threshold": UnknownClusters,
        "fgls": FeasibleGLS,
        "unadjusted": Unadjusted,
        "homoskedastic": Unadjusted,
        "conventional": Unadjusted,
        "robust": Robust,
        "heteroskedastic": Robust,
        "clustered": Clustered,
        "kernel": DriscollKraay,
        "driscoll-kraay": DriscollKraay,
        "dk": DriscollKraay,
        "autocorrelated": Autocorrelated,
        "ac": Autocorrelated,
    }
)
