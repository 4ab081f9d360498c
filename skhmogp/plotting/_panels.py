"""What the grid of curves shows: which outputs and replicas, and each panel's numbers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from .._numerics.types import Array
from .._prediction.fitted import Fitted
from .._table import Codebook
from .._table.rows import Rows, stack_rows
from ._canvas import PALETTE
from ._groups import combine_groups
from ._model import positions_of

_DEFAULT_OUTPUTS, _DEFAULT_REPLICAS = 6, 8
_GRID_POINTS = 200
_BAND = 0.025, 0.975
# Replicas that each cover less than this share of their joint range get ranges of their own.
_NARROW = 0.25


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


def choose_input(points: Points, along: Any) -> int:
    """The input asked for, or else the first that varies within a curve."""
    names, positions = points.codebook.input_names, points.codebook.roles.inputs
    if not names:
        raise ValueError(
            "model has no input to draw curves along: every column of its X is an output or "
            "replica label. Check output_col and replica_col, or use predict for its levels."
        )
    if along is None:
        same_curve = (np.diff(points.rows.output) == 0) & (np.diff(points.replica) == 0)
        return int(np.argmax(np.diff(points.rows.x, axis=0)[same_curve].any(axis=0)))
    if isinstance(along, str) and along in names:
        return names.index(along)
    if isinstance(along, Integral) and along in positions:
        return positions.index(int(along))
    raise ValueError(
        f"along must be the name of an input, one of {list(names)}, or its position in X, one of "
        f"{list(positions)}; got {along!r}."
    )


def input_grid(fitted: Fitted, along: Any) -> tuple[int, Array]:
    """The chosen input, and inputs that run over its range with the others at their median."""
    rows, y = fitted.training_rows()
    index = choose_input(Points(fitted.codebook, rows, y, np.zeros(len(y), dtype=bool)), along)
    ends = np.array([rows.x[:, index].min(), rows.x[:, index].max()])
    return index, _held_along(rows, index, ends if np.ptp(ends) else ends + [-0.5, 0.5]).x


def input_ranges(points: Points, replicas: Array, along: int) -> Array:
    """(replicas, 2) the ends of each column of the grid."""
    x = points.rows.x[:, along]
    columns = [x[points.replica == replica] for replica in replicas]
    ranges = np.array([(column.min(), column.max()) for column in columns])
    widest = np.ptp(ranges, axis=1).max()
    if widest == 0:
        return np.tile([x.min() - 0.5, x.max() + 0.5], (len(replicas), 1))
    if widest < _NARROW * np.ptp(ranges):
        return ranges.mean(axis=1, keepdims=True) + [-widest / 2, widest / 2]
    return np.tile([ranges.min(), ranges.max()], (len(replicas), 1))


def predict_panels(
    fitted: Fitted, points: Points, outputs: Array, replicas: Array, along: int, ranges: Array
) -> list[Panel]:
    """The panels, row by row."""
    of_replicas = [np.flatnonzero(points.replica == replica) for replica in replicas]
    members, groups, grids = [], [], []
    for output in outputs:
        # One exposure for the whole row, or a deep sample would look like a high curve.
        exposure = np.median(points.rows.exposure[points.rows.output == output])
        for of_replica, ends in zip(of_replicas, ranges, strict=True):
            members.append(of_replica[points.rows.output[of_replica] == output])
            # A curve without points takes its other columns from the rest of its replica.
            source = members[-1] if len(members[-1]) else of_replica
            held = _held_along(points.rows.take(source), along, ends)
            held = replace(
                held, output=np.full(len(held), output), exposure=np.full(len(held), exposure)
            )
            present, first, counts = np.unique(
                points.group[source], return_index=True, return_counts=True
            )
            drawn = _best_in_order(np.arange(len(present)), counts, len(PALETTE))
            groups.append(present[drawn].tolist())
            grids += [_in_group(held, points.rows.group[row]) for row in source[first[drawn]]]

    predicted = zip(grids, _predict(fitted, stack_rows(grids)), strict=True)
    panels = []
    for index, drawn_groups in zip(members, groups, strict=True):
        curves = []
        for group, (grid, lines) in zip(drawn_groups, predicted, strict=False):
            curves.append(Curve(group, grid.x[:, along], *lines))
        rows, output = points.rows.take(index), grid.output[0]
        on_slice = np.delete(rows.x == grid.x[0], along, axis=1).all(axis=1)
        on_slice &= (rows.covariate == grid.covariate[0]).all(axis=1)
        y = points.y[index]
        if fitted.likelihoods.have("takes_exposure", output):
            y = y * (grid.exposure[0] / rows.exposure)
        panels.append(Panel(curves, index, y, on_slice, bool(is_yes_or_no(fitted, output))))
    return panels


def _held_along(rows: Rows, along: int, ends: Array) -> Rows:
    """The first of these rows on a grid of one input, with other numbers at the rows' median."""
    grid = rows.take(np.zeros(_GRID_POINTS, dtype=np.intp))
    for name in "x", "covariate":
        if (values := getattr(rows, name)).size:
            getattr(grid, name)[:] = np.quantile(values, 0.5, axis=0, method="lower")
    grid.x[:, along] = np.linspace(ends[0], ends[1], _GRID_POINTS)
    return grid


def _in_group(rows: Rows, codes: Array) -> Rows:
    return replace(rows, group=np.tile(codes, (len(rows), 1)))


def _predict(fitted: Fitted, rows: Rows) -> Array:
    """(curves, 4, grid): the mean, the band's two edges, and the trend."""
    predictive = fitted.predictive(rows)
    edges = [predictive.quantile(probability, True) for probability in _BAND]
    # The band of a new yes or no would nearly always run from 0 to 1.
    if (binary := is_yes_or_no(fitted, rows.output)).any():
        for edge, probability in zip(edges, _BAND, strict=True):
            edge[binary] = predictive.quantile(probability, False)[binary]
    no_replica = replace(rows, replica=np.full_like(rows.replica, -1))
    trend, _ = fitted.marginals(no_replica, with_std=False, include_noise=False, trend=True)
    return np.stack([predictive.mean(), *edges, trend]).reshape(4, -1, _GRID_POINTS).swapaxes(0, 1)


def is_yes_or_no(fitted: Fitted, output: Array) -> Array:
    return np.asarray(fitted.likelihoods.have("is_binary", output))


def _best_in_order(order: Array, merit: Array, count: int) -> Array:
    """The `count` codes of most merit, still in `order`."""
    return order[np.sort(np.argsort(-merit[order].astype(int), kind="stable")[:count])]
