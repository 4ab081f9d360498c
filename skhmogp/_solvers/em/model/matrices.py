"""The terms' covariances on one layer.

Each is zero outside its own grid, so only that block is kept. Many groups and covariates would
otherwise cost the square of the whole layer each.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...._model.terms.term import Term
from ...._numerics.types import Array
from .basis import Layer


@dataclass(frozen=True)
class OnGrid:
    """The (k, layouts, m, m) `values` of the terms at these `positions` in the layer."""

    columns: slice
    positions: list[int]
    values: Array

    def mixed(self, variances: Array) -> Array:
        """From (..., terms) to their (..., layouts, m, m) sum."""
        return np.tensordot(variances[..., self.positions], self.values, 1)

    def traces(self, blocks: Array) -> Array:
        """From (n, layouts, m, m) to their (n, k) inner products with the terms."""
        return blocks.reshape(len(blocks), -1) @ self.values.reshape(len(self.values), -1).T

    def sums(self, weights: Array, blocks: Array) -> Array:
        """For each term, the sum of (n, units, m, m) by (n, terms) weights."""
        return np.tensordot(weights[:, self.positions].T, blocks, 1)


@dataclass(frozen=True)
class OnPrivateGrid(OnGrid):
    """Each of n outputs has units of its own, so the `values` are (k, n, units, m, m)."""

    def mixed(self, variances: Array) -> Array:
        return np.einsum("nk,knuij->nuij", variances[:, self.positions], self.values)

    def traces(self, blocks: Array) -> Array:
        return np.einsum("nuij,knuij->nk", blocks, self.values)

    def sums(self, weights: Array, blocks: Array) -> Array:
        return weights.T[self.positions, :, None, None, None] * blocks


@dataclass(frozen=True)
class Matrices:
    """At unit variance. Arrays over terms follow `Layer.terms`."""

    grids: tuple[OnGrid, ...]
    n_layouts: int
    size: int

    @classmethod
    def of(cls, layer: Layer, terms: Sequence[Term], thetas: Sequence[Array]) -> Matrices:
        grids = []
        for grouping in (grid.grouping for grid in layer.grids):
            mine = {k: j for k, j in enumerate(layer.terms) if terms[j].grouping == grouping}
            values = np.stack([layer.matrix(terms[j], thetas[j]) for j in mine.values()])
            grids.append(OnGrid(layer.columns(grouping)[1], list(mine), values))
        return cls(tuple(grids), len(layer.patterns[0]), layer.size)

    def __getitem__(self, position: int) -> Array:
        """(layouts, m, m): one term on its own grid."""
        grid = self.grid_of(position)
        return grid.values[grid.positions.index(position)]

    def __len__(self) -> int:
        return sum(len(grid.positions) for grid in self.grids)

    def grid_of(self, position: int) -> OnGrid:
        return next(grid for grid in self.grids if position in grid.positions)

    def take(self, layouts: Array) -> Matrices:
        """For all outputs' (units,) layouts, or for each one's (n, units)."""
        kind = OnGrid if layouts.ndim == 1 else OnPrivateGrid
        grids = (kind(g.columns, g.positions, g.values.take(layouts, axis=1)) for g in self.grids)
        return Matrices(tuple(grids), layouts.shape[-1], self.size)

    def mixed(self, variances: Array) -> Array:
        """From (..., terms) to their (..., layouts, size, size) sum."""
        parts = [grid.mixed(variances) for grid in self.grids]
        if len(parts) == 1:
            return parts[0]
        result = np.zeros((*variances.shape[:-1], self.n_layouts, self.size, self.size))
        for grid, part in zip(self.grids, parts, strict=True):
            result[..., grid.columns, grid.columns] = part
        return result

    def traces(self, matrices: Array) -> Array:
        """From (n, layouts, size, size) to their (n, terms) inner products with the terms."""
        result = np.zeros((len(matrices), len(self)))
        for grid in self.grids:
            result[:, grid.positions] = grid.traces(matrices[..., grid.columns, grid.columns])
        return result

    def sums(self, weights: Array, matrices: Array) -> dict[int, Array]:
        """For each term, the sum of (n, units, size, size) on its grid, by (n, terms) weights."""
        result: dict[int, Array] = {}
        for grid in self.grids:
            sums = grid.sums(weights, matrices[..., grid.columns, grid.columns])
            result.update(zip(grid.positions, sums, strict=True))
        return result
