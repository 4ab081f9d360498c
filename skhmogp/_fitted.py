"""A fitted model: a posterior, and what translates it to and from the user's table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ._inference.chunks import curve_columns
from ._inference.detail import white_noise
from ._inference.joint import joint_covariance
from ._inference.model import rank_within
from ._inference.posterior import Posterior
from ._inference.prediction import Predictor
from ._resources import one_blas_thread, require_memory
from ._rows import Array, Rows
from ._sklearn_kernels import named_to_sklearn, with_fitted_values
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

    def marginals(
        self, rows: Rows, with_std: bool, include_noise: bool, depth: int | None = None
    ) -> tuple[Array, Array]:
        """The mean and the standard deviation, in the user's units."""
        with one_blas_thread():
            predictor = Predictor(self.posterior)
            mean, variance = predictor.moments(rows, with_std, depth)
        if with_std and include_noise:
            variance += predictor.cells.noise(rows)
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
        model = self.posterior.model
        width = model.latent.n_features * (len(model.head) + len(model.block))
        width += len(self.posterior.weights.covariance.head_root) + extra_columns
        require_memory(
            8.0 * len(rows) * (_COVARIANCE_COPIES * len(rows) + 3 * width),
            f"The joint distribution of {len(rows):,} rows",
            "Pass fewer rows at a time, or lower n_samples."
            if extra_columns
            else "Pass fewer rows at a time, or use return_std=True, which has no such limit.",
        )
        with one_blas_thread():
            predictor = Predictor(self.posterior)
            covariance = joint_covariance(predictor, rows)
        noise = predictor.cells.noise(rows) if include_noise else 0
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
        covariance = posterior.model.latent.covariance(posterior.params)
        trend, *replicas = (self._kernel(level) for level in range(posterior.model.layout.n_levels))
        jacobian = np.log(self.scaling.of(posterior.data.rows.output)[1]).sum()
        return {
            "outputs_": self.codebook.output_labels[order],
            "replicas_": self.codebook.replica_labels[self.codebook.replica_order],
            "latent_mean_": posterior.params["latent_mean"][order],
            "latent_variance_": np.diagonal(covariance, axis1=1, axis2=2)[order],
            "noise_variance_": self._noise_variance()[order],
            "kernel_": trend,
            "replica_kernel_": replicas if len(replicas) > 1 else next(iter(replicas), None),
            "elbo_": float(posterior.bound - jacobian),
            "n_iter_": self.n_iter,
            "converged_": self.converged,
        }

    def _noise_variance(self) -> Array:
        params = self.posterior.params
        with np.errstate(over="ignore"):
            noise = white_noise(self.posterior) * self.scaling.scale[:-1] ** 2
        if self.posterior.model.noise != "curve":
            return noise
        output, replica = curve_columns(self.posterior.data.rows)[0].T
        table = np.tile(noise[:, None], replica.max() + 1)
        table[output, replica] *= np.exp(params["log_curve_noise"][output, rank_within(output)])
        return table[:, self.codebook.replica_order] if self.codebook.n_replicas else table

    def _kernel(self, level: int) -> Any:
        """A level's shared kernel, or its own kernel where the level shares nothing."""
        model, params = self.posterior.model, self.posterior.params
        if level < len(model.shared):
            kernel, theta = model.shared[level], params[f"shared_{level}"]
            gain = model.latent.expectations(params | model.latent.prior(1)).psi0[0]
        else:
            kernel, theta = model.own[level], params[f"own_{level}"]
            gain = np.exp(params["own_level"][level])
        template = self.kernels[min(level, 1)]
        if isinstance(template, str):
            unit = 1.0 if self.normalized else self.scaling.scale[0]
            with np.errstate(over="ignore"):  # y can be too large for its square to exist
                return named_to_sklearn(kernel, theta, gain * unit**2, self.codebook.x_scale)
        _, translation = kernel.split(theta)  # the first factor only converts units
        return with_fitted_values(template, *translation)


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise FloatingPointError(
            "A prediction overflowed. Check X for inputs far outside the training range, and "
            "bring y to more moderate units."
        )
    return values
