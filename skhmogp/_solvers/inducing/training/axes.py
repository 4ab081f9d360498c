"""The linear latent kernel's axes: turned to their best, and dropped when idle."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._rows import Array, Parameters
from ..inference.model import Model
from .limits import limits

# A dimension is idle when the data remove less than this share of its prior variance.
_IDLE = 0.02


def tidied(model: Model, params: Parameters, *, drop_idle: bool) -> tuple[Model, Parameters]:
    """The model on its principal axes, if it `has_free_axes`."""
    if not model.has_free_axes:
        return model, params
    params = _on_principal_axes(model, params)
    if not drop_idle:
        return model, params
    use = _use(params)
    (kept,) = np.nonzero((use > _IDLE) | (np.arange(len(use)) == np.argmax(use)))
    return replace(model, latent=replace(model.latent, dimension=len(kept))), params | {
        "latent_mean": params["latent_mean"][:, kept],
        "latent_covariance": params["latent_covariance"][:, kept][:, :, kept],
        "latent_log_scale": params["latent_log_scale"][kept],
    }


def n_used(params: Parameters) -> int:
    """The number of latent dimensions that are not idle."""
    return int(np.sum(_use(params) > _IDLE))


def _use(params: Parameters) -> Array:
    spread = np.mean(params["latent_mean"] ** 2, axis=0)
    if "latent_covariance" not in params:
        return spread
    # The two agree at the optimum, but the covariance gets there first.
    return np.minimum(spread, 1 - np.diag(params["latent_covariance"].mean(axis=0)))


def _on_principal_axes(model: Model, params: Parameters) -> Parameters:
    """The best axes and scales s for the present q(s∘h), largest first.

    A rotation of s∘h leaves the likelihood unchanged, so the prior alone pulls on it, too
    weakly for L-BFGS-B to follow. The divergence is least where the mean of E[hhᵀ] over the
    outputs is the identity.
    """
    mean, covariance = params["latent_mean"], params["latent_covariance"]
    root = np.linalg.cholesky(mean.T @ mean / len(mean) + covariance.mean(axis=0))
    # A root's singular values keep their precision where scales differ by many orders.
    _, scales, axes = np.linalg.svd(np.exp(params["latent_log_scale"])[:, None] * root)
    turn = np.linalg.solve(root.T, axes.T)
    turn *= np.sign(turn[np.abs(turn).argmax(axis=0), np.arange(len(turn))])
    return params | {
        "latent_mean": mean @ turn,
        "latent_covariance": turn.T @ covariance @ turn,
        "latent_log_scale": np.log(scales).clip(*limits(model, "latent_log_scale")),
    }
