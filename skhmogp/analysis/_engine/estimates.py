"""Each probe's estimate, with an error that comes from how far the units disagree on it.

That is the sandwich variance with the correction and the degrees of freedom of Bell and McCaffrey
(Surv. Methodol. 28, 2002). It holds whatever the covariance within a unit. Several contrasts are
joined as in the analysis of variance, with the sandwich as the denominator (Brunner, Dette and
Munk, JASA 92, 1997).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtri, stdtrit
from scipy.stats import false_discovery_control

from ..._numerics.types import Array
from .._design.probes import Probes
from .._design.question import MOST_UNKNOWN
from .fit import Fit

# A unit whose residuals show less than this share of its variance speaks for no more than that.
_LEAST_SHOWN = 0.1
_FEWEST_DF = 0.5
# The square of a t that is just significant.
_TILT = 4.0
# Under the Cauchy rule, one p-value of 1 would outweigh all the others.
_LARGEST_P = 0.98
# However the outputs vote, the shares keep the weight of so many votes and this part of all.
_PRIOR_VOTES, _KEPT_SHARE = 20.0, 0.3


@dataclass(frozen=True)
class Estimates:
    """Arrays of (outputs, probes).

    Attributes
    ----------
    value : the estimate; of several contrasts, the root mean square of their whitened estimates.
    rank : how many contrasts could be estimated, or 0.
    unit : the variance of `value` under the working covariance, over φ.
    noise, df : the estimate of φ for this probe, and its degrees of freedom.
    least : the least that φ can be.
    edge : how far the value moves if the rows that are mere bounds give way by one.
    overlap : the correlation with the next probe.
    """

    value: Array
    rank: Array
    unit: Array
    noise: Array
    df: Array
    least: Array
    edge: Array
    overlap: Array

    @classmethod
    def stack(cls, parts: Iterable[Estimates]) -> Estimates:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def take(self, index: Array | slice | tuple[slice, slice]) -> Estimates:
        return Estimates(*(values[index] for values in vars(self).values()))

    @property
    def known(self) -> Array:
        return (self.rank > 0) & (self.df > _FEWEST_DF)

    @property
    def variance(self) -> Array:
        return self.unit * np.maximum(self.noise, self.least)

    def p_values(self) -> Array:
        """Units that happen to agree, as counts do, can't beat what the likelihood allows."""
        known, result = self.known, np.ones(self.value.shape)
        rank, noise, least = self.rank[known], self.noise[known], self.least[known]
        squares = (self.value**2 / self.unit)[known]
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


def learned_shares(p_values: Array, shares: Array) -> Array:
    """(outputs, probes) shares that favour the shapes in which the other outputs differ.

    As in Ignatiadis and Huber (J. R. Stat. Soc. B 83, 2021), no output has a say in its own.
    """
    (found,) = np.nonzero(false_discovery_control(joined(p_values, shares)) < 0.05)
    votes = shares[found] / p_values[found].clip(1e-300)
    votes /= votes.sum(axis=1, keepdims=True)
    others = np.tile(votes.sum(axis=0), (len(shares), 1))
    others[found] -= votes
    return (others.clip(0) + shares * (_PRIOR_VOTES + _KEPT_SHARE * len(found))) * (shares > 0)


def probe_weights(fit: Fit, probes: Probes, space: Array) -> Array:
    """(outputs, probes × contrasts, columns). `space` is the probes', on all the fit's columns."""
    n_probes, n_contrasts, size = probes.shapes.shape
    shapes = probes.shapes.reshape(-1, size)
    weights = np.tile(shapes @ space, (len(fit.outputs), 1, 1))
    matched = probes.matched.repeat(n_contrasts)
    if matched.any():
        covariance = space @ fit.guide @ space.T
        typical = np.trace(covariance, axis1=1, axis2=2)[:, None, None] / size + 1e-200
        inverse = np.linalg.inv(covariance / typical + 1e-12 * np.eye(size))
        weights[:, matched] = shapes[matched] @ (inverse @ space)
    if n_contrasts == 1:
        return weights
    weights = weights.reshape(len(weights), n_probes, n_contrasts, -1)
    values, vectors = np.linalg.eigh(weights @ fit.covariance[:, None] @ weights.mT)
    scales = (values > 1e-10 * values[..., -1:]) / np.sqrt(values.clip(1e-200))
    return ((vectors * scales[..., None, :]).mT @ weights).reshape(len(weights), len(shapes), -1)


def estimate(fit: Fit, weights: Array, n_contrasts: int) -> Estimates:
    if fit.unknown is not None:
        unknown = _dot(weights @ fit.unknown, weights)
        weights = weights * (unknown <= MOST_UNKNOWN * _dot(weights, weights))[..., None]
    pulled = weights @ fit.covariance
    unit, value = _dot(pulled, weights), (weights @ fit.coefficients[..., None])[..., 0]
    rank = _by_probe((unit > 0) * 1, n_contrasts)
    unit = np.where(rank > 0, _by_probe(unit, n_contrasts) / rank.clip(1), 1.0)
    edge, overlap = np.zeros((2, *rank.shape))
    if n_contrasts == 1:
        edge = (weights @ fit.edge[..., None])[..., 0]
        overlap[:, :-1] = _dot(pulled[:, :-1], weights[:, 1:]) / np.sqrt(unit[:, 1:])
        overlap /= np.sqrt(unit)
    else:
        value = np.sqrt(_by_probe(value**2, n_contrasts) / rank.clip(1))

    scaled = weights.mT / np.sqrt(unit).repeat(n_contrasts, axis=1)[:, None]
    noise, df = _sandwich(fit, scaled, n_contrasts)
    least = np.broadcast_to(fit.least[:, None], df.shape)
    return Estimates(
        value, rank, unit, noise, np.minimum(df, fit.df[:, None]), least, edge, overlap
    )


def _sandwich(fit: Fit, weights: Array, n_contrasts: int) -> tuple[Array, Array]:
    """Each probe's estimate of φ, and its degrees of freedom.

    Every unit has a `part` of the probe's variance, of which its residuals show a share.
    """
    outputs, units, rows, width = fit.influence.shape
    on_rows = fit.influence.reshape(outputs, -1, width) @ weights
    if rows == 1:
        # A unit of one row shows the same share of every probe, which spares most of the work.
        part, shown = _by_probe(on_rows**2, n_contrasts), (1 - fit.hat[..., 0, 0]).clip(0)
        gain = 1 / shown.clip(_LEAST_SHOWN)
        on_units = np.stack([fit.residual[..., 0] ** 2 * gain, shown * gain, np.ones_like(gain)], 1)
        seen, expected, whole = (on_units @ part).transpose(1, 0, 2)
        df = expected**2 / ((shown * gain**2)[:, None] @ part**2)[:, 0].clip(1e-200)
    else:
        on_rows = on_rows.reshape(outputs, units, rows, -1)
        part = _by_probe(np.einsum("gurj,gurj->guj", on_rows, on_rows), n_contrasts)
        hidden = _by_probe(np.einsum("gurj,gurj->guj", fit.hat @ on_rows, on_rows), n_contrasts)
        shown = (1 - hidden / part.clip(1e-200)).clip(0)
        gain = 1 / shown.clip(_LEAST_SHOWN)
        errors = _by_probe((fit.residual[:, :, None] @ on_rows)[:, :, 0] ** 2, n_contrasts)
        shares, whole = part * shown * gain, part.sum(axis=1)
        seen, expected = (errors * gain).sum(axis=1), shares.sum(axis=1)
        if n_contrasts > 1:
            shown *= part**2 / _squared_norms(on_rows, n_contrasts).clip(1e-200)
        df = _matched_df(shares / expected.clip(1e-200)[:, None], shown)
    # Units that show next to nothing, while others carry the estimate, are no measure of it.
    return seen / expected.clip(1e-200), df * (expected > 0.01 * whole)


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
