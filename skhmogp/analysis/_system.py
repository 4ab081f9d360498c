"""The weighted regression of a block of outputs, with random coefficients for each unit.

On a unit's rows the covariance is φ (W⁻¹ + Z Λ Zᵀ), with W the rows' weights and Z the design's
random columns. The sample factors add a term of low rank across the units.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._numerics.types import Array
from ._blocks import Block
from ._design import Design
from ._factors import Factors
from ._response import Response

RIDGE = 1e-12
# A column with less than this share of its squared length left is one that the others span.
SPANNED = 1e-9


@dataclass(frozen=True)
class UnitScores:
    """What each unit's residuals say of its random coefficients, at φ = 1.

    The covariance of the scores of units r and s is δ_rs information_r − leverage_r leverage_sᵀ.
    """

    score: Array
    information: Array
    leverage: Array
    squares: Array


@dataclass(frozen=True)
class System:
    """Columns as (outputs, units, rows, columns), with rows of mean weight 1.

    `fixed` holds the nuisance columns, the factors, the tested and the spare columns, and last
    the response, divided by `scale`. Cholesky's factor takes each column given those before it,
    so this order is the test. `rest` is the Gram matrix of the rows that no random column reaches.
    """

    random: Array
    fixed: Array
    rest: Array
    count: Array
    scale: Array
    mean_weight: Array
    loaded: Array
    tested: slice

    @classmethod
    def of(cls, design: Design, response: Response, factors: Factors, block: Block) -> System:
        columns = design.columns(block.rows, response.weight[block.rows])
        weight = block.pad(response.weight[block.rows])
        count = (weight > 0).sum(axis=(1, 2))
        typical = weight.sum(axis=(1, 2)) / count
        root = np.sqrt(weight / typical[:, None, None])[..., None]
        parts = [columns.nuisance, factors.at(block.rows), columns.tested, columns.spare]
        fixed = block.pad(np.column_stack([*parts, response.residual[block.rows]])) * root
        length = np.sqrt((fixed[..., -1] ** 2).sum(axis=(1, 2)) / count)
        fixed[..., -1] /= length[:, None, None]
        random, rest = block.pad(columns.random) * root, gram(fixed[:, :0])
        if random.shape[2] > random.shape[3]:
            axes, random = np.linalg.qr(random)
            reached = axes.mT @ fixed
            fixed, rest = reached, gram(fixed - axes @ reached)
        ends = np.cumsum([part.shape[1] for part in parts])
        places = np.arange(fixed.shape[3])
        loaded = (ends[0] <= places) & (places < ends[1])
        scale = length * np.sqrt(typical)
        return cls(random, fixed, rest, count, scale, typical, loaded, slice(ends[1], ends[2]))

    def factorise(self, products: Array, loading: Array | float = 1.0) -> Array:
        """Cholesky's factor of a Gram matrix, where the factors' loadings have this variance."""
        products, places = products + self.rest, np.arange(len(self.loaded))
        products[:, places, places] += RIDGE * self.count[:, None] + self.loaded / loading
        return np.linalg.cholesky(products)

    def free(self) -> Array:
        """Which columns take a degree of freedom, as (outputs, columns)."""
        pivots = np.diagonal(self.factorise(gram(self.fixed)), axis1=1, axis2=2) ** 2
        free = (pivots > SPANNED * self.count[:, None]) & ~self.loaded
        free[:, -1] = False
        return free

    def null(self) -> System:
        """Without the tested columns."""
        fixed, rest = self.fixed.copy(), self.rest.copy()
        fixed[..., self.tested] = rest[:, self.tested] = rest[:, :, self.tested] = 0
        return replace(self, fixed=fixed, rest=rest)

    def unit_scores(self, covariance: Array, loading: Array | float = 1.0) -> UnitScores:
        """Given Λ for each output."""
        noise = self.random @ covariance[:, None] @ self.random.mT + np.eye(self.random.shape[2])
        whitener = np.linalg.inv(np.linalg.cholesky(noise))
        random, fixed = whitener @ self.random, whitener @ self.fixed
        lower = self.factorise(gram(fixed), loading)
        turned = random.mT @ fixed @ np.linalg.inv(lower).mT[:, None]
        length = lower[:, -1, -1]
        score = turned[..., -1] * length[:, None, None]
        return UnitScores(score, random.mT @ random, turned[..., :-1], length**2)


def gram(columns: Array) -> Array:
    outputs, units, rows, width = columns.shape
    flat = columns.reshape(outputs, units * rows, width)
    return flat.mT @ flat
