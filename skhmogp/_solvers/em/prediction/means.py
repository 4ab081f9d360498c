"""A fit's posterior means at its own rows. With the positions known, they cost far less than
predictions do."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._numerics.types import Array
from ...._table.rows import Rows
from ..model.basis import BLOCK, HEAD, SAMPLE
from ..model.model import View
from ..posterior.chunks import Chunk, make_chunks
from ..posterior.own import dot
from ..training import Trained


@dataclass(frozen=True)
class Means:
    """The rows' curves without sample effects (`smooth`), those without replicas too (`trend`),
    and the outputs' (D, size) `weights` on the head."""

    smooth: Array
    trend: Array
    weights: Array


def fitted_means(trained: Trained, rows: Rows, index: Array) -> Means:
    """At `index`, which holds all of some outputs' rows."""
    model, head = trained.model, trained.model.basis.layers[HEAD]
    smooth, trend = np.zeros((2, len(rows)))
    weights, is_trend = np.zeros((len(trained.latent_mean), head.size)), np.zeros(head.size)
    for grid in head.grids:
        is_trend[head.columns(grid.grouping)[1]] = not grid.grouping.level
    for chunk in make_chunks(rows.take(index), model.basis, 1, None, BLOCK not in model.shared):
        chunk = replace(chunk, index=np.r_[index, -1][chunk.index])
        view = model.view(chunk)
        whole = _weights(chunk, view, trained.latent_mean[chunk.outputs])
        weights[chunk.outputs] = whole[HEAD][:, 0]
        of_head, of_block = (
            _without_white(trained, chunk, view, name, whole[name])[:, :, None] for name in whole
        )
        chunk.scatter(dot(chunk.head, of_head) + dot(chunk.block, of_block), smooth)
        chunk.scatter(dot(chunk.head, of_head * is_trend), trend)
    return Means(smooth[index], trend[index], weights)


def _weights(chunk: Chunk, view: View, positions: Array) -> dict[str, Array]:
    """(D, units, size) in the head and in the blocks: shared and own together."""
    shared = {
        name: (part.mean[chunk.units[name]] @ positions.T).transpose(2, 0, 1)
        for name, part in view.shared.items()
    }
    head, block = shared[HEAD], shared.get(BLOCK, np.zeros((1, 1, chunk.block.shape[-1])))
    left = view.values - dot(chunk.head, head[:, :, None]) - dot(chunk.block, block[:, :, None])
    if SAMPLE in shared:
        left -= shared[SAMPLE].ravel()[chunk.cells]
    own = view.own_terms(chunk)
    of_head, of_block = own.inverse.respond(left[..., None])
    of_block -= own.coupling @ of_head[:, None]
    return {HEAD: head + of_head[:, None, :, 0], BLOCK: block + of_block[..., 0]}


def _without_white(trained: Trained, chunk: Chunk, view: View, name: str, weights: Array) -> Array:
    """Less the share that the outputs' whole prior gives to the layer's sample effects."""
    model, matrices = trained.model, view.matrices[name]
    terms, result = [*model.basis.layers[name].terms], weights.copy()
    squares = trained.latent_mean[chunk.outputs] ** 2 + trained.latent_variance[chunk.outputs]
    variances = view.own[name] + squares @ model.shared_variances[:, terms]
    for position in (k for k, j in enumerate(terms) if model.terms[j].shape.is_white):
        grid = matrices.grid_of(position)
        prior = grid.mixed(variances)
        diagonal = np.einsum("duii->dui", prior)
        diagonal += 1e-10 * diagonal.max(axis=-1, keepdims=True) + 1e-30
        alpha = np.linalg.solve(prior, weights[..., grid.columns, None])
        white = variances[:, position, None, None] * (matrices[position] @ alpha)[..., 0]
        result[..., grid.columns] -= white
    return result
