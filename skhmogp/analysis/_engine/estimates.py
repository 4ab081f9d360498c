"""Each probe's estimate, with an error that comes from how far the units disagree on it.

That is the sandwich variance with the correction and the degrees of freedom of Bell and McCaffrey
(Surv. Methodol. 28, 2002). It holds whatever the covariance within a unit. Several contrasts are
joined as in the analysis of variance, with the sandwich as the denominator (Brunner, Dette and
Munk, JASA 92, 1997).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtri, stdtrit
from scipy.stats import false_discovery_control

from ..._numerics.types import Array
from .._design.layout import spread_over
from .._design.probes import Probes
from .._design.question import MOST_UNKNOWN
from .fit import Fit

# A unit whose residuals show less than this share of its variance speaks for no more than that.
_LEAST_SHOWN = 0.1
_FEWEST_DF, _COMPARED_OUTPUTS = 0.5, 100
# After zeros alone, Jeffreys' 95% interval for a rate ends this far below half a count, in logs.
_BEYOND_ZEROS = 7.0
# The square of a t that is just significant.
_TILT = 4.0
# Under the Cauchy rule, one p-value of 1 would outweigh all the others.
_LARGEST_P = 0.995
# However the outputs vote, the shares keep the weight of so many votes and this part of all.
_PRIOR_VOTES, _KEPT_SHARE = 20.0, 0.3


@dataclass(frozen=True)
class Estimates:
    """Arrays of (outputs, probes).

    Attributes
    ----------
    value : the estimate; of several contrasts, the root mean square of their whitened estimates.
    rank : how many contrasts could be estimated, or 0.
    unit : the variance of `value` under the covariance that is common to the outputs.
    noise, df : the estimate of its true variance over that, and its degrees of freedom.
    least : the least that the noise can be, by the likelihood and by the pull of single counts.
    working : what it would be under the output's own working covariance.
    edge : how far the value moves if the rows that are mere bounds give way by one.
    overlap : the correlation with the next probe.
    """

    value: Array
    rank: Array
    unit: Array
    noise: Array
    df: Array
    least: Array
    working: Array
    edge: Array
    overlap: Array

    @classmethod
    def stack(cls, parts: Iterable[Estimates]) -> Estimates:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def take(self, index: Array | tuple[slice, Array | slice]) -> Estimates:
        return Estimates(*(values[index] for values in vars(self).values()))

    @property
    def known(self) -> Array:
        return (self.rank > 0) & (self.df > _FEWEST_DF)

    @property
    def variance(self) -> Array:
        return self.unit * np.maximum(self.noise, self.least)

    @property
    def opening(self) -> Array:
        """How far an interval reaches out, on the side that bounds leave open."""
        return _BEYOND_ZEROS * self.edge

    def blended(self, other: Estimates, share: Array) -> Estimates:
        """Part of the way to the other. Errors add as if fully correlated, which is cautious."""
        share = share * other.known

        def mean(own: Array, others: Array, power: float = 1.0) -> Array:
            return ((1 - share) * own**power + share * others**power) ** (1 / power)

        noise, least = (
            mean(self.unit * getattr(self, name), other.unit * getattr(other, name), 0.5)
            / self.unit
            for name in ("noise", "least")
        )
        df = mean(self.df.clip(1e-9), other.df.clip(1e-9), -1)
        return replace(self, value=mean(self.value, other.value), noise=noise, least=least, df=df)

    def p_values(self, at_least: Array | float = 0.0) -> Array:
        """Of an effect of at most this size (McCarthy and Smyth, Bioinformatics 25, 2009)."""
        size = (np.abs(self.value) + (self.opening * np.sign(self.value)).clip(max=0)).clip(0)
        if not np.any(at_least):
            return self._tail(size)
        near, far = size - at_least, size + at_least
        beyond = np.where(near > 0, self._tail(near), 2 - self._tail(near))
        return (beyond + self._tail(far)) / 2

    def _tail(self, value: Array) -> Array:
        """Units that happen to agree, as counts do, can't beat what the likelihood allows."""
        known, result = self.known, np.ones(self.value.shape)
        rank, noise, least = self.rank[known], self.noise[known], self.least[known]
        squares = (value**2 / self.unit)[known]
        p_values, low = fdtrc(rank, self.df[known], squares / noise.clip(1e-250)), noise < least
        bound = chdtrc(rank[low], rank[low] * squares[low] / least[low])
        p_values[low] = np.maximum(p_values[low], bound)
        result[known] = p_values.clip(np.finfo(float).tiny, 1)
        return result

    def half_width(self, alpha: Array | float) -> Array:
        """Of the interval that holds zero just where the p-value is over alpha."""
        own = -stdtrit(self.df.clip(_FEWEST_DF), alpha / 2) * np.sqrt(self.noise)
        width = np.maximum(own, -ndtri(alpha / 2) * np.sqrt(self.least)) * np.sqrt(self.unit)
        return np.where(self.known, width, np.inf)


def joined(p_values: Array, shares: Array) -> Array:
    """One p-value for each row, by the Cauchy rule, which needs no independence.

    Liu and Xie, JASA 115, 2020.
    """
    shares = shares / shares.sum(axis=1, keepdims=True).clip(1e-300)
    total = (shares / np.tan(np.pi * p_values.clip(1e-300, _LARGEST_P))).sum(axis=1)
    return np.maximum(np.arctan2(1, total) / np.pi, p_values.min(axis=1))


def learned_shares(p_values: Array, shares: Array, dependence: float) -> Array:
    """(outputs, probes) shares that favour the shapes in which the other outputs differ.

    As in Ignatiadis and Huber (J. R. Stat. Soc. B 83, 2021), no output has a say in its own.
    Outputs that share their noise would vote for the same chance shape, and count for less.
    """
    (found,) = np.nonzero(false_discovery_control(joined(p_values, shares)) < 0.05)
    votes = shares[found] / p_values[found].clip(1e-300)
    votes /= votes.sum(axis=1, keepdims=True)
    others = np.tile(votes.sum(axis=0), (len(shares), 1))
    others[found] -= votes
    prior = _PRIOR_VOTES * (1 + dependence * len(found)) + _KEPT_SHARE * len(found)
    return (others.clip(0) + shares * prior) * (shares > 0)


def probe_weights(fit: Fit, probes: Probes, space: Array) -> tuple[Array, Array]:
    """(outputs, probes × contrasts, columns), and what a curved summary adds to their estimates.

    `space` is the probes', on all the fit's columns.
    """
    n_probes, n_contrasts, size = probes.shapes.shape
    if probes.tangent is not None:
        coefficients = fit.coefficients[:, : probes.space.shape[1]]
        value, gradient = probes.tangent(coefficients)
        weights = gradient @ np.linalg.pinv(probes.space) @ space
        return weights[:, None], (value - np.vecdot(gradient, coefficients))[:, None]
    shapes, rest = probes.shapes.reshape(-1, size), np.zeros(1)
    weights = np.tile(shapes @ space, (len(fit.outputs), 1, 1))
    matched = probes.matched.repeat(n_contrasts)
    if matched.any():
        covariance = space @ fit.guide @ space.T
        typical = np.trace(covariance, axis1=1, axis2=2)[:, None, None] / size + 1e-200
        inverse = np.linalg.inv(covariance / typical + 1e-12 * np.eye(size))
        weights[:, matched] = shapes[matched] @ (inverse @ space)
    if n_contrasts == 1:
        return weights, rest
    weights = weights.reshape(len(weights), n_probes, n_contrasts, -1)
    values, vectors = np.linalg.eigh(weights @ fit.common[:, None] @ weights.mT)
    scales = (values > 1e-10 * values[..., -1:]) / np.sqrt(values.clip(1e-200))
    weights = (vectors * scales[..., None, :]) @ vectors.mT @ weights
    return weights.reshape(len(weights), len(shapes), -1), rest


def estimate(fit: Fit, weights: Array, rest: Array, n_contrasts: int) -> Estimates:
    """For what `probe_weights` gives."""
    if fit.unknown is not None:
        unknown = _dot(weights @ fit.unknown, weights)
        weights = weights * (unknown <= MOST_UNKNOWN * _dot(weights, weights))[..., None]
    pulled, value = weights @ fit.covariance, np.matvec(weights, fit.coefficients) + rest
    own = _by_probe(_dot(pulled, weights), n_contrasts).clip(1e-300)
    unit, added, given, whole, fragile = (
        _by_probe(_dot(weights @ each, weights), n_contrasts)
        for each in (fit.common, fit.added, fit.given, fit.whole, fit.fragile)
    )
    edge, overlap = np.zeros((2, *unit.shape))
    if n_contrasts == 1:
        rank, edge = 1.0 * (unit > 0), np.matvec(weights, fit.edge)
        overlap[:, :-1] = _dot(pulled[:, :-1], weights[:, 1:]) / np.sqrt(own[:, 1:])
        overlap /= np.sqrt(own)
    else:
        rank = unit.round()  # the contrasts are whitened
        value = np.sqrt(_by_probe(value**2, n_contrasts) / rank.clip(1))
    sandwich = Sandwich(fit, weights / np.sqrt(own).repeat(n_contrasts, 1)[..., None], n_contrasts)
    unit = np.where(rank > 0, unit, 1.0)
    noise = (sandwich.ratio * own + added) / unit
    least = (given / whole.clip(1e-300) * own + fragile) / unit
    df = np.minimum(sandwich.df, fit.df[:, None])
    return Estimates(value, rank, unit / rank.clip(1), noise, df, least, own / unit, edge, overlap)


class Sandwich:
    """Each probe's variance over its working one, and the degrees of freedom of that `ratio`.

    Every unit has a part of the probe's variance, of which its residuals show a share.
    `errors` are (outputs, units, probes × contrasts): what each one's residuals add to it.
    """

    def __init__(self, fit: Fit, weights: Array, n_contrasts: int) -> None:
        outputs, units, rows, width = fit.influence.shape
        on_rows = fit.influence.reshape(outputs, -1, width) @ weights.mT
        if rows == 1:
            # A unit of one row shows the same share of every probe, which spares most of the work.
            self.errors, shown = fit.residual * on_rows, (1 - fit.hat[..., 0]).clip(0)
            part = _by_probe(on_rows**2, n_contrasts)
        else:
            on_rows = on_rows.reshape(outputs, units, rows, -1)
            self.errors = (fit.residual[:, :, None] @ on_rows)[:, :, 0]
            part, hidden = (
                _by_probe(np.einsum("gurj,gurj->guj", each, on_rows), n_contrasts)
                for each in (on_rows, fit.hat @ on_rows)
            )
            shown = (1 - hidden / part.clip(1e-200)).clip(0)
        gain = 1 / shown.clip(_LEAST_SHOWN)
        shares = part * (shown * gain)
        expected = shares.sum(axis=1).clip(1e-200)
        self.ratio = (_by_probe(self.errors**2, n_contrasts) * gain).sum(axis=1) / expected
        shares /= expected[:, None]
        if n_contrasts > 1 and rows > 1:
            shown = shown * part**2 / _squared_norms(on_rows, n_contrasts).clip(1e-200)
        self.scatter = np.einsum("guj,guj->gj", shares, shares / shown.clip(1e-12))
        df = 1 / self.scatter.clip(1e-200) if rows == 1 else _matched_df(shares, shown)
        # Units that show next to nothing, while others carry the estimate, are no measure of it.
        self.df = df * (expected > 0.01 * part.sum(axis=1))


def dependence(fit: Fit, weights: Array, n_contrasts: int) -> Array:
    """For each probe, the mean squared correlation between two outputs' errors.

    It is read from the angles between their units' errors. Chance gives those a squared cosine of
    1 / df.
    """
    if len(weights) == 1:
        return np.zeros(weights.shape[1] // n_contrasts)
    sandwich = Sandwich(fit, weights, n_contrasts)
    some = spread_over(np.arange(len(weights)), _COMPARED_OUTPUTS)
    units, place = np.unique(fit.units[some], return_inverse=True)
    errors: Array = np.zeros((len(some), len(units), weights.shape[1]))
    np.add.at(errors, (np.arange(len(some))[:, None], place), sandwich.errors[some])
    errors = errors.reshape(len(some), len(units), -1, n_contrasts).transpose(2, 0, 1, 3)
    errors = errors.reshape(len(errors), len(some), -1)
    errors = errors / np.linalg.norm(errors, axis=2, keepdims=True).clip(1e-200)
    squares = (errors @ errors.mT) ** 2
    count = np.einsum("jgg->j", squares)
    mean = (squares.sum(axis=(1, 2)) - count) / (count * (count - 1)).clip(1)
    chance = np.median(sandwich.scatter[some], axis=0).clip(max=0.75)
    return ((mean - chance) / (1 - chance)).clip(0, 1)


def _matched_df(shares: Array, df: Array) -> Array:
    """The degrees of freedom of a sum of the units' chi-squares, which have these means and df.

    A test errs where that sum is small by chance, so its Laplace transform is matched. To match
    its variance, as Satterthwaite does, is far too cautious where one or two units weigh most.
    """
    inverse = np.r_[1e-9, np.geomspace(1e-4, 1e2, 400)]
    table = np.log1p(_TILT * inverse) / inverse
    found = (df * np.log1p(_TILT * shares / df.clip(1e-12))).sum(axis=1)
    return 1 / np.interp(-found, -table, inverse)


def _by_probe(values: Array, n_contrasts: int) -> Array:
    """Sum the contrasts, which lie side by side on the last axis."""
    if n_contrasts == 1:
        return values
    return values.reshape(*values.shape[:-1], -1, n_contrasts).sum(axis=-1)


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("gjp,gjp->gj", first, second)


def _squared_norms(on_rows: Array, n_contrasts: int) -> Array:
    """Of each unit's part of the contrasts' covariance."""
    parts = on_rows.reshape(*on_rows.shape[:3], -1, n_contrasts).transpose(0, 1, 3, 2, 4)
    gram = parts @ parts.mT if parts.shape[3] < n_contrasts else parts.mT @ parts
    return np.einsum("gujab,gujab->guj", gram, gram)
