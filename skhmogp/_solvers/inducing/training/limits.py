"""The box that each parameter stays in. Values are of order one, as x and y are standardised.

An own constant stands for the error of each output's estimated centre, and under an RBF
latent kernel a gain stands for that of its scale. The bound would set their spreads too low,
because the scaling has made those very rows look alike, so the standard errors are floors.
"""

from __future__ import annotations

import numpy as np

from ...._rows import Array, Parameters
from ..inference.model import Model

MIN_NOISE = 1e-7
# The own trend's kernel has a free variance, so its level can stay here and anchor the floor.
OWN_LEVEL = np.log(0.02)
_LOWEST, _HIGHEST = -20.0, 10.0


def limits(model: Model, name: str) -> tuple[Array | float, Array | float]:
    """The lower and the upper limit of a parameter."""
    lower, upper = _plain_limits(model, name)
    error = model.scaling_error
    if name == "latent_gain_log_spread" and error.scale:
        lower = np.log(error.scale)
    elif name == "own_level" and error.centre:
        is_trend = np.arange(len(model.own)) == 0
        lower, upper = (np.where(is_trend, OWN_LEVEL, limit) for limit in (lower, upper))
    elif name == "own_0" and error.centre:
        lower = np.r_[model.own[0].lower[:-1], 2 * np.log(error.centre) - OWN_LEVEL]
    return np.minimum(lower, upper), upper


def within_limits(model: Model, params: Parameters) -> Parameters:
    return {name: np.clip(value, *limits(model, name)) for name, value in params.items()}


def _plain_limits(model: Model, name: str) -> tuple[Array | float, Array | float]:
    term, _, level = name.partition("_")
    if level.isdigit():
        kernel = getattr(model, term)[int(level)]
        return kernel.lower, kernel.upper
    if name in ("log_noise", "noise_level"):
        return np.log(MIN_NOISE), _HIGHEST
    return (_LOWEST, _HIGHEST) if "log_" in name or name == "own_level" else (-np.inf, np.inf)
