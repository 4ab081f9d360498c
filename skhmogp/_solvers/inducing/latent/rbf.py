"""The paper's RBF latent kernel, of unit variance, with a feature for each inducing position."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import autograd.numpy as anp
import numpy as np

from ...._numerics.autodiff import join
from ...._numerics.linalg import transposed, whiten
from ...._numerics.types import Array, Parameters
from ...._table.rows import ScalingError
from .. import tuning
from ..declaration import Parameter
from .base import (
    Components,
    Expectations,
    LatentKernel,
    Request,
    diagonal_divergence,
    log_variance_parameter,
)
from .linear import Linear, linear_expectations, linear_start, loading

_JITTER = 1e-6


@dataclass(frozen=True)
class _OnInducingPositions(LatentKernel):
    """What the kernels with an RBF part have in common."""

    is_exact = False

    def kernel_parameters(self, n_weights: int, error: ScalingError) -> dict[str, Parameter]:
        return {
            "latent_log_lengthscale": Parameter(
                (self.dimension,),
                np.log(tuning.LATENT_LENGTHSCALE),
                limits=tuning.LOG_LIMITS,
                curvature=lambda *_: n_weights * self.n_features / 2,
            ),
            "latent_inducing": Parameter(
                (self.n_inducing, self.dimension), curvature=lambda *_: float(n_weights)
            ),
        }

    def start(self, guess: Components) -> Parameters:
        placed = guess.landmarks(self.n_inducing)
        spare = np.random.default_rng(0).normal(
            size=(self.n_inducing - len(placed), self.dimension)
        )
        return super().start(guess) | {"latent_inducing": np.vstack([placed, spare])}

    def cross_moments(self, params: Parameters) -> Array:
        total = np.ones((len(params["latent_mean"]),) * 2)
        squares = np.exp(2 * params["latent_log_lengthscale"])
        variances = np.exp(params["latent_log_variance"]).T
        for mean, variance, square in zip(params["latent_mean"].T, variances, squares, strict=True):
            spread = square + variance[:, None] + variance
            total *= np.exp(-0.5 * (mean[:, None] - mean) ** 2 / spread)
            total *= np.sqrt(square / spread)
        return total

    def costly_sizes(self) -> dict[str, int]:
        return {"n_inducing_latent": self.n_inducing}


@dataclass(frozen=True)
class RBF(_OnInducingPositions):
    """It gives all outputs one variance, which their estimated scales only roughly have.

    With `has_gain`, output d's features are multiplied by 1 + τ u_d, where u_d ~ N(0, 1) has a
    Gaussian q of its own and τ is learned. The bound would set τ too low, because the scaling
    has made these very rows look alike, so the scales' standard error is its floor.
    """

    name = "rbf"

    has_gain: bool = False

    @classmethod
    def sized(cls, request: Request) -> Self:
        dimension = request.dimension or tuning.RBF_DIMENSIONS
        return cls(dimension, _n_positions(request, dimension), has_gain=request.output_effects)

    @property
    def n_features(self) -> int:
        return self.n_inducing

    def feature_moments(self, params: Parameters) -> Expectations:
        rbf = rbf_expectations(params)[0]
        if not self.has_gain:
            return rbf
        first, second = _gain_moments(params)
        return Expectations(second, first[:, None] * rbf.psi1, second[:, None, None] * rbf.phi)

    def kernel_parameters(self, n_weights: int, error: ScalingError) -> dict[str, Parameter]:
        declared = super().kernel_parameters(n_weights, error)
        if self.has_gain:
            lower, upper = tuning.LOG_LIMITS
            declared["latent_gain_log_spread"] = Parameter(
                (1,),
                np.log(tuning.GAIN_SPREAD),
                limits=(min(np.log(error.scale), upper) if error.scale else lower, upper),
                curvature=lambda params, counts: float(len(counts)),
            )
        return declared

    def position_parameters(self, n_weights: int) -> dict[str, Parameter]:
        declared = super().position_parameters(n_weights)
        if self.has_gain:
            declared["latent_gain_mean"] = Parameter((), local=True, curvature=_gain_curvature)
            declared["latent_gain_log_variance"] = log_variance_parameter(())
        return declared

    def start(self, guess: Components) -> Parameters:
        narrow = {"latent_gain_log_variance": np.full(len(guess.scores), -1.0)}
        return super().start(guess) | (narrow if self.has_gain else {})

    def divergence(self, params: Parameters) -> float:
        total = super().divergence(params)
        if not self.has_gain:
            return total
        mean, log_variance = params["latent_gain_mean"], params["latent_gain_log_variance"]
        return total + diagonal_divergence(mean, log_variance)

    def cross_moments(self, params: Parameters) -> Array:
        total = super().cross_moments(params)
        if self.has_gain:
            total *= np.outer(*[_gain_moments(params)[0]] * 2)
        return total

    def after_clipping(self, before: Parameters, after: Parameters) -> Parameters:
        """The same gains, under a prior that may have become wider."""
        if not self.has_gain:
            return after
        growth = after["latent_gain_log_spread"] - before["latent_gain_log_spread"]
        log_variance = before["latent_gain_log_variance"] - 2 * growth
        return after | {
            "latent_gain_mean": before["latent_gain_mean"] * np.exp(-growth),
            "latent_gain_log_variance": log_variance.clip(*tuning.LOG_LIMITS),
        }


@dataclass(frozen=True)
class LinearPlusRBF(_OnInducingPositions):
    """It has the linear kernel's features, and then the RBF kernel's."""

    name = "linear+rbf"

    @classmethod
    def sized(cls, request: Request) -> Self:
        dimension = request.dimension or min(request.n_outputs, tuning.SUM_DIMENSIONS)
        return cls(dimension, _n_positions(request, dimension))

    @property
    def n_features(self) -> int:
        return 1 + self.dimension + self.n_inducing

    def feature_moments(self, params: Parameters) -> Expectations:
        rbf, slope = rbf_expectations(params)
        linear = linear_expectations(params, self.covariance(params))
        cross = linear.psi1[:, :, None] * rbf.psi1[:, None, :] + loading(params) @ slope
        top = join(linear.phi, cross, axis=2)
        bottom = join(transposed(cross), rbf.phi, axis=2)
        psi1 = join(linear.psi1, rbf.psi1, axis=1)
        return Expectations(linear.psi0 + rbf.psi0, psi1, join(top, bottom, axis=1))

    def kernel_parameters(self, n_weights: int, error: ScalingError) -> dict[str, Parameter]:
        linear = Linear(self.dimension).kernel_parameters(n_weights, error)
        return linear | super().kernel_parameters(n_weights, error)

    def start(self, guess: Components) -> Parameters:
        return super().start(guess) | linear_start(guess)

    def cross_moments(self, params: Parameters) -> Array:
        features = linear_expectations(params, self.covariance(params)).psi1
        return super().cross_moments(params) + features @ features.T

    def costly_sizes(self) -> dict[str, int]:
        return super().costly_sizes() | {"latent_dim": self.dimension}


def _n_positions(request: Request, dimension: int) -> int:
    if request.n_inducing:
        return min(request.n_inducing, request.n_outputs + tuning.SPARE_POSITIONS)
    count = min(tuning.POSITIONS_PER_DIMENSION * dimension, tuning.MAX_POSITIONS)
    return min(count, max(request.n_outputs, 2))


def _gain_curvature(params: Parameters, counts: Array) -> Array:
    spread = np.exp(params["latent_gain_log_spread"])
    return np.maximum(np.exp(-params["latent_gain_log_variance"]), 1 + spread**2 * counts)


def _gain_moments(params: Parameters) -> tuple[Array, Array]:
    spread = anp.exp(params["latent_gain_log_spread"])
    mean = 1 + spread * params["latent_gain_mean"]
    return mean, mean**2 + spread**2 * anp.exp(params["latent_gain_log_variance"])


def rbf_expectations(params: Parameters) -> tuple[Expectations, Array]:
    """The RBF kernel's expectations, and the (D, Q, H) covariance of h with φ(h).

    These are the Ψ statistics of Titsias and Lawrence (2010), whitened.
    In units of the lengthscales, for q(h) = N(μ, diag v) and z̄ = (z + z') / 2:

        E k(h, z)           = Π (1 + v)^−½  exp(−(μ − z)² / (2 + 2v))
        E k(h, z) k(h, z')  = Π (1 + 2v)^−½ exp(−(z − z')² / 4 − (μ − z̄)² / (1 + 2v))
    """
    lengthscale = anp.exp(params["latent_log_lengthscale"])
    mean = params["latent_mean"] / lengthscale  # (D, Q)
    variance = anp.exp(params["latent_log_variance"]) / lengthscale**2  # (D, Q)
    inducing = params["latent_inducing"] / lengthscale  # (H, Q)
    count, dimension = inducing.shape
    distances = anp.sum((inducing[:, None] - inducing[None]) ** 2, axis=2)  # (H, H)
    white = whiten(anp.exp(-0.5 * distances), jitter=_JITTER)

    offsets = inducing.T - mean[:, :, None]  # (D, Q, H)
    widened = (1 + variance)[:, :, None]
    first = anp.exp(-0.5 * anp.sum(offsets**2 / widened + anp.log(widened), axis=1))  # (D, H)
    slope = first[:, None, :] * offsets * (lengthscale * variance)[:, :, None] / widened

    midpoints = 0.5 * (inducing[:, None] + inducing[None]).reshape(count * count, dimension)
    weight = 1 / (1 + 2 * variance)
    exponent = (
        anp.sum(0.5 * anp.log(weight) - weight * mean**2, axis=1)[:, None]
        + (2 * weight * mean) @ midpoints.T
        - weight @ (midpoints**2).T
    )
    second = anp.exp(exponent.reshape(len(mean), count, count) - 0.25 * distances)
    expectations = Expectations(np.ones(len(mean)), first @ white.T, white @ second @ white.T)
    return expectations, slope @ white.T
