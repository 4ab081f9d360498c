"""A layer's posterior in square-root form, for rows with next to no noise.

Woodbury's identity loses the square of the signal-to-noise ratio in accuracy. Orthogonal
factorisations do not (Bierman, 1977), and cost several times as much.
"""

from __future__ import annotations

import numpy as np

from ...._numerics.linalg import transposed
from ...._numerics.types import Array


def root_of(prior: Array) -> Array:
    """S with S Sᵀ = prior, but for directions that rounding has made negative."""
    variances, directions = np.linalg.eigh(prior)
    return directions * np.sqrt(variances.clip(0))[..., None, :]


def eliminate(features: Array, others: Array, root: Array) -> tuple[Array, Array, Array, Array]:
    """For rows with unit noise and the covariance Σ = I + F root rootᵀ Fᵀ, where Σ⁻¹ = WᵀW.

    Returns W F, W `others`, log |Σ|, and R for the weights' posterior covariance RᵀR. The first
    two may be rotated together, and have fewer rows.
    """
    size = features.shape[-1]
    both = _triangle(np.concatenate([features, others], axis=-1))
    loads = both[..., :size] @ root
    of_weights, of_rows = _factor(loads), _factor(transposed(loads))
    white = np.linalg.solve(of_rows, both)
    log_determinant = 2 * np.log(np.abs(np.einsum("...ii->...i", of_weights))).sum(axis=-1)
    posterior = np.linalg.solve(of_weights, transposed(root))
    return white[..., :size], white[..., size:], log_determinant, posterior


def _factor(matrices: Array) -> Array:
    """The lower factor of I + AᵀA."""
    size = matrices.shape[-1]
    unit = np.broadcast_to(np.eye(size), (*matrices.shape[:-2], size, size))
    return transposed(_triangle(np.concatenate([matrices, unit], axis=-2)))


def _triangle(matrices: Array) -> Array:
    return np.asarray(np.linalg.qr(matrices, mode="r"))
