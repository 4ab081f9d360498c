"""What the grid of curves shows: which outputs and replicas, and each panel's numbers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.indexing import distinct_rows
from .._numerics.types import Array
from .._prediction.fitted import Fitted
from .._table import Codebook
from .._table.rows import Rows, stack_rows, trend_only
from ..analysis._inputs import Cycle, cycle_of
from ..analysis.inside._axis import choose_input, cycle_grid, cycle_runs
from ..analysis.inside._labels import positions_of
from ._canvas import PALETTE
from ._groups import combine_groups

_DEFAULT_OUTPUTS, _DEFAULT_REPLICAS = 6, 8
_GRID_POINTS, _POINTS_IN_A_CYCLE, _MOST_POINTS = 200, 20, 4000
_BAND = 0.025, 0.975
# Replicas that each cover less than this share of their joint range get ranges of their own.
_NARROW = 0.25
# With fewer replicas than this share that have a curve, the groups are the columns.
_FEW_CURVES = 0.25


@dataclass(frozen=True)
class Points:
    """Training and test measurements. `codebook` also knows the labels that only tests have."""

    codebook: Codebook
    rows: Rows
    y: Array
    is_test: Array

    @property
    def replica(self) -> Array:
        """Innermost codes; all 0 without a replica level."""
        return self.rows.replica[:, -1] if self.codebook.n_replicas else 0 * self.rows.output

    @cached_property
    def group(self) -> Array:
        """One code for all group columns together."""
        return combine_groups(self.codebook, self.rows.group)


@dataclass(frozen=True)
class Curve:
    """One group's curve on a grid `x` of the standardised input."""

    group: int
    x: Array
    mean: Array
    low: Array
    high: Array
    trend: Array


@dataclass(frozen=True)
class Panel:
    """Curves, and the indices of their points with the values `y` at the curves' exposure."""

    curves: list[Curve]
    points: Array
    y: Array
    on_slice: Array
    is_probability: bool


def are_single_samples(points: Points, along: int) -> bool:
    """Whether nearly all replicas were measured at one input each, and so have no curve."""
    first = distinct_rows(np.column_stack([points.replica, points.rows.x[:, along]]))[0]
    counts = np.bincount(points.replica[first])
    return len(counts) > 1 and bool(np.mean(counts > 1) < _FEW_CURVES)


def choose_groups(points: Points) -> Array:
    """The codes, as in `Points.group`, of the few groups with the most points."""
    counts = np.bincount(points.group)
    return _best_in_order(np.arange(len(counts)), counts, _DEFAULT_REPLICAS)


def points_over(length: float, cycle: Cycle | None) -> int:
    """How many points draw a curve of this length."""
    needed = _POINTS_IN_A_CYCLE * length / cycle.period if cycle else 0
    return int(np.clip(needed, _GRID_POINTS, _MOST_POINTS))


def choose_outputs(points: Points, outputs: Any) -> Array:
    """Codes of the outputs asked for, or else of the first few, tested ones before others."""
    codebook = points.codebook
    if outputs is not None:
        return positions_of("outputs", outputs, codebook.output_labels)
    tested = np.isin(np.arange(codebook.n_outputs), points.rows.output[points.is_test])
    return _best_in_order(codebook.output_order, tested, _DEFAULT_OUTPUTS)


def choose_replicas(points: Points, replicas: Any, outputs: Array) -> Array:
    """Codes of the replicas asked for, or else of a few that say most about these outputs."""
    codebook = points.codebook
    if not codebook.n_replicas:
        if replicas is not None:
            raise ValueError(f"replicas={replicas!r}, but the model has none. Leave it as None.")
        return np.zeros(1, dtype=np.intp)
    if replicas is not None:
        return positions_of("replicas", replicas, codebook.replica_labels)
    shown = np.isin(points.rows.output, outputs)
    merit = np.bincount(points.replica[shown], minlength=codebook.n_replicas[-1])
    merit[np.unique(points.replica[shown & points.is_test])] += len(points.y)
    if not codebook.groups:
        return _best_in_order(codebook.replica_order, merit, _DEFAULT_REPLICAS)
    # Groups take turns, so that each is shown, and stand side by side.
    group = np.full(len(merit), points.group.max())
    np.minimum.at(group, points.replica, points.group)
    order = codebook.replica_order
    ranked = order[np.lexsort((-merit[order], group[order]))]
    merit[ranked] = np.searchsorted(group[ranked], group[ranked]) - np.arange(len(ranked))
    return _best_in_order(order[np.argsort(group[order], kind="stable")], merit, _DEFAULT_REPLICAS)


def input_grid(fitted: Fitted, along: Any) -> tuple[int, Array]:
    """The chosen input, and inputs that run over its range with the others at their median."""
    rows = fitted.posterior.data.rows
    index = choose_input(fitted.codebook, rows, along)
    ends = np.array([rows.x[:, index].min(), rows.x[:, index].max()])
    low, high = ends if np.ptp(ends) else ends + [-0.5, 0.5]
    count = points_over(high - low, cycle_of(fitted, index))
    return index, _held_along(rows, index, np.linspace(low, high, count)).x


def input_ranges(x: Array, columns: list[Array]) -> Array:
    """(columns, 2) the ends of each column of the grid, from the positions of its points in x."""
    ranges = np.array([(x[column].min(), x[column].max()) for column in columns])
    widest = np.ptp(ranges, axis=1).max()
    if widest == 0:
        return np.tile([x.min() - 0.5, x.max() + 0.5], (len(columns), 1))
    if widest < _NARROW * np.ptp(ranges):
        return ranges.mean(axis=1, keepdims=True) + [-widest / 2, widest / 2]
    return np.tile([ranges.min(), ranges.max()], (len(columns), 1))


@dataclass(frozen=True)
class Layout:
    """The grid's columns: the positions of each one's points, and its range of one input.

    A `pooled` column holds many replicas, and its curves are those of a new one.
    """

    columns: list[Array]
    ranges: Array
    along: int
    pooled: bool
    cycle: Cycle | None
    folded: bool

    def runs(self, ends: Array) -> Array:
        """(runs, points) the inputs from which a column's curve is made. Folding takes several."""
        if not (self.folded and self.cycle):
            count = points_over(np.ptp(self.ranges, axis=1).max(), self.cycle)
            return np.linspace(ends[0], ends[1], count)[None]
        length = np.ptp(self.ranges, axis=1).max()
        return cycle_runs(self.cycle, cycle_grid(self.cycle, _GRID_POINTS), ends[0], length)


def predict_panels(fitted: Fitted, points: Points, outputs: Array, layout: Layout) -> list[Panel]:
    """The panels, row by row."""
    members, groups, grids, along = [], [], [], layout.along
    for output in outputs:
        # One exposure for the whole row, or a deep sample would look like a high curve.
        exposure = np.median(points.rows.exposure[points.rows.output == output])
        if fitted.likelihoods.have("needs_exposure", output):
            exposure = np.ceil(exposure)  # trials are whole
        for of_replica, ends in zip(layout.columns, layout.ranges, strict=True):
            members.append(of_replica[points.rows.output[of_replica] == output])
            # A curve without points takes its other columns from the rest of its replica.
            source = members[-1] if len(members[-1]) else of_replica
            runs = layout.runs(ends)
            held = _held_along(points.rows.take(source), along, runs.ravel())
            if layout.pooled:
                held.replica[:] = points.codebook.n_replicas
                held.batch[:] = [len(level) for level in points.codebook.batches]
            held = replace(
                held, output=np.full(len(held), output), exposure=np.full(len(held), exposure)
            )
            present, first, counts = np.unique(
                points.group[source], return_index=True, return_counts=True
            )
            drawn = _best_in_order(np.arange(len(present)), counts, len(PALETTE))
            groups.append(present[drawn].tolist())
            grids += [_in_group(held, points.rows.group[row]) for row in source[first[drawn]]]

    predicted = zip(grids, _predict(fitted, stack_rows(grids), runs.shape), strict=True)
    panels = []
    for index, drawn_groups in zip(members, groups, strict=True):
        curves = []
        for group, (grid, lines) in zip(drawn_groups, predicted, strict=False):
            x = (
                cycle_grid(layout.cycle, _GRID_POINTS)
                if layout.folded and layout.cycle
                else grid.x[:, along]
            )
            curves.append(Curve(group, x, *lines))
        rows, output = points.rows.take(index), grid.output[0]
        on_slice = np.delete(rows.x == grid.x[0], along, axis=1).all(axis=1)
        on_slice &= (rows.covariate == grid.covariate[0]).all(axis=1)
        on_slice &= (rows.batch == grid.batch[0]).all(axis=1)
        y = points.y[index]
        if fitted.likelihoods.have("takes_exposure", output):
            y = y * (grid.exposure[0] / rows.exposure)
        panels.append(Panel(curves, index, y, on_slice, bool(is_yes_or_no(fitted, output))))
    return panels


def _held_along(rows: Rows, along: int, x: Array) -> Rows:
    """The first of these rows on a grid of one input, with other numbers at the rows' median."""
    grid = rows.take(np.zeros(len(x), dtype=np.intp))
    for name in "x", "covariate":
        if (values := getattr(rows, name)).size:
            getattr(grid, name)[:] = np.quantile(values, 0.5, axis=0, method="lower")
    grid.x[:, along] = x
    return grid


def _in_group(rows: Rows, codes: Array) -> Rows:
    return replace(rows, group=np.tile(codes, (len(rows), 1)))


def _predict(fitted: Fitted, rows: Rows, shape: tuple[int, ...]) -> Array:
    """(curves, 4, points): the mean, the band's two edges, and the trend.

    Each curve has (runs, points) rows. Its band covers those of all its runs.
    """
    predictive = fitted.predictive(rows)
    edges = [predictive.quantile(probability, True) for probability in _BAND]
    # The band of a new yes or no would nearly always run from 0 to 1.
    if (binary := is_yes_or_no(fitted, rows.output)).any():
        for edge, probability in zip(edges, _BAND, strict=True):
            edge[binary] = predictive.quantile(probability, False)[binary]
    no_replica = trend_only(rows)
    trend, _ = fitted.marginals(no_replica, with_std=False, include_noise=False, trend=True)
    mean, low, high, trend = np.reshape([predictive.mean(), *edges, trend], (4, -1, *shape))
    return np.stack([mean.mean(1), low.min(1), high.max(1), trend.mean(1)], axis=1)


def is_yes_or_no(fitted: Fitted, output: Array) -> Array:
    return np.asarray(fitted.likelihoods.have("is_binary", output))


def _best_in_order(order: Array, merit: Array, count: int) -> Array:
    """The `count` codes of most merit, still in `order`."""
    return order[np.sort(np.argsort(-merit[order].astype(int), kind="stable")[:count])]
