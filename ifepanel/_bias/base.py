"""What a bias correction is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ifepanel._core.typing import Array
from ifepanel._fit.fit import Fit
from ifepanel._tuning.bandwidths import Search
from ifepanel._tuning.context import Context

CROSS_SECTION, TIME, DYNAMIC = "cross-section", "time", "dynamic"


@dataclass(frozen=True, eq=False)
class Bias:
    """The amount to subtract, the tuning values used, and text for the summary."""

    values: Array
    options: dict[str, Any] = field(default_factory=dict)
    details: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    search: Search | None = None


class Correction(ABC):
    """A dataclass whose fields are its options; ``terms`` are the biases it removes."""

    terms: ClassVar[tuple[str, ...]]

    @abstractmethod
    def estimate(self, fit: Fit, context: Context) -> Bias: ...
