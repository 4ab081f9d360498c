"""What the grid of curves shows: which outputs and replicas, and each panel's numbers."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .._fitted import Fitted
from .._rows import Array, Rows
from .._table import Codebook
from ._model import positions_of

_DEFAULT_OUTPUTS, _DEFAULT_REPLICAS = 6, 8
_GRID_POINTS = 200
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


@dataclass(frozen=True)
class Panel:
    """One curve on a grid `x` of the standardised input, and the indices of its points."""

    x: Array
    mean: Array
    std: Array
    trend: Array
    points: Array
    on_slice: Array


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
    return _best_in_order(codebook.replica_order, merit, _DEFAULT_REPLICAS)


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
    grids, members = [], []
    for output in outputs:
        of_output = points.rows.output == output
        for replica, (low, high) in zip(replicas, ranges, strict=True):
            of_replica = points.replica == replica
            members.append(np.flatnonzero(of_output & of_replica))
            # A curve without points takes its other inputs from the rest of its replica.
            source = members[-1] if len(members[-1]) else np.flatnonzero(of_replica)
            held = np.quantile(points.rows.x[source], 0.5, axis=0, method="lower")
            x = np.tile(held, (_GRID_POINTS, 1))
            x[:, along] = np.linspace(low, high, _GRID_POINTS)
            path = np.tile(points.rows.replica[source[0]], (_GRID_POINTS, 1))
            grids.append(Rows(np.full(_GRID_POINTS, output), path, x))

    rows = join_rows(grids)
    mean, std = fitted.marginals(rows, with_std=True, include_noise=True)
    no_replica = Rows(rows.output, np.full_like(rows.replica, -1), rows.x)
    trend, _ = fitted.marginals(no_replica, with_std=False, include_noise=False, trend=True)
    curves = np.stack([mean, std, trend]).reshape(3, len(grids), _GRID_POINTS)
    panels = []
    for grid, index, mean, std, trend in zip(grids, members, *curves, strict=True):
        on_slice = np.delete(points.rows.x[index] == grid.x[0], along, axis=1).all(axis=1)
        panels.append(Panel(grid.x[:, along], mean, std, trend, index, on_slice))
    return panels


def join_rows(parts: list[Rows]) -> Rows:
    return Rows(
        np.concatenate([part.output for part in parts]),
        np.concatenate([part.replica for part in parts]),
        np.concatenate([part.x for part in parts]),
    )


def _best_in_order(order: Array, merit: Array, count: int) -> Array:
    """The `count` codes of most merit, still in `order`."""
    return order[np.sort(np.argsort(-merit[order].astype(int), kind="stable")[:count])]
