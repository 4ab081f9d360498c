"""The likelihoods' learned parameters, shrunk across outputs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from ..._model.likelihoods import LIKELIHOODS
from ..._model.terms.axis import Axis
from ..._model.terms.shapes import GROWTH_DEVIATION
from ..._numerics.types import Array
from ..._table.rows import Data, Rows
from .variances import Pooled, shrunk_step

# The prior of the common noise: its centre, and the degrees of freedom that its tails weigh.
_ANCHOR, _PULL = 0.1, 3.0
# Below this noise, rounding spoils the own terms' algebra and keeps the sites from settling.
LEAST_NOISE = 1e-5
# The deviation of a curve's log noise from its output's.
_CURVE_SPREAD = 1.0
_SHAPES = max((each.shapes for each in LIKELIHOODS), key=len)
_IS_DISCRETE = np.array([each.is_discrete for each in LIKELIHOODS])


@dataclass(frozen=True)
class Noise:
    """Attributes
    ----------
    pooled
        With a column for each likelihood, of which an output uses its own.
    codes : (outputs,)
        The outputs' likelihoods.
    abundance : (outputs, 2), trend : (2,)
        Features of a mean count, and their effect on the log dispersion.
    growth : (inputs,) or (0,)
        How the log variance of continuous values changes over the training range.
    curves : (outputs, replicas) or (outputs, 0)
        Each curve's offset of the log variance.
    shape : (outputs,), shape_prior : (choices,)
        The degrees of freedom, and the learned share of outputs with each choice of them.
    is_shared
        Whether all outputs of a likelihood have one noise.
    """

    pooled: Pooled
    codes: Array
    abundance: Array
    trend: Array
    growth: Array
    curves: Array
    shape: Array
    shape_prior: Array
    is_shared: bool

    @classmethod
    def start(cls, data: Data, kind: str, grows: bool) -> Noise:
        pooled = Pooled.start(np.array([each.start_noise for each in LIKELIHOODS]), 1)
        blank = cls(
            pooled,
            codes=np.zeros(1, dtype=np.intp),
            abundance=np.zeros((1, 2)),
            trend=np.zeros(2),
            growth=np.zeros(data.rows.x.shape[1] * grows),
            curves=np.zeros((1, int(kind == "curve"))),
            shape=np.zeros(1),
            shape_prior=np.full(len(_SHAPES), 1 / len(_SHAPES)),
            is_shared=kind == "shared",
        )
        return blank.for_outputs(np.full(data.rows.output.max() + 1, -1), data)

    def for_outputs(self, earlier: Array, data: Data) -> Noise:
        """For the outputs of `data`, given their positions here, or −1 for new ones."""
        output, known = data.rows.output, earlier >= 0
        codes = np.zeros(len(earlier), dtype=np.intp)
        codes[output] = data.likelihood
        mean = np.bincount(output, data.y * _IS_DISCRETE[data.likelihood]) / np.bincount(output)
        abundance = np.column_stack([np.log1p(10 / (mean + 1)), np.log1p(mean) / 5 - 1])
        abundance *= _IS_DISCRETE[codes, None]
        width = self.curves.shape[1] and _replicas(data.rows).max() + 1
        curves = np.zeros((len(earlier), max(width, self.curves.shape[1])))
        curves[known, : self.curves.shape[1]] = self.curves[earlier[known]]
        return replace(
            self,
            pooled=self.pooled.for_outputs(earlier),
            codes=codes,
            abundance=np.where(known[:, None], self.abundance[earlier], abundance),
            curves=curves[:, :width],
            shape=np.where(known, self.shape[earlier], self.common_shape),
        )

    @property
    def common_shape(self) -> float:
        return 1 / float(self.shape_prior @ (1 / _SHAPES))

    @property
    def members(self) -> Array:
        """(outputs, likelihoods): the column of `pooled` that each output uses."""
        return self.codes[:, None] == np.arange(len(LIKELIHOODS))

    @property
    def typical(self) -> float:
        """The common noise, if all outputs have one likelihood; that of the large counts.

        It is the variance of the normal noise that hides the curves as much.
        """
        code, trend = self.codes[0], np.quantile(self.abundance @ self.trend, 0.1)
        inflation = LIKELIHOODS[code].inflation(self.common_shape)
        return float(self.pooled.common[code] * np.exp(trend) * inflation)

    def with_typical(self, typical: float) -> Noise:
        factor = typical / self.typical if self.typical else 1.0
        common = self.pooled.common * np.where(self.members[0], factor, 1.0)
        return replace(self, pooled=replace(self.pooled, common=common))

    def of_outputs(self) -> Array:
        count = np.arange(len(self.codes))
        return self.pooled.of(count)[count, self.codes] * np.exp(self.abundance @ self.trend)

    def of(self, rows: Rows, codes: Array, axis: Axis) -> tuple[Array, Array]:
        """Each row's noise and shape. `codes` matter for outputs never seen."""
        known = rows.output < len(self.codes)
        output = np.where(known, rows.output, 0)
        noise = np.where(known, self.of_outputs()[output], self.pooled.common[codes])
        if len(self.growth):
            noise *= np.exp(self._along(rows, codes, axis) @ self.growth)
        if self.curves.size:
            replica = _replicas(rows)
            seen = known & (replica >= 0) & (replica < self.curves.shape[1])
            noise *= np.exp(self.curves[output, replica * seen] * seen)
        return noise, np.where(known, self.shape[output], self.common_shape)

    def _along(self, rows: Rows, codes: Array, axis: Axis) -> Array:
        """Past the data the noise stays as it is."""
        return (axis(rows.x).clip(0, 1) - 0.5) * ~_IS_DISCRETE[codes, None]

    def updated(
        self, data: Data, axis: Axis, signal: Array, freedom: Array, shapes: Array, pooled: bool
    ) -> Noise:
        """From each row's evidence, and each output's log density for each of the shapes."""
        output, count = data.rows.output, len(self.codes)
        member = self.members
        signals, freedoms = (
            np.bincount(output, part, count)[:, None] * member for part in (signal, freedom)
        )
        variances = self.pooled.updated(
            signals, freedoms, _ANCHOR, _PULL, pooled, member, self.is_shared
        )
        common = np.where(variances.common > 0, variances.common.clip(LEAST_NOISE), 0.0)
        result = replace(self, pooled=replace(variances, common=common))
        if pooled and self.abundance.any():
            result = result._with_trend(freedoms.sum(axis=1), member)
        # What follows explains only what the outputs' own steps have left.
        before = self.of_outputs()
        signal = (
            signal * np.divide(before, result.of_outputs(), where=before > 0, out=before)[output]
        )
        if pooled and len(self.growth):
            along = self._along(data.rows, data.likelihood, axis)
            weight = 2 / (2 * GROWTH_DEVIATION) ** 2
            gradient = (signal - freedom) @ along - weight * self.growth
            curvature = np.maximum(signal, freedom) @ along**2 + weight
            growth = self.growth + (gradient / curvature).clip(-1, 1)
            result = replace(result, growth=growth)
        if self.curves.size:
            cells = output * self.curves.shape[1] + _replicas(data.rows)
            sums = (
                np.bincount(cells, part, self.curves.size).reshape(count, -1)
                for part in (signal, freedom)
            )
            factor = shrunk_step(next(sums), next(sums), self.curves, _CURVE_SPREAD)
            result = replace(result, curves=self.curves + np.log(factor))
        if shapes.any():
            result = result._with_shapes(shapes, pooled)
        return result

    def _with_trend(self, freedom: Array, member: Array) -> Noise:
        """Move what the mean count explains of the offsets into the trend."""
        pooled, features = self.pooled, self.abundance
        freedom = freedom.clip(0)
        known = freedom / (freedom + 2 / pooled.spread[self.codes] ** 2)
        ridge = np.mean(pooled.spread[self.codes] ** 2)
        normal = features.T @ (features * known[:, None]) + ridge * np.eye(len(self.trend))
        move = np.linalg.solve(normal, features.T @ pooled.offsets.sum(axis=1) - ridge * self.trend)
        offsets = pooled.offsets - (known * (features @ move))[:, None] * member
        return replace(self, pooled=replace(pooled, offsets=offsets), trend=self.trend + move)

    def _with_shapes(self, shapes: Array, pooled: bool) -> Noise:
        shares = softmax(shapes + np.log(self.shape_prior), axis=1)
        counts = shares[shapes.any(axis=1)].sum(axis=0) + 1 / len(_SHAPES)
        prior = counts / counts.sum() if pooled else self.shape_prior
        return replace(self, shape=1 / (shares @ (1 / _SHAPES)), shape_prior=prior)


def _replicas(rows: Rows) -> Array:
    return rows.replica[:, -1] if rows.replica.shape[1] else np.zeros(len(rows), dtype=np.intp)
