"""What a likelihood is, with quadrature as the default for whatever has no closed form."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from .._rows import Array

_NODES = 64


@dataclass(frozen=True)
class Belief:
    """For some rows, a normal belief about the curve on the link's scale, and the noise.

    Attributes
    ----------
    noise : the likelihood's learned variance, or its dispersion.
    known : the known variance of the measurement.
    shape : the degrees of freedom, where the likelihood has them.
    """

    mean: Array
    variance: Array
    noise: Array
    known: Array
    shape: Array

    def take(self, index: Array | slice) -> Belief:
        return Belief(*(column[index] for column in vars(self).values()))


@dataclass(frozen=True)
class Evidence:
    """What each row's value says, given a `Belief` that has not seen it.

    Attributes
    ----------
    log_density
    slope, curvature : its first, and minus its second derivative in the belief's mean.
    signal, freedom : its derivative in log `noise` is half their difference.
    shapes : (rows, choices) or None
        Its value for each of the likelihood's `shapes`.
    """

    log_density: Array
    slope: Array
    curvature: Array
    signal: Array
    freedom: Array
    shapes: Array | None = None


class Likelihood:
    """How a value arises from the curve. The curve lives on the link's scale."""

    name: str
    is_discrete = False
    # Whether the link is the identity, so that a change of y's units is one of the curve's.
    is_linear = False
    # Whether a row that is not censored is its own Gaussian site.
    is_conjugate = False
    takes_exposure = takes_censoring = takes_known_variance = False
    # The names in `likelihood_params_` of `Belief.noise` and `Belief.shape`.
    noise_name: str | None = None
    shape_name: str | None = None
    # The starting noise, or zero for none, and the values of `shape` to choose among.
    start_noise = 0.01
    shapes = np.zeros(0)
    # How far a site may lie from its row's mean. Where the log density is nearly straight, a
    # site with its curvature would lie very far away, and the sweeps would overshoot.
    reach = np.inf
    # A solver's approximation can put a row's variance above its site's, which leaves no valid
    # cavity. The cavity always gets this share of the precision.
    least_left = 0.1

    def refusals(self, y: Array) -> list[tuple[Array, str]]:
        """Masks of the values that it cannot take, each with the reason and the remedy."""
        return []

    def transform(self, y: Array) -> Array:
        """The values as the fit holds them, before any scaling."""
        return y

    def restore(self, values: Array) -> Array:
        """The reverse of `transform`."""
        return values

    def log_slope(self, y: Array) -> Array:
        """The logarithm of the derivative of `transform`."""
        return np.zeros(len(y))

    def rough_curve(self, values: Array, exposure: Array, output: Array) -> Array:
        """Stand-ins for the curve, from which each output's centre and scale are estimated."""
        return values

    def rough_sites(self, values: Array) -> tuple[Array, Array]:
        """A first value on the link's scale for each row, and its variance besides the noise."""
        return values, np.zeros(len(values))

    def evidence(self, values: Array, censored: Array, belief: Belief) -> Evidence:
        """For a fit, so it may trade accuracy for speed."""
        raise NotImplementedError

    def log_density(self, values: Array, censored: Array, belief: Belief) -> Array:
        return self.evidence(values, censored, belief).log_density

    def expected(self, curve: Array, belief: Belief) -> Array:
        """The mean of y at (rows, k) values of the curve. It rises with them."""
        raise NotImplementedError

    def scatter(self, belief: Belief) -> Array:
        """The variance of y about `expected`, averaged over the belief."""
        raise NotImplementedError

    def moments(self, belief: Belief) -> tuple[Array, Array]:
        """The mean and variance of `expected`."""
        nodes, weights = normal_rule(_NODES)
        values = self.expected(spread_over(belief, nodes), belief)
        mean = values @ weights
        return mean, (values - mean[:, None]) ** 2 @ weights

    def hermite(self, belief: Belief, count: int) -> Array:
        """(rows, count): `expected` in the orthonormal Hermite polynomials of degree 1 and up.

        Two rows with the correlation ρ then have the covariance Σ a_k b_k ρ^k (Mehler's formula).
        """
        nodes, weights = normal_rule(2 * count)
        polynomials = [np.ones(len(nodes)), nodes]
        for degree in range(1, count):
            following = nodes * polynomials[-1] - np.sqrt(degree) * polynomials[-2]
            polynomials.append(following / np.sqrt(degree + 1))
        return self.expected(spread_over(belief, nodes), belief) @ (weights * polynomials[1:]).T

    def quantile(self, probability: float, belief: Belief) -> Array:
        """That of a new value."""
        raise NotImplementedError

    def draw(self, curve: Array, belief: Belief, generator: np.random.RandomState) -> Array:
        """New values at (rows, k) values of the curve."""
        raise NotImplementedError


class LogLink(Likelihood):
    """The mean of y is exp(curve + `excess`)."""

    def excess(self, belief: Belief) -> Array:
        return np.zeros(len(belief.mean))

    def expected(self, curve: Array, belief: Belief) -> Array:
        return np.exp(curve + self.excess(belief)[:, None])

    def moments(self, belief: Belief) -> tuple[Array, Array]:
        mean = np.exp(belief.mean + belief.variance / 2 + self.excess(belief))
        return mean, mean**2 * np.expm1(belief.variance)

    def hermite(self, belief: Belief, count: int) -> Array:
        steps = np.sqrt(belief.variance[:, None] / np.arange(1, count + 1))
        return self.moments(belief)[0][:, None] * np.cumprod(steps, axis=1)


@cache
def normal_rule(count: int) -> tuple[Array, Array]:
    """Gauss–Hermite nodes and weights for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def spread_over(belief: Belief, nodes: Array) -> Array:
    return belief.mean[:, None] + np.sqrt(belief.variance)[:, None] * nodes
