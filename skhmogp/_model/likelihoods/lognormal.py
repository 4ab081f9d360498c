"""Positive values whose noise grows with their level: normal noise on the logarithm."""

from __future__ import annotations

import numpy as np

from ..._numerics.types import Array
from ..._table.rows import Rows
from .base import Belief, LogLink, Refusal
from .gaussian import Gaussian


class Lognormal(LogLink, Gaussian):
    name = "lognormal"
    is_linear = takes_known_variance = False

    def refusals(self, y: Array, rows: Rows) -> list[Refusal]:
        remedy = (
            "It needs values above zero. For a value below a detection limit, give the limit "
            "as y and -1 in a column named by censored_col."
        )
        return [(y <= 0, remedy)]

    def transform(self, y: Array) -> Array:
        return np.log(y)

    def restore(self, values: Array) -> Array:
        return np.exp(values)

    def log_slope(self, y: Array) -> Array:
        return -np.log(y)

    def excess(self, belief: Belief) -> Array:
        return belief.noise / 2

    def scatter(self, belief: Belief) -> Array:
        mean, variance = self.moments(belief)
        return (mean**2 + variance) * np.expm1(belief.noise)

    def quantile(self, probability: float, belief: Belief) -> Array:
        return np.exp(super().quantile(probability, belief))

    def draw(self, curve: Array, belief: Belief, generator: np.random.RandomState) -> Array:
        return np.exp(super().draw(curve, belief, generator))
