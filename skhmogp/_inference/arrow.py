"""−½ log|B| + ½ cᵀB⁻¹c for an arrow-shaped B, as one primitive.

Block r is A_r, and its coupling to the head is C_r = [Y_r X_r]: Y_r to the outputs' own
heads and X_r to the shared head. Y_r is never formed. Its columns for output d are
ψ1_d ⊗ O_dr, so a product with it is two thin products.

c rides along as a last column of C_r and of the head H. With K_r = A_r⁻¹C_r, and S the second
moment of (head weights, −1), the gradients are

    H: −½ S        C_r: K_r S        A_r: −½ (A_r⁻¹ + K_r S K_rᵀ)

Every product goes through a root of A_r⁻¹ or of S. Explicit inverses would square the
condition number, which data without noise cannot afford.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from .._autodiff import with_gradient
from .._linalg import cholesky, lower_gram, lower_times, root_log_determinant, transposed, whitener
from .._rows import Array


@with_gradient
def arrow_evidence(
    blocks: Array,  # (R, n, n), with n = H Mf
    block_target: Array,  # (R, n)
    cross: Array,  # (R, n, g)
    head: Array,  # (g, g)
    head_target: Array,  # (g,)
    psi1: Array,  # (D, H); D is zero without own heads
    own_cross: Array,  # (D, R, Mf, Mp)
    own_precision: Array,  # (D, Mp, Mp)
    own_target: Array,  # (D, Mp)
) -> tuple[float, Callable]:
    """The evidence of the arrow whose head is the own heads and then the shared one."""
    n_outputs, count, n_block, n_own = own_cross.shape
    size, start = blocks.shape[1], n_outputs * n_own
    width = start + len(head) + 1
    own = own_cross.reshape(n_outputs, count * n_block, n_own)
    own_index = np.arange(start).reshape(n_outputs, n_own)
    own_places = own_index[:, :, None], own_index[:, None, :]

    white = whitener(blocks)
    shared = lower_times(white, np.concatenate([cross, block_target[:, :, None]], axis=2))
    solved = np.concatenate([_times_own(white, psi1, own_cross), shared], axis=2)
    solved = lower_times(white, solved, transpose=True)  # (R, n, width) K
    by_latent = solved.reshape(count, psi1.shape[1], n_block * width)
    by_output = np.empty((n_outputs, count, n_block * width))
    np.matmul(psi1, by_latent, out=by_output.swapaxes(0, 1))
    by_output = by_output.reshape(n_outputs, count * n_block, width)
    shared = shared.reshape(count * size, width - start)

    reduced = np.zeros((width, width))  # H − Σ C_rᵀK_r, in its upper triangle
    reduced[own_places] = own_precision
    reduced[start:-1, start:-1] = head
    reduced[:-1, -1] = np.r_[own_target.ravel(), head_target]
    reduced[start:, start:] -= shared.T @ shared
    reduced[:start] -= (transposed(own) @ by_output).reshape(start, width)
    factor = cholesky(reduced[:-1, :-1])
    target = blas.dtrsv(factor, reduced[:-1, -1], lower=True)
    value = 0.5 * (target @ target - reduced[-1, -1] - root_log_determinant(white))

    def backward(cotangent: float) -> tuple[Array, ...]:
        root = np.eye(width, order="F")  # S = rootᵀ root
        root[:-1, :-1], root[-1, :-1] = factor, target
        root = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
        moment = cotangent * lower_gram(root[None])[0]
        loadings = blas.dtrmm(1.0, root, solved.reshape(count * size, width).T, lower=True).T
        of_shared = blas.dtrmm(
            cotangent, root[start:, start:], loadings[:, start:].T, lower=True, trans_a=True
        ).T.reshape(count, size, width - start)
        loadings = loadings.reshape(solved.shape)
        of_blocks = loadings @ transposed(loadings)
        of_blocks += lower_gram(white)
        of_blocks *= -0.5 * cotangent

        own_moment = moment[:start].reshape(n_outputs, n_own, width)
        pulled = (own @ own_moment).reshape(n_outputs, count, n_block * width)
        return (
            of_blocks,
            of_shared[:, :, -1],
            of_shared[:, :, :-1],
            -0.5 * moment[start:-1, start:-1],
            -moment[start:-1, -1],
            (pulled.swapaxes(0, 1) @ transposed(by_latent)).sum(axis=0),
            (by_output @ transposed(own_moment)).reshape(own_cross.shape),
            -0.5 * moment[own_places],
            -moment[own_index, -1],
        )

    return value - np.log(np.diag(factor)).sum(), backward


def _times_own(left: Array, psi1: Array, own_cross: Array) -> Array:
    """(R, n, D Mp) left_r Y_r."""
    (n_outputs, count, n_block, n_own), size = own_cross.shape, left.shape[1]
    mixed = psi1 @ left.reshape(count, size, psi1.shape[1], n_block)  # (R, n, D, Mf)
    result = np.empty((count, size, n_outputs, n_own))
    np.matmul(mixed.swapaxes(1, 2), own_cross.swapaxes(0, 1), out=result.swapaxes(1, 2))
    return result.reshape(count, size, n_outputs * n_own)
