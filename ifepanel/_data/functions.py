"""The names that a formula may use without importing them, as in PanelOLS."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from ifepanel._core.checks import check_integer
from ifepanel._core.typing import Array


class _Polynomials:
    """R's ``poly``: polynomials that are orthonormal on the fitted rows."""

    def __init__(self) -> None:
        self.centres: list[float] = []
        self.squares: list[float] = []

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        values = np.asarray(x, dtype=float)
        values = values[np.isfinite(values)]
        check_integer("poly's degree", degree, 1, len(np.unique(values)) - 1)
        if not raw:
            self._columns(values, degree, learning=True)

    def memorize_finish(self) -> None:
        return

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> Array:
        values = np.asarray(x, dtype=float)
        if raw:
            return np.asarray(values[:, None] ** np.arange(1, degree + 1))
        return self._columns(values, degree, learning=False)

    def _columns(self, x: Array, degree: int, learning: bool) -> Array:
        """The three-term recurrence."""
        columns = [np.zeros(len(x)), np.ones(len(x))]
        for k in range(degree + 1):
            if learning:
                self.squares.append(float(columns[-1] @ columns[-1]))
                self.centres.append(float(x @ columns[-1] ** 2) / self.squares[k])
            ratio = self.squares[k] / self.squares[k - 1] if k else 0
            columns.append((x - self.centres[k]) * columns[-1] - ratio * columns[-2])
        return np.asarray(np.transpose(columns[2:-1]) / np.sqrt(self.squares[1:]))


def _treatment(base: Any = None) -> Any:
    return patsy.builtins.Treatment(base)


def _sas(base: Any = -1) -> Any:
    return patsy.builtins.Treatment(base)


CONTRASTS = SimpleNamespace(
    treatment=_treatment,
    SAS=_sas,
    sum=patsy.builtins.Sum,
    helmert=patsy.builtins.Helmert,
    diff=patsy.builtins.Diff,
    poly=patsy.builtins.Poly,
)
# A column may have one of these names too: a call always means the function.
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "sqrt")},
    **{name: getattr(np, name) for name in ("exp", "exp2")},
    "exp10": lambda x: np.power(10.0, x),
    "poly": patsy.stateful_transform(_Polynomials),
}
