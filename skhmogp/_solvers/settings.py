"""What a solver is told: the estimator's checked parameters, and any fit to start from."""

from __future__ import annotations

from dataclasses import dataclass

from .._model.kernels.inputs import Kernel
from .._model.specification import Specification
from .._numerics.types import Array
from .._table.rows import ScalingError
from .protocols import Posterior

# With fewer outputs, a linear kernel can learn their whole covariance. A sheet of two dimensions
# cannot stand in for more linear directions than this.
_FEWEST_OUTPUTS, _MOST_UNFOLDED = 20, 6


def may_unfold(n_outputs: int, n_dimensions: int) -> bool:
    """Whether an RBF latent kernel could do better than a linear fit with so many dimensions."""
    return n_outputs >= _FEWEST_OUTPUTS and 1 <= n_dimensions <= _MOST_UNFOLDED


@dataclass(frozen=True)
class Settings:
    """See `HMOGPLVRegressor`. A size of None is chosen from the data."""

    latent_dim: int | None = None
    n_inducing: int | None = None
    n_inducing_latent: int | None = None
    kernel: str | Kernel = "matern32"
    replica_kernel: str | Kernel = "matern32"
    latent_kernel: str = "auto"
    output_effects: bool = True
    noise: str = "output"
    inference: str = "auto"
    optimizer: str | None = "auto"
    learning_rate: float = 0.01
    batch_size: int | None = None
    max_iter: int = 1000
    tol: float = 2e-4
    n_restarts: int = 0
    n_jobs: int | None = None
    verbose: int = 0
    seed: int = 0
    scaling_error: ScalingError = ScalingError()
    sample_effects: bool = False
    drift: bool = False
    warp: bool = False
    # Whether one of those three was asked for, and not just left on "auto".
    has_explicit_switch: bool = False
    periods: tuple[float | None, ...] = ()
    solver: str = "auto"

    def specification(self) -> Specification:
        return Specification(
            kernel=self.kernel,
            replica_kernel=self.replica_kernel,
            output_effects=self.output_effects,
            sample_effects=self.sample_effects,
            drift=self.drift,
            warp=self.warp,
            centre_error=self.scaling_error.centre,
            is_learned=bool(self.optimizer),
            periods=self.periods,
        )


@dataclass(frozen=True)
class WarmStart:
    """An earlier fit by the same solver."""

    posterior: Posterior
    outputs: Array  # each present output's code in that fit, or −1
