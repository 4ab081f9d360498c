"""The means of q(U), by conjugate gradients with its covariance as the preconditioner.

The covariance leaves out how layers, units and dimensions depend on each other. The means
must not: a trend and its replicas can each explain the same rows.
"""

from __future__ import annotations

import numpy as np

from ...._numerics.types import Array
from ...workers import Workers
from ..model.basis import HEAD
from .chunks import Chunk
from .expectations import Expectations
from .own import OwnInverse, by_block
from .shared import Inducing, Prior

Weights = dict[str, Array]


def best_means(
    shared: dict[str, Inducing],
    priors: dict[str, Prior],
    expected: Expectations,
    pool: Workers,
    steps: int,
    enough: float,
    head_first: bool = False,
) -> tuple[Weights, Weights, float]:
    """The means after some steps, the move that the preconditioner would still make, and what
    the rows' expected log density has gained.

    It stops once a step gains less than `enough` nats. With `head_first`, the head takes all
    that it can before the other layers join. From zero they would otherwise go halves, and
    only their priors, which many outputs drown, would move them on.
    """
    means = start = {name: layer.mean for name, layer in shared.items()}
    residual = {name: expected.gradient[name] - priors[name].solve(means[name]) for name in shared}
    for moving in ([HEAD], list(shared))[1 - head_first :]:

        def preconditioned(vectors: Weights, moving: list[str] = moving) -> Weights:
            return {name: shared[name].times(vectors[name]) * (name in moving) for name in shared}

        direction = move = preconditioned(residual)
        size = _inner(residual, move)
        for _ in range(steps):
            if not size > 0:
                break
            curved = _curved(direction, priors, expected, pool)
            length = size / _inner(direction, curved)
            means, residual = _plus(means, length, direction), _plus(residual, -length, curved)
            move = preconditioned(residual)
            size, earlier = _inner(residual, move), size
            if 0.5 * length * earlier < enough:
                break
            direction = _plus(move, size / earlier, direction)
    # The density is quadratic, so its gain is the move times the mean of its two gradients.
    slopes = {n: expected.gradient[n] + residual[n] + priors[n].solve(means[n]) for n in shared}
    return means, move, 0.5 * _inner(_plus(means, -1, start), slopes)


def _curved(
    direction: Weights, priors: dict[str, Prior], expected: Expectations, pool: Workers
) -> Weights:
    """The bound's curvature times a direction."""
    curved = {name: priors[name].solve(each) for name, each in direction.items()}
    tasks = ((*operator, direction) for operator in expected.operators)
    for (chunk, _, _), sums in zip(expected.operators, pool.run(_curvature, tasks), strict=True):
        for name, part in sums.items():
            curved[name][chunk.units[name]] += part
    return curved


def _curvature(chunk: Chunk, inverse: OwnInverse, moments: Array, direction: Weights) -> Weights:
    return chunk.collect(inverse @ by_block(chunk.spread(direction), moments), direction)


def _inner(left: Weights, right: Weights) -> float:
    return sum(float(np.sum(left[name] * right[name])) for name in left)


def _plus(base: Weights, factor: float, other: Weights) -> Weights:
    return {name: base[name] + factor * other[name] for name in base}
