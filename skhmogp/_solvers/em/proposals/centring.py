"""Give the trend the replicas' shapes, where their deviations all lean one way.

Where replicas differ most, as growth curves do at the start, their terms are cheap. They then
take a change that all replicas share, and the trend misses every one of them. The rows can't tell
the two apart, so this is a matter of the prior, as the loose levels are.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._model.terms.groupings import Grouping, Replicas
from ...._model.terms.shapes import Smooth
from ...._numerics.indexing import distinct_rows
from ...._numerics.types import Array
from ...._table.rows import Rows
from ..model.basis import BLOCK, HEAD, PADDING, make_basis
from ..model.model import Model
from ..prediction.means import fitted_means
from ..start import LOOSE
from .fit import Fit


def with_replicas_shapes(fit: Fit) -> Fit | None:
    run, model, rows = fit.run, fit.trained.model, fit.run.data.rows
    chosen = [
        index
        for index, term in enumerate(model.terms)
        if term.grouping == Replicas() and isinstance(term.shape, Smooth) and term.shared
    ]
    # A user's kernel says what the trend is like, and so does a period that spans the table.
    is_free = any(t.grouping == Grouping() and isinstance(t.shape, Smooth) for t in model.terms)
    if not (chosen and is_free) or model.wishart:
        return None
    means = fitted_means(fit.trained, rows, np.arange(len(rows)))
    # Deviations that are independent give a ratio of one at most.
    if _lean(rows, means.smooth - means.trend) < 2:
        return None
    # Only the shared curves: a loose trend of its own would hide what an output is like.
    loose = (replace(model.terms[j], grouping=Grouping(), own=0.0, looseness=LOOSE) for j in chosen)
    terms, index = (*model.terms, *loose), np.r_[np.arange(len(model.terms)), chosen]
    is_old, own = np.arange(len(terms)) < len(model.terms), model.own.take(index)
    model = replace(
        model,
        terms=terms,
        thetas=tuple(model.thetas[j] for j in index),
        basis=make_basis(rows, terms, model.sizes, model.basis.axis),
        shared_variances=model.shared_variances[:, index] * np.where(is_old, 1, LOOSE),
        own=replace(own, common=own.common * is_old),
    )
    model = _shifted(model)
    route = run.low_rank(model)
    trained = run.train(route, route.seed(model, fit.trained.latent_mean), learn=False)
    return Fit(run, replace(trained, converged=fit.trained.converged), -np.inf)


def _shifted(model: Model) -> Model:
    """With the mean of the shared deviations moved to the trend. Sweeps would take long over it."""
    if BLOCK not in model.shared or model.basis.split:
        return model
    layers, axis = model.basis.layers, model.basis.axis
    trend, of_trend = layers[HEAD].columns(Grouping())
    own, of_own = layers[BLOCK].columns(Replicas())
    head, block = (model.shared[name].mean.copy() for name in (HEAD, BLOCK))
    units, count = np.arange(len(block)), trend.codes.size
    at_trend = units, own.codes[:, :1].repeat(count, 1), trend.x.repeat(len(units), 0), axis
    weights = own.cover(*at_trend)[..., None] + 1e-9  # (units, m, 1)
    curves = replace(own, exact=False).features(*at_trend) @ block[:, of_own]
    mean = (weights * curves).sum(axis=0) / weights.sum(axis=0).clip(1)
    head[0, of_trend] += mean
    codes = np.where(own.codes == PADDING, -1, 0)
    block[:, of_own] -= replace(trend, exact=False).features(0 * units, codes, own.x, axis) @ mean
    moved = {HEAD: replace(model.shared[HEAD], mean=head)}
    moved[BLOCK] = replace(model.shared[BLOCK], mean=block)
    return replace(model, shared=model.shared | moved)


def _lean(rows: Rows, deviations: Array) -> float:
    """The analysis of variance's ratio for the mean deviation, where replicas share an input."""
    cell = distinct_rows(np.column_stack([rows.output, rows.x, rows.group]))[1]
    counts = np.bincount(cell)
    means, is_shared = np.bincount(cell, deviations) / counts, counts > 1
    if not is_shared.any():
        return 0.0
    within = np.sum((deviations - means[cell]) ** 2) / np.sum(counts - 1)
    return float(np.mean((counts * means**2)[is_shared]) / (within + 1e-100))
