"""Counts whose variance is their mean."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaincc, gammaln

from .._rows import Array
from .base import Belief
from .counts import Counts, gamma_quantiles, poisson_draws, rate_of


class Poisson(Counts):
    name = "poisson"

    def log_mass(self, y: Array, curve: Array, noise: Array) -> Array:
        return y * curve - rate_of(curve)

    def log_constant(self, y: Array, noise: Array) -> Array:
        return -gammaln(y + 1)

    def derivatives(self, y: Array, curve: Array, noise: Array) -> tuple[Array, Array]:
        rate = rate_of(curve)
        return y - rate, rate

    def at_most(self, count: Array, rate: Array, noise: Array) -> Array:
        return gammaincc(count + 1, rate)

    def thresholds(self, count: Array, nodes: Array, noise: Array) -> Array:
        return np.log(gamma_quantiles(count + 1, nodes))

    def draw(self, curve: Array, belief: Belief, generator: np.random.RandomState) -> Array:
        return poisson_draws(rate_of(curve), generator)
