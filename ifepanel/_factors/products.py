"""Ways to multiply by R = Y - X.b, for many coefficient vectors at once.

A *member* is one start or one bootstrap draw. Its *mix* is (1, -b), so that R is
the mix of the stack (Y, X_1, ..., X_K). The regressors are orthonormal.
"""

from typing import Protocol

import numpy as np

from ifepanel._core.linalg import (
    combine,
    flatten,
    gram,
    leading_eigenpairs,
    principal_components,
    subtract_product,
)
from ifepanel._core.typing import Array

_LARGEST_CROSS_PRODUCT = 3000
_FEW_VARIABLES = 5
_TINY = 20


class Decomposing(Protocol):
    def decompose(self, member: int, mix: Array, count: int) -> tuple[Array, Array]:
        """Leading eigenvalues and eigenvectors of R'R."""

    def decompose_all(
        self, members: Array, mixes: Array, count: int
    ) -> tuple[Array, Array]:
        pairs = zip(members, mixes, strict=True)
        values, vectors = zip(*(self.decompose(*p, count) for p in pairs), strict=True)
        return np.array(values), np.array(vectors)


class Products(Decomposing, Protocol):
    """What the descent needs to know about the data."""

    shorter_side: int

    def inner(self, members: Array) -> Array:
        """(B, K + 1, K + 1) inner products of the variables."""

    def times_residual(self, members: Array, mix: Array, factors: Array) -> Array:
        """(B, K + 1, T, r) products A' R F, for each variable A."""

    def overlap(self, factors: Array) -> Array:
        """(B, K, K) inner products of the regressors' X F."""

    def formed(self, mix: Array) -> "FormedResiduals | None":
        """The members' R themselves, if iterating on those is cheaper."""
        return None


def _columns(batch: Array) -> Array:
    """(B, T, r) as T x Br, so that one matrix product serves all members."""
    return batch.transpose(1, 0, 2).reshape(batch.shape[1], -1)


def times(stack: Array, factors: Array) -> Array:
    """(variable, N, B, r) products A F, from factors shaped (B, T, r)."""
    count, _, width = factors.shape
    product = stack.reshape(-1, stack.shape[2]) @ _columns(factors)
    return np.asarray(product.reshape(len(stack), stack.shape[1], count, width))


def transposed_times(stack: Array, loadings: Array) -> Array:
    """(B, variable, T, r) products A'L, from loadings shaped (N, B, r)."""
    n_entities, count, width = loadings.shape
    product = loadings.reshape(n_entities, -1).T @ stack
    shape = (len(stack), count, width, stack.shape[2])
    return np.asarray(product.reshape(shape).transpose(1, 0, 3, 2))


class FormedResiduals(Decomposing):
    """Each member's R, so that finding its factors does not reread every regressor."""

    def __init__(self, stack: Array, mix: Array) -> None:
        self._stack, self._resid = stack, combine(mix, stack)
        self.shorter_side = min(stack.shape[1:])

    def times_residual(self, members: Array, mix: Array, factors: Array) -> Array:
        """R'R F, as if R were the only variable."""
        pairs = zip(members, factors, strict=True)
        return np.array([[self._resid[m].T @ (self._resid[m] @ f)] for m, f in pairs])

    def decompose(self, member: int, mix: Array, count: int) -> tuple[Array, Array]:
        return principal_components(self._resid[member], count)

    def moments(self, factors: Array) -> Array:
        """A' R F for every variable A."""
        return transposed_times(self._stack, (self._resid @ factors).transpose(1, 0, 2))


class DataProducts(Products):
    """Works on the data themselves: cheapest for square panels or many regressors."""

    def __init__(self, stack: Array) -> None:
        self.stack = stack
        self.shorter_side = min(stack.shape[1:])
        self._inner = gram(stack)

    def inner(self, members: Array) -> Array:
        return np.broadcast_to(self._inner, (len(members), *self._inner.shape))

    def times_residual(self, members: Array, mix: Array, factors: Array) -> Array:
        count, _, width = factors.shape
        scaled = np.repeat(mix.T, width, axis=1)[:, None] * _columns(factors)
        loadings = (self.stack @ scaled).sum(axis=0).reshape(-1, count, width)
        return transposed_times(self.stack, loadings)

    def overlap(self, factors: Array) -> Array:
        products = times(self.stack[1:], factors)
        n_regressors, n_entities, count, width = products.shape
        rows = products.transpose(2, 0, 1, 3).reshape(
            count, n_regressors, n_entities * width
        )
        return np.asarray(rows @ rows.transpose(0, 2, 1))

    def residual(self, member: int, mix: Array) -> Array:
        return combine(mix, self.stack)

    def formed(self, mix: Array) -> FormedResiduals | None:
        many = len(self.stack) > max(len(mix), _FEW_VARIABLES)
        return FormedResiduals(self.stack, mix) if many else None

    def decompose(self, member: int, mix: Array, count: int) -> tuple[Array, Array]:
        return principal_components(self.residual(member, mix), count)


class SignFlipProducts(DataProducts):
    """Bootstrap outcomes L F' + E diag(signs) M, none of which is ever stored.

    ``stack[0]`` is E, the signs can be any multipliers, and M projects off the
    orthonormal ``known_factors``.
    """

    def __init__(
        self,
        stack: Array,
        loadings: Array,
        factors: Array,
        known_factors: Array,
        signs: Array,
    ) -> None:
        super().__init__(stack)
        self._loadings, self._factors = loadings, factors
        self._known, self._signs = known_factors, signs
        resid, regressors = stack[0], stack[1:]
        self._fixed = np.vstack(
            [np.dot(loadings, factors.T).ravel(), flatten(regressors)]
        )
        with_regressors = signs @ np.einsum("knt,nt->tk", regressors, resid)
        with_regressors += flatten(regressors @ factors) @ loadings.ravel()
        flipped_known = times(stack[:1], signs[:, :, None] * known_factors)[0]
        self._inners = np.tile(self._inner, (len(signs), 1, 1))
        self._inners[:, 0, 1:] = self._inners[:, 1:, 0] = with_regressors
        self._inners[:, 0, 0] += np.sum(loadings**2)
        self._inners[:, 0, 0] += (signs**2 - 1) @ np.einsum("nt,nt->t", resid, resid)
        self._inners[:, 0, 0] -= np.sum(flipped_known**2, axis=(0, 2))

    def inner(self, members: Array) -> Array:
        return np.asarray(self._inners[members])

    def formed(self, mix: Array) -> None:
        return None

    def _off_known(self, batch: Array) -> Array:
        if not self._known.size:
            return batch
        return np.asarray(batch - self._known @ (self._known.T @ batch))

    def loadings(self, members: Array, mix: Array, factors: Array) -> Array:
        """(N, B, r) products R F."""
        signs = self._signs[members, :, None]
        loadings = times(self.stack[:1], signs * self._off_known(factors))[0]
        overlap = self._factors.T @ _columns(factors)
        loadings += np.dot(self._loadings, overlap).reshape(loadings.shape)
        loadings += np.einsum(
            "anbr,ba->nbr", times(self.stack[1:], factors), mix[:, 1:]
        )
        return np.asarray(loadings)

    def times_residual(self, members: Array, mix: Array, factors: Array) -> Array:
        signs = self._signs[members, :, None]
        loadings = self.loadings(members, mix, factors)
        products = transposed_times(self.stack, loadings)
        common = transposed_times(self._loadings[None], loadings)[:, 0]
        common = np.einsum("tj,bjr->btr", self._factors, common)
        products[:, 0] = self._off_known(signs * products[:, 0]) + common
        return products

    def residual(self, member: int, mix: Array) -> Array:
        resid = self.stack[0] * self._signs[member]
        if self._known.size:
            subtract_product(resid, resid @ self._known, self._known)
        subtract_product(resid.reshape(1, -1), -mix[None], self._fixed.T)
        return np.asarray(resid)


class CrossProducts(Products):
    """Forms every A'B once; a step then costs nothing in the number of rows.

    The stack may be the data times a few orthonormal directions, which then confine the
    factors. ``inner`` is the Gram matrix of the whole data.
    """

    def __init__(self, stack: Array, inner: Array) -> None:
        count, _, size = stack.shape
        self.shorter_side = size
        self._blocks = np.empty((count, size, count, size))
        for a in range(count):
            for b in range(a + 1):
                block = stack[a].T @ stack[b]
                self._blocks[a, :, b], self._blocks[b, :, a] = block, block.T
        self._inner = inner

    @staticmethod
    def pays_off(shape: tuple[int, ...]) -> bool:
        """Whether the cross-products are quick to form and smaller than the data."""
        side = shape[0] * min(shape[1:])
        return side <= min(1.5 * max(shape[1:]), _LARGEST_CROSS_PRODUCT)

    def inner(self, members: Array) -> Array:
        return np.broadcast_to(self._inner, (len(members), *self._inner.shape))

    def times_residual(self, members: Array, mix: Array, factors: Array) -> Array:
        count, size, width = factors.shape
        side = mix.shape[1] * size
        mixed = np.einsum("ba,btr->brat", mix, factors).reshape(-1, side)
        product = mixed @ self._blocks.reshape(side, side)
        return np.asarray(product.reshape(count, width, -1, size).transpose(0, 2, 3, 1))

    def overlap(self, factors: Array) -> Array:
        count, size, width = factors.shape
        n_variables = len(self._blocks)
        product = self._blocks[1:].reshape(-1, size) @ _columns(factors)
        product = product.reshape(n_variables - 1, size, n_variables, count, width)
        return np.asarray(np.einsum("ptqbr,btr->bpq", product[:, :, 1:], factors))

    def decompose(self, member: int, mix: Array, count: int) -> tuple[Array, Array]:
        return leading_eigenpairs(mix @ combine(mix, self._blocks), count)

    def decompose_all(
        self, members: Array, mixes: Array, count: int
    ) -> tuple[Array, Array]:
        if self.shorter_side > _TINY:
            return super().decompose_all(members, mixes, count)
        squares = np.einsum("ba,btas->bts", mixes, combine(mixes, self._blocks))
        values, vectors = np.linalg.eigh(squares)
        return values[:, ::-1][:, :count], vectors[:, :, ::-1][:, :, :count]
