"""Residuals of counts under Anscombe's transform (Biometrika 35, 1948).

It is a root for low counts and a logarithm for high ones. So effects that multiply a count add up,
and one wild count doesn't rule a mean.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import betainc

from ..._numerics.types import Array

_DISPERSIONS = np.geomspace(1e-3, 8, 27)
_LOWEST, _STEP, _COUNT = -12.0, 0.25, 109
_LOG_MEANS = _LOWEST + _STEP * np.arange(_COUNT)


def anscombe_residual(counts: Array, log_mean: Array, dispersion: Array) -> tuple[Array, Array]:
    """On the log scale and with a mean of zero, and the inverse of its variance."""
    place = np.searchsorted(np.sqrt(_DISPERSIONS[1:] * _DISPERSIONS[:-1]), dispersion)
    tables = np.zeros((3, len(_DISPERSIONS), _COUNT))
    for used in np.flatnonzero(np.bincount(place)):
        tables[:, used] = _moments(int(used))
    position = (log_mean.clip(_LOWEST, _LOG_MEANS[-1] - 1e-9) - _LOWEST) / _STEP
    left, flat = place * _COUNT + position.astype(np.intp), tables.reshape(3, -1)
    below, share = flat.take(left, axis=1), position % 1
    bias, log_slope, log_weight = below + share * (flat.take(left + 1, axis=1) - below)
    dispersion, mean = _DISPERSIONS[place], np.exp(log_mean.clip(_LOWEST, 300))
    change = _transform(counts, dispersion) - _transform(mean, dispersion)
    return change * np.exp(-log_slope) - bias, np.exp(log_weight)


def _transform(counts: Array, dispersion: Array) -> Array:
    return np.arcsinh(np.sqrt(dispersion * (counts + 0.375)))


@cache
def _moments(place: int) -> Array:
    """Along `_LOG_MEANS`: the bias, and the logs of the mean's slope and of the information."""
    dispersion, mean = _DISPERSIONS[place], np.exp(_LOG_MEANS)[:, None]
    # Every low count is a cell of its own, and the high ones are gathered in narrow cells.
    n_cells = int(np.log(1e9) / min(0.06, 0.4 * np.sqrt(dispersion)))
    tops = np.unique(np.r_[0, np.geomspace(1, 1e9, n_cells).round()])
    middles = (tops + np.r_[0, tops[:-1] + 1]) / 2
    above = betainc(tops + 1, 1 / dispersion, dispersion * mean / (1 + dispersion * mean))
    mass, values = -np.diff(above, axis=1, prepend=1), _transform(middles, dispersion)
    centre = mass @ values
    spread = values - centre[:, None]
    slope = (mass * spread * (middles - mean) / (1 + dispersion * mean)).sum(axis=1)
    bias = (centre - _transform(mean[:, 0], dispersion)) / slope
    return np.array([bias, np.log(slope), np.log(slope**2 / (mass * spread**2).sum(axis=1))])
