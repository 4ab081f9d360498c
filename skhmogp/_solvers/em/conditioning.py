"""Carry a fitted model over to another table."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._numerics.indexing import varies
from ..._numerics.resources import one_blas_thread, steady_heap
from ..._numerics.types import Array
from ..._table.notices import warn
from ..._table.rows import Data
from ..settings import Settings
from ..workers import Workers, workers
from .memory import check_memory
from .model.basis import Basis, Sizes, make_basis
from .model.model import Model
from .posterior.sites import Sites, first_sites, with_noise
from .prediction.calibration import calibrate
from .proposals.residuals import Residuals, too_coarse
from .proposals.resolution import finer_sizes
from .routes.choice import full_rank, low_rank, suits_full_rank
from .start import no_curves
from .training import Route, Trained, Trainer

_MOST_SWEEPS = 50


def for_outputs(model: Model, earlier: Array, data: Data) -> Model:
    """The model for `data`, whose outputs have these codes in it, or −1 if they are new."""
    noise = model.noise.for_outputs(earlier, data)
    return replace(
        model,
        own=model.own.for_outputs(earlier),
        latent_variance=model.latent_variance.for_outputs(earlier),
        noise=noise,
        sites=first_sites(data, noise, model.basis.axis),
    )


def with_sites(model: Model, data: Data, index: Array | slice, known: Sites) -> Model:
    """Rows that have been seen before start from the sites they had."""
    value, precision = model.sites.value.copy(), model.sites.precision.copy()
    value[index], precision[index] = known.value, known.precision
    sites = with_noise(Sites(value, precision), data, model.noise, model.basis.axis)
    return replace(model, sites=sites)


def resumed(
    trained: Trained, earlier: Array, data: Data, pool: Workers, tol: float, n_kept: int = 0
) -> tuple[Route, Model]:
    """A route and a model from which to go on with `data`.

    The first `n_kept` rows are those of the earlier fit.
    """
    old = trained.model
    basis = make_basis(data.rows, old.terms, old.sizes, old.basis.axis)
    check_memory(data.rows, basis, old.n_dimensions, bool(old.wishart))
    model = replace(old, basis=basis, shared=no_curves(basis, old.terms, old.n_dimensions))
    model = for_outputs(model, earlier, data)
    if n_kept:
        model = with_sites(model, data, slice(n_kept), old.sites)
    if old.wishart and suits_full_rank(model, data, any_count=True):
        dense = full_rank(model, data, pool)
        curves = dense.space.joined(old.shared) if _has_same_grids(basis, old.basis) else None
        return dense, dense.seed(model, curves)
    route = low_rank(model, data, pool, tol)
    positions = trained.latent_mean[earlier] * (earlier >= 0)[:, None]
    return route, route.seed(replace(model, wishart=None), positions)


def _has_same_grids(new: Basis, old: Basis) -> bool:
    pairs = (
        pair
        for name, layer in new.layers.items()
        for pair in zip(layer.grids, old.layers[name].grids, strict=True)
    )
    return all(np.array_equal(a.x, b.x) and np.array_equal(a.codes, b.codes) for a, b in pairs)


def condition(trained: Trained, data: Data, n_jobs: int | None) -> Trained:
    """Kernels and common variances stay, and so do the variances of known outputs."""
    codes = np.arange(data.rows.output.max() + 1)
    n_kept, output = len(trained.model.sites.value), data.rows.output
    # An output that has never varied before knows no more of its variances than a new one.
    had_varied = varies(output[:n_kept], data.y[:n_kept], len(codes))
    is_new = (codes >= len(trained.latent_mean)) | (
        varies(output, data.y, len(codes)) & ~had_varied
    )
    earlier = np.where(is_new, -1, codes)
    model = trained.model
    with one_blas_thread(), steady_heap(), workers(n_jobs) as pool:
        sizes: Sizes | None = model.sizes
        while sizes:
            start = replace(trained, model=replace(model, sizes=sizes))
            route, first = resumed(start, earlier, data, pool, Settings.tol, n_kept)
            trainer = Trainer(data, route, pool, Settings.tol, first_new=n_kept)
            residuals = Residuals(trainer.train(first, _MOST_SWEEPS, is_new), data)
            sizes = finer_sizes(residuals)
        result = calibrate(residuals.trained, data, residuals.unresolved())
    for message in too_coarse(result) if not trained.unresolved.any() else ():
        warn(message)
    kept = {name: getattr(trained, name) for name in ("n_dimensions", "widening", "inputs")}
    return replace(result, **kept)
