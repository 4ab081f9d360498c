"""Which curves have a part that repeats, and with what periods."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._numerics.types import Array
from ..._table.rows import Data, Rows
from ..kernels.inputs import Kernel
from ..specification import Specification
from .groupings import Grouping
from .periods import dominant_periods, find_rhythm

Periods = tuple[float, ...]


def periods_of(data: Data, spec: Specification) -> tuple[Periods, Periods]:
    """For the trends and for the replicas, each input's period or zero. Empty means none."""
    if any(spec.periods):
        given = tuple(float(each or 0) for each in spec.periods)
        return given, given
    trends, replicas = (_implied(each, data, spec) for each in (spec.kernel, spec.replica_kernel))
    if spec.rhythm:
        trends = (spec.rhythm,)
        replicas = replicas or trends * isinstance(spec.replica_kernel, str)
    return trends, replicas


def _implied(choice: str | Kernel, data: Data, spec: Specification) -> Periods:
    """The periods of a kernel that only repeats."""
    if choice == "periodic":
        return tuple(dominant_periods(data).tolist())
    if not isinstance(choice, Kernel) or not (leaf := _only_periodic_leaf(choice)):
        return ()
    return tuple(_periods_of_leaf(leaf, data, spec.is_learned).tolist())


def _only_periodic_leaf(kernel: Kernel) -> Kernel | None:
    leaves = [each for each in _leaves(kernel) if each.kind != "constant"]
    return leaves[0] if len(leaves) == 1 and _is_periodic(leaves[0]) else None


def periods_in(kernel: Kernel, theta: Array, n_inputs: int) -> Array:
    """Each input's period in a fitted kernel's first periodic part, or zeros."""
    if _is_periodic(kernel):
        return np.exp(theta[-n_inputs:]) / kernel.scale
    found = (periods_in(*part, n_inputs) for part in kernel.split(theta))
    return next((each for each in found if each.any()), np.zeros(n_inputs))


def _leaves(kernel: Kernel) -> list[Kernel]:
    return [leaf for part in kernel.parts for leaf in _leaves(part)] or [kernel]


def _is_periodic(leaf: Kernel) -> bool:
    return leaf.kind in ("periodic", "exp_sine_squared")


def _periods_of_leaf(leaf: Kernel, data: Data, is_learned: bool) -> Array:
    count = data.rows.x.shape[1]
    start, lower, upper = np.exp([leaf.start, leaf.lower, leaf.upper])[:, -count:] / leaf.scale
    for column in np.flatnonzero((lower < upper) & is_learned).tolist():
        bounds = lower[column], upper[column]
        start[column] = find_rhythm(data, column, bounds, start[column]).period
    return start


def with_periods(kernel: Kernel, periods: Periods) -> Kernel | None:
    """The kernel held at these periods, if it only repeats and its bounds allow them."""
    leaf = _only_periodic_leaf(kernel)
    if not (leaf and periods and all(periods)):
        return None
    values, last = np.log(np.array(periods) * leaf.scale), slice(-len(periods), None)
    if (np.abs(values - values.clip(leaf.lower[last], leaf.upper[last])) > 1e-9).any():
        return None
    held = {name: getattr(leaf, name).copy() for name in ("start", "lower", "upper")}
    for each in held.values():
        each[last] = values
    return _with_leaf(kernel, leaf, replace(leaf, **held))


def near_periods(kernel: Kernel, data: Data) -> Kernel:
    """The kernel, with its one free period at the data's: over many cycles no gradient finds it."""
    leaves = [each for each in _leaves(kernel) if _is_periodic(each)]
    if len(leaves) != 1:
        return kernel
    start, periods = leaves[0].start.copy(), _periods_of_leaf(leaves[0], data, True)
    start[-len(periods) :] = np.log(periods * leaves[0].scale)
    return _with_leaf(kernel, leaves[0], replace(leaves[0], start=start))


def _with_leaf(kernel: Kernel, old: Kernel, new: Kernel) -> Kernel:
    if not kernel.parts:
        return new if kernel is old else kernel
    first, second = (_with_leaf(part, old, new) for part in kernel.parts)
    return first + second if kernel.kind == "sum" else first * second


def spans_cycles(rows: Rows, grouping: Grouping, periods: Periods) -> bool:
    """Whether some curve goes on past one cycle. Only then can a cycle be told from a drift."""
    units = grouping.numbered(rows)
    low, high = np.full((2, units.max() + 1, rows.x.shape[1]), [[[np.inf]], [[-np.inf]]])
    np.minimum.at(low, units, rows.x)
    np.maximum.at(high, units, rows.x)
    return bool(
        (((high - low).max(axis=0) > 1.001 * np.array(periods)) & np.array(periods, bool)).any()
    )
