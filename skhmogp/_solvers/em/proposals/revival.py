"""Bring back the sample effects that a fit has dropped before its noise was known."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...._numerics.indexing import distinct_rows
from ...._numerics.types import Array
from ...._table.rows import Data, sample_keys
from ..sizes import choose_dimensions
from ..start import leading_directions, no_curves
from ..training import Trained
from .fit import Fit

# A direction is worth another run if it holds this share of the residuals' variance, and this
# multiple of the most that chance gives.
_WORTH, _CLEAR, _MOST = 0.03, 1.25, 3


def revived(fit: Fit) -> Fit | None:
    """A run with the dimensions that the residuals still ask for."""
    run, trained, model = fit.run, fit.trained, fit.trained.model
    is_white = [term.shape.is_white for term in model.terms]
    width = sum(part.mean[..., 0].size for part in model.shared.values())
    room = choose_dimensions(len(model.own.offsets), width, run.settings) - model.n_dimensions
    # Where the full rank was tried, its spectrum has counted the dimensions.
    if run.is_full_rank(model) or not (room > 0 and any(is_white) and trained.converged):
        return None
    positions, sizes = missed_positions(trained, run.data)
    if not len(sizes):
        return None
    shares = np.where(is_white, 1.0, 1e-3 * model.shared_variances.any(axis=0))
    variances = np.r_[model.shared_variances, np.outer(sizes[:room], shares)]
    shared = no_curves(model.basis, model.terms, len(variances))
    model = replace(model, shared_variances=variances, shared=shared)
    route, positions = run.low_rank(model), np.hstack([trained.latent_mean, positions[:, :room]])
    return Fit(run, run.train(route, route.seed(model, positions)))


def missed_positions(trained: Trained, data: Data) -> tuple[Array, Array]:
    """The (D, k) positions along which residuals agree within samples, and their (k,) variances."""
    output, precision = data.rows.output, trained.model.sites.precision
    scores = trained.residuals * np.sqrt(precision)
    sample = distinct_rows(sample_keys(data.rows))[1]
    scores *= np.bincount(sample)[sample] > 1
    scores /= np.sqrt(np.bincount(output, scores**2)).clip(1e-100)[output]
    count = min(_MOST, output.max())
    # With random signs the residuals keep their sizes and places, and lose their agreement.
    signs = np.random.default_rng(0).choice([-1, 1], len(scores))
    (directions, sizes), (_, chance) = (
        leading_directions(sparse.csr_array((each, (output, sample))), count)
        for each in (scores, scores * signs)
    )
    n_outputs = len(directions)
    kept = (sizes > _CLEAR * chance[0]) & (sizes - chance[0] > _WORTH * n_outputs)
    noise = np.bincount(output) / np.bincount(output, precision).clip(1e-100)
    loadings = directions[:, kept] * np.sqrt(np.outer(noise, sizes[kept] - 1))
    variances = np.mean(loadings**2, axis=0)
    return loadings / np.sqrt(variances), variances
