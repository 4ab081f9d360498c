"""Turn values of any likelihood into residuals on the link's scale, with weights.

Each output is fitted as if there were no effect. So the residuals have mean zero where there is
none, whatever the exposures and detection limits are in each group.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import stats
from scipy.special import expit, log_ndtr, ndtr

from .._numerics.types import Array
from ._blocks import Block, spread_over
from ._design import Design

# Fewer outputs than this teach too little about each other, and are tested one by one.
POOLED_OUTPUTS = 50
COUNTS = ("poisson", "negative_binomial")
_DISPERSIONS = np.geomspace(1e-3, 8, 27)
_LOG_MEANS = np.linspace(-9, 15, 97)
# Under Student's t, residuals count for no more than this many deviations.
_CLIP = 2.0


@dataclass(frozen=True)
class Values:
    """What was measured. `names` are the outputs' likelihoods, and the others run over the rows.

    `offset` is a part of each row's mean that is taken as known, on the link's scale.
    `same_units` says that the Gaussian outputs share one unit.
    """

    y: Array
    known_variance: Array
    offset: Array
    names: Array
    same_units: bool = False

    @classmethod
    def plain(cls, y: Array, names: Array) -> Values:
        return cls(y, np.zeros(len(y)), np.zeros(len(y)), names)


@dataclass(frozen=True)
class Response:
    """Each row's residual and inverse variance, up to a factor for each output.

    A row without information has weight 0. `level` is the log of each output's mean count.
    """

    residual: Array
    weight: Array
    level: Array


class _Regression:
    """Least squares on the nuisance columns, for each output of a block."""

    def __init__(self, design: Design, block: Block) -> None:
        self.block = block
        self.seen = block.filled.reshape(len(block.outputs), -1)
        self.columns = self.pad(design.baseline(block.rows))
        self.count = self.seen.sum(axis=1, keepdims=True)
        self.df = np.maximum(self.count - self.columns.shape[2], 1)

    def pad(self, values: Array) -> Array:
        return self.block.pad(values).reshape(self.seen.shape + values.shape[1:])

    def smoother(self, weight: Array, ridge: float = 1e-10) -> Callable[[Array], Array]:
        weighted = self.columns.mT * weight[:, None]
        gram = weighted @ self.columns
        # The first column is the constant, which is left free.
        penalty = ridge * np.diag(np.arange(gram.shape[1]) > 0) * gram[:, :1, :1]
        return lambda y: (self.columns @ np.linalg.solve(gram + penalty, weighted @ y[..., None]))[
            ..., 0
        ]

    def mean(self, values: Array) -> Array:
        return (values * self.seen).sum(axis=1, keepdims=True) / self.count

    def median(self, values: Array) -> Array:
        return np.nanmedian(np.where(self.seen, values, np.nan), axis=1, keepdims=True)

    def informative(self, information: Array) -> Array:
        """Rows whose value is all but certain would pass for evidence of little noise."""
        return self.seen & (information > np.minimum(0.05, 0.2 * self.mean(information)))


def working_response(design: Design, values: Values, outputs: Array, teachers: Array) -> Response:
    """The response of `outputs`, whose values must vary.

    `teachers` are those among them from which counts learn their dispersion, if they are many.
    """
    rows, y, names = design.rows, values.y, values.names
    residual, weight, level = np.zeros(len(y)), np.zeros(len(y)), np.zeros(len(names))
    counted = outputs[np.isin(names[outputs], COUNTS)]
    if len(counted):
        totals = np.bincount(rows.output, np.where(np.isin(names, COUNTS)[rows.output], y, 0))
        level[counted] = np.log(totals[counted] / design.layout.counts[counted])
        teachers = np.intersect1d(teachers, counted)
        pooled = len(teachers) >= POOLED_OUTPUTS
        dispersion = _dispersions(design, values, teachers if pooled else counted, level, pooled)
    for name in np.unique(names[outputs]):
        for block in design.layout.blocks(outputs[names[outputs] == name]):
            fit = _Regression(design, block)
            own, side, offset = (fit.pad(v[block.rows]) for v in (y, rows.censored, values.offset))
            if name in COUNTS:
                exposure = fit.pad(rows.exposure[block.rows]) * np.exp(offset)
                parts = _counts(fit, own, exposure, side, dispersion[block.outputs])
            elif name == "bernoulli":
                parts = _binary(fit, own, offset)
            else:
                own = fit.pad(np.log(y[block.rows])) if name == "lognormal" else own
                known = fit.pad(values.known_variance[block.rows])
                parts = _continuous(fit, own, offset, known, side, robust=name == "student_t")
            residual[block.rows], weight[block.rows] = (part[fit.seen] for part in parts)
    return Response(residual, weight, level)


def _continuous(
    fit: _Regression, y: Array, offset: Array, known: Array, side: Array, robust: bool
) -> tuple[Array, Array]:
    y = (y - offset - fit.median(y - offset)) * fit.seen
    weight = fit.seen.astype(float)
    smooth = fit.smoother(weight)
    floor = 1e-9 * np.abs(y).max(axis=1, keepdims=True)
    if robust:
        y = _clipped(fit, y, smooth)
    if known.any():
        total = ((y - smooth(y)) ** 2).sum(axis=1, keepdims=True) / fit.df + floor**2
        unknown = np.maximum(total - fit.mean(known), 0.05 * total)
        for _ in range(10):
            weight = fit.seen * unknown / (unknown + known)
            smooth = fit.smoother(weight)
            excess = (y - smooth(y)) ** 2 * fit.count / fit.df - known
            unknown = fit.mean(weight**2 * excess) / fit.mean(weight**2)
            unknown = np.maximum(unknown, 0.05 * fit.median(known) + floor**2)
    if side.any():
        residual, information = _censored(fit, y, offset, side, weight, floor)
        return residual, weight * information
    residual = y - smooth(y)
    # What is left of an output that the nuisance columns explain is rounding, not data.
    return residual, weight * (np.abs(residual).max(axis=1, keepdims=True) > 100 * floor)


def _clipped(fit: _Regression, y: Array, smooth: Callable[[Array], Array]) -> Array:
    """Values drawn in to Huber's robust fit."""

    def spread(residual: Array) -> Array:
        typical = 1.4826 * fit.median(np.abs(residual))
        average = fit.mean(np.abs(residual))
        return np.where(typical > 1e-6 * average, typical, average)

    limit = 2 * _CLIP * spread(y)
    clipped = y.clip(-limit, limit)
    for _ in range(15):
        centre = smooth(clipped)
        limit = _CLIP * spread(y - centre) * np.sqrt(fit.count / fit.df)
        clipped = centre + (y - centre).clip(-limit, limit)
    return clipped


def _censored(
    fit: _Regression, y: Array, offset: Array, side: Array, weight: Array, floor: Array
) -> tuple[Array, Array]:
    """Tobit's score over its information, and the share of information that censoring leaves."""
    smooth = fit.smoother(weight, ridge=1e-6)
    root = np.sqrt(np.where(fit.seen, weight, 1.0))
    expected, unseen = y, np.zeros_like(y)
    for _ in range(40):
        centre = smooth(expected)
        squares = (weight * ((expected - centre) ** 2 + unseen)).sum(axis=1, keepdims=True)
        deviation = (np.sqrt(squares / fit.count) + floor) / root
        limit = (side * (y - centre) / deviation).clip(-30, 30)
        hazard = _hazard(limit)
        expected = np.where(side == 0, y, centre + side * deviation * hazard)
        unseen = (side != 0) * deviation**2 * (1 - hazard * (hazard - limit)).clip(0)
    information = np.ones_like(y)
    for sign in (-1, 1):
        # An exact row doesn't say what its limit was, so all take the output's usual one.
        cut = side == sign
        count = cut.sum(axis=1, keepdims=True)
        usual = ((y + offset) * cut).sum(axis=1, keepdims=True) / np.maximum(count, 1)
        limit = (sign * (usual - offset - centre) / deviation).clip(-30, 30)
        hazard = _hazard(limit)
        information -= (count > 0) * ndtr(-limit) * (1 - hazard * (hazard - limit))
    information = information.clip(1e-6)
    return (expected - centre) / information, information * fit.informative(information)


def _hazard(limit: Array) -> Array:
    return np.exp(stats.norm.logpdf(limit) - log_ndtr(-limit))


def _binary(fit: _Regression, y: Array, offset: Array) -> tuple[Array, Array]:
    link = offset
    for _ in range(8):
        chance = expit(link)
        information = chance * (1 - chance)
        smooth = fit.smoother(information * fit.seen, 1e-5)
        link = (offset + smooth(link - offset + (y - chance) / information)).clip(-12, 12)
    chance = expit(link)
    information = chance * (1 - chance)
    return (y - chance) / information, information * fit.informative(information)


def _count_means(fit: _Regression, y: Array, exposure: Array, dispersion: Array) -> Array:
    exposure = np.where(fit.seen, exposure, 1.0)
    mean = y + 0.1 * fit.mean(y) + 0.1
    for _ in range(6):
        weight = fit.seen * mean / (1 + dispersion * mean)
        link = fit.smoother(weight, 1e-7)(np.log(mean / exposure) + (y / mean - 1).clip(max=5))
        mean = np.exp((link + np.log(exposure)).clip(_LOG_MEANS[0], 40))
    return mean


def _dispersions(
    design: Design, values: Values, outputs: Array, level: Array, pooled: bool
) -> Array:
    """A place in `_DISPERSIONS` for each output. It only sets weights, so it can be rough.

    Among many outputs it is the median at the output's level. An output's own estimate would
    hide how noisy it is from the pooling that follows.
    """
    chosen = outputs[np.argsort(level[outputs], kind="stable")]
    chosen = spread_over(chosen, 600) if pooled else chosen
    estimates = []
    for block in design.layout.blocks(chosen):
        fit = _Regression(design, block)
        counts = fit.pad(values.y[block.rows])
        exposure = fit.pad(design.rows.exposure[block.rows] * np.exp(values.offset[block.rows]))
        mean = _count_means(fit, counts, exposure, np.array(0.1))
        excess = (counts - mean) ** 2 * fit.count / fit.df - mean
        weight = 1 / (1 + 0.1 * mean) ** 2
        estimates.append((fit.mean(weight * excess) / fit.mean(weight * mean**2))[:, 0])
    logs = np.log(np.concatenate(estimates).clip(_DISPERSIONS[0], _DISPERSIONS[-1]))
    smoothed = np.zeros(len(level))
    smoothed[chosen] = logs
    if pooled:
        bins = np.array_split(np.arange(len(chosen)), max(1, len(chosen) // 60))
        centres = [np.median(level[chosen[part]]) for part in bins]
        smoothed = np.interp(level, centres, [np.median(logs[part]) for part in bins])
    return np.abs(smoothed[:, None] - np.log(_DISPERSIONS)).argmin(axis=1)


def _counts(
    fit: _Regression, y: Array, exposure: Array, side: Array, places: Array
) -> tuple[Array, Array]:
    dispersion = _DISPERSIONS[places, None]
    mean = _count_means(fit, y, exposure, dispersion)
    if side.any():
        limits, cut = y, side != 0
        y, size = y.astype(float), np.broadcast_to(1 / dispersion, y.shape)[cut]
        for _ in range(8):
            y[cut] = _mean_beyond(limits[cut], side[cut], mean[cut], size)
            mean = _count_means(fit, y, exposure, dispersion)
    residual, weight = np.zeros_like(mean), np.zeros_like(mean)
    for place in np.unique(places):
        own = places == place
        log_mean = np.log(mean[own])
        bias, slope, variance = (np.interp(log_mean, _LOG_MEANS, t) for t in _count_moments(place))
        change = _stabilised(y[own], place) - _stabilised(mean[own], place)
        residual[own], weight[own] = (change - bias) / slope, slope**2 / variance
    return residual, weight * fit.informative(mean)


def _mean_beyond(limit: Array, side: Array, mean: Array, size: Array) -> Array:
    """The mean of a negative binomial count, given that it is at most or at least `limit`."""
    chance = size / (size + mean)
    plain, biased = stats.nbinom(size, chance), stats.nbinom(size + 1, chance)
    share = np.where(side < 0, plain.cdf(limit), plain.sf(limit - 1))
    part = np.where(side < 0, biased.cdf(limit - 1), biased.sf(limit - 2))
    return np.where(share > 1e-200, mean * part / share.clip(1e-200), limit)


def _stabilised(counts: Array, place: int) -> Array:
    """Anscombe's transform: a root for low counts and a logarithm for high ones."""
    return np.arcsinh(np.sqrt(_DISPERSIONS[place] * (counts + 0.375)))


@cache
def _count_moments(place: int) -> tuple[Array, Array, Array]:
    """Along `_LOG_MEANS`: the transform's bias, its mean's slope, and its variance."""
    size, mean = 1 / _DISPERSIONS[place], np.exp(_LOG_MEANS)[:, None]
    # Every low count is a cell of its own, and the high ones are gathered in narrow cells.
    tops = np.unique(np.r_[0, np.geomspace(1, 1e9, 1500).round()])
    middles = (tops + np.r_[0, tops[:-1] + 1]) / 2
    mass = np.diff(stats.nbinom.cdf(tops, size, size / (size + mean)), axis=1, prepend=0)
    values = _stabilised(middles, place)
    centre = mass @ values
    spread = values - centre[:, None]
    score = (middles - mean) / (1 + mean / size)
    bias = centre - _stabilised(mean[:, 0], place)
    return bias, (mass * spread * score).sum(axis=1), (mass * spread**2).sum(axis=1)
