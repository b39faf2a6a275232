"""A simulated panel together with its truth."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ifepanel._core.typing import Array
from ifepanel._estimators.ife.model import PanelIFE


@dataclass(frozen=True, eq=False)
class Sample:
    """One draw of a design.

    Parameters
    ----------
    data : DataFrame
    params : Series or dict
        The true coefficients, named as a fit of ``formula`` names them.
    formula : str
        The model that the design's source fits.
    n_factors : int
        The true number of factors.
    truth : dict
        Whatever else is known, such as "factors", "loadings", "error_cov" and the
        entities' "coordinates".

    Examples
    --------
    >>> from ifepanel import simulate
    >>> sample = simulate.gong_kim(25, 20, rng=0)
    >>> sample.formula, sample.params.to_dict()
    ('y ~ 1 + x', {'x': 0.0})
    """

    data: pd.DataFrame
    params: pd.Series
    formula: str = "y ~ x"
    n_factors: int = 0
    truth: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "params", pd.Series(self.params, dtype=float))

    def model(self, **options: Any) -> Any:
        """The :class:`~ifepanel.PanelIFE` model of ``formula``, by default with the
        true number of factors.
        """
        options.setdefault("n_factors", self.n_factors)
        return PanelIFE.from_formula(self.formula, self.data, **options)


def panel_frame(**variables: Array) -> pd.DataFrame:
    """N x T arrays as columns on an (entity, time) index that counts from 0."""
    shape = next(iter(variables.values())).shape
    index = pd.MultiIndex.from_product(map(range, shape), names=["entity", "time"])
    return pd.DataFrame({name: v.ravel() for name, v in variables.items()}, index)


def by_entity(values: Array, columns: Any = None) -> pd.DataFrame:
    """An array with one row for each entity, labelled to match ``panel_frame``."""
    return pd.DataFrame(values, pd.RangeIndex(len(values), name="entity"), columns)
