"""Integrate each output's own terms exactly.

An output's rows are y = F_h a + F_b b + noise, with head weights a ~ N(0, A), weights
b ~ N(0, B) in each block, and noise of precision Λ. Their covariance has the inverse T, which
two uses of Woodbury's identity give in a time linear in the blocks and the rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._linalg import transposed, whitener
from ..._rows import Array

# Going through the rows loses the cube of a block's signal-to-noise ratio in accuracy.
_SHARPEST = 1e4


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
        sharpness = precision.sum(axis=-1).max() * block_prior.max(initial=0)
        if block.shape[-2] <= block.shape[-1] and sharpness < _SHARPEST:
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
        self.head_left, of_head = _left(head_prior, gram)
        self.head_gram = gram @ self.head_left
        self.log_determinant = of_blocks.sum(axis=1) + of_head
        covariances = self.block_left @ block_prior, self.head_left @ head_prior
        self.inverse = OwnInverse(precision, block, flat(left), *covariances)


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
    return np.linalg.inv(matrix), np.linalg.slogdet(matrix)[1]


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
