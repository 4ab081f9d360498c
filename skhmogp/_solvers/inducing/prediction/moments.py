"""Predictive means and variances with q(H) integrated out, a piece of the rows at a time."""

from __future__ import annotations

import numpy as np

from ...._numerics.types import Array
from ...._table.rows import Rows
from ..inference.solution import ArrowCovariance, Solution
from .cells import Cells


class CellPredictor:
    """Joins a row's features (`Cells`) with the moments of its cell's θ."""

    def __init__(self, posterior: Solution) -> None:
        self.posterior, self.model, self.cells = posterior, posterior.model, Cells(posterior)
        self._n_head, self._n_own = len(self.model.head), self.model.own_head_size

    def moments(
        self, rows: Rows, with_variance: bool, depth: int | None = None
    ) -> tuple[Array, Array]:
        """The mean and variance of the curve, summed over the first `depth` levels."""
        mean, variance = np.empty(len(rows)), np.zeros(len(rows))
        for index in self.cells.pieces(rows):
            mean[index], variance[index] = self._piece(rows.take(index), with_variance, depth)
        return mean, variance

    def _piece(
        self, rows: Rows, with_variance: bool, depth: int | None
    ) -> tuple[Array, Array | float]:
        design = self.cells.design(rows, depth)
        offset, outer, inner, unexplained = self.cells.condition(rows, design)
        cells, starts, cell = np.unique(
            self.cells.cell_of(rows), return_index=True, return_inverse=True
        )
        blocks, outputs = np.divmod(cells, self.cells.n_outputs + 1)
        latent = self.model.latent.expectations(self.cells.params_of(outputs))
        weights = self._weight_means(outputs, blocks, latent.psi1)
        mean = offset + np.einsum("nk,nk->n", outer, weights[cell])
        if not with_variance:
            return mean, 0.0

        fine = design.residual
        if depth is None or depth >= self.model.layout.n_levels:
            fine = fine + self.cells.short_range_variance(rows)
        variance = np.sum(inner**2, axis=1) + fine * unexplained**2
        variance += latent.residual[cell] * np.sum(outer[:, self.cells.shared_columns] ** 2, axis=1)
        ends = np.r_[starts[1:], len(rows)]
        for block in np.unique(blocks):
            mine = blocks == block
            covariances = self._weight_covariances(
                outputs[mine], block, latent.psi1[mine], latent.phi[mine]
            )
            for start, end, covariance in zip(starts[mine], ends[mine], covariances, strict=True):
                part = outer[start:end]
                variance[start:end] += np.einsum("nk,nk->n", part @ covariance, part)
        return mean, variance.clip(0)

    def seen_block(self, block: Array | int) -> Array:
        """Any block will do for one never seen, since its block features are zero."""
        return np.minimum(block, self.model.layout.n_blocks - 1)

    def shared_mean(self, block: int) -> Array:
        """(H, Mg + Mf) the mean of the head's and one block's shared weights."""
        weights = self.posterior.weights
        return np.hstack([weights.head_mean, weights.block_mean[self.seen_block(block)]])

    def _weight_means(self, outputs: Array, blocks: Array, psi1: Array) -> Array:
        """(C, K) the mean of θ for each cell."""
        weights, seen = self.posterior.weights, outputs < self.cells.n_outputs
        own = self.posterior.own_heads.mean[outputs * seen] * seen[:, None]
        block = np.einsum("ch,chm->cm", psi1, weights.block_mean[self.seen_block(blocks)])
        return np.hstack([psi1 @ weights.head_mean, own, block])

    def own_root(self, output: int) -> Array | None:
        """(Mp, Z) the loading of an output's v' on ε, if the head's covariance holds it."""
        covariance = self.posterior.weights.covariance
        start = self.model.latent.n_features * self._n_head + output * self._n_own
        if not isinstance(covariance, ArrowCovariance) or start >= len(covariance.head_root):
            return None
        return covariance.head_root[start : start + self._n_own]

    def own_covariance(self, output: int) -> Array:
        """The covariance of an output's v', where `own_root` has none."""
        if output < self.cells.n_outputs:
            return self.posterior.own_heads.covariance[output]
        return np.eye(self._n_own)

    def _weight_covariances(self, outputs: Array, block: int, psi1: Array, phi: Array) -> Array:
        """(C, K, K) the covariance of θ for some outputs in one block."""
        covariance, mean = self.posterior.weights.covariance, self.shared_mean(block)
        block = int(self.seen_block(block))
        shared = covariance.contract(phi, self._n_head, block)
        shared += mean.T @ (phi - psi1[:, :, None] * psi1[:, None, :]) @ mean
        if not self._n_own:
            return shared
        result = np.zeros((len(outputs), self.cells.width, self.cells.width))
        result[:, self.cells.shared_columns[:, None], self.cells.shared_columns] = shared
        own, loadings = self.cells.own_columns, None
        for number, output in enumerate(outputs):
            root = self.own_root(output)
            if root is None:
                result[number, own, own] = self.own_covariance(output)
                continue
            if loadings is None:
                assert isinstance(covariance, ArrowCovariance)
                loadings = np.tensordot(
                    psi1, covariance.shared_root(len(mean), self._n_head, block), 1
                )
            cross = root @ loadings[number].T
            result[number, own, own] = root @ root.T
            result[number][own, self.cells.shared_columns] = cross
            result[number][self.cells.shared_columns, own] = cross.T
        return result
