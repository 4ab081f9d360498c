"""Dense algebra for the bounds, as autograd primitives with hand-written gradients.

autograd differentiates a Cholesky factor through general solves, which is far slower than
the closed forms here.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from autograd.tracer import getval
from scipy.linalg import blas, lapack

from .autodiff import with_gradient
from .types import Array

_JITTERS = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4)
# From this order on, a loop over BLAS's triangular product beats the batched general one.
_LARGE_ORDER = 100
# Larger triangles are inverted by halves, and larger general matrices one by one.
_BY_ROWS = 24


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def cholesky(matrix: Array) -> Array:
    """Lower factor of one matrix, with jitter if rounding has made it indefinite."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    if not failed:
        return factor
    if np.isfinite(matrix).all():
        ridge = np.diag(np.abs(np.diag(matrix)) + np.finfo(float).tiny)
        for jitter in _JITTERS:
            factor, failed = lapack.dpotrf(matrix + jitter * ridge, lower=True)
            if not failed:
                return factor
    raise np.linalg.LinAlgError("A covariance matrix is not positive definite.")


def whitener(matrices: Array) -> Array:
    """W = L⁻¹ for each P = L Lᵀ of a stack, so that P⁻¹ = WᵀW."""
    order = matrices.shape[-1]
    if matrices.size == 0:
        return np.zeros(matrices.shape)
    if order < _LARGE_ORDER and matrices.size > order**3 / 4:
        try:
            return _invert_lower(np.linalg.cholesky(transposed(matrices)))
        except np.linalg.LinAlgError:
            pass  # the loop below adds jitter where it is needed
    result = np.empty(matrices.shape).reshape(-1, order, order)
    for index, matrix in enumerate(matrices.reshape(-1, order, order)):
        result[index] = lapack.dtrtri(cholesky(matrix), lower=True, overwrite_c=True)[0]
    return result.reshape(matrices.shape)


def _invert_lower(lower: Array) -> Array:
    """In place, by halves and then by rows of all the triangles. NumPy has no batched routine."""
    if lower.shape[-1] > _BY_ROWS:
        half = lower.shape[-1] // 2
        first, second = (_invert_lower(lower[..., at, at]) for at in np.s_[:half, half:])
        lower[..., half:, :half] = second @ -(lower[..., half:, :half] @ first)
        return lower
    reciprocals = 1 / np.einsum("...ii->...i", lower)
    lower *= -reciprocals[..., None]
    np.einsum("...ii->...i", lower)[...] = reciprocals
    for row in range(1, lower.shape[-1]):
        lower[..., row, None, :row] = lower[..., row, None, :row] @ lower[..., :row, :row]
    return lower


def invert_positive(matrices: Array) -> Array:
    return lower_gram(whitener(matrices))


def invert_general(matrices: Array) -> tuple[Array, Array]:
    """A⁻¹ and log |det A| for each A of a stack. NumPy would factor each of them twice."""
    order = matrices.shape[-1]
    if order <= _BY_ROWS:
        return np.linalg.inv(matrices), np.linalg.slogdet(matrices)[1]
    inverses, diagonals = np.empty(matrices.shape), np.empty(matrices.shape[:-1])
    for index in np.ndindex(matrices.shape[:-2]):
        factors, pivots, failed = lapack.dgetrf(matrices[index])
        if failed:
            raise np.linalg.LinAlgError("Singular matrix")
        diagonals[index] = factors.diagonal()
        inverses[index] = lapack.dgetri(factors, pivots, lwork=order**2, overwrite_lu=True)[0]
    return inverses, np.log(np.abs(diagonals)).sum(axis=-1)


def root_log_determinant(white: Array) -> float:
    """The sum of log|P| over a stack, from its `whitener`."""
    return -2 * np.log(np.diagonal(white, axis1=-2, axis2=-1)).sum()


def fixed_log_determinant(matrices: Array) -> float:
    """The sum of log|P| over a stack, hidden from autograd.

    With the entropy of a Gaussian hidden, a bound's gradient in its covariance is −½ times
    the best precision, which a natural-gradient step reads off.
    """
    factors = np.linalg.cholesky(getval(matrices))
    return 2 * float(np.log(np.diagonal(factors, axis1=-2, axis2=-1)).sum())


@with_gradient
def whiten(matrix: Array, *, jitter: float) -> tuple[Array, Callable]:
    """`whitener` of one matrix whose diagonal is raised by `jitter` times its mean."""
    ridge = jitter / len(matrix) * np.eye(len(matrix))
    white = whitener(matrix + np.trace(matrix) * ridge)

    def backward(cotangent: Array) -> tuple[Array]:
        inner = np.tril(cotangent @ white.T)
        inner = inner + np.tril(inner, -1).T
        of_matrix = -0.5 * white.T @ inner @ white
        return (of_matrix + np.trace(of_matrix) * ridge,)

    return white, backward


@with_gradient
def invert(matrices: Array) -> tuple[tuple[Array, float], Callable]:
    """P⁻¹ for each positive definite P of a stack, and the sum of log|P|."""
    white = whitener(matrices)
    inverse = _gram(white)

    def backward(cotangents: tuple[Array, float]) -> tuple[Array]:
        of_inverse, of_determinant = cotangents
        return (of_determinant * inverse - inverse @ of_inverse @ inverse,)

    return (inverse, root_log_determinant(white)), backward


@with_gradient
def solve(matrices: Array, y: Array) -> tuple[tuple[Array, Array, float], Callable]:
    """P⁻¹ and P⁻¹y for each pair of a stack, and the sum of log|P|."""
    white = whitener(matrices)
    inverse = _gram(white)
    solution = (inverse @ y[:, :, None])[:, :, 0]

    def backward(cotangents: tuple[Array, Array, float]) -> tuple[Array]:
        of_inverse, of_solution, of_determinant = cotangents
        inner = of_inverse @ inverse
        inner += of_solution[:, :, None] * solution[:, None, :]
        np.einsum("cii->ci", inner)[...] -= of_determinant
        result = inverse @ inner
        return (np.negative(result, out=result),)

    return (inverse, solution, root_log_determinant(white)), backward


@with_gradient
def gram(features: Array) -> tuple[Array, Callable]:
    """FᵀF for each F of a stack."""
    return _gram(features), lambda cotangent: (features @ (cotangent + transposed(cotangent)),)


@with_gradient
def scale_rows(matrices: Array, factors: Array) -> tuple[Array, Callable]:
    """(C, n, k) times (C, n, 1)."""

    def backward(cotangent: Array) -> tuple[Array, Array]:
        return cotangent * factors, np.einsum("cnk,cnk->cn", cotangent, matrices)[:, :, None]

    return matrices * factors, backward


@with_gradient
def sum_outer(left: Array, right: Array) -> tuple[Array, Callable]:
    """Σ_d left_d ⊗ right_d. Unlike autograd's rule, the tape does not hold the large result."""
    flat = right.reshape(len(right), -1)

    def backward(cotangent: Array) -> tuple[Array, Array]:
        cotangent = cotangent.reshape(left.shape[1], -1)
        return flat @ cotangent.T, (left @ cotangent).reshape(right.shape)

    return (left.T @ flat).reshape(left.shape[1], *right.shape[1:]), backward


@with_gradient
def squared_norms(rows: Array) -> tuple[Array, Callable]:
    return np.einsum("nm,nm->n", rows, rows), lambda cotangent: (2 * cotangent[:, None] * rows,)


def _gram(features: Array) -> Array:
    return transposed(features) @ features


@with_gradient
def eliminate(
    matrices: Array, features: Array, *, summed: bool = False
) -> tuple[tuple[Array, float], Callable]:
    """FᵀP⁻¹F for each pair of a stack, or their sum, and the sum of log|P|."""
    white = whitener(matrices)  # (C, n, n)
    whitened = lower_times(white, features)  # (C, n, k)
    stacked = whitened.reshape(-1, features.shape[-1]) if summed else whitened

    def backward(cotangents: tuple[Array, float]) -> tuple[Array, Array]:
        of_gram, of_determinant = cotangents
        solved = lower_times(white, whitened, transpose=True)  # P⁻¹F
        both = of_gram + transposed(of_gram)
        of_features = (solved.reshape(stacked.shape) @ both).reshape(solved.shape)
        of_matrices = of_features @ transposed(solved)
        of_matrices *= -0.5
        of_matrices += of_determinant * _gram(white)
        return of_matrices, of_features

    return (_gram(stacked), root_log_determinant(white)), backward


@with_gradient
def woodbury(low_rank: Array, features: Array) -> tuple[tuple[Array, float], Callable]:
    """`eliminate` for P = I + QQᵀ, through the smaller matrix I + QᵀQ."""
    white = whitener(_gram(low_rank) + np.eye(low_rank.shape[-1]))
    whitened = white @ (transposed(low_rank) @ features)
    grams = _gram(features)
    grams -= _gram(whitened)

    def backward(cotangents: tuple[Array, float]) -> tuple[Array, Array]:
        of_gram, of_determinant = cotangents
        weights = transposed(white) @ whitened
        of_features = (features - low_rank @ weights) @ (of_gram + transposed(of_gram))
        of_low_rank = low_rank @ (2 * of_determinant * _gram(white))
        of_low_rank -= of_features @ transposed(weights)
        return of_low_rank, of_features

    return (grams, root_log_determinant(white)), backward


def lower_times(lower: Array, right: Array, transpose: bool = False) -> Array:
    """L @ B or Lᵀ @ B for a stack of lower triangles; large ones skip their zeros."""
    if lower.shape[-1] < _LARGE_ORDER:
        return (transposed(lower) if transpose else lower) @ right
    result = np.array(right, order="C")
    for triangle, block in zip(lower, result, strict=True):
        blas.dtrmm(1.0, triangle.T, block.T, side=1, trans_a=transpose, overwrite_b=True)
    return result


def lower_gram(lower: Array) -> Array:
    """LᵀL for a stack of lower triangles; large ones skip their zeros."""
    if lower.shape[-1] < _LARGE_ORDER:
        return _gram(lower)
    result = np.empty(lower.shape)
    for index in np.ndindex(lower.shape[:-2]):
        half, full = lapack.dlauum(lower[index], lower=True)[0], result[index]
        np.add(half, half.T, out=full)
        np.fill_diagonal(full, np.diag(half))
    return result


@with_gradient
def evidence(precision: Array, target: Array) -> tuple[float, Callable]:
    """−½ log|B| + ½ cᵀB⁻¹c, with gradients −½ (S + mmᵀ) and m, where S = B⁻¹, m = Sc."""
    if not len(target):
        return 0.0, lambda _: (precision, target)
    factor = cholesky(precision)
    mean = lapack.dpotrs(factor, target, lower=True)[0]

    def backward(cotangent: float) -> tuple[Array, Array]:
        lower = lapack.dpotri(factor, lower=True)[0]
        lower = blas.dsyr(1.0, mean, lower=True, a=lower, overwrite_a=True)
        lower *= -0.5 * cotangent
        moment = lower + lower.T
        np.fill_diagonal(moment, np.diag(lower))
        return moment.T, cotangent * mean

    return 0.5 * target @ mean - np.log(np.diag(factor)).sum(), backward


def kronecker_solve(left: Array, right: Array, target: Array) -> tuple[Array, Array, Array, Array]:
    """For B = I + left ⊗ right: B⁻¹ target, both factors' eigenvectors, and B⁻¹'s eigenvalues."""
    left_values, left_vectors = np.linalg.eigh(left)
    right_values, right_vectors = np.linalg.eigh(right)
    variances = 1 / (1 + np.outer(left_values.clip(0), right_values.clip(0)))  # (H, M)
    mean = left_vectors @ (variances * (left_vectors.T @ target @ right_vectors)) @ right_vectors.T
    return mean, left_vectors, right_vectors, variances


@with_gradient
def kronecker_evidence(left: Array, right: Array, target: Array) -> tuple[float, Callable]:
    """`evidence` for B = I + left ⊗ right, from two small eigendecompositions."""
    mean, left_vectors, right_vectors, variances = kronecker_solve(left, right, target)

    def backward(cotangent: float) -> tuple[Array, Array, Array]:
        left_values = np.sum(left_vectors * (left @ left_vectors), axis=0)
        right_values = np.sum(right_vectors * (right @ right_vectors), axis=0)
        of_left = (left_vectors * (variances @ right_values)) @ left_vectors.T
        of_right = (right_vectors * (left_values @ variances)) @ right_vectors.T
        return (
            -0.5 * cotangent * (of_left + mean @ right @ mean.T),
            -0.5 * cotangent * (of_right + mean.T @ left @ mean),
            cotangent * mean,
        )

    return 0.5 * np.sum(np.log(variances) + target * mean), backward
