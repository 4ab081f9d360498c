"""The vector that L-BFGS-B sees: offsets from a start, in rough posterior deviations.

L-BFGS-B takes few steps only if the curvature is alike in all directions. That of a global
parameter grows with the number of rows, and that of a local one does not.
"""

from __future__ import annotations

import math

import numpy as np

from ...._numerics.linalg import transposed
from ...._numerics.types import Array, Parameters
from ..declaration import Declared
from .natural import Free


class Coordinates:
    """Maps between the free parameters and one vector, which is zero at `start`.

    With `shifts`, some further coordinates move all outputs' parts of a parameter together.
    In each output's own coordinates that would be a long, flat valley that passes for convergence.
    """

    def __init__(
        self, declared: Declared, start: Parameters, free: Free, counts: Array, shifts: bool
    ) -> None:
        self._declared, self._start = declared, start
        self._free = {name: rows for name, rows in free.items() if not declared[name].best}
        self._shapes = {name: start[name][rows].shape for name, rows in self._free.items()}
        self._scales: dict[str, Array] = {}
        self._roots: dict[str, tuple[Array, Array | None]] = {}
        self._shifts: dict[str, Array] = {}
        for name, rows in self._free.items():
            each = declared[name]
            if each.roots:
                left, right = each.roots(start)
                self._roots[name] = (left[rows], right)
            else:
                equal_share = counts.sum() / len(start[name])
                curvature = each.curvature(start, counts) if each.curvature else equal_share
                self._scales[name] = np.broadcast_to(curvature**-0.5, start[name].shape)[rows]
            if shifts and each.shift_curvature:
                self._shifts[name] = each.shift_curvature(start, counts) ** -0.5
        sizes = [*map(math.prod, self._shapes.values()), *map(len, self._shifts.values())]
        self._edges, self.size = np.cumsum(sizes)[:-1], sum(sizes)

    def parameters(self, vector: Array) -> Parameters:
        result, parts = {}, iter(np.split(vector, self._edges))
        for name, rows in self._free.items():
            result[name] = np.array(self._start[name])
            result[name][rows] += self._apply(name, next(parts).reshape(self._shapes[name]), False)
        for name, scale in self._shifts.items():
            result[name] += scale * next(parts)
        return result

    def gradient(self, gradient: Parameters) -> Array:
        parts = [self._apply(name, gradient[name][rows], True) for name, rows in self._free.items()]
        parts += [scale * gradient[name].sum(axis=0) for name, scale in self._shifts.items()]
        return np.concatenate([part.ravel() for part in parts])

    def bounds(self) -> tuple[Array, Array]:
        sides: tuple[list[Array], list[Array]] = ([], [])
        for name, rows in self._free.items():
            for side, limit in zip(sides, self._declared[name].limits, strict=True):
                side.append(((limit - self._start[name])[rows] / self._scales.get(name, 1)).ravel())
        unbounded = np.full(sum(map(len, self._shifts.values())), np.inf)
        return np.concatenate([*sides[0], -unbounded]), np.concatenate([*sides[1], unbounded])

    def _apply(self, name: str, values: Array, transpose: bool) -> Array:
        if name in self._scales:
            return self._scales[name] * values
        left, right = self._roots[name]
        left = transposed(left) if transpose else left
        if right is None:
            return (left @ values[:, :, None])[:, :, 0]
        return left @ values @ (right if transpose else transposed(right))
