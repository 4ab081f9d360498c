"""The linear latent kernel b² + Σ s_q² h_q h'_q, whose exact features are (b, s∘h)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import autograd.numpy as anp
import numpy as np

from ...._numerics.linalg import fixed_log_determinant, transposed
from ...._numerics.types import Array, Parameters
from ...._table.rows import ScalingError
from .. import tuning
from ..declaration import Parameter
from .base import Components, Expectations, LatentKernel, Request


@dataclass(frozen=True)
class Linear(LatentKernel):
    """Its q(h) has a full covariance, which has a closed form."""

    name = "linear"

    @classmethod
    def sized(cls, request: Request) -> Self:
        most = tuning.LINEAR_DIMENSIONS
        if request.few_inputs:
            supported = round(tuning.DIMENSIONS_PER_DECADE * np.log10(request.n_outputs))
            most = int(np.clip(supported, most, tuning.MAX_LINEAR_DIMENSIONS))
        return cls(request.dimension or min(most, request.n_outputs))

    @property
    def n_features(self) -> int:
        return 1 + self.dimension

    def feature_moments(self, params: Parameters) -> Expectations:
        return linear_expectations(params, self.covariance(params))

    def kernel_parameters(self, n_weights: int, error: ScalingError) -> dict[str, Parameter]:
        def of_bias(params: Parameters, counts: Array) -> float:
            return tuning.LATENT_STEP(min(counts.sum(), n_weights))

        def of_scales(params: Parameters, counts: Array) -> Array:
            # That of a dimension falling idle may take long steps.
            use = np.mean(params["latent_mean"] ** 2, axis=0).clip(tuning.IDLE_SHARE, 1)
            return tuning.AXIS_FIRMNESS * use * of_bias(params, counts) + 1

        logarithms = partial(Parameter, limits=tuning.LOG_LIMITS)
        return {
            "latent_log_bias": logarithms((1,), curvature=of_bias),
            "latent_log_scale": logarithms((self.dimension,), curvature=of_scales),
        }

    def position_parameters(self, n_weights: int) -> dict[str, Parameter]:
        def of_shift(params: Parameters, counts: Array) -> Array:
            # The bias's weights can make up for a shift, so only the priors resist it.
            ratios = np.exp(2 * (params["latent_log_scale"] - params["latent_log_bias"]))
            return len(counts) + 1 + ratios * min(counts.sum(), n_weights) / 2

        size = self.dimension
        return {
            "latent_mean": self._mean_parameter()._replace(shift_curvature=of_shift),
            "latent_covariance": Parameter(
                (size, size), partial(np.eye, size), local=True, best=_natural_step
            ),
        }

    def start(self, guess: Components) -> Parameters:
        covariance = tuning.LATENT_VARIANCE * self.prior(len(guess.scores))["latent_covariance"]
        return {"latent_mean": guess.scores, "latent_covariance": covariance} | linear_start(guess)

    def covariance(self, params: Parameters) -> Array:
        return params["latent_covariance"]

    def divergence(self, params: Parameters) -> float:
        """½ Σ_d [|μ_d|² + tr V_d − log|V_d| − Q]."""
        mean, covariance = params["latent_mean"], self.covariance(params)
        trace = anp.sum(covariance * np.eye(self.dimension))
        return 0.5 * (anp.sum(mean**2) + trace - fixed_log_determinant(covariance) - mean.size)

    def features_in_use(self, params: Parameters) -> float:
        return 1 + super()._use(params).clip(max=1).sum()

    def tidied(self, params: Parameters, drop_idle: bool) -> tuple[Self, Parameters]:
        params = _on_principal_axes(params)
        if not drop_idle:
            return self, params
        use = self._use(params)
        (kept,) = np.nonzero((use > tuning.IDLE_SHARE) | (np.arange(len(use)) == np.argmax(use)))
        return replace(self, dimension=len(kept)), params | {
            "latent_mean": params["latent_mean"][:, kept],
            "latent_covariance": params["latent_covariance"][:, kept][:, :, kept],
            "latent_log_scale": params["latent_log_scale"][kept],
        }

    def _use(self, params: Parameters) -> Array:
        # The two agree at the optimum, but the covariance gets there first.
        return np.minimum(super()._use(params), 1 - np.diag(self.covariance(params).mean(axis=0)))


def linear_start(guess: Components) -> Parameters:
    return {
        "latent_log_bias": 0.5 * np.log([guess.mean_share + tuning.MIN_SHARE]),
        "latent_log_scale": 0.5 * np.log(guess.shares + tuning.MIN_SHARE),
    }


def linear_expectations(params: Parameters, covariance: Array) -> Expectations:
    slopes = loading(params)
    identity = np.eye(len(slopes))
    psi1 = anp.exp(params["latent_log_bias"]) * identity[0] + params["latent_mean"] @ slopes.T
    phi = psi1[:, :, None] * psi1[:, None, :] + slopes @ covariance @ slopes.T
    return Expectations(anp.sum(phi * identity, axis=(1, 2)), psi1, phi)


def loading(params: Parameters) -> Array:
    """The (1 + Q, Q) derivative of the linear features in h."""
    scale = anp.exp(params["latent_log_scale"])
    return np.eye(1 + len(scale), len(scale), k=-1) * scale


def _natural_step(params: Parameters, gradient: Parameters) -> Parameters:
    return {"latent_covariance": _best_covariances(gradient["latent_covariance"])}


def _best_covariances(gradient: Array) -> Array:
    """The best covariances of q(h), from the gradient in them, which is −½ their inverse."""
    precision = -(gradient + transposed(gradient))
    try:
        np.linalg.cholesky(precision - 0.5 * np.eye(precision.shape[-1]))
    except np.linalg.LinAlgError:
        # The Nyström residual ties q(h) to the noise, which can pull it wider than the prior.
        values, vectors = np.linalg.eigh(precision)
        return (vectors / values.clip(0.5)[:, None, :]) @ transposed(vectors)
    covariance = np.linalg.inv(precision)
    return (covariance + transposed(covariance)) / 2


def _on_principal_axes(params: Parameters) -> Parameters:
    """The best axes and scales s for the present q(s∘h), largest first.

    A rotation of s∘h leaves the likelihood unchanged, so the prior alone pulls on it, too
    weakly for L-BFGS-B to follow. The divergence is least where the mean of E[hhᵀ] over the
    outputs is the identity.
    """
    mean, covariance = params["latent_mean"], params["latent_covariance"]
    root = np.linalg.cholesky(mean.T @ mean / len(mean) + covariance.mean(axis=0))
    # A root's singular values keep their precision where scales differ by many orders.
    _, scales, axes = np.linalg.svd(np.exp(params["latent_log_scale"])[:, None] * root)
    turn = np.linalg.solve(root.T, axes.T)
    turn *= np.sign(turn[np.abs(turn).argmax(axis=0), np.arange(len(turn))])
    return params | {
        "latent_mean": mean @ turn,
        "latent_covariance": turn.T @ covariance @ turn,
        "latent_log_scale": np.log(scales).clip(*tuning.LOG_LIMITS),
    }
