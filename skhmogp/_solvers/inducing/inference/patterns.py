"""Woodbury's identity for long cells that share their points, as channels share frames.

Such cells differ in their values and in a scale for each column, so one Gram matrix of the
features serves them all, and a step's cost hardly grows with the number of frames.
"""

from __future__ import annotations

from collections.abc import Callable

import autograd.numpy as anp
import numpy as np

from ...._numerics.autodiff import cut, join, take, with_gradient
from ...._numerics.linalg import root_log_determinant, transposed, whitener
from ...._numerics.types import Array, Parameters
from .chunks import Bucket, Chunk
from .features import Features, spread
from .model import Structure


def pattern_grams(
    model: Structure,
    params: Parameters,
    chunk: Chunk,
    bucket: Bucket,
    basis: Features,
    noise: Array,
) -> tuple[Array, float]:
    """[F y]ᵀ Σ⁻¹ [F y] for each cell of a bucket with `patterns`, and the sum of log|Σ|."""
    assert bucket.patterns
    (first, pattern), layout = bucket.patterns, model.layout
    point = bucket.point[first]
    unit_index = chunk.points.unit_index[point]
    unscaled = layout.n_levels  # the column of `sizes` for the shared term and y

    def own(levels: range) -> list[tuple[Array, int]]:
        return [
            (
                spread(
                    take(basis.own[level], point), unit_index[..., level], layout.n_units[level]
                ),
                level,
            )
            for level in levels
        ]

    columns = [
        *own(range(layout.split, layout.n_levels)),
        (take(basis.head, point), unscaled),
        *own(range(layout.split)),
        (take(basis.block, point), unscaled),
    ]
    source = np.concatenate([[level] * each.shape[2] for each, level in columns] + [[unscaled]])
    sizes = take(anp.exp(0.5 * params["log_own"]), bucket.output)
    sizes = join(sizes, np.ones((len(pattern), 1)), axis=1) * cut(noise, (..., [0])) ** -0.5
    grams, log_determinant = _woodbury(
        join(*(each for each, _ in columns), axis=2),
        take(sizes.T, source.astype(np.intp)).T,
        y=bucket.y,
        pattern=pattern,
        rank=model.own_block_size,
    )
    return grams, log_determinant + anp.sum(anp.log(noise))


@with_gradient
def _woodbury(
    features: Array, scales: Array, *, y: Array, pattern: Array, rank: int
) -> tuple[tuple[Array, float], Callable]:
    """`woodbury` of cells [Q F] = [features[pattern] y] diag(scales), with `rank` columns in Q."""
    members = [np.flatnonzero(pattern == number) for number in range(len(features))]
    plain = np.empty((*scales.shape, scales.shape[1]))
    for cells, values in zip(members, features, strict=True):
        plain[cells, :-1, :-1] = values.T @ values
        plain[cells, -1, :-1] = plain[cells, :-1, -1] = y[cells] @ values
    plain[:, -1, -1] = np.einsum("cn,cn->c", y, y)
    inner, outer = scales[:, :rank, None], scales[:, rank:, None]
    white = whitener(plain[:, :rank, :rank] * inner * transposed(inner) + np.eye(rank))
    root = white * transposed(inner)  # rootᵀ root = (QᵀQ + diag(inner)⁻²)⁻¹, with Q unscaled
    whitened = root @ plain[:, :rank, rank:]
    reduced = plain[:, rank:, rank:] - transposed(whitened) @ whitened
    factors = outer * transposed(outer)

    def backward(cotangents: tuple[Array, float]) -> tuple[Array, Array]:
        of_gram, of_determinant = cotangents
        both = of_gram + transposed(of_gram)
        of_outer = np.einsum("cij,cij,cj->ci", both, reduced, outer[:, :, 0])
        both *= factors
        weights = transposed(root) @ whitened
        of_cross = -weights @ both
        of_inner = 2 * of_determinant * transposed(root) @ root - of_cross @ transposed(weights)
        of_features = np.empty(features.shape)
        for number, (cells, values) in enumerate(zip(members, features, strict=True)):
            top, side, rest = (each[cells].sum(axis=0) for each in (of_inner, of_cross, both))
            of_y = np.hstack([of_cross[cells, :, -1], both[cells, :-1, -1]])
            of_features[number] = values @ np.block([[top, side], [side.T, rest]])[:-1, :-1]
            of_features[number] += y[cells].T @ of_y
        # A scale's logarithm moves its row and column of the Gram matrix in proportion.
        of_logs = np.einsum("cij,cij->ci", of_inner, plain[:, :rank, :rank])
        of_logs += np.einsum("cij,cij->ci", of_cross, plain[:, :rank, rank:])
        return of_features, np.hstack([of_logs / inner[:, :, 0], of_outer])

    return (reduced * factors, root_log_determinant(white)), backward
