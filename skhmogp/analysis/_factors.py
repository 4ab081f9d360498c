"""Noise that outputs share sample by sample, learned without swallowing the effect.

The factors are found where the effect cannot be: in the residuals of a fit that includes it.
How far each factor leans along the effect is then read from the outputs that seem to have none,
as in the confounder adjustment of Wang, Zhao, Hastie and Owen (Ann. Statist. 45, 2017).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._numerics.types import Array
from ._blocks import distinct
from ._design import Design
from ._response import Response
from ._slab import SpikeAndSlab

_FOLDS = 10
_MOST_FACTORS = 12
_MOST_SAMPLES = 800
_ROUNDS = 4
_PERSISTENT = 0.3


@dataclass(frozen=True)
class Factors:
    """`values[fold[d], sample[i]]` are the factors at row i of output d.

    An output's fold had no part in learning its factors, so its noise is not fitted by them. The
    last fold is learned from all outputs. `first` holds a row of each sample.
    """

    values: Array
    output: Array
    fold: Array
    sample: Array
    first: Array

    @classmethod
    def none(cls, design: Design) -> Factors:
        output = design.rows.output
        fold = np.zeros(output.max() + 1, dtype=np.intp)
        return cls(np.zeros((1, 1, 0)), output, fold, np.zeros_like(output), fold[:1])

    def __len__(self) -> int:
        return self.values.shape[2]

    def at(self, rows: Array) -> Array:
        return self.values[self.fold[self.output[rows]], self.sample[rows]]

    def are_replica_effects(self, design: Design) -> bool:
        """Whether the factors correlate between neighbouring samples of a unit."""
        unit = design.unit[self.first]
        order = np.lexsort((*design.rows.x[self.first].T[::-1], unit))
        values, same = self.values[-1, order], np.diff(unit[order]) == 0
        earlier, later = values[:-1][same], values[1:][same]
        return bool(2 * (earlier * later).sum() > _PERSISTENT * (earlier**2 + later**2).sum())


def find_factors(design: Design, response: Response, outputs: Array) -> Factors:
    """The factors that `outputs` show, if any."""
    found = _samples(design)
    if found is None:
        return Factors.none(design)
    first, sample = found
    table, seen = _table(design, response, outputs, sample)
    space = _Space(design, first)
    if space.df < 4:
        return Factors.none(design)
    most = min(_MOST_FACTORS, space.df // 2, len(outputs) // 10)
    edge = (1 + np.sqrt(space.df / len(table))) ** 2 * (1 + 2 / np.sqrt(len(table)))
    values = np.zeros((len(first), 0))
    table = space.filled(table, seen, values)
    table /= np.sqrt(((table @ space.outside) ** 2).mean(axis=1, keepdims=True)) + 1e-12
    for _ in range(_ROUNDS):
        outside, along, back = space.whitened(table, values)
        strengths, axes = _leading(outside, most)
        count = int((strengths > edge).sum())
        if not count:
            return Factors.none(design)
        # Scaled by the noise that the factors leave, as in factor analysis, but not so far that
        # a few quiet outputs rule.
        total = (outside**2).sum(axis=1)
        left = (total - ((outside @ axes[:, :count]) ** 2).sum(axis=1)) / (space.df - count)
        scale = np.sqrt(left + 0.1 * np.median(left))[:, None]
        outside, along = outside / scale, along / scale
        noise = np.mean(left / scale[:, 0] ** 2)
        outside, along, table = (part / np.sqrt(noise) for part in (outside, along, table / scale))
        precision = _null_precision(outside, along, count, space.expected)
        values = back @ _loadings(outside, along, precision, count)
        table = space.filled(table, seen, values)
    fold = np.full(len(design.layout.counts), _FOLDS)
    fold[outputs] = np.arange(len(outputs)) % _FOLDS
    others = [fold[outputs] != held for held in range(_FOLDS + 1)]
    folds = [back @ _loadings(outside[own], along[own], precision[own], count) for own in others]
    return Factors(np.array(folds), design.rows.output, fold, sample, first)


def _samples(design: Design) -> tuple[Array, Array] | None:
    """A row for each sample, and each row's sample.

    Where outputs have their own inputs, or samples are very many, neighbouring inputs count as one.
    """
    rows = design.rows
    curve = distinct(design.unit, rows.group)[1]
    typical = np.median(design.layout.counts)
    first, sample = distinct(curve, rows.replica, rows.x)
    if len(first) <= min(_MOST_SAMPLES, 4 * typical):
        return first, sample
    count = min(8, int(min(_MOST_SAMPLES, typical)) // (curve.max() + 1))
    if not count:
        return None
    position = rows.x[:, 0] if rows.x.shape[1] else np.zeros(len(rows))
    cuts = np.quantile(position, np.arange(1, count) / count)
    sample = distinct(curve, np.searchsorted(cuts, position))[1]
    order, sizes = np.lexsort((position, sample)), np.bincount(sample)
    return order[np.cumsum(sizes) - (sizes + 1) // 2], sample


def _table(
    design: Design, response: Response, outputs: Array, sample: Array
) -> tuple[Array, Array]:
    """The weighted residuals as (outputs, samples), and where there are any."""
    place = np.full(len(design.layout.counts), -1)
    place[outputs] = np.arange(len(outputs))
    rows = np.flatnonzero((place[design.rows.output] >= 0) & (response.weight > 0))
    shape = (len(outputs), sample.max() + 1)
    cells = place[design.rows.output[rows]] * shape[1] + sample[rows]
    weighted = response.residual[rows] * np.sqrt(response.weight[rows])
    sums, counts = (np.bincount(cells, v, shape[0] * shape[1]) for v in (weighted, None))
    return (sums / np.maximum(counts, 1)).reshape(shape), (counts > 0).reshape(shape)


class _Space:
    """The samples, split into what the design's columns span and what lies outside."""

    def __init__(self, design: Design, first: Array) -> None:
        columns = design.columns(first)
        self._nuisance = linalg.orth(columns.nuisance, 1e-8)
        spanned = np.column_stack([self._nuisance, columns.tested])
        pivots = np.abs(np.diag(np.linalg.qr(spanned, mode="r")))[self._nuisance.shape[1] :]
        live = np.flatnonzero(pivots > 1e-6)
        self._fixed = np.column_stack([self._nuisance, columns.tested[:, live]])
        self.expected = np.repeat(design.variances, design.n_contrasts)[live]
        self.outside = linalg.null_space(self._fixed.T)
        self.df = self.outside.shape[1] if len(live) else 0
        self._random, unit = columns.random, design.unit[first]
        self._same = unit[:, None] == unit
        self._members = [np.flatnonzero(unit == code) for code in np.unique(unit)]
        if not design.repeated:
            self._random = self._random[:, :0]
        self._projector = self.outside @ self.outside.T
        self._moments = self._moment_equations()

    def _moment_equations(self) -> Array:
        """The inverse that takes a residual covariance to the replicas' and the white noise's."""
        random, width = self._random, self._random.shape[1]
        by_unit = np.stack([self.outside[own].T @ random[own] for own in self._members], axis=1)
        flat = by_unit.reshape(self.outside.shape[1], len(self._members) * width)
        blocks = (flat.T @ flat).reshape(2 * (len(self._members), width))
        pairs = blocks.transpose(0, 2, 1, 3).reshape(len(self._members) ** 2, width**2)
        square = (pairs.T @ pairs).reshape(4 * (width,)).transpose(0, 2, 1, 3)
        edge = np.einsum("rarb->ab", blocks).reshape(-1, 1)
        normal = np.block([[square.reshape(width**2, width**2), edge], [edge.T, self.df]])
        return np.linalg.pinv(normal, 1e-8, hermitian=True)

    def whitened(self, table: Array, factors: Array) -> tuple[Array, Array, Array]:
        """The table outside the design and along the effect, and the way back to the samples.

        Replica effects that each output has to itself are whitened too: they are no factor.
        """
        covariance = table.T @ table / len(table) - factors @ factors.T
        covariance = self._projector @ covariance @ self._projector
        sums = self._random.T @ (covariance * self._same) @ self._random
        solution = self._moments @ np.r_[sums.ravel(), np.trace(covariance)]
        shape = solution[:-1].reshape(sums.shape)
        root, inverse = np.zeros((2, *covariance.shape))
        for own in self._members:
            random = self._random[own]
            values, vectors = np.linalg.eigh(random @ shape @ random.T)
            values = np.maximum(values + solution[-1], 1e-4 * np.trace(covariance) / self.df)
            scales = np.sqrt(values.clip(1e-12))
            root[np.ix_(own, own)] = vectors * scales @ vectors.T
            inverse[np.ix_(own, own)] = vectors / scales @ vectors.T
        axes = np.linalg.qr(inverse @ self._fixed, mode="complete")[0][:, self._nuisance.shape[1] :]
        turned = table @ (inverse @ axes)
        return turned[:, len(self.expected) :], turned[:, : len(self.expected)], root @ axes

    def filled(self, table: Array, seen: Array, factors: Array) -> Array:
        """With each output's gaps taken from its fit by the design and the factors."""
        gappy = np.flatnonzero(~seen.all(axis=1))
        columns = np.column_stack([self._fixed, factors])
        ridge = np.diag(np.r_[np.full(self._fixed.shape[1], 1e-3), np.ones(factors.shape[1])])
        table = table.copy()
        for part in np.array_split(gappy, len(gappy) // 100 + 1):
            masked = columns.T * seen[part, None]
            fit = np.linalg.solve(masked @ columns + ridge, masked @ table[part, :, None])
            table[part] = np.where(seen[part], table[part], fit[..., 0] @ columns.T)
        return table


def _leading(table: Array, count: int) -> tuple[Array, Array]:
    """The largest variances of the table's rows, and their directions."""
    tall = len(table) >= table.shape[1]
    gram = table.T @ table if tall else table @ table.T
    values, vectors = linalg.eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))
    vectors = vectors if tall else table.T @ vectors / np.sqrt(values.clip(1e-12))
    return values[::-1] / len(table), vectors[:, ::-1]


def _null_precision(outside: Array, along: Array, count: int, expected: Array) -> Array:
    """How much each output says of the factors along the effect: little if it has one."""
    scores = outside @ _leading(outside, count)[1]
    # From slopes of zero: a start from all outputs alike could settle on those with an effect.
    mixture, misfit = SpikeAndSlab(expected), along
    for _ in range(20):
        precision = mixture.step(misfit, 0.25, 4.0)
        misfit = along - scores @ _slopes(scores, along, precision).T
    return precision


def _slopes(scores: Array, along: Array, precision: Array) -> Array:
    weighted = scores.T * precision.T[:, None]
    gram = weighted @ scores + np.eye(scores.shape[1])
    return np.linalg.solve(gram, weighted @ along.T[..., None])[..., 0]


def _loadings(outside: Array, along: Array, precision: Array, count: int) -> Array:
    """The factors along the effect and outside it, where the other noise has variance 1."""
    strengths, axes = _leading(outside, count)
    excess = (strengths - 1).clip(0.1)
    # The scores carry noise, which flattens a slope on them by excess / strength.
    slopes = _slopes(outside @ axes, along, precision) * strengths.clip(1) / excess
    return np.vstack([slopes, axes]) * np.sqrt(excess)
