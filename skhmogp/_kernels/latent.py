"""Kernels on the latent positions h, and their expectations under a Gaussian q(h).

Each is written through H whitened features φ(h), with k_H(h, h') ≈ φ(h)·φ(h'). The linear
kernel b² + Σ s_q² h_q h'_q has the exact features (b, s∘h). The RBF kernel has unit
variance, and one feature for each inducing position. Their sum has both sets.

An RBF kernel gives all outputs one variance, which their estimated scales only roughly
have. With `has_gain`, output d's features are multiplied by 1 + τ u_d, where u_d ~ N(0, 1)
has a Gaussian q of its own and τ is learned.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np

from .._autodiff import join
from .._linalg import fixed_log_determinant, transposed, whiten
from .._rows import Array, Parameters

LATENT_KERNELS = ("linear", "rbf", "linear+rbf")
_JITTER = 1e-6


class Expectations(NamedTuple):
    psi0: Array  # (D,) E k_H(h, h)
    psi1: Array  # (D, H) E φ(h)
    phi: Array  # (D, H, H) E φ(h) φ(h)ᵀ

    @property
    def missed(self) -> Array:
        """The variance of k_H that the features do not carry."""
        return self.psi0 - anp.sum(self.phi * np.eye(self.phi.shape[1]), axis=(1, 2))


@dataclass(frozen=True)
class LatentKernel:
    """k_H. Its q(h) has a full covariance if it is linear, and a diagonal one otherwise."""

    kind: str
    dimension: int
    n_inducing: int
    has_gain: bool = False
    normalised: bool = False  # whether E k_H(h, h) is held at one under the prior

    @property
    def has_linear(self) -> bool:
        return self.kind != "rbf"

    @property
    def has_rbf(self) -> bool:
        return self.kind != "linear"

    @property
    def n_features(self) -> int:
        return self.has_linear * (1 + self.dimension) + self.has_rbf * self.n_inducing

    def covariance(self, params: Parameters) -> Array:
        """The (D, Q, Q) covariances of q(h)."""
        if self.has_rbf:
            return anp.exp(params["latent_log_variance"])[:, :, None] * np.eye(self.dimension)
        return params["latent_covariance"]

    def prior(self, count: int) -> Parameters:
        """The q(h) of `count` outputs about which nothing is known."""
        zeros = np.zeros((count, self.dimension))
        if self.has_rbf:
            gain = ("latent_gain_mean", "latent_gain_log_variance") if self.has_gain else ()
            result = {"latent_mean": zeros, "latent_log_variance": zeros.copy()}
            return result | {name: np.zeros(count) for name in gain}
        identity = np.tile(np.eye(self.dimension), (count, 1, 1))
        return {"latent_mean": zeros, "latent_covariance": identity}

    def divergence(self, params: Parameters) -> float:
        """KL(q(H) ‖ N(0, I)) = ½ Σ_d [|μ_d|² + tr V_d − log|V_d| − Q]."""
        mean, covariance = params["latent_mean"], self.covariance(params)
        if self.has_rbf:
            log_determinant = anp.sum(params["latent_log_variance"])
        else:
            log_determinant = fixed_log_determinant(covariance)
        trace = anp.sum(covariance * np.eye(self.dimension))
        total = anp.sum(mean**2) + trace - log_determinant - mean.size
        if self.has_gain:
            gain, log_variance = params["latent_gain_mean"], params["latent_gain_log_variance"]
            total = total + anp.sum(gain**2 + anp.exp(log_variance) - log_variance - 1)
        return 0.5 * total

    def expectations(self, params: Parameters) -> Expectations:
        raw = self._expectations(params)
        if not self.normalised:
            return raw
        variance = self._prior_variance(params)
        return Expectations(raw.psi0 / variance, raw.psi1 / anp.sqrt(variance), raw.phi / variance)

    def _prior_variance(self, params: Parameters) -> Array:
        return self._expectations(params | self.prior(1)).psi0[0]

    def _expectations(self, params: Parameters) -> Expectations:
        if self.kind == "linear":
            return self._linear(params)
        rbf, slope = _rbf(params)
        if self.has_gain:
            first, second = _gain_moments(params)
            rbf = Expectations(second, first[:, None] * rbf.psi1, second[:, None, None] * rbf.phi)
        if self.kind == "rbf":
            return rbf
        linear = self._linear(params)
        cross = linear.psi1[:, :, None] * rbf.psi1[:, None, :] + _loading(params) @ slope
        top = join(linear.phi, cross, axis=2)
        bottom = join(transposed(cross), rbf.phi, axis=2)
        psi1 = join(linear.psi1, rbf.psi1, axis=1)
        return Expectations(linear.psi0 + rbf.psi0, psi1, join(top, bottom, axis=1))

    def between(self, params: Parameters) -> Array:
        """The (D, D) matrix E k_H(h_d, h_d')."""
        total = np.zeros((len(params["latent_mean"]),) * 2)
        if self.has_rbf:
            total += 1
            squares = np.exp(2 * params["latent_log_lengthscale"])
            variances = np.exp(params["latent_log_variance"]).T
            for mean, variance, square in zip(
                params["latent_mean"].T, variances, squares, strict=True
            ):
                spread = square + variance[:, None] + variance
                total *= np.exp(-0.5 * (mean[:, None] - mean) ** 2 / spread)
                total *= np.sqrt(square / spread)
        if self.has_gain:
            total *= np.outer(*[_gain_moments(params)[0]] * 2)
        if self.has_linear:
            features = self._linear(params).psi1
            total += features @ features.T
        if self.normalised:
            total /= self._prior_variance(params)
        np.fill_diagonal(total, self.expectations(params).psi0)
        return total

    def _linear(self, params: Parameters) -> Expectations:
        loading = _loading(params)
        bias = anp.exp(params["latent_log_bias"]) * np.eye(1 + self.dimension)[0]
        psi1 = bias + params["latent_mean"] @ loading.T
        phi = psi1[:, :, None] * psi1[:, None, :] + loading @ self.covariance(params) @ loading.T
        return Expectations(anp.sum(phi * np.eye(1 + self.dimension), axis=(1, 2)), psi1, phi)


def _gain_moments(params: Parameters) -> tuple[Array, Array]:
    spread = anp.exp(params["latent_gain_log_spread"])
    mean = 1 + spread * params["latent_gain_mean"]
    return mean, mean**2 + spread**2 * anp.exp(params["latent_gain_log_variance"])


def _loading(params: Parameters) -> Array:
    """The (1 + Q, Q) derivative of the linear features in h."""
    scale = anp.exp(params["latent_log_scale"])
    return np.eye(1 + len(scale), len(scale), k=-1) * scale


def _rbf(params: Parameters) -> tuple[Expectations, Array]:
    """The RBF kernel's expectations, and the (D, Q, H) covariance of h with φ(h).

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
