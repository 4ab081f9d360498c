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
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ...._numerics.autodiff import with_gradient
from ...._numerics.linalg import (
    cholesky,
    lower_gram,
    lower_times,
    root_log_determinant,
    transposed,
    whitener,
)
from ...._numerics.types import Array

# Blocks go in batches whose K holds this many elements, and so stays in the processor's cache.
BATCH_ELEMENTS = 400_000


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
    n_outputs, count, _, n_own = own_cross.shape
    start = n_outputs * n_own
    width = start + len(head) + 1
    own_index = np.arange(start).reshape(n_outputs, n_own)
    own_places = own_index[:, :, None], own_index[:, None, :]

    reduced = np.zeros((width, width))  # H − Σ C_rᵀK_r, in its upper triangle
    reduced[own_places] = own_precision
    reduced[start:-1, start:-1] = head
    reduced[:-1, -1] = np.r_[own_target.ravel(), head_target]
    step, batches = max(BATCH_ELEMENTS // (blocks.shape[1] * width), 1), []
    for part in (slice(first, first + step) for first in range(0, count, step)):
        columns = np.concatenate([cross[part], block_target[part, :, None]], axis=2)
        batches.append((part, _eliminate(blocks[part], columns, psi1, own_cross[:, part], reduced)))
    factor = cholesky(reduced[:-1, :-1])
    target = blas.dtrsv(factor, reduced[:-1, -1], lower=True)
    log_determinant = sum(root_log_determinant(batch.white) for _, batch in batches)
    log_determinant += 2 * np.log(np.diag(factor)).sum()

    def backward(cotangent: float) -> tuple[Array, ...]:
        root = np.eye(width, order="F")  # S = rootᵀ root
        root[:-1, :-1], root[-1, :-1] = factor, target
        root = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
        moment = cotangent * lower_gram(root[None])[0]
        own_moment = moment[:start].reshape(n_outputs, n_own, width)
        of_blocks, of_own = np.empty(blocks.shape), np.empty(own_cross.shape)
        of_columns, of_psi1 = np.empty((*block_target.shape, width - start)), np.zeros(psi1.shape)
        for part, batch in batches:
            of_blocks[part], of_columns[part] = _block_gradients(batch, root, start, cotangent)
            of_own[:, part], share = _own_gradients(batch, own_moment, psi1.shape[1])
            of_psi1 += share
        return (
            of_blocks,
            of_columns[:, :, -1],
            of_columns[:, :, :-1],
            -0.5 * moment[start:-1, start:-1],
            -moment[start:-1, -1],
            of_psi1,
            of_own,
            -0.5 * moment[own_places],
            -moment[own_index, -1],
        )

    return 0.5 * (target @ target - reduced[-1, -1] - log_determinant), backward


class _Batch(NamedTuple):
    """Some blocks, eliminated."""

    white: Array  # (R, n, n) A_r⁻¹ = whiteᵀ white
    solved: Array  # (R, n, width) K_r
    by_output: Array  # (D, R Mf, width) K_r contracted with each output's ψ1
    own_cross: Array  # (D, R, Mf, Mp)


def _eliminate(
    blocks: Array, columns: Array, psi1: Array, own_cross: Array, reduced: Array
) -> _Batch:
    """Subtract these blocks' C_rᵀK_r from `reduced`, in place. `columns` is [X_r c_r]."""
    n_outputs, count, n_block, n_own = own_cross.shape
    start, width, white = n_outputs * n_own, len(reduced), whitener(blocks)
    columns = lower_times(white, columns)
    solved = np.concatenate([_times_own(white, psi1, own_cross), columns], axis=2)
    solved = lower_times(white, solved, transpose=True)
    by_output = np.empty((n_outputs, count, n_block * width))
    np.matmul(psi1, solved.reshape(count, psi1.shape[1], -1), out=by_output.swapaxes(0, 1))
    by_output = by_output.reshape(n_outputs, count * n_block, width)
    columns = columns.reshape(-1, width - start)
    own = own_cross.reshape(n_outputs, count * n_block, n_own)
    reduced[start:, start:] -= columns.T @ columns
    reduced[:start] -= (transposed(own) @ by_output).reshape(start, width)
    return _Batch(white, solved, by_output, own_cross)


def _block_gradients(batch: _Batch, root: Array, start: int, factor: float) -> tuple[Array, Array]:
    """`factor` times the gradients in A_r and in [X_r c_r], which begins at column `start`."""
    count, size, width = batch.solved.shape
    loadings = blas.dtrmm(1.0, root, batch.solved.reshape(-1, width).T, lower=True).T
    of_columns = blas.dtrmm(
        factor, root[start:, start:], loadings[:, start:].T, lower=True, trans_a=True
    )
    loadings = loadings.reshape(count, size, width)
    of_blocks = loadings @ transposed(loadings)
    of_blocks += lower_gram(batch.white)
    of_blocks *= -0.5 * factor
    return of_blocks, of_columns.T.reshape(count, size, -1)


def _own_gradients(batch: _Batch, own_moment: Array, order: int) -> tuple[Array, Array]:
    """The gradients in O_dr and ψ1, from the own heads' (D, Mp, width) rows of S."""
    n_outputs, count, n_block, n_own = batch.own_cross.shape
    by_latent = batch.solved.reshape(count, order, -1)
    pulled = batch.own_cross.reshape(n_outputs, count * n_block, n_own) @ own_moment
    pulled = pulled.reshape(n_outputs, count, by_latent.shape[2]).swapaxes(0, 1)
    of_own = (batch.by_output @ transposed(own_moment)).reshape(batch.own_cross.shape)
    return of_own, (pulled @ transposed(by_latent)).sum(axis=0)


def _times_own(left: Array, psi1: Array, own_cross: Array) -> Array:
    """(R, n, D Mp) left_r Y_r."""
    (n_outputs, count, n_block, n_own), size = own_cross.shape, left.shape[1]
    mixed = psi1 @ left.reshape(count, size, psi1.shape[1], n_block)  # (R, n, D, Mf)
    result = np.empty((count, size, n_outputs, n_own))
    np.matmul(mixed.swapaxes(1, 2), own_cross.swapaxes(0, 1), out=result.swapaxes(1, 2))
    return result.reshape(count, size, n_outputs * n_own)
