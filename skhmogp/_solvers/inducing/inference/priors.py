"""Priors that shrink each output's noise and own variances toward those of the others."""

from __future__ import annotations

import autograd.numpy as anp

from ...._rows import Array, Parameters
from .model import Model

NOISE_SPREAD = 0.6
OWN_SPREAD = 0.45
CURVE_SPREAD = 0.5
# A noisy output tends to vary more by itself: this much of its log noise carries over.
OWN_SLOPE = 0.5
_DEGREES = 30


def log_prior(model: Model, params: Parameters) -> float:
    """The log density of the local variances, up to a constant. The paper's model has none."""
    total = 0.0
    if "log_curve_noise" in params:
        total = total + _student(params["log_curve_noise"] / CURVE_SPREAD)
    if not model.own:
        return total
    own = params["log_own"] - params["own_level"]
    if "log_noise" in params:
        noise = params["log_noise"] - params["noise_level"]
        total = total + _student(noise / NOISE_SPREAD)
        own = own - OWN_SLOPE * noise[:, None]
    return total + _student(own / OWN_SPREAD)


def _student(deviations: Array) -> float:
    # Heavy tails let an output that really differs from the rest escape the shrinkage.
    return -0.5 * (_DEGREES + 1) * anp.sum(anp.log1p(deviations**2 / _DEGREES))


def prior_locals(model: Model, params: Parameters, count: int) -> Parameters:
    """The local parameters of `count` outputs without data: those of a typical output."""
    result = model.latent.prior(count)
    if "log_noise" in params:
        result["log_noise"] = anp.full(count, anp.log(anp.mean(anp.exp(params["log_noise"]))))
    if "log_own" in params:
        typical = anp.log(anp.mean(anp.exp(params["log_own"]), axis=0))
        result["log_own"] = anp.tile(typical, (count, 1))
    if "log_curve_noise" in params:
        result["log_curve_noise"] = anp.zeros((count, params["log_curve_noise"].shape[1]))
    return result


def with_new_outputs(model: Model, params: Parameters, count: int) -> Parameters:
    """`params` followed by `count` outputs without data."""
    added = prior_locals(model, params, count)
    return params | {name: anp.concatenate([params[name], added[name]]) for name in added}
