"""What the likelihoods of counts have in common."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import gammaln, ndtr, ndtri

from ..._numerics.types import Array
from ..._table.rows import Rows
from .base import Belief, LogLink, Refusal
from .discrete import Discrete

# Larger counts are not whole numbers in floating point.
LARGEST = 2.0**53
LOG_LARGEST = 300.0
# A quantile past this counts as infinite.
_BEYOND = np.exp(LOG_LARGEST)
_NEWTON_TURNS = 8
_STIRLING = 1e4
# For a distribution function: deviations covered, and nodes for a blunt threshold, for a sharp
# one that is nearly normal, and for a skewed one.
_REACH, _HALF_NODES, _NORMAL_NODES, _SKEWED_NODES = 7.0, 20, 40, 128


class Counts(LogLink, Discrete):
    is_count = has_series = takes_exposure = True

    def refusals(self, y: Array, rows: Rows) -> list[Refusal]:
        negative = "Counts cannot be negative. Use NaN for a missing value."
        fraction = (
            "It needs whole numbers: raw counts, with their depth in exposure_col. Round "
            "estimated counts. For TPM or other normalised values use likelihood='lognormal'."
        )
        huge = "That is too large for a count. Use likelihood='lognormal'."
        return [(y < 0, negative), (y != np.round(y), fraction), (y > LARGEST, huge)]

    def offset(self, exposure: Array) -> Array:
        return np.log(exposure)

    def rough_curve(self, values: Array, rows: Rows) -> Array:
        # Half a count would put a rare output's level far above its mean.
        output, exposure = rows.output, rows.exposure
        counts = np.bincount(output)[output]
        padding = np.minimum((np.bincount(output, values)[output] + 0.5) / counts, 0.5)
        typical = np.exp(np.bincount(output, np.log(exposure))[output] / counts)
        return np.log(values / exposure + padding / typical)

    def rough_levels(self, values: Array, rows: Rows) -> Array:
        # Zeros would drag the mean logarithm far below a sporadic output's level. So they count
        # only in the logarithm of the mean, which one huge count would lift.
        output, logs, is_seen = rows.output, self.rough_curve(values, rows), values > 0
        of_mean = np.log(np.bincount(output, np.exp(logs)) / np.bincount(output))
        seen = np.bincount(output, is_seen)
        of_seen = np.bincount(output, logs * is_seen) / seen.clip(1)
        return np.where(seen > 0, np.minimum(of_seen, of_mean), of_mean)

    def rough_sites(self, values: Array, belief: Belief) -> tuple[Array, Array]:
        return np.log(values + 0.5), 1 / (values + 0.5)

    def scatter(self, belief: Belief) -> Array:
        mean, variance = self.moments(belief)
        return mean + belief.noise * (mean**2 + variance)

    def exact_score(self, values: Array, belief: Belief) -> tuple[Array, Array]:
        rate = rate_of(belief.mean)
        damping = 1 / (1 + belief.noise * rate)
        return (values - rate) * damping, rate * damping

    def bend(self, y: Array, noise: Array) -> Array:
        return np.log((y + 1) / (1 + noise))

    def at_most(self, count: Array, rate: Array, noise: Array) -> Array:
        """The probability of at most `count` at this mean."""
        raise NotImplementedError

    def distribution(self, count: Array, belief: Belief) -> Array:
        """The probability of at most `count`.

        That is the chance that the curve lies below a random threshold, whose density is
        count + 1 times the mass of count + 1. Quadrature spans the narrower of the two.
        """
        result, width = np.empty(len(count)), np.sqrt(1 / (count + 1) + belief.noise)
        is_blunt, is_normal = belief.variance < 1.5 * width.clip(max=0.8) ** 2, width < 0.5
        result[is_blunt] = self._below_blunt(count[is_blunt], belief.take(is_blunt))
        for chosen, size in (is_normal, _NORMAL_NODES), (~is_normal, _SKEWED_NODES):
            (index,) = np.nonzero(chosen & ~is_blunt)
            result[index] = self._below_sharp(count[index], belief.take(index), size)
        return result

    def _below_blunt(self, count: Array, belief: Belief) -> Array:
        """The chance at the curve's mean, and what its variance adds."""
        (nodes, weights), deviation = _half_line_rule(), np.sqrt(belief.variance)
        logs = self.log_mass(count + 1, belief.mean + nodes[:, None] * deviation, belief.noise)
        logs += self.log_constant(count + 1, belief.noise) + np.log1p(count)
        at_mean = self.at_most(count, rate_of(belief.mean), belief.noise)
        return at_mean + deviation * (weights @ np.exp(logs))

    def _below_sharp(self, count: Array, belief: Belief, size: int) -> Array:
        """By the trapezoid rule in a hyperbolic sine, which reaches the exponential tails."""
        width = np.sqrt(1 / (count + 1) + belief.noise)
        unit = 2 * width.clip(max=0.5)
        left, right = (
            np.arcsinh((_REACH * width + _REACH**2 / 3 * tail) / unit)
            for tail in (1 / (count + 1), belief.noise)
        )
        grown = np.exp(np.linspace(0, 1, size)[:, None] * (left + right) - left) / 2
        threshold = np.log1p(count) + unit * (grown - 0.25 / grown)
        logs = self.log_mass(count + 1, threshold, belief.noise)
        weights = np.exp(logs - logs.max(axis=0)) * (grown + 0.25 / grown)
        below = ndtr((threshold - belief.mean) / np.sqrt(belief.variance))
        return np.einsum("kn,kn->n", weights, below) / weights.sum(axis=0)

    def quantile(self, probability: float, belief: Belief) -> Array:
        start = _rough_quantile(probability, belief)
        return least_count(self, probability, belief, start, np.full(len(start), np.inf))


def least_count(
    likelihood: Discrete, probability: float, belief: Belief, start: Array, most: Array
) -> Array:
    """The least count, up to `most`, whose distribution reaches the probability.

    Newton's steps, on the probit of the distribution against the logarithm of the count,
    mostly need one or two trials. Where they stray, a bracket is halved.
    """
    goal, trial = ndtri(probability), start
    low, high = np.full(len(trial), -1.0), most.copy()
    rows, turn = np.arange(len(trial)), 0
    while len(rows):
        part, turn = belief.take(rows), turn + 1
        level = likelihood.distribution(trial, part)
        mass = np.exp(likelihood.log_density(trial, np.zeros(len(rows)), part))
        reached = level >= probability
        is_least = reached & ((level - mass < probability) | (trial == 0))
        high[rows[reached]] = np.where(is_least, trial, trial - 1)[reached]
        low[rows[~reached]], low[rows[is_least]] = trial[~reached], trial[is_least] - 1
        below, above = low[rows], high[rows]
        with np.errstate(all="ignore"):
            probit = ndtri(level.clip(0, 1))
            slope = (trial + 0.5) * mass * np.sqrt(2 * np.pi) * np.exp(probit**2 / 2)
            newton = np.ceil((trial + 1) * np.exp(((goal - probit) / slope).clip(-9, 9)) - 1)
            middle = np.ceil(np.sqrt(below + 2) * np.sqrt(above + 1) - 1.5)
        middle = np.where(np.isinf(above), (below + 2) * 2.0**turn, middle)
        is_inside = (newton >= below) & (newton <= above + 1) & (turn < _NEWTON_TURNS)
        trial = np.where(is_inside, newton, middle).clip(below + 1, np.minimum(above, _BEYOND))
        is_open = (above - below > np.maximum(1, 1e-12 * below)) & (below < _BEYOND)
        rows, trial = rows[is_open], trial[is_open]
    return high


def _rough_quantile(probability: float, belief: Belief) -> Array:
    """As if a power of the count were normal: the third root, at a known mean, or else less."""
    relative = belief.noise + rate_of(-belief.mean).clip(max=1)
    total = relative + belief.variance
    power = ((relative / total) ** 2 / 3).clip(1e-6)
    root = power * (ndtri(probability) * np.sqrt(total) + (total * power - relative) / 2)
    return np.floor(rate_of(belief.mean + np.log1p(root.clip(-0.9)) / power))


def rate_of(curve: Array) -> Array:
    return np.exp(np.minimum(curve, LOG_LARGEST))


@cache
def _half_line_rule() -> tuple[Array, Array]:
    """Nodes u and weights for the integral of g(u) [Φ(u) − (u > 0)]."""
    nodes, weights = np.polynomial.legendre.leggauss(_HALF_NODES)
    nodes = (nodes + 1) * _REACH / 2
    weights = weights * ndtr(-nodes) * _REACH / 2
    return np.r_[-nodes, nodes], np.r_[weights, -weights]


def stirling_rest(x: Array) -> Array:
    """What Stirling's formula leaves of log Γ(x), without their cancellation at a large x."""
    small = x.clip(max=_STIRLING)
    exact = gammaln(small) - (small - 0.5) * np.log(small) + small - 0.5 * np.log(2 * np.pi)
    return np.where(x < _STIRLING, exact, 1 / (12 * x))


def poisson_draws(rate: Array, generator: np.random.RandomState) -> Array:
    """NumPy refuses huge rates, where the noise is below rounding anyway."""
    return np.where(rate < LARGEST, generator.poisson(rate.clip(0, LARGEST)), rate)
