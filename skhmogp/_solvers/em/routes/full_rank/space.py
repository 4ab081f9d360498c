"""The head's and the blocks' inducing variables as one vector, and the rows in batches on it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....._model.terms.groupings import Grouping
from ....._numerics.indexing import distinct_rows, rank_within
from ....._numerics.linalg import transposed
from ....._numerics.types import Array
from ....._table.rows import Rows, design_keys
from ...model.basis import BLOCK, HEAD, PADDING, Basis
from ...model.model import Model
from ...posterior.shared import Inducing

# Smaller batches make threads wait for the interpreter.
_ENTRIES = 600_000
# With up to so many samples for each inducing variable, matrices are formed on the samples.
_MOST_SAMPLES = 1.5
_NEARLY = 0.8


class Space:
    """Attributes
    ----------
    places
        For each layer, the (units, size) positions in the vector. Padding has `width`.
    """

    def __init__(self, basis: Basis) -> None:
        self.basis, self.places, self.width = basis, {}, 0
        used = {}
        for name in (HEAD, BLOCK):
            layer = basis.layers[name]
            codes = [np.zeros((layer.n_units, 0)), *(grid.codes for grid in layer.grids)]
            used[name] = np.hstack(codes) != PADDING
            self.places[name] = self.width + used[name].cumsum().reshape(used[name].shape) - 1
            self.width += int(used[name].sum())
        for name, places in self.places.items():
            places[~used[name]] = self.width

    def matrices(self, model: Model) -> Array:
        """(terms, width, width): each term's covariance at unit variance."""
        result = np.zeros((len(model.terms), self.width + 1, self.width + 1))
        for name, places in self.places.items():
            layer, matrices = self.basis.layers[name], model.matrices[name]
            for position, index in enumerate(layer.terms):
                mine, matrix = places[:, matrices.grid_of(position).columns], matrices[position]
                result[index, mine[:, :, None], mine[:, None]] = matrix[layer.patterns[1]]
        return result[:, :-1, :-1]

    def blocks(self, matrices: Array, name: str, grouping: Grouping | None = None) -> Array:
        """From (..., width, width) to a layer's diagonal blocks, or to one grouping's in them."""
        places = self.places[name]
        if grouping is not None:
            places = places[:, self.basis.layers[name].columns(grouping)[1]]
        padded = np.zeros((*matrices.shape[:-2], self.width + 1, self.width + 1))
        padded[..., :-1, :-1] = matrices
        return padded[..., places[:, :, None], places[:, None]]

    def parted(self, curves: Array) -> dict[str, Inducing]:
        """From (width, Q) to a q(U) that is certain."""
        count, padded = curves.shape[1], np.vstack([curves, 0 * curves[:1]])
        return {
            name: Inducing(
                padded[places], np.zeros((count, *places.shape, places.shape[1])), np.eye(count)
            )
            for name, places in self.places.items()
            if places.size
        }

    def joined(self, shared: dict[str, Inducing]) -> Array:
        curves = np.zeros((self.width + 1, shared[HEAD].mean.shape[-1]))
        for name, part in shared.items():
            curves[self.places[name]] = part.mean
        return curves[:-1]

    def features(self, rows: Rows) -> Array:
        """(N, width)."""
        result, index = np.zeros((len(rows), self.width + 1)), np.arange(len(rows))
        blocks = self.basis.blocks_of(rows)
        for name, places in self.places.items():
            units = blocks * (name == BLOCK)
            # One line for each unit; padding repeats row 0, and is dropped.
            rank = rank_within(units)
            lines = np.zeros((len(places), rank.max() + 1), dtype=np.intp)
            lines[units, rank] = index
            found = self.basis.layers[name].features(
                rows, lines, np.arange(len(places)), self.basis.axis
            )
            result[index[:, None], places[units]] = found[units, rank]
        return result[:, :-1]


@dataclass(frozen=True)
class Batch:
    """D outputs, with their (D, n) positions in the table, or −1 for padding."""

    outputs: Array
    index: Array

    def differs(self, state: Array) -> Array:
        """(D,): whether an output's rows or its (D, k) `state` differ from the one's before it."""
        arrays = [each for name, each in self._arrays().items() if name not in ("outputs", "index")]
        changes = [(a[1:] != a[:-1]).any(axis=(*range(1, a.ndim),)) for a in (state, *arrays)]
        return np.r_[True, np.any(changes, axis=0)]

    def take(self, chosen: Array) -> Batch:
        """A copy for one visit, so that what it caches does not last."""
        return replace(self, **{name: each[chosen] for name, each in self._arrays().items()})

    def _arrays(self) -> dict[str, Array]:
        return {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}

    def restrict(self, matrices: Array) -> Array:
        """From (D, size, size) on the `Batches.frame` to the rows' (D, n, n)."""
        raise NotImplementedError

    def extend(self, matrices: Array, vectors: Array) -> tuple[Array, Array]:
        """The transpose of `restrict`, and its like for (D, n) vectors."""
        raise NotImplementedError


@dataclass(frozen=True)
class Complete(Batch):
    """The rows are the samples, in their order."""

    def restrict(self, matrices: Array) -> Array:
        return matrices

    def extend(self, matrices: Array, vectors: Array) -> tuple[Array, Array]:
        return matrices, vectors


@dataclass(frozen=True)
class OnSamples(Batch):
    """Each row is one of `size` samples."""

    samples: Array
    size: int

    def restrict(self, matrices: Array) -> Array:
        return matrices.take(self._pairs)

    def extend(self, matrices: Array, vectors: Array) -> tuple[Array, Array]:
        count, size = len(vectors), self.size
        square = np.bincount(self._pairs.ravel(), matrices.ravel(), count * size**2)
        line = np.bincount(self._cells().ravel(), vectors.ravel(), count * size)
        return square.reshape(count, size, size), line.reshape(count, size)

    def _cells(self) -> Array:
        return self.samples + self.size * np.arange(len(self.samples))[:, None]

    @cached_property
    def _pairs(self) -> Array:
        return self.size * self._cells()[:, :, None] + self.samples[:, None]


@dataclass(frozen=True)
class OnFeatures(Batch):
    """Each row has its own (D, n, width) features, stored without the other blocks' zeros."""

    values: Array
    columns: Array
    width: int

    def restrict(self, matrices: Array) -> Array:
        features = self._features
        return features @ matrices @ transposed(features)

    def extend(self, matrices: Array, vectors: Array) -> tuple[Array, Array]:
        features = self._features
        return transposed(features) @ matrices @ features, (vectors[:, None] @ features)[:, 0]

    @cached_property
    def _features(self) -> Array:
        features = np.zeros((*self.index.shape, self.width))
        np.put_along_axis(features, self.columns, self.values, axis=-1)
        return features


class Batches:
    """`frame` (size, width) maps the inducing variables to what the batches work on."""

    def __init__(self, rows: Rows, space: Space) -> None:
        first, samples = distinct_rows(design_keys(rows))
        self.each: list[Batch] = []
        if len(first) <= _MOST_SAMPLES * space.width:
            self.frame = space.features(rows.take(first))
            for outputs, index in _padded(rows.output, len(first)):
                self.each.append(_on_samples(outputs, index, samples[index], len(first)))
            return
        self.frame = np.eye(space.width)
        for outputs, index in _padded(rows.output, space.width):
            features = space.features(rows.take(index.ravel())).reshape(*index.shape, -1)
            columns = np.argsort(features == 0, axis=-1, kind="stable")
            columns = columns[..., : np.count_nonzero(features, axis=-1).max()].astype(np.int16)
            values = np.take_along_axis(features, columns, axis=-1)
            self.each.append(OnFeatures(outputs, index, values, columns, space.width))


def _on_samples(outputs: Array, index: Array, samples: Array, size: int) -> Batch:
    """Where few samples are missing, padding in their places saves gathering the others."""
    spread, (line, place) = np.full((len(index), size), -1), np.nonzero(index >= 0)
    spread[line, samples[line, place]] = index[line, place]
    if np.sum(spread >= 0) == len(line) and index.shape[1] >= _NEARLY * size:
        return Complete(outputs, spread)
    return OnSamples(outputs, index, samples, size)


def _padded(output: Array, size: int) -> Iterator[tuple[Array, Array]]:
    """Outputs of like length together, and their rows' positions."""
    lengths, rows = np.bincount(output), np.argsort(output, kind="stable")
    starts, order = np.cumsum(lengths) - lengths, np.argsort(-lengths, kind="stable")
    while len(order):
        longest = lengths[order[0]]
        outputs, order = np.split(order, [max(_ENTRIES // max(size, longest) ** 2, 1)])
        steps = np.arange(longest)
        is_real = steps < lengths[outputs, None]
        yield outputs, np.where(is_real, rows[starts[outputs, None] + steps * is_real], -1)
