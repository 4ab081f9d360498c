"""The likelihoods' learned parameters, shrunk across outputs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._model.likelihoods import DEFAULT, LIKELIHOODS, Belief, Learned, code_of, have
from ...._model.terms.axis import Axis
from ...._model.terms.shapes import GROWTH_DEVIATION
from ...._numerics.types import Array
from ...._table.rows import Data, Rows
from .factors import OF_HEIGHT, Factor, label_factors
from .heights import Heights
from .variances import Pooled, anchored_log_prior, shrunk_step

# The prior of the common noise: its centre, and the degrees of freedom that its tails weigh.
_ANCHOR, _PULL = 0.1, 3.0
# Below this noise, rounding can spoil the own terms' algebra, and keeps the sites from settling.
LEAST_NOISE = 1e-5
# The deviation of a curve's log noise from its output's.
_CURVE_SPREAD = 1.0
# Outputs are scaled by their whole spread, so the rare one with a strong signal has little noise.
_TAIL = -1


@dataclass(frozen=True)
class Noise:
    """Attributes
    ----------
    learned
        By name, each likelihood's own parameters.
    pooled
        With a column for each entry of `learned`, in the order of their sorted names.
    columns : (outputs,)
        The one that each output uses.
    abundance : (outputs, 2), trend : (2,)
        Features of a mean count, and their effect on the log dispersion.
    growth : (inputs,) or (0,)
        How the log variance of continuous values changes over the training range.
    curves : (outputs, replicas) or (outputs, 0)
        Each curve's offset of the log variance.
    is_shared
        Whether all outputs of a likelihood have one noise.
    factors, heights
        What else the noise of continuous values follows.
    """

    learned: dict[str, Learned]
    pooled: Pooled
    columns: Array
    abundance: Array
    trend: Array
    growth: Array
    curves: Array
    is_shared: bool
    factors: tuple[Factor, ...] = ()
    heights: Heights | None = None

    @classmethod
    def start(cls, data: Data, kind: str, grows: bool) -> Noise:
        blank = cls(
            learned={},
            pooled=Pooled.start(np.zeros(0), 1),
            columns=np.zeros(1, dtype=np.intp),
            abundance=np.zeros((1, 2)),
            trend=np.zeros(2),
            growth=np.zeros(data.rows.x.shape[1] * grows),
            curves=np.zeros((1, int(kind == "curve"))),
            is_shared=kind == "shared",
            factors=label_factors(data) if kind == "auto" else (),
        )
        return blank.for_outputs(np.full(data.rows.output.max() + 1, -1), data)

    def for_outputs(self, earlier: Array, data: Data) -> Noise:
        """For the outputs of `data`, given their positions here, or −1 for new ones."""
        output, known = data.rows.output, earlier >= 0
        codes = np.zeros(len(earlier), dtype=np.intp)
        codes[output] = data.likelihood
        is_count = have("is_count", codes)
        mean = np.bincount(output, data.y * is_count[output]) / np.bincount(output)
        abundance = np.column_stack([np.log1p(10 / (mean + 1)), np.log1p(mean) / 5 - 1])
        abundance *= is_count[:, None]
        width = self.curves.shape[1] and _replicas(data.rows).max() + 1
        curves = np.zeros((len(earlier), max(width, self.curves.shape[1])))
        curves[known, : self.curves.shape[1]] = self.curves[earlier[known]]
        # An output never seen may have the default likelihood, though no known one has.
        names = sorted({*self.learned, *(LIKELIHOODS[c].name for c in {DEFAULT, *codes.tolist()})})
        result = replace(
            self,
            learned={name: self._resumed(name, earlier, data) for name in names},
            pooled=self._with_columns(names).for_outputs(earlier),
            abundance=np.where(known[:, None], self.abundance[earlier], abundance),
            curves=curves[:, :width],
        )
        heights = self._heights(data.rows)
        factors = tuple(factor.for_table(data, heights) for factor in self.factors)
        return replace(result, columns=result._columns_of(codes), factors=factors)

    @property
    def follows_height(self) -> bool:
        return any(factor.kind in OF_HEIGHT for factor in self.factors)

    def _heights(self, rows: Rows) -> Array:
        return self.heights.of(rows) if self.heights and self.follows_height else np.zeros(0)

    def _resumed(self, name: str, earlier: Array, data: Data) -> Learned:
        likelihood, chosen = LIKELIHOODS[code_of(name)], data.likelihood == code_of(name)
        values, output = data.y[chosen], data.rows.output[chosen]
        if name in self.learned:
            return likelihood.resume(self.learned[name], earlier, values, output)
        return likelihood.start(values, output, len(earlier))

    def _with_columns(self, names: list[str]) -> Pooled:
        starts = np.array([LIKELIHOODS[code_of(name)].start_noise for name in names])
        pooled, kept = Pooled.start(starts, len(self.columns)), np.isin(names, [*self.learned])
        for new, old in zip(vars(pooled).values(), vars(self.pooled).values(), strict=True):
            new[..., kept] = old
        return pooled

    @property
    def _codes_of_columns(self) -> Array:
        return np.array([code_of(name) for name in sorted(self.learned)])

    def _columns_of(self, codes: Array) -> Array:
        columns = np.zeros(len(LIKELIHOODS), dtype=np.intp)
        columns[self._codes_of_columns] = np.arange(len(self.learned))
        return columns[codes]

    @property
    def codes(self) -> Array:
        """Each output's likelihood."""
        return self._codes_of_columns[self.columns]

    @property
    def members(self) -> Array:
        """(outputs, likelihoods): the column of `pooled` that each output uses."""
        return self.columns[:, None] == np.arange(len(self.learned))

    @property
    def offsets(self) -> Array:
        """Each output's log noise, less what is usual for its likelihood and its mean count.

        It is zero for whole numbers, whose curves are not scaled by their spread.
        """
        offsets = self.pooled.offsets[np.arange(len(self.columns)), self.columns]
        return offsets * ~have("is_discrete", self.codes)

    @property
    def typical(self) -> float:
        """The common noise, if all outputs have one likelihood; that of the large counts.

        It is the variance of the normal noise that hides the curves as much.
        """
        likelihood, trend = LIKELIHOODS[self.codes[0]], self.abundance @ self.trend
        inflation = likelihood.inflation(self.learned[likelihood.name])
        common = self.pooled.common[self.columns[0]]
        return float(common * np.exp(np.quantile(trend, 0.1)) * inflation)

    @property
    def least(self) -> float:
        """The least noise that an exact row counts with."""
        common = self.pooled.common[self.columns]
        return float(common[common > 0].min(initial=LEAST_NOISE))

    def with_typical(self, typical: float) -> Noise:
        factor = typical / self.typical if self.typical else 1.0
        common = self.pooled.common * np.where(self.members[0], factor, 1.0)
        return replace(self, pooled=replace(self.pooled, common=common))

    def of_outputs(self) -> Array:
        count = np.arange(len(self.columns))
        return self.pooled.of(count)[count, self.columns] * np.exp(self.abundance @ self.trend)

    def of(self, rows: Rows, codes: Array, axis: Axis) -> Array:
        """Each row's noise. `codes` matter for outputs never seen."""
        heights = self._heights(rows)
        logs = sum(factor.of(rows, heights) for factor in self.factors)
        return self._usual(rows, codes, axis) * np.exp(logs * ~have("is_discrete", codes))

    def of_table(self, data: Data, axis: Axis) -> Array:
        """The same for the rows that `for_outputs` was given, whose cells are known."""
        logs = sum(factor.of_table() for factor in self.factors)
        return self._usual(data.rows, data.likelihood, axis) * np.exp(logs)

    def ratio(self, rows: Rows, codes: Array) -> Array:
        """The factor that a row's replica and sample put on its noise."""
        factors = (each for each in self.factors if each.kind in ("replica", "sample"))
        logs = sum(factor.of(rows, np.zeros(0)) for factor in factors)
        return np.exp(logs * ~have("is_discrete", codes))

    def _usual(self, rows: Rows, codes: Array, axis: Axis) -> Array:
        known = rows.output < len(self.columns)
        output = np.where(known, rows.output, 0)
        common = self.pooled.common[self._columns_of(codes)]
        noise = np.where(known, self.of_outputs()[output], common)
        if len(self.growth):
            noise *= np.exp(self._along(rows, codes, axis) @ self.growth)
        if self.curves.size:
            replica = _replicas(rows)
            seen = known & (replica >= 0) & (replica < self.curves.shape[1])
            noise *= np.exp(self.curves[output, replica * seen] * seen)
        return noise

    def belief(self, data: Data, mean: Array, variance: Array, noise: Array) -> Belief:
        rows, known = data.rows, data.known_variance
        return Belief(mean, variance, noise, known, rows.exposure, rows.output, self.learned)

    def _along(self, rows: Rows, codes: Array, axis: Axis) -> Array:
        """Past the data the noise stays as it is."""
        return (axis(rows.x).clip(0, 1) - 0.5) * ~have("is_discrete", codes)[:, None]

    def dof_of_outputs(self, data: Data, dof: Array) -> Array:
        """(outputs, likelihoods): the rows' dof that inform each offset of `pooled`."""
        return np.bincount(data.rows.output, dof)[:, None] * self.members * (not self.is_shared)

    def log_prior(self, dof: Array) -> float:
        """The prior that `updated` follows, given `dof_of_outputs`."""
        common = self.pooled.common[np.unique(self.columns)]
        normal = np.sum((self.growth / (2 * GROWTH_DEVIATION)) ** 2) + np.sum(self.trend**2)
        normal += np.sum((self.curves / _CURVE_SPREAD) ** 2)
        of_common = anchored_log_prior(common[common > 0], _ANCHOR, _PULL)
        return float(self.pooled.log_prior(dof, _TAIL) + of_common - 0.5 * normal)

    def updated(
        self,
        data: Data,
        axis: Axis,
        signal: Array,
        dof: Array,
        statistics: dict[str, Array],
        pooled: bool,
        least: float = LEAST_NOISE,
        first_new: int = 0,
    ) -> Noise:
        """From each row's evidence, and the outputs' statistics for each likelihood.

        Without `pooled`, only the factors' cells that begin at the row `first_new` move.
        """
        output, count = data.rows.output, len(self.columns)
        member = self.members
        signals, dofs = (
            np.bincount(output, part, count)[:, None] * member for part in (signal, dof)
        )
        variances = self.pooled.updated(
            signals, dofs, _ANCHOR, _PULL, pooled, member, self.is_shared, _TAIL
        )
        least = least if pooled else self.least
        common = np.where(variances.common > 0, variances.common.clip(least), 0.0)
        result = replace(self, pooled=replace(variances, common=common))
        if pooled and self.abundance.any():
            result = result._with_trend(dofs.sum(axis=1), member)
        # What follows explains only what the outputs' own steps have left.
        before = self.of_outputs()
        signal = (
            signal * np.divide(before, result.of_outputs(), where=before > 0, out=before)[output]
        )
        factors = list(self.factors)
        for index, factor in enumerate(self.factors if pooled or first_new else ()):
            seen = signal
            if len(factor.rounding):  # rounded values tie by chance, which shows no precision
                seen = np.maximum(
                    signal, dof * factor.rounding / result.of_table(data, axis).clip(1e-100)
                )
            factors[index] = factor.updated(seen, dof, first_new)
            signal = signal * np.exp(factor.of_table() - factors[index].of_table())
        result = replace(result, factors=tuple(factors))
        if pooled and len(self.growth):
            along = self._along(data.rows, data.likelihood, axis)
            weight = 2 / (2 * GROWTH_DEVIATION) ** 2
            gradient = (signal - dof) @ along - weight * self.growth
            curvature = np.maximum(signal, dof) @ along**2 + weight
            growth = self.growth + (gradient / curvature).clip(-1, 1)
            result = replace(result, growth=growth)
        if self.curves.size:
            cells = output * self.curves.shape[1] + _replicas(data.rows)
            sums = (
                np.bincount(cells, part, self.curves.size).reshape(count, -1)
                for part in (signal, dof)
            )
            moves = shrunk_step(next(sums), next(sums), self.curves, _CURVE_SPREAD)
            result = replace(result, curves=self.curves + np.log(moves))
        learned = {
            name: LIKELIHOODS[code_of(name)].learn(self.learned[name], sums, pooled)
            for name, sums in statistics.items()
        }
        return replace(result, learned=self.learned | learned)

    def _with_trend(self, dof: Array, member: Array) -> Noise:
        """Move what the mean count explains of the offsets into the trend."""
        pooled, features = self.pooled, self.abundance
        dof = dof.clip(0)
        known = dof / (dof + 2 / pooled.spread[self.columns] ** 2)
        ridge = np.mean(pooled.spread[self.columns] ** 2)
        normal = features.T @ (features * known[:, None]) + ridge * np.eye(len(self.trend))
        move = np.linalg.solve(normal, features.T @ pooled.offsets.sum(axis=1) - ridge * self.trend)
        offsets = pooled.offsets - (known * (features @ move))[:, None] * member
        return replace(self, pooled=replace(pooled, offsets=offsets), trend=self.trend + move)


def _replicas(rows: Rows) -> Array:
    return rows.replica[:, -1] if rows.replica.shape[1] else np.zeros(len(rows), dtype=np.intp)
