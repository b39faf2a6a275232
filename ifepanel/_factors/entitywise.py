"""A regression for each entity, all at once, at a cost linear in the rows."""

import numpy as np

from ifepanel._core.cells import Cells
from ifepanel._core.typing import Array


class EntityBasis:
    """The QR decomposition of (p, n) ``columns`` within each entity's rows.

    Gram-Schmidt is run twice, which loses no digits. Where what is left of a column is
    no longer than its (p, N) ``limits``, it is left out for that entity.
    """

    def __init__(self, cells: Cells, columns: Array, limits: Array) -> None:
        self.cells, count = cells, len(columns)
        self.basis = np.empty_like(columns)
        self.triangles = np.zeros((cells.shape[0], count, count))
        self.independent = np.empty((count, cells.shape[0]), dtype=bool)
        for j, rest in enumerate(columns):
            for _ in range(2 * bool(j)):
                along = self.coordinates(rest, j)
                rest = rest - self._combined(along)
                self.triangles[:, :j, j] += along.T
            lengths = np.sqrt(cells.by_entity(rest**2))
            kept = self.independent[j] = lengths > limits[j]
            self.triangles[:, j, j] = np.where(kept, lengths, 1)
            np.divide(
                rest, cells.repeat(np.where(kept, lengths, np.inf)), self.basis[j]
            )

    @property
    def ranks(self) -> Array:
        return np.asarray(self.independent.sum(axis=0))

    def coordinates(self, values: Array, count: int | None = None) -> Array:
        """The (p, N) products of n values with the basis, or its first columns."""
        return self.cells.by_entity(self.basis[:count] * values)

    def _combined(self, coordinates: Array) -> Array:
        columns = self.basis[: len(coordinates)]
        return np.asarray(
            np.einsum("pn,pn->n", columns, self.cells.repeat(coordinates))
        )

    def fitted(self, values: Array) -> Array:
        return self._combined(self.coordinates(values))

    def residual(self, values: Array) -> Array:
        return np.asarray(values - self.fitted(values))

    def weights(self) -> Array:
        """The (p, n) rows of each entity's (X'X)^-1 X'."""
        inverses = np.linalg.inv(self.triangles).transpose(1, 2, 0)
        return np.reshape([self._combined(row) for row in inverses], self.basis.shape)
