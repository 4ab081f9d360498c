"""The shapes that a test looks for. Each gives a p-value, so that no direction is blind."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from ..._model.placement import place
from ..._numerics.types import Array
from .basis import harmonics, waves

# Each family's share of the error rate. What is known to repeat gets as much as all the others.
_LEVEL, _SLOPE, _POINTS = 0.2, 0.14, 0.08
_SHIFT, _RAMP, _SLOW, _BUMPS, _WAVES = 0.08, 0.17, 0.16, 0.12, 0.05
_CYCLE = 1.0
_PHASES = np.pi * np.arange(3) / 3
_MOST_HARMONICS = 24

# From (outputs, coefficients) to a summary's values, and its gradients in the coefficients.
Tangent = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Probes:
    """Sets of weights on the regression's coefficients, each of which gets an estimate.

    Attributes
    ----------
    space : (dimensions, coefficients)
        The coordinates of the curves in question.
    shapes : (probes, contrasts, dimensions)
        A probe's contrasts are tested jointly.
    matched : (probes,) bool
        Whether the shape is an effect to look for, which each output then weighs by the inverse
        of its own covariance. Otherwise the shape is the weights, as in the textbook's tests.
    quick : (probes,) int
        Its family's number if mostly noise hides it, or 0 if the replicas' slow deviations do.
    share : (probes,)
        Of a test's error rate.
    tangent : callable or None
        In place of the one shape, for a summary that is not linear in the curves.
    """

    space: Array
    shapes: Array
    matched: Array
    quick: Array
    share: Array
    tangent: Tangent | None = None

    @classmethod
    def plain(cls, weights: Array, curves: Array, quick: bool = False) -> Probes:
        """For (contrasts, probes, coefficients) weights, which combine those of `curves`."""
        _, sizes, axes = np.linalg.svd(curves.reshape(-1, curves.shape[-1]), full_matrices=False)
        sizes, axes = (part[sizes > 1e-9 * sizes[0]] for part in (sizes, axes))
        shapes, ones = weights.transpose(1, 0, 2) @ axes.T / sizes, np.ones(weights.shape[1], int)
        return cls(sizes[:, None] * axes, shapes, ones < 0, ones * quick, ones / len(ones))

    @classmethod
    def of(cls, flat: Array, axes: Array, families: list[Family]) -> Probes:
        """`axes` span the combinations of the rows of `flat`, contrasts by nodes, to be used."""
        parts = []
        for number, family in enumerate(families, 1):
            n_nodes = family.shapes.shape[1]
            by_node = axes.reshape(len(axes) // n_nodes, n_nodes, -1)
            shapes = (family.shapes @ by_node).transpose(1, 0, 2)
            kept = (shapes**2).sum(axis=(1, 2)) > 1e-8 * (family.shapes**2).sum(axis=1)
            flags = family.matched, family.quick * number, family.share / max(kept.sum(), 1)
            parts.append((shapes[kept], *(np.full(kept.sum(), flag) for flag in flags)))
        shapes, matched, quick, share = map(np.concatenate, zip(*parts, strict=True))
        return cls(axes.T @ flat, shapes, matched, quick, share / share.sum())


@dataclass(frozen=True)
class Family:
    """(shapes, nodes), which divide a share of the error rate among them."""

    shapes: Array
    share: float
    matched: bool = True
    quick: bool = False


def any_change(x: Array, resolution: int, rhythms: Array, with_waves: bool = True) -> list[Family]:
    """A level, slopes, single points, slow shapes, pulses and waves, at the nodes x.

    `resolution` is the number of functions that the curves have there.
    """
    level = Family(np.ones((1, len(x))), _LEVEL, matched=False)
    found, varying = _phases(x, rhythms), np.ptp(x, axis=0) > 0
    x = (x - x.min(axis=0))[:, varying] / np.ptp(x, axis=0)[varying]
    if not varying.any():
        return [level]
    # Experiments sample densely where they expect quick change.
    ranks = rankdata(x, "dense", axis=0) - 1.0
    ranks /= ranks.max(axis=0)
    resolution = min(resolution, len(x))
    steps = resolution ** (1 / x.shape[1])

    def bumps(width: float) -> Array:
        count = min(resolution, int(1 + 1 / width) ** x.shape[1])
        return np.exp(-0.5 * (cdist(place(ranks, count), ranks) / width) ** 2)

    def cycles(counts: Array) -> Array:
        return _phases(x, np.kron(counts[:, None], np.eye(x.shape[1])))

    points = np.eye(len(x))[cdist(place(ranks, resolution), ranks).argmin(axis=1)]
    families = [
        level,
        Family((x - x.mean(axis=0)).T, _SLOPE, matched=False),
        Family(points, _POINTS, matched=False),
        Family(level.shapes, _SHIFT),
        Family(x.T, _RAMP),
        Family(np.vstack([bumps(0.25), cycles(np.ones(1))]), _SLOW),
    ]
    widths = [width for width in 0.1 / 2.5 ** np.arange(5) if width > 0.35 / steps] or [0.1]
    families += [Family(bumps(width), _BUMPS / len(widths), quick=True) for width in widths]
    if with_waves:
        families.append(Family(cycles(np.arange(3, steps) / 2), _WAVES, quick=True))
        # Rhythms that were found in these rows pay for the search, of one frequency for each node.
        families.append(Family(found, _WAVES * len(rhythms) / len(x), quick=True))
    return families


def cycle_change(x: Array, period: Array) -> list[Family]:
    """A wave of the period at any phase, its second harmonic, and a pulse in each cycle."""
    fundamental = harmonics(period, 1)
    if not len(fundamental):
        return []
    turns = (x @ fundamental.T).T[:, None] - np.arange(12)[:, None] / 12
    pulses = np.exp(6 * (np.cos(2 * np.pi * turns) - 1)).reshape(-1, len(x))
    quick = bool(np.ptp(x @ fundamental.T, axis=0).max() > 1.5)
    return [
        Family(_phases(x, fundamental, np.pi * np.arange(4) / 4), 0.7 * _CYCLE, quick=quick),
        Family(_phases(x, 2 * fundamental), 0.1 * _CYCLE, quick=True),
        Family(pulses - pulses.mean(axis=1, keepdims=True), 0.2 * _CYCLE, quick=True),
    ]


def repeating_space(x: Array, period: Array) -> Array:
    """Axes of the curves that repeat, the constant among them."""
    turns = x @ harmonics(period, 1).T
    n_phases = len(np.unique(np.round(turns % 1, 5) % 1, axis=0))
    count = _MOST_HARMONICS if 1.2 * n_phases < len(x) else np.clip(len(x) // 6, 1, _MOST_HARMONICS)
    return linalg.orth(np.column_stack([np.ones(len(x)), waves(x, harmonics(period, count))]), 1e-5)


def drifting_space(x: Array, period: Array) -> Array:
    """Axes of the curves that are too slow to be taken for a cycle, the constant among them."""
    spans = np.ptp(x, axis=0)
    # A polynomial turns twice in each cycle before it can pass for a wave. Within one, it is one.
    turns = np.round(2 * spans / period) * (spans > period * (1 + 1e-6))
    degrees = np.where(np.isnan(period), 3, turns).clip(0, 20)
    unit = 2 * (x - x.min(axis=0)) / np.where(spans > 0, spans, 1.0) - 1
    parts = map(np.polynomial.chebyshev.chebvander, unit.T, degrees.astype(int).tolist())
    return linalg.orth(np.column_stack(list(parts)), 1e-8)


def summary_weights(x: Array, summary: str) -> Array:
    """Weights on a curve's values at the rising inputs x, by the trapezoid rule."""
    if len(x) == 1:
        return np.ones(1)
    area = (np.r_[0, np.diff(x)] + np.r_[np.diff(x), 0]) / 2
    centred = x - area @ x / area.sum()
    return {
        "mean": area / area.sum(),
        "area": area,
        "change": np.r_[-1, np.zeros(len(x) - 2), 1],
        "slope": area * centred / (area @ centred**2),
    }[summary]


def _phases(x: Array, frequencies: Array, phases: Array = _PHASES) -> Array:
    angles = 2 * np.pi * (x @ frequencies.T).T
    return np.cos(angles[:, None] + phases[:, None]).reshape(-1, len(x))
