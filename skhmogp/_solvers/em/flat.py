"""Outputs that never vary, such as genes that were never counted.

They would teach the priors that nothing varies. So they have the last codes, and join a finished
fit of the others.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._model.likelihoods import have
from ..._numerics.indexing import n_distinct, varies
from ..._numerics.types import Array
from ..._table.rows import Data, design_keys
from .conditioning import for_outputs, resumed, with_sites
from .model.model import Model
from .pilot import Pilot
from .routes.choice import full_rank
from .run import Run
from .training import Trained, Trainer

# The most by which a log variance is lowered.
_FLATTEST = 25.0


def without_flat(data: Data) -> Data:
    """The rows up to the last output that varies, if they hold every sample of the table."""
    rows = data.rows
    (varying,) = np.nonzero(varies(rows.output, data.y, rows.output.max() + 1))
    count = np.searchsorted(rows.output, varying.max(initial=-1), side="right")
    if count in (0, len(rows)):
        return data
    keys = design_keys(rows)
    return data.take(slice(count)) if n_distinct(keys[:count]) == n_distinct(keys) else data


def with_flat(trained: Trained, data: Data, run: Run) -> Trained:
    """The fit of `without_flat`, with the rest of `data` too. No variance moves."""
    old, pool, tol, most = trained.model, run.pool, run.settings.tol, run.settings.max_iter
    codes, n_kept = np.arange(data.rows.output.max() + 1), len(old.sites.value)
    is_flat = codes >= len(trained.latent_mean)
    earlier, held = np.where(is_flat, -1, codes), np.zeros(len(codes), dtype=bool)
    model = replace(_flattened(for_outputs(old, earlier, data), is_flat, data), sites=old.sites)
    start = replace(
        trained, model=model, latent_mean=trained.latent_mean[earlier] * ~is_flat[:, None]
    )
    route, model = resumed(start, codes, data, pool, tol, n_kept)
    if model.wishart:  # each output stands alone, so sweeps can leave out the others
        flat = Pilot(data, codes[is_flat])
        trainer = Trainer(flat.part, full_rank(model, flat.part, pool), pool, tol)
        sites = trainer.train(flat.restrict(model), most, held[is_flat], finish=False).model.sites
        model, tol = with_sites(model, data, slice(n_kept, None), sites), np.inf
    whole = Trainer(data, route, pool, tol).train(model, most, held)
    # Bands are widened by the fitted values for each row, and flat rows inform none.
    objective = replace(
        trained.objective, n_fitted=trained.objective.n_fitted * len(data.y) / n_kept
    )
    return replace(whole, converged=trained.converged, objective=objective)


def _flattened(model: Model, is_flat: Array, data: Data) -> Model:
    """Flat outputs have next to no share in the shared curves, which they would draw to zero."""
    noise, own, scales, output = model.noise, model.own, model.latent_variance, data.rows.output
    # (outputs, 1): the rows beyond the first, and those of them that are measured values.
    ties, exact = (
        ((np.bincount(output, each) - 1).clip(0) * is_flat)[:, None]
        for each in (None, ~have("is_discrete", data.likelihood) & (data.rows.censored == 0))
    )
    # The mode of the log noise, given that many residuals of zero.
    less = (exact * noise.members * noise.pooled.spread**2 / 2).clip(max=_FLATTEST / 2)
    return replace(
        model,
        noise=replace(noise, pooled=replace(noise.pooled, offsets=noise.pooled.offsets - less)),
        own=replace(own, offsets=own.offsets - less.sum(axis=1, keepdims=True) * ~model.is_level),
        latent_variance=replace(scales, offsets=scales.offsets - ties.clip(max=_FLATTEST)),
    )
