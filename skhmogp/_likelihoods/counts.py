"""What the likelihoods of counts have in common."""

from __future__ import annotations

import numpy as np
from scipy.special import gammainccinv, gammaincinv, ndtr, ndtri

from .._rows import Array
from .base import Belief, LogLink, normal_rule, spread_over
from .discrete import Discrete

# Larger counts are not whole numbers in floating point.
_LARGEST = 2.0**53
_LOG_LARGEST = 300.0
_NODES = 24


class Counts(LogLink, Discrete):
    takes_exposure = True

    def refusals(self, y: Array) -> list[tuple[Array, str]]:
        negative = "Counts cannot be negative. Use NaN for a missing value."
        fraction = (
            "It needs whole numbers: raw counts, with their depth in exposure_col. Round "
            "estimated counts. For TPM or other normalised values use likelihood='lognormal'."
        )
        huge = "That is too large for a count. Use likelihood='lognormal'."
        return [(y < 0, negative), (y != np.round(y), fraction), (y > _LARGEST, huge)]

    def rough_curve(self, values: Array, exposure: Array, output: Array) -> Array:
        # Half a count would put a rare output's level far above its mean.
        counts = np.bincount(output)[output]
        padding = np.minimum((np.bincount(output, values)[output] + 0.5) / counts, 0.5)
        typical = np.exp(np.bincount(output, np.log(exposure))[output] / counts)
        return np.log(values / exposure + padding / typical)

    def rough_sites(self, values: Array) -> tuple[Array, Array]:
        return np.log(values + 0.5), 1 / (values + 0.5)

    def scatter(self, belief: Belief) -> Array:
        mean, variance = self.moments(belief)
        return mean + belief.noise * (mean**2 + variance)

    def at_most(self, count: Array, rate: Array, noise: Array) -> Array:
        """The probability of at most `count` at this mean."""
        raise NotImplementedError

    def thresholds(self, count: Array, nodes: Array, noise: Array) -> Array:
        """The log means at which `at_most` equals the normal probability beyond the nodes."""
        raise NotImplementedError

    def distribution(self, count: Array, belief: Belief) -> Array:
        """The probability of at most `count`.

        That is the chance that the curve lies below a random threshold. Quadrature runs over
        the narrower of the two, so that what it sums is smooth.
        """
        nodes, weights = normal_rule(_NODES)
        result, sharp = np.empty(len(count)), belief.variance > 1 / (count + 1) + belief.noise
        part = belief.take(~sharp)
        rates = rate_of(spread_over(part, nodes))
        result[~sharp] = self.at_most(count[~sharp, None], rates, part.noise[:, None]) @ weights
        part = belief.take(sharp)
        margins = (
            self.thresholds(count[sharp, None], nodes, part.noise[:, None]) - part.mean[:, None]
        )
        result[sharp] = ndtr(margins / np.sqrt(part.variance)[:, None]) @ weights
        return result

    def quantile(self, probability: float, belief: Belief) -> Array:
        """The least count whose distribution reaches the probability, by bracketing a guess."""
        spread = np.sqrt(
            belief.variance + np.log1p(belief.noise + rate_of(-belief.mean).clip(0, 1))
        )
        trial = np.floor(rate_of(belief.mean + ndtri(probability) * spread))
        low, high = np.full(len(trial), -1.0), np.full(len(trial), np.inf)
        stride, open_rows = np.ceil(trial * spread.clip(0, 4) / 8).clip(1), np.arange(len(trial))
        while len(open_rows):
            reached = self.distribution(trial, belief.take(open_rows)) >= probability
            high[open_rows[reached]], low[open_rows[~reached]] = trial[reached], trial[~reached]
            (open_rows,) = np.nonzero(high - low > np.maximum(1, 1e-12 * low))
            below, above, step = low[open_rows], high[open_rows], stride[open_rows]
            middle = np.floor((below + above) / 2)
            trial = np.where(below < 0, np.maximum(above - step, middle), middle)
            trial = np.where(np.isinf(above), below + step, trial).clip(0)
            stride *= 2
        return high


def rate_of(curve: Array) -> Array:
    return np.exp(np.minimum(curve, _LOG_LARGEST))


def gamma_quantiles(shape: Array, nodes: Array) -> Array:
    """Those of a standard gamma, at the normal probabilities below the nodes."""
    tail, lower = ndtr(-np.abs(nodes)), nodes < 0
    result = np.empty((len(shape), len(nodes)))
    result[:, lower] = gammaincinv(shape, tail[lower])
    result[:, ~lower] = gammainccinv(shape, tail[~lower])
    return result


def poisson_draws(rate: Array, generator: np.random.RandomState) -> Array:
    """NumPy refuses huge rates, where the noise is below rounding anyway."""
    return np.where(rate < _LARGEST, generator.poisson(rate.clip(0, _LARGEST)), rate)
