"""What a likelihood is, with quadrature as the default for whatever has no closed form."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from ..._numerics.types import Array
from ..._table.rows import Rows
from .learned import Learned

_NARROW_NODES, _NODES = 24, 96
# The step of a central difference in the curve.
STEP = 1e-3

# A mask of the rows that a likelihood cannot take, with the reason and the remedy.
Refusal = tuple[Array, str]


@dataclass(frozen=True)
class Belief:
    """For some rows, a normal belief about the curve on the link's scale, and all else that
    their values depend on.

    Attributes
    ----------
    noise : the learned variance, or the dispersion.
    known : the known variance of the measurement.
    exposure, output : as in `Rows`. The mean includes `Likelihood.offset` already.
    learned : each likelihood's own parameters, by its name.
    """

    mean: Array
    variance: Array
    noise: Array
    known: Array
    exposure: Array
    output: Array
    learned: Mapping[str, Learned] = field(default_factory=dict)

    def take(self, index: Array | slice) -> Belief:
        *columns, learned = vars(self).values()
        return Belief(*(column[index] for column in columns), learned=learned)  # type: ignore[misc]

    def at(self, curve: Array) -> Belief:
        """The belief that the curve has these values for certain."""
        return replace(self, mean=curve, variance=np.zeros(len(curve)))


@dataclass(frozen=True)
class Evidence:
    """What each row's value says, given a `Belief` that has not seen it.

    Attributes
    ----------
    log_density
    slope, curvature : its first, and minus its second derivative in the belief's mean.
    quadratic, trace : its derivative in log `noise` is half their difference. For normal noise
        they come from the quadratic form and from the determinant.
    statistics : (rows, ...) or None
        What `Likelihood.learn` needs. They are summed over each output's rows.
    """

    log_density: Array
    slope: Array
    curvature: Array
    quadratic: Array
    trace: Array
    statistics: Array | None = None


class Likelihood:
    """How a value arises from the curve. The curve lives on the link's scale.

    It may have a `noise`, one positive number for each output that the solver shrinks across
    outputs like any variance, and parameters of its own: see `start`.
    """

    name: str
    link_name = "identity"
    # Whether values have a mass and not a density. They are then neither centred nor scaled.
    is_discrete = False
    # Whether the link is the identity, so that a change of y's units is one of the curve's.
    is_linear = False
    # Whether a row that is not censored is its own Gaussian site.
    is_conjugate = False
    # Whether values are unbounded counts, whose dispersion follows their mean.
    is_count = False
    is_binary = is_heavy_tailed = False
    takes_exposure = needs_exposure = takes_censoring = takes_known_variance = False
    # Whether y may be an ordered categorical.
    takes_categories = False
    # The name of `Belief.noise` in `likelihood_params_`, and its start, or zero for none.
    noise_name: str | None = None
    start_noise = 0.01
    # For discrete values: the prior deviation of the curve about the mean of `rough_curve`.
    centre_error = 0.5
    # How far a site may lie from its row's mean. Where the log density is nearly straight, a
    # site with its curvature would lie very far away, and the sweeps would overshoot.
    reach = np.inf
    # A solver's approximation can put a row's variance above its site's, which leaves no valid
    # cavity. The cavity always gets this share of the precision.
    least_left = 0.1

    def refusals(self, y: Array, rows: Rows) -> list[Refusal]:
        """The values that it can never take."""
        return []

    def refusals_to_learn(self, y: Array, output: Array) -> list[Refusal]:
        """The values of new outputs from which `start` can make no parameters."""
        return []

    def refusals_once_learned(self, y: Array, output: Array, learned: Learned) -> list[Refusal]:
        """The values that these parameters rule out."""
        return []

    def exposure_refusals(self, exposure: Array) -> list[Refusal]:
        return []

    def start(self, values: Array, output: Array, n_outputs: int) -> Learned:
        """Its own parameters before a fit. The rows are those that have this likelihood."""
        return Learned()

    def resume(self, learned: Learned, earlier: Array, values: Array, output: Array) -> Learned:
        """`start` for another table, whose outputs have these codes in `learned`, or −1."""
        return learned.for_outputs(earlier)

    def learn(self, learned: Learned, statistics: Array, with_common: bool) -> Learned:
        """One step, from each output's sum of `Evidence.statistics`."""
        return learned

    def spaced(self, belief: Belief, evidence: Evidence) -> tuple[Learned, Array]:
        """Only where it `takes_categories`: `learn` beside a curve with a free level."""
        raise NotImplementedError

    def is_valid(self, learned: Learned, start: Learned) -> bool:
        """Whether stored parameters can have come from this start. They have its shapes."""
        return True

    def report(self, learned: Learned) -> dict[str, Array]:
        """Its entries in `likelihood_params_`, laid out as `Learned.of_outputs`."""
        return learned.of_outputs

    def parameter(self, name: str, belief: Belief) -> Array:
        """Each row's value of one of its own parameters."""
        return belief.learned[self.name].of(name, belief.output)

    def offset(self, exposure: Array) -> Array:
        """What the exposure adds to the curve."""
        return np.zeros(len(exposure))

    def transform(self, y: Array) -> Array:
        """The values as the fit holds them, before any scaling."""
        return y

    def restore(self, values: Array) -> Array:
        """The reverse of `transform`."""
        return values

    def log_slope(self, y: Array) -> Array:
        """The logarithm of the derivative of `transform`."""
        return np.zeros(len(y))

    def rough_curve(self, values: Array, rows: Rows) -> Array:
        """Stand-ins for the curve, from which each output's centre and scale are estimated.

        A fit starts from them in place of continuous values.
        """
        return values

    def rough_levels(self, values: Array, rows: Rows) -> Array:
        """For whole numbers, the centre of each output's curve."""
        return np.bincount(rows.output, self.rough_curve(values, rows)) / np.bincount(rows.output)

    def rough_sites(self, values: Array, belief: Belief) -> tuple[Array, Array]:
        """A first value on the link's scale for each row, and its variance besides the noise."""
        return values, np.zeros(len(values))

    def inflation(self, learned: Learned) -> float:
        """The variance of the normal noise that hides a curve as much, over `Belief.noise`."""
        return 1.0

    def evidence(self, values: Array, censored: Array, belief: Belief) -> Evidence:
        """For a fit, so it may trade accuracy for speed."""
        raise NotImplementedError

    def log_density(self, values: Array, censored: Array, belief: Belief) -> Array:
        return self.evidence(values, censored, belief).log_density

    def distribution(self, values: Array, belief: Belief) -> Array:
        """The probability of at most these values."""
        return np.exp(self.log_density(values, np.full(len(values), -1), belief))

    def score(self, values: Array, censored: Array, belief: Belief) -> tuple[Array, Array]:
        """Each row's score and information in the curve, which is taken to be the belief's mean.

        The information is Fisher's, but for censored rows, which have the observed one.
        """
        score, information = self.exact_score(values, belief)
        (cut,) = np.nonzero(censored)
        if len(cut):
            found = self.evidence(values[cut], censored[cut], belief.take(cut).at(belief.mean[cut]))
            score[cut], information[cut] = found.slope, found.curvature
        return score, information

    def exact_score(self, values: Array, belief: Belief) -> tuple[Array, Array]:
        """`score` for rows that are not censored.

        The default is that of quasi-likelihood (Wedderburn, 1974), exact in exponential families.
        """
        certain = belief.at(belief.mean)
        below, mean, above = self.expected(belief.mean[:, None] + [-STEP, 0, STEP], certain).T
        slope = (above - below) / (2 * STEP)
        gain = slope / self.scatter(certain).clip(1e-300)
        return gain * (values - mean), gain * slope

    def expected(self, curve: Array, belief: Belief) -> Array:
        """The mean of y at (rows, k) values of the curve. It rises with them."""
        raise NotImplementedError

    def scatter(self, belief: Belief) -> Array:
        """The variance of y about `expected`, averaged over the belief."""
        raise NotImplementedError

    def moments(self, belief: Belief) -> tuple[Array, Array]:
        """The mean and variance of `expected`."""
        nodes, weights = normal_rule(_NARROW_NODES)
        values = self.expected(spread_over(belief, nodes), belief)
        mean = values @ weights
        variance = (values - mean[:, None]) ** 2 @ weights
        (wide,) = np.nonzero(belief.variance > 1)
        _, weights, values = self._on_nodes(belief.take(wide))
        mean[wide] = np.einsum("nk,nk->n", values, weights)
        variance[wide] = np.einsum("nk,nk->n", (values - mean[wide, None]) ** 2, weights)
        return mean, variance

    def hermite(self, belief: Belief, count: int) -> Array:
        """(rows, count): `expected` in the orthonormal Hermite polynomials of degree 1 and up.

        Two rows with the correlation ρ then have the covariance Σ a_k b_k ρ^k (Mehler's formula).
        """
        nodes, weights, values = self._on_nodes(belief, 4 * _NODES)
        weighted = weights * (values - np.sum(weights * values, axis=1, keepdims=True))
        result, previous, polynomial = np.empty((len(nodes), count)), np.ones(nodes.shape), nodes
        for degree in range(1, count + 1):
            result[:, degree - 1] = np.einsum("nk,nk->n", weighted, polynomial)
            following = (nodes * polynomial - np.sqrt(degree) * previous) / np.sqrt(degree + 1)
            previous, polynomial = polynomial, following
        return result

    def _on_nodes(self, belief: Belief, count: int = _NODES) -> tuple[Array, Array, Array]:
        """(rows, count): standard normal nodes, their weights, and `expected` there."""
        variance = belief.variance.clip(1e-12)
        moves, logs = stretched_rule(np.zeros(len(variance)), variance, -belief.mean, count)
        nodes = (moves / np.sqrt(variance)).T
        weights = np.exp(logs.T - 0.5 * nodes**2)
        weights /= weights.sum(axis=1, keepdims=True)
        return nodes, weights, self.expected(spread_over(belief, nodes), belief)

    def quantile(self, probability: float, belief: Belief) -> Array:
        """That of a new value."""
        raise NotImplementedError

    def draw(self, curve: Array, belief: Belief, generator: np.random.RandomState) -> Array:
        """New values at (rows, k) values of the curve."""
        raise NotImplementedError


class LogLink(Likelihood):
    """The mean of y is exp(curve + `excess`)."""

    link_name = "log"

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


def stretched_rule(centre: Array, variance: Array, bend: Array, count: int) -> tuple[Array, Array]:
    """(count, rows) nodes across a normal, and the logarithms of their widths over √(2π).

    They crowd around `bend`, where a link changes within a unit however wide the normal is.
    It is the trapezoid rule in the inverse hyperbolic sine of the distance from there.
    """
    reach = (4 + count / 20) * np.sqrt(variance)
    low, high = np.arcsinh(centre - reach - bend), np.arcsinh(centre + reach - bend)
    step = (high - low) / (count - 1)
    grown = np.exp(low + step * np.arange(count)[:, None]) / 2
    shrunk = 0.25 / grown
    return bend + (grown - shrunk), np.log((grown + shrunk) * (step / np.sqrt(2 * np.pi)))


def spread_over(belief: Belief, nodes: Array) -> Array:
    return belief.mean[:, None] + np.sqrt(belief.variance)[:, None] * nodes
