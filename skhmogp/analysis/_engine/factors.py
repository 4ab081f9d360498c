"""Noise that outputs share sample by sample, taken out without swallowing the effect.

The factors are found where no effect can be: in the residuals. How far each one leans along a
question is then read from the outputs that seem to have no effect there, as in the confounder
adjustment of Wang, Zhao, Hastie and Owen (Ann. Statist. 45, 2017).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.special import betainc, ndtri, softmax
from scipy.stats import false_discovery_control

from ..._numerics.indexing import distinct_rows
from ..._numerics.types import Array
from .._design.layout import Block, spread_over
from .._design.regression import Regression
from .covariance import Structure
from .estimates import Estimates, joined
from .fit import Fit

_MOST_FACTORS, _MOST_SAMPLES, _ROUNDS = 12, 800, 4
# The correlation between a unit's neighbouring samples from which a factor counts as lasting.
_LASTING = 0.3
# So many outputs show how much noise the factors leave, but for those with a q-value below this.
_ALLOWANCE_OUTPUTS, _CLEAR = 1000, 0.05
# The variance that an effect adds to the leading score, where the noise has 1. None is so small
# that it could pass for noise.
_SLABS = np.array([0.0, 8.0, 32.0, 128.0, 1024.0, 16384.0])


@dataclass(frozen=True)
class Factors:
    """`values` is (bins, factors), and `bin` holds each sample's.

    Output d, if it taught them, added `own[place[d]]` times `say[place[d]]`. That is taken back
    for its own fit, or the factors would fit its noise. `lasting` says that they are effects of
    whole replicas, and `complete` that the residuals have room for as many again.
    """

    values: Array
    bin: Array
    place: Array
    own: Array
    say: Array
    lasting: bool
    complete: bool

    @property
    def count(self) -> int:
        return self.values.shape[1]

    def at(self, block: Block, sample: Array) -> Array:
        place, bins = self.place[block.outputs][block.owner], self.bin[sample]
        return self.values[bins] - self.own[place, bins, None] * self.say[place]


def find_factors(
    regression: Regression,
    structure: Structure,
    theta: Array,
    quality: Array,
    rows: Array,
    base: Array,
    residual: Array,
) -> Factors | None:
    """The factors that the residuals of these observations show, if any, under a common θ."""
    design, found = regression.design, _bins(regression)
    if found is None:
        return None
    first, bins = found
    weight = 1 / base if structure.is_bounded else 1 / (1 + base / np.exp(theta[structure.size]))
    outputs, owner = np.unique(design.output[rows], return_inverse=True)
    cells, shape = owner * len(first) + bins[design.sample[rows]], (len(outputs), len(first))
    sums, counts = (
        np.bincount(cells, values, np.prod(shape)).reshape(shape)
        for values in (residual * np.sqrt(weight), None)
    )
    table, seen = sums / counts.clip(1), counts > 0

    # What each output's replicas have to themselves is whitened away: it is no factor.
    functions, unit = structure.functions[first], regression.unit[first]
    straying = np.tensordot(np.exp(theta[1 : structure.size]), structure.shapes, 1)
    own = (
        (structure.is_bounded or np.median(weight))
        * (functions @ straying @ functions.T)
        * (unit[:, None] == unit)
    )
    lower = np.linalg.cholesky(own + np.diag(np.exp(quality[first])) / np.median(counts[seen]))
    lower *= np.exp(structure.spreads[first, 1:] @ theta[structure.size + 1 :] / 2)[:, None]
    columns = linalg.orth(regression.of_samples(first), 1e-7)
    outside = linalg.null_space(linalg.solve_triangular(lower, columns, lower=True).T)
    there, back, df = linalg.solve_triangular(lower.T, outside), lower @ outside, outside.shape[1]
    most = min(_MOST_FACTORS, df // 2, len(outputs) // 10)
    if df < 4 or not most:
        return None
    # Past the edge of Marchenko and Pastur, with room for its fluctuation.
    edge = (1 + np.sqrt(df / len(table))) ** 2 * (1 + 2 / np.sqrt(len(table)))
    values, axes = np.zeros((len(first), 0)), np.zeros((df, 0))
    for _ in range(_ROUNDS):
        table = _filled(table, seen, columns, values)
        white = table @ there
        # Scaled by the noise that the factors leave, as in factor analysis, but not so far that
        # a few quiet outputs rule.
        left = ((white**2).sum(axis=1) - ((white @ axes) ** 2).sum(axis=1)) / (df - axes.shape[1])
        left = left.clip(0)
        scale = left + 0.1 * np.median(left) + 1e-200
        white /= np.sqrt(scale * np.mean(left / scale) + 1e-200)[:, None]
        strengths, axes = linalg.eigh(white.T @ white, subset_by_index=(df - most, df - 1))
        strengths, axes = strengths[::-1] / len(white), axes[:, ::-1]
        strengths, axes = strengths[strengths > edge], axes[:, strengths > edge]
        if not len(strengths):
            return None
        values = back @ axes * np.sqrt(strengths - 1)
    complete, kept = 2 * len(strengths) <= most, ~_is_response(regression, first, values)
    if not kept.any():
        return None
    values, axes, strengths = values[:, kept], axes[:, kept], strengths[kept]
    place = np.full(design.output.max() + 1, -1)
    place[outputs] = np.arange(len(outputs))
    say = white @ axes * np.sqrt(strengths - 1) / (len(white) * strengths)
    own, say = (np.vstack([part, 0 * part[:1]]) for part in (white @ back.T, say))
    return Factors(values, bins, place, own, say, _is_lasting(regression, first, values), complete)


def lean(fits: list[Fit], space: Array, noise: Array) -> Array:
    """How far each factor reaches into the space.

    It is a regression of the outputs' estimates on their loadings, whose errors are a mixture of
    a spike and some slabs. The slabs have a mean, since effects may go mostly one way.
    `noise` is the outputs' φ.
    """
    width = space.shape[1]
    coefficients = np.concatenate([fit.coefficients for fit in fits])
    covariance = np.concatenate([space @ f.common[:, :width, :width] @ space.T for f in fits])
    size = np.trace(covariance, axis1=1, axis2=2) + 1e-200
    typical = (covariance / size[:, None, None]).mean(axis=0) + 1e-10 * np.eye(len(space))
    # Independent scores, and how much of a smooth effect each is expected to hold.
    expected, turn = linalg.eigh(space @ space.T, typical)
    variance = np.einsum("gab,ac,bc->gc", covariance, turn, turn, optimize=True)
    scale = np.median(variance, axis=0)
    turn, variance = turn / np.sqrt(scale), variance / scale
    deviation = np.sqrt(variance * noise[:, None] + 1e-200)
    scores = coefficients[:, :width] @ space.T @ turn / deviation
    loadings = coefficients[:, width:] / deviation.T[..., None]
    added = np.outer(_SLABS, expected / expected.max())
    shares = np.r_[0.8, np.full(len(_SLABS) - 1, 0.2 / (len(_SLABS) - 1))]
    # From slopes of zero: a start from all outputs alike could settle on those with an effect.
    spike, misfit, shift = np.ones(len(space)), scores, np.zeros(len(space))
    for _ in range(40):
        variance, means = spike * (1 + added), np.outer(_SLABS > 0, shift)  # (slabs, scores)
        fit = misfit @ (means / variance).T - misfit**2 @ (0.5 / variance).T
        fit -= 0.5 * (means**2 / variance + np.log(variance)).sum(axis=1)
        chances = softmax(fit + np.log(shares), axis=1)
        shares = (chances.sum(axis=0) + 0.1) / (len(scores) + 0.1 * len(_SLABS))
        precision, of_slabs = chances @ (1 / variance), chances[:, 1:] @ (1 / variance[1:])
        shift = (of_slabs * misfit).sum(axis=0) / (of_slabs.sum(axis=0) + 1)
        squares = precision * misfit**2 + of_slabs * shift * (shift - 2 * misfit)
        spike = np.clip(spike * squares.mean(axis=0), 0.25, 4.0)
        weighted = loadings.mT * precision.T[:, None]
        gram = weighted @ loadings + 0.01 * np.eye(loadings.shape[2])
        target = scores - shift * of_slabs / precision
        slopes = np.linalg.solve(gram, weighted @ target.T[..., None])
        misfit = scores - (loadings @ slopes)[..., 0].T
    return np.linalg.solve(turn.T, slopes[..., 0])


def allowance(estimates: Estimates, share: Array, carried: Array) -> Array:
    """For each probe, by what share of its variance the estimates are wider than they should be.

    The factors are fitted to the residuals, so they leave less there than along the question. What
    they leave is taken to be one more factor, which each output has `carried` times the usual
    amount of. Its size is read from the outputs that show no clear effect.
    """
    some = spread_over(np.arange(len(carried)), _ALLOWANCE_OUTPUTS)
    estimates, excess = estimates.take(some), np.zeros(len(share))
    for _ in range(4):
        p_values = widened(estimates, np.outer(carried[some], excess)).p_values()
        q_values = false_discovery_control(joined(p_values, share * estimates.known))
        counted = (q_values > _CLEAR)[:, None] * estimates.known
        squares = (counted * ndtri(p_values.clip(1e-30) / 2) ** 2).sum(axis=0)
        excess = (1 + excess) * ((squares + 1) / (counted.sum(axis=0) + 1)) - 1
        excess = excess.clip(0)
    return excess


def widened(estimates: Estimates, excess: Array) -> Estimates:
    return replace(estimates, unit=estimates.unit * (1 + excess))


def _bins(regression: Regression) -> tuple[Array, Array] | None:
    """A sample for each bin, and each sample's bin.

    Where outputs have their own inputs, or samples are very many, neighbouring inputs count as one.
    """
    x, typical = regression.design.samples.x, len(regression.design.typical)
    if len(x) <= min(_MOST_SAMPLES, 4 * typical):
        return np.arange(len(x)), np.arange(len(x))
    curve = distinct_rows(np.column_stack([regression.unit, regression.group]))[1]
    count = min(8, min(_MOST_SAMPLES, typical) // (curve.max() + 1))
    if not count:
        return None
    position = x[:, 0] if x.shape[1] else np.zeros(len(x))
    cuts = np.quantile(position, np.arange(1, count) / count)
    bins = distinct_rows(np.column_stack([curve, np.searchsorted(cuts, position)]))[1]
    order, sizes = np.lexsort((position, bins)), np.bincount(bins)
    return order[np.cumsum(sizes) - (sizes + 1) // 2], bins


def _filled(table: Array, seen: Array, fixed: Array, factors: Array) -> Array:
    """With each output's gaps taken from its fit by the design and the factors."""
    gappy, columns = np.flatnonzero(~seen.all(axis=1)), np.column_stack([fixed, factors])
    ridge = np.diag(np.r_[np.full(fixed.shape[1], 1e-3), np.ones(factors.shape[1])])
    table = table.copy()
    for part in np.array_split(gappy, len(gappy) // 100 + 1):
        masked = columns.T * seen[part, None]
        fit = np.linalg.solve(masked @ columns + ridge, masked @ table[part, :, None])
        table[part] = np.where(seen[part], table[part], fit[..., 0] @ columns.T)
    return table


def _is_response(regression: Regression, first: Array, values: Array) -> Array:
    """Which factors are silent in some group. They are how the others respond, and no noise."""
    squares, unit = values**2 / (values**2).sum(axis=0), regression.unit[first]
    groups = [
        column == code
        for column in regression.design.samples.group[first].T
        for code in set(column)
    ]
    result = np.zeros(values.shape[1], dtype=bool)
    for own in groups:
        inside, outside = (max(len(set(unit[each])) - 1, 1e-9) / 2 for each in (own, ~own))
        share = squares[own].sum(axis=0).clip(max=1)
        result |= (betainc(inside, outside, share) < _CLEAR / len(groups)) & (
            share < own.mean() / 4
        )
    return result


def _is_lasting(regression: Regression, first: Array, values: Array) -> bool:
    curve = regression.curve[first]
    order = np.lexsort((*regression.design.samples.x[first].T[::-1], curve))
    same = np.diff(curve[order]) == 0
    earlier, later = values[order][:-1][same], values[order][1:][same]
    return bool(2 * (earlier * later).sum() > _LASTING * (earlier**2 + later**2).sum())
