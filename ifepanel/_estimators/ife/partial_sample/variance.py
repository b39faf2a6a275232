"""Bai's partial-sample variance."""

from dataclasses import dataclass
from typing import Any

from ifepanel._covariance.base import CovarianceType, Estimate
from ifepanel._covariance.context import Context
from ifepanel._covariance.sandwich import sandwich
from ifepanel._estimators.ife.partial_sample.windows import Windows
from ifepanel._factors.fit import Fit


@dataclass(frozen=True, kw_only=True)
class PartialSample(CovarianceType):
    """``"cs"``: Gong and Kim's equation 3.10, averaged over random windows.

    Parameters
    ----------
    n_sub : int, optional
        Consecutive entities in a window; by default floor(sqrt(min(N, T))).
    reps : int
        The number of windows.
    order : sequence or Series, optional
        The entities' labels in an order that keeps neighbours together, or a Series
        by entity to sort them on. By default they are in sorted order.

    Examples
    --------
    >>> from ifepanel import PanelIFE, simulate
    >>> data = simulate.gong_kim(25, 20, rng=0).data
    >>> PanelIFE.from_formula("y ~ x", data, n_factors=1).fit("cs").cov_kwds["n_sub"]
    4
    """

    description = (
        "Standard errors allow for correlation within windows of consecutive "
        "entities (Bai 2009)."
    )
    auto_correction = ("cs",)
    _serial_free = True

    n_sub: int | None = None
    reps: int = 20
    order: Any = None

    def estimate(self, fit: Fit, context: Context) -> Estimate:
        windows = Windows.draw(fit, context, self.n_sub, self.reps, self.order)
        return Estimate(
            sandwich(fit, windows),
            {"n_sub": windows.size},
            {"Partial samples": f"{self.reps} of {windows.size}"},
            tuning={"cs": {"n_sub": windows.size, "reps": self.reps}},
        )
