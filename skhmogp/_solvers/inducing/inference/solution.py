"""The posterior over the weights, in the two forms that the bounds give it.

Both write the head as z = mean + W ε and block r as u_r = mean + W_r ε_r + E_r ε, with ε and
the ε_r independent and standard normal. For one cell, predictions need the moments of
θ = (U_headᵀφ(h), v', U_blockᵀφ(h)), whose product with a row's features is its value.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._numerics.types import Array, Parameters
from ...._table.rows import Data
from .model import Structure


@dataclass(frozen=True)
class ArrowCovariance:
    """A free covariance. The head is U_head, then any own heads v' that couple to blocks."""

    head_root: Array  # (Z, Z)
    block_root: Array  # (R, H Mf, H Mf)
    coupling: Array  # (R, H Mf, Z)

    def shared_root(self, order: int, n_head: int, block: int) -> Array:
        """The (H, Mg + Mf, Z) loading of the head's and one block's weights on ε."""
        size, width = len(self.head_root), self.block_root.shape[1] // order
        head = self.head_root[: order * n_head].reshape(order, n_head, size)
        return np.concatenate([head, self.coupling[block].reshape(order, width, size)], axis=1)

    def contract(self, phi: Array, n_head: int, block: int) -> Array:
        """Σ_ij Φ[i, j] cov(U[i], U[j]) over the head and one block, for each Φ of a stack."""
        order = phi.shape[1]
        root = self.shared_root(order, n_head, block)
        size = root.shape[1]
        root = root.reshape(order * size, root.shape[2])
        joint = (root @ root.T).reshape(order, size, order, size)
        inner = self.block_root[block] @ self.block_root[block].T
        joint[:, n_head:, :, n_head:] += inner.reshape(order, size - n_head, order, size - n_head)
        return np.tensordot(phi, joint, axes=([1, 2], [0, 2]))

    def loadings(
        self, latent: Array, shared: Array, n_head: int, block: int
    ) -> tuple[Array, Array]:
        """The loadings on ε and on ε_r of rows with features ``latent ⊗ shared``."""
        root = self.shared_root(latent.shape[1], n_head, block)
        on_head = row_kronecker(latent, shared) @ root.reshape(
            len(root) * root.shape[1], root.shape[2]
        )
        return on_head, row_kronecker(latent, shared[:, n_head:]) @ self.block_root[block]


@dataclass(frozen=True)
class KroneckerCovariance:
    """S_H ⊗ S_X with an arrow-shaped S_X; `variances` scales the ε_r."""

    latent_root: Array  # (H, H)
    head_root: Array  # (Mg, Mg)
    block_root: Array  # (R, Mf, Mf)
    coupling: Array  # (R, Mf, Mg)
    variances: Array  # (H, Mf)

    def contract(self, phi: Array, n_head: int, block: int) -> Array:
        """See `ArrowCovariance.contract`."""
        loads = np.einsum("dik,ik->dk", phi @ self.latent_root, self.latent_root)  # (D, H)
        root = np.vstack([self.head_root, self.coupling[block]])
        joint = loads.sum(axis=1)[:, None, None] * (root @ root.T)
        inner = self.block_root[block]
        joint[:, n_head:, n_head:] += (inner * (loads @ self.variances)[:, None, :]) @ inner.T
        return joint

    def loadings(
        self, latent: Array, shared: Array, n_head: int, block: int
    ) -> tuple[Array, Array]:
        """See `ArrowCovariance.loadings`."""
        latent = latent @ self.latent_root
        on_head = row_kronecker(latent, shared @ np.vstack([self.head_root, self.coupling[block]]))
        on_block = row_kronecker(latent, shared[:, n_head:] @ self.block_root[block])
        return on_head, on_block * np.sqrt(self.variances).ravel()


def row_kronecker(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


@dataclass(frozen=True)
class Weights:
    """q(U), whitened."""

    head_mean: Array  # (H, Mg)
    block_mean: Array  # (R, H, Mf)
    covariance: ArrowCovariance | KroneckerCovariance


@dataclass(frozen=True)
class OwnHeads:
    """Each output's v' by itself, and its regression T on the shared head; see `Statistics`."""

    mean: Array  # (D, Mp)
    covariance: Array  # (D, Mp, Mp); unused where the head's covariance holds v'
    regression: Array  # (D, Mp, Mg)


@dataclass(frozen=True)
class ShortRange:
    """What dense curves do between the inducing inputs; see `short_range`. Each is (D,)."""

    variance: Array  # zero for an output that has none
    lengthscale: Array
    noise: Array  # the part of the fitted noise that really is white


@dataclass(frozen=True)
class Solution:
    """All that a prediction needs. Own effects in a cell are recomputed from `data`."""

    model: Structure
    params: Parameters
    data: Data
    weights: Weights
    own_heads: OwnHeads
    bound: float
    short_range: ShortRange | None = None
