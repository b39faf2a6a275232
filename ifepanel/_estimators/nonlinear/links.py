"""The probit and logit likelihoods, accurate far into the tails."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from ifepanel._core.typing import Array

# Keeps an entity's total weight positive when every row of it is predicted exactly.
_SMALLEST_WEIGHT = 1e-150
_PROBIT_TAIL = -6.0
_PROBIT_FAR_TAIL = -1e4


class Link(ABC):
    """A symmetric distribution F, with density f, for the latent error.

    ``sign`` is 1 where the outcome is one and -1 where it is zero, so that a row's
    likelihood is F(sign * index).
    """

    name: str
    error_scale: float

    @abstractmethod
    def cdf(self, index: Array) -> Array:
        """F."""

    @abstractmethod
    def log_cdf(self, index: Array) -> Array:
        """log F."""

    @abstractmethod
    def quantile(self, probability: Array) -> Array:
        """The inverse of F."""

    @abstractmethod
    def pdf(self, index: Array) -> Array:
        """f."""

    @abstractmethod
    def pdf_slope(self, index: Array) -> Array:
        """f' / f."""

    @abstractmethod
    def pdf_bend(self, index: Array) -> Array:
        """f'' / f."""

    @abstractmethod
    def _mills(self, index: Array) -> Array:
        """f / F."""

    @abstractmethod
    def _observed_weight(self, index: Array, mills: Array) -> Array:
        """Minus the second derivative of log F."""

    def expected_weight(self, index: Array) -> Array:
        """A row's Fisher information about its index, f^2 / (F (1 - F))."""
        return np.asarray(self._mills(index) * self._mills(-index) + _SMALLEST_WEIGHT)

    def score_and_weight(
        self, index: Array, sign: Array | float, observed: bool = True
    ) -> tuple[Array, Array]:
        """Each row's score for its index, and its observed or expected information."""
        signed = index * sign
        mills = self._mills(signed)
        if observed:
            weight = self._observed_weight(signed, mills)
        else:
            weight = mills * self._mills(-signed)
        weight += _SMALLEST_WEIGHT
        mills *= sign
        return mills, weight

    def cdf_derivative(self, index: Array, order: int) -> Array:
        """F and its first three derivatives."""
        if order == 0:
            return self.cdf(index)
        density = self.pdf(index)
        if order > 1:
            density *= self.pdf_slope(index) if order == 2 else self.pdf_bend(index)
        return density


class Probit(Link):
    """Standard normal errors."""

    name = "probit"
    error_scale = 1.0

    def cdf(self, index: Array) -> Array:
        return np.asarray(special.ndtr(index))

    def log_cdf(self, index: Array) -> Array:
        return np.asarray(special.log_ndtr(index))

    def quantile(self, probability: Array) -> Array:
        return np.asarray(special.ndtri(probability))

    def pdf(self, index: Array) -> Array:
        return np.asarray(np.exp(-0.5 * index * index) / math.sqrt(2 * math.pi))

    def pdf_slope(self, index: Array) -> Array:
        return -index

    def pdf_bend(self, index: Array) -> Array:
        return np.asarray(index * index - 1)

    def _mills(self, index: Array) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            mills = self.pdf(index) / self.cdf(index)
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


class Logit(Link):
    """Standard logistic errors."""

    name = "logit"
    error_scale = math.pi / math.sqrt(3)

    def cdf(self, index: Array) -> Array:
        return self._mills(-index)

    def log_cdf(self, index: Array) -> Array:
        return np.asarray(np.minimum(index, 0) - np.log1p(np.exp(-np.abs(index))))

    def quantile(self, probability: Array) -> Array:
        return np.asarray(special.logit(probability))

    def pdf(self, index: Array) -> Array:
        tail = np.exp(-np.abs(index))
        return np.asarray(tail / (1 + tail) ** 2)

    def pdf_slope(self, index: Array) -> Array:
        return np.asarray(-np.tanh(index / 2))

    def pdf_bend(self, index: Array) -> Array:
        return np.asarray(1 - 6 * self.pdf(index))

    def _mills(self, index: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(1 / (1 + np.exp(index)))

    def _observed_weight(self, index: Array, mills: Array) -> Array:
        return self.pdf(index)


PROBIT = Probit()
LOGIT = Logit()

LINKS = {link.name: link for link in (PROBIT, LOGIT)}
