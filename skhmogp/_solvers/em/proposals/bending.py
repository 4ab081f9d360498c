"""Tell from a linear fit whether a bent latent space has a chance to do better."""

from __future__ import annotations

import numpy as np

from ...._model.terms.shapes import Patterns
from ...settings import may_unfold
from .fit import Fit


def may_be_bent(fit: Fit) -> bool:
    """Whether many outputs lie along a few dimensions, which leave part of what they describe.

    A bend shows as the outputs' own variance in the very terms that they share.
    """
    model, (n_outputs, count) = fit.trained.model, fit.trained.latent_mean.shape
    if count < 2 or not may_unfold(n_outputs, count):
        return False
    # Only bounds on the same footing can be compared, and these pay nothing for what they learn.
    if model.wishart or any(isinstance(term.shape, Patterns) for term in model.terms):
        return False
    if model.noise.heights:  # the paper's solver has nothing that follows them
        return False
    shaped = np.array([not term.floor for term in model.terms])
    left = np.minimum(model.own.common, model.shared_variances.sum(axis=0)) @ shaped
    return bool(left > 0.5 * model.noise.typical)
