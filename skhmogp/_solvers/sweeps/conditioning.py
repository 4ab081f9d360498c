"""Carry a fitted model over to another table."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._resources import one_blas_thread, steady_heap
from ..._rows import Array, Data
from ..settings import Settings
from ..workers import workers
from .basis import make_basis
from .chunks import make_chunks
from .model import Model
from .sites import Sites, first_sites, with_noise
from .start import no_curves
from .training import Trained, Trainer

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


def carried_over(trained: Trained, earlier: Array, data: Data) -> tuple[Model, Array]:
    """A model on the inducing inputs of `data`, without q(U), and its latent positions."""
    old = trained.model
    basis = make_basis(data.rows, old.terms, old.sizes, old.basis.axis)
    model = replace(old, basis=basis, shared=no_curves(basis, old.terms, old.n_dimensions))
    return for_outputs(model, earlier, data), trained.latent_mean[earlier] * (earlier >= 0)[:, None]


def condition(trained: Trained, data: Data, n_jobs: int | None) -> Trained:
    """Kernels and common variances stay, and so do the variances of known outputs."""
    codes = np.arange(data.rows.output.max() + 1)
    is_new = codes >= len(trained.latent_mean)
    with one_blas_thread(), steady_heap(), workers(n_jobs) as pool:
        model, positions = carried_over(trained, np.where(is_new, -1, codes), data)
        model = with_sites(model, data, slice(len(trained.model.sites.value)), trained.model.sites)
        chunks = list(make_chunks(data.rows, model.basis, model.n_dimensions))
        trainer = Trainer(data, chunks, pool, Settings.tol)
        result = trainer.train(*trainer.seed(model, positions), _MOST_SWEEPS, free=is_new)
    return replace(result, n_dimensions=trained.n_dimensions, widening=trained.widening)
