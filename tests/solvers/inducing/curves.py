"""Generated curves, as arrays of outputs × replicas × points and as long tables."""

import numpy as np
from sklearn.gaussian_process.kernels import Matern


def draw(rng, x, *shape, lengthscale=1.5):
    covariance = Matern(lengthscale)(x[:, None]) + 1e-9 * np.eye(len(x))
    return rng.normal(size=(*shape, len(x))) @ np.linalg.cholesky(covariance).T


def table(curves, x, rng, noise):
    """X with a column for each leading axis of `curves` and then x, and noisy y."""
    *labels, point = (each.ravel() for each in np.indices(curves.shape))
    return np.column_stack([*labels, x[point]]), (
        curves + noise * rng.normal(size=curves.shape)
    ).ravel()
