"""A fitted model: a posterior, and what translates it to and from the user's table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ._kernels.inputs import Kernel
from ._resources import one_blas_thread, require_memory
from ._rows import Array, Rows
from ._sklearn_kernels import named_to_sklearn, with_fitted_values, with_gain
from ._solvers.protocols import Posterior
from ._table import Codebook
from ._table.scaling import Scaling

# The (rows, rows) arrays that a joint covariance holds at its peak.
_COVARIANCE_COPIES = 8


@dataclass(frozen=True)
class Fitted:
    """`kernels` holds the `kernel` and `replica_kernel` parameters as they were at the fit."""

    codebook: Codebook
    scaling: Scaling
    posterior: Posterior
    kernels: tuple[Any, Any]
    normalized: bool
    n_iter: int
    converged: bool
    warnings: tuple[str, ...] = ()  # for the user, once; they are not stored

    def marginals(
        self, rows: Rows, with_std: bool, include_noise: bool, trend: bool = False
    ) -> tuple[Array, Array]:
        """The mean and the standard deviation, in the user's units."""
        with one_blas_thread():
            mean, variance = self.posterior.moments(rows, with_std, trend)
        if with_std and include_noise:
            variance = variance + self.posterior.noise(rows)
        centre, scale = self.scaling.of(rows.output)
        return _finite(centre + scale * mean), _finite(scale * np.sqrt(variance))

    def joint(self, rows: Rows, include_noise: bool) -> tuple[Array, Array]:
        """The mean and the covariance, in the user's units."""
        covariance = self._scaled_covariance(rows, include_noise)
        scale = self.scaling.of(rows.output)[1]
        covariance *= np.outer(scale, scale)
        return self.marginals(rows, False, False)[0], _finite(covariance)

    def sample(
        self, rows: Rows, count: int, generator: np.random.RandomState, include_noise: bool
    ) -> Array:
        """(rows, count) joint draws, in the user's units."""
        covariance = self._scaled_covariance(rows, include_noise, extra_columns=count)
        # Pivoting copes with the singular covariance of repeated rows without noise.
        factor, pivots, rank, _ = lapack.dpstrf(covariance, lower=True)
        root = np.tril(factor)[np.argsort(pivots), :rank]
        draws = root @ generator.standard_normal((rank, count))
        mean, scale = self.marginals(rows, False, False)[0], self.scaling.of(rows.output)[1]
        return mean[:, None] + scale[:, None] * draws

    def _scaled_covariance(self, rows: Rows, include_noise: bool, extra_columns: int = 0) -> Array:
        """The joint covariance, before the outputs' scales are put back."""
        width = self.posterior.covariance_width + extra_columns
        require_memory(
            8.0 * len(rows) * (_COVARIANCE_COPIES * len(rows) + 3 * width),
            f"The joint distribution of {len(rows):,} rows",
            "Pass fewer rows at a time, or lower n_samples."
            if extra_columns
            else "Pass fewer rows at a time, or use return_std=True, which has no such limit.",
        )
        with one_blas_thread():
            covariance = self.posterior.covariance(rows)
        noise = self.posterior.noise(rows) if include_noise else 0
        np.fill_diagonal(covariance, np.diag(covariance).clip(0) + noise)
        return _finite(covariance)

    def training_rows(self) -> tuple[Rows, Array]:
        """The rows that the model has seen, and their values in the user's units."""
        data = self.posterior.data
        centre, scale = self.scaling.of(data.rows.output)
        return data.rows, centre + scale * data.y

    def attributes(self) -> dict[str, Any]:
        """The estimator's public fitted attributes."""
        posterior, order = self.posterior, self.codebook.output_order
        latent_mean, latent_variance = posterior.latent()
        trend, *replicas = self.sklearn_kernels()
        jacobian = np.log(self.scaling.of(posterior.data.rows.output)[1]).sum()
        return {
            "outputs_": self.codebook.output_labels[order],
            "replicas_": self.codebook.replica_labels[self.codebook.replica_order],
            "latent_mean_": latent_mean[order],
            "latent_variance_": latent_variance[order],
            "noise_variance_": self._noise_variance()[order],
            "kernel_": trend,
            "replica_kernel_": replicas if len(replicas) > 1 else next(iter(replicas), None),
            "elbo_": float(posterior.bound - jacobian),
            "n_iter_": self.n_iter,
            "converged_": self.converged,
        }

    def sklearn_kernels(self) -> list[Any]:
        """Each level's fitted kernel, from the trend down, in the user's units."""
        return [
            self._sklearn_kernel(self.kernels[min(level, 1)], kernel, theta)
            for level, (kernel, theta) in enumerate(self.posterior.kernels())
        ]

    def _noise_variance(self) -> Array:
        with np.errstate(over="ignore"):
            noise = (self.posterior.noise_table().T * self.scaling.scale[:-1] ** 2).T
        by_replica = noise.ndim == 2 and self.codebook.n_replicas
        return noise[:, self.codebook.replica_order] if by_replica else noise

    def _sklearn_kernel(self, template: Any, kernel: Kernel, theta: Array) -> Any:
        if isinstance(template, str):
            unit = 1.0 if self.normalized else self.scaling.scale[0]
            with np.errstate(over="ignore"):  # y can be too large for its square to exist
                return named_to_sklearn(kernel, theta, unit**2, self.codebook.x_scale)
        # The first factor starts as the change of units, so what it has gained is the model's.
        _, translation = kernel.split(theta)
        fitted = with_fitted_values(template, *translation)
        return with_gain(fitted, np.exp(theta[0] - kernel.start[0]))


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise FloatingPointError(
            "A prediction overflowed. Check X for inputs far outside the training range, and "
            "bring y to more moderate units."
        )
    return values
