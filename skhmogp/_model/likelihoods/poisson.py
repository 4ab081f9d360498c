"""Counts whose variance is their mean."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import gammaincc

from ..._numerics.types import Array
from .base import Belief, Evidence
from .counts import LOG_LARGEST, Counts, poisson_draws, rate_of, stirling_rest

# The least variance on the log scale with which a solver's algebra stays accurate.
_SHARPEST = 1e-5


class Poisson(Counts):
    name = "poisson"

    def evidence(self, values: Array, censored: Array, belief: Belief) -> Evidence:
        """A huge count is blurred to `_SHARPEST`.

        A site that was merely capped there would overshoot to make up for it, and never settle.
        """
        blur = (_SHARPEST - 1 / (values + 1)).clip(0)
        return super().evidence(values, censored, replace(belief, variance=belief.variance + blur))

    def log_mass(self, y: Array, curve: Array, noise: Array) -> Array:
        # Measured from the peak no large terms cancel, however large the count.
        peak = y.clip(1)
        distance = (curve - np.log(peak)).clip(max=LOG_LARGEST)
        return y * distance - peak * np.expm1(distance)

    def log_constant(self, y: Array, noise: Array) -> Array:
        peak = y.clip(1)
        return np.where(y > 0, -0.5 * np.log(2 * np.pi * peak) - stirling_rest(peak), -1.0)

    def derivatives(self, y: Array, curve: Array, noise: Array) -> tuple[Array, Array]:
        rate = rate_of(curve)
        return y - rate, rate

    def at_most(self, count: Array, rate: Array, noise: Array) -> Array:
        return gammaincc(count + 1, rate)

    def draw(self, curve: Array, belief: Belief, generator: np.random.RandomState) -> Array:
        return poisson_draws(rate_of(curve), generator)
