"""The terms' covariances on one layer.

Each is zero outside its own grid, so only that block is kept. Many groups and covariates would
otherwise cost the square of the whole layer each.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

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

    def block(self, matrices: Array) -> Array:
        """From (n, layouts, size, size) to (n, all of this grid's entries)."""
        return matrices[..., self.columns, self.columns].reshape(len(matrices), -1)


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
        grids = (replace(grid, values=grid.values.take(layouts, axis=1)) for grid in self.grids)
        return Matrices(tuple(grids), len(layouts), self.size)

    def mixed(self, variances: Array) -> Array:
        """From (..., terms) to their (..., layouts, size, size) sum."""
        parts = [np.tensordot(variances[..., g.positions], g.values, 1) for g in self.grids]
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
            flat = grid.values.reshape(len(grid.positions), -1)
            result[:, grid.positions] = grid.block(matrices) @ flat.T
        return result

    def sums(self, weights: Array, matrices: Array) -> dict[int, Array]:
        """For each term, the sum of (n, units, size, size) on its grid, by (n, terms) weights."""
        result: dict[int, Array] = {}
        for grid in self.grids:
            sums = weights[:, grid.positions].T @ grid.block(matrices)
            shape = len(sums), matrices.shape[1], *grid.values.shape[2:]
            result.update(zip(grid.positions, sums.reshape(shape), strict=True))
        return result
