"""Widen a finished fit's bands for what its posterior leaves out. No mean moves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._model.likelihoods import have
from ...._numerics.indexing import distinct_rows
from ...._numerics.linalg import transposed
from ...._numerics.types import Array
from ...._table.rows import Data, Rows, design_keys
from ..model.basis import BLOCK, HEAD
from ..model.model import Model
from ..posterior.chunks import make_chunks
from ..posterior.own import OwnTerms
from ..training import Trained

# Beyond this ratio of a dimension's variance to its rows' noise, the result stays as it is.
_SHARPEST = 1e3
# What any table has to learn: y's scale, the noise, and a variance and a lengthscale for both the
# trends and the replicas. And the fewest rows that count as left over.
_COMMON, _FEWEST_LEFT = 6, 2


def calibrate(trained: Trained, data: Data, unresolved: Array) -> Trained:
    """For the error in the fitted variances, for the number of replicas, and for the variance that
    the inducing inputs leave `unresolved`. Factors of the noise that stayed idle go."""
    model, factor = with_split(trained, data.rows), widening(data, trained.objective.n_fitted)
    factors = tuple(each for each in model.noise.factors if not each.is_idle)
    model = replace(model, noise=replace(model.noise, factors=factors))
    return replace(trained, model=model, widening=factor, unresolved=unresolved)


def widening(data: Data, own: float) -> float:
    """Akaike's final prediction error, (n + k) / (n − k) for k fitted values.

    It is taken to first order for the outputs' `own` variances, and in full for the common ones.
    Counts and yes/no values know their scale.
    """
    count, common = len(data.y), _COMMON * (not have("is_discrete", data.likelihood).all())
    return (1 + 2 * own / count) * (1 + 2 * common / max(count - common, _FEWEST_LEFT))


def with_split(trained: Trained, rows: Rows) -> Model:
    """Many outputs pin down each replica's whole curve. The trend is still only as sure as a mean
    of so many replicas. q(U) is independent between the head and the blocks, and misses that."""
    squares = trained.latent_mean**2 + trained.latent_variance
    return replace(trained.model, split=split_covariance(trained.model, rows, squares))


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
    points.spread[:] = np.sqrt(np.bincount(point, rows.spread**2) / np.bincount(point))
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
