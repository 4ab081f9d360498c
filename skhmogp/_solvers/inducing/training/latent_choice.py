"""Let the bound choose the latent kernel."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._table.rows import Data
from ...settings import Settings, may_unfold
from ..inference.model import Structure
from . import plan
from .lbfgs import Result


def rbf_rival(linear: Result, data: Data, settings: Settings) -> Structure | None:
    """The RBF model to try next, where many outputs lie along a few linear directions."""
    model, n_outputs = linear.model, len(linear.params["latent_mean"])
    if settings.latent_kernel != "auto" or settings.optimizer is None:
        return None
    used = model.latent.dimensions_in_use(linear.params)
    if not may_unfold(n_outputs, used):
        return None
    # The linear kernel pays nothing for the scales' errors, so its rival must not yet either.
    latent = plan.latent_kernel("rbf", n_outputs, settings)
    rival = replace(model, latent=latent, scaling_error=replace(model.scaling_error, scale=0.0))
    return rival if plan.collapses_cheaply(rival, data) else None


def score(result: Result) -> float:
    """The bound, plus what q(H) loses by holding one rotation of the latent space.

    Each of the Q (Q − 1) / 2 angles leaves the likelihood unchanged, yet q(H) pins it to
    within 1 / √D. Without this, the bound would favour the model with fewer dimensions.
    """
    n_outputs = len(result.params["latent_mean"])
    used = result.model.latent.dimensions_in_use(result.params)
    return result.value + used * (used - 1) / 4 * np.log(n_outputs)
