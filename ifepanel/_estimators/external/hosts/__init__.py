"""Reading scores and labels out of fitted results: a module for each library."""

from typing import Any

from ifepanel._estimators.external.hosts import (
    linearmodels,
    own,
    pyfixest,
    statsmodels,
    supplied,
)
from ifepanel._estimators.external.hosts.base import Host


def read_host(results: Any) -> Host:
    """The parts of a supported result. Subclasses of the models are other methods."""
    for library in (own, supplied, statsmodels, linearmodels, pyfixest):
        host: Host | None = library.read(results)
        if host is not None:
            return host
    model = getattr(results, "model", None)
    of_model = "" if model is None else f" of a {type(model).__name__}"
    advice = " Call fit() first." if hasattr(results, "fit") else ""
    raise TypeError(
        f"spatial_hac cannot use a {type(results).__name__}{of_model}. It takes "
        "results of least squares, maximum likelihood, IV and GMM from ifepanel, "
        "statsmodels, linearmodels and pyfixest. For another estimator, pass its "
        f"scores and bread in ifepanel.SuppliedScores.{advice}"
    )
