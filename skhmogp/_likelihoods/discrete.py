"""Likelihoods of whole numbers, integrated by quadrature around each row's mode.

Their log masses are concave in the curve, so there is one mode and no site of negative precision.
"""

from __future__ import annotations

import numpy as np

from .._rows import Array
from .base import Belief, Evidence, Likelihood, normal_rule

# Nodes and Newton steps: for a fit, and for predictions.
_QUICK, _EXACT = (9, 12), (80, 100)


class Discrete(Likelihood):
    is_discrete = True
    start_noise = 0.0
    reach, least_left = 3.0, 0.4

    def log_mass(self, y: Array, curve: Array, noise: Array) -> Array:
        """The part that depends on the curve. The arguments broadcast."""
        raise NotImplementedError

    def log_constant(self, y: Array, noise: Array) -> Array:
        """The rest."""
        return np.zeros(len(y))

    def derivatives(self, y: Array, curve: Array, noise: Array) -> tuple[Array, Array]:
        """The first, and minus the second derivative of `log_mass` in the curve."""
        raise NotImplementedError

    def noise_evidence(
        self, y: Array, curve: Array, shares: Array, belief: Belief
    ) -> tuple[Array, Array]:
        """`Evidence.signal` and `freedom`, from the posterior `shares` of the nodes."""
        return np.zeros(len(y)), np.zeros(len(y))

    def evidence(self, values: Array, censored: Array, belief: Belief) -> Evidence:
        log_density, curve, shares = self._posterior(values, belief, *_QUICK)
        mean = np.einsum("kn,kn->n", shares, curve)
        variance = np.einsum("kn,kn->n", shares, (curve - mean) ** 2)
        prior = belief.variance.clip(1e-12)
        slope, curvature = (mean - belief.mean) / prior, (1 - variance / prior) / prior
        noise = self.noise_evidence(values, curve, shares, belief)
        return Evidence(log_density, slope, curvature.clip(0), *noise)

    def log_density(self, values: Array, censored: Array, belief: Belief) -> Array:
        return self._posterior(values, belief, *_EXACT)[0]

    def _posterior(
        self, y: Array, belief: Belief, count: int, steps: int
    ) -> tuple[Array, Array, Array]:
        """The log mass, and (nodes, rows) values of the curve with their posterior shares."""
        precision, noise = 1 / belief.variance.clip(1e-12), belief.noise
        rough, doubt = self.rough_sites(y)
        mode = belief.mean + (rough - belief.mean) / (1 + precision * (doubt + noise))
        for _ in range(steps):
            slope, curvature = self.derivatives(y, mode, noise)
            curvature = curvature + precision
            step = (slope - precision * (mode - belief.mean)) / curvature
            mode = mode + step / np.sqrt(1 + step**2 / 4)  # an exponential punishes long steps
            if np.all(step**2 * curvature < 0.1 / count**2):
                break
        nodes, weights = normal_rule(count)
        curve = mode + nodes[:, None] / np.sqrt(curvature)
        logs = self.log_mass(y, curve, noise) - 0.5 * precision * (curve - belief.mean) ** 2
        logs += (np.log(weights) + 0.5 * nodes**2)[:, None]
        top = logs.max(axis=0)
        shares = np.exp(logs - top)
        whole = shares.sum(axis=0)
        log_density = top + np.log(whole * np.sqrt(precision / curvature))
        return log_density + self.log_constant(y, noise), curve, shares / whole
