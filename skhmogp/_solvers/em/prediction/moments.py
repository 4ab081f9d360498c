"""Means and variances of new rows."""

from __future__ import annotations

import numpy as np

from ...._numerics.linalg import transposed
from ...._numerics.types import Array
from ...._table.rows import Data
from ..model.basis import BLOCK, HEAD, SAMPLE
from ..posterior.outputs import Outputs
from ..posterior.own import by_block, dot, quadratic
from .queries import Piece, Query


class Loadings:
    """An output's posterior mean is linear in (h, 1). These are its weights' coefficients."""

    def __init__(self, outputs: Outputs) -> None:
        self.outputs = outputs
        own, shared = outputs.own, outputs.shared
        both = np.empty((*outputs.values.shape, outputs.curves.shape[-1] + 1))
        both[..., :-1], both[..., -1] = -outputs.curves, outputs.values
        self.head, block = own.inverse.respond(both)
        self.block = block - by_block(own.coupling, self.head)
        self.head[..., :-1] += shared[HEAD].mean[0]
        if BLOCK in shared:
            self.block[..., :-1] += shared[BLOCK].mean[outputs.chunk.units[BLOCK]]

    def of(self, piece: Piece, samples: Array | None) -> tuple[Array, Array]:
        """The (C, n) means, and their (C, n, Q) slopes in h."""
        both = piece.head @ self.head[piece.output]
        both += piece.block @ self.block[piece.output, piece.unit]
        slopes = both[..., :-1]
        if samples is not None:
            units = samples[piece.index]
            slopes += self.outputs.shared[SAMPLE].mean[units, 0] * (units >= 0)[..., None]
        return both[..., -1] + dot(slopes, self.outputs.latent.mean[piece.output, None]), slopes


def moments(query: Query, data: Data, with_variance: bool) -> tuple[Array, Array]:
    mean, variance = np.zeros((2, len(query.rows)))
    for outputs, mine in query.by_chunk(data):
        fill(mean, variance if with_variance else None, query, Loadings(outputs), mine)
    return mean, variance


def fill(mean: Array, variance: Array | None, query: Query, loads: Loadings, mine: Array) -> None:
    """Write the moments of the rows at `mine`, which belong to one chunk's outputs."""
    outputs, samples = loads.outputs, query.samples
    for piece in query.pieces(outputs, mine):
        mean[piece.index], slopes = loads.of(piece, samples)
        if variance is not None:
            spread = quadratic(slopes, outputs.latent.covariance[piece.output]) + piece.residual
            spread += _of_weights(outputs, piece)
            if (split := piece.split_covariance()) is not None:
                spread += quadratic(piece.head, split)
            if samples is not None:
                spread += _of_samples(outputs, piece, samples[piece.index])
            variance[piece.index] = spread.clip(0)


def _of_weights(outputs: Outputs, piece: Piece) -> Array:
    uncertainty, curve = outputs.uncertainty, (piece.output, piece.unit)
    head = piece.head - piece.block @ outputs.own.coupling[curve]
    variance = quadratic(head, uncertainty.head[piece.output]) + quadratic(
        piece.block, uncertainty.block[curve]
    )
    return variance - 2 * dot(piece.block @ uncertainty.cross[curve], head)


def _covariance_of_weights(outputs: Outputs, piece: Piece) -> Array:
    """(C, n, n), with `_of_weights` on the diagonal."""
    uncertainty, curve = outputs.uncertainty, (piece.output, piece.unit)
    head = piece.head - piece.block @ outputs.own.coupling[curve]
    cross = piece.block @ uncertainty.cross[curve] @ transposed(head)
    of_head = head @ uncertainty.head[piece.output] @ transposed(head)
    of_block = piece.block @ uncertainty.block[curve] @ transposed(piece.block)
    return of_head + of_block - cross - transposed(cross)


def _of_samples(outputs: Outputs, piece: Piece, units: Array) -> Array:
    """A seen sample's uncertainty, less what the output's own rows there have taken up of it."""
    chunk, layer = outputs.chunk, outputs.shared[SAMPLE]
    pairs = layer.pairs(outputs.latent.moments)[piece.output]
    uncertainty = np.einsum("cp,pcn->cn", pairs, layer.covariance[:, :, 0, 0][:, units])
    touched = chunk.units[SAMPLE]
    position = np.searchsorted(touched, units).clip(max=len(touched) - 1)
    cells, size = piece.output[:, None] * len(touched) + position, len(chunk.outputs) * len(touched)
    total, squares = (
        np.bincount(chunk.cells.ravel(), outputs.leverage.ravel() ** power, size)[cells]
        * (touched[position] == units)
        for power in (1, 2)
    )
    prior = piece.variances[:, [*piece.query.model.basis.layers[SAMPLE].terms]].sum(axis=1)
    return np.where(units >= 0, uncertainty * ((1 - total) ** 2 - squares), prior[:, None])


def trend_blocks(query: Query, data: Data, size: int) -> tuple[Array, Array]:
    """Means and covariances without sample effects, in each run of `size` rows of one curve."""
    count = len(query.rows) // size
    mean, covariance = np.zeros((count, size)), np.zeros((count, size, size))
    width = sum(query.model.basis.layers[name].size for name in (HEAD, BLOCK))
    batch = max(500_000 // (size + width) ** 2, 1)
    for outputs, mine in query.by_chunk(data):
        loadings, lines = Loadings(outputs), mine.reshape(-1, size)
        for start in range(0, len(lines), batch):
            piece = Piece(query, outputs, lines[start : start + batch])
            runs = piece.index[:, 0] // size
            mean[runs], slopes = loadings.of(piece, None)
            covariance[runs] = (
                slopes @ outputs.latent.covariance[piece.output] @ transposed(slopes)
                + _covariance_of_weights(outputs, piece)
                + piece.residual_covariance()
            )
            if (split := piece.split_covariance()) is not None:
                covariance[runs] += piece.head @ split @ transposed(piece.head)
    return mean, covariance
