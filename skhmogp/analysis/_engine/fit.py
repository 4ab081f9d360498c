"""Generalised least squares for a block of outputs, kept in a form that any question can use."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._numerics.types import Array
from .._design.layout import Block
from .._design.regression import Regression
from .covariance import Covariance
from .response import Response

# Too small to shrink anything. It picks the smoothest curves among those that fit equally well.
_RIDGE = 1e-13
# Residuals below this share of the values' spread are rounding.
_ROUNDING = 1e-5


@dataclass(frozen=True)
class Fit:
    """Arrays over the block's outputs, in whitened rows.

    Attributes
    ----------
    coefficients : (outputs, columns)
        Those of the regression, and then any factors' loadings.
    covariance : (outputs, columns, columns)
        Over the output's variance φ. It includes the error of bridging gaps in the rows.
    guide : (outputs, columns, columns)
        The covariance that probes are matched to. One that is fitted closely to an output's own
        residuals would pick the directions in which those happen to be small.
    unknown : (outputs, columns, columns) or None
        The projection on what the rows say nothing of.
    edge : (outputs, columns)
        How the coefficients move if the values that are mere bounds all give way by one.
    influence, hat, residual : (outputs, units, rows, ...)
        Each row's weight in the coefficients, and each unit's block of the hat matrix.
    squares, df, least : (outputs,)
        The residuals' sum of squares, their degrees of freedom, and the least that φ can be.
    """

    outputs: Array
    coefficients: Array
    covariance: Array
    guide: Array
    unknown: Array | None
    edge: Array
    influence: Array
    hat: Array
    residual: Array
    squares: Array
    df: Array
    least: Array


class LeastSquares:
    """A block's rows. `factors` are further columns, whose coefficients have the variance φ."""

    def __init__(
        self, regression: Regression, response: Response, block: Block, factors: Array | None = None
    ) -> None:
        self.block, self.sample = block, regression.design.sample[block.rows]
        self.weight, self.least = response.weight[block.rows], response.least[block.rows]
        self.count, self.width = block.filled.sum(axis=(1, 2)), len(regression)
        self.spare_units = regression.spare_units
        parts = [regression.of_samples(self.sample)]
        if factors is not None:
            typical = np.bincount(block.owner, self.weight) / self.count
            parts.append(factors / np.sqrt(typical)[block.owner, None])
        parts += [response.value[block.rows], response.edge[block.rows]]
        self.table = block.pad(np.column_stack(parts))

    def learn(self, covariance: Covariance, pooled: bool) -> tuple[Covariance, Covariance]:
        """A smooth and a refined working covariance, starting from that of independent rows.

        Where dropout follows earlier values, the first residuals are biased: hence two rounds.
        """
        rows = self.block, self.sample, self.weight
        residual, leverage = self.residuals(covariance)
        squares = self.weight * residual**2
        covariance = covariance.with_spread(self.block, self.sample, squares, 1 - leverage, pooled)
        if not covariance.functions.size:
            return covariance, covariance
        spare = max(self.spare_units, 1) * (len(self.count) if pooled else 1)
        smooth = covariance.with_replicas(covariance.moments(*rows, residual, pooled), spare)
        moments = smooth.moments(*rows, self.residuals(smooth)[0], pooled)
        return smooth, smooth.refined(moments, spare)

    def residuals(self, covariance: Covariance) -> tuple[Array, Array]:
        """Each row's residual, and the leverage of its whitened row."""
        table, axes, root = self._solve(covariance)
        coefficients = root.mT @ (axes.mT @ table[..., -2:-1])
        residual = self.table[..., -2] - (self.table[..., :-2] @ coefficients[:, None])[..., 0]
        return self.block.unpad(residual), self.block.unpad((axes**2).sum(axis=2))

    def fit(self, covariance: Covariance) -> Fit:
        table, axes, root = self._solve(covariance)
        influence, units = axes @ root, self.block.filled.shape
        coefficients = influence.mT @ table[..., -2:]
        residual = table[..., -2] - (table[..., :-2] @ coefficients[..., :1])[..., 0]
        squares, df = (residual**2).sum(axis=1), self.count - np.einsum("gnp,gnp->g", axes, axes)
        least = self._least(covariance)

        inverse, width = root.mT @ root, self.width
        variance = influence.mT @ influence + inverse[..., width:] @ inverse[:, width:]
        null, unknown = inverse[..., :width] * self._ridge[:, None, None], None
        missing = np.einsum("gpq,gpq->g", null, null)
        if missing.max() > 0.01:
            # Kriging's error, at the roughness that the output shows where it was measured.
            unknown = null @ null.mT
            roughness = (coefficients[:, 1:width, 0] ** 2).sum(axis=1) / (width - missing).clip(1)
            noise = np.maximum(squares / df.clip(1), least)
            variance += unknown * (roughness / noise)[:, None, None]

        axes, residual = axes.reshape(*units, -1), residual.reshape(*units, 1)
        if units[2] > axes.shape[3]:
            turn, axes = np.linalg.qr(axes)
            influence, residual = axes @ root[:, None], turn.mT @ residual
        return Fit(
            self.block.outputs,
            coefficients[..., 0],
            variance,
            variance,
            unknown,
            coefficients[..., 1],
            influence.reshape(axes.shape),
            axes @ axes.mT,
            residual[..., 0],
            squares,
            df.clip(0),
            least,
        )

    def _solve(self, covariance: Covariance) -> tuple[Array, Array, Array]:
        """The whitened table, its columns made orthonormal, and the matrix that does that."""
        table = covariance.whiten(self.block, self.sample, self.weight, self.table)
        table = table.reshape(len(table), -1, table.shape[3])
        columns = table[..., :-2]
        gram, places = columns.mT @ columns, np.arange(columns.shape[2])
        self._ridge = _RIDGE * np.trace(gram[:, : self.width, : self.width], axis1=1, axis2=2)
        gram[:, places, places] += self._ridge[:, None] + (places >= self.width)
        gram[:, places, places] *= 1 + _RIDGE * (places >= self.width)
        root = np.linalg.inv(np.linalg.cholesky(gram))
        return table, columns @ root.mT, root

    def _least(self, covariance: Covariance) -> Array:
        block, owner = self.block, self.block.owner
        size = np.bincount(owner, self.weight * block.unpad(self.table[..., -2]) ** 2)
        least = np.bincount(owner, self.least) / covariance.row_variance(
            block, self.sample, self.weight
        )
        return (least + _ROUNDING**2 * size) / self.count + 1e-200
