"""The features of new rows, with their cell's own effects taken out.

Given θ (see `solution`), a cell's own effects have a Gaussian posterior from that cell's
rows alone. That leaves a new row as ``offset + outer·θ + inner·ε`` with ε standard normal,
plus the kernels' Nyström residuals.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._numerics.indexing import rank_within, same_code
from ...._numerics.linalg import whitener
from ...._numerics.types import Array, Parameters
from ...._table.rows import Data, Rows, curve_columns, level_codes
from .. import tuning
from ..inference.features import features, make_points, spread
from ..inference.noise import output_noise
from ..inference.parameters import declare
from ..inference.solution import Solution
from . import short_range

# Array elements for one piece of the rows, and for the covariances of its cells.
PIECE_ELEMENTS = 2_000_000


class RowFeatures(NamedTuple):
    """The features of some rows."""

    outer: Array  # (N, K) those that multiply θ
    inner: Array  # (N, own block size) those of the cell's own effects
    residual: Array  # (N,) the Nyström residual
    own: list[Array]  # (N, M) for each level, with the output's amplitude

    def take(self, index: Array) -> RowFeatures:
        own = [each[index] for each in self.own]
        return RowFeatures(self.outer[index], self.inner[index], self.residual[index], own)


class Conditioned(NamedTuple):
    offset: Array
    outer: Array
    inner: Array
    unexplained: Array  # the share of the residual deviation that neighbours leave


class Cells:
    """A posterior's training rows by cell. Outputs never seen are one more, at the prior."""

    def __init__(self, posterior: Solution) -> None:
        self._posterior, self._model = posterior, posterior.model
        model = posterior.model
        self.n_outputs = len(posterior.params["latent_mean"])
        self._declared = declare(model)
        self.params = self._declared.with_new_outputs(posterior.params, 1)
        own_end = len(model.head) + model.own_head_size
        self.width = own_end + len(model.block)
        self.shared_columns = np.r_[: len(model.head), own_end : self.width]
        self.own_columns = slice(len(model.head), own_end)
        self._fitted_noise = output_noise(self.params)
        self._white_noise = np.r_[short_range.white_noise(posterior), self._fitted_noise[-1]]
        cells = self.cell_of(posterior.data.rows)
        self._order = np.argsort(cells, kind="stable")
        self._sorted_cells = cells[self._order]
        self._curves = curve_columns(posterior.data.rows)[0] if model.noise == "curve" else None

    def params_of(self, outputs: Array) -> Parameters:
        return self._declared.select(self.params, outputs)

    def output_of(self, rows: Rows) -> Array:
        return np.minimum(rows.output, self.n_outputs)

    def cell_of(self, rows: Rows) -> Array:
        return self._model.layout.block_of(rows) * (self.n_outputs + 1) + self.output_of(rows)

    def noise(self, rows: Rows) -> Array:
        """The white noise variance of each row."""
        return self._white_noise[self.output_of(rows)] * self._curve_factor(rows)

    def short_range_variance(self, rows: Rows) -> Array:
        """The part of each row's fitted noise that belongs to the curve."""
        excess = (self._fitted_noise - self._white_noise).clip(0)
        return excess[self.output_of(rows)] * self._curve_factor(rows)

    def short_range_covariance(self, rows: Rows) -> Array | float:
        """The covariance of that part between rows of one output."""
        deviation = np.sqrt(self.short_range_variance(rows))
        if self._posterior.short_range is None or not deviation.any():
            return 0.0
        curve = level_codes(rows)[:, -1]
        lengthscale = self._posterior.short_range.lengthscale[rows.output[0]]
        same_curve = np.outer(deviation, deviation) * same_code(curve)
        return same_curve * short_range.correlation(rows.x, rows.x, lengthscale)

    def pieces(self, rows: Rows) -> list[Array]:
        """Row numbers, sorted by cell, in runs whose arrays stay small."""
        cells = self.cell_of(rows)
        order = np.argsort(cells, kind="stable")
        cells = cells[order]
        width = self.width + self._model.own_block_size + tuning.NEIGHBOURS**2
        first = np.r_[True, cells[1:] != cells[:-1]]
        lengths = self._span(cells[first])[1] if self._model.own_block_size else 0
        load = np.full(len(rows), width)
        load[first] += self.width**2 + self._model.latent.n_features**2 + lengths * width
        return np.split(order, np.flatnonzero(np.diff(np.cumsum(load) // PIECE_ELEMENTS)) + 1)

    def design(self, rows: Rows, depth: int | None = None) -> RowFeatures:
        """Features of the first `depth` levels; the deeper ones must have no known unit."""
        layout = self._model.layout
        unit_index = layout.units_of(rows)
        basis = features(self._model, self.params, make_points(rows.x, unit_index), depth)
        outputs, output = np.unique(self.output_of(rows), return_inverse=True)
        params = self.params_of(outputs)
        residual = self._model.latent.expectations(params).psi0[output] * basis.shared_residual
        own = []
        if self._model.own:
            amplitude = np.exp(params["log_own"])[output]
            own = [np.sqrt(amplitude[:, [level]]) * each for level, each in enumerate(basis.own)]
            residual += np.sum(amplitude * basis.own_residual, axis=1)
        columns = [
            spread(each, unit_index[:, level], layout.n_units[level])
            for level, each in enumerate(own)
        ]
        outer = np.hstack([basis.head, *columns[: layout.split], basis.block])
        inner = np.hstack([np.zeros((len(rows), 0)), *columns[layout.split :]])
        return RowFeatures(outer, inner, residual.clip(0), own)

    def condition(self, rows: Rows, design: RowFeatures) -> Conditioned:
        """Take the own effects out of rows that are sorted by cell."""
        # A row is this line times (own weights, θ, −1).
        lines = np.column_stack([design.inner, design.outer, np.zeros(len(rows))])
        unexplained, size = np.ones(len(rows)), design.inner.shape[1]
        cells, starts = np.unique(self.cell_of(rows), return_index=True)
        if self._model.own:
            data, seen_lines, deviation, edges = self._training(cells)
            for number, mine in enumerate(map(slice, starts, np.r_[starts[1:], len(rows)])):
                seen = slice(edges[number], edges[number + 1])
                if seen.start == seen.stop:
                    continue
                if self._posterior.short_range:
                    self._krige(
                        rows.take(mine),
                        lines[mine],
                        unexplained[mine],
                        data.take(seen),
                        seen_lines[seen],
                    )
                _take_out(lines[mine], seen_lines[seen] / deviation[seen, None], size)
        outer = lines[:, size:-1]
        if self._model.own_head_size:
            regression = self._posterior.own_heads.regression
            for mine in map(slice, starts, np.r_[starts[1:], len(rows)]):
                if (output := rows.output[mine.start]) < self.n_outputs:
                    moved = outer[mine, self.own_columns] @ regression[output]
                    outer[mine, : self.own_columns.start] -= moved
        return Conditioned(-lines[:, -1], outer, lines[:, :size], unexplained)

    def _krige(
        self, rows: Rows, lines: Array, unexplained: Array, seen: Data, seen_lines: Array
    ) -> None:
        """Add the neighbours' weighted residuals to one cell's rows, in place."""
        fine, output = self._posterior.short_range, rows.output[0]
        if fine is None or not fine.variance[output]:
            return
        curve, seen_curve = level_codes(rows)[:, -1], level_codes(seen.rows)[:, -1]
        nugget = (self.noise(seen.rows) + seen.known_variance) / fine.variance[output]
        for code in np.intersect1d(curve, seen_curve):
            mine, theirs = curve == code, seen_curve == code
            weights, unexplained[mine] = short_range.kriging(
                rows.x[mine], seen.rows.x[theirs], nugget[theirs], fine.lengthscale[output]
            )
            lines[mine] -= weights @ seen_lines[theirs]

    def _span(self, cells: Array) -> tuple[Array, Array]:
        starts = np.searchsorted(self._sorted_cells, cells)
        return starts, np.searchsorted(self._sorted_cells, cells, side="right") - starts

    def _training(self, cells: Array) -> tuple[Data, Array, Array, Array]:
        """These cells' training rows, their lines, their noise as fitted, and the cells' edges."""
        starts, lengths = self._span(cells)
        cell = np.repeat(np.arange(len(cells)), lengths)
        data = self._posterior.data.take(self._order[starts[cell] + rank_within(cell)])
        edges = np.r_[0, np.cumsum(lengths)]
        if not len(cell):
            return data, data.y, data.y, edges
        design = self.design(data.rows)
        noise = self._fitted_noise[data.rows.output] * self._curve_factor(data.rows)
        noise += data.known_variance + np.bincount(cell, design.residual)[cell] / lengths[cell]
        return data, np.column_stack([design.inner, design.outer, data.y]), np.sqrt(noise), edges

    def _curve_factor(self, rows: Rows) -> Array | float:
        """Each row's noise over its output's: one, but for the seen curves of `noise="curve"`."""
        if self._curves is None:
            return 1.0
        (output, replica), codes = self._curves.T, level_codes(rows)[:, -1]
        base = max(codes.max(), replica.max()) + 1
        keys, wanted = output * base + replica, rows.output * base + codes
        found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        column = found - np.searchsorted(output, output[found])
        offsets = self.params["log_curve_noise"][output[found], column]
        return np.exp(offsets * (keys[found] == wanted))


def _take_out(lines: Array, seen: Array, size: int) -> None:
    """Condition the first `size` weights on the whitened lines `seen`, in place.

    With seen = [Q F], a line [q f] becomes [q R, f − q (I + QᵀQ)⁻¹QᵀF], where RRᵀ is that
    inverse. The smaller of QᵀQ and QQᵀ is factored.
    """
    own, rest = seen[:, :size], seen[:, size:]
    if len(seen) >= size:
        white = whitener(own.T @ own + np.eye(size))
        lines[:, :size] = lines[:, :size] @ white.T
        lines[:, size:] -= lines[:, :size] @ (white @ (own.T @ rest))
        return
    values, vectors = np.linalg.eigh(own @ own.T)
    roots, turned = np.sqrt(1 + values.clip(0)), vectors.T @ own
    overlap = lines[:, :size] @ turned.T
    lines[:, size:] -= (overlap / roots**2) @ (vectors.T @ rest)
    lines[:, :size] -= (overlap / (roots * (1 + roots))) @ turned
