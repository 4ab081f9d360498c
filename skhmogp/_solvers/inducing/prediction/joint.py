"""The joint covariance of predictions, across points, replicas and outputs."""

from __future__ import annotations

import numpy as np

from ...._numerics.indexing import members, same_code
from ...._numerics.types import Array
from ...._table.rows import Rows, level_codes
from ..inference.features import make_points
from .moments import CellPredictor


def joint_covariance(predictor: CellPredictor, rows: Rows) -> Array:
    """The (N, N) covariance of the curves at these rows: a sum of positive semi-definite parts."""
    cells = predictor.cells
    order = np.argsort(cells.cell_of(rows), kind="stable")
    rows = rows.take(order)
    model, codes = predictor.model, level_codes(rows)
    design = cells.design(rows)
    parts = [cells.condition(rows.take(piece), design.take(piece)) for piece in cells.pieces(rows)]
    _, outer, inner, unexplained = (np.concatenate(field) for field in zip(*parts, strict=True))
    shared = outer[:, predictor.cells.shared_columns]
    own_head = outer[:, cells.own_columns]
    blocks = predictor.seen_block(model.layout.block_of(rows))
    outputs, first, output = np.unique(rows.output, return_index=True, return_inverse=True)
    known = cells.output_of(rows)[first]
    params = cells.params_of(known)
    latent = model.latent.expectations(params)

    covariance = _through_weights(predictor, latent.psi1[output], shared, blocks, own_head, rows)
    between = model.latent.between(params)
    same_block = same_code(codes[:, model.layout.split])
    residual = _residual_shared(predictor, rows, design.outer, same_block)
    residual *= np.outer(unexplained, unexplained)
    residual *= between[np.ix_(output, output)]
    covariance += residual
    if not model.latent.is_exact:
        residual = between - latent.psi1 @ latent.psi1.T
        np.fill_diagonal(residual, latent.residual)
        covariance += residual[np.ix_(output, output)] * _products(
            shared, len(predictor.model.head), same_block
        )

    for number, mine in enumerate(members(output)):
        square = np.ix_(mine, mine)
        spread = latent.phi[number] - np.outer(latent.psi1[number], latent.psi1[number])
        part = _through_latent(predictor, spread, shared[mine], blocks[mine])
        part += (inner[mine] @ inner[mine].T) * same_block[square]
        if predictor.own_root(known[number]) is None:
            part += own_head[mine] @ predictor.own_covariance(known[number]) @ own_head[mine].T
        fine = cells.short_range_covariance(rows.take(mine))
        for level, kernel in enumerate(model.own):
            prior = kernel(params[f"own_{level}"], rows.x[mine], rows.x[mine])
            carried = design.own[level][mine] @ design.own[level][mine].T
            same = same_code(codes[mine, level])
            fine = fine + same * (np.exp(params["log_own"][number, level]) * prior - carried)
        covariance[square] += part + fine * np.outer(unexplained[mine], unexplained[mine])

    back = np.argsort(order)
    covariance = covariance[np.ix_(back, back)]
    covariance += covariance.T
    covariance *= 0.5
    return covariance


def _through_weights(
    predictor: CellPredictor,
    latent: Array,
    shared: Array,
    blocks: Array,
    own_head: Array | None = None,
    rows: Rows | None = None,
) -> Array:
    """The covariance that q(U) gives rows with the features ``latent ⊗ shared``."""
    weights = predictor.posterior.weights.covariance
    covariance = np.zeros((len(shared), len(shared)))
    groups, loadings = members(blocks), []
    for mine in groups:
        on_head, on_block = weights.loadings(
            latent[mine], shared[mine], len(predictor.model.head), blocks[mine[0]]
        )
        covariance[np.ix_(mine, mine)] = on_block @ on_block.T
        loadings.append(on_head)
    on_head = np.vstack(loadings)[np.argsort(np.concatenate(groups))]
    if own_head is not None and rows is not None:
        for mine in members(rows.output):
            root = predictor.own_root(rows.output[mine[0]])
            if root is not None:
                on_head[mine] += own_head[mine] @ root
    covariance += on_head @ on_head.T
    return covariance


def _through_latent(predictor: CellPredictor, spread: Array, shared: Array, blocks: Array) -> Array:
    """The covariance that the spread of φ(h) gives one output's rows."""
    means = np.empty((len(shared), len(spread)))
    for mine in members(blocks):
        means[mine] = shared[mine] @ predictor.shared_mean(blocks[mine[0]]).T
    covariance = means @ spread @ means.T
    values, vectors = np.linalg.eigh(spread)
    for direction in (vectors * np.sqrt(values.clip(0))).T:
        latent = np.broadcast_to(direction, means.shape)
        covariance += _through_weights(predictor, latent, shared, blocks)
    return covariance


def _products(shared: Array, n_head: int, same_block: Array) -> Array:
    head, block = shared[:, :n_head], shared[:, n_head:]
    products = block @ block.T
    products *= same_block
    products += head @ head.T
    return products


def _residual_shared(
    predictor: CellPredictor, rows: Rows, outer: Array, same_block: Array
) -> Array:
    """K − AAᵀ for the shared term's input kernel."""
    model, codes = predictor.model, level_codes(rows)
    residual = -_products(
        outer[:, predictor.cells.shared_columns], len(predictor.model.head), same_block
    )
    points = make_points(rows.x, codes)
    for level, kernel in enumerate(model.shared):
        prior = kernel(predictor.cells.params[f"shared_{level}"], points.x, points.x)
        residual += prior[np.ix_(points.x_index, points.x_index)] * same_code(codes[:, level])
    return residual
