"""A model's variables as PanelOLS shows them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.typing import Array


def panel_data(values: Array, index: pd.MultiIndex, names: list[str]) -> Any:
    """linearmodels' ``PanelData`` for (m, n) values."""
    from linearmodels.panel.data import PanelData

    return PanelData(pd.DataFrame(values.T.copy(), index, names), convert_dummies=False)


class RegressorArray(np.ndarray[Any, Any]):
    """statsmodels' array, which also has the attributes of PanelOLS's ``exog``."""

    labelled: Callable[[], Any] | None = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or self.labelled is None:
            raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")
        if name not in _PANEL_DATA:
            raise AttributeError(f"exog has no attribute {name!r}.")
        return getattr(self.labelled(), name)

    def __array_wrap__(
        self, array: Any, context: Any = None, scalar: bool = False
    ) -> Any:
        return array[()] if array.ndim == 0 else np.asarray(array)

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()


_PANEL_DATA = frozenset(
    """count dataframe demean dummies entities entity_ids first_difference index isnull
    nentity nobs nvar panel time time_ids values2d values3d vars""".split()  # noqa: SIM905
)
