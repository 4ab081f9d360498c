"""Variational EM: sweep over the outputs until the bound stops rising."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._rows import Array, Data
from ..workers import Workers
from .chunks import Chunk
from .model import Model
from .sites import Review, review, with_noise
from .survey import Survey
from .updates import divergence, improve, own_variances, solve_shared

# Steps of conjugate gradients: in a sweep, and where q(U) is solved for once.
_STEPS, _FULL_STEPS = 3, 10
# Operations that a covariance between dimensions may cost: in each sweep, and in the last.
_JOINT_BUDGET, _LAST_BUDGET = 1e9, 3e9
_MOST_ENTRIES = 6e6
_KERNEL_EVERY = 2
# Priors and approximations can make the bound wander. So many sweeps without a gain end a fit.
_PATIENCE = 10
# Sites have settled when they would move the rows by a tenth of a deviation, or less.
_SETTLED = 0.01


@dataclass(frozen=True)
class Trained:
    """A model, and the `latent_mean`, `latent_variance` and `bound` that it implies."""

    model: Model
    latent_mean: Array
    latent_variance: Array
    bound: float
    n_iter: int = 0
    converged: bool = True
    settled: bool = True
    n_dimensions: int = 0
    widening: float = 1.0


@dataclass(frozen=True)
class Trainer:
    """`report` is told the bound after each sweep."""

    data: Data
    chunks: list[Chunk]
    pool: Workers
    tol: float
    report: Callable[[float], object] = lambda bound: None

    def seed(self, model: Model, positions: Array, steps: int = _FULL_STEPS) -> tuple[Model, float]:
        """The best q(U) for these positions, and the log determinant of its covariance."""
        survey = Survey(
            model, self.chunks, self.pool, self._joint(model, _JOINT_BUDGET), held=positions
        )
        solved = solve_shared(model, survey, self.pool, steps, self._enough)
        return replace(model, shared=solved.shared), divergence(model, solved)

    def train(
        self,
        model: Model,
        penalty: float,
        max_iter: int,
        free: Array | None = None,
        finish: bool = True,
    ) -> Trained:
        """With `free`, a mask over outputs, only their variances and the posterior are fitted."""
        bounds: list[float] = []
        sweep, axis = 0, model.basis.axis
        while True:
            for_kernels = free is None and sweep % _KERNEL_EVERY == _KERNEL_EVERY - 1
            survey = Survey(
                model, self.chunks, self.pool, self._joint(model, _JOINT_BUDGET), for_kernels
            )
            found, bound = self._review(model, survey, penalty)
            if np.isfinite(bound):
                bounds.append(bound)
                self.report(bound)
            settled = found.unrest < _SETTLED
            converged = settled and _has_stalled(bounds, self.tol * len(self.data.y))
            if converged or sweep >= max_iter:
                break
            sweep += 1
            solved = solve_shared(model, survey, self.pool, _STEPS, self._enough)
            survey.operators.clear()
            lagging = (
                model.noise.of(self.data.rows, self.data.likelihood, axis)[0]
                * survey.lagging.clip(0)
                * model.sites.precision**2
            )
            noise = model.noise.updated(
                self.data,
                axis,
                found.signal + lagging,
                found.freedom + lagging,
                found.shapes,
                free is None,
            )
            if free is None:
                better, penalty = improve(model, survey, solved)
                better = replace(better, noise=noise)
            else:
                better = replace(
                    own_variances(model, survey, False), shared=solved.shared, noise=noise
                )
                better, penalty = _only(free, better, model), divergence(model, solved)
            model = replace(better, sites=with_noise(found.sites, self.data, better.noise, axis))
        if finish:
            if self._joint(model, _LAST_BUDGET) != self._joint(model, _JOINT_BUDGET):
                survey.operators.clear()
                survey = Survey(model, self.chunks, self.pool, self._joint(model, _LAST_BUDGET))
            solved = solve_shared(model, survey, self.pool, _FULL_STEPS, self._enough / 10)
            model, penalty = replace(model, shared=solved.shared), divergence(model, solved)
            survey.operators.clear()
            survey = Survey(model, self.chunks, self.pool, dict.fromkeys(model.shared, False))
            bound = self._review(model, survey, penalty)[1]
        return Trained(
            model, survey.latent_mean, survey.latent_variance, bound, sweep, converged, settled
        )

    @property
    def _enough(self) -> float:
        return self.tol * len(self.data.y) / 2

    def _review(self, model: Model, survey: Survey, penalty: float) -> tuple[Review, float]:
        found = review(
            self.data,
            model.noise,
            model.basis.axis,
            model.sites,
            survey.alpha,
            survey.variance,
            self.pool,
        )
        return found, survey.bound + found.bound - penalty

    def _joint(self, model: Model, budget: float) -> dict[str, bool]:
        """For each layer, whether q(U) can afford the covariance between dimensions."""
        result = {}
        for name, part in model.shared.items():
            units, size, count = part.mean.shape
            visits = sum(len(chunk.outputs) * len(chunk.units[name]) for chunk in self.chunks)
            cost = (count * size) ** 2 * (units * count * size + visits)
            result[name] = cost < budget and units * (count * size) ** 2 < _MOST_ENTRIES
        return result


def _has_stalled(bounds: list[float], gain: float) -> bool:
    """Whether the last sweeps gained less than `gain` each. The bound need not rise in each."""
    recent = _KERNEL_EVERY
    if len(bounds) <= recent:
        return False
    if np.ptp(bounds[-recent - 1 :]) < recent * gain:
        return True
    return (
        len(bounds) > _PATIENCE
        and max(bounds[-_PATIENCE:]) < max(bounds[:-_PATIENCE]) + _PATIENCE * gain / 2
    )


def _only(free: Array, new: Model, old: Model) -> Model:
    """The new model, in which the outputs that are not free keep their old variances."""

    def mixed(fresh: Array, kept: Array) -> Array:
        return np.where(free.reshape(-1, *[1] * (fresh.ndim - 1)), fresh, kept)

    own, scale, pooled = (
        replace(kept, offsets=mixed(fresh.offsets, kept.offsets))
        for fresh, kept in [
            (new.own, old.own),
            (new.latent_variance, old.latent_variance),
            (new.noise.pooled, old.noise.pooled),
        ]
    )
    noise = replace(
        old.noise,
        pooled=pooled,
        curves=mixed(new.noise.curves, old.noise.curves),
        shape=mixed(new.noise.shape, old.noise.shape),
    )
    return replace(new, own=own, latent_variance=scale, noise=noise)
