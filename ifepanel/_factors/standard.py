"""The solvers' coordinates, in which nothing depends on the variables' units."""

from dataclasses import dataclass

import numpy as np

from ifepanel._core.linalg import (
    dependent_columns,
    flatten,
    invert_triangular,
    subtract_product,
    transform_in_place,
    triangular_factor,
)
from ifepanel._core.typing import Array
from ifepanel._factors.design import Design


class UnidentifiedError(ValueError):
    """Regressors, by position, that the effects or factors leave nothing of."""

    def __init__(self, columns: list[int], runaway: bool = False) -> None:
        super().__init__(columns, runaway)
        self.columns, self.runaway = columns, runaway

    def __str__(self) -> str:
        return f"The regressors at positions {self.columns} are not identified."


@dataclass(frozen=True)
class Standardised:
    """A stack whose regressors are orthonormal and orthogonal to a unit outcome."""

    stack: Array
    factor: Array
    pooled: Array
    length: float

    @classmethod
    def of(cls, stack: Array, factor: Array | None = None) -> "Standardised":
        """Transform a stack in place; ``factor`` is its regressors' triangular one."""
        factor = triangular_factor(stack[1:]) if factor is None else factor
        transform_in_place(stack[1:], invert_triangular(factor))
        pooled = np.zeros(len(factor))
        # The second pass removes what rounding left after the first.
        for _ in range(2):
            step = flatten(stack[1:]) @ stack[0].ravel()
            subtract_product(flatten(stack[:1]), step[None], flatten(stack[1:]).T)
            pooled += step
        length = float(np.linalg.norm(stack[0])) or 1.0
        stack[0] /= length
        return cls(stack, factor, pooled, length)

    def to_original(self, params: Array) -> Array:
        return np.asarray(
            invert_triangular(self.factor) @ (self.pooled + self.length * params)
        )

    def from_original(self, params: Array) -> Array:
        return np.asarray((params @ self.factor.T - self.pooled) / self.length)


def standardise(design: Design) -> Standardised:
    """The design's variables, weighted and without effects, in the solvers' form."""
    within = design.within()
    factor = triangular_factor(within[1:])
    lengths = np.array(
        [np.linalg.norm(design.weigh(design.x[k])) for k in design.slopes]
    )
    if dependent := dependent_columns(
        factor, lengths, noise=design.noise[design.slopes]
    ):
        raise UnidentifiedError(design.slopes[list(dependent)].tolist())
    return Standardised.of(within, factor)
