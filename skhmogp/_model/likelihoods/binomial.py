"""Successes out of a number of trials, whose chance scatters about the curve's share.

The chance is beta distributed, with a mean of p = expit(curve) and the parameters
1 / (dispersion (1 − p)) and 1 / (dispersion p). Its log odds then have a variance of about
`dispersion` at any share, and rare successes are negative binomial with that dispersion. The
usual beta-binomial keeps the parameters' sum fixed, which makes small shares far too noisy.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import digamma, expit, gammaln, ndtri

from ..._numerics.types import Array
from ..._table.rows import Rows
from .base import Belief, Refusal
from .counts import LARGEST, least_count, stirling_rest
from .discrete import Discrete

# Past this, a difference of gamma functions has lost too many digits.
_CANCELS = 1e5
_FARTHEST, _STEP = 300.0, 0.02
# A tail's sum takes so many masses at each end one by one, and integrates those between.
_END, _BETWEEN = 6, 20


class Binomial(Discrete):
    name, link_name, noise_name = "binomial", "logit", "dispersion"
    takes_exposure = needs_exposure = True
    start_noise = 0.1
    # The centre is the replicas' own mean. Under a narrow prior it would pass for known, and the
    # trend's band would leave out how much they differ.
    centre_error = 1.0

    def refusals(self, y: Array, rows: Rows) -> list[Refusal]:
        fraction = (
            "It needs the whole number of successes, and not their share or percentage. Multiply "
            "a share by the trials in exposure_col, and round."
        )
        above = "There are more successes than trials. exposure_col must count the failures too."
        return [
            (y < 0, "Successes cannot be negative. Use NaN for a missing value."),
            (y != np.round(y), fraction),
            (y > rows.exposure, above),
        ]

    def exposure_refusals(self, exposure: Array) -> list[Refusal]:
        fraction = "It needs the whole number of trials, such as the reads, and no size factor."
        return [
            (exposure != np.round(exposure), fraction),
            (exposure > LARGEST, "That is too large for a number of trials."),
        ]

    def rough_curve(self, values: Array, rows: Rows) -> Array:
        def padded(counts: Array) -> Array:
            # Half a count would put a rare outcome's level far above its mean.
            padding = (np.bincount(rows.output, counts) + 0.5) / np.bincount(rows.output).clip(1)
            return counts + padding.clip(max=0.5)[rows.output]

        return np.log(padded(values) / padded(rows.exposure - values))

    def rough_sites(self, values: Array, belief: Belief) -> tuple[Array, Array]:
        successes, failures = values + 0.5, belief.exposure - values + 0.5
        return np.log(successes / failures), 1 / successes + 1 / failures

    def given(self, y: Array, belief: Belief) -> Array:
        return np.stack([belief.exposure, belief.noise])

    def log_mass(self, y: Array, curve: Array, given: Array) -> Array:
        trials, (a, b) = given[0], _beta(curve, given[1])
        return _log_rising(a, y) + _log_rising(b, trials - y) - _log_rising(a + b, trials)

    def log_constant(self, y: Array, given: Array) -> Array:
        fewer = np.minimum(y, given[0] - y)
        return _log_rising(given[0] - fewer + 1, fewer) - gammaln(fewer + 1)

    def derivatives(self, y: Array, curve: Array, given: Array) -> tuple[Array, Array]:
        curves = curve + np.c_[[-_STEP, _STEP]]
        in_a, in_b = _log_gradient(y, curves, *given)
        below, above = in_a * expit(curves) - in_b * expit(-curves)
        return (below + above) / 2, ((below - above) / (2 * _STEP)).clip(0)

    def bend(self, y: Array, given: Array) -> Array:
        return np.log((y + 1) / (given[0] - y + 1))

    def noise_evidence(
        self, y: Array, curve: Array, shares: Array, belief: Belief
    ) -> tuple[Array, Array]:
        trials, noise = belief.exposure, belief.noise
        score = -np.sum(shares * np.add(*_log_gradient(y, curve, trials, noise)), axis=0)
        information = trials * np.sum(shares * expit(curve) * expit(-curve), axis=0)
        # As for normal log odds. A single trial says nothing of the dispersion.
        trace = (1 - 1 / trials) * noise / (noise + belief.variance + 1 / information.clip(1e-100))
        return trace + 2 * score, trace

    def exact_score(self, values: Array, belief: Belief) -> tuple[Array, Array]:
        """That of quasi-likelihood."""
        trials, share = belief.exposure, expit(belief.mean)
        variance = share * expit(-belief.mean)
        damping = 1 / _variance_factor(variance, trials, belief.noise)
        return (values - trials * share) * damping, trials * variance * damping

    def expected(self, curve: Array, belief: Belief) -> Array:
        return belief.exposure[:, None] * expit(curve)

    def scatter(self, belief: Belief) -> Array:
        nodes, weights, _ = self._on_nodes(belief)
        curve = belief.mean[:, None] + np.sqrt(belief.variance)[:, None] * nodes
        variance, trials = expit(curve) * expit(-curve), belief.exposure[:, None]
        factor = _variance_factor(variance, trials, belief.noise[:, None])
        return np.sum(weights * trials * variance * factor, axis=1)

    def distribution(self, values: Array, belief: Belief) -> Array:
        """The nearer tail is summed. An upper one is the failures' lower one."""
        trials = belief.exposure
        is_upper = values + 0.5 > trials * expit(belief.mean)
        mirrored = replace(belief, mean=np.where(is_upper, -belief.mean, belief.mean))
        tail = self._lower_tail(np.where(is_upper, trials - values - 1, values), mirrored)
        return np.where(is_upper, 1 - tail, tail).clip(0, 1)

    def _lower_tail(self, last: Array, belief: Belief) -> Array:
        counts = np.tile(np.arange(2.0 * _END + _BETWEEN), (len(last), 1))
        weights = (counts <= last[:, None]).astype(float)
        (long,) = np.nonzero(last >= counts.shape[1])
        counts[long], weights[long] = _summation_rule(last[long], belief.take(long))
        row, _ = used = np.nonzero(weights)
        masses = np.exp(self.log_density(counts[used], 0 * row, belief.take(row)))
        return np.bincount(row, weights[used] * masses, len(last))

    def quantile(self, probability: float, belief: Belief) -> Array:
        """The search is along the logarithm of a count, so it counts the rarer outcome."""
        result = np.empty(len(belief.mean))
        for sign, chosen in (1, belief.mean <= 0), (-1, belief.mean > 0):
            part, level = belief.take(chosen), probability if sign > 0 else 1 - probability
            part, trials = replace(part, mean=sign * part.mean), part.exposure
            start = np.floor(trials * expit(part.mean + ndtri(level) * _rough_deviation(part)))
            found = least_count(self, level, part, start, trials)
            result[chosen] = found if sign > 0 else trials - found
        return result

    def draw(self, curve: Array, belief: Belief, generator: np.random.RandomState) -> Array:
        chance = generator.beta(*_beta(curve, belief.noise[:, None]))
        return generator.binomial(belief.exposure[:, None].astype(np.int64), chance).astype(float)


def _beta(curve: Array, noise: Array) -> tuple[Array, Array]:
    odds = np.exp(curve.clip(-_FARTHEST, _FARTHEST))
    return (1 + odds) / noise, (1 + 1 / odds) / noise


def _variance_factor(variance: Array, trials: Array, noise: Array) -> Array:
    """How many times the binomial's the variance is, where that of one trial is `variance`."""
    return (1 + trials * noise * variance) / (1 + noise * variance)


def _rough_deviation(belief: Belief) -> Array:
    """That of the observed log odds."""
    information = belief.exposure * expit(belief.mean) * expit(-belief.mean)
    return np.sqrt(belief.variance + belief.noise + 1 / information.clip(1))


def _summation_rule(last: Array, belief: Belief) -> tuple[Array, Array]:
    """Counts and weights for the sum of smooth masses from 0 to `last`.

    Between the ends it is Gauss–Legendre in a hyperbolic sine of the log odds, so that the nodes
    crowd where the masses are largest, with the first correction of Euler and Maclaurin.
    """
    last, total = last[:, None], belief.exposure[:, None] + 1
    low, high = (np.log(edge / (total - edge)) for edge in (_END, last + 1 - _END))
    unit = _rough_deviation(belief).clip(max=2)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(_BETWEEN)
    half = np.arcsinh((high - low) / unit) / 2
    odds = high - unit * np.sinh(half * (nodes + 1))
    weights = weights * half * unit * np.cosh(half * (nodes + 1))
    weights *= total * expit(odds) * expit(-odds)
    steps, ends = np.arange(_END) + 0 * last, np.ones((len(last), _END))
    ends[:, -3:] += np.array([1, -3, 2]) / 24
    counts = np.hstack([steps, total * expit(odds) - 0.5, last - steps])
    return counts, np.hstack([ends, weights, ends])


def _log_rising(a: Array, k: Array) -> Array:
    """log Γ(a + k) − log Γ(a)."""
    result, huge = gammaln(a + k) - gammaln(a), a > _CANCELS
    if huge.any():
        a, k = a[huge], np.broadcast_to(k, huge.shape)[huge]
        main = (a - 0.5) * np.log1p(k / a) + k * (np.log(a + k) - 1)
        result[huge] = main + stirling_rest(a + k) - stirling_rest(a)
    return result


def _rising_slope(a: Array, k: Array) -> Array:
    """The derivative of `_log_rising` in a."""
    asymptotic = np.log1p(k / a) + k / a / (2 * (a + k))
    return np.where(a > _CANCELS, asymptotic, digamma(a + k) - digamma(a))


def _log_gradient(y: Array, curve: Array, trials: Array, noise: Array) -> tuple[Array, Array]:
    """The derivatives of the log mass in the logarithms of the beta's parameters."""
    a, b = _beta(curve, noise)
    of_sum = _rising_slope(a + b, trials)
    return a * (_rising_slope(a, y) - of_sum), b * (_rising_slope(b, trials - y) - of_sum)
