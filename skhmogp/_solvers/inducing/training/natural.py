"""Natural-gradient steps for the Gaussian covariances of q, which have closed forms.

The optimisers move everything else, and take one of these steps after each of theirs.
"""

from __future__ import annotations

import numpy as np

from ...._linalg import transposed
from ...._rows import Array, Parameters
from ..inference import kronecker

Free = dict[str, Array | slice]  # the rows of each parameter that may move
NATURAL_PARAMETERS = frozenset({"latent_covariance", *kronecker.COVARIANCES})


def latent_step(gradient: Array) -> Array:
    """The best covariances of q(h), from the gradient in them, which is −½ their inverse."""
    precision = -(gradient + transposed(gradient))
    try:
        np.linalg.cholesky(precision - 0.5 * np.eye(precision.shape[-1]))
    except np.linalg.LinAlgError:
        # The missed variance ties q(h) to the noise, which can pull it wider than the prior.
        values, vectors = np.linalg.eigh(precision)
        return (vectors / values.clip(0.5)[:, None, :]) @ transposed(vectors)
    covariance = np.linalg.inv(precision)
    return (covariance + transposed(covariance)) / 2


def natural_step(params: Parameters, gradient: Parameters, free: Free) -> Parameters:
    """`params` with its free covariances at their best for the present gradient."""
    if NATURAL_PARAMETERS.isdisjoint(free):
        return params
    result = dict(params)
    if "latent_covariance" in free:
        rows = free["latent_covariance"]
        result["latent_covariance"] = np.array(params["latent_covariance"])
        result["latent_covariance"][rows] = latent_step(gradient["latent_covariance"][rows])
    if kronecker.COVARIANCES[0] in free:
        result |= kronecker.best_covariances(params, gradient)
    return result
