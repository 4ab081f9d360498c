"""Give a trend of their own to the few outputs whose signal has passed for noise.

Where most outputs are flat, the common variance of own trends falls to almost nothing. No step
leads up from there, however plain an output's signal is.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._model.likelihoods import have
from ...._model.terms.shapes import Cyclic, Given, Smooth
from ..posterior.sites import with_noise
from .fit import Fit

# Neighbouring residuals must be correlated by so much, and so many deviations beyond what chance
# gives the most extreme output.
_CORRELATED, _BEYOND = 0.3, 1.0


def with_rare_trends(fit: Fit) -> Fit | None:
    run, model, rows = fit.run, fit.trained.model, fit.run.data.rows
    is_curve = [isinstance(t.shape, Smooth | Cyclic | Given) for t in model.terms]
    chosen = (model.own.common > 0) & is_curve & [not t.grouping.level for t in model.terms]
    counts, precision = np.bincount(rows.output), model.sites.precision
    if len(counts) < 2 or not (chosen.any() and fit.trained.converged):
        return None
    order = np.lexsort([*rows.x.T, *rows.group.T, rows.output])
    output, scores = rows.output[order], (fit.trained.residuals * np.sqrt(precision))[order]
    products = scores[1:] * scores[:-1] * (output[1:] == output[:-1])
    sums, squares = np.bincount(output[1:], products, len(counts)), np.bincount(output, scores**2)
    correlation = (sums / squares.clip(1e-100)).clip(max=0.9)
    least = np.maximum((np.sqrt(2 * np.log(len(counts))) + _BEYOND) / np.sqrt(counts), _CORRELATED)
    is_lost = correlation > least
    if not 0 < is_lost.mean() < 0.5:  # what most outputs miss is a matter of resolution
        return None
    lost = is_lost * sums / np.bincount(rows.output, precision).clip(1e-100) / chosen.sum()
    own = model.own.of(np.arange(len(counts))).clip(1e-100)
    offsets = model.own.offsets + np.log1p(np.outer(lost, chosen) / own)
    is_lost &= ~have("is_discrete", model.noise.codes) & (not model.noise.is_shared)
    pooled = model.noise.pooled
    falls = np.log1p(-correlation * is_lost)[:, None] * model.noise.members
    noise = replace(model.noise, pooled=replace(pooled, offsets=pooled.offsets + falls))
    model = replace(model, own=replace(model.own, offsets=offsets), noise=noise)
    model = replace(model, sites=with_noise(model.sites, run.data, noise, model.basis.axis))
    return Fit(run, run.again(model))
