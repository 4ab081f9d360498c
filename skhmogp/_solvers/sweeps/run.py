"""One fit from its start to its end: the route, the pilot on some outputs, and the rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.resources import require_memory
from ..._numerics.types import Array
from ..._table.rows import Data
from ..settings import Settings
from ..workers import Workers
from .conditioning import for_outputs, resumed, with_sites
from .full_rank.space import Space
from .low_rank import LowRank
from .model import Model
from .routes import full_rank, low_rank, suits_full_rank
from .start import first_positions
from .training import Route, Trained, Trainer

# With many outputs, the early sweeps visit only so many of them, or so many for each dimension.
_PILOT, _PILOT_EACH = 500, 8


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
        data, count, batch = self.data, len(model.own.offsets), self.settings.batch_size
        is_full = self.is_full_rank(model)
        self._check_memory(model, is_full)
        size = max(_PILOT, _PILOT_EACH * Space(model.basis).width * is_full)
        size = max(batch, model.n_dimensions) if batch else size
        if count < (size + 1 if batch else 2 * size) or not self.settings.optimizer:
            return self._started(model, data, is_full, generator, finish=True)
        # Codes follow the outputs' content, so an even stride is a fair sample.
        chosen = np.linspace(0, count - 1, size).round().astype(np.intp)
        if batch:
            chosen = np.sort(np.random.default_rng(self.settings.seed).choice(count, size, False))
        earlier = np.full(count, -1)
        earlier[chosen] = np.arange(size)
        (index,) = np.nonzero(earlier[data.rows.output] >= 0)
        part = data.take(index)
        part = replace(part, rows=replace(part.rows, output=earlier[part.rows.output]))
        pilot = self._started(for_outputs(model, chosen, part), part, is_full, generator, False)
        model = with_sites(for_outputs(pilot.model, earlier, data), data, index, pilot.model.sites)
        route = full_rank(model, data, self.pool) if is_full else self._low_rank(model, data)
        result = self._train(data, route, model, np.nan)
        return replace(result, n_iter=max(result.n_iter, pilot.n_iter))

    def from_earlier(self, trained: Trained, earlier: Array) -> Trained:
        """`earlier` holds each output's code in that fit, or −1."""
        start = resumed(trained, earlier, self.data, self.pool, self.settings.tol)
        return self._train(self.data, *start)

    def _started(
        self,
        model: Model,
        data: Data,
        is_full: bool,
        generator: np.random.Generator | None,
        finish: bool,
    ) -> Trained:
        if is_full:
            dense = full_rank(model, data, self.pool)
            return self._train(data, dense, *dense.seed(model), finish)
        route = self._low_rank(model, data)
        positions, shares = first_positions(model, route.chunks)
        if generator:
            positions = (positions + generator.standard_normal(positions.shape)) / np.sqrt(2)
        shares = (shares + 1 / len(shares)) / 2  # so that no dimension starts out idle
        variances = np.outer(shares, model.shared_variances.sum(axis=0))
        model = replace(model, shared_variances=variances)
        return self._train(data, route, *route.seed(model, positions), finish)

    def _train(
        self, data: Data, route: Route, model: Model, penalty: float, finish: bool = True
    ) -> Trained:
        settings = self.settings
        free = None if settings.optimizer else np.zeros(len(model.own.offsets), dtype=bool)
        trainer = Trainer(data, route, self.pool, settings.tol, self.report)
        return trainer.train(model, penalty, settings.max_iter, free, finish)

    def _low_rank(self, model: Model, data: Data) -> LowRank:
        return low_rank(model, data, self.pool, self.settings.tol, self.settings.batch_size)

    def _check_memory(self, model: Model, is_full: bool) -> None:
        layers, count = model.basis.layers.values(), self.settings.latent_dim or model.n_dimensions
        width, n_rows = sum(layer.size for layer in layers), len(self.data.y)
        entries = sum(layer.n_units * layer.size**2 for layer in layers)
        entries *= 8 * model.n_dimensions + 40
        entries += n_rows * (width + 12) + len(model.own.offsets) * count ** (2 - is_full)
        require_memory(
            8.0 * entries,
            f"A fit of {n_rows:,} rows with {count:,} latent dimensions and "
            f"{width:,} inducing inputs",
            "Lower latent_dim or n_inducing, or fit fewer outputs.",
        )
