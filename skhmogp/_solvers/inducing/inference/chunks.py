"""Cut the training rows into chunks of outputs, padded only among cells of like length."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._numerics.indexing import distinct_rows, rank_within
from ...._numerics.types import Array
from ...._table.rows import Data, Rows, curve_columns, n_distinct_points
from .features import FeaturePoints, make_points
from .model import Structure

# Array elements in one chunk. Chunks of this size stay near the processor's cache.
CHUNK_ELEMENTS = 1_500_000
# Patterns of points are worth sharing if each serves this many cells on average.
_RECURRENCES = 3


@dataclass(frozen=True)
class Bucket:
    """C cells, each padded to n rows."""

    output: Array  # (C,) position in the chunk's outputs
    block: Array  # (C,)
    point: Array  # (C, n) row of the chunk's points; padding takes the last, which is empty
    curve: Array  # (C, n) column of the output's curve noise
    present: Array  # (C, n) False for padding
    y: Array  # (C, n)
    known_variance: Array  # (C, n)

    @cached_property
    def patterns(self) -> tuple[Array, Array] | None:
        """One cell of each pattern of points and each cell's pattern, if patterns recur.

        Channels recorded together share their frames. None where noise can vary within a cell.
        """
        for values in (self.known_variance, self.curve):
            if (values != values[:, :1]).any():
                return None
        _, first, pattern = np.unique(self.point, axis=0, return_index=True, return_inverse=True)
        return (first, pattern.ravel()) if _RECURRENCES * len(first) <= len(pattern) else None


@dataclass(frozen=True)
class Chunk:
    """Some outputs with all their rows, and the `choose_path` of their data set."""

    outputs: Array
    points: FeaturePoints
    buckets: tuple[Bucket, ...]
    path: str


def outputs_of(chunks: Sequence[Chunk]) -> Array:
    """The chunks' outputs, in the order in which their results are stacked."""
    return np.concatenate([chunk.outputs for chunk in chunks])


def choose_path(model: Structure, data: Data) -> str:
    """How the statistics are computed. All three ways give the same bound.

    "common": outputs share their rows, and their covariances differ in scale alone.
    "gathered": all rows lie on no more points than there are inducing inputs.
    "cells": any data.
    """
    rows = data.rows
    if model.layout.split:
        return "cells"
    if not model.own:
        alike = model.noise != "curve" and not data.known_variance.any()
        return "common" if alike and _share_rows(rows) else "cells"
    if model.inference != "collapsed" or np.bincount(rows.output).max() > 2 * len(model.block):
        return "cells"
    return "gathered" if n_distinct_points(rows) <= len(model.block) else "cells"


def _distinct_points(model: Structure, rows: Rows) -> tuple[FeaturePoints, Array]:
    """The rows' points, then an empty one for padding; and each row's point."""
    unit_index = model.layout.units_of(rows)
    first, point = distinct_rows(np.column_stack([unit_index, rows.x]))
    empty = np.full(model.layout.n_levels, -1)
    return make_points(rows.x[np.r_[first, 0]], np.vstack([unit_index[first], empty])), point


def _share_rows(rows: Rows) -> bool:
    counts = np.bincount(rows.output)
    if counts.min() != counts.max():
        return False
    point = distinct_rows(np.column_stack([rows.replica, rows.x]))[1]
    point = point[np.lexsort([point, rows.output])].reshape(len(counts), -1)
    return bool((point == point[0]).all())


class Chunker:
    """Builds chunks for any outputs of one data set."""

    def __init__(self, model: Structure, data: Data) -> None:
        self._model, self._data = model, data
        self._path = choose_path(model, data)
        self._points = _distinct_points(model, data.rows) if self._path == "gathered" else None
        self._curve = curve_columns(data.rows)[1] * (model.noise == "curve")
        self._order = np.argsort(data.rows.output, kind="stable")
        self.counts = np.bincount(data.rows.output)
        self._starts = np.cumsum(self.counts) - self.counts
        self.elements = output_elements(model, data.rows, self._path)

    def chunks(self, outputs: Array | None = None) -> list[Chunk]:
        """Outputs of like size go together. The cuts do not depend on the number of jobs."""
        if outputs is None:
            outputs = np.arange(len(self.counts))
        outputs = outputs[np.argsort(self.counts[outputs], kind="stable")]
        load = np.cumsum(self.elements[outputs])
        share = load[-1] / np.ceil(load[-1] / CHUNK_ELEMENTS)
        cuts = np.flatnonzero(np.diff((load - 0.5 * self.elements[outputs]) // share)) + 1
        return [self._chunk(part) for part in np.split(outputs, cuts)]

    def _chunk(self, outputs: Array) -> Chunk:
        layout, counts = self._model.layout, self.counts[outputs]
        position = np.repeat(np.arange(len(outputs)), counts)
        index = self._order[np.repeat(self._starts[outputs], counts) + rank_within(position)]
        data = self._data.take(index)
        block = layout.block_of(data.rows)
        if self._points:
            points, point = self._points[0], self._points[1][index]
        else:
            points, point = _distinct_points(self._model, data.rows)

        order = np.lexsort([point, block, position])
        cell = (position * layout.n_blocks + block)[order]
        _, starts, lengths = np.unique(cell, return_index=True, return_counts=True)
        buckets = []
        for cells in _like_lengths(lengths):
            steps = np.arange(lengths[cells].max())
            present = steps < lengths[cells, None]
            rows = order[starts[cells, None] + steps * present]
            buckets.append(
                Bucket(
                    output=position[rows[:, 0]],
                    block=block[rows[:, 0]],
                    point=np.where(present, point[rows], len(points.unit_index) - 1),
                    curve=self._curve[index[rows]],
                    present=present,
                    y=data.y[rows] * present,
                    known_variance=data.known_variance[rows],
                )
            )
        return Chunk(outputs, points, tuple(buckets), self._path)


def _like_lengths(lengths: Array) -> list[Array]:
    """Group cells so that padding adds at most half a cell's rows, or a few."""
    groups, shortest = [], lengths.min()
    while True:
        longest = max(int(1.5 * shortest), shortest + 7)
        groups.append(np.flatnonzero((lengths >= shortest) & (lengths <= longest)))
        if longest >= lengths.max():
            return groups
        shortest = lengths[lengths > longest].min()


def output_elements(model: Structure, rows: Rows, path: str) -> Array:
    """Roughly the elements of the largest arrays that each output's statistics need."""
    counts = np.bincount(rows.output)
    latent = model.latent.n_features
    if path == "common":
        return counts + len(model.block) + latent**2
    if path == "gathered":
        return counts**2 + len(model.block) ** 2 // 4 + latent**2
    layout = model.layout
    width = len(model.head) + model.own_head_size + len(model.block) + 1
    output, lengths = layout.cell_lengths(rows)
    own = np.minimum(lengths, model.own_block_size)
    in_cells = np.bincount(output, lengths * (width + own) + width * (width + own))
    return in_cells + layout.n_blocks * len(model.block) * model.own_head_size * latent + latent**2
