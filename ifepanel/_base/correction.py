"""What a bias correction of least squares is, and the table of their names."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ifepanel._core.options import Registry
from ifepanel._core.typing import Array
from ifepanel._covariance.context import Context
from ifepanel._factors.fit import Fit

CROSS_SECTION, TIME, DYNAMIC = "cross-section", "time", "dynamic"


@dataclass(frozen=True, eq=False)
class Bias:
    """What a bias correction returns.

    Parameters
    ----------
    values : ndarray
        The K amounts to subtract from ``fit.params``.
    options : dict, optional
        The values that options took, where they were chosen from the data.
    details : dict of str, optional
        Labels and values for the head of the summary.
    notes : tuple of str, optional
        Sentences for the foot of the summary.

    Examples
    --------
    >>> import numpy as np
    >>> from ifepanel.bias import Bias
    >>> Bias(np.zeros(2), notes=("Nothing is removed.",)).values
    array([0., 0.])
    """

    values: Array
    options: dict[str, Any] = field(default_factory=dict)
    details: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    # Further attributes of the result, by name.
    _attributes: dict[str, Any] = field(default_factory=dict)


class Correction(ABC):
    """Base class of a ``bias_correction``: a dataclass whose fields are its options.

    Fields are matched to the data's labels as those of a covariance type are.

    Attributes
    ----------
    terms : tuple of str
        The parts of the bias that it removes, of "cross-section", "time" and
        "dynamic". Two corrections that share one cannot be used together.

    Examples
    --------
    >>> from ifepanel import bias, simulate
    >>> class Shrink(bias.Correction):
    ...     def estimate(self, fit, context):
    ...         return bias.Bias(fit.params / len(fit.times))
    >>> model = simulate.gong_kim(25, 20, rng=0).model()
    >>> model.fit("hr", bias_correction=Shrink).bias_correction
    ('Shrink',)
    """

    terms: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def estimate(self, fit: Fit, context: Context) -> Bias:
        """Compute the bias of the coefficients."""


CORRECTIONS = Registry[Correction](
    "bias_correction", Correction, "ifepanel.bias.Correction"
)


def register(name: str, correction: type[Correction]) -> None:
    """Make a bias correction available to :meth:`PanelIFE.fit` under a name.

    Case is ignored, and the built-in names cannot be replaced.

    Examples
    --------
    >>> from ifepanel import bias
    >>> class Nothing(bias.Correction):
    ...     def estimate(self, fit, context):
    ...         return bias.Bias(0 * fit.params)
    >>> bias.register("nothing", Nothing)
    >>> bias.available()[-1]
    'nothing'
    """
    CORRECTIONS.register(name, correction)


def available() -> list[str]:
    """Every name that the ``bias_correction`` of :meth:`PanelIFE.fit` accepts.

    Examples
    --------
    >>> from ifepanel import bias
    >>> bias.available()[:3]
    ['shac', 'cs', 'refined']
    """
    return list(CORRECTIONS)
