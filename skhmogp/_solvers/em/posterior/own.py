"""Integrate each output's own terms exactly.

An output's rows are y = F_h a + F_b b + noise, with head weights a ~ N(0, A), weights
b ~ N(0, B) in each block, and noise of precision Λ. Their covariance has the inverse T, which
two uses of Woodbury's identity give in a time linear in the blocks and the rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._numerics.linalg import invert_general, transposed, whitener
from ...._numerics.types import Array
from .square_root import eliminate, root_of

# The signal-to-noise ratios up to which the two fast ways keep their accuracy.
_SHARP_FOR_ROWS, _SHARP = 1e4, 1e6


@dataclass(frozen=True)
class OwnInverse:
    """What it takes to multiply by T.

    Attributes
    ----------
    precision : (D, R, n)
    block : (D, R, n, M)
        F_b.
    head : (D, R n, H)
        What the block's weights leave of F_h.
    block_covariance, head_covariance
        The posterior covariance of b given a, and that of a.
    """

    precision: Array
    block: Array
    head: Array
    block_covariance: Array
    head_covariance: Array

    def respond(self, values: Array) -> tuple[Array, Array]:
        """For (D, R, n, k) values, the posterior mean of a, and that of b if a were zero."""
        weighted = values * self.precision[..., None]
        of_block = self.block_covariance @ (transposed(self.block) @ weighted)
        return self.head_covariance @ (transposed(self.head) @ flat(weighted)), of_block

    def __matmul__(self, values: Array) -> Array:
        of_head, of_block = self.respond(values)
        result = self.block @ of_block
        result += (self.head @ of_head).reshape(result.shape)
        np.subtract(values, result, out=result)
        result *= self.precision[..., None]
        return result

    def leverage(self) -> Array:
        """(D, R, n): the share of a row's value that its own terms take up."""
        variance = quadratic(self.block, self.block_covariance)
        variance += quadratic(self.head, self.head_covariance).reshape(variance.shape)
        return variance * self.precision


@dataclass(frozen=True)
class RootInverse(OwnInverse):
    """With each covariance as RᵀR. Multiplying by one root after the other keeps more digits."""

    block_root: Array
    head_root: Array

    def respond(self, values: Array) -> tuple[Array, Array]:
        weighted = values * self.precision[..., None]
        of_block = self.block_root @ (transposed(self.block) @ weighted)
        of_head = self.head_root @ (transposed(self.head) @ flat(weighted))
        return transposed(self.head_root) @ of_head, transposed(self.block_root) @ of_block


class OwnTerms:
    """T, and its projections on the features.

    Attributes
    ----------
    block_left, head_left
        (I + B F_bᵀΛF_b)⁻¹ and its like for the head: what own weights leave of a change.
    coupling : (D, R, M, H)
        How b falls as a rises.
    block_gram, cross_gram
        F_bᵀ T F_b and F_bᵀ T F_h if a were known.
    head_gram : (D, H, H)
        F_hᵀ T F_h.
    log_determinant : (D,)
        log |I + Λ F diag(A, B) Fᵀ|.
    """

    def __init__(
        self, head: Array, block: Array, precision: Array, head_prior: Array, block_prior: Array
    ) -> None:
        of_block = np.max(precision.sum(axis=-1) * block_prior.max(axis=(-2, -1), initial=0))
        if of_block > _SHARP:
            self._by_roots(head, block, precision, head_prior, block_prior)
            return
        if block.shape[-2] <= block.shape[-1] and of_block < _SHARP_FOR_ROWS:
            self.block_left, self.block_gram, self.cross_gram, of_blocks = _through_rows(
                head, block, precision, block_prior
            )
        else:
            weighted = transposed(block * precision[..., None])
            gram, cross = weighted @ block, weighted @ head
            self.block_left, of_blocks = _left(block_prior, gram)
            self.block_gram = gram @ self.block_left
            self.cross_gram = transposed(self.block_left) @ cross
        self.coupling = block_prior @ self.cross_gram
        left = head - block @ self.coupling
        # As a sum of squares, which cannot cancel where the noise is tiny.
        gram = transposed(flat(left * precision[..., None])) @ flat(left)
        gram += transposed(flat(self.cross_gram)) @ flat(self.coupling)
        # Many rows tell the head no more than the blocks' deviations let them.
        if np.einsum("...ij,...ij->...", head_prior, gram).max() > _SHARP:
            self._by_roots(head, block, precision, head_prior, block_prior)
            return
        self.head_left, of_head = _left(head_prior, gram)
        self.head_gram = gram @ self.head_left
        self.log_determinant = of_blocks.sum(axis=1) + of_head
        covariances = self.block_left @ block_prior, self.head_left @ head_prior
        self.inverse = OwnInverse(precision, block, flat(left), *covariances)

    def _by_roots(
        self, head: Array, block: Array, precision: Array, head_prior: Array, block_prior: Array
    ) -> None:
        root = np.sqrt(precision)[..., None]
        # Every step must see one prior, since the precision magnifies any difference.
        head_factor, block_factor = root_of(head_prior), root_of(block_prior)
        head_prior, block_prior = (each @ transposed(each) for each in (head_factor, block_factor))
        white, rest, of_blocks, block_root = eliminate(block * root, head * root, block_factor)
        self.block_gram, self.cross_gram = transposed(white) @ white, transposed(white) @ rest
        self.block_left = np.eye(block.shape[-1]) - block_prior @ self.block_gram
        self.coupling = block_prior @ self.cross_gram
        white, _, of_head, head_root = eliminate(flat(rest), flat(rest)[..., :0], head_factor)
        self.head_gram = transposed(white) @ white
        self.head_left = np.eye(head.shape[-1]) - head_prior @ self.head_gram
        self.log_determinant = of_blocks.sum(axis=1) + of_head
        roots, left = (block_root, head_root), flat(head - block @ self.coupling)
        covariances = transposed(block_root) @ block_root, transposed(head_root) @ head_root
        self.inverse = RootInverse(precision, block, left, *covariances, *roots)


def _through_rows(head: Array, block: Array, precision: Array, prior: Array) -> tuple[Array, ...]:
    """The blocks' part by a factorisation on their rows, where those are the fewer."""
    root = np.sqrt(precision)[..., None]
    scaled = block * root
    among = scaled @ prior @ transposed(scaled)
    np.einsum("...ii->...i", among)[...] += 1
    white = whitener(among)
    whitened = transposed(white @ scaled)
    gram = whitened @ transposed(whitened)
    left = -(prior @ gram)
    np.einsum("...ii->...i", left)[...] += 1
    log_determinant = -2 * np.log(np.einsum("...ii->...i", white)).sum(axis=-1)
    return left, gram, whitened @ (white @ (head * root)), log_determinant


def _left(prior: Array, gram: Array) -> tuple[Array, Array]:
    matrix = prior @ gram
    np.einsum("...ii->...i", matrix)[...] += 1
    return invert_general(matrix)


def flat(curves: Array) -> Array:
    """From (D, R, n, k) to (D, R n, k)."""
    count, blocks, length, width = curves.shape
    return curves.reshape(count, blocks * length, width)


def by_block(stacked: Array, matrices: Array) -> Array:
    """(D, R, n, k) times each output's (D, k, l)."""
    return (flat(stacked) @ matrices).reshape(
        len(matrices), *stacked.shape[1:3], matrices.shape[-1]
    )


def quadratic(rows: Array, matrices: Array) -> Array:
    return dot(rows @ matrices, rows)


def dot(left: Array, right: Array) -> Array:
    return np.einsum("...k,...k->...", left, right)
