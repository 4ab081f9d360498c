"""Let the bound choose the latent dimension and the latent kernel."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._inference.model import Model
from .._inference.objective import Objective
from .._rows import Data, Parameters
from . import plan
from .lbfgs import Result
from .settings import Settings

# A dimension is idle when the outputs' positions along it have less than this mean square.
_IDLE = 0.02
# With fewer outputs, a linear kernel can learn their whole covariance.
_MIN_RBF_OUTPUTS = 20
# A sheet of two dimensions cannot stand in for more linear directions than this.
_MAX_UNFOLDED = 6


def without_idle_dimensions(
    objective: Objective, params: Parameters
) -> tuple[Objective, Parameters] | None:
    """Drop the dimensions of a linear kernel that the fit has returned to the prior."""
    model = objective.model
    if model.latent.kind != "linear" or model.inference != "collapsed":
        return None
    use = _use(params)
    (kept,) = np.nonzero((use > _IDLE) | (np.arange(len(use)) == np.argmax(use)))
    if len(kept) == len(use):
        return None
    smaller = replace(model, latent=replace(model.latent, dimension=len(kept)))
    return replace(objective, model=smaller), params | {
        "latent_mean": params["latent_mean"][:, kept],
        "latent_covariance": params["latent_covariance"][:, kept][:, :, kept],
        "latent_log_scale": params["latent_log_scale"][kept],
    }


def _use(params: Parameters) -> np.ndarray:
    return np.mean(params["latent_mean"] ** 2, axis=0)


def rbf_rival(linear: Result, data: Data, settings: Settings) -> Model | None:
    """The RBF model to try next, where many outputs lie along a few linear directions."""
    model, n_outputs = linear.model, len(linear.params["latent_mean"])
    if settings.latent_kernel != "auto" or settings.optimizer is None:
        return None
    if (
        n_outputs < _MIN_RBF_OUTPUTS
        or not 2 <= np.sum(_use(linear.params) > _IDLE) <= _MAX_UNFOLDED
    ):
        return None
    rival = replace(model, latent=plan.latent_kernel("rbf", n_outputs, settings))
    return rival if plan.collapses_cheaply(rival, data) else None


def score(result: Result) -> float:
    """The bound, plus what q(H) loses by holding one rotation of the latent space.

    Each of the Q (Q − 1) / 2 angles leaves the likelihood unchanged, yet q(H) pins it to
    within 1 / √D. Without this, the bound would favour the model with fewer dimensions.
    """
    n_outputs = len(result.params["latent_mean"])
    used = np.sum(_use(result.params) > _IDLE)
    return result.value + used * (used - 1) / 4 * np.log(n_outputs)
