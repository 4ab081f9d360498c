"""The general route: a q(U) for a few latent dimensions, and a q(h) for each output."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from ...._numerics.types import Array
from ...workers import Workers
from ..model.model import Model
from ..model.noise import Noise
from ..posterior.chunks import Chunk
from ..posterior.expectations import Expectations
from ..training import Point
from ..updates.momentum import Momentum
from ..updates.step import Solved, admitted, improve, own_variances, solve_shared

# Steps of conjugate gradients: in a sweep, and where q(U) is solved for once.
_STEPS, _FULL_STEPS = 3, 10
# The operations in a sweep, and the entries, that a covariance between dimensions may take.
# Without it, fine curves are fitted with too few dimensions and too much variance of their own.
_JOINT_BUDGET, MOST_JOINT_ENTRIES = 3e9, 6e6
# The positions follow the curves in the next sweep, so the curves overshoot to meet them.
_STRIDE = 1.5


@dataclass(frozen=True)
class LowRank:
    """Conjugate gradients stop once a step gains less than `enough` nats."""

    chunks: list[Chunk]
    pool: Workers
    enough: float
    momentum: Momentum = field(default_factory=Momentum)
    patience = 8

    def seed(self, model: Model, positions: Array) -> Model:
        """The model with the best q(U) for these positions."""
        expected = Expectations(model, self.chunks, self.pool, self._joint(model), held=positions)
        solved = solve_shared(model, expected, self.pool, _FULL_STEPS, self.enough)
        return replace(model, shared=solved.shared)

    def expect(self, model: Model, for_kernels: bool) -> Expectations:
        return Expectations(model, self.chunks, self.pool, self._joint(model), for_kernels)

    def solve(self, model: Model, expected: Expectations) -> Solved:
        return solve_shared(model, expected, self.pool, _STEPS, self.enough)

    def advance(self, point: Point, noise: Noise, learn: bool) -> Model:
        model, expected, solved = point.model, point.expected, point.solved
        expected.operators.clear()
        if not learn:
            better = own_variances(model, expected.own_evidence, expected.scale_evidence, False)[0]
            return replace(better, shared=solved.shared, noise=noise)
        shared = {}
        for name, part in solved.shared.items():
            old = model.shared[name].mean
            shared[name] = replace(part, mean=old + _STRIDE * (part.mean - old))
        better = improve(model, expected, replace(solved, shared=shared))
        return admitted(self.momentum.carry(model, replace(better, noise=noise)))

    def solved(self, model: Model, expected: Expectations) -> Solved:
        """The best q(U), to the full accuracy."""
        return solve_shared(model, expected, self.pool, _FULL_STEPS, self.enough / 10)

    def finish(self, point: Point) -> tuple[Model, Expectations, float]:
        model, expected = point.model, point.expected
        solved = self.solved(model, expected if expected.operators else self.expect(model, False))
        expected.operators.clear()
        better = replace(model, shared=solved.shared)
        return better, Expectations(better, self.chunks, self.pool, {}), -solved.divergence

    def _joint(self, model: Model) -> dict[str, bool]:
        """For each layer, whether q(U) can afford the covariance between dimensions."""
        result = {}
        for name, part in model.shared.items():
            units, size, count = part.mean.shape
            visits = sum(len(chunk.outputs) * len(chunk.units[name]) for chunk in self.chunks)
            cost = (count * size) ** 2 * (units * count * size + visits)
            is_cheap = cost < _JOINT_BUDGET or size == 1
            result[name] = is_cheap and units * (count * size) ** 2 < MOST_JOINT_ENTRIES
        return result
