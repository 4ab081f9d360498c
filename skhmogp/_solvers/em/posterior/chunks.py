"""Outputs in padded batches, small enough to stay in cache."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from ...._numerics.indexing import distinct_rows, rank_within
from ...._numerics.linalg import transposed
from ...._numerics.types import Array
from ...._table.rows import Rows
from ..model.basis import BLOCK, HEAD, SAMPLE, Basis

# A chunk's entries: the usual limit, and that under a large q(U).
_ENTRIES, LARGEST_CHUNK = 400_000, 2_000_000
# Padding may multiply a chunk's curves, or a curve's rows, by this much.
_MOST_CURVES, _MOST_ROWS = 2.0, 1.3


@dataclass(frozen=True)
class Chunk:
    """D outputs in R blocks, with n rows in each.

    Attributes
    ----------
    index : (D, R, n)
        Positions in the table; −1 for padding.
    units : dict
        For each layer, the units that the chunk touches. Private blocks are (D, R).
    head, block : (D, R, n, size)
        The rows' features. The first axis has length one if all outputs have the same.
    sample : (D, R, n) or None
        Positions among `units[SAMPLE]`, with the same first axis.
    """

    outputs: Array
    index: Array
    units: dict[str, Array]
    head: Array
    block: Array
    sample: Array | None

    def gather(self, values: Array) -> Array:
        return np.where(self.index >= 0, values[self.index], 0.0)

    def scatter(self, padded: Array, values: Array) -> None:
        real = self.index >= 0
        values[self.index[real]] = padded[real]

    def spread(self, weights: dict[str, Array]) -> Array:
        """From (units, size, k) in each layer to the rows' (D, R, n, k)."""
        head = weights[HEAD][0]
        rows = (self.head.reshape(-1, len(head)) @ head).reshape(*self.head.shape[:3], -1)
        if BLOCK in weights:
            rows += self.block @ weights[BLOCK][self.units[BLOCK]]
        if SAMPLE in weights:
            rows += weights[SAMPLE][self.units[SAMPLE], 0][self.sample]
        return rows

    def collect(self, rows: Array, names: Iterator[str] | dict) -> dict[str, Array]:
        """The transpose of `spread`, for the chunk's own units."""
        if len(self.head) == 1:
            rows = rows.sum(axis=0, keepdims=True)
        flat = rows.reshape(-1, rows.shape[-1])
        sums = {HEAD: (self.head.reshape(len(flat), -1).T @ flat)[None]}
        if BLOCK in names:
            sums[BLOCK] = (transposed(self.block) @ rows).sum(axis=0)
        if SAMPLE in names:
            sums[SAMPLE] = (self._sample_sums @ flat)[:, None]
        return sums

    @cached_property
    def _sample_sums(self) -> sparse.csr_array:
        assert self.sample is not None
        count, shape = self.sample.size, (len(self.units[SAMPLE]), self.sample.size)
        return sparse.csr_array((np.ones(count), (self.sample.ravel(), np.arange(count))), shape)

    @cached_property
    def cells(self) -> Array:
        """(D, R, n) positions in a flat (D, samples) table."""
        assert self.sample is not None
        return self.sample + len(self.units[SAMPLE]) * np.arange(len(self.outputs))[:, None, None]


def make_chunks(
    rows: Rows,
    basis: Basis,
    n_dimensions: int,
    most_outputs: int | None = None,
    may_be_private: bool = False,
) -> Iterator[Chunk]:
    """If blocks `may_be_private`, and no two outputs share one, each output gets only its own."""
    blocks = basis.blocks_of(rows)
    samples = basis.samples_of(rows) if SAMPLE in basis.layers else None
    first, curve = distinct_rows(np.column_stack([rows.output, blocks]))
    lengths, owner = np.bincount(curve), rows.output[first]
    # Outputs with like blocks and lengths go together, to save padding.
    starts = np.flatnonzero(np.diff(owner, prepend=-1))
    longest = np.maximum.reduceat(lengths, starts)
    n_curves = np.diff(starts, append=len(owner))
    is_private = may_be_private and len(starts) > 1 and np.bincount(blocks[first]).max() == 1
    lows = blocks[first][starts] // 16
    order = np.lexsort([np.ceil(np.log2(longest)), lows, n_curves * is_private])
    place = np.zeros(owner.max() + 1, dtype=np.intp)
    place[owner[starts][order]] = np.arange(len(order))
    by_place = np.lexsort([blocks, place[rows.output]])
    edges = np.r_[0, np.cumsum(np.bincount(place[rows.output]))]
    n_curves = n_curves[order]
    head, block = basis.layers[HEAD].size, basis.layers[BLOCK].size
    width = head + block + n_dimensions
    # Each chunk reads all of q(U)'s covariance and adds to its precision, so it should be as large.
    layers = (layer for name, layer in basis.layers.items() if name != BLOCK or not is_private)
    shared = sum(layer.n_units * layer.size**2 for layer in layers) * n_dimensions**2
    most = np.clip(shared, _ENTRIES, LARGEST_CHUNK)

    def pieces(low: int, high: int) -> Iterator[Array]:
        mine, curves = by_place[edges[low] : edges[high]], n_curves[low:high].sum()
        padded = curves if is_private else (high - low) * len(np.unique(blocks[mine]))
        entries = padded * width * (longest[order[low:high]].max() + block)
        entries += (high - low) * (head**2 + n_dimensions**2)
        wasteful = padded > _MOST_CURVES * curves and entries > _ENTRIES / 20
        if high - low > 1 and (entries > most or wasteful or high - low > (most_outputs or np.inf)):
            yield from pieces(low, (low + high) // 2)
            yield from pieces((low + high) // 2, high)
        else:
            yield mine

    # Outputs with private blocks go together only if they have as many.
    cuts = np.flatnonzero(np.diff(n_curves) * is_private) + 1
    for low, high in pairwise([0, *cuts, len(order)]):
        for mine in pieces(low, high):
            yield _chunk(rows, mine, samples, basis, is_private)


def _chunk(rows: Rows, mine: Array, samples: Array | None, basis: Basis, is_private: bool) -> Chunk:
    own = rows.take(mine)
    blocks = basis.blocks_of(own)
    outputs, output = np.unique(own.output, return_inverse=True)
    units, unit = np.unique(blocks, return_inverse=True)
    position = rank_within(output * len(units) + unit)
    if is_private:
        first, curve = distinct_rows(np.column_stack([output, unit]))
        units = blocks[first].reshape(len(outputs), -1)
        unit = curve % units.shape[1]
    design = np.column_stack([unit, basis.keys(own)])
    point = distinct_rows(design)[1]
    repeat = rank_within(point * len(outputs) + output)
    first, slot = distinct_rows(np.column_stack([point, repeat]))
    common = rank_within(unit[first])
    is_common = not is_private and common.max() + 1 <= _MOST_ROWS * (position.max() + 1)
    if is_common:
        position = common[slot]
    index = np.full((len(outputs), units.shape[-1], position.max() + 1), -1)
    index[output, unit, position] = mine
    # Padding borrows a row's features, and has no precision.
    lenders = index.max(axis=0, keepdims=True) if is_common else index
    lenders = np.where(lenders >= 0, lenders, mine[0])
    touched = {HEAD: np.zeros(1, dtype=np.intp), BLOCK: units}
    head = basis.layers[HEAD].features(rows, lenders, touched[HEAD], basis.axis)
    lines = lenders.reshape(-1, units.size, lenders.shape[-1])
    block = basis.layers[BLOCK].features(rows, lines, units.ravel(), basis.axis)
    block = block.reshape(*lenders.shape, block.shape[-1])
    sample = None
    if samples is not None:
        touched[SAMPLE], sample = np.unique(samples[lenders], return_inverse=True)
        sample = sample.reshape(lenders.shape)
    return Chunk(outputs, index, touched, head, block, sample)
