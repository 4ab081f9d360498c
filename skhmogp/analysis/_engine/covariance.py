"""The working covariance of a unit's rows, which weighs them and need not be right.

It is φ S (W⁻¹ + Z Λ Zᵀ) S, where W holds the rows' weights, Z a few smooth functions of the
inputs, and S the spread of each row's cell. Pooled outputs share Λ and S.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.indexing import distinct_rows, rank_within
from ..._numerics.types import Array
from .._design.layout import Block
from .._design.regression import Regression

_MOST_FUNCTIONS, _MOST_CURVES, _STEPS = 10, 4, 12
# A cell's spread is drawn towards the common one, as if by one unit and so many rows.
_COMMON_ROWS = 3.0
# With much fewer units than this, a flexible Λ would follow their chance deviations.
_AMPLE_UNITS = 16.0
# The most that a replica's variance can be, over the noise's.
_LARGEST = 1e5


@dataclass(frozen=True)
class Covariance:
    """`functions` and `cell` run over the samples. The others have one entry for each output of
    a block, or one for all: `root` is a square root of Λ, and `spread` each cell's variance."""

    functions: Array
    shapes: Array
    cell: Array
    root: Array
    spread: Array

    @classmethod
    def independent(cls, regression: Regression) -> Covariance:
        design, unit = regression.design, regression.unit
        count = 0
        if regression.layout.longest > 1:
            visits = np.bincount(unit[distinct_rows(np.column_stack([unit, design.samples.x]))[0]])
            most = min(_MOST_FUNCTIONS, len(design.basis), regression.layout.longest - 1)
            count = int(np.clip(visits.max() - 1, 1, most))
        first, place = distinct_rows(design.samples.x)
        functions = design.basis.orthonormal(design.samples.x[first], max(count, 1))[place, :count]
        groups = regression.terms[1].groups if len(regression.terms) > 1 else ()
        cell = distinct_rows(regression.group[:, groups])[1]
        shapes = design.basis.replica_shapes(max(count, 1))
        # A unit's inner replicas, or its curves in crossed groups, each stray by themselves too.
        first, curve = distinct_rows(regression.curve[:, None])
        rank = rank_within(unit[first])[curve]
        if count and 0 < rank.max() < _MOST_CURVES:
            own = np.arange(rank.max() + 1)
            functions = np.hstack([functions, *(functions * (rank == k)[:, None] for k in own)])
            is_own = np.r_[0, np.ones(len(own))]
            shapes = np.vstack(
                [np.kron(np.diag(part)[None], shapes) for part in (1 - is_own, is_own)]
            )
        return cls(
            functions,
            shapes,
            cell,
            np.zeros((1, functions.shape[1], 0)),
            np.ones((1, cell.max() + 1)),
        )

    def whiten(self, block: Block, sample: Array, weight: Array, columns: Array) -> Array:
        """Padded columns, as independent rows of the variance φ.

        The square root of the inverse is that of Andrews (AIAA J. 6, 1968).
        """
        columns = columns * block.pad(np.sqrt(weight / self._spread(block, sample)))[..., None]
        if not self.root.size:
            return columns
        random = self._random(block, sample, weight) @ self.root[:, None]
        identity = np.eye(random.shape[3])
        lower = np.linalg.cholesky(identity + random.mT @ random)
        inner = np.linalg.inv(lower @ (lower + identity).mT)
        return columns - random @ (inner @ (random.mT @ columns))

    def row_variance(self, block: Block, sample: Array, weight: Array) -> Array:
        """Each output's mean variance of a weighted row, over φ."""
        random = self._random(block, sample, weight) @ self.root[:, None]
        return 1 + (random**2).sum(axis=(1, 2, 3)) / block.filled.sum(axis=(1, 2))

    def with_spread(
        self, block: Block, sample: Array, squares: Array, df: Array, pooled: bool
    ) -> Covariance:
        """From the rows' weighted squared residuals, and their degrees of freedom."""
        shape = len(block.outputs), self.spread.shape[1]
        place = block.owner * shape[1] + self.cell[sample]
        squares, df = (np.bincount(place, v, np.prod(shape)).reshape(shape) for v in (squares, df))
        squares = squares * (df.sum(axis=1) / squares.sum(axis=1).clip(1e-200))[:, None]
        if pooled:
            squares, df = squares.sum(axis=0, keepdims=True), df.sum(axis=0, keepdims=True)
        prior = _COMMON_ROWS + block.filled.shape[2]
        return replace(self, spread=(squares + prior) / (df + prior))

    def with_replicas(self, moments: Moments, spare_units: int) -> Covariance:
        """With Λ as the likeliest sum of `shapes`.

        A few units can't tell those apart, and Λ then leans towards one broad shape.
        """
        share = 1 / (1 + 4 * (spare_units / _AMPLE_UNITS) ** 4)
        broad = moments.likeliest(self.shapes.mean(axis=0, keepdims=True), _STEPS // 2)
        own = moments.likeliest(self.shapes, _STEPS)
        return self._with_shape(share * broad + (1 - share) * own)

    def refined(self, moments: Moments, spare_units: int) -> Covariance:
        """With Λ free, by EM, and drawn towards the present one as far as units are few.

        Real subjects stray in ways that no smooth family holds, and that decides how a dropout's
        early values are carried forward.
        """
        shape = smooth = self.root @ self.root.mT
        prior = shape.shape[1] * (1 + (_AMPLE_UNITS / spare_units) ** 2)
        for _ in range(_STEPS):
            seen, expected = moments.scores(shape)
            total = moments.units * shape + shape @ (seen - expected) @ shape
            shape = (total + prior * smooth) / (moments.units + prior)
            size = np.trace(shape, axis1=1, axis2=2) * moments.weight / _LARGEST
            shape /= size.clip(1)[:, None, None]
        return self._with_shape(shape)

    def moments(
        self, block: Block, sample: Array, weight: Array, residual: Array, pooled: bool
    ) -> Moments:
        random, count = self._random(block, sample, weight), block.filled.sum(axis=(1, 2))
        residual = block.pad(residual * np.sqrt(weight / self._spread(block, sample)))[..., None]
        residual = residual / np.sqrt((residual**2).sum(axis=(1, 2), keepdims=True)).clip(1e-150)
        typical = block.pad(weight).sum(axis=(1, 2)) / count
        units = block.filled.any(axis=2).sum(axis=1)[:, None, None]
        if pooled:
            typical, units = np.median(typical, keepdims=True), units.sum(keepdims=True)
        return Moments(random.mT @ random, random.mT @ residual, count, units, typical)

    def _with_shape(self, shape: Array) -> Covariance:
        values, vectors = np.linalg.eigh(shape)
        return replace(self, root=vectors * np.sqrt(values.clip(0))[:, None])

    def _random(self, block: Block, sample: Array, weight: Array) -> Array:
        return block.pad(self.functions[sample] * np.sqrt(weight)[:, None])

    def _spread(self, block: Block, sample: Array) -> Array:
        return self.spread[block.owner if len(self.spread) > 1 else 0, self.cell[sample]]


@dataclass(frozen=True)
class Moments:
    """ZᵀWZ and ZᵀW times the residuals of each (output, unit), and each output's count of rows.

    `units` and the typical `weight` have one entry for each Λ that is to be learned.
    """

    gram: Array
    sums: Array
    count: Array
    units: Array
    weight: Array

    def likeliest(self, shapes: Array, steps: int) -> Array:
        """Λ as a sum of the shapes, by MacKay's fixed point (Neural Comput. 4, 1992)."""
        sizes = np.ones(len(shapes)) / (len(shapes) * self.weight[:, None])
        for _ in range(steps):
            parts = self.scores(np.tensordot(sizes, shapes, 1))
            seen, expected = (sizes * np.tensordot(part, shapes.T, 2) + 0.01 for part in parts)
            sizes = (sizes * seen / expected).clip(max=_LARGEST / self.weight[:, None])
        return np.tensordot(sizes, shapes, 1)

    def scores(self, shape: Array) -> tuple[Array, Array]:
        """The likelihood's gradient in Λ is half the first less the second."""
        system = np.eye(shape.shape[1]) + self.gram @ shape[:, None]
        solved = np.linalg.solve(system, np.concatenate([self.sums, self.gram], axis=3))
        score = solved[..., 0]
        left = 1 - (self.sums[..., 0] * (score @ shape)).sum(axis=(1, 2))
        seen = score.mT @ score * (self.count / left.clip(1e-12))[:, None, None]
        parts = seen, solved[..., 1:].sum(axis=1)
        seen, expected = (p.sum(axis=0, keepdims=True) if len(shape) == 1 else p for p in parts)
        return seen, expected
