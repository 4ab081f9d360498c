"""Polyak's heavy ball (1964) on the logarithms of the variances.

Where two variances explain the same rows, their own steps creep along the ridge between them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._numerics.types import Array
from ..model.model import Model
from ..model.variances import Pooled

# The shares taken of the last move and of the new step, and the most that the former adds.
_OF_LAST, _OF_STEP, _MOST = 0.8, 0.8, 0.3
# The first steps are long, and turn sharply.
_PLAIN_STEPS = 4


class Momentum:
    def __init__(self) -> None:
        self._moves: dict[str, Array] = {}
        self._count = 0

    def carry(self, old: Model, new: Model) -> Model:
        """The new model, moved on in the direction of the earlier steps."""
        self._count += 1
        if self._count <= _PLAIN_STEPS:
            return new
        noise = replace(
            new.noise,
            pooled=self._pooled("noise", old.noise.pooled, new.noise.pooled),
            growth=new.noise.growth + self._extra("growth", new.noise.growth - old.noise.growth),
        )
        before, shared = old.shared_variances, new.shared_variances
        if before.shape == shared.shape:
            # Only the terms' shares of a dimension: its size also follows the mixing.
            step = _log_ratio(shared, before) - _log_ratio(shared.sum(1), before.sum(1))[:, None]
            step *= [not term.shape.is_white for term in new.terms]  # theirs do not creep
            shared = shared * np.exp(self._extra(f"{len(shared)} dimensions", step))
        own = self._pooled("own", old.own, new.own)
        return replace(new, noise=noise, own=own, shared_variances=shared)

    def _pooled(self, name: str, old: Pooled, new: Pooled) -> Pooled:
        common = new.common * np.exp(self._extra(name, _log_ratio(new.common, old.common)))
        offsets = new.offsets + self._extra(f"{name} offsets", new.offsets - old.offsets)
        return replace(new, common=common, offsets=offsets)

    def _extra(self, name: str, step: Array) -> Array:
        carried = np.clip(_OF_LAST * self._moves.get(name, 0.0), -_MOST, _MOST)
        self._moves[name] = carried + _OF_STEP * step
        return self._moves[name] - step


def _log_ratio(new: Array, old: Array) -> Array:
    return np.log((new + 1e-300) / (old + 1e-300))
