"""One fit from its start to its end: the route, the pilot on some outputs, and the rest."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.types import Array
from ..._table.rows import Data
from ..settings import Settings
from ..workers import Workers
from .conditioning import resumed
from .model.model import Model
from .model.noise import LEAST_NOISE
from .pilot import Pilot
from .posterior.sites import exact_rows
from .proposals.patterns import with_patterns
from .proposals.revival import missed_positions
from .routes.choice import full_rank, low_rank, suits_full_rank
from .routes.full_rank.space import Space
from .routes.full_rank.spectrum import spectrum
from .routes.low_rank import LowRank
from .sizes import curves_of
from .start import first_positions, no_curves, with_large_trends, with_room, with_rough_noise
from .training import Route, Trained, Trainer

# With many outputs, the early sweeps visit only so many of them, or so many for each dimension.
_PILOT, _PILOT_EACH = 500, 8
# A dimension that falls idle never returns. So the dimensions get the first sweeps to themselves.
_OWN_AT_FIRST = 1e-3
# The dimensions that a fit gets beyond those that stand out from the noise.
_SPARE = 2
# The lower floor of the noise, the sweeps that a fit on it may take, and by how much its variances
# may grow.
_SHARP_NOISE, _SHARP_SWEEPS, _RUNAWAY = 1e-6, 100, 10.0


@dataclass(frozen=True)
class Run:
    data: Data
    settings: Settings
    pool: Workers
    report: Callable[[float], None]

    def is_full_rank(self, model: Model) -> bool:
        """A `latent_dim` below the full rank, or a `batch_size`, asks for the general route."""
        settings = self.settings
        if not settings.optimizer or settings.batch_size or not suits_full_rank(model, self.data):
            return False
        return (settings.latent_dim or np.inf) >= Space(model.basis).width

    def from_scratch(self, model: Model, generator: np.random.Generator | None = None) -> Trained:
        """With a generator, the starting positions are perturbed."""
        if self.is_full_rank(model):
            return self._at_full_rank(model)
        batch = self.settings.batch_size
        pilot = self._pilot(model, max(batch, model.n_dimensions) if batch else _PILOT)
        if pilot.is_whole:
            return self._revived(self._at_low_rank(model, self.data, generator, True), model)
        trained = self._at_low_rank(pilot.restrict(model), pilot.part, generator, finish=False)
        model = with_large_trends(pilot.extend(trained.model), self.data)
        return _after(trained, self._train(self.data, self._low_rank(model, self.data), model))

    def from_earlier(self, trained: Trained, earlier: Array) -> Trained:
        """`earlier` holds each output's code in that fit, or −1."""
        start = resumed(trained, earlier, self.data, self.pool, self.settings.tol)
        return self._train(self.data, *start)

    def sharpened(self, trained: Trained) -> Trained | None:
        """If precise values have brought the noise to its floor, the finished fit on a lower one.

        It is None where rounding spoils that fit.
        """
        model, settings = trained.model, self.settings
        is_floored = model.noise.pooled.common[model.noise.columns].min() < 2 * LEAST_NOISE
        if not (is_floored and exact_rows(self.data).all() and trained.converged):
            return None
        if model.wishart or not settings.optimizer:
            return None
        route = self._low_rank(model, self.data)
        trainer = Trainer(self.data, route, self.pool, settings.tol, self.report, 0, _SHARP_NOISE)
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            new = trainer.train(model, np.nan, min(settings.max_iter, _SHARP_SWEEPS))
            # Variances that run away are how it shows, and the bound then means nothing.
            is_steady = _largest_variance(new.model) < _RUNAWAY * _largest_variance(model)
            if new.converged and is_steady and new.bound > trained.bound:
                new = replace(_after(trained, new), unresolved=trained.unresolved)
                return self.with_patterns(new)
        return None

    def with_patterns(self, trained: Trained) -> Trained:
        """The fit with the replicas' own patterns, if they have any. No variance moves again."""
        if trained.model.wishart or not (self.settings.optimizer and trained.converged):
            return trained
        route = self._low_rank(trained.model, self.data)
        trainer = Trainer(self.data, route, self.pool, self.settings.tol, self.report)
        held = np.zeros(len(trained.latent_mean), dtype=bool)
        # One after the other, or both would explain the same deviations.
        for of_own in (False, True):
            # With next to no noise, rounding may spoil them.
            with suppress(np.linalg.LinAlgError):
                if not (model := with_patterns(trained.model, self.data.rows, route, of_own)):
                    continue
                new = trainer.train(model, np.nan, self.settings.max_iter, held)
                # Widening them costs under a nat a curve, so they lose more only if spoilt.
                if new.bound < trained.bound - curves_of(self.data.rows).max() - 1:
                    continue
                means, variances = new.latent_mean, new.latent_variance
                trained = replace(trained, model=new.model, bound=new.bound)
                trained = replace(trained, latent_mean=means, latent_variance=variances)
        return trained

    def _at_full_rank(self, start: Model) -> Trained:
        """The first sweeps show whether the full rank is needed."""
        pilot = self._pilot(start, max(_PILOT, _PILOT_EACH * Space(start.basis).width))
        route = full_rank(start, pilot.part, self.pool)
        trained = self._train(
            pilot.part,
            route,
            *route.seed(with_large_trends(pilot.restrict(start), pilot.part)),
            finish=False,
        )
        found = spectrum(trained.model, route.expect(trained.model, False))
        if found.is_flat and found.rank + _SPARE <= start.n_dimensions:
            count = found.rank + _SPARE
            model = replace(
                start,
                shared_variances=start.shared_variances[:count] * start.n_dimensions / count,
                shared=no_curves(start.basis, start.terms, count),
            )
            return self._at_low_rank(model, self.data, None, finish=True)
        model = trained.model
        if not pilot.is_whole:
            model = with_room(with_large_trends(pilot.extend(model), self.data))
            route = full_rank(model, self.data, self.pool)
        return _after(trained, self._train(self.data, route, model))

    def _at_low_rank(
        self, model: Model, data: Data, generator: np.random.Generator | None, finish: bool
    ) -> Trained:
        route = self._low_rank(model, data)
        positions, shares = first_positions(model, route.chunks)
        if generator:
            positions = (positions + generator.standard_normal(positions.shape)) / np.sqrt(2)
        shares = (shares + 1 / len(shares)) / 2  # so that no dimension starts out idle
        variances = np.outer(shares, model.shared_variances.sum(axis=0))
        model = replace(model, shared_variances=variances)
        if self.settings.optimizer:
            own = model.own.common * np.where(variances.any(axis=0), _OWN_AT_FIRST, 1.0)
            model = replace(model, own=replace(model.own, common=own))
            model = with_large_trends(with_rough_noise(model, data), data)
        return self._train(data, route, *route.seed(model, positions), finish)

    def _revived(self, trained: Trained, start: Model) -> Trained:
        """A run with the dimensions that the residuals still ask for, if it does better."""
        model, is_white = trained.model, [term.shape.is_white for term in start.terms]
        room = start.n_dimensions - model.n_dimensions
        if not (room and any(is_white) and self.settings.optimizer and trained.converged):
            return trained
        positions, sizes = missed_positions(model, self.data)
        if not len(sizes):
            return trained
        shares = np.where(is_white, 1.0, 1e-3 * model.shared_variances.any(axis=0))
        variances = np.r_[model.shared_variances, np.outer(sizes[:room], shares)]
        shared = no_curves(model.basis, model.terms, len(variances))
        model = replace(model, shared_variances=variances, shared=shared)
        route, positions = self._low_rank(model, self.data), positions[:, :room]
        seeded = route.seed(model, np.hstack([trained.latent_mean, positions]))
        rival = _after(trained, self._train(self.data, route, *seeded))
        return rival if rival.bound > trained.bound else trained

    def _pilot(self, model: Model, size: int) -> Pilot:
        count, batch = len(model.own.offsets), self.settings.batch_size
        if count < (size + 1 if batch else 2 * size) or not self.settings.optimizer:
            return Pilot(self.data, np.arange(count))
        if batch:
            generator = np.random.default_rng(self.settings.seed)
            return Pilot(self.data, np.sort(generator.choice(count, size, False)))
        # Codes follow the outputs' content, so an even stride is a fair sample.
        return Pilot(self.data, np.linspace(0, count - 1, size).round().astype(np.intp))

    def _train(
        self, data: Data, route: Route, model: Model, penalty: float = np.nan, finish: bool = True
    ) -> Trained:
        settings = self.settings
        free = None if settings.optimizer else np.zeros(len(model.own.offsets), dtype=bool)
        trainer = Trainer(data, route, self.pool, settings.tol, self.report)
        return trainer.train(model, penalty, settings.max_iter, free, finish)

    def _low_rank(self, model: Model, data: Data) -> LowRank:
        return low_rank(model, data, self.pool, self.settings.tol, self.settings.batch_size)


def _largest_variance(model: Model) -> float:
    own = model.own.of(np.arange(len(model.own.offsets)))
    return max(own.max(), model.shared_variances.max())


def _after(pilot: Trained, trained: Trained) -> Trained:
    return replace(trained, n_iter=max(trained.n_iter, pilot.n_iter))
