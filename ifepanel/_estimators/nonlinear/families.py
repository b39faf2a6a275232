"""The likelihood of one row given its index, accurate far into the tails."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from ifepanel._core.typing import Array

# Keeps an entity's total weight positive when every row of it is predicted exactly.
_SMALLEST_WEIGHT = 1e-150
_PROBIT_TAIL = -6.0
_PROBIT_FAR_TAIL = -1e4
_LOWEST_LEVEL_STEP = -30.0


class Family(ABC):
    """An outcome whose mean is F(index), and whose score is H(index) (y - F).

    Attributes
    ----------
    largest : float
        The upper bound of the outcome; the lower bound is zero.
    error_scale : float
        The unit in which a move of the index counts as large.
    """

    name: str
    largest: float
    error_scale: float

    @property
    def is_binary(self) -> bool:
        return self.largest == 1

    @abstractmethod
    def mean(self, index: Array) -> Array:
        """F."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """The inverse of F."""

    @abstractmethod
    def slope(self, index: Array) -> Array:
        """F'."""

    @abstractmethod
    def bend(self, index: Array, order: int) -> Array:
        """The second or third derivative of F, over F'."""

    @abstractmethod
    def log_likelihood(self, index: Array, outcome: Array) -> Array:
        """Without the terms that are free of the index."""

    @abstractmethod
    def expected_weight(self, index: Array) -> Array:
        """A row's Fisher information about its index, H F'."""

    @abstractmethod
    def score_and_weight(
        self, index: Array, outcome: Array, observed: bool = True
    ) -> tuple[Array, Array]:
        """Each row's score for its index, and its observed or expected information."""

    @abstractmethod
    def draw(self, mean: Array, reps: int, rng: np.random.Generator) -> Array:
        """Outcomes, as rows by draws."""

    def constant_terms(self, outcome: Array) -> Array:
        """What ``log_likelihood`` leaves out."""
        return np.zeros(len(outcome))

    def multiplier_slope(self, index: Array) -> Array | float:
        """H' / H, which is zero under a canonical link."""
        return 0.0

    def level_step(self, newton: Array) -> Array:
        """The move of an entity's effect, given Newton's."""
        return newton

    def mean_derivative(self, index: Array, order: int) -> Array:
        """F and its first three derivatives."""
        if order == 0:
            return self.mean(index)
        slope = self.slope(index)
        return slope if order == 1 else slope * self.bend(index, order)


class Binary(Family):
    """F is a symmetric distribution, so a row's likelihood is F(index) or F(-index)."""

    largest = 1.0

    @abstractmethod
    def _log_mean(self, index: Array) -> Array:
        """log F."""

    @abstractmethod
    def _mills(self, index: Array) -> Array:
        """F' / F."""

    @abstractmethod
    def _observed_weight(self, index: Array, mills: Array) -> Array:
        """Minus the second derivative of log F."""

    def log_likelihood(self, index: Array, outcome: Array) -> Array:
        return self._log_mean(index * (2 * outcome - 1))

    def expected_weight(self, index: Array) -> Array:
        return np.asarray(self._mills(index) * self._mills(-index) + _SMALLEST_WEIGHT)

    def score_and_weight(
        self, index: Array, outcome: Array, observed: bool = True
    ) -> tuple[Array, Array]:
        if index.size < outcome.size:
            # Draws that share one index leave a row just two possible derivatives.
            one, zero = (self._derivatives(index, s, observed) for s in (1.0, -1.0))
            other = 1 - outcome
            score, weight = (outcome * one[k] + other * zero[k] for k in (0, 1))
            return score, weight
        return self._derivatives(index, 2 * outcome - 1, observed)

    def _derivatives(
        self, index: Array, sign: Array | float, observed: bool
    ) -> tuple[Array, Array]:
        signed = index * sign
        mills = self._mills(signed)
        if observed:
            weight = self._observed_weight(signed, mills)
        else:
            weight = mills * self._mills(-signed)
        weight += _SMALLEST_WEIGHT
        mills *= sign
        return mills, weight

    def draw(self, mean: Array, reps: int, rng: np.random.Generator) -> Array:
        return (rng.random((reps, len(mean))) < mean).T.astype(float, order="C")


class Probit(Binary):
    """Standard normal errors."""

    name = "probit"
    error_scale = 1.0

    def mean(self, index: Array) -> Array:
        return np.asarray(special.ndtr(index))

    def _log_mean(self, index: Array) -> Array:
        return np.asarray(special.log_ndtr(index))

    def link(self, mean: Array) -> Array:
        return np.asarray(special.ndtri(mean))

    def slope(self, index: Array) -> Array:
        return np.asarray(np.exp(-0.5 * index * index) / math.sqrt(2 * math.pi))

    def bend(self, index: Array, order: int) -> Array:
        return np.asarray(-index if order == 2 else index * index - 1)

    def multiplier_slope(self, index: Array) -> Array:
        return np.asarray(self._mills(-index) - self._mills(index) - index)

    def _mills(self, index: Array) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            mills = self.slope(index) / self.mean(index)
        tail = index < _PROBIT_TAIL
        if tail.any():
            # Slower, but it cancels the exponential that f and F share.
            scaled = special.erfcx(index[tail] * -math.sqrt(0.5))
            mills[tail] = math.sqrt(2 / math.pi) / scaled
        return np.asarray(mills)

    def _observed_weight(self, index: Array, mills: Array) -> Array:
        weight: Array = mills + index
        weight *= mills
        # That sum loses its digits where the weight is already 1 to within 1e-8.
        weight[index < _PROBIT_FAR_TAIL] = 1
        return weight


class Logit(Binary):
    """Standard logistic errors."""

    name = "logit"
    error_scale = math.pi / math.sqrt(3)

    def mean(self, index: Array) -> Array:
        return self._mills(-index)

    def _log_mean(self, index: Array) -> Array:
        return np.asarray(np.minimum(index, 0) - np.log1p(np.exp(-np.abs(index))))

    def link(self, mean: Array) -> Array:
        return np.asarray(special.logit(mean))

    def slope(self, index: Array) -> Array:
        tail = np.exp(-np.abs(index))
        return np.asarray(tail / (1 + tail) ** 2)

    def bend(self, index: Array, order: int) -> Array:
        return -np.tanh(index / 2) if order == 2 else 1 - 6 * self.slope(index)

    def _mills(self, index: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(1 / (1 + np.exp(index)))

    def _observed_weight(self, index: Array, mills: Array) -> Array:
        return self.slope(index)


class Poisson(Family):
    """F is the exponential. The estimate needs only the mean to be right."""

    name = "poisson"
    largest = math.inf
    error_scale = 1.0

    def mean(self, index: Array) -> Array:
        return np.asarray(np.exp(index))

    slope = mean

    def link(self, mean: Array) -> Array:
        return np.asarray(np.log(mean))

    def bend(self, index: Array, order: int) -> Array:
        return np.ones(index.shape)

    def log_likelihood(self, index: Array, outcome: Array) -> Array:
        return np.asarray(outcome * index - np.exp(index))

    def constant_terms(self, outcome: Array) -> Array:
        return np.asarray(-special.gammaln(outcome + 1))

    def expected_weight(self, index: Array) -> Array:
        return self.mean(index) + _SMALLEST_WEIGHT

    def score_and_weight(
        self, index: Array, outcome: Array, observed: bool = True
    ) -> tuple[Array, Array]:
        weight = self.expected_weight(index)
        return outcome - weight, np.broadcast_to(weight, outcome.shape)

    def level_step(self, newton: Array) -> Array:
        """The exact move; Newton's overshoots where counts are low."""
        return np.asarray(np.log1p(np.maximum(newton, math.expm1(_LOWEST_LEVEL_STEP))))

    def draw(self, mean: Array, reps: int, rng: np.random.Generator) -> Array:
        return rng.poisson(mean, (reps, len(mean))).T.astype(float, order="C")


PROBIT, LOGIT, POISSON = Probit(), Logit(), Poisson()
FAMILIES = {family.name: family for family in (PROBIT, LOGIT, POISSON)}
