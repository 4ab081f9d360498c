"""Draw curves with covariance k_H(h, h') k(x, x') without forming that matrix.

With K_H = F Fᵀ, output d's curve is Σ_k F[d, k] u_k(x), where the u_k are independent
draws from the Gaussian process with kernel k.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse
from sklearn.gaussian_process.kernels import Kernel

from .._numerics.types import Array
from .._table.notices import warn

LATENT_TOLERANCE = 1e-6
MAX_FACTOR_ENTRIES = 25_000_000
MAX_EXACT_INPUTS = 2048
GRID_SIZES = (512, 1024, 2048, 4096)
GRID_TOLERANCE = 1e-4
GRID_WARNING_LEVEL = 1e-2
JITTER = 1e-10
CHUNK_ENTRIES = 250_000


def latent_factor(kernel: Kernel, latent: Array) -> Array:
    """Return F, (D, rank), with F Fᵀ close to kernel(latent), by pivoted Cholesky."""
    n_outputs = len(latent)
    residual = np.array(kernel.diag(latent), dtype=float)
    tolerance = LATENT_TOLERANCE * residual.max()
    max_rank = min(n_outputs, max(MAX_FACTOR_ENTRIES // n_outputs, 500))
    columns = np.empty((max_rank, n_outputs))
    rank = 0
    while residual.max() > tolerance:
        if rank == max_rank:
            raise ValueError(
                f"n_outputs={n_outputs} with latent_dim={latent.shape[1]} gives more nearly "
                "independent outputs than can be drawn together. Lower n_outputs or latent_dim, "
                "or pass latent_kernel='linear'."
            )
        pivot = int(residual.argmax())
        column = kernel(latent, latent[[pivot]])[:, 0] - columns[:rank, pivot] @ columns[:rank]
        column[pivot] = residual[pivot]  # A WhiteKernel shows only on the diagonal.
        columns[rank] = column / np.sqrt(residual[pivot])
        residual -= columns[rank] ** 2
        rank += 1
    return np.ascontiguousarray(columns[:rank].T)


def draw_curves(
    factor: Array, kernel: Kernel, x: Array, n_draws: int, rng: np.random.RandomState
) -> Array:
    """Return independent draws, (D, n_draws, P), of all outputs at their inputs x, (D, P)."""
    (n_outputs, n_points), rank = x.shape, factor.shape[1]
    nodes = _choose_nodes(kernel, x)
    root = _cholesky(kernel(nodes[:, None]))
    step = max(1, CHUNK_ENTRIES // max(1, n_points * rank))
    chunks = [slice(start, start + step) for start in range(0, n_outputs, step)]
    interpolations = [_interpolation(nodes, x[chunk].ravel()) for chunk in chunks]

    curves = np.empty((n_outputs, n_draws, n_points))
    for draw in range(n_draws):
        at_nodes = root @ rng.standard_normal((len(nodes), rank))  # (nodes, rank)
        for chunk, interpolation in zip(chunks, interpolations, strict=True):
            at_inputs = (interpolation @ at_nodes).reshape(*x[chunk].shape, rank)
            curves[chunk, draw] = np.einsum("dpk,dk->dp", at_inputs, factor[chunk])
    return curves


def _choose_nodes(kernel: Kernel, x: Array) -> Array:
    """Return the distinct inputs if they are few, else the coarsest grid that is fine enough."""
    distinct = np.unique(x)
    for size in GRID_SIZES:
        if len(distinct) <= max(size, MAX_EXACT_INPUTS):
            return distinct
        grid = np.linspace(distinct[0], distinct[-1], size)
        error = _interpolation_error(kernel, grid)
        if error <= GRID_TOLERANCE:
            return grid
    if error > GRID_WARNING_LEVEL:
        warn(
            f"Curves from {kernel} vary faster than the {size}-point grid on which they are drawn, "
            f"and lose up to {error:.0%} of their variance. Raise the lengthscale, narrow "
            "input_range, or pass common_inputs=True."
        )
    return grid


def _interpolation_error(kernel: Kernel, grid: Array) -> float:
    """Return the share of the variance that interpolation loses midway between two nodes."""
    variance = kernel.diag(grid[:, None])
    probes = range(0, len(grid) - 1, len(grid) // 8)
    lost = max(np.abs(_variance_lost(kernel, grid[i], grid[i + 1])) for i in probes)
    return float(lost / variance.max()) if lost else 0.0


def _variance_lost(kernel: Kernel, left: float, right: float) -> float:
    covariance = kernel(np.array([[left], [right], [(left + right) / 2]]))
    return float(covariance[2, 2] - covariance[:2, :2].mean())


def _cholesky(covariance: Array) -> Array:
    # No pivoting here: rounding would pick the pivots, and a seed's data would vary by machine.
    scale = covariance.diagonal().max()
    if scale == 0:
        return covariance
    covariance[np.diag_indices_from(covariance)] += JITTER * scale
    return linalg.cholesky(covariance, lower=True, overwrite_a=True)


def _interpolation(nodes: Array, x: Array) -> sparse.csr_array:
    """Return the matrix, (len(x), len(nodes)), of linear interpolation; exact at a node."""
    position = np.interp(x, nodes, np.arange(len(nodes)))
    left = position.astype(int)
    right = np.minimum(left + 1, len(nodes) - 1)
    weights = np.column_stack([1 - (position - left), position - left])
    row_starts = 2 * np.arange(len(x) + 1)
    return sparse.csr_array(
        (weights.ravel(), np.column_stack([left, right]).ravel(), row_starts),
        shape=(len(x), len(nodes)),
    )
