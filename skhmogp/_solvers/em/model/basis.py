"""The inducing inputs, in up to three layers.

The *head* holds what spans all replicas: the trend, groups, covariates, batches and outer levels.
The *block* layer has a unit for each replica. The *sample* layer has a unit for each sample,
and exists only where blocks do not hold every input.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...._model.kernels.inputs import matern32
from ...._model.placement import place
from ...._model.terms.axis import Axis
from ...._model.terms.groupings import Grouping
from ...._model.terms.term import Term
from ...._numerics.indexing import distinct_rows, positions_in, rank_within
from ...._numerics.types import Array
from ...._table.rows import Rows, design_keys

HEAD, BLOCK, SAMPLE = "head", "block", "sample"
PADDING = -2  # no row has this code
# Each input draws inducing inputs as much as this share of the median gap between inputs.
_BY_RANK = 0.5
# The inducing inputs that a cycle starts with, in a trend and in a replica.
_ON_A_CYCLE = (24, 12)


@dataclass(frozen=True)
class Grid:
    """One grouping's inducing inputs `x` (units, m, inputs) and their `codes` (units, m).

    Where `exact` is false, rows between inducing inputs are interpolated.
    """

    grouping: Grouping
    x: Array
    codes: Array
    exact: bool

    def matches(self, units: Array, codes: Array) -> Array:
        """(..., units, n, m): whether a row and an inducing input belong to one curve."""
        return codes[..., None] == self.codes[units][:, None]

    def hits(self, units: Array, codes: Array, x: Array) -> Array:
        equal = (self.grouping.folded(x)[..., None, :] == self.x[units][:, None]).all(axis=-1)
        return equal & self.matches(units, codes)

    def features(self, units: Array, codes: Array, x: Array, axis: Axis) -> Array:
        """Each row's weights on the inducing inputs. They never change during a fit."""
        hits = self.hits(units, codes, x)
        if self.exact:
            return hits.astype(float)
        knots, same, squares, nearest = self._spacing(units, axis)
        # Kriging with a kernel many gaps long is close to a natural cubic spline.
        length = 100 * nearest.sum(axis=1) / np.count_nonzero(nearest, axis=1).clip(1)
        length = np.where(length > 0, length, 1e6)[:, None, None]
        among = (matern32(squares / length)[0] + 100) * same + 1e-9 * np.eye(same.shape[-1])
        squares = ((self._placed(x, axis)[..., None, :] - knots[:, None]) ** 2).sum(axis=-1)
        across = (matern32(squares / length)[0] + 100) * self.matches(units, codes)
        return np.where(hits.any(axis=-1, keepdims=True), hits, across @ np.linalg.inv(among))

    def cover(self, units: Array, codes: Array, x: Array, axis: Axis) -> Array:
        """(units, n): one where training rows are interpolated, and zero in gaps and beyond."""
        knots, _, _, nearest = self._spacing(units, axis)
        offsets = self._placed(x, axis)[..., None, :] - knots[:, None]
        mine, with_ends = (
            self.matches(units, codes),
            x.shape[-1] - sum(map(bool, self.grouping.periods)),
        )
        sides = [
            (mine[..., None] & (side * offsets[..., :with_ends] >= 0)).any(axis=-2)
            for side in (-1, 1)
        ]
        gaps = (offsets**2).sum(axis=-1).clip(max=1e100) / nearest[:, None].clip(1e-100)
        gaps = np.sqrt(np.where(mine, gaps, np.inf).min(axis=-1))
        return (2 - gaps).clip(0, 1) * np.all(sides, axis=(0, -1))

    def _placed(self, x: Array, axis: Axis) -> Array:
        """The inputs on the axis, and after them the periodic ones on circles."""
        if not self.grouping.periods:
            return axis(x)
        periods = np.array(self.grouping.periods)
        angles = 2 * np.pi * x[..., periods > 0] / periods[periods > 0]
        circles = np.concatenate([np.cos(angles), np.sin(angles)], axis=-1) / (2 * np.pi)
        return np.concatenate([axis(x)[..., periods == 0], circles], axis=-1)

    def _spacing(self, units: Array, axis: Axis) -> tuple[Array, Array, Array, Array]:
        """The inputs on the axis, which pairs lie on one curve, their squared distances, and
        each one's to its nearest neighbour, or zero."""
        knots, same = self._placed(self.x[units], axis), self.matches(units, self.codes[units])
        squares = ((knots[:, :, None] - knots[:, None]) ** 2).sum(axis=-1)
        nearest = np.where(same & (squares > 0), squares, np.inf).min(axis=-1)
        known = np.isfinite(nearest) & (self.codes[units] != PADDING)
        return knots, same, squares, np.where(known, nearest, 0.0)


@dataclass(frozen=True)
class Layer:
    """Grids side by side, and the positions in the model of the `terms` that live on them."""

    grids: tuple[Grid, ...]
    terms: tuple[int, ...]
    n_units: int

    @cached_property
    def size(self) -> int:
        return sum(grid.codes.shape[1] for grid in self.grids)

    def columns(self, grouping: Grouping) -> tuple[Grid, slice]:
        start = 0
        for grid in self.grids:
            if grid.grouping == grouping:
                return grid, slice(start, start + grid.codes.shape[1])
            start += grid.codes.shape[1]
        raise KeyError(grouping)

    @cached_property
    def patterns(self) -> tuple[Array, Array]:
        """A unit of each distinct layout, and each unit's layout. They share their priors."""
        if self.size <= 1:
            return np.zeros(1, dtype=np.intp), np.zeros(self.n_units, dtype=np.intp)
        keys = []
        for grid in self.grids:
            steps = np.diff(grid.codes, axis=1, prepend=PADDING) != 0
            keys += [grid.x.reshape(self.n_units, -1), steps, grid.codes == PADDING]
        return distinct_rows(np.hstack(keys))

    def matrix(self, term: Term, theta: Array) -> Array:
        """(layouts, m, m): a term's covariance on its own grid."""
        grid, first = self.columns(term.grouping)[0], self.patterns[0]
        x, codes = grid.x[first], grid.codes[first]
        same = term.grouping.correlation(codes[:, :, None], codes[:, None])
        same = same * (codes != PADDING)[:, None]
        return term.shape(theta, x[:, :, None], x[:, None]) * same

    def features(self, rows: Rows, index: Array, units: Array, axis: Axis) -> Array:
        """(..., units, n, size) for the rows at `index` (..., units, n)."""
        rows, parts = rows.take(index.ravel()), [np.zeros((*index.shape, 0))]
        x = rows.x.reshape(*index.shape, rows.x.shape[1])
        for grid in self.grids:
            weights = grid.features(units, grid.grouping.units(rows).reshape(index.shape), x, axis)
            parts.append(weights * grid.grouping.multiplier(rows).reshape(*index.shape, 1))
        return np.concatenate(parts, axis=-1)


@dataclass(frozen=True)
class Basis:
    """`split` is the first replica level that lies in the blocks."""

    layers: dict[str, Layer]
    split: int
    axis: Axis

    def blocks_of(self, rows: Rows) -> Array:
        """Each row's block. It may be one that the basis lacks."""
        return _blocks(rows, self.split)

    def keys(self, rows: Rows) -> Array:
        """(N, k) columns that are equal for rows with the same features, whatever their output."""
        factors = (grid.grouping.multiplier(rows) for grid in self.layers[BLOCK].grids)
        return np.column_stack([design_keys(rows), rows.spread, *factors])

    def samples_of(self, rows: Rows) -> Array:
        """Each row's unit in the sample layer, or −1."""
        (grid,) = self.layers[SAMPLE].grids
        known = np.column_stack([grid.codes, grid.x[:, 0]])
        asked = np.column_stack([grid.grouping.units(rows), rows.x])
        return positions_in(known, asked)


@dataclass(frozen=True)
class Spacing:
    """A grouping's curves have `count` inducing inputs, and then twice as many again within
    each of the (k, 2) `stretches` of the only input."""

    grouping: Grouping
    count: int
    stretches: Array = field(default_factory=lambda: np.zeros((0, 2)))


@dataclass(frozen=True)
class Sizes:
    """The most inducing inputs of a curve in the head and in a block.

    `spacings` override them. With `is_fixed` the user has chosen, and nothing is refined.
    """

    head: int
    block: int
    split: int
    spacings: tuple[Spacing, ...] = ()
    is_fixed: bool = True

    def of(self, grouping: Grouping) -> Spacing:
        count = self.block if grouping.level > self.split else self.head
        if grouping.periods and not self.is_fixed:
            count = _ON_A_CYCLE[bool(grouping.level)] * len(grouping.periods)
        chosen = (each for each in self.spacings if each.grouping == grouping)
        return next(chosen, Spacing(grouping, count))

    def with_spacing(self, spacing: Spacing) -> Sizes:
        others = (each for each in self.spacings if each.grouping != spacing.grouping)
        return replace(self, spacings=(*others, spacing))


def make_basis(rows: Rows, terms: Sequence[Term], sizes: Sizes, axis: Axis) -> Basis:
    blocks = _blocks(rows, sizes.split)
    grids = {
        grouping: make_grid(rows, grouping, sizes, axis)
        for grouping in dict.fromkeys(term.grouping for term in terms)
    }

    members: dict[str, list[int]] = {HEAD: [], BLOCK: [], SAMPLE: []}
    for index, term in enumerate(terms):
        if term.shape.is_white and not grids[term.grouping].exact:
            members[SAMPLE].append(index)
        else:
            members[BLOCK if term.grouping.level > sizes.split else HEAD].append(index)
    layers = {}
    for name, n_units in ((HEAD, 1), (BLOCK, int(blocks.max()) + 1)):
        groupings = dict.fromkeys(terms[index].grouping for index in members[name])
        layers[name] = Layer(tuple(map(grids.__getitem__, groupings)), (*members[name],), n_units)
    if members[SAMPLE]:
        grouping = terms[members[SAMPLE][0]].grouping
        first = distinct_rows(np.column_stack([grouping.units(rows), rows.x]))[0]
        grid = Grid(grouping, rows.x[first, None], grouping.units(rows)[first, None], True)
        layers[SAMPLE] = Layer((grid,), (*members[SAMPLE],), len(first))
    return Basis(layers, sizes.split, axis)


def _blocks(rows: Rows, split: int) -> Array:
    if split < rows.replica.shape[1]:
        return rows.replica[:, split]
    return np.zeros(len(rows), dtype=np.intp)


def make_grid(rows: Rows, grouping: Grouping, sizes: Sizes, axis: Axis) -> Grid:
    """Each curve takes its own distinct inputs, or some spread among them."""
    spacing, codes = sizes.of(grouping), grouping.units(rows)
    units = _blocks(rows, sizes.split) * (grouping.level > sizes.split)
    x = grouping.folded(rows.x)
    first = distinct_rows(np.column_stack([units, codes, x]))[0]
    units, codes, x = units[first], codes[first], x[first]
    starts = np.flatnonzero(np.diff(codes, prepend=PADDING))
    lengths = np.diff(starts, append=len(codes))
    kept, is_long = np.ones(len(codes), dtype=bool), lengths > spacing.count
    for start, length in zip(starts[is_long], lengths[is_long], strict=True):
        chosen = _spread(x[start : start + length], spacing, axis)
        x[start : start + len(chosen)] = chosen
        kept[start + len(chosen) : start + length] = False
    units, position = units[kept], rank_within(units[kept])
    shape = (units.max() + 1, position.max() + 1)
    grid = Grid(grouping, np.zeros((*shape, x.shape[1])), np.full(shape, PADDING), bool(kept.all()))
    grid.x[units, position], grid.codes[units, position] = x[kept], codes[kept]
    return grid


def _spread(x: Array, spacing: Spacing, axis: Axis) -> Array:
    """Some of the sorted inputs, evenly along the axis as far as the inputs allow."""
    if x.shape[1] > 1 or spacing.count == 1:
        return place(x, spacing.count)
    if periods := spacing.grouping.periods:
        closed = replace(spacing, grouping=spacing.grouping.plain, count=spacing.count + 1)
        return _spread(np.r_[x, x[:1] + periods], closed, replace(axis, bend=0 * axis.bend))[:-1]
    gaps, middles = np.diff(axis(x)[:, 0]), (x[1:] + x[:-1]) / 2
    weights = gaps + _BY_RANK * np.median(gaps) + 1e-100
    # No gap between inputs has use for more than one step, so the others share what it leaves.
    ordered = np.sort(weights)
    left = spacing.count - 1 - np.arange(len(gaps))[::-1]
    steps = (weights * np.max(left / ordered.cumsum())).clip(max=1)
    low, high = spacing.stretches.T
    steps = (steps * 2.0 ** ((low < middles) & (middles < high)).sum(axis=1)).clip(max=1)
    total = np.floor(steps.sum() + 1e-6)
    borders = (steps.cumsum() - steps / 2) * total / steps.sum()
    return x[np.unique(np.searchsorted(borders, np.arange(total + 1) - 1e-9))]
