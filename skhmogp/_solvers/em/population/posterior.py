"""A population, as the `Posterior` protocol asks for it.

Its curves stay as they are. Each replica that is added learns from its own rows alone, so the
cost of one replica depends neither on the cohort nor on the others.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag

from ...._model.kernels.inputs import Kernel
from ...._model.likelihoods import Belief, Learned, have
from ...._numerics.indexing import members
from ...._numerics.resources import require_memory
from ...._numerics.types import Array
from ...._table.rows import Data, Rows, stack_rows
from ...protocols import State
from ..model.far import Far, far_curves
from ..prediction.fitted import NAME
from ..prediction.summaries import correlation
from ..storage.records import to_tree
from ..storage.state import RECORDS
from .curves import Curves, Profile
from .sites import Factors, Replica, learn

# Rows are predicted this many at a time, since each batch forms its whole covariance.
_BATCH = 128


@dataclass(frozen=True)
class Cohort:
    """All that is kept of a fit. After `learned` comes what the fit reported.

    Attributes
    ----------
    noise, factors
        That of a replica never seen, and how the noise varies between replicas and samples.
    standard_units : (2, D)
        Each output's training mean and deviation, in the user's units.
    """

    curves: Curves
    noise: Profile
    factors: Factors
    learned: dict[str, Learned]
    standard_units: Array
    has_known_variance: bool
    elbo: float
    n_inducing: int
    periods: Array
    noise_of_outputs: Array
    latent: tuple[Array, ...]
    kernels: tuple[Kernel, ...]
    kernel_thetas: tuple[Array, ...]
    variance_components: dict[str, Array]
    correlation_loadings: Array


POPULATION_RECORDS = {
    "cohort": Cohort,
    "curves": Curves,
    "profile": Profile,
    "noise_factors": Factors,
    "rows": Rows,
}


@dataclass(frozen=True)
class Population:
    """`added` holds the rows that `condition` has given it since."""

    cohort: Cohort
    added: Data
    _replicas: dict[int, Replica] = field(default_factory=dict, init=False, compare=False)
    solver = NAME

    @property
    def data(self) -> Data:
        raise ValueError(
            "This needs the training rows, and a model from population() holds none. It predicts, "
            "scores and learns new replicas. Ask the model that it was made from."
        )

    @property
    def bound(self) -> float:
        return self.cohort.elbo

    @property
    def n_inducing(self) -> int:
        return self.cohort.n_inducing

    @property
    def periods(self) -> Array:
        return self.cohort.periods

    @property
    def learned(self) -> dict[str, Learned]:
        return self.cohort.learned

    @property
    def covariance_width(self) -> int:
        return len(self.cohort.curves.anchors)

    def moments(self, rows: Rows, with_variance: bool, trend: bool = False) -> tuple[Array, Array]:
        mean, covariance = self._in_runs(rows, 1, trend)
        return mean[:, 0], covariance[:, 0, 0].clip(0) * with_variance

    def covariance(self, rows: Rows) -> Array:
        return self._joint(rows, trend=False)[1]

    def trend_blocks(self, rows: Rows, size: int) -> tuple[Array, Array]:
        return self._in_runs(rows, size, trend=True)

    def noise(self, rows: Rows, likelihood: Array) -> Array:
        usual = self.cohort.curves.interpolate(self.cohort.noise, rows)
        return usual * self.noise_ratio(rows, likelihood)

    def noise_ratio(self, rows: Rows, likelihood: Array) -> Array:
        added = self.added.rows.replica
        ratios = np.ones(max(rows.replica.max(initial=0), added.max(initial=0)) + 2)
        for code in np.intersect1d(rows.replica[:, 0], added[:, 0]):
            ratios[added[added[:, 0] == code, -1]] = self._replica(code).noise_ratio
        return np.where(have("is_discrete", likelihood), 1.0, ratios[rows.replica[:, -1]])

    def noise_table(self) -> Array:
        return self.cohort.noise_of_outputs

    def latent(self) -> tuple[Array, Array]:
        mean, variance = self.cohort.latent
        return mean, variance

    def kernels(self) -> list[tuple[Kernel, Array]]:
        return list(zip(self.cohort.kernels, self.cohort.kernel_thetas, strict=True))

    def variance_components(self) -> dict[str, Array]:
        return self.cohort.variance_components

    def output_correlation(self) -> Array:
        return correlation(self.cohort.correlation_loadings)

    def condition(self, data: Data, n_jobs: int | None) -> Population:
        _check_room(np.bincount(data.rows.replica[:, 0]).max())
        return replace(self, added=data)

    def to_state(self) -> State:
        return to_tree(self.cohort, RECORDS | POPULATION_RECORDS)

    def _in_runs(self, rows: Rows, size: int, trend: bool) -> tuple[Array, Array]:
        """(runs, size) means and (runs, size, size) covariances. A run lies in one replica."""
        runs = np.arange(len(rows)).reshape(-1, size)
        mean, covariance = np.empty(runs.shape), np.empty((*runs.shape, size))
        replica = rows.replica[::size, 0]
        # Replicas without rows need no batches of their own.
        for alike in members(
            np.where(np.isin(replica, self.added.rows.replica[:, 0]), replica, -1)
        ):
            length = max(_BATCH, np.sum(self.added.rows.replica[:, 0] == replica[alike[0]]))
            for batch in np.array_split(alike, min(len(alike), -(-len(alike) * size // length))):
                means, whole = self._joint(rows.take(runs[batch].ravel()), trend)
                mean[batch] = means.reshape(-1, size)
                covariance[batch] = np.einsum("rirj->rij", whole.reshape(*[len(batch), size] * 2))
        return mean, covariance

    def _joint(self, rows: Rows, trend: bool) -> tuple[Array, Array]:
        """The rows' mean and covariance, each given the added rows of its outermost replica."""
        seen = self.added.take(np.isin(self.added.rows.replica[:, 0], rows.replica[:, 0]))
        seen = seen.take(np.argsort(seen.rows.replica[:, 0], kind="stable"))
        count, n_seen = len(rows), len(seen.y)
        in_sample = np.r_[np.full(count, not trend), np.ones(n_seen, dtype=bool)]
        if not n_seen:
            return self.cohort.curves.joint(rows, in_sample)
        _check_room(count + n_seen)
        rows = rows if rows.batch.size else replace(rows, batch=_no_batches(count, seen.rows))
        learned = [self._replica(code) for code in np.unique(seen.rows.replica[:, 0])]
        both = _widened(stack_rows([rows, seen.rows]), [each.far for each in learned])
        mean, prior = self.cohort.curves.joint(both, in_sample)
        across, among = prior[:count, count:], prior[count:, count:].copy()
        values = np.concatenate([each.value for each in learned])
        among[np.diag_indices(n_seen)] += np.concatenate([each.variance for each in learned])
        blocks = members(seen.rows.replica[:, 0])
        inverses = [np.linalg.inv(among[np.ix_(own, own)]) for own in blocks]
        gain = (across * (rows.replica[:, :1] == seen.rows.replica[:, 0])) @ block_diag(*inverses)
        explained = (gain @ among / 2 - across) @ gain.T
        covariance = prior[:count, :count] + explained + explained.T
        return mean[:count] + gain @ (values - mean[count:]), covariance

    def _replica(self, code: int) -> Replica:
        """What the added rows say of an outermost replica. It is worked out when first needed."""
        if code not in self._replicas:
            data, curves = (
                self.added.take(self.added.rows.replica[:, 0] == code),
                self.cohort.curves,
            )
            rows, noise = data.rows, curves.interpolate(self.cohort.noise, data.rows)
            everywhere = np.ones(len(rows), dtype=bool)
            mean, covariance = curves.joint(rows, everywhere)
            deviates = (data.y - mean) / np.sqrt(np.diag(covariance) + noise + data.known_variance)
            far = far_curves(rows, deviates * ~have("is_discrete", data.likelihood))
            if far:
                covariance = curves.joint(_widened(rows, [far]), everywhere)[1]
            rest = data.known_variance, rows.exposure, rows.output, self.learned
            prior = Belief(mean, np.diag(covariance), noise, *rest)
            self._replicas[code] = replace(
                learn(data, prior, covariance, self.cohort.factors), far=far
            )
        return self._replicas[code]


def _widened(rows: Rows, fars: list[Far | None]) -> Rows:
    logs = sum((far.of(rows) for far in fars if far), np.zeros(len(rows)))
    return replace(rows, spread=np.exp(logs / 2))


def _no_batches(count: int, like: Rows) -> Array:
    return np.full((count, like.batch.shape[1]), -1)


def _check_room(n_rows: int) -> None:
    require_memory(
        64.0 * int(n_rows) ** 2,
        f"A population model that takes {n_rows:,} rows of new replicas at once",
        "Pass fewer rows, or condition the model that it was made from.",
    )
