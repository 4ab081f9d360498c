"""Variational EM: sweep over the outputs until the bound stops rising."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from ..._numerics.types import Array
from ..._table.rows import Data
from ..workers import Workers
from .model.model import Model
from .model.noise import LEAST_NOISE, Noise
from .model.variances import Pooled
from .posterior.sites import Review, review, with_noise
from .prediction.split import split_covariance, with_loose_levels
from .prediction.widening import widening

_KERNEL_EVERY = 2
_PILOT_LENIENCY = 4
# A smaller table counts as so many rows: hundredths of a nat in all change nothing.
_FEWEST_ROWS = 500
# Sites have settled when they would move the rows by a tenth of a deviation, or less.
_SETTLED = 0.01


@dataclass(frozen=True)
class Trained:
    """A model, and the `latent_mean`, `latent_variance` and `bound` that it implies.

    `unresolved` is the variance, for each output, that its trend's inducing inputs miss.
    """

    model: Model
    latent_mean: Array
    latent_variance: Array
    bound: float
    n_iter: int = 0
    converged: bool = True
    settled: bool = True
    n_dimensions: int = 0
    widening: float = 1.0
    unresolved: Array = field(default_factory=lambda: np.zeros(0))


class Route(Protocol):
    """How a sweep treats the shared curves. A penalty is what their prior takes off the bound."""

    @property
    def patience(self) -> int:
        """Priors and approximations can make the bound wander. So many sweeps without a gain
        end a fit."""

    def expect(self, model: Model, for_kernels: bool) -> Any:
        """Visit every output. The result has the fields that both routes' expectations have."""

    def advance(
        self, model: Model, expected: Any, noise: Noise, learn: bool
    ) -> tuple[Model, float]:
        """The model with this noise, better shared curves and outputs' variances; its penalty.

        With `learn`, so are the kernels and the common variances.
        """

    def finish(self, model: Model, expected: Any, penalty: float) -> tuple[Model, Any, float]:
        """The model to predict with, its expectations with the positions, and the penalty."""


@dataclass(frozen=True)
class Trainer:
    """`report` is told the bound after each sweep.

    Rows from `first_new` on have to settle by themselves: a large table would hide their change.
    """

    data: Data
    route: Route
    pool: Workers
    tol: float
    report: Callable[[float], object] = lambda bound: None
    first_new: int = 0
    least_noise: float = LEAST_NOISE

    def train(
        self,
        model: Model,
        penalty: float,
        max_iter: int,
        free: Array | None = None,
        finish: bool = True,
    ) -> Trained:
        """With `free`, a mask over outputs, only their variances and the posterior are fitted.

        Without `finish` the result is only good as another fit's start.
        """
        data, axis = self.data, model.basis.axis
        bounds: list[float] = []
        sweep, least_gain = 0, self.tol * max(len(data.y), _FEWEST_ROWS)
        least_gain *= 1 if finish else _PILOT_LENIENCY
        while True:
            for_kernels = free is None and sweep % _KERNEL_EVERY == _KERNEL_EVERY - 1
            expected = self.route.expect(model, for_kernels)
            found = self._review(model, expected)
            bound = expected.bound + found.bound - penalty
            pools = _pools(data, model, expected, found)
            if np.isfinite(bound):
                bounds.append(bound - sum(pool.penalty(dof) for pool, dof in pools))
                self.report(bound)
            settled = max(found.change_from(0), found.change_from(self.first_new)) < _SETTLED
            converged = settled and _has_stalled(bounds, least_gain, self.route.patience)
            if converged or sweep >= max_iter:
                break
            sweep += 1
            # q(U) answers a change of the noise only a sweep later; see `expectations.visit`.
            lagging = model.noise.of(data.rows, data.likelihood, axis) * expected.lagging.clip(0)
            lagging *= model.sites.precision**2
            signal, dof = found.signal + lagging, found.dof + lagging
            noise = model.noise.updated(
                data, axis, signal, dof, found.statistics, free is None, self.least_noise
            )
            better, penalty = self.route.advance(model, expected, noise, free is None)
            better = better if free is None else _only(free, better, model)
            model = replace(better, sites=with_noise(found.sites, data, better.noise, axis))
        if not finish:
            return Trained(model, np.zeros(0), np.zeros(0), bound, sweep, converged, settled)
        factor = widening(data, pools) if free is None else 1.0
        model = with_loose_levels(model, data.rows) if free is None else model
        model, expected, penalty = self.route.finish(model, expected, penalty)
        bound = expected.bound + self._review(model, expected).bound - penalty
        positions = expected.latent_mean, expected.latent_variance
        squares = expected.latent_mean**2 + expected.latent_variance
        model = replace(model, split=split_covariance(model, data.rows, squares))
        return Trained(model, *positions, bound, sweep, converged, settled, widening=factor)

    def _review(self, model: Model, expected: Any) -> Review:
        axis, sites = model.basis.axis, model.sites
        return review(
            self.data, model.noise, axis, sites, expected.alpha, expected.variance, self.pool
        )


def _pools(data: Data, model: Model, expected: Any, found: Review) -> list[tuple[Pooled, Array]]:
    """The variances that each output has for itself, and the dof that informs them."""
    noise = model.noise
    of_noise = np.bincount(data.rows.output, found.dof)[:, None] * noise.members
    return [
        (noise.pooled, of_noise * (not noise.is_shared)),
        (model.own.beside(noise.offsets), expected.own_evidence[1]),
        (model.latent_variance, expected.scale_evidence[1]),
    ]


def _has_stalled(bounds: list[float], gain: float, patience: int) -> bool:
    """Whether the last sweeps gained less than `gain` each. The bound need not rise in each."""
    recent = _KERNEL_EVERY
    if len(bounds) <= recent:
        return False
    if np.ptp(bounds[-recent - 1 :]) < recent * gain:
        return True
    earlier = max(bounds[:-patience], default=-np.inf)
    return max(bounds[-patience:]) < earlier + max(patience / 2, recent) * gain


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
        learned={k: v.changed(free, new.noise.learned[k]) for k, v in old.noise.learned.items()},
    )
    return replace(new, own=own, latent_variance=scale, noise=noise)
