"""Follow precise values below the noise's usual floor, as far as rounding allows."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..model.model import Model
from ..model.noise import LEAST_NOISE
from ..posterior.sites import exact_rows
from .fit import Fit

# The lower floor, the sweeps that a run on it may take, and by how much its variances may grow.
_FLOOR, _SWEEPS, _RUNAWAY = 1e-6, 100, 10.0


def lower_noise(fit: Fit) -> Fit | None:
    model, settings = fit.trained.model, fit.run.settings
    is_floored = model.noise.pooled.common[model.noise.columns].min() < 2 * LEAST_NOISE
    if model.wishart or not (
        is_floored and exact_rows(fit.run.data).all() and fit.trained.converged
    ):
        return None
    run = replace(fit.run, settings=replace(settings, max_iter=min(settings.max_iter, _SWEEPS)))
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        new = run.train(run.low_rank(model), model, least_noise=_FLOOR)
        # Variances that run away are how rounding shows, and the objective then means nothing.
        if new.converged and _largest_variance(new.model) < _RUNAWAY * _largest_variance(model):
            return Fit(fit.run, new)
    return None


def _largest_variance(model: Model) -> float:
    is_learned = [not term.floor for term in model.terms]
    own = model.own.of(np.arange(len(model.own.offsets)))[:, is_learned]
    return max(own.max(), model.shared_variances.max())
