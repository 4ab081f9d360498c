"""What a fit says about its outputs: their variances by source, and their correlation."""

from __future__ import annotations

import numpy as np

from ...._model.kernels.inputs import Kernel
from ...._numerics.types import Array
from ..inference.noise import output_noise
from ..inference.solution import Solution
from .short_range import white_noise

_SAMPLE = 500


def variance_components(posterior: Solution) -> dict[str, Array]:
    """Each output's prior variance from each source, in scaled units."""
    model, params = posterior.model, posterior.params
    psi0 = model.latent.expectations(params).psi0
    shared = psi0[:, None] * _level_variances(posterior, "shared", model.shared)
    own = np.zeros((len(psi0), 1))
    if model.own:
        own = np.exp(params["log_own"]) * _level_variances(posterior, "own", model.own)
    fitted_noise, noise = output_noise(params), white_noise(posterior)
    own[:, -1] += (fitted_noise - noise).clip(0)
    return {
        "shared_trend": shared[:, 0],
        "shared_replica": shared[:, 1:].sum(axis=1),
        "own_trend": own[:, 0],
        "own_replica": own[:, 1:].sum(axis=1),
        "noise": noise,
    }


def output_correlation(posterior: Solution) -> Array:
    """The correlation of two outputs' noise-free curves, at one x in one replica."""
    model, components = posterior.model, variance_components(posterior)
    deviation = np.sqrt(sum(part for name, part in components.items() if name != "noise"))
    correlation = model.latent.between(posterior.params)
    correlation *= _level_variances(posterior, "shared", model.shared).sum()
    correlation /= np.outer(deviation, deviation).clip(np.finfo(float).tiny)
    np.fill_diagonal(correlation, 1.0)
    return correlation.clip(-1, 1, out=correlation)


def level_kernels(posterior: Solution) -> list[tuple[Kernel, Array]]:
    """Each level's shared kernel, or its own where it shares nothing, with a typical gain."""
    model, params = posterior.model, posterior.params
    latent_gain = model.latent.expectations(params | model.latent.prior(1)).psi0[0]
    result = []
    for level in range(model.layout.n_levels):
        if level < len(model.shared):
            kernel, theta = model.shared[level], params[f"shared_{level}"]
            log_gain = np.log(latent_gain)
        else:
            kernel, theta = model.own[level], params[f"own_{level}"]
            log_gain = params["own_level"][level]
        result.append((kernel, np.r_[theta[0] + log_gain, theta[1:]]))
    return result


def _level_variances(posterior: Solution, term: str, kernels: tuple[Kernel, ...]) -> Array:
    """Each level's variance over the training inputs. A trend's mean level is no variation."""
    x = posterior.data.rows.x
    if x.shape[1]:
        x = x[np.argsort(x[:, 0], kind="stable")]
    x = x[np.linspace(0, len(x) - 1, min(len(x), _SAMPLE)).astype(int)]
    variances = []
    for level, kernel in enumerate(kernels):
        matrix = kernel(posterior.params[f"{term}_{level}"], x, x)
        variances.append(np.diag(matrix).mean() - (level == 0) * matrix.mean())
    return np.clip(variances, 0, None)
