"""The general route: a q(U) for a few latent dimensions, and a q(h) for each output."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from ..._numerics.types import Array
from ..workers import Workers
from .chunks import Chunk
from .model import Model
from .momentum import Momentum
from .noise import Noise
from .survey import Survey
from .updates import admitted, divergence, improve, own_variances, solve_shared

# Steps of conjugate gradients: in a sweep, and where q(U) is solved for once.
_STEPS, _FULL_STEPS = 3, 10
# Operations that a covariance between dimensions may cost: in each sweep, and in the last.
_JOINT_BUDGET, _LAST_BUDGET = 1e8, 3e9
_MOST_ENTRIES = 6e6
# The positions follow the curves in the next sweep, so the curves overshoot to meet them.
_STRIDE = 1.5


@dataclass(frozen=True)
class LowRank:
    """Conjugate gradients stop once a step gains less than `enough` nats."""

    chunks: list[Chunk]
    pool: Workers
    enough: float
    momentum: Momentum = field(default_factory=Momentum)
    # Past this gain, sweeps only trade variance between terms, and predict no better.
    leniency = 2.5

    def seed(self, model: Model, positions: Array) -> tuple[Model, float]:
        """The best q(U) for these positions, and its penalty."""
        joint = self._joint(model, _JOINT_BUDGET)
        survey = Survey(model, self.chunks, self.pool, joint, held=positions)
        solved = solve_shared(model, survey, self.pool, _FULL_STEPS, self.enough)
        return replace(model, shared=solved.shared), divergence(model, solved)

    def survey(self, model: Model, for_kernels: bool) -> Survey:
        return Survey(model, self.chunks, self.pool, self._joint(model, _JOINT_BUDGET), for_kernels)

    def advance(
        self, model: Model, survey: Survey, noise: Noise, learn: bool
    ) -> tuple[Model, float]:
        solved = solve_shared(
            model, survey, self.pool, _STEPS, self.enough, _STRIDE if learn else 1
        )
        survey.operators.clear()
        if learn:
            better, penalty = improve(model, survey, solved)
            return admitted(self.momentum.carry(model, replace(better, noise=noise))), penalty
        better = own_variances(model, survey.own_evidence, survey.scale_evidence, False)[0]
        return replace(better, shared=solved.shared, noise=noise), divergence(model, solved)

    def finish(self, model: Model, survey: Survey, penalty: float) -> tuple[Model, Survey, float]:
        joint = self._joint(model, _LAST_BUDGET)
        if joint != self._joint(model, _JOINT_BUDGET):
            survey.operators.clear()
            survey = Survey(model, self.chunks, self.pool, joint)
        solved = solve_shared(model, survey, self.pool, _FULL_STEPS, self.enough / 10)
        survey.operators.clear()
        better = replace(model, shared=solved.shared)
        return better, Survey(better, self.chunks, self.pool, {}), divergence(model, solved)

    def _joint(self, model: Model, budget: float) -> dict[str, bool]:
        """For each layer, whether q(U) can afford the covariance between dimensions."""
        result = {}
        for name, part in model.shared.items():
            units, size, count = part.mean.shape
            visits = sum(len(chunk.outputs) * len(chunk.units[name]) for chunk in self.chunks)
            cost = (count * size) ** 2 * (units * count * size + visits)
            is_cheap = cost < budget or size == 1
            result[name] = is_cheap and units * (count * size) ** 2 < _MOST_ENTRIES
        return result
