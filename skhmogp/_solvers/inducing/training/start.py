"""Starting values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import shortest_path
from scipy.sparse.linalg import svds
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ...._model import placement
from ...._numerics.types import Array, Parameters
from ...._table.rows import Data
from .. import tuning
from ..inference import noise, terms
from ..inference.chunks import Chunk, outputs_of
from ..inference.model import Structure
from ..inference.parameters import declare
from ..inference.solution import Solution
from ..inference.statistics import statistics
from ..latent import Components
from .lbfgs import Result


def starting_values(model: Structure, data: Data, chunks: Sequence[Chunk]) -> Parameters:
    """The declared starts, and q(H) from the outputs' principal components."""
    declared, count = declare(model), data.rows.output.max() + 1
    params = declared.initial(count)
    weights = _ridge_weights(model, params, chunks)
    guess = _guess(
        weights, *principal_components(weights - weights.mean(axis=0), model.latent.dimension)
    )
    return declared.clipped(params | model.latent.start(guess))


def unfolded(model: Structure, linear: Result) -> Parameters:
    """Starting values for another latent kernel, from a fit with the linear one."""
    declared, features = declare(model), linear.model.latent.expectations(linear.params)
    params = declared.initial(len(features.psi1))
    # What the linear kernel left to the own terms is open again, so they start afresh.
    kept = terms.declare_shared(model) | noise.declare(model)
    params |= {name: linear.params[name] for name in kept}
    params |= model.latent.start(
        _guess(features.psi1, *_isomap(features.psi1, model.latent.dimension))
    )
    for level in range(len(model.shared)):
        # The rival has unit variance, so the input kernel's leading constant takes the gain.
        theta = params[f"shared_{level}"]
        params[f"shared_{level}"] = np.r_[theta[0] + np.log(features.psi0.mean()), theta[1:]]
    return declared.clipped(params)


def perturbed(model: Structure, params: Parameters, rng: np.random.Generator) -> Parameters:
    """Another start, for a restart."""
    declared = declare(model)
    shaken = {
        name: params[name] + tuning.RESTART_SPREAD * rng.normal(size=params[name].shape)
        for name, each in declared.items()
        if each.restarts
    }
    return declared.clipped(params | shaken)


def resumed(model: Structure, params: Parameters, earlier: Solution, outputs: Array) -> Parameters:
    """`params` with what an earlier fit learned. `outputs` has each one's code there, or −1."""
    declared, before = declare(model), declare(earlier.model)
    # A new output's principal components are in another frame, so it starts as typical.
    learned = before.select(before.with_new_outputs(earlier.params, 1), outputs)
    if model.noise != "shared" and earlier.model.noise != "shared":
        learned = noise.muted(earlier.model, learned, outputs < 0, tuning.QUIET_LOG_NOISE)[1]
    carried = {
        name: learned[name]
        for name, each in before.items()
        if name in declared and each.means_the_same_as(declared[name])
    }
    return declared.clipped(params | carried)


def _guess(values: Array, scores: Array, sizes: Array) -> Components:
    centre, total = values.mean(axis=0), np.sum(values**2) / len(values) + 1e-12
    landmarks = partial(placement.place, scores)
    return Components(scores, sizes**2 / total, centre @ centre / total, landmarks)


def _isomap(points: Array, dimension: int) -> tuple[Array, Array]:
    """Unroll a curved sheet by distances along a neighbour graph (Tenenbaum et al., 2000)."""
    distances, near = KDTree(points).query(points, k=min(tuning.ISOMAP_NEIGHBOURS, len(points)))
    layout = (distances.ravel() + 1e-9, near.ravel(), near.shape[1] * np.arange(len(points) + 1))
    landmarks = np.unique(np.linspace(0, len(points) - 1, tuning.ISOMAP_LANDMARKS).astype(int))
    along = shortest_path(csr_matrix(layout), directed=False, indices=landmarks).T
    squares = np.where(np.isfinite(along), along, 1.5 * cdist(points, points[landmarks])) ** 2
    squares -= squares.mean(axis=1, keepdims=True)
    return principal_components(squares - squares.mean(axis=0), dimension)


def _ridge_weights(model: Structure, params: Parameters, chunks: Sequence[Chunk]) -> Array:
    """(D, weights) each output's shared weights, fitted to that output alone."""
    alone, declared = replace(model, own=()), declare(model)
    weights = []
    for chunk in chunks:
        stats = statistics(
            alone, declared.select(params, chunk.outputs), replace(chunk, path="cells")
        )
        head = _ridge(stats.head_gram, stats.head_target)
        remaining = stats.block_target - np.einsum("drfg,dg->drf", stats.cross_gram, head)
        block = _ridge(stats.block_gram, remaining)
        weights.append(np.hstack([head, block.reshape(len(head), block[0].size)]))
    return np.concatenate(weights)[np.argsort(outputs_of(chunks))]


def _ridge(gram: Array, target: Array) -> Array:
    return np.linalg.solve(gram + np.eye(gram.shape[-1]), target[..., None])[..., 0]


def principal_components(values: Array, count: int) -> tuple[Array, Array]:
    """Scores of unit variance and their sizes; zeros where the rank runs out."""
    if min(values.shape) > max(500, 2 * count):
        left, sizes, _ = svds(values, count, v0=np.ones(min(values.shape)))
        left, sizes = left[:, ::-1], sizes[::-1]
    else:
        left, sizes, _ = np.linalg.svd(values, full_matrices=False)
    rank = min(count, np.sum(sizes > 1e-6 * sizes[0] + 1e-9))
    scores, spreads = np.zeros((len(values), count)), np.zeros(count)
    scores[:, :rank] = left[:, :rank] * np.sqrt(len(values))
    spreads[:rank] = sizes[:rank] / np.sqrt(len(values))
    return scores, spreads
