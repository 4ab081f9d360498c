"""Fitted trends and replicas' curves on a grid, averaged over other inputs and over cycles."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.indexing import distinct_rows, members
from ..._numerics.resources import one_blas_thread
from ..._numerics.types import Array
from ..._prediction.fitted import Fitted
from ..._prediction.predictive import Predictive
from ..._table.rows import Rows
from ._axis import cycle_shifts
from ._labels import label_order

# An average is taken over at most so many cycles and values of the other inputs together.
_MOST_RUNS = 16
# The means, and the entries of covariances, that are formed at once.
_ROWS, _ENTRIES = 500_000, 2_000_000


@dataclass(frozen=True)
class Curves:
    """Some curves of any one output, each the mean of several runs along one grid.

    Attributes
    ----------
    runs : the same number of rows for each curve. The grid is added to their input `along`.
    closed : whether a drift from the grid's start to its end is taken out, as in a mean cycle.
    """

    runs: Rows
    n_runs: int
    along: int
    grid: Array
    closed: bool

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        along: int,
        grid: Array,
        *,
        by_replica: bool = False,
        column: int | None = None,
        until: float | None = None,
    ) -> Curves:
        """Each group's trend, or each replica's curve in each of its groups.

        With a `column`, the other group columns are averaged over, as the other inputs are. With
        `until`, the grid spans one cycle, and so are the cycles from there to that input.
        """
        rows = fitted.posterior.data.rows
        if not by_replica:
            rows = replace(rows, replica=np.full_like(rows.replica, -1))
        is_kept = np.array([column in (None, at) for at in range(rows.group.shape[1])], dtype=bool)
        first, curve = distinct_rows(np.column_stack([rows.replica, rows.group[:, is_kept]]))
        covariate = np.zeros((len(first), rows.covariate.shape[1]))
        x = rows.x * (np.arange(rows.x.shape[1]) != along)
        others = np.column_stack([rows.group[:, ~is_kept], x])
        if by_replica:
            np.add.at(covariate, curve, rows.covariate / np.bincount(curve)[curve, None])
            held = [mine[distinct_rows(others[mine])[0]] for mine in members(curve)]
        else:
            held = [distinct_rows(others)[0]] * len(first)
        count = min(max(map(len, held)), _MOST_RUNS // 2)
        shifts = np.zeros(1)
        if until is not None:
            shifts = cycle_shifts(np.ptp(grid), until - grid[0], _MOST_RUNS // max(count, 2))

        keys = replace(rows.take(first), x=0 * x[first], group=rows.group[first] * is_kept)
        order, spread = label_order(fitted.codebook, keys), (np.arange(count) + 0.5) / count
        source = np.concatenate([held[at][(spread * len(held[at])).astype(int)] for at in order])
        source, owner = source.repeat(len(shifts)), order.repeat(count * len(shifts))
        starts = x[source]
        starts[:, along] = np.resize(shifts, len(source))
        group = np.where(is_kept, keys.group[owner], rows.group[source])
        runs = Rows(0 * owner, keys.replica[owner], starts, group, covariate[owner])
        return cls(runs, count * len(shifts), along, grid, len(shifts) > 1)

    @property
    def leaders(self) -> Rows:
        """A row for each curve, with its replica and its groups."""
        return self.runs.take(slice(None, None, self.n_runs))

    def __len__(self) -> int:
        return len(self.runs) // self.n_runs

    def contrasts(self, fitted: Fitted) -> Array:
        """Each output's variance between these trends, or along the only one, in scaled units."""
        rows, parts = self._rows(np.zeros(len(self), dtype=np.intp), np.arange(len(self))), []
        for batch, means in of_all_outputs(fitted, rows, trend=True):
            means = means.reshape(len(batch), len(self), self.n_runs, -1).mean(axis=2)
            parts.append(means.var(axis=1 if len(self) > 1 else 2).mean(axis=1))
        return np.concatenate(parts)

    def trends(self, fitted: Fitted, output: int) -> Predictive:
        """One output's (curves × points) trends, point by point, at an exposure of 1."""
        rows = self._rows(np.full(len(self), output), np.arange(len(self)))
        by_point = np.arange(len(rows)).reshape(len(self), self.n_runs, -1).swapaxes(1, 2)
        if self.n_runs == 1:
            return fitted.predictive(rows, trend=True)
        with one_blas_thread():
            mean, blocks = fitted.posterior.trend_blocks(rows.take(by_point.ravel()), self.n_runs)
        mean = mean.mean(axis=1).reshape(len(self), -1) @ self._closing().T
        first_run = rows.take(by_point[..., 0].ravel())
        return fitted._predictive(first_run, mean.ravel(), blocks.mean(axis=(1, 2)).clip(0), None)

    def beliefs(self, fitted: Fitted, outputs: Array) -> Iterator[tuple[Predictive, Array]]:
        """Batches of these curves, output by output, at an exposure of 1.

        Each is a predictive of (curves × points) rows, and the (curves, points, points) covariance
        of its belief.
        """
        mixing = np.tile(self._closing() / self.n_runs, self.n_runs)
        points, size = mixing.shape
        batch = max(_ENTRIES // size**2, 1)
        for start in range(0, len(outputs) * len(self), batch):
            flat = np.arange(start, min(start + batch, len(outputs) * len(self)))
            rows = self._rows(outputs[flat // len(self)], flat % len(self))
            with one_blas_thread():
                mean, covariance = fitted.posterior.trend_blocks(rows, size)
                mean, covariance = mean @ mixing.T, mixing @ covariance @ mixing.T
            variance = np.einsum("cii->ci", covariance).clip(0)
            first_run = rows.take(np.arange(len(rows)) % size < points)
            predictive = fitted._predictive(first_run, mean.ravel(), variance.ravel(), None)
            gain = fitted.scaling.of(first_run.output)[1] / predictive.unit
            yield predictive, covariance * gain[::points, None, None] ** 2

    def _rows(self, outputs: Array, curves: Array) -> Rows:
        runs = (curves[:, None] * self.n_runs + np.arange(self.n_runs)).ravel()
        rows = self.runs.take(runs.repeat(len(self.grid)))
        rows.x[:, self.along] += np.tile(self.grid, len(runs))
        return replace(rows, output=outputs.repeat(self.n_runs * len(self.grid)))

    def _closing(self) -> Array:
        """(points, points): from the runs' mean to the curve."""
        same = np.eye(len(self.grid))
        ramp = (self.grid - self.grid[0]) / np.ptp(self.grid) - 0.5
        return same - self.closed * np.outer(ramp, same[-1] - same[0])


def of_all_outputs(fitted: Fitted, samples: Rows, trend: bool) -> Iterator[tuple[Array, Array]]:
    """Batches of outputs, with their scaled (outputs, samples) curves."""
    outputs = np.arange(fitted.codebook.n_outputs)
    batches = min(-(-len(outputs) * len(samples) // _ROWS), len(outputs))
    for batch in np.array_split(outputs, batches):
        rows = samples.take(np.tile(np.arange(len(samples)), len(batch)))
        rows = replace(rows, output=batch.repeat(len(samples)))
        with one_blas_thread():
            mean = fitted.posterior.moments(rows, False, trend)[0]
        yield batch, mean.reshape(len(batch), -1)
