"""What every latent kernel has: whitened features φ(h), with k_H(h, h') ≈ φ(h)·φ(h')."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import autograd.numpy as anp
import numpy as np

from ...._numerics.types import Array, Parameters
from ...._table.rows import ScalingError
from .. import tuning
from ..declaration import Parameter


class Expectations(NamedTuple):
    """The statistics ψ₀, Ψ₁ and Ψ₂ (here Φ) of Titsias and Lawrence (2010), for each output."""

    psi0: Array  # (D,) E k_H(h, h)
    psi1: Array  # (D, H) E φ(h)
    phi: Array  # (D, H, H) E φ(h) φ(h)ᵀ

    @property
    def residual(self) -> Array:
        """The Nyström residual: the variance of k_H that the features do not carry."""
        return self.psi0 - anp.sum(self.phi * np.eye(self.phi.shape[1]), axis=(1, 2))


class Request(NamedTuple):
    """What sizes a latent kernel. A size of None is its own to choose."""

    n_outputs: int
    dimension: int | None
    n_inducing: int | None
    few_inputs: bool
    output_effects: bool


class Components(NamedTuple):
    """A first guess at the outputs' positions, such as their principal components."""

    scores: Array  # (D, Q) of unit variance
    shares: Array  # (Q,) of the outputs' mean square
    mean_share: float  # what their mean takes of it
    landmarks: Callable[[int], Array]  # up to that many positions, spread among the scores


@dataclass(frozen=True)
class LatentKernel(ABC):
    """k_H, with a diagonal q(h). A new one needs `name`, `n_features` and `feature_moments`.

    Its fields are stored, so they are integers and booleans.
    """

    name: ClassVar[str]
    # Whether the features carry all of k_H, and leave no Nyström residual.
    is_exact: ClassVar[bool] = True

    dimension: int
    n_inducing: int = 0
    normalised: bool = False  # whether E k_H(h, h) is held at one under the prior

    @classmethod
    def sized(cls, request: Request) -> Self:
        return cls(request.dimension or tuning.RBF_DIMENSIONS)

    @property
    @abstractmethod
    def n_features(self) -> int: ...

    @abstractmethod
    def feature_moments(self, params: Parameters) -> Expectations:
        """The expectations before any normalisation, differentiable by autograd."""

    def kernel_parameters(self, n_weights: int, error: ScalingError) -> dict[str, Parameter]:
        """Its global parameters. Each feature has `n_weights` weights on the inputs."""
        return {}

    def position_parameters(self, n_weights: int) -> dict[str, Parameter]:
        """The local parameters of q(h), which start at the prior."""
        log_variance = log_variance_parameter((self.dimension,))
        return {"latent_mean": self._mean_parameter(), "latent_log_variance": log_variance}

    def start(self, guess: Components) -> Parameters:
        """The starting values that depend on the data."""
        log_variance = np.full(guess.scores.shape, np.log(tuning.LATENT_VARIANCE))
        return {"latent_mean": guess.scores, "latent_log_variance": log_variance}

    def covariance(self, params: Parameters) -> Array:
        """The (D, Q, Q) covariances of q(h)."""
        return anp.exp(params["latent_log_variance"])[:, :, None] * np.eye(self.dimension)

    def divergence(self, params: Parameters) -> float:
        """KL(q(H) ‖ N(0, I))."""
        return diagonal_divergence(params["latent_mean"], params["latent_log_variance"])

    def cross_moments(self, params: Parameters) -> Array:
        """E k_H(h_d, h_d') for d ≠ d', before any normalisation."""
        features = self.feature_moments(params).psi1
        return features @ features.T

    def features_in_use(self, params: Parameters) -> float:
        return self.n_features

    def dimensions_in_use(self, params: Parameters) -> int:
        return int(np.sum(self._use(params) > tuning.IDLE_SHARE))

    def tidied(self, params: Parameters, drop_idle: bool) -> tuple[Self, Parameters]:
        """A better point in closed form, given that q(U) follows any linear map of φ."""
        return self, params

    def after_clipping(self, before: Parameters, after: Parameters) -> Parameters:
        """`after`, with q adjusted for what new limits did to the values `before`."""
        return after

    def costly_sizes(self) -> dict[str, int]:
        """The estimator's parameters that set the number of features, with their values."""
        return {"latent_dim": self.dimension}

    def declare(self, n_weights: int, error: ScalingError) -> dict[str, Parameter]:
        both = self.position_parameters(n_weights) | self.kernel_parameters(n_weights, error)
        return {name: each._replace(meaning=self) for name, each in both.items()}

    def prior(self, count: int) -> Parameters:
        """The q(h) of `count` outputs about which nothing is known."""
        return {name: each.initial(count) for name, each in self.position_parameters(0).items()}

    def expectations(self, params: Parameters) -> Expectations:
        raw = self.feature_moments(params)
        if not self.normalised:
            return raw
        variance = self._prior_variance(params)
        return Expectations(raw.psi0 / variance, raw.psi1 / anp.sqrt(variance), raw.phi / variance)

    def between(self, params: Parameters) -> Array:
        """The (D, D) matrix E k_H(h_d, h_d')."""
        total = self.cross_moments(params)
        if self.normalised:
            total /= self._prior_variance(params)
        np.fill_diagonal(total, self.expectations(params).psi0)
        return total

    def _prior_variance(self, params: Parameters) -> Array:
        return self.feature_moments(params | self.prior(1)).psi0[0]

    def _use(self, params: Parameters) -> Array:
        """(Q,) the share of each dimension's prior variance that the data remove."""
        return np.mean(params["latent_mean"] ** 2, axis=0)

    def _mean_parameter(self) -> Parameter:
        return Parameter(
            (self.dimension,),
            local=True,
            roots=lambda params: (np.linalg.cholesky(self.covariance(params)), None),
            restarts=True,
        )


def log_variance_parameter(shape: tuple[int, ...]) -> Parameter:
    """The local log variances of a Gaussian q, whose Fisher information is ½."""
    return Parameter(shape, local=True, limits=tuning.LOG_LIMITS, curvature=lambda *_: 0.5)


def diagonal_divergence(mean: Array, log_variance: Array) -> float:
    return 0.5 * anp.sum(mean**2 + anp.exp(log_variance) - log_variance - 1)
