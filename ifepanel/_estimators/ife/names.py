"""The names of this model's methods and bias corrections."""

from ifepanel._base.correction import CORRECTIONS
from ifepanel._base.request import Methods
from ifepanel._estimators.ife.awz import AWZ
from ifepanel._estimators.ife.corrections.bai import Bai
from ifepanel._estimators.ife.corrections.dynamic import Dynamic
from ifepanel._estimators.ife.corrections.jackknife import SplitPanelJackknife
from ifepanel._estimators.ife.corrections.serial import Serial
from ifepanel._estimators.ife.damped.method import Damped
from ifepanel._estimators.ife.fgls.method import FGLS
from ifepanel._estimators.ife.gls import GLS
from ifepanel._estimators.ife.least_squares import LeastSquares
from ifepanel._estimators.ife.partial_sample.bias import PartialSampleCorrection
from ifepanel._estimators.ife.refined.bias import Refined
from ifepanel._estimators.ife.shac.bias import SpatialHACCorrection

METHODS: Methods = {
    "ls": LeastSquares,
    "damped": Damped,
    "awz": AWZ,
    "gls": GLS,
    "fgls": FGLS,
}

CORRECTIONS.build_in(
    {
        "shac": SpatialHACCorrection,
        "cs": PartialSampleCorrection,
        "refined": Refined,
        "bai": Bai,
        "serial": Serial,
        "dynamic": Dynamic,
        "jackknife": SplitPanelJackknife,
    }
)
