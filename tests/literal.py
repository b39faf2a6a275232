"""Gong and Kim (2024) and Bai (2009), written as the loops that the papers print.

Y is N x T and X is N x T x p. Nothing here uses ifepanel.
"""

import itertools
from dataclasses import dataclass

import numpy as np


def parzen(x):
    if x <= 0.5:
        return 1 - 6 * x**2 + 6 * x**3
    return 2 * (1 - x) ** 3 if x <= 1 else 0.0


KERNELS = {
    "rectangular": lambda x: float(x <= 1),
    "bartlett": lambda x: max(1 - x, 0.0),
    "parzen": parzen,
    "tukey-hanning": lambda x: (1 + np.cos(np.pi * x)) / 2 if x <= 1 else 0.0,
}


def weights(distances, kernel, bandwidth):
    return np.array(
        [[KERNELS[kernel](d / bandwidth) for d in row] for row in distances]
    )


def demean(values):
    values = values - values.mean(axis=0)
    return values - values.mean(axis=1, keepdims=True)


def alternate(y, x, r, start, w=None):
    """Equations 2.7 and 2.8 in turn; Bai and Liao's Algorithm A for a weight w."""
    n, t = y.shape
    w, beta = np.eye(n) if w is None else w, np.asarray(start, dtype=float)
    wx = np.einsum("ik,ktp->pit", w, x)
    for _ in range(20_000):
        u = y - x @ beta
        f = np.sqrt(t) * np.linalg.eigh(u.T @ w @ u)[1][:, t - r :]
        m = np.eye(t) - f @ f.T / t
        rows, previous = (wx @ m).reshape(len(beta), -1), beta
        beta = np.linalg.solve(rows @ x.reshape(n * t, -1), rows @ y.ravel())
        if np.abs(beta - previous).max() < 1e-13:
            return beta, (y - x @ beta) @ f / t, f
    raise AssertionError("The alternation did not converge.")


@dataclass
class Paper:
    """The quantities of sections 2 and 3, at the least-squares fit."""

    x: np.ndarray
    beta: np.ndarray
    lam: np.ndarray
    f: np.ndarray
    e: np.ndarray
    z: np.ndarray
    w: np.ndarray
    d: np.ndarray

    @classmethod
    def fit(cls, y, x, r, start):
        n, t, p = x.shape
        beta, lam, f = alternate(y, x, r, start)
        m = np.eye(t) - f @ f.T / t
        inverse = np.linalg.inv(lam.T @ lam / n)
        z, w, d = np.zeros((n, t, p)), np.zeros((n, p, r)), np.zeros((p, p))
        for i in range(n):
            v = sum(lam[i] @ inverse @ lam[k] * x[k] for k in range(n)) / n
            z[i] = m @ x[i] - m @ v
            w[i] = (x[i] - v).T @ f / t @ inverse
            d += z[i].T @ z[i] / (n * t)
        return cls(x, beta, lam, f, y - x @ beta - lam @ f.T, z, w, d)

    def cells(self):
        n, t = self.e.shape
        return itertools.product(range(n), range(n), range(t))

    def distances(self):
        """Section 4."""
        e = self.e
        rho = [[a @ b / np.sqrt((a @ a) * (b @ b)) for b in e] for a in e]
        return np.minimum(1 / np.abs(rho), 100) - 1

    def bias(self, k1):
        """B / N of equations 3.3 and 3.4."""
        j = sum(
            k1[i, k] * self.w[i] @ self.lam[k] * self.e[i, t] * self.e[k, t]
            for i, k, t in self.cells()
        )
        return -np.linalg.solve(self.d, j / self.e.size) / len(self.e)

    def serial_bias(self, k3):
        """C / T of the remark in section 4."""
        n, t = self.e.shape
        phi = sum(k3 * np.outer(self.e[k], self.e[k]) for k in range(n)) / n
        m = np.eye(t) - self.f @ self.f.T / t
        inverse = np.linalg.inv(self.lam.T @ self.lam / n)
        c = sum(
            self.x[i].T @ m @ phi @ self.f @ inverse @ self.lam[i] for i in range(n)
        )
        return -np.linalg.solve(self.d, c / (n * t)) / t

    def omega(self, k2):
        """Equation 3.11."""
        scores = self.z * self.e[:, :, None]
        terms = (
            k2[i, k] * np.outer(scores[i, t], scores[k, t]) for i, k, t in self.cells()
        )
        return sum(terms) / self.e.size

    def omega_hr(self):
        """Equation 3.9."""
        terms = (np.mean(e**2) * z.T @ z for e, z in zip(self.e, self.z, strict=True))
        return sum(terms) / self.e.size

    def cov(self, omega):
        inverse = np.linalg.inv(self.d)
        return inverse @ omega @ inverse / self.e.size


def dense_tangent(observed, loadings, factors):
    """Columns that span {loadings A' + B factors'} over the observed cells."""
    n, t = observed.shape
    columns = np.hstack([np.kron(np.eye(n), factors), np.kron(loadings, np.eye(t))])
    return columns[observed.ravel()]
