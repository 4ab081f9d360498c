"""Tell from a linear fit whether a bent latent space has a chance to do better."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from ..._model.terms.shapes import Patterns
from ..settings import MAX_UNFOLDED, MIN_RBF_OUTPUTS
from .training import Trained

_MOST_OUTPUTS, _RIDGE = 300, 0.1


def may_be_bent(trained: Trained) -> bool:
    """Whether many outputs lie along a few dimensions, of which one partly follows from the rest.

    That is judged by kernel ridge regression, on outputs that are left out one by one.
    """
    model, (n_outputs, count) = trained.model, trained.latent_mean.shape
    if n_outputs < MIN_RBF_OUTPUTS or not 2 <= count <= MAX_UNFOLDED:
        return False
    # Only bounds on the same footing can be compared, and these pay nothing for what they learn.
    if model.wishart or any(isinstance(term.shape, Patterns) for term in model.terms):
        return False
    positions = trained.latent_mean[:: n_outputs // _MOST_OUTPUTS + 1]
    # With no linear relation left, whatever can be predicted is a bend.
    positions = np.linalg.svd(positions - positions.mean(axis=0), full_matrices=False)[0]
    positions *= np.sqrt(len(positions))
    for dimension in range(count):
        others = np.delete(positions, dimension, axis=1)
        kernel = np.exp(-cdist(others, others, "sqeuclidean") / (2 * (count - 1)))
        inverse = np.linalg.inv(kernel + _RIDGE * np.eye(len(kernel)))
        errors = inverse @ positions[:, dimension] / np.diag(inverse)
        if np.mean(errors**2) < 1:
            return True
    return False
