"""Yes or no, with the curve as the log odds."""

from __future__ import annotations

import numpy as np
from scipy.special import expit, log_expit, logit

from ..._numerics.types import Array
from ..._table.rows import Rows
from .base import Belief, Refusal
from .discrete import Discrete


class Bernoulli(Discrete):
    name, link_name = "bernoulli", "logit"
    is_binary = has_series = True

    def refusals(self, y: Array, rows: Rows) -> list[Refusal]:
        remedy = "It needs 0 or 1, or False or True. Recode the values, with NaN for a missing one."
        return [((y != 0) & (y != 1), remedy)]

    def rough_curve(self, values: Array, rows: Rows) -> Array:
        output = rows.output
        return logit((np.bincount(output, values) + 0.5) / (np.bincount(output) + 1))[output]

    def rough_sites(self, values: Array, belief: Belief) -> tuple[Array, Array]:
        return 4 * values - 2, np.full(len(values), 4.0)

    def log_mass(self, y: Array, curve: Array, noise: Array) -> Array:
        return log_expit((2 * y - 1) * curve)

    def derivatives(self, y: Array, curve: Array, noise: Array) -> tuple[Array, Array]:
        chance = expit(curve)
        return y - chance, chance * expit(-curve)

    def saturation(self, curve: Array, noise: Array) -> Array:
        return expit(curve)

    def expected(self, curve: Array, belief: Belief) -> Array:
        return expit(curve)

    def scatter(self, belief: Belief) -> Array:
        mean, variance = self.moments(belief)
        return mean * (1 - mean) - variance

    def distribution(self, values: Array, belief: Belief) -> Array:
        return np.where(values > 0, 1.0, np.exp(self.log_density(0 * values, 0 * values, belief)))

    def quantile(self, probability: float, belief: Belief) -> Array:
        return (1 - self.moments(belief)[0] < probability).astype(float)

    def draw(self, curve: Array, belief: Belief, generator: np.random.RandomState) -> Array:
        return (generator.random_sample(curve.shape) < expit(curve)).astype(float)
