"""The covariance of a term's curve along the inputs, up to its variance."""

from __future__ import annotations

from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np

from ..._numerics.types import Array
from ..kernels.inputs import Kernel, constant
from ..kernels.reach import rescaled
from .axis import Axis

# The prior deviation of the log of how much a spread grows over the training range.
GROWTH_DEVIATION = 1.5
_LONG = 1e3


@dataclass(frozen=True)
class Declaration:
    """A shape's parameters. Their prior is normal about `start`; `deviation` may be infinite."""

    start: Array
    lower: Array
    upper: Array
    deviation: Array


class Shape:
    """A kernel on pairs of inputs, which broadcast against each other up to their last axis."""

    is_white = is_given = False

    def declare(self) -> Declaration:
        return Declaration(*np.zeros((4, 0)))

    def __call__(self, theta: Array, left: Array, right: Array) -> Array:
        raise NotImplementedError

    def admit(self, theta: Array, variance: float) -> tuple[Array, float]:
        """The nearest shared variance that the shape allows, and the parameters that say so."""
        return theta, variance

    def variance(self, theta: Array, proposed: float = 1.0) -> float:
        """The shared variance that these parameters imply, if they imply one."""
        return proposed

    def as_kernel(self, theta: Array, variance: float) -> tuple[Kernel, Array] | None:
        """A constant times a kernel on standardised inputs, if the shape is a level's kernel."""
        return None


@dataclass(frozen=True)
class Constant(Shape):
    def __call__(self, theta: Array, left: Array, right: Array) -> Array:
        return np.ones(np.broadcast_shapes(left.shape, right.shape)[:-1])


@dataclass(frozen=True)
class White(Shape):
    is_white = True

    def __call__(self, theta: Array, left: Array, right: Array) -> Array:
        return (left == right).all(axis=-1).astype(float)


@dataclass(frozen=True)
class Slope(Shape):
    """Straight lines that cross zero at `pivot` on the axis."""

    axis: Axis
    pivot: float

    def __call__(self, theta: Array, left: Array, right: Array) -> Array:
        products = (self.axis(left) - self.pivot) * (self.axis(right) - self.pivot)
        return products.sum(axis=-1) / (1 / 3 - self.pivot + self.pivot**2)


@dataclass(frozen=True)
class Smooth(Shape):
    """A stationary kernel on the axis. If it `grows`, its deviation changes as exp(β t)."""

    axis: Axis
    kernel: Kernel
    grows: bool
    deviation: float = 1.0

    def declare(self) -> Declaration:
        kernel, extra = self.kernel, np.ones(len(self.axis.low) * self.grows)
        return Declaration(
            np.r_[kernel.start, 0 * extra],
            np.r_[kernel.lower, -4 * GROWTH_DEVIATION * extra],
            np.r_[kernel.upper, 4 * GROWTH_DEVIATION * extra],
            np.r_[np.full(len(kernel.start), self.deviation), GROWTH_DEVIATION * extra],
        )

    def __call__(self, theta: Array, left: Array, right: Array) -> Array:
        left, right, count = self.axis(left), self.axis(right), len(self.kernel.start)
        if not self.grows:
            return self.kernel.pairs(theta, left, right)
        spreads = _envelope(theta[count:], left) * _envelope(theta[count:], right)
        return self.kernel.pairs(theta[:count], left, right) * spreads

    def as_kernel(self, theta: Array, variance: float) -> tuple[Kernel, Array]:
        theta, inputs = theta[: len(self.kernel.start)].copy(), len(self.axis.span)
        theta[-inputs:] += np.log(self.axis.span)  # the lengthscales, or the periods
        return constant(1.0) * self.kernel, np.r_[np.log(variance), theta]


@dataclass(frozen=True)
class Cyclic(Shape):
    """A stationary kernel on circles, one for each input that has a period, and along the others.

    Distances are chords, in cycles. The shape `is_named` if it stands for its level's kernel.
    """

    axis: Axis
    kernel: Kernel
    periods: Array
    is_named: bool

    def declare(self) -> Declaration:
        kernel = self.kernel
        return Declaration(kernel.start, kernel.lower, kernel.upper, np.ones(len(kernel.start)))

    def __call__(self, theta: Array, left: Array, right: Array) -> Array:
        repeats = self.periods > 0
        chords = np.sin(np.pi * (left - right) / np.where(repeats, self.periods, 1)) / np.pi
        distances = np.where(repeats, chords, self.axis(left) - self.axis(right))
        return self.kernel.pairs(theta, distances, np.zeros(len(repeats)))

    def as_kernel(self, theta: Array, variance: float) -> tuple[Kernel, Array] | None:
        if not self.is_named:
            return None
        # An input that does not repeat is a short arc of a long cycle.
        cycles = np.where(self.periods > 0, 1.0, _LONG)
        periods = np.where(self.periods > 0, self.periods, _LONG * self.axis.span)
        values = np.r_[theta + np.log(2 * np.pi / cycles), np.log(periods)]
        kernel = constant(1.0) * Kernel("periodic", values, values, values)
        return kernel, np.r_[np.log(variance), values]


@dataclass(frozen=True)
class Patterns(Shape):
    """A mixture k of fitted shapes, changed at the knots Z: k(x, x') + k(x, Z) Γ k(Z, x').

    Γ is the `correction`. Far from the knots the mixture is left as it is.
    """

    shapes: tuple[Shape, ...]
    thetas: tuple[Array, ...]
    weights: Array
    knots: Array
    correction: Array

    def centre(self, left: Array, right: Array) -> Array:
        parts = zip(self.shapes, self.thetas, self.weights, strict=True)
        return np.sum([weight * shape(theta, left, right) for shape, theta, weight in parts], 0)

    def __call__(self, theta: Array, left: Array, right: Array) -> Array:
        first, second = (self.centre(x[..., None, :], self.knots) for x in (left, right))
        return self.centre(left, right) + np.einsum(
            "...k,...k->...", first @ self.correction, second
        )


def _envelope(rate: Array, t: Array) -> Array:
    """Past the data a growing deviation goes on linearly, and a shrinking one stays."""
    inside = t.clip(0, 1)
    beyond = anp.sum(anp.maximum(rate * (t - inside), 0.0), axis=-1)
    return anp.exp(anp.sum(rate * (inside - 0.5), axis=-1)) * (1 + beyond)


@dataclass(frozen=True)
class Given(Shape):
    """A user's kernel. Its variance on the `reference` inputs is the term's shared variance."""

    kernel: Kernel
    reference: Array
    is_given = True

    def declare(self) -> Declaration:
        kernel = self.kernel
        flat = np.full(len(kernel.start), np.inf)
        return Declaration(kernel.start, kernel.lower, kernel.upper, flat)

    def __call__(self, theta: Array, left: Array, right: Array) -> Array:
        shape = np.broadcast_shapes(left.shape, right.shape)[:-1]
        return self.kernel.pairs(theta, left, right) * (np.ones(shape) / self.variance(theta))

    def variance(self, theta: Array, proposed: float = 1.0) -> float:
        return anp.mean(self.kernel.diagonal(theta, self.reference))

    def admit(self, theta: Array, variance: float) -> tuple[Array, float]:
        theta = rescaled(self.kernel, theta, np.log(variance / self.variance(theta)))[0]
        return theta, self.variance(theta)

    def as_kernel(self, theta: Array, variance: float) -> tuple[Kernel, Array]:
        return self.kernel, theta
