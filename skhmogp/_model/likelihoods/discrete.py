"""Likelihoods of whole numbers, integrated by quadrature around each row's mode.

Their log masses are concave in the curve, so there is one mode and no site of negative precision.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._numerics.types import Array
from .base import STEP, Belief, Evidence, Likelihood, normal_rule, stretched_rule

# Up to each deviation of a row's posterior, its nodes: for a fit, and for predictions. A narrow
# posterior is nearly normal. The last, wide ones are lopsided, and get `stretched_rule`.
_QUICK = ((0.8, 9), (np.inf, 24))
_EXACT = ((0.25, 12), (0.5, 24), (np.inf, 96))
# A fit needs no nodes where the first term that Laplace's series leaves out is below this.
_SERIES_ERROR = 0.01
_MOST_STEPS, _LEAST_VARIANCE = 200, 1e-12


class Discrete(Likelihood):
    """A subclass gives `log_mass`. Its closed forms for the other methods only add speed."""

    is_discrete = True
    start_noise = 0.0
    reach, least_left = 3.0, 0.4
    # Whether `saturation` describes the higher derivatives, so that a fit can use a series.
    has_series = False

    def given(self, y: Array, belief: Belief) -> Array:
        """(..., rows): what `log_mass` depends on besides y and the curve."""
        return belief.noise

    def log_mass(self, y: Array, curve: Array, given: Array, /) -> Array:
        """The part that depends on the curve, which is (rows,) or (nodes, rows)."""
        raise NotImplementedError

    def log_constant(self, y: Array, given: Array, /) -> Array:
        """The rest."""
        return np.zeros(len(y))

    def derivatives(self, y: Array, curve: Array, given: Array, /) -> tuple[Array, Array]:
        """The first, and minus the second derivative of `log_mass` in the curve."""
        below, at, above = self.log_mass(y, curve + np.c_[[-STEP, 0, STEP]], given)
        return (above - below) / (2 * STEP), ((2 * at - below - above) / STEP**2).clip(0)

    def saturation(self, curve: Array, given: Array, /) -> Array:
        """The p of a `log_mass` whose curvature goes as p (1 − p), or zero for an exponential."""
        return np.zeros(len(curve))

    def bend(self, y: Array, given: Array, /) -> Array:
        """About where `log_mass` turns from one slope to another."""
        return np.zeros(len(y))

    def noise_evidence(
        self, y: Array, curve: Array, shares: Array, belief: Belief
    ) -> tuple[Array, Array]:
        """`Evidence.quadratic` and `trace`, from the posterior `shares` of the nodes."""
        return np.zeros(len(y)), np.zeros(len(y))

    def statistics(self, y: Array, curve: Array, shares: Array, belief: Belief) -> Array | None:
        """`Evidence.statistics`, likewise. It cannot go with `has_series`."""
        return None

    def evidence(self, values: Array, censored: Array, belief: Belief) -> Evidence:
        modes, deviations = self._modes(values, belief)
        result, rough = np.empty((5, len(values))), np.arange(len(values))
        if self.has_series:
            result, is_rough = self._series(values, belief, modes)
            rough = rough[is_rough]
        values, belief, statistics = values[rough], belief.take(rough), None
        posteriors = self._posteriors(values, belief, modes[rough], deviations[rough], _QUICK)
        for index, log_density, moves, shares in posteriors:
            part = belief.take(index)
            move = np.einsum("kn,kn->n", shares, moves)
            variance = np.einsum("kn,kn->n", shares, (moves - move) ** 2)
            prior = part.variance.clip(_LEAST_VARIANCE)
            curvature = (1 - variance / prior).clip(0) / prior
            nodes = values[index], part.mean + moves, shares, part
            noise = self.noise_evidence(*nodes)
            result[:, rough[index]] = log_density, move / prior, curvature, *noise
            if (found := self.statistics(*nodes)) is not None:
                if statistics is None:
                    statistics = np.empty((len(values), *found.shape[1:]))
                statistics[index] = found
        return Evidence(*result, statistics=statistics)  # type: ignore[misc]

    def log_density(self, values: Array, censored: Array, belief: Belief) -> Array:
        result, laplace = np.empty(len(values)), self._modes(values, belief)
        for index, log_density, _, _ in self._posteriors(values, belief, *laplace, _EXACT):
            result[index] = log_density
        return result.clip(max=0)

    def distribution(self, values: Array, belief: Belief) -> Array:
        raise NotImplementedError

    def exact_score(self, values: Array, belief: Belief) -> tuple[Array, Array]:
        """The curvature is the Fisher information only under a canonical link."""
        return self.derivatives(values, belief.mean, self.given(values, belief))

    def _series(self, y: Array, belief: Belief, mode: Array) -> tuple[Array, Array]:
        """The fields of `Evidence`, and the rows for which they are too rough.

        This is Laplace's method to the second order (Tierney, Kass and Kadane, 1989).
        """
        prior, curve = belief.variance.clip(_LEAST_VARIANCE), belief.mean + mode
        given = self.given(y, belief)
        slope, curvature = self.derivatives(y, curve, given)
        share, variance = self.saturation(curve, given), prior / (1 + curvature * prior)
        weight = curvature * variance
        is_rough = (weight * variance**2 > _SERIES_ERROR) | (variance > _QUICK[0][0] ** 2)
        small = np.where(is_rough, 0.0, variance)
        # The third and fourth derivatives, in units of the posterior's deviation.
        deviation = np.sqrt(small)
        third = weight * deviation * (2 * share - 1)
        fourth = weight * small * (6 * share * (1 - share) - 1)
        step = (slope - mode / prior) * deviation
        move, widening = mode + (step + third / 2) * deviation, fourth / 2 + third * (third + step)

        log_density = self.log_mass(y, curve, given) + self.log_constant(y, given)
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
        variances, of_rows = belief.variance.clip(_LEAST_VARIANCE), self.given(values, belief)
        choice = np.searchsorted([limit for limit, _ in rules[:-1]], deviations)
        for position in np.flatnonzero(np.bincount(choice)):
            (index,), (limit, count) = np.nonzero(choice == position), rules[position]
            y, mean, given = values[index], belief.mean[index], of_rows[..., index]
            mode, variance = modes[index], variances[index]
            if np.isfinite(limit):
                nodes, weights = normal_rule(count)
                moves = mode + nodes[:, None] * deviations[index]
                logs = (np.log(weights) + 0.5 * nodes**2)[:, None]
                size = deviations[index]
            else:
                moves, logs = stretched_rule(mode, variance, self.bend(y, given) - mean, count)
                size = np.ones(len(index))
            logs = logs + self.log_mass(y, mean + moves, given) - moves**2 * (0.5 / variance)
            top = logs.max(axis=0)
            shares = np.exp(logs - top)
            whole = shares.sum(axis=0)
            top += np.log(whole * size / np.sqrt(variance)) + self.log_constant(y, given)
            yield index, top, moves, shares / whole

    def _modes(self, y: Array, belief: Belief) -> tuple[Array, Array]:
        """Laplace's approximation: each mode's distance from the mean, and the deviation."""
        (rough, variance), given = self.rough_sites(y, belief), self.given(y, belief)
        precision = 1 / belief.variance.clip(_LEAST_VARIANCE)
        move = (rough - belief.mean) / (1 + precision * (variance + belief.noise))
        deviation, index = np.empty(len(y)), np.arange(len(y))
        # Newton's steps can cycle around a bend, so each turn halves the longest step allowed.
        longest, previous = np.full(len(y), 2.0), np.zeros(len(y))
        for _ in range(_MOST_STEPS):
            at, prior = move[index], precision[index]
            slope, curvature = self.derivatives(
                y[index], belief.mean[index] + at, given[..., index]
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
