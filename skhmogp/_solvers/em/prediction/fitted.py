"""A fit by sweeps, as the `Posterior` protocol asks for it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._model.kernels.inputs import Kernel
from ...._model.likelihoods import Learned, have
from ...._model.terms.cycles import periods_in
from ...._model.terms.groupings import Grouping
from ...._numerics.indexing import varies
from ...._numerics.types import Array
from ...._table.rows import Data, Rows, distinct_curves, level_codes
from ...protocols import State
from ..conditioning import condition
from ..model.basis import HEAD
from ..model.far import Far, far_curves, joined
from ..model.model import Model
from ..proposals.patterns import without_patterns
from ..storage import state
from ..training import Trained
from . import moments, summaries
from .joint import Joint
from .queries import Query

NAME = "sweeps"


@dataclass(frozen=True)
class EMPosterior:
    data: Data
    trained: Trained
    solver = NAME

    @property
    def model(self) -> Model:
        return self.trained.model

    @cached_property
    def table(self) -> Data:
        """The data as the model sees them."""
        return replace(self.data, rows=self._used(self.data.rows))

    def _used(self, rows: Rows) -> Rows:
        return self.model.with_spread(replace(rows, x=rows.x[:, self.trained.inputs]))

    @property
    def n_inducing(self) -> int:
        grids = self.model.basis.layers[HEAD].grids
        return max(grid.codes.size for grid in grids if grid.grouping.plain == Grouping())

    @property
    def periods(self) -> Array:
        periods = np.zeros(self.data.rows.x.shape[1])
        periods[self.trained.inputs] = max(term.grouping.periods for term in self.model.terms) or 0
        return periods if periods.any() else periods_in(*self.kernels()[0], len(periods))

    @property
    def bound(self) -> float:
        return self.trained.bound

    @property
    def learned(self) -> dict[str, Learned]:
        return self.model.noise.learned

    @property
    def covariance_width(self) -> int:
        return sum(part.mean[..., 0].size for part in self.model.shared.values())

    def moments(self, rows: Rows, with_variance: bool, trend: bool = False) -> tuple[Array, Array]:
        mean, variance = moments.moments(
            Query(self.model, self._used(rows), trend), self.table, with_variance
        )
        variance *= self.trained.widening
        return mean, variance + self._unresolved(rows) * (trend and with_variance)

    def covariance(self, rows: Rows) -> Array:
        covariance = Joint(Query(self.model, self._used(rows)), self.table).covariance
        return (covariance + covariance.T) * (self.trained.widening / 2)

    def trend_blocks(self, rows: Rows, size: int) -> tuple[Array, Array]:
        mean, covariance = moments.trend_blocks(
            Query(self.model, self._used(rows), True), self.table, size
        )
        places = np.column_stack([rows.x, rows.group]).reshape(*mean.shape, 1, -1)
        is_same = (places == places.swapaxes(1, 2)).all(axis=-1)
        unresolved = self._unresolved(rows).reshape(*mean.shape, 1)
        return mean, covariance * self.trained.widening + unresolved * is_same

    def _unresolved(self, rows: Rows) -> Array:
        known = self.trained.unresolved
        return np.r_[known, known.mean()][rows.output.clip(max=len(known))]

    def noise(self, rows: Rows, likelihood: Array) -> Array:
        """A replica that has been quiet need not stay so, beyond its own rows."""
        rows, noise = self._used(rows), self.model.noise
        result = noise.of(rows, likelihood, self.model.basis.axis) * self.trained.widening
        if noise.factors and len(beyond := np.flatnonzero(_is_beyond(rows, self.table.rows))):
            result[beyond] /= noise.ratio(rows.take(beyond), likelihood[beyond]).clip(max=1)
        return result

    def noise_ratio(self, rows: Rows, likelihood: Array) -> Array:
        return self.model.noise.ratio(self._used(rows), likelihood)

    def noise_table(self) -> Array:
        noise = self.model.noise
        table = noise.of_outputs()
        return table[:, None] * np.exp(noise.curves) if noise.curves.size else table

    def latent(self) -> tuple[Array, Array]:
        """Dimensions that fell idle keep their prior."""
        mean, variance = self.trained.latent_mean, self.trained.latent_variance
        idle = [(0, 0), (0, max(self.trained.n_dimensions - mean.shape[1], 0))]
        order = np.argsort(-self._dimension_variances() * np.mean(mean**2, axis=0), kind="stable")
        return np.pad(mean[:, order], idle), np.pad(variance[:, order], idle, constant_values=1.0)

    def kernels(self) -> list[tuple[Kernel, Array]]:
        model = without_patterns(self.model, self.table.rows)
        found = summaries.level_kernels(model, self.table.rows.replica.shape[1], self._squares)
        is_used = np.isin(range(self.data.rows.x.shape[1]), self.trained.inputs)
        return [summaries.on_all_inputs(*each, is_used) for each in found]

    def variance_components(self) -> dict[str, Array]:
        parts = summaries.variance_components(self.model, self.table.rows, self._squares)
        data, sites = self.table, self.model.sites
        noise = self.model.noise.of(data.rows, data.likelihood, self.model.basis.axis)
        counts = np.bincount(data.rows.output)
        # Whole numbers are noisy by themselves, as much as their sites are uncertain.
        discrete = have("is_discrete", self.model.noise.codes)
        of_sites = counts / np.bincount(data.rows.output, sites.precision).clip(1e-100)
        return parts | {
            "noise": np.where(discrete, of_sites, np.bincount(data.rows.output, noise) / counts)
        }

    def correlation_loadings(self) -> Array:
        parts = summaries.variance_components(self.model, self.table.rows, self._squares)
        loadings = self.trained.latent_mean * np.sqrt(self._dimension_variances())
        return loadings / np.sqrt(sum(parts.values())).clip(np.finfo(float).tiny)[:, None]

    def output_correlation(self) -> Array:
        return summaries.correlation(self.correlation_loadings())

    def condition(self, data: Data, n_jobs: int | None) -> EMPosterior:
        start = replace(self.trained, model=replace(self.model, far=self._far_in(data)))
        return EMPosterior(data, condition(start, EMPosterior(data, start).table, n_jobs))

    def _far_in(self, data: Data) -> Far | None:
        """With the curves judged afresh that this longer table adds rows to."""
        if not self.model.has_deviations:
            return self.model.far
        rows, is_new = data.rows, np.arange(len(data.y)) >= len(self.data.y)
        curve = distinct_curves(rows)[1]
        # An output that has never varied has no usual deviation.
        has_varied = varies(self.data.rows.output, self.data.y, rows.output.max() + 1)
        is_judged = has_varied[rows.output] & np.isin(curve, curve[is_new])
        if not (is_judged := is_judged & ~have("is_discrete", data.likelihood)).any():
            return self.model.far
        part = data.take(is_judged)
        stranger = replace(part.rows, replica=part.rows.replica + self.data.rows.replica.max() + 1)
        mean, variance = self.moments(stranger, True)
        variance += self.noise(stranger, part.likelihood) + part.known_variance
        found = far_curves(part.rows, (part.y - part.offset - mean) / np.sqrt(variance))
        return joined(self.model.far, found)

    def to_state(self) -> State:
        return state.pack(self.trained)

    @property
    def _squares(self) -> Array:
        return self.trained.latent_mean**2 + self.trained.latent_variance

    def _dimension_variances(self) -> Array:
        return self.model.shared_variances @ summaries.term_variances(self.model, self.table.rows)


def _is_beyond(rows: Rows, seen: Rows) -> Array:
    """Whether each row lies outside the inputs that its replica has."""
    known = level_codes(seen)[:, -1]
    low, high = np.full((2, known.max() + 2, seen.x.shape[1]), [[[np.inf]], [[-np.inf]]])
    np.minimum.at(low, known, seen.x)
    np.maximum.at(high, known, seen.x)
    replica = level_codes(rows)[:, -1].clip(max=len(low) - 1)
    return ((rows.x < low[replica]) | (rows.x > high[replica])).any(axis=1)
