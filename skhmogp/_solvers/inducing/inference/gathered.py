"""The collapsed bound's terms where all outputs are measured at a few common points.

Time courses in omics have this shape. Σ_d is then gathered from kernels on the P points,
and Σ_d⁻¹ is scattered back onto them, so the features A multiply the sum over outputs once
and not each output. Symmetric P × P matrices are kept as their lower triangles.
"""

from __future__ import annotations

from collections.abc import Callable

import autograd.numpy as anp
import numpy as np

from ...._numerics.autodiff import add_diagonal, cut, join, sum_into, take, with_gradient
from ...._numerics.linalg import gram, solve, transposed
from ...._numerics.types import Array, Parameters
from .chunks import Chunk
from .features import features
from .model import Structure
from .statistics import cell_noise


def terms(model: Structure, params: Parameters, chunk: Chunk) -> Parameters:
    """A chunk's share of B and c, on the points; `on_basis` finishes the sum of them."""
    latent, basis = model.latent.expectations(params), features(model, params, chunk.points)
    size = len(chunk.points.unit_index)
    lower, pair = np.tril_indices(size), _pair_index(size)
    n_pairs = len(lower[0])
    same = chunk.points.unit_index[lower[0]] == chunk.points.unit_index[lower[1]]
    own = join(
        *(cut(gram(each.T), lower)[None] * same[:, level] for level, each in enumerate(basis.own)),
        axis=0,
    )  # (levels, pairs)
    phi = cut(latent.phi, (slice(None), *np.tril_indices(model.latent.n_features)))

    value, block, target = 0.0, 0.0, 0.0
    for bucket in chunk.buckets:
        count, length = bucket.y.shape
        cell = np.arange(count)[:, None]
        index = pair.take(size * bucket.point[:, :, None] + bucket.point[:, None, :])
        index += n_pairs * cell[:, None]
        noise, constant = cell_noise(model, params, bucket, latent, basis)
        on_points = anp.dot(take(anp.exp(params["log_own"]), bucket.output), own)
        covariance = add_diagonal(take(on_points.ravel(), index), noise)
        inverse, weights, log_determinant = solve(covariance, bucket.y)
        precision = sum_into(inverse, index, count * n_pairs).reshape(count, n_pairs)
        scattered = sum_into(weights, bucket.point + size * cell, count * size).reshape(count, size)
        block = block + anp.dot(take(phi, bucket.output).T, precision)
        target = target + anp.dot(take(latent.psi1, bucket.output).T, scattered)
        value = value + constant - 0.5 * (log_determinant + anp.sum(weights * bucket.y))
        if not model.latent.is_exact:
            traces = anp.dot(precision, cut(gram(basis.block.T), lower))
            value = value - 0.5 * anp.dot(take(latent.residual, bucket.output), traces)
    # Each chunk holds the same features, so their sum is divided by a count.
    return {
        "value": value,
        "on_points": block,
        "target_on_points": target,
        "features": basis.block,
        "count": np.ones(()),
    }


def on_basis(total: Parameters) -> Parameters:
    """The terms of all outputs, in the form that `collapsed.terms` gives."""
    basis = total["features"] / total["count"]  # (P, Mf)
    block = _congruence(total["on_points"], basis)
    return {
        "value": total["value"],
        "block": cut(block, (slice(None), None)),
        "block_target": anp.dot(total["target_on_points"], basis)[:, None],
    }


@with_gradient
def _congruence(packed: Array, basis: Array) -> tuple[Array, Callable]:
    """AᵀXA for a stack of symmetric X, each packed with its mirror entries added up."""
    size = len(basis)
    lower = np.tril_indices(size)
    halves = np.where(lower[0] == lower[1], 1.0, 0.5)
    applied = (packed * halves).take(_pair_index(size), axis=1) @ basis  # (K, P, Mf)

    def backward(cotangent: Array) -> tuple[Array, Array]:
        both = cotangent + transposed(cotangent)
        of_full = (basis @ both @ basis.T).reshape(len(packed), -1)
        of_basis = (applied @ both).sum(axis=0)
        return 0.5 * of_full.take(lower[0] * size + lower[1], axis=1), of_basis

    return basis.T @ applied, backward


def _pair_index(size: int) -> Array:
    """Where entry (i, j) of a symmetric matrix is in its lower triangle."""
    high = np.maximum.outer(np.arange(size), np.arange(size))
    return high * (high + 1) // 2 + np.minimum.outer(np.arange(size), np.arange(size))
