"""Products with a panel's variables, held on the full grid or in the observed rows.

Code written against :class:`Layout` serves both, so the choice is one of cost alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ifepanel._core.cells import Cells
from ifepanel._core.linalg import row_products
from ifepanel._core.typing import Array

T = TypeVar("T")

_LINKED = 0.9


class Layout(ABC):
    """The cells' ``weights``, whose shape is that of every variable.

    They stand for a matrix, ``operator``, of ``shape``. ``transposed`` swaps its two
    sides, while the variables stay as they are held.
    """

    def __init__(self, weights: Array, flipped: bool = False) -> None:
        self.weights, self.flipped = weights, flipped
        self._kept: dict[Hashable, Any] = {}

    @abstractmethod
    def matrix(self, values: Array) -> Any:
        """One variable as a dense or a sparse matrix."""

    @abstractmethod
    def outer(self, left: Array, right: Array) -> Array:
        """The variable ``left @ right.T``."""

    @abstractmethod
    def _turned(self) -> "Layout": ...

    def times(self, stack: Array, right: Array) -> Array:
        """Each variable of a stack times ``right``."""
        products = [self.matrix(values) @ right for values in stack]
        return np.array(products).reshape(len(stack), self.shape[0], right.shape[1])

    def through(self, left: Array, right: Array, columns: Array) -> Array:
        """(weights * (left @ right.T)) @ columns, without forming that variable."""
        shape = len(left), columns.shape[1], left.shape[1]
        products = self.operator @ row_products(columns, right)
        return np.asarray(np.einsum("ijk,ik->ij", products.reshape(shape), left))

    @cached_property
    def operator(self) -> Any:
        return self.matrix(self.weights)

    @cached_property
    def root_weights(self) -> Array:
        return np.sqrt(self.weights)

    @cached_property
    def shape(self) -> tuple[int, int]:
        n_rows, n_columns = self.operator.shape
        return n_rows, n_columns

    @cached_property
    def transposed(self) -> "Layout":
        return self._turned()

    @property
    def tall(self) -> "Layout":
        """With the longer side as rows."""
        return self.transposed if self.shape[0] < self.shape[1] else self

    def shared(self, columns: Array) -> Array:
        """How much weight each column shares, through the rows, with the given ones."""
        return np.asarray(self.transposed.operator @ (self.operator @ columns))

    @cached_property
    def is_chain(self) -> bool:
        """Whether many columns lie more than two rows away from the fullest one."""
        totals = self.transposed.operator @ np.ones(self.shape[0])
        first = 1.0 * (np.arange(len(totals)) == totals.argmax())
        return bool(np.mean(self.shared(self.shared(first)) > 0) < _LINKED)

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Keep what depends on the weights alone."""
        if key not in self._kept:
            self._kept[key] = compute()
        kept: T = self._kept[key]
        return kept


class OnGrid(Layout):
    """Variables are N x T, or batches of such, and missing cells have no weight."""

    def matrix(self, values: Array) -> Array:
        if not self.flipped:
            return values
        return values.T if values.ndim == 2 else values.swapaxes(-1, -2)

    def outer(self, left: Array, right: Array) -> Array:
        if self.flipped:
            left, right = right, left
        # With one column NumPy's product of matrices is slower than that of numbers.
        multiply = np.multiply if left.shape[-1] == 1 else np.matmul
        return np.asarray(multiply(left, right.swapaxes(-1, -2)))

    def times(self, stack: Array, right: Array) -> Array:
        return np.asarray(self.matrix(stack) @ right)

    def _turned(self) -> Layout:
        return OnGrid(self.weights, not self.flipped)


class InRows(Layout):
    """Variables hold one value for each of the ``cells``."""

    def __init__(self, weights: Array, cells: Cells, flipped: bool = False) -> None:
        super().__init__(weights, flipped)
        self._cells = cells

    def matrix(self, values: Array) -> Any:
        cells = self._cells
        if self.flipped:
            return sparse.csc_array((values, *cells.compressed), cells.shape[::-1])
        return sparse.csr_array((values, *cells.compressed), cells.shape)

    def outer(self, left: Array, right: Array) -> Array:
        cells, values = self._cells, np.zeros(len(self.weights))
        by_entity, by_period = (right, left) if self.flipped else (left, right)
        for first, second in zip(by_entity.T, by_period.T, strict=True):
            term = np.ascontiguousarray(second).take(cells.periods)
            term *= np.repeat(first, cells.entity_counts)
            values += term
        return values

    def _turned(self) -> Layout:
        return InRows(self.weights, self._cells, not self.flipped)
