"""Tell from a linear fit whether a bent latent space has a chance to do better."""

from __future__ import annotations

import numpy as np

from ...._model.terms.shapes import Patterns
from ...settings import MAX_UNFOLDED, MIN_RBF_OUTPUTS
from .fit import Fit


def may_be_bent(fit: Fit) -> bool:
    """Whether many outputs lie along a few dimensions, which leave part of what they describe.

    A bend shows as the outputs' own variance in the very terms that they share.
    """
    model, (n_outputs, count) = fit.trained.model, fit.trained.latent_mean.shape
    if n_outputs < MIN_RBF_OUTPUTS or not 2 <= count <= MAX_UNFOLDED:
        return False
    # Only bounds on the same footing can be compared, and these pay nothing for what they learn.
    if model.wishart or any(isinstance(term.shape, Patterns) for term in model.terms):
        return False
    shaped = np.array([not term.floor for term in model.terms])
    left = np.minimum(model.own.common, model.shared_variances.sum(axis=0)) @ shaped
    return bool(left > 0.5 * model.noise.typical)
