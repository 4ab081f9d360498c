"""Runs of EM on one table and one set of terms: from a start, from an earlier fit, or onwards."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..._model.specification import Specification
from ..._model.terms.term import Term
from ..._numerics.types import Array
from ..._table.rows import Data
from ..protocols import Trace
from ..settings import Settings
from ..workers import Workers
from .conditioning import resumed
from .model.basis import Sizes
from .model.model import Model
from .model.noise import LEAST_NOISE
from .pilot import Pilot
from .routes.choice import full_rank, low_rank, suits_full_rank
from .routes.full_rank.space import Space
from .routes.full_rank.spectrum import spectrum
from .routes.low_rank import LowRank
from .start import (
    first_model,
    first_positions,
    is_like,
    no_curves,
    with_first_factors,
    with_large_trends,
    with_loose_levels,
    with_room,
    with_rough_noise,
)
from .training import Route, Trained, Trainer

# With many outputs, the early sweeps visit only so many of them, or so many for each dimension.
_PILOT, _PILOT_EACH = 500, 8
# A dimension that falls idle never returns. So the dimensions get the first sweeps to themselves.
_OWN_AT_FIRST = 1e-3
# The dimensions that a fit gets beyond those that stand out from the noise.
_SPARE = 2


@dataclass
class Log:
    """The objective after each sweep of each run. `report` is told it too."""

    report: Callable[[float], object]
    runs: list[list[float]] = field(default_factory=list)
    verdicts: list[tuple[str, bool]] = field(default_factory=list)

    def new_run(self) -> Callable[[float], object]:
        self.runs.append([])
        return partial(self._add, self.runs[-1])

    def _add(self, values: list[float], value: float) -> None:
        values.append(value)
        self.report(value)

    def judge(self, proposal: str, kept: bool) -> None:
        """Name the runs since the last verdict."""
        self.verdicts += [(proposal, kept)] * (len(self.runs) - len(self.verdicts))

    def trace(self) -> Trace:
        pairs = zip(self.verdicts, self.runs, strict=True)
        return tuple((name, bool(kept), np.array(values)) for (name, kept), values in pairs)


@dataclass(frozen=True)
class Run:
    """`data` has only the `inputs` that are in use. `earlier` is a fit to start from, with each
    output's code in it or −1."""

    data: Data
    inputs: Array
    settings: Settings
    spec: Specification
    pool: Workers
    log: Log
    earlier: tuple[Trained, Array] | None = None
    extra_terms: Sequence[Term] = ()

    def start(self, sizes: Sizes) -> Trained:
        model = self.first_model(sizes)
        if self.earlier:
            (trained, codes), old = self.earlier, self.earlier[0].model
            if is_like(old, model, bool(old.wishart) and self.is_full_rank(model)):
                basis = replace(old.basis, axis=model.basis.axis)
                # The labels may mean something else by now, so their factors start afresh.
                noise = replace(old.noise, factors=model.noise.factors, heights=None)
                old = replace(old, terms=model.terms, sizes=sizes, basis=basis, noise=noise)
                old = replace(old, deviations=None, far=None)
                return self.onwards(replace(trained, model=old), codes)
        return self.from_scratch(model)

    def first_model(self, sizes: Sizes) -> Model:
        return first_model(self.data, self.settings, self.spec, sizes, self.extra_terms)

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
            return self._at_low_rank(model, self.data, generator, finish=True)
        trained = self._at_low_rank(pilot.restrict(model), pilot.part, generator, finish=False)
        self.log.judge("pilot", True)
        model = with_large_trends(pilot.extend(trained.model), self.data)
        return self.train(self.low_rank(model), model)

    def onwards(self, trained: Trained, codes: Array) -> Trained:
        """Go on from a fit in which the outputs have these codes, or −1."""
        return self.train(*resumed(trained, codes, self.data, self.pool, self.settings.tol))

    def again(self, model: Model) -> Trained:
        """Go on from a fitted model of this table whose variances have been changed."""
        if not model.wishart:
            return self.train(self.low_rank(model), model)
        route = full_rank(model, self.data, self.pool)
        return self.train(route, route.seed(model, route.space.joined(model.shared)))

    def train(
        self, route: Route, model: Model, learn: bool = True, least_noise: float = LEAST_NOISE
    ) -> Trained:
        """Without `learn`, no variance moves."""
        return self._train(self.data, route, model, learn, True, least_noise)

    def low_rank(self, model: Model, data: Data | None = None) -> LowRank:
        settings = self.settings
        return low_rank(model, data or self.data, self.pool, settings.tol, settings.batch_size)

    def _at_full_rank(self, start: Model) -> Trained:
        """The first sweeps show whether the full rank is needed."""
        pilot = self._pilot(start, max(_PILOT, _PILOT_EACH * Space(start.basis).width))
        route = full_rank(start, pilot.part, self.pool)
        model = route.seed(with_large_trends(pilot.restrict(start), pilot.part))
        model = self._train(pilot.part, route, model, True, False).model
        found = spectrum(model, route.expect(model, False))
        count = found.rank + _SPARE
        is_needed = not found.is_flat or count > start.n_dimensions
        self.log.judge("full rank", is_needed)
        if not is_needed:
            variances = start.shared_variances[:count] * start.n_dimensions / count
            shared = no_curves(start.basis, start.terms, count)
            model = replace(start, shared_variances=variances, shared=shared)
            return self._at_low_rank(model, self.data, None, finish=True)
        if not pilot.is_whole:
            model = with_room(with_large_trends(pilot.extend(model), self.data))
            route = full_rank(model, self.data, self.pool)
        return self.train(route, model)

    def _at_low_rank(
        self, model: Model, data: Data, generator: np.random.Generator | None, finish: bool
    ) -> Trained:
        route = self.low_rank(model, data)
        if self.settings.optimizer:
            model = with_first_factors(model, data, route)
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
        return self._train(data, route, route.seed(model, positions), True, finish)

    def _pilot(self, model: Model, size: int) -> Pilot:
        count, batch = len(model.own.offsets), self.settings.batch_size
        # A further term may hold something for each output, and a pilot codes them anew.
        is_small = count < (size + 1 if batch else 2 * size)
        if is_small or self.extra_terms or not self.settings.optimizer:
            return Pilot(self.data, np.arange(count))
        if batch:
            generator = np.random.default_rng(self.settings.seed)
            return Pilot(self.data, np.sort(generator.choice(count, size, False)))
        # Codes follow the outputs' content, so an even stride is a fair sample.
        return Pilot(self.data, np.linspace(0, count - 1, size).round().astype(np.intp))

    def _train(
        self,
        data: Data,
        route: Route,
        model: Model,
        learn: bool,
        finish: bool,
        least_noise: float = LEAST_NOISE,
    ) -> Trained:
        settings, free = self.settings, None
        if learn and settings.optimizer:
            model = with_loose_levels(model, data.rows)
        else:
            free = np.zeros(len(model.own.offsets), dtype=bool)
        tol = settings.tol if settings.optimizer else np.inf
        trainer = Trainer(data, route, self.pool, tol, self.log.new_run(), least_noise)
        return trainer.train(model, settings.max_iter, free, finish)
