"""Counts with the variance mean + dispersion × mean²."""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, betaincinv, digamma, gammaln, ndtr

from .._rows import Array
from .base import Belief
from .counts import Counts, poisson_draws, rate_of


class NegativeBinomial(Counts):
    name, noise_name = "negative_binomial", "dispersion"
    start_noise = 0.1

    def log_mass(self, y: Array, curve: Array, noise: Array) -> Array:
        return y * curve - (y + 1 / noise) * np.log1p(noise * rate_of(curve))

    def log_constant(self, y: Array, noise: Array) -> Array:
        return gammaln(y + 1 / noise) - gammaln(1 / noise) - gammaln(y + 1) + y * np.log(noise)

    def derivatives(self, y: Array, curve: Array, noise: Array) -> tuple[Array, Array]:
        rate = rate_of(curve)
        damping = 1 / (1 + noise * rate)
        return (y - rate) * damping, (1 + noise * y) * rate * damping**2

    def noise_evidence(
        self, y: Array, curve: Array, shares: Array, belief: Belief
    ) -> tuple[Array, Array]:
        noise, rate = belief.noise, rate_of(curve)
        excess = noise * rate
        score = np.einsum("kn,kn->n", shares, np.log1p(excess) / noise + (y - rate) / (1 + excess))
        score -= (digamma(y + 1 / noise) - digamma(1 / noise)) / noise
        # As for a normal value of the variance dispersion + 1 / mean on the log scale.
        freedom = noise / (
            noise + belief.variance + 1 / np.einsum("kn,kn->n", shares, rate).clip(1e-100)
        )
        return freedom + 2 * score, freedom

    def at_most(self, count: Array, rate: Array, noise: Array) -> Array:
        return betainc(1 / noise, count + 1, 1 / (1 + noise * rate))

    def thresholds(self, count: Array, nodes: Array, noise: Array) -> Array:
        # Each tail is found from its own side, where it has all its digits.
        tail, upper = ndtr(-np.abs(nodes)), nodes > 0
        share = np.empty((len(count), len(nodes)))
        share[:, upper] = betaincinv(1 / noise, count + 1, tail[upper])
        share[:, ~upper] = betaincinv(count + 1, 1 / noise, tail[~upper])
        share = share.clip(1e-300, 1 - 1e-16)
        return np.sign(nodes) * (np.log1p(-share) - np.log(share)) - np.log(noise)

    def draw(self, curve: Array, belief: Belief, generator: np.random.RandomState) -> Array:
        noise = belief.noise[:, None]
        return poisson_draws(generator.gamma(1 / noise, noise * rate_of(curve)), generator)
