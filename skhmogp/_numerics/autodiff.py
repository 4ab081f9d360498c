"""autograd primitives that only move values: gathers, slices and layouts.

autograd's own rules for them go through ``np.add.at`` and fresh arrays of zeros.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from autograd.extend import SparseObject, defvjp, defvjp_argnums, primitive, vspace
from scipy import sparse

from .types import Array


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
def add_diagonal(matrices: Array, diagonals: Array) -> tuple[Array, Callable]:
    """(C, n, n) plus (C, n) on the diagonals."""
    result = np.array(matrices)
    np.einsum("cii->ci", result)[...] += diagonals
    return result, lambda cotangent: (cotangent, np.einsum("cii->ci", cotangent))
