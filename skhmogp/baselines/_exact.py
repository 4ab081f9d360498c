"""An exact Gaussian process with the hierarchical covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np
from scipy.linalg import lapack, solve_triangular

from .._numerics.autodiff import take, with_gradient
from .._numerics.linalg import cholesky
from .._numerics.types import Array, Parameters
from .._table.rows import Data, Rows
from ._nested import NestedCovariance
from ._search import free_log_variances, maximise


@with_gradient
def log_density(signal: Array, noise: Array, y: Array) -> tuple[float, Callable]:
    """log N(y | 0, K) for K = signal + diag(noise). Its gradient is ½ (ααᵀ − K⁻¹), α = K⁻¹y."""
    factor = cholesky(signal + np.diag(noise))
    weights = lapack.dpotrs(factor, y, lower=True)[0]

    def backward(cotangent: float) -> tuple[Array, Array]:
        inverse = lapack.dpotri(factor, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        gradient = np.outer(weights, weights) - inverse.T
        gradient *= 0.5 * cotangent
        return gradient, np.diag(gradient).copy()

    value = -0.5 * (y @ weights + len(y) * np.log(2 * np.pi)) - np.log(np.diag(factor)).sum()
    return value, backward


@dataclass(frozen=True)
class ExactGP:
    """`params` holds the kernels' values and a `log_noise` for each output."""

    covariance: NestedCovariance
    params: Parameters
    rows: Rows
    factor: Array  # (N, N) the Cholesky factor of the training rows' covariance
    white_y: Array  # (N,) y, divided by that factor

    def moments(self, rows: Rows) -> tuple[Array, Array]:
        cross = self.covariance.between(self.rows, rows)(self.params)
        white = solve_triangular(self.factor, cross, lower=True)
        variance = self.covariance.diagonal(self.params, rows) - np.sum(white**2, axis=0)
        noise = np.exp(self.params["log_noise"])
        noise = np.r_[noise, noise.mean()].take(rows.output, mode="clip")
        return self.white_y @ white, np.sqrt(variance.clip(0) + noise)


def fit_exact(data: Data, kernel: str, across_outputs: bool) -> ExactGP:
    """Maximise the marginal likelihood over the kernels and each output's noise."""
    rows = data.rows
    covariance = NestedCovariance.starting(kernel, rows, across_outputs)
    signal = covariance.between(rows, rows)

    def noise(params: Parameters) -> Array:
        return take(anp.exp(params["log_noise"]), rows.output)

    params = maximise(
        lambda params: log_density(signal(params), noise(params), data.y),
        covariance.free() | {"log_noise": free_log_variances(0.1, rows.output.max() + 1)},
        len(rows),
    )
    factor = cholesky(signal(params) + np.diag(noise(params)))
    return ExactGP(covariance, params, rows, factor, solve_triangular(factor, data.y, lower=True))


def exact_cost(rows: Rows) -> tuple[float, float]:
    """The operations and the peak number of elements of one step."""
    per_pair = (rows.replica.shape[1] + 2) * (5 + rows.x.shape[1]) + 6
    return float(len(rows)) ** 3, per_pair * float(len(rows)) ** 2
