"""Counts with the variance mean + dispersion × mean²."""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, digamma, gammaln

from ..._numerics.types import Array
from .base import Belief
from .counts import Counts, poisson_draws, rate_of, stirling_rest

# Past this, a difference of log gamma functions has lost too many digits.
_CANCELS = 1e6


class NegativeBinomial(Counts):
    name, noise_name = "negative_binomial", "dispersion"
    start_noise = 0.1

    def log_mass(self, y: Array, curve: Array, noise: Array) -> Array:
        # In the log odds no large terms cancel, however large the count.
        odds, size = curve + np.log(noise), 1 / noise
        rounding = np.log1p(np.exp(-np.abs(odds)))
        return np.minimum(y * odds, -size * odds) - (y + size) * rounding

    def log_constant(self, y: Array, noise: Array) -> Array:
        size = 1 / noise
        result = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        (huge,) = np.nonzero(y + size > _CANCELS)
        if len(huge):
            size, count = size[huge], y[huge] + 1
            main = (size - 0.5) * np.log1p(count / size) + (count - 0.5) * np.log1p(size / count)
            rest = stirling_rest(size + count) - stirling_rest(size) - stirling_rest(count)
            rest += np.log(np.sqrt((size + count) / (2 * np.pi)) / (y[huge] + size))
            result[huge] = main + rest
        return result

    def derivatives(self, y: Array, curve: Array, noise: Array) -> tuple[Array, Array]:
        rate = rate_of(curve)
        damping = 1 / (1 + noise * rate)
        return (y - rate) * damping, (1 + noise * y) * damping * (rate * damping)

    def saturation(self, curve: Array, noise: Array) -> Array:
        return 1 - 1 / (1 + noise * rate_of(curve))

    def noise_evidence(
        self, y: Array, curve: Array, shares: Array, belief: Belief
    ) -> tuple[Array, Array]:
        noise, rate = belief.noise, rate_of(curve)
        excess = noise * rate
        score = np.einsum("kn,kn->n", shares, np.log1p(excess) / noise + (y - rate) / (1 + excess))
        score -= (digamma(y + 1 / noise) - digamma(1 / noise)) / noise
        # As for a normal value of the variance dispersion + 1 / mean on the log scale.
        trace = noise / (
            noise + belief.variance + 1 / np.einsum("kn,kn->n", shares, rate).clip(1e-100)
        )
        return trace + 2 * score, trace

    def at_most(self, count: Array, rate: Array, noise: Array) -> Array:
        return betainc(1 / noise, count + 1, 1 / (1 + noise * rate))

    def draw(self, curve: Array, belief: Belief, generator: np.random.RandomState) -> Array:
        noise = belief.noise[:, None]
        return poisson_draws(generator.gamma(1 / noise, noise * rate_of(curve)), generator)
