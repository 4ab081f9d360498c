"""The one number that a fit maximises. `docs/model.rst` derives it in these letters.

    F = the bound on log p(y | θ) + log p(θ)

θ is every variance, lengthscale and noise. For rows that are not Gaussian, expectation
propagation's approximation stands for the bound.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._table.rows import Data
from .model.model import Model
from .model.variances import TERM_PRIOR, crossed_log_prior
from .posterior.sites import Review


@dataclass(frozen=True)
class Objective:
    """F's two parts, and the effective number of outputs' variances that the rows determine."""

    bound: float
    log_prior: float
    n_fitted: float

    @property
    def value(self) -> float:
        return self.bound + self.log_prior


def objective(model: Model, data: Data, expected: Any, of_shared: float, rows: Review) -> Objective:
    """From the E step: the outputs' expectations, the shared curves' share, and the rows'."""
    is_learned = (model.own.common > 0) & ~model.is_level
    noise, own, scales = model.noise, model.own.take(is_learned), model.latent_variance
    noise_dof = noise.dof_of_outputs(data, rows.dof)  # (outputs, likelihoods)
    own_dof, scale_dof = expected.own_evidence[1][:, is_learned], expected.scale_evidence[1]
    log_prior = (
        noise.log_prior(noise_dof)
        + sum(factor.log_prior(rows.dof) for factor in noise.factors)
        + own.log_prior_along(noise.offsets, own_dof, TERM_PRIOR)
        + scales.log_prior(scale_dof)
        + crossed_log_prior(model.shared_variances[:, model.is_crossed])
        + _log_prior_of_shapes(model)
    )
    pools = (noise.pooled, noise_dof), (own, own_dof), (scales, scale_dof)
    n_fitted = sum(pool.known(dof).sum() for pool, dof in pools)
    n_fitted += sum(factor.known(rows.dof) for factor in noise.factors)
    return Objective(expected.bound + of_shared + rows.bound, log_prior, float(n_fitted))


def _log_prior_of_shapes(model: Model) -> float:
    total = 0.0
    for term, theta in zip(model.terms, model.thetas, strict=True):
        declared = term.shape.declare()
        total -= 0.5 * np.sum(((theta - declared.start) / declared.deviation) ** 2)
    return float(total)
