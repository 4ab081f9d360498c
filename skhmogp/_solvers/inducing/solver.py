"""The inducing solver and its posterior, as the protocols ask for them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._model.kernels.inputs import Kernel
from ..._model.kernels.reach import TOO_SMALL, are_too_small
from ..._model.likelihoods import Learned, have
from ..._model.terms.cycles import periods_in
from ..._numerics.indexing import rank_within
from ..._numerics.types import Array
from ..._table.rows import Data, Rows, curve_columns, stack_rows
from ..protocols import Outcome, State
from ..settings import Settings, WarmStart
from .inference.solution import Solution
from .prediction import summaries
from .prediction.cells import Cells
from .prediction.joint import joint_covariance
from .prediction.moments import CellPredictor
from .prediction.short_range import white_noise
from .state import pack, unpack
from .training import plan
from .training.condition import condition
from .training.fit import Earlier, fit

# The evaluations of the bound in a typical fit.
_EVALUATIONS = 60
# Short runs of rows share one joint covariance of about this size.
_JOINT_ROWS = 64
_STUCK = (
    "The search found no way up before it had reached a maximum of the bound, so predictions "
    "may be less accurate than they could be. Check any kernel object against the units of X "
    "and y, give noise_variance if y has almost no noise, or try n_restarts."
)


def cost(data: Data, settings: Settings) -> float:
    """Roughly the multiplications of a whole fit."""
    return _EVALUATIONS * plan.estimate(plan.plan(data, settings), data).operations


class InducingSolver:
    name, public_name = "inducing", "lbfgs"

    def lacks(self, data: Data, settings: Settings) -> list[str]:
        is_normal = have("is_linear", data.likelihood) & have("is_conjugate", data.likelihood)
        present = {
            "a likelihood other than 'gaussian'": not is_normal.all(),
            "censored values": data.rows.censored.any(),
            "group_col": data.rows.group.size,
            "covariate_col": data.rows.covariate.size,
            "batch_col": data.rows.batch.size,
            "sample_effects, drift or warp set to True": settings.has_explicit_switch,
            "a period": any(settings.periods),
        }
        return [name for name, is_there in present.items() if is_there]

    def fit(self, data: Data, settings: Settings, warm: WarmStart | None) -> Outcome:
        earlier = None
        if warm and isinstance(warm.posterior, InducingPosterior):
            earlier = Earlier(warm.posterior.solution, warm.outputs)
        trained = fit(data, settings, earlier)
        too_small = are_too_small(trained.posterior.model.shared, data.rows.x)
        warnings = (_STUCK,) * trained.stuck + (TOO_SMALL,) * too_small
        posterior = InducingPosterior(trained.posterior)
        trace = (("start", True, np.array([posterior.bound])),)
        bent = trained.posterior.model.latent.name != "linear"
        return Outcome(posterior, trained.n_iter, trained.converged, warnings, bent, trace)

    def restore(self, state: State, data: Data) -> InducingPosterior:
        return InducingPosterior(unpack(state, data))


@dataclass(frozen=True)
class InducingPosterior:
    solution: Solution
    solver = InducingSolver.name

    @property
    def data(self) -> Data:
        return self.solution.data

    @property
    def bound(self) -> float:
        return self.solution.bound

    @property
    def n_inducing(self) -> int:
        return len(self.solution.model.grid)

    @property
    def periods(self) -> Array:
        (kernel, theta), count = self.kernels()[0], self.data.rows.x.shape[1]
        return periods_in(kernel, theta, count)

    @property
    def learned(self) -> dict[str, Learned]:
        return {}

    @property
    def covariance_width(self) -> int:
        model, covariance = self.solution.model, self.solution.weights.covariance
        shared = model.latent.n_features * (len(model.head) + len(model.block))
        return shared + len(covariance.head_root)

    def moments(self, rows: Rows, with_variance: bool, trend: bool = False) -> tuple[Array, Array]:
        predictor = CellPredictor(self.solution)
        if not trend:
            return predictor.moments(rows, with_variance)
        result, depths = np.empty((2, len(rows))), 1 + (rows.replica >= 0).sum(axis=1)
        for depth in np.unique(depths):
            (index,) = np.nonzero(depths == depth)
            result[:, index] = predictor.moments(rows.take(index), with_variance, depth)
        return result[0], result[1]

    def covariance(self, rows: Rows) -> Array:
        return joint_covariance(CellPredictor(self.solution), rows)

    def trend_blocks(self, rows: Rows, size: int) -> tuple[Array, Array]:
        # Two copies of the rows, whose replicas of code −1 become two that were never seen, have
        # just the other levels in common.
        unseen = max(self.data.rows.replica.max(initial=0), rows.replica.max(initial=0)) + 1
        predictor, covariances = CellPredictor(self.solution), []
        length = size * max(_JOINT_ROWS // size, 1)
        for start in range(0, len(rows), length):
            part = rows.take(slice(start, start + length))
            copies = [np.where(part.replica < 0, unseen + i, part.replica) for i in range(2)]
            twice = stack_rows([replace(part, replica=replica) for replica in copies])
            across = joint_covariance(predictor, twice)[: len(part), len(part) :]
            count = len(part) // size
            covariances.append(np.einsum("aiaj->aij", across.reshape(count, size, count, size)))
        return self.moments(rows, False, True)[0].reshape(-1, size), np.concatenate(covariances)

    def noise(self, rows: Rows, likelihood: Array) -> Array:
        return Cells(self.solution).noise(rows)

    def noise_ratio(self, rows: Rows, likelihood: Array) -> Array:
        return np.ones(len(rows))

    def noise_table(self) -> Array:
        noise = white_noise(self.solution)
        if self.solution.model.noise != "curve":
            return noise
        output, replica = curve_columns(self.data.rows)[0].T
        table = np.tile(noise[:, None], replica.max() + 1)
        offsets = self.solution.params["log_curve_noise"]
        table[output, replica] *= np.exp(offsets[output, rank_within(output)])
        return table

    def latent(self) -> tuple[Array, Array]:
        params = self.solution.params
        covariance = self.solution.model.latent.covariance(params)
        return params["latent_mean"], np.diagonal(covariance, axis1=1, axis2=2)

    def kernels(self) -> list[tuple[Kernel, Array]]:
        return summaries.level_kernels(self.solution)

    def variance_components(self) -> dict[str, Array]:
        return summaries.variance_components(self.solution)

    def output_correlation(self) -> Array:
        return summaries.output_correlation(self.solution)

    def condition(self, data: Data, n_jobs: int | None) -> InducingPosterior:
        return InducingPosterior(condition(self.solution, data, n_jobs))

    def to_state(self) -> State:
        return pack(self.solution)
