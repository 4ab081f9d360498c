"""Dense algebra for the bounds, as autograd primitives with hand-written gradients.

autograd differentiates a Cholesky factor through general solves and an index through
``np.add.at``. Both are far slower than the closed forms here.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from autograd.extend import SparseObject, defvjp, defvjp_argnums, primitive, vspace
from autograd.tracer import getval
from scipy import sparse
from scipy.linalg import blas, lapack

from ._rows import Array

_JITTERS = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4)
# Below this order a Python loop over LAPACK costs more than NumPy's batched LU.
_SMALL_ORDER = 10


def with_gradient(function: Callable[..., tuple[Any, Callable]]) -> Callable[..., Any]:
    """Make a primitive of a function that returns its value and its backward pass.

    The backward pass maps the value's cotangent to those of the leading arguments. As a
    closure it reuses the forward pass's factors, which a plain autograd rule cannot.
    """

    @primitive
    def traced(*args: Any, tape: list[Callable], **options: Any) -> Any:
        value, backward = function(*args, **options)
        tape.append(backward)
        return value

    def rule(argnums: tuple[int, ...], _value: Any, _args: Any, options: dict) -> Callable:
        backward = options["tape"].pop()

        def pull_back(cotangent: Any) -> tuple:
            cotangents = backward(cotangent)
            return tuple(cotangents[argnum] for argnum in argnums)

        return pull_back

    defvjp_argnums(traced, rule)

    @wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        return traced(*args, tape=[], **options)

    return call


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
    if order < _SMALL_ORDER:
        try:
            return np.tril(np.linalg.inv(np.linalg.cholesky(matrices)))
        except np.linalg.LinAlgError:
            pass  # the loop below adds jitter where it is needed
    result = np.empty(matrices.shape).reshape(-1, order, order)
    for index, matrix in enumerate(matrices.reshape(-1, order, order)):
        result[index] = lapack.dtrtri(cholesky(matrix), lower=True, overwrite_c=True)[0]
    return result.reshape(matrices.shape)


def _log_determinant(white: Array) -> float:
    return -2 * np.log(np.diagonal(white, axis1=-2, axis2=-1)).sum()


def fixed_log_determinant(matrices: Array) -> float:
    """The sum of log|P| over a stack, hidden from autograd.

    With the entropy of a Gaussian hidden, a bound's gradient in its covariance is −½ times
    the best precision, which `_training.natural` reads off.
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
    inverse = transposed(white) @ white

    def backward(cotangents: tuple[Array, float]) -> tuple[Array]:
        of_inverse, of_determinant = cotangents
        return (of_determinant * inverse - inverse @ of_inverse @ inverse,)

    return (inverse, _log_determinant(white)), backward


@with_gradient
def gram(features: Array) -> tuple[Array, Callable]:
    """FᵀF for each F of a stack."""
    return _gram(features), lambda cotangent: (features @ (cotangent + transposed(cotangent)),)


@with_gradient
def squared_norms(rows: Array) -> tuple[Array, Callable]:
    return np.einsum("nm,nm->n", rows, rows), lambda cotangent: (2 * cotangent[:, None] * rows,)


def _gram(features: Array) -> Array:
    if features.ndim == 2:
        return features.T @ features
    # The copy steers NumPy from its symmetric routine, which is slow on small matrices.
    return np.ascontiguousarray(transposed(features)) @ features


@with_gradient
def eliminate(
    matrices: Array, features: Array, *, summed: bool = False
) -> tuple[tuple[Array, float], Callable]:
    """FᵀP⁻¹F for each pair of a stack, or their sum, and the sum of log|P|."""
    white = whitener(matrices)  # (C, n, n)
    whitened = _lower_times(white, features)  # (C, n, k)
    stacked = whitened.reshape(-1, features.shape[-1]) if summed else whitened

    def backward(cotangents: tuple[Array, float]) -> tuple[Array, Array]:
        of_gram, of_determinant = cotangents
        pulled = (stacked @ (of_gram + transposed(of_gram))).reshape(whitened.shape)
        inner = pulled @ transposed(whitened)
        inner *= -0.5
        inner += of_determinant * np.eye(white.shape[-1])
        half = _lower_times(white, inner, transpose=True)
        of_matrices = _lower_times(white, transposed(half), transpose=True)
        return of_matrices, _lower_times(white, pulled, transpose=True)

    return (_gram(stacked), _log_determinant(white)), backward


def _lower_times(lower: Array, right: Array, transpose: bool = False) -> Array:
    """L @ B or Lᵀ @ B for a stack of lower triangles; large ones skip their zeros."""
    if lower.shape[-1] < 100:
        return (transposed(lower) if transpose else lower) @ right
    result = np.array(right, order="C")
    for triangle, block in zip(lower, result, strict=True):
        blas.dtrmm(1.0, triangle.T, block.T, side=1, trans_a=transpose, overwrite_b=True)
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


@with_gradient
def kronecker_evidence(left: Array, right: Array, target: Array) -> tuple[float, Callable]:
    """`evidence` for B = I + left ⊗ right, from two small eigendecompositions."""
    left_values, left_vectors = np.linalg.eigh(left)
    right_values, right_vectors = np.linalg.eigh(right)
    variances = 1 / (1 + np.outer(left_values.clip(0), right_values.clip(0)))  # (H, M)
    rotated = left_vectors.T @ target @ right_vectors
    mean = left_vectors @ (variances * rotated) @ right_vectors.T

    def backward(cotangent: float) -> tuple[Array, Array, Array]:
        of_left = (left_vectors * (variances @ right_values)) @ left_vectors.T
        of_right = (right_vectors * (left_values @ variances)) @ right_vectors.T
        return (
            -0.5 * cotangent * (of_left + mean @ right @ mean.T),
            -0.5 * cotangent * (of_right + mean.T @ left @ mean),
            cotangent * mean,
        )

    return 0.5 * np.sum(np.log(variances) + variances * rotated**2), backward


def _scatter(values: Array, index: Array, size: int) -> Array:
    count, tail = index.size, values.shape[index.ndim :]
    if not tail:
        return np.bincount(index.ravel(), values.ravel(), size)
    adder = sparse.csc_array(
        (np.ones(count), index.ravel(), np.arange(count + 1)), shape=(size, count)
    )
    return (adder @ values.reshape(count, int(np.prod(tail)))).reshape(size, *tail)


@with_gradient
def take(values: Array, index: Array) -> tuple[Array, Callable]:
    """``values[index]`` along the first axis, for an index of any shape."""
    size = len(values)
    return values.take(index, axis=0), lambda cotangent: (_scatter(cotangent, index, size),)


@with_gradient
def sum_into(values: Array, index: Array, size: int) -> tuple[Array, Callable]:
    """Add ``values[i]`` to row ``index[i]`` of an array of `size` zero rows."""
    return _scatter(values, index, size), lambda cotangent: (cotangent.take(index, axis=0),)


@primitive
def cut(values: Array, index: Any) -> Array:
    """``values[index]`` for an index that names no element twice, such as slices."""
    return values[index]


def _uncut(_part: Array, values: Array, index: Any) -> Callable:
    space = vspace(values)

    def pull_back(cotangent: Array) -> SparseObject:
        def add_to(total: Array) -> Array:
            total[index] += cotangent
            return total

        return SparseObject(space, add_to)

    return pull_back


defvjp(cut, _uncut)


@with_gradient
def join(*parts: Array, axis: int) -> tuple[Array, Callable]:
    """``np.concatenate``, whose backward pass hands out views."""
    edges = np.cumsum([part.shape[axis] for part in parts])[:-1]
    return np.concatenate(parts, axis), lambda cotangent: np.split(cotangent, edges, axis)


@with_gradient
def unpack_kronecker(packed: Array, order: int, ridge: float) -> tuple[Array, Callable]:
    """Lay out Σ Φ ⊗ G + ridge·I from the sums Σ Φ[i, j] G over the lower triangle of Φ.

    `packed` is (H (H + 1) / 2, R, a, b) and the result (R, H a, H b).
    """
    _, count, height, width = packed.shape
    rows, columns = np.tril_indices(order)
    full = np.empty((count, order, height, order, width))
    full[:, rows, :, columns] = full[:, columns, :, rows] = packed
    result = full.reshape(count, order * height, order * width)
    if ridge:
        np.einsum("rii->ri", result)[...] += ridge

    def backward(cotangent: Array) -> tuple[Array]:
        blocks = cotangent.reshape(count, order, height, order, width)
        folded = blocks[:, rows, :, columns]
        folded += blocks[:, columns, :, rows]
        folded[rows == columns] *= 0.5
        return (folded,)

    return result, backward


@with_gradient
def block_diagonal(first: Array, others: Array) -> tuple[Array, Callable]:
    """The matrix with `first` and then each of the stack `others` on its diagonal."""
    start, (count, order, _) = len(first), others.shape
    index = start + np.arange(count * order).reshape(count, order)
    places = index[:, :, None], index[:, None, :]
    result = np.zeros((start + count * order,) * 2)
    result[:start, :start] = first
    result[places] = others
    return result, lambda cotangent: (cotangent[:start, :start], cotangent[places])
