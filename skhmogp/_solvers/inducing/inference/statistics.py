"""What each output contributes to a bound, with its own effects and noise eliminated."""

from __future__ import annotations

from typing import NamedTuple

import autograd.numpy as anp
import numpy as np

from ...._numerics.autodiff import cut, join, sum_into, take
from ...._numerics.linalg import eliminate, gram, invert, scale_rows, transposed, woodbury
from ...._numerics.types import Array, Parameters
from ..latent import Expectations
from .chunks import Bucket, Chunk
from .features import Features, features, spread
from .model import Structure
from .noise import output_noise
from .patterns import pattern_grams

_ALL = slice(None)


class Statistics(NamedTuple):
    """Products FᵀΣ⁻¹F and FᵀΣ⁻¹y of the head (g), own head (p) and block (f) features.

    Σ is a cell's own effects plus noise. An output's own head weights v enter as
    v' = v + T θ_g, where θ_g is the shared term's head weights for that output, and T the
    `regression` of the shared head's features on the own head's. That leaves v' uncoupled from
    θ_g, and the g terms as Schur complements.

    With `common` inputs, `block_gram` has one row for all outputs and `latent.phi` holds
    each output's noise precision as a factor.
    """

    latent: Expectations
    constant: float  # the terms that no shared or own-head weight enters
    head_gram: Array  # (D, Mg, Mg)
    head_target: Array  # (D, Mg)
    block_gram: Array  # (D, R, Mf, Mf)
    block_target: Array  # (D, R, Mf)
    cross_gram: Array  # (D, R, Mf, Mg)
    own_precision: Array  # (D, Mp, Mp) with the prior's identity
    own_covariance: Array  # (D, Mp, Mp) its inverse
    own_log_determinant: float
    own_target: Array  # (D, Mp)
    own_cross: Array  # (D, R, Mf, Mp)
    regression: Array  # (D, Mp, Mg)
    common: bool = False


def statistics(model: Structure, params: Parameters, chunk: Chunk) -> Statistics:
    """The statistics of a chunk, from the parameters of its outputs."""
    latent = model.latent.expectations(params)
    basis = features(model, params, chunk.points)
    if chunk.path == "common":
        return _common_statistics(params, chunk, latent, basis)

    parts = [_cell_grams(model, params, chunk, bucket, latent, basis) for bucket in chunk.buckets]
    grams = parts[0][0] if len(parts) == 1 else join(*(part[0] for part in parts), axis=0)
    constant = sum(part[1] for part in parts) - 0.5 * anp.sum(cut(grams, (_ALL, -1, -1)))
    count, n_blocks = len(chunk.outputs), model.layout.n_blocks
    output = np.concatenate([bucket.output for bucket in chunk.buckets])
    cell = output * n_blocks + np.concatenate([bucket.block for bucket in chunk.buckets])

    n_head = len(model.head) + model.own_head_size
    g, p, f = slice(len(model.head)), slice(len(model.head), n_head), slice(n_head, -1)
    if not len(model.block):
        by_block = np.zeros((count, n_blocks, 0, grams.shape[2]))
    else:
        by_block = cut(grams, (_ALL, f))
        if not np.array_equal(cell, np.arange(count * n_blocks)):
            by_block = sum_into(by_block, cell, count * n_blocks)
        by_block = by_block.reshape(count, n_blocks, len(model.block), grams.shape[2])
    if n_head:
        by_output = sum_into(cut(grams, (_ALL, slice(n_head))), output, count)
    else:
        by_output = np.zeros((count, 0, grams.shape[2]))

    def part(source: Array, *index: slice | int) -> Array:
        values = cut(source, (..., *index))
        return values if values.size else np.zeros(values.shape)  # empty parts need no tape

    own_precision = part(by_output, p, p) + np.eye(model.own_head_size)
    own_covariance, own_log_determinant = invert(own_precision)
    own_head, own_target = part(by_output, p, g), part(by_output, p, -1)
    regression = own_covariance @ own_head
    head_gram = part(by_output, g, g) - transposed(own_head) @ regression
    block_gram, own_cross = part(by_block, f), part(by_block, p)
    if not model.latent.is_exact:
        traces = _trace(head_gram) + anp.sum(_trace(block_gram), axis=1)
        constant = constant - 0.5 * anp.sum(latent.residual * traces)
    return Statistics(
        latent=latent,
        constant=constant,
        head_gram=head_gram,
        head_target=part(by_output, g, -1) - anp.sum(own_target[:, :, None] * regression, axis=1),
        block_gram=block_gram,
        block_target=part(by_block, -1),
        cross_gram=part(by_block, g) - own_cross @ regression[:, None],
        own_precision=own_precision,
        own_covariance=own_covariance,
        own_log_determinant=own_log_determinant,
        own_target=own_target,
        own_cross=own_cross,
        regression=regression,
    )


def _trace(matrices: Array) -> Array:
    diagonal = np.arange(matrices.shape[-1])
    return anp.sum(cut(matrices, (..., diagonal, diagonal)), axis=-1)


def cell_noise(
    model: Structure, params: Parameters, bucket: Bucket, latent: Expectations, basis: Features
) -> tuple[Array, float]:
    """The (C, n) noise variances, one for padding, and the sum of −½ log 2π and the trace term.

    The Nyström residual enters the paper's model through the trace term of Titsias (2009). With
    own effects a cell's mean of it counts as noise instead: the trace term favours long
    lengthscales so strongly that dense curves lose their shared signal.
    """
    noise = take(output_noise(params), bucket.output)[:, None]
    if model.noise == "curve":
        offsets = params["log_curve_noise"]
        index = bucket.output[:, None] * offsets.shape[1] + bucket.curve
        noise = noise * anp.exp(take(offsets.ravel(), index))
    noise = noise + bucket.known_variance
    constant = -0.5 * np.log(2 * np.pi) * bucket.present.sum()
    psi0 = take(latent.psi0, bucket.output)[:, None]
    if model.own:
        share = (bucket.present / bucket.present.sum(axis=1, keepdims=True))[:, None, :]
        residual = join(basis.shared_residual[:, None], basis.own_residual, axis=1)
        sizes = join(psi0, take(anp.exp(params["log_own"]), bucket.output), axis=1)
        noise = noise + (share @ take(residual, bucket.point) @ sizes[:, :, None]).reshape(-1, 1)
    else:
        residual = psi0 * take(basis.shared_residual, bucket.point)
        constant = constant - 0.5 * anp.sum(bucket.present * residual / noise)
    return noise * bucket.present + ~bucket.present, constant


def _cell_grams(
    model: Structure,
    params: Parameters,
    chunk: Chunk,
    bucket: Bucket,
    latent: Expectations,
    basis: Features,
) -> tuple[Array, float]:
    """[F y]ᵀ Σ⁻¹ [F y] for each cell, and the sum of −½ log|2πΣ| and the trace term."""
    split, n_units = model.layout.split, model.layout.n_units
    length = bucket.y.shape[1]
    noise, constant = cell_noise(model, params, bucket, latent, basis)
    if model.own and not prefers_dense(length, model.own_block_size) and bucket.patterns:
        grams, log_determinant = pattern_grams(model, params, chunk, bucket, basis, noise)
        return grams, constant - 0.5 * log_determinant
    own, unit_index = [], chunk.points.unit_index[bucket.point]
    if model.own:
        size = take(anp.exp(0.5 * params["log_own"]), bucket.output)[:, None, :]  # (C, 1, levels)
        own = [
            take(values, bucket.point) * cut(size, (..., [level]))
            for level, values in enumerate(basis.own)
        ]

    def own_columns(levels: range) -> list[Array]:
        return [
            spread(own[level], unit_index[..., level], n_units[level]) for level in levels if own
        ]

    columns = [
        *([take(basis.head, bucket.point)] if len(model.head) else []),
        *own_columns(range(split)),
        *([take(basis.block, bucket.point)] if len(model.block) else []),
        bucket.y[:, :, None],
    ]
    inner = range(split, len(n_units))
    if own and prefers_dense(length, model.own_block_size):
        covariance = noise[:, :, None] * np.eye(length)
        for level in inner:
            term = gram(transposed(own[level]))
            if n_units[level] > 1:
                term = term * (unit_index[:, :, None, level] == unit_index[:, None, :, level])
            covariance = covariance + term
        grams, log_determinant = eliminate(covariance, join(*columns, axis=2))
        return grams, constant - 0.5 * log_determinant

    # Woodbury's identity: no matrix of the rows is formed.
    whitening = noise[:, :, None] ** -0.5
    whitened = scale_rows(join(*columns, axis=2), whitening)
    constant = constant - 0.5 * anp.sum(anp.log(noise))
    if not own:
        return gram(whitened), constant
    low_rank = scale_rows(join(*own_columns(inner), axis=2), whitening)
    grams, log_determinant = woodbury(low_rank, whitened)
    return grams, constant - 0.5 * log_determinant


def prefers_dense(n_rows: int | Array, n_weights: int) -> bool | Array:
    """Whether a cell's covariance is cheaper to factor than its weights' precision."""
    return n_rows <= 1.5 * n_weights


def _common_statistics(
    params: Parameters, chunk: Chunk, latent: Expectations, basis: Features
) -> Statistics:
    """The paper's first bound: one AᵀA serves every output."""
    (bucket,) = chunk.buckets
    (count, length), width = bucket.y.shape, basis.block.shape[1]
    block = take(basis.block, bucket.point[0])  # (n, Mf)
    precision = 1 / output_noise(params)  # (D,)
    residual = latent.psi0 * anp.sum(take(basis.shared_residual, bucket.point[0]))
    residual = residual + latent.residual * anp.sum(block**2)
    constant = 0.5 * anp.sum(
        length * anp.log(precision / (2 * np.pi)) - precision * (np.sum(bucket.y**2, 1) + residual)
    )
    empty = np.zeros((count, 0, 0))
    return Statistics(
        latent=latent._replace(phi=latent.phi * precision[:, None, None]),
        constant=constant,
        head_gram=empty,
        head_target=np.zeros((count, 0)),
        block_gram=gram(block)[None, None],
        block_target=(precision[:, None] * (bucket.y @ block))[:, None],
        cross_gram=np.zeros((count, 1, width, 0)),
        own_precision=empty,
        own_covariance=empty,
        own_log_determinant=0.0,
        own_target=np.zeros((count, 0)),
        own_cross=np.zeros((count, 1, width, 0)),
        regression=empty,
        common=True,
    )
