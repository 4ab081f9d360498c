"""A fitted model: a posterior, and what translates it to and from the user's table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._model.kernels.inputs import Kernel
from .._model.kernels.scikit_learn import named_to_sklearn, with_fitted_values, with_gain
from .._model.likelihoods import Belief, Learned, Likelihoods, by_likelihood
from .._numerics.resources import one_blas_thread, require_memory
from .._numerics.types import Array
from .._solvers import SOLVERS, population
from .._solvers.protocols import Posterior, Trace
from .._table import Codebook, Table
from .._table.levels import Level
from .._table.rows import Data, Rows, stack_rows, trend_only
from .._table.scaling import Scaling
from .._table.scoring import standard_units
from .ceilings import capped_variance
from .links import exposure_offset, is_discrete, log_jacobian, user_values
from .predictive import Predictive, finite

# The (rows, rows) arrays that a joint covariance holds at its peak.
_COVARIANCE_COPIES = 8
# The entries that `likelihood_params_` has under any likelihood.
_ALWAYS_REPORTED = ("dispersion", "degrees_of_freedom")


@dataclass(frozen=True)
class Fitted:
    """Attributes
    ----------
    kernels
        The `kernel` and `replica_kernel` parameters as they were at the fit.
    periods
        For each input, its period in the units of `Rows.x`, or None.
    warnings
        All that the fit gave, or None if it is of a format version that did not keep them.
    highest
        The `highest_rates` of counts, or None for a format version whose means had no ceiling.
    """

    codebook: Codebook
    scaling: Scaling
    likelihoods: Likelihoods
    posterior: Posterior
    kernels: tuple[Any, Any]
    normalized: bool
    n_iter: int
    converged: bool
    periods: tuple[float | None, ...]
    warnings: tuple[str, ...] | None = ()
    trace: Trace = ()
    highest: Array | None = None

    def predictive(
        self,
        rows: Rows,
        with_variance: bool = True,
        trend: bool = False,
        known: Array | None = None,
    ) -> Predictive:
        """`known` is the rows' known variance. The mean behind a link needs the variance too."""
        with_variance = with_variance or not self.likelihoods.have("is_linear", rows.output).all()
        with one_blas_thread():
            return self._predictive(
                rows, *self.posterior.moments(rows, with_variance, trend), known
            )

    def marginals(
        self, rows: Rows, with_std: bool, include_noise: bool, trend: bool = False
    ) -> tuple[Array, Array]:
        """The mean and the standard deviation, in the user's units."""
        predictive = self.predictive(rows, with_std, trend)
        std = predictive.deviation(include_noise) if with_std else np.zeros(len(rows))
        return predictive.mean(), std

    def joint(
        self, rows: Rows, known: Array | None, n_samples: int = 0
    ) -> tuple[Predictive, Array]:
        """With the correlation of the rows' curves, on the link's scale."""
        width = self.posterior.covariance_width + n_samples
        require_memory(
            8.0 * len(rows) * (_COVARIANCE_COPIES * len(rows) + 3 * width),
            f"The joint distribution of {len(rows):,} rows",
            "Pass fewer rows at a time, or lower n_samples."
            if n_samples
            else "Pass fewer rows at a time, or use return_std=True, which has no such limit.",
        )
        with one_blas_thread():
            covariance = finite(self.posterior.covariance(rows))
        predictive = self.predictive(rows, known=known)
        deviation = np.sqrt(np.diag(covariance).clip(np.finfo(float).tiny))
        covariance /= deviation
        covariance /= deviation[:, None]
        np.fill_diagonal(covariance, 1.0)
        return predictive, ((covariance + covariance.T) / 2).clip(-1, 1)

    def belief(self, rows: Rows, mean: Array, variance: Array | float = 0.0) -> Belief:
        """The fitted noise and likelihoods' parameters, around any curve on the link's scale."""
        scale = np.where(is_discrete(rows, self.likelihoods), 1.0, self.scaling.of(rows.output)[1])
        noise = self.posterior.noise(rows, self.likelihoods.of(rows.output)) * scale**2
        zeros, learned = np.zeros(len(rows)), self.posterior.learned
        return Belief(mean, variance + zeros, noise, zeros, rows.exposure, rows.output, learned)

    def link_trend(self, rows: Rows, with_variance: bool = True) -> tuple[Array, Array]:
        """The trend's mean and variance on the link's scale. A group of −1 is left out."""
        with one_blas_thread():
            mean, variance = self.posterior.moments(trend_only(rows), with_variance, True)
        centre, scale = self.scaling.of(rows.output)
        return finite(centre + scale * mean), finite(scale**2 * variance)

    def link_difference(self, first: Rows, second: Rows) -> tuple[Array, Array]:
        """The mean and variance of the first rows' trend minus the second's."""
        order = np.arange(2 * len(first)).reshape(2, -1).T.ravel()
        mean, covariance = self._trend_blocks(stack_rows([first, second]).take(order), 2)
        contrast = np.array([1.0, -1.0])
        return mean @ contrast, (covariance @ contrast @ contrast).clip(0)

    def _trend_blocks(self, rows: Rows, size: int) -> tuple[Array, Array]:
        with one_blas_thread():
            mean, covariance = self.posterior.trend_blocks(trend_only(rows), size)
        centre, scale = self.scaling.of(rows.output[::size, None])
        return finite(centre + scale * mean), finite(covariance * scale[..., None] ** 2)

    def _predictive(
        self, rows: Rows, mean: Array, variance: Array, known: Array | None
    ) -> Predictive:
        codes, (centre, scale) = self.likelihoods.of(rows.output), self.scaling.of(rows.output)
        noise = self.posterior.noise(rows, codes)
        linear = self.likelihoods.have("is_linear", rows.output)
        origin, unit = np.where(linear, centre, 0.0), np.where(linear, scale, 1.0)
        gain = scale / unit
        noise = noise * np.where(self.likelihoods.have("is_discrete", rows.output), 1.0, gain**2)
        known = np.zeros(len(rows)) if known is None else known / unit / unit
        mean = centre - origin + gain * finite(mean) + exposure_offset(rows, self.likelihoods)
        variance, learned = gain**2 * finite(variance), self.posterior.learned
        belief = Belief(mean, variance, noise, known, rows.exposure, rows.output, learned)
        is_count = self.likelihoods.have("is_count", rows.output)
        if self.highest is None or not is_count.any():
            return Predictive(codes, belief, origin, unit)
        is_count &= rows.output < len(self.highest)  # nothing limits an output never seen
        highest = self.highest.take(rows.output, mode="clip") + np.log(rows.exposure)
        capped = capped_variance(mean, variance, highest)
        return Predictive(codes, belief, origin, unit, np.where(is_count, capped, variance))

    def training_rows(self) -> tuple[Rows, Array]:
        """The rows that the model has seen, and their values in the user's units."""
        data = self.posterior.data
        return data.rows, user_values(data, self.scaling, self.likelihoods)

    @cached_property
    def standard_units(self) -> Scaling:
        """Each output's training mean and deviation, in which scores are taken."""
        if isinstance(self.posterior, population.Population):
            return Scaling(*self.posterior.cohort.standard_units)
        return standard_units(Table(self.codebook, *self.training_rows(), None))

    @property
    def has_known_variance(self) -> bool:
        if (
            isinstance(self.posterior, population.Population)
            and self.posterior.cohort.has_known_variance
        ):
            return True
        return bool(self.held.known_variance.any())

    @property
    def is_population(self) -> bool:
        return isinstance(self.posterior, population.Population)

    @property
    def held(self) -> Data:
        """The training rows; of a population, those that it has been given since."""
        posterior = self.posterior
        return posterior.added if isinstance(posterior, population.Population) else posterior.data

    def as_population(self) -> Fitted:
        """Without replicas' labels, and without the warnings, which may quote rows."""
        units = np.stack([self.standard_units.centre, self.standard_units.scale])
        posterior = population.population_of(
            self.posterior, self.likelihoods.codes, units, self._elbo()
        )
        outputs, *replicas = self.codebook.levels
        codebook = replace(
            self.codebook, levels=(outputs, *(Level(each.name) for each in replicas))
        )
        # The highest rate is one row's, so it is rounded up to a power of two.
        highest = (
            None if self.highest is None else np.log(2) * np.ceil(self.highest / np.log(2) - 1e-9)
        )
        return replace(
            self, codebook=codebook, posterior=posterior, warnings=(), trace=(), highest=highest
        )

    def attributes(self) -> dict[str, Any]:
        """The estimator's public fitted attributes."""
        posterior, order = self.posterior, self.codebook.output_order
        latent_mean, latent_variance = posterior.latent()
        trend, *replicas = self.sklearn_kernels()
        return {
            "outputs_": self.codebook.output_labels[order],
            "replicas_": self.codebook.replica_labels[self.codebook.replica_order],
            "latent_mean_": latent_mean[order],
            "latent_variance_": latent_variance[order],
            "noise_variance_": self._noise_variance()[order],
            "likelihood_params_": self._likelihood_params(),
            "kernel_": trend,
            "replica_kernel_": replicas if len(replicas) > 1 else next(iter(replicas), None),
            "elbo_": self._elbo(),
            "n_iter_": self.n_iter,
            "converged_": self.converged,
            "solver_": SOLVERS[posterior.solver].public_name,
            "n_inducing_": posterior.n_inducing,
            "period_": self._period(),
            "trace_": self._trace(),
        }

    def _period(self) -> float | dict[str, float] | None:
        triples = zip(self.codebook.inputs, self.periods, self.posterior.periods, strict=True)
        periods = {
            coding.name: float(f"{(given or found) * coding.user_scale:.10g}")
            for coding, given, found in triples
            if given or found
        }
        return (periods if len(self.periods) > 1 else sum(periods.values())) or None

    def _trace(self) -> Bunch:
        lengths = [len(values) for _, _, values in self.trace]
        run = np.repeat(np.arange(len(lengths)), lengths)
        return Bunch(
            run=run,
            proposal=np.array([name for name, _, _ in self.trace], dtype=str)[run],
            objective=np.concatenate([np.zeros(0), *(values for _, _, values in self.trace)]),
            kept=np.array([kept for _, kept, _ in self.trace], dtype=bool)[run],
        )

    def sklearn_kernels(self) -> list[Any]:
        """Each level's fitted kernel, from the trend down, in the user's units."""
        return [
            self._sklearn_kernel(self.kernels[min(level, 1)], kernel, theta)
            for level, (kernel, theta) in enumerate(self.posterior.kernels())
        ]

    def _elbo(self) -> float:
        if self.is_population:
            return self.posterior.bound
        return float(self.posterior.bound + log_jacobian(self.held, self.scaling, self.likelihoods))

    def _likelihood_params(self) -> Bunch:
        """NaN for the outputs whose likelihood has no such parameter."""
        codes = self.likelihoods.codes[:-1]
        table = self.posterior.noise_table().reshape(len(codes), -1)
        result: dict[str, Array] = {name: np.full(len(codes), np.nan) for name in _ALWAYS_REPORTED}
        for likelihood, outputs in by_likelihood(codes, batched=False):
            found = likelihood.report(self.posterior.learned.get(likelihood.name, Learned()))
            if likelihood.noise_name:
                noise = np.exp(np.log(table.clip(1e-300)).mean(axis=1))
                found = found | {likelihood.noise_name: noise}
            for name, values in found.items():
                blank = np.full((len(codes), *values.shape[1:]), np.nan)
                result.setdefault(name, blank)[outputs] = values[outputs]
        return Bunch(**{name: each[self.codebook.output_order] for name, each in result.items()})

    def _noise_variance(self) -> Array:
        squares = np.where(self.likelihoods.have("is_discrete"), 0.0, self.scaling.scale[:-1])
        with np.errstate(over="ignore"):
            noise = (self.posterior.noise_table().T * squares**2).T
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
