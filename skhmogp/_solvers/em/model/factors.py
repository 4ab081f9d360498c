"""Factors on the noise that all outputs share: for a group, a replica, a sample and a height.

    log noise of a row = that of its output + Σ weight × offset of its cell

Each factor's offsets are normal, with a learned spread. So where nothing varies they vanish. Those
of labels have a long upper tail, for the few that are poor.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import fdtri

from ...._model.likelihoods import have
from ...._numerics.indexing import distinct_rows, positions_in
from ...._numerics.sorting import order_within
from ...._numerics.types import Array
from ...._table.rows import Data, Rows, distinct_curves, sample_keys
from .variances import shrunk_step, step, tail_squares, tail_weights

OF_LABELS = ("group", "replica", "sample")
OF_HEIGHT = ("height", "output's height")
# The spread that offsets start with. A group's or a replica's starts at a tenth of it: in the first
# sweeps, its residuals are still signal.
_SPREAD = 0.5
# The least spread, from which it can grow in a few sweeps, and the most.
_SPREADS = (0.03, 1.5)
# A cell needs about so many rows, or its factor is only a heavy tail.
_FEWEST_ROWS = 8
# A row counts as at most so many deviations off, so one wild value doesn't condemn its whole cell.
_WILD = 3.0


def running() -> Array:
    """A field that only a running fit needs, and that is not stored."""
    return field(default_factory=lambda: np.zeros(0), metadata={"is_stored": False})


@dataclass(frozen=True)
class Factor:
    """Attributes
    ----------
    kind, column
        One of `OF_LABELS` or `OF_HEIGHT`; the column of groups, or of `Heights.of`.
    keys : (cells, k), offsets : (cells,)
    cells, weights, rounding, curves : (N,)
        Those of the training rows, during a fit. Only a replica's factor knows the last two.
    """

    kind: str
    column: int
    keys: Array
    offsets: Array
    spread: float
    cells: Array = running()
    weights: Array = running()
    rounding: Array = running()
    curves: Array = running()

    @classmethod
    def start(cls, kind: str, column: int, rows: Rows) -> Factor:
        spread = _SPREAD / 10 if kind in ("group", "replica") else _SPREAD
        blank = cls(kind, column, np.zeros(0), np.zeros(0), spread)
        return replace(blank, keys=blank.keys_of(rows.take(slice(0))))

    def keys_of(self, rows: Rows) -> Array:
        if self.kind == "sample":
            return sample_keys(rows)
        columns = {
            "group": rows.group[:, self.column : self.column + 1],
            "replica": rows.replica[:, -1:],
            "height": np.zeros((len(rows), 1)),
            "output's height": rows.output[:, None],
        }
        return columns[self.kind].astype(float)

    def of(self, rows: Rows, heights: Array) -> Array:
        """Each row's log factor. A label never seen has the mean factor."""
        cells = positions_in(self.keys, self.keys_of(rows))
        if self.kind in OF_HEIGHT:
            return np.r_[self.offsets, 0.0][cells] * heights[:, self.column]
        return np.r_[self.offsets, np.log(np.exp(self.offsets).mean())][cells]

    def for_table(self, data: Data, heights: Array) -> Factor:
        """With a cell for each of these rows. Known cells keep their offsets."""
        keys = self.keys_of(data.rows)
        first, cells = distinct_rows(keys)
        offsets = np.r_[self.offsets, 0.0][positions_in(self.keys, keys[first])]
        weights = heights[:, self.column] if self.kind in OF_HEIGHT else np.ones(len(cells))
        weights = weights * ~have("is_discrete", data.likelihood)
        found = replace(self, keys=keys[first], offsets=offsets, cells=cells, weights=weights)
        if self.kind != "replica":
            return found
        return replace(found, rounding=_rounding(data), curves=distinct_curves(data.rows)[1])

    @property
    def is_idle(self) -> bool:
        return self.kind in OF_LABELS and self.spread <= _SPREADS[0]

    def of_table(self) -> Array:
        return self.offsets[self.cells] * self.weights

    def information(self, dof: Array) -> Array:
        """(cells,): the rows' dof that inform each offset."""
        return np.bincount(self.cells, dof * self.weights**2).clip(0)

    def known(self, dof: Array) -> float:
        """The number of offsets that the rows determine."""
        information = self.information(dof)
        return float(np.sum(information / (information + 2 / self.spread**2)))

    def log_prior(self, dof: Array) -> float:
        """The offsets are integrated by Laplace's method."""
        occam = np.log1p(self.information(dof) * self.spread**2 / 2)
        return -0.5 * float(np.sum(self._squares(self.offsets) + occam))

    def _squares(self, offsets: Array) -> Array:
        deviates = offsets / self.spread
        return tail_squares(deviates) if self.kind in OF_LABELS else deviates**2

    def updated(self, signal: Array, dof: Array, first_free: int) -> Factor:
        """One step. If rows come before `first_free`, the spread stays, and so do their cells, but
        for those of replicas that gain rows."""
        if len(self.curves):
            of_curves = self.curves, self.cells, self.of_table()
            signal = like_the_others(signal, dof * self.weights, *of_curves)
        signal = np.minimum(signal, _WILD**2 * dof.clip(0.1))
        gradient = np.bincount(self.cells, (signal - dof) * self.weights)
        information = self.information(dof)
        parts = information + gradient.clip(0), information - gradient.clip(max=0)
        weights = tail_weights(self.offsets / self.spread * (self.kind in OF_LABELS))
        moves = np.log(shrunk_step(*parts, self.offsets, self.spread / np.sqrt(weights)))
        if first_free:
            is_held = np.bincount(self.cells[:first_free], minlength=len(moves)) > 0
            if self.kind == "replica":  # a first visit alone can't tell noise from a far curve
                is_held[self.cells[first_free:]] = False
            moves[is_held] = 0
            return replace(self, offsets=self.offsets + moves)
        offsets, known = self.offsets + moves, self.known(dof)
        if self.kind in OF_LABELS:  # their mean belongs to the outputs' noise
            offsets, known = (
                offsets - np.average(offsets, weights=weights),
                known * (1 - 1 / len(offsets)),
            )
        growth = step(weights @ (offsets / self.spread) ** 2, np.asarray(known))
        # It falls twice as fast as MacKay's rule has it, or it would creep where nothing varies.
        spread = float(np.clip(self.spread * np.minimum(growth, growth**0.5), *_SPREADS))
        return replace(self, offsets=offsets, spread=spread)


def like_the_others(
    signal: Array, dof: Array, curves: Array, replicas: Array, logs: Array
) -> Array:
    """(N,) `signal`, with no wild curve noisier than an F-test allows beside its replica's others.

    One wild marker would otherwise make all of a subject's markers count as noisy. `logs` are the
    rows' present log factors.
    """
    owner, factor = np.zeros(curves.max() + 1, dtype=np.intp), np.ones(curves.max() + 1)
    owner[curves], factor[curves] = replicas, np.exp(logs)
    own, own_dof = (np.bincount(curves, each * (dof > 0)) for each in (signal, dof))
    rest, rest_dof = (np.bincount(owner, each)[owner] - each for each in (own, own_dof))
    tame = _WILD**2 * own_dof / factor
    # The quantile is slow, and only a curve with a good part of the signal can mislead.
    (at,) = np.nonzero((rest_dof > 1) & (own > tame) & (own > rest / 10))
    allowed = fdtri(own_dof[at], rest_dof[at], 0.99) * (own_dof * rest)[at] / rest_dof[at]
    shares = np.ones(len(own))
    shares[at] = (np.maximum(allowed, tame[at]) / own[at]).clip(max=1)
    return signal * shares[curves]


def _rounding(data: Data) -> Array:
    """The variance of rounding each row to the least step between its output's values."""
    order = order_within(data.rows.output, data.y)
    output, gaps = data.rows.output[order], np.diff(data.y[order])
    is_step = (gaps > 0) & (np.diff(output) == 0)
    steps = np.full(output[-1] + 1, np.inf)
    np.minimum.at(steps, output[1:][is_step], gaps[is_step])
    return np.nan_to_num(steps, posinf=0)[data.rows.output] ** 2 / 12


def label_factors(data: Data) -> tuple[Factor, ...]:
    """The factors whose cells have several rows each, and are not those of the one before."""
    rows = data.rows.take(~have("is_discrete", data.likelihood))
    wanted = [("group", column) for column in range(rows.group.shape[1])]
    factors, before = [], 1
    wanted += [("replica", 0), ("sample", 0)]
    for kind, column in wanted:
        factor = Factor.start(kind, column, rows)
        count = len(distinct_rows(factor.keys_of(rows))[0])
        if 1 < count <= len(rows) / _FEWEST_ROWS and (kind == "group" or count != before):
            factors.append(factor)
            before = count
    return tuple(factors)
