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
from ._axis import Cycle
from ._labels import label_order

# An average is taken over at most so many cycles and values of the other inputs together.
_MOST_PARTS = 8
# The entries of the covariances, and the rows of a joint one, that are formed at once.
_ENTRIES, _JOINT_ROWS = 2_000_000, 600
# Inputs are rounded to 2⁻³², so this step leads off every measured sample.
OFF_SAMPLE = 2.0**-36


@dataclass(frozen=True)
class Curves:
    """Some curves of one output, each the mean of several runs along one grid.

    Attributes
    ----------
    leaders : a row for each curve, with its replica, groups and covariates.
    starts : (curves, runs, inputs), to which the grid is added along one input.
    closed : whether a drift from the grid's start to its end is taken out, as in a mean cycle.
    """

    leaders: Rows
    starts: Array
    along: int
    grid: Array
    closed: bool

    @classmethod
    def of(
        cls, fitted: Fitted, by_replica: bool, along: int, grid: Array, shifts: Array | None = None
    ) -> Curves:
        """Each group's trend, or each replica's curve in each of its groups."""
        rows = fitted.posterior.data.rows
        if not by_replica:
            rows = replace(rows, replica=np.full_like(rows.replica, -1))
        first, curve = distinct_rows(np.column_stack([rows.replica, rows.group]))
        covariate = np.zeros((len(first), rows.covariate.shape[1]))
        others = rows.x * (np.arange(rows.x.shape[1]) != along)
        if by_replica:
            np.add.at(covariate, curve, rows.covariate / np.bincount(curve)[curve, None])
            held = [np.unique(others[mine], axis=0) for mine in members(curve)]
        else:
            held = [others[distinct_rows(others)[0]]] * len(first)
        shifts = np.zeros(1) if shifts is None else shifts
        count = min(max(map(len, held)), max(_MOST_PARTS // len(shifts), 2))
        spread = (np.arange(count) + 0.5) / count
        starts = np.array([each[(spread * len(each)).astype(int)] for each in held])
        starts = starts.repeat(len(shifts), axis=1)
        starts[..., along] = np.tile(shifts, count)
        leaders = rows.take(first)
        leaders = Rows(leaders.output, leaders.replica, 0 * leaders.x, leaders.group, covariate)
        order = label_order(fitted.codebook, leaders)
        return cls(leaders.take(order), starts[order], along, grid, len(shifts) > 1)

    @classmethod
    def over_cycle(
        cls, fitted: Fitted, by_replica: bool, along: int, cycle: Cycle, grid: Array, end: float
    ) -> Curves:
        """The mean of the cycles from the grid's, which spans one, up to `end`."""
        return cls.of(fitted, by_replica, along, grid, cycle.shifts(grid[0], end, _MOST_PARTS))

    def __len__(self) -> int:
        return len(self.leaders)

    def beliefs(self, fitted: Fitted, outputs: Array) -> Iterator[tuple[Predictive, Array]]:
        """Batches of these curves, output by output, at an exposure of 1.

        Each is a predictive of (curves × points) rows, and the (curves, points, points) covariance
        of its belief.
        """
        mixing = self._mixing()
        points, size = mixing.shape
        by_replica = (self.leaders.replica >= 0).any()
        batch = max(_JOINT_ROWS // size if by_replica else _ENTRIES // size**2, 1)
        for start in range(0, len(outputs) * len(self), batch):
            flat = np.arange(start, min(start + batch, len(outputs) * len(self)))
            rows = self._rows(outputs[flat // len(self)], flat % len(self))
            with one_blas_thread():
                if by_replica:
                    mean, covariance = _replica_blocks(fitted, rows, size)
                else:
                    mean, covariance = fitted.posterior.trend_blocks(rows, size)
                mean, covariance = mean @ mixing.T, mixing @ covariance @ mixing.T
            variance = np.einsum("cii->ci", covariance).clip(0)
            first_run = rows.take(np.arange(len(rows)) % size < points)
            predictive = fitted._predictive(first_run, mean.ravel(), variance.ravel(), None)
            gain = fitted.scaling.of(first_run.output)[1] / predictive.unit
            yield predictive, covariance * gain[::points, None, None] ** 2

    def _rows(self, outputs: Array, curves: Array) -> Rows:
        x = self.starts[curves].repeat(len(self.grid), axis=1)
        x[..., self.along] += np.tile(self.grid, self.starts.shape[1])
        rows = self.leaders.take(curves.repeat(x.shape[1]))
        return replace(rows, output=outputs.repeat(x.shape[1]), x=x.reshape(len(rows), -1))

    def _mixing(self) -> Array:
        """(points, runs × points): from the runs to their mean."""
        runs, one = self.starts.shape[1], np.eye(len(self.grid))
        if self.closed:
            ramp = (self.grid - self.grid[0]) / np.ptp(self.grid) - 0.5
            one = one - np.outer(ramp, one[-1] - one[0])
        return np.tile(one / runs, runs)


def _replica_blocks(fitted: Fitted, rows: Rows, size: int) -> tuple[Array, Array]:
    """As `Posterior.trend_blocks`. Off the measured samples, their effects are only variance."""
    rows = replace(rows, x=rows.x + OFF_SAMPLE)
    mean, variance = fitted.posterior.moments(rows, True, trend=True)
    joint = fitted.posterior.covariance(rows)
    np.fill_diagonal(joint, variance)
    count = len(rows) // size
    blocks = joint.reshape(count, size, count, size)[np.arange(count), :, np.arange(count)]
    return mean.reshape(count, size), blocks
