"""What the estimator asks of a solver, and of its result.

Everything here is in coded rows and scaled values. Arrays over outputs follow the codes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from .._model.kernels.inputs import Kernel
from .._model.likelihoods import Learned
from .._numerics.types import Array
from .._table.rows import Data, Rows

if TYPE_CHECKING:
    from .settings import Settings, WarmStart

# Plain values, lists, dicts with string keys, and arrays of float64 or int64.
State = dict[str, Any]
# For each run: its proposal, whether it was kept, and its objective sweep by sweep.
Trace = tuple[tuple[str, bool, Array], ...]


class Posterior(Protocol):
    """A fitted model. It never changes. Rows may hold codes that it has not seen."""

    @property
    def solver(self) -> str:
        """The name of the solver that made it, and can restore it."""

    @property
    def data(self) -> Data:
        """The rows that it has seen."""

    @property
    def bound(self) -> float:
        """The lower bound on the log density of `data.y`."""

    @property
    def n_inducing(self) -> int:
        """The trend's inducing inputs."""

    @property
    def periods(self) -> Array:
        """For each input, the period with which the curves repeat, or zero."""

    @property
    def learned(self) -> dict[str, Learned]:
        """The likelihoods' own parameters, by their names."""

    @property
    def covariance_width(self) -> int:
        """The columns of the widest (rows, columns) factor that `covariance` forms."""

    def moments(self, rows: Rows, with_variance: bool, trend: bool = False) -> tuple[Array, Array]:
        """The curve's mean and variance, without noise. The variance is zero unless asked for.

        With `trend` there are no sample effects, and no terms of replicas whose code is −1.
        """

    def covariance(self, rows: Rows) -> Array:
        """The (N, N) covariance of the curves, without noise, in an array of its own."""

    def trend_blocks(self, rows: Rows, size: int) -> tuple[Array, Array]:
        """`moments` with `trend`, but with the covariance in each run of `size` rows.

        The rows of a run have one output and one replica.
        """

    def noise(self, rows: Rows, likelihood: Array) -> Array:
        """Each row's learned noise variance or dispersion."""

    def noise_ratio(self, rows: Rows, likelihood: Array) -> Array:
        """The factor in `noise` that is due to the row's replica and sample."""

    def noise_table(self) -> Array:
        """The learned noise variances: (outputs,), or (outputs, replicas) if each curve has one."""

    def latent(self) -> tuple[Array, Array]:
        """The (outputs, dimensions) mean and variance of the latent positions."""

    def kernels(self) -> list[tuple[Kernel, Array]]:
        """For each level from the trend down, a kernel and its fitted log-parameters.

        The kernel is a constant times a shape, as `Settings` gave it or `named_kernel` made it.
        That constant's parameter, the first, includes any gain that the model applies.
        """

    def variance_components(self) -> dict[str, Array]:
        """Each output's variance from each source."""

    def output_correlation(self) -> Array:
        """The (outputs, outputs) correlation of the noise-free curves."""

    def condition(self, data: Data, n_jobs: int | None) -> Posterior:
        """The posterior given `data`, which holds the earlier rows and then the new ones."""

    def to_state(self) -> State:
        """All but the data. Its names are part of the stored format."""


@dataclass(frozen=True)
class Outcome:
    """How a fit ended. `warnings` reach the user as `ConvergenceWarning`s.

    A fit that has not converged and gives no warning is taken to have run out of steps.
    It is `bent` if the outputs lie on a bent latent space, or show signs of it.
    """

    posterior: Posterior
    n_iter: int
    converged: bool
    warnings: tuple[str, ...] = ()
    bent: bool = False
    trace: Trace = ()


class Solver(Protocol):
    """One way to fit the model."""

    @property
    def name(self) -> str:
        """Its key in `SOLVERS`, and in stored models."""

    @property
    def public_name(self) -> str:
        """Its value of the estimator's `solver` and `solver_`."""

    def lacks(self, data: Data, settings: Settings) -> list[str]:
        """What it cannot do of what was asked for, in the user's words."""

    def fit(self, data: Data, settings: Settings, warm: WarmStart | None) -> Outcome: ...

    def restore(self, state: State, data: Data) -> Posterior:
        """The reverse of `Posterior.to_state`. Raises ValueError for parts that do not fit."""
