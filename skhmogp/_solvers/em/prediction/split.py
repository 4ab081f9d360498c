"""How little the rows say about which part of a shared curve is trend, and which is replica.

Many outputs pin down each replica's whole curve. The trend is still only as sure as a mean of so
many replicas. q(U) is independent between the head and the blocks, and misses that.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._model.terms.groupings import Batches
from ...._numerics.indexing import distinct_rows
from ...._numerics.linalg import transposed
from ...._numerics.types import Array
from ...._table.rows import Rows, design_keys
from ..model.basis import BLOCK, HEAD
from ..model.model import Model
from ..posterior.chunks import make_chunks
from ..posterior.own import OwnTerms

# Beyond this ratio of a dimension's variance to its rows' noise, the result stays as it is.
_SHARPEST = 1e3
# An output's level has at least this multiple of the variance of its replicas' mean.
_LOOSE = 20.0


def with_loose_levels(model: Model, rows: Rows) -> Model:
    """The model in which no output's centre passes for evidence on its trend's level.

    The centre includes the mean of the replicas' and batches' deviations. A prior that held the
    level near it would narrow the trend's band, the more so the fewer they are and the larger.
    """
    outputs, strays = np.arange(len(model.own.offsets)), np.zeros(len(model.own.offsets))
    own = model.own.of(outputs)
    variances = own + model.latent_variance.of(outputs) * model.shared_variances.sum(axis=0)
    is_curve = [term.grouping.level * (not term.shape.is_white) for term in model.terms]
    for level in np.unique(is_curve)[1:]:
        first = distinct_rows(np.column_stack([rows.output, rows.replica[:, level - 1]]))[0]
        strays += variances[:, is_curve == level].sum(axis=1) / np.bincount(rows.output[first])
    for term, variance in zip(model.terms, variances.T, strict=True):
        if isinstance(term.grouping, Batches):
            first = distinct_rows(np.column_stack([rows.output, term.grouping.units(rows)]))[0]
            strays += variance / np.bincount(rows.output[first])
    is_level = [term.floor * term.own > 0 for term in model.terms]
    offsets = model.own.offsets.copy()
    offsets[:, is_level] += np.log((_LOOSE * strays[:, None] / own[:, is_level]).clip(1))
    return replace(model, own=replace(model.own, offsets=offsets))


def split_covariance(model: Model, rows: Rows, squares: Array) -> Array:
    """(Q, size, size): what each dimension's covariance on the head lacks, given (D, Q) E[h²].

    It is the difference that the replicas' terms make, were the dimension observed directly.
    """
    basis, variances = model.basis, model.shared_variances
    head, is_white = basis.layers[HEAD], np.array([term.shape.is_white for term in model.terms])
    strays = np.ones(len(model.terms), dtype=bool)
    strays[[*head.terms]] = False
    if not variances[:, strays].any():
        return np.zeros((0, head.size, head.size))
    first, point = distinct_rows(design_keys(rows))
    points = rows.take(first)
    points.output[:] = 0
    (chunk,) = make_chunks(points, basis, 1)
    smooth = variances * ~(is_white & strays)
    result = np.zeros((len(variances), head.size, head.size))
    # The positions on one dimension can take in a share of those on another, of variance 1 / D.
    # So its trend may also have the others' shapes, and its replicas' mean can pass for those.
    trends = model.shared[HEAD].mean[0]
    # It may have those of the own trends too: deviations that each output has for itself in a few
    # replicas look like shared dimensions, and their mean has then gone there.
    further = trends @ trends.T / len(squares)
    further = further + model.matrices[HEAD].mixed(model.own.common[[*head.terms]])
    for covariance, own, total, weights in zip(result, smooth, variances, squares.T, strict=True):
        precision = np.bincount(point, model.sites.precision * weights[rows.output])
        precision = chunk.gather(precision.clip(max=_SHARPEST / (total.sum() + 1e-100)))[:1]
        priors = {
            name: model.matrices[name].mixed(own[[*layer.terms]])[layer.patterns[1]]
            for name, layer in basis.layers.items()
        }
        of_head, of_block = priors[HEAD] + further, priors[BLOCK][None, chunk.units[BLOCK]]
        blurred = precision / (1 + precision * (total - own).sum())
        loose = OwnTerms(chunk.head, chunk.block, blurred, of_head, of_block)
        tight = OwnTerms(chunk.head, chunk.block, precision, of_head, 0 * of_block)
        covariance += loose.inverse.head_covariance[0] - tight.inverse.head_covariance[0]
    sizes, vectors = np.linalg.eigh(result + transposed(result))
    return (vectors * sizes.clip(0)[:, None] / 2) @ transposed(vectors)
