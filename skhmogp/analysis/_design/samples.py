"""The samples of a cohort, and the replicas that they belong to.

A *sample* is one replica at one input, in one cell of groups. An *observation* is one output in
one sample: its technical repeats are averaged, so they are no further evidence. A *unit* is the
replica that counts as one piece of evidence.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._numerics.indexing import distinct_rows
from ..._numerics.types import Array
from ..._table.rows import Rows
from .basis import Basis

# Up to this many outer replicas get a curve each where the groups lie within them.
_MOST_BLOCKS = 12


class Design:
    """The rows' output codes run from 0 without gaps, and `period` is NaN for none.

    Attributes
    ----------
    observation : (rows,)
    output, sample, repeats : (observations,)
    samples : Rows
    batches : for each batch column, (samples, labels) shares of a sample's repeats.
    typical : the samples of an output that has the usual number of them.
    n_curves, n_visits : that output's replicas in their cells, and the inputs of a long one.
    schedule : (visits, 1) the visits' usual inputs, if all come a little early or late; or None.
    knots : the inputs that the `basis` rests on.
    """

    def __init__(self, rows: Rows, period: Array) -> None:
        self.period, varies = period, np.ptp(rows.replica, axis=0) > 0
        self.has_replicas = bool(varies.any())
        sample = distinct_rows(np.hstack([rows.replica, rows.x, rows.group, rows.covariate]))[1]
        # Without replicas, nothing says that two rows are of the same individual.
        keys = (rows.output, sample) if self.has_replicas else (np.arange(len(rows)),)
        row, self.observation = distinct_rows(np.column_stack(keys))
        self.output, self.repeats = rows.output[row], np.bincount(self.observation)

        shares = [self._shares(labels) for labels in rows.batch.T]
        # Outputs may have been through other batches. Generic weights tell the mixtures apart.
        mixtures = [each @ np.sin(1 + np.arange(each.shape[1])) for each in shares]
        first, self.sample = distinct_rows(np.column_stack([sample[row], *mixtures]))
        self.samples = rows.take(row[first])
        self.batches = [each[first] for each in shares]

        self.inputs = self.samples.x[distinct_rows(self.samples.x)[0]]
        counts = np.bincount(self.output)
        self.n_outputs = len(counts)
        self.typical = self.sample[self.output == np.argsort(counts)[len(counts) // 2]]
        self.levels = [distinct_rows(codes[:, None])[1] for codes in self.samples.replica.T[varies]]

        samples = self.samples.take(self.typical)
        curve = distinct_rows(np.column_stack([self.unit(-1)[self.typical], samples.group]))[1]
        counts = np.bincount(curve[distinct_rows(np.column_stack([curve, samples.x]))[0]])
        self.n_curves, self.n_visits = len(counts), int(np.quantile(counts, 0.9, method="higher"))
        visits = self._visits()
        self.knots = self.inputs if visits is None else visits
        self.schedule = self._schedule() if visits is None else visits
        self.basis = Basis(self.knots)

    def _visits(self) -> Array | None:
        """Where most samples lie at shared visits: those, and knots among the scattered rest."""
        if self.inputs.shape[1] != 1 or len(self.inputs) <= 2 * self.n_visits:
            return None
        x = self.samples.x[self.typical, 0]
        values, counts = np.unique(x, return_counts=True)
        shared = values[counts >= max(self.n_curves / 4, 3)]
        rest = x[~np.isin(x, shared)]
        if not (0 < 2 * len(rest) < len(x) and 1 < len(shared) <= self.n_visits):
            return None
        count = int(np.ceil(len(rest) / self.n_curves))
        knots = np.quantile(rest, (np.arange(count) + 0.5) / count, method="nearest")
        return np.union1d(shared, knots)[:, None]

    def _schedule(self) -> Array | None:
        if self.inputs.shape[1] != 1 or not 2 < 2 * self.n_visits < len(self.inputs):
            return None
        x = np.sort(self.samples.x[:, 0])
        breaks = np.sort(np.argsort(np.diff(x))[1 - self.n_visits :])
        visits = np.split(x, breaks + 1)
        if max(map(np.ptp, visits)) >= 2 * np.diff(x)[breaks].min():
            return None
        return np.array([[each[len(each) // 2]] for each in visits])

    def unit(self, depth: int) -> Array:
        """Each sample's. Without replicas, each stands for itself."""
        return self.levels[depth] if self.levels else np.arange(len(self.samples))

    def groups(self, depth: int) -> Array:
        """Each sample's groups. The level of replicas above the units is one more column."""
        return np.column_stack([self.samples.group, *self.levels[max(depth - 1, 0) : depth]])

    def depth_for(self, tested: Array) -> int:
        """The outermost level of replicas that each have one value of what is tested."""
        above = (at for at, codes in enumerate(self.levels) if lies_above(tested, codes))
        depth = next(above, max(len(self.levels) - 1, 0))
        while depth and self.levels[depth - 1].max() >= _MOST_BLOCKS:
            depth -= 1
        return depth

    def _shares(self, labels: Array) -> sparse.csr_array:
        place = self.observation, np.unique(labels, return_inverse=True)[1]
        return sparse.csr_array((1 / self.repeats[self.observation], place))


def lies_above(labels: Array, unit: Array) -> bool:
    """Whether each unit has one label."""
    return not changes_within(labels, unit).any()


def changes_within(labels: Array, unit: Array) -> Array:
    """For each unit, whether it has several labels."""
    some = np.zeros(unit.max() + 1, dtype=labels.dtype)
    some[unit] = labels
    return np.bincount(unit, some[unit] != labels) > 0
