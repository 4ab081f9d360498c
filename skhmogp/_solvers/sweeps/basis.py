"""The inducing inputs, in up to three layers.

The *head* holds what spans all replicas: the trend, groups, covariates and outer levels.
The *block* layer has a unit for each replica. The *sample* layer has a unit for each sample,
and exists only where blocks do not hold every input.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.kernels.inputs import matern32
from ..._model.placement import place
from ..._model.terms.axis import Axis
from ..._model.terms.groupings import Grouping
from ..._model.terms.term import Term
from ..._numerics.indexing import distinct_rows, rank_within
from ..._numerics.types import Array
from ..._table.rows import Rows

HEAD, BLOCK, SAMPLE = "head", "block", "sample"
PADDING = -2  # no row has this code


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
        equal = (x[..., None, :] == self.x[units][:, None]).all(axis=-1)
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
        squares = ((axis(x)[..., None, :] - knots[:, None]) ** 2).sum(axis=-1)
        across = (matern32(squares / length)[0] + 100) * self.matches(units, codes)
        return np.where(hits.any(axis=-1, keepdims=True), hits, across @ np.linalg.inv(among))

    def cover(self, units: Array, codes: Array, x: Array, axis: Axis) -> Array:
        """(units, n): one where training rows are interpolated, and zero in gaps and beyond."""
        knots, _, _, nearest = self._spacing(units, axis)
        offsets, mine = axis(x)[..., None, :] - knots[:, None], self.matches(units, codes)
        sides = [(mine[..., None] & (side * offsets >= 0)).any(axis=-2) for side in (-1, 1)]
        gaps = (offsets**2).sum(axis=-1).clip(max=1e100) / nearest[:, None].clip(1e-100)
        gaps = np.sqrt(np.where(mine, gaps, np.inf).min(axis=-1))
        return (2 - gaps).clip(0, 1) * np.all(sides, axis=(0, -1))

    def _spacing(self, units: Array, axis: Axis) -> tuple[Array, Array, Array, Array]:
        """The inputs on the axis, which pairs lie on one curve, their squared distances, and
        each one's to its nearest neighbour, or zero."""
        knots, same = axis(self.x[units]), self.matches(units, self.codes[units])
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
        same = grid.matches(first, codes) & (codes != PADDING)[:, None]
        return term.shape(theta, x[:, :, None], x[:, None]) * same

    def matrices(self, terms: Sequence[Term], thetas: Sequence[Array]) -> Array:
        """(terms, layouts, size, size)."""
        result = np.zeros((len(self.terms), len(self.patterns[0]), self.size, self.size))
        for matrix, index in zip(result, self.terms, strict=True):
            columns = self.columns(terms[index].grouping)[1]
            matrix[:, columns, columns] = self.matrix(terms[index], thetas[index])
        return result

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

    def samples_of(self, rows: Rows) -> Array:
        """Each row's unit in the sample layer, or −1."""
        (grid,) = self.layers[SAMPLE].grids
        known = np.column_stack([grid.codes, grid.x[:, 0]])
        asked = np.column_stack([grid.grouping.units(rows), rows.x])
        codes = distinct_rows(np.vstack([known, asked]))[1]
        units = np.full(codes.max() + 1, -1)
        units[codes[: len(known)]] = np.arange(len(known))
        return units[codes[len(known) :]]


@dataclass(frozen=True)
class Sizes:
    """The most inducing inputs of a curve in the head and in a block."""

    head: int
    block: int
    split: int


def make_basis(rows: Rows, terms: Sequence[Term], sizes: Sizes, axis: Axis) -> Basis:
    blocks = _blocks(rows, sizes.split)
    grids = {}
    for grouping in dict.fromkeys(term.grouping for term in terms):
        in_block = grouping.level > sizes.split
        units, count = (blocks, sizes.block) if in_block else (0 * blocks, sizes.head)
        grids[grouping] = _grid(rows, grouping, units, count)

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


def _grid(rows: Rows, grouping: Grouping, units: Array, count: int) -> Grid:
    """Each curve takes its own distinct inputs, or `count` spread among them."""
    codes = grouping.units(rows)
    first = distinct_rows(np.column_stack([units, codes, rows.x]))[0]
    units, codes, x = units[first], codes[first], rows.x[first]
    starts = np.flatnonzero(np.diff(codes, prepend=PADDING))
    lengths = np.diff(starts, append=len(codes))
    kept = np.ones(len(codes), dtype=bool)
    for start, length in zip(starts[lengths > count], lengths[lengths > count], strict=True):
        x[start : start + count] = _spread(x[start : start + length], count)
        kept[start + count : start + length] = False
    units, position = units[kept], rank_within(units[kept])
    shape = (units.max() + 1, position.max() + 1)
    grid = Grid(grouping, np.zeros((*shape, x.shape[1])), np.full(shape, PADDING), bool(kept.all()))
    grid.x[units, position], grid.codes[units, position] = x[kept], codes[kept]
    return grid


def _spread(x: Array, count: int) -> Array:
    if x.shape[1] > 1 or count == 1:
        return place(x, count)
    # Quantiles would fall into the gaps between clusters, where no row needs them.
    return x[np.linspace(0, len(x) - 1, count).round().astype(int)]
