"""Mix the latent dimensions, which leaves the fitted values as they are.

Alternating between q(h) and q(U) moves along such mixtures very slowly (Luttinen and Ilin,
"Transformations in variational Bayesian factor analysis to speed up learning", 2010).
"""

from __future__ import annotations

import numpy as np

from ...._numerics.search import minimiser
from ...._numerics.types import Array

_STEPS = 10


def best_mixture(
    roughness: Array, moments: Array, n_outputs: int, width: int
) -> tuple[Array, Array]:
    """The R for which u → R u and h → R⁻ᵀ h give the best bound, with h of unit variance.

    Also gives the factor by which each dimension's prior follows its curves. Fitting the priors
    to the curves is left to the variances' own step, since the two together would overshoot.

    Parameters
    ----------
    roughness : (Q, Q, Q)
        For each dimension's prior K, the expected products uᵀK⁻¹u of all dimensions' curves.
    moments : (Q, Q)
        Σ E[h hᵀ] over the outputs, each divided by its prior variance.
    width : int
        The inducing variables of one dimension.
    """
    count, excess = len(moments), n_outputs - width
    roughness = roughness * (width / np.einsum("qqq->q", roughness))[:, None, None]
    curvature = np.einsum("qpp->qp", roughness) + np.diag(moments)[:, None]
    scale = (curvature + (n_outputs + width) * np.eye(count)) ** -0.5

    def loss(flat: Array) -> tuple[float, Array]:
        mixture = np.eye(count) + scale * flat.reshape(count, count)
        sign, log_determinant = np.linalg.slogdet(mixture)
        if sign <= 0:
            return 1e100, np.zeros(count**2)
        inverse = np.linalg.inv(mixture)
        of_curves = (roughness @ mixture[:, :, None])[:, :, 0]
        turned = inverse.T @ moments @ inverse
        value = 0.5 * (np.sum(of_curves * mixture) + np.trace(turned)) + excess * log_determinant
        gradient = of_curves + (excess * np.eye(count) - turned) @ inverse.T
        return value, (scale * gradient).ravel()

    found = minimiser(loss, np.zeros(count**2), maxiter=_STEPS, maxfun=2 * _STEPS)
    mixture = np.eye(count) + scale * found.reshape(count, count)
    inverse = np.linalg.inv(mixture)
    mixture *= np.sqrt(np.einsum("pq,pq->q", inverse, moments @ inverse) / n_outputs)[:, None]
    factors = np.einsum("qp,qpr,qr->q", mixture, roughness, mixture) / width
    return mixture, factors
