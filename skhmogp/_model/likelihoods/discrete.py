"""Likelihoods of whole numbers, integrated by quadrature around each row's mode.

Their log masses are concave in the curve, so there is one mode and no site of negative precision.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._numerics.types import Array
from .base import Belief, Evidence, Likelihood, normal_rule, stretched_rule

# Up to each deviation of a row's posterior, its nodes: for a fit, and for predictions. A narrow
# posterior is nearly normal. The last, wide ones are lopsided, and get `stretched_rule`.
_QUICK = ((0.8, 9), (np.inf, 24))
_EXACT = ((0.25, 12), (0.5, 24), (np.inf, 96))
# A fit needs no nodes where the first term that Laplace's series leaves out is below this.
_SERIES_ERROR = 0.01
_MOST_STEPS, _LEAST_VARIANCE = 200, 1e-12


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

    def saturation(self, curve: Array, noise: Array) -> Array:
        """The p of a `log_mass` whose curvature goes as p (1 − p), or zero for an exponential."""
        return np.zeros(len(curve))

    def bend(self, y: Array, noise: Array) -> Array:
        """About where `log_mass` turns from one slope to another."""
        return np.zeros(len(y))

    def noise_evidence(
        self, y: Array, curve: Array, shares: Array, belief: Belief
    ) -> tuple[Array, Array]:
        """`Evidence.signal` and `freedom`, from the posterior `shares` of the nodes."""
        return np.zeros(len(y)), np.zeros(len(y))

    def evidence(self, values: Array, censored: Array, belief: Belief) -> Evidence:
        modes, deviations = self._modes(values, belief)
        result, is_rough = self._series(values, belief, modes)
        (rough,) = np.nonzero(is_rough)
        values, belief = values[rough], belief.take(rough)
        posteriors = self._posteriors(values, belief, modes[rough], deviations[rough], _QUICK)
        for index, log_density, moves, shares in posteriors:
            part = belief.take(index)
            move = np.einsum("kn,kn->n", shares, moves)
            variance = np.einsum("kn,kn->n", shares, (moves - move) ** 2)
            prior = part.variance.clip(_LEAST_VARIANCE)
            curvature = (1 - variance / prior).clip(0) / prior
            noise = self.noise_evidence(values[index], part.mean + moves, shares, part)
            result[:, rough[index]] = log_density, move / prior, curvature, *noise
        return Evidence(*result)

    def log_density(self, values: Array, censored: Array, belief: Belief) -> Array:
        result, laplace = np.empty(len(values)), self._modes(values, belief)
        for index, log_density, _, _ in self._posteriors(values, belief, *laplace, _EXACT):
            result[index] = log_density
        return result.clip(max=0)

    def _series(self, y: Array, belief: Belief, mode: Array) -> tuple[Array, Array]:
        """The fields of `Evidence`, and the rows for which they are too rough.

        This is Laplace's method to the second order (Tierney, Kass and Kadane, 1989).
        """
        prior, curve, noise = (
            belief.variance.clip(_LEAST_VARIANCE),
            belief.mean + mode,
            belief.noise,
        )
        slope, curvature = self.derivatives(y, curve, noise)
        share, variance = self.saturation(curve, noise), prior / (1 + curvature * prior)
        weight = curvature * variance
        is_rough = (weight * variance**2 > _SERIES_ERROR) | (variance > _QUICK[0][0] ** 2)
        small = np.where(is_rough, 0.0, variance)
        # The third and fourth derivatives, in units of the posterior's deviation.
        deviation = np.sqrt(small)
        third = weight * deviation * (2 * share - 1)
        fourth = weight * small * (6 * share * (1 - share) - 1)
        step = (slope - mode / prior) * deviation
        move, widening = mode + (step + third / 2) * deviation, fourth / 2 + third * (third + step)

        log_density = self.log_mass(y, curve, noise) + self.log_constant(y, noise)
        log_density += (step**2 + step * third - mode**2 / prior + np.log(variance / prior)) / 2
        log_density += fourth / 8 + 5 / 24 * third**2
        # Two nodes with the posterior's mean, variance and skewness.
        half = np.sqrt(1 + third**2 / 4)
        nodes = np.stack([third / 2 - half, third / 2 + half])
        curves = belief.mean + move + nodes * np.sqrt(small * (1 + widening))
        of_noise = self.noise_evidence(y, curves, np.abs(nodes[::-1]) / (2 * half), belief)
        curvature = (weight - widening * variance / prior).clip(0) / prior
        return np.stack([log_density, move / prior, curvature, *of_noise]), is_rough

    def _posteriors(
        self,
        values: Array,
        belief: Belief,
        modes: Array,
        deviations: Array,
        rules: tuple[tuple[float, int], ...],
    ) -> Iterator[tuple[Array, Array, Array, Array]]:
        """For the rows of each rule: their positions and log masses, and the (nodes, rows)
        moves of the curve from the belief's mean, with their posterior shares."""
        variances = belief.variance.clip(_LEAST_VARIANCE)
        choice = np.searchsorted([limit for limit, _ in rules[:-1]], deviations)
        for position in np.flatnonzero(np.bincount(choice)):
            (index,), (limit, count) = np.nonzero(choice == position), rules[position]
            y, mean, noise = values[index], belief.mean[index], belief.noise[index]
            mode, variance = modes[index], variances[index]
            if np.isfinite(limit):
                nodes, weights = normal_rule(count)
                moves = mode + nodes[:, None] * deviations[index]
                logs = (np.log(weights) + 0.5 * nodes**2)[:, None]
                size = deviations[index]
            else:
                moves, logs = stretched_rule(mode, variance, self.bend(y, noise) - mean, count)
                size = np.ones(len(index))
            logs = logs + self.log_mass(y, mean + moves, noise) - moves**2 * (0.5 / variance)
            top = logs.max(axis=0)
            shares = np.exp(logs - top)
            whole = shares.sum(axis=0)
            top += np.log(whole * size / np.sqrt(variance)) + self.log_constant(y, noise)
            yield index, top, moves, shares / whole

    def _modes(self, y: Array, belief: Belief) -> tuple[Array, Array]:
        """Laplace's approximation: each mode's distance from the mean, and the deviation."""
        (rough, doubt), precision = self.rough_sites(y), 1 / belief.variance.clip(_LEAST_VARIANCE)
        move = (rough - belief.mean) / (1 + precision * (doubt + belief.noise))
        deviation, index = np.empty(len(y)), np.arange(len(y))
        # Newton's steps can cycle around a bend, so each turn halves the longest step allowed.
        longest, previous = np.full(len(y), 2.0), np.zeros(len(y))
        for _ in range(_MOST_STEPS):
            at, prior = move[index], precision[index]
            slope, curvature = self.derivatives(
                y[index], belief.mean[index] + at, belief.noise[index]
            )
            curvature = curvature + prior
            step = (slope - prior * at) / curvature
            longest *= np.where(step * previous < 0, 0.5, 1.2)
            move[index], deviation[index] = at + step.clip(-longest, longest), curvature**-0.5
            (moving,) = np.nonzero(step**2 * np.maximum(curvature, 10) > 0.02)
            if not len(moving):
                break
            index, longest, previous = index[moving], longest[moving], step[moving]
        return move, deviation
