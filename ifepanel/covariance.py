"""The covariance types, and what is needed to add one.

Each class can be given to ``fit`` as an instance, or by the name in its docstring.
"""

from ifepanel._core.scores import Scores
from ifepanel._covariance import statsmodels as _statsmodels
from ifepanel._covariance.base import COV_TYPES as _COV_TYPES
from ifepanel._covariance.base import (
    CovarianceType,
    Estimate,
    ScoreCovariance,
    available,
    register,
)
from ifepanel._covariance.cluster_cs import ClusterCS
from ifepanel._covariance.conley import Conley
from ifepanel._covariance.context import Context
from ifepanel._covariance.hr import EntityHeteroskedastic
from ifepanel._covariance.panelols import (
    Autocorrelated,
    Clustered,
    DriscollKraay,
    Robust,
    Unadjusted,
)
from ifepanel._covariance.phac import PanelHAC
from ifepanel._covariance.resampled import Bootstrap, Jackknife
from ifepanel._covariance.sandwich import repair, sandwich
from ifepanel._covariance.threshold import UnknownClusters
from ifepanel._covariance.weights import entity_weights, period_weights
from ifepanel._estimators.ife.fgls.method import FeasibleGLS
from ifepanel._estimators.ife.gls import EfficientPC
from ifepanel._estimators.ife.partial_sample.variance import PartialSample
from ifepanel._estimators.ife.refined.variance import RefinedSpatialHAC
from ifepanel._estimators.ife.shac.variance import SpatialHAC
from ifepanel._factors.fit import Fit

__all__ = [
    "Autocorrelated",
    "Bootstrap",
    "ClusterCS",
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
    "Jackknife",
    "PanelHAC",
    "PartialSample",
    "RefinedSpatialHAC",
    "Robust",
    "ScoreCovariance",
    "Scores",
    "SpatialHAC",
    "Unadjusted",
    "UnknownClusters",
    "available",
    "entity_weights",
    "period_weights",
    "register",
    "repair",
    "sandwich",
]

_COV_TYPES.build_in(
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
        "cluster_cs": ClusterCS,
        "nonrobust": Unadjusted,
        "hc0": _statsmodels.HC0,
        "hc1": _statsmodels.HC1,
        "cluster": _statsmodels.GroupCluster,
        "bootstrap": Bootstrap,
        "jackknife": Jackknife,
    }
)
