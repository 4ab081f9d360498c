"""Widen the prior of curves far from all others, where they have passed for noise."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._model.likelihoods import have
from ..model.far import far_curves, lasting_squares
from ..prediction.means import fitted_means
from .fit import Fit


def with_far_curves(fit: Fit) -> Fit | None:
    run, model, rows = fit.run, fit.trained.model, fit.run.data.rows
    kinds = {factor.kind for factor in model.noise.factors}
    if not model.has_deviations or kinds.isdisjoint({"replica", "sample"}):
        return None
    means = fitted_means(fit.trained, rows, np.arange(len(rows)))
    deviations, residuals = means.smooth - means.trend, fit.trained.residuals
    usual = np.bincount(rows.output, deviations**2) / np.bincount(rows.output)
    usual = np.sqrt(usual + model.noise.of_outputs() + 1e-100)[rows.output]
    far = far_curves(
        rows, (deviations + residuals) / usual * ~have("is_discrete", run.data.likelihood)
    )
    first, left = lasting_squares(rows, residuals / usual)
    # A run is worth making if a whole usual deviation has been left in such a curve's residuals.
    if not (far and far.of(rows.take(first[left > 1])).any()):
        return None
    model = replace(model, far=far)
    run = replace(run, data=replace(run.data, rows=model.with_spread(rows)))
    return Fit(run, run.again(run.low_rank(model).seed(model, fit.trained.latent_mean)))
