"""Counts whose variance is their mean."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaincc

from ..._numerics.types import Array
from .base import Belief
from .counts import LOG_LARGEST, Counts, poisson_draws, rate_of, stirling_rest


class Poisson(Counts):
    name = "poisson"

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
