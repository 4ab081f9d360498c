"""The algebra of a covariance G under an inverse Wishart prior, with centre K and strength ν.

Matrices are relative to a root L of G = L Lᵀ, so that G itself is the identity.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigvalsh, orth, solve_triangular

from ....._numerics.linalg import cholesky, whitener
from ....._numerics.types import Array

_LEAST_SHARE = 1e-6


def relative(matrix: Array, root: Array) -> Array:
    """L⁻¹ M L⁻ᵀ."""
    return solve_triangular(root, solve_triangular(root, matrix, lower=True).T, lower=True)


def change(signal: Array, precision: Array, centre: Array, strength: float) -> Array:
    """The X for which L X is a root of a better G, from the outputs' Σ ααᵀ and Σ Σ⁻¹.

    X (precision + ν I) X = signal + ν K. For one variance that is MacKay's update.
    """
    inverse = whitener(precision + strength * np.eye(len(precision)))
    root = np.linalg.inv(inverse)
    values, vectors = np.linalg.eigh(root.T @ (signal + strength * centre) @ root)
    vectors = inverse.T @ vectors
    values, vectors = np.linalg.eigh((vectors * np.sqrt(values.clip(0))) @ vectors.T)
    return vectors * values.clip(0.3, 3.0)


def fitted_entries(precision: Array, strength: float, n_outputs: int) -> tuple[float, float]:
    """How many entries of G the data determine, and Occam's penalty for them."""
    values = np.linalg.eigvalsh(precision).clip(0)
    information = np.outer(values, values) / (n_outputs * strength)
    return 0.5 * np.sum(information / (1 + information)), 0.25 * np.log1p(information).sum()


def split_noise(covariance: Array, white: Array, noise: float, grows: bool) -> tuple[Array, float]:
    """A root of G − σ²Ω, and σ². If it `grows`, σ² takes all that is isotropic in G."""
    root = cholesky(covariance)
    shares, vectors = np.linalg.eigh(relative(white, root))
    if grows and noise and shares.max() > 0:
        noise = max(noise, 1 / shares.max())
    return root @ vectors * np.sqrt((1 - noise * shares).clip(_LEAST_SHARE)), noise


def white_share(covariance: Array, centre: Array, frame: Array, n_outputs: int) -> float:
    """The share of K's white variance that is noise, for the (samples, width) `frame`.

    With fewer than two outputs for each sample, G's least eigenvalues are small by chance. A higher
    quantile then stands for them, up to the third quartile. They are taken relative to K, or the
    replicas' own levels would count as noise where each replica has few samples.
    """
    if (by_chance := 1.5 * min(len(frame) / n_outputs - 0.5, 0.5)) <= 0:
        return 0.0
    seen = orth(frame.T)  # (width, rank)
    ratios = eigvalsh(seen.T @ covariance @ seen, seen.T @ centre @ seen)
    return float(np.quantile(ratios, by_chance))
