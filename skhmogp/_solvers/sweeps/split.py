"""How little the rows say about which part of a shared curve is trend, and which is replica.

Many outputs pin down each replica's whole curve. The trend is still only as sure as a mean of so
many replicas. q(U) is independent between the head and the blocks, and misses that.
"""

from __future__ import annotations

import numpy as np

from ..._numerics.indexing import distinct_rows
from ..._numerics.linalg import transposed
from ..._numerics.types import Array
from ..._table.rows import Rows
from .basis import BLOCK, HEAD
from .chunks import make_chunks
from .model import Model
from .own import OwnTerms

# Beyond this ratio of a dimension's variance to its rows' noise, the result stays as it is.
_SHARPEST = 1e3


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
    design = np.column_stack([rows.replica, rows.x, rows.group, rows.covariate])
    first, point = distinct_rows(design)
    points = rows.take(first)
    points.output[:] = 0
    (chunk,) = make_chunks(points, basis, 1)
    smooth = variances * ~(is_white & strays)
    result = np.zeros((len(variances), head.size, head.size))
    for covariance, own, total, weights in zip(result, smooth, variances, squares.T, strict=True):
        precision = np.bincount(point, model.sites.precision * weights[rows.output])
        precision = chunk.gather(precision.clip(max=_SHARPEST / (total.sum() + 1e-100)))[:1]
        priors = {
            name: model.matrices[name].mixed(own[[*layer.terms]])[layer.patterns[1]]
            for name, layer in basis.layers.items()
        }
        of_head, of_block = priors[HEAD], priors[BLOCK][None, chunk.units[BLOCK]]
        blurred = precision / (1 + precision * (total - own).sum())
        loose = OwnTerms(chunk.head, chunk.block, blurred, of_head, of_block)
        tight = OwnTerms(chunk.head, chunk.block, precision, of_head, 0 * of_block)
        covariance += loose.inverse.head_covariance[0] - tight.inverse.head_covariance[0]
    sizes, vectors = np.linalg.eigh(result + transposed(result))
    return (vectors * sizes.clip(0)[:, None] / 2) @ transposed(vectors)
