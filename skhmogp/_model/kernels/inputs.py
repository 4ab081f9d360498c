"""Kernels on the inputs: small trees of plain data, differentiable in their parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import autograd.numpy as anp
import numpy as np

from ..._numerics.autodiff import cut, with_gradient
from ..._numerics.types import Array

NAMED_KERNELS = ("rbf", "matern12", "matern32", "matern52", "periodic")


def _empty() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class Kernel:
    """A kernel and the starting values and bounds of its parameters, as logarithms.

    A `"sum"` or `"product"` has `parts`, whose parameters it concatenates. A leaf sees the
    inputs as ``x * scale + centre``, so a user's kernel keeps the user's units. The
    parameters of the leaves are:

    ======================  =========================================================
    constant                the value
    rbf, matern12, 32, 52   one lengthscale, or one for each input
    periodic                a lengthscale for each input, then a period for each
    exp_sine_squared        lengthscale, period
    rational_quadratic      alpha, lengthscale
    dot_product             sigma_0
    ======================  =========================================================
    """

    kind: str
    start: Array = field(default_factory=_empty)
    lower: Array = field(default_factory=_empty)
    upper: Array = field(default_factory=_empty)
    scale: Array = field(default_factory=lambda: np.ones(1))
    centre: Array = field(default_factory=lambda: np.zeros(1))
    parts: tuple[Kernel, ...] = ()

    def __add__(self, other: Kernel) -> Kernel:
        return _combine("sum", self, other)

    def __mul__(self, other: Kernel) -> Kernel:
        return _combine("product", self, other)

    def __call__(self, theta: Array, left: Array, right: Array) -> Array:
        """The (n, m) covariance between (n, inputs) and (m, inputs)."""
        values = self.pairs(theta, left[:, None, :], right[None, :, :])
        shape = (len(left), len(right))
        return values if anp.shape(values) == shape else values * np.ones(shape)

    def diagonal(self, theta: Array, x: Array) -> Array:
        return self.pairs(theta, x, x) * np.ones(len(x))

    def kinds(self) -> tuple[str, ...]:
        """The kinds of all nodes, which two kernels share if their parameters mean the same."""
        return (self.kind, *(kind for part in self.parts for kind in part.kinds()))

    def split(self, theta: Array) -> Iterator[tuple[Kernel, Array]]:
        """Each part with its own parameters."""
        start = 0
        for part in self.parts:
            yield part, cut(theta, slice(start, start + len(part.start)))
            start += len(part.start)

    def pairs(self, theta: Array, left: Array, right: Array) -> Array:
        """For inputs that broadcast against each other, up to their last axis."""
        if self.parts:
            first, second = (part.pairs(own, left, right) for part, own in self.split(theta))
            return first + second if self.kind == "sum" else first * second
        values = anp.exp(theta)
        if self.kind == "constant":
            return values
        if self.kind == "dot_product":
            left, right = (x * self.scale + self.centre for x in (left, right))
            return values**2 + anp.sum(left * right, axis=-1)
        return _stationary(self.kind, values, (left - right) * self.scale)


def _combine(kind: str, first: Kernel, second: Kernel) -> Kernel:
    return Kernel(
        kind,
        np.concatenate([first.start, second.start]),
        np.concatenate([first.lower, second.lower]),
        np.concatenate([first.upper, second.upper]),
        parts=(first, second),
    )


def constant(value: float, lower: float = 1e-8, upper: float = 1e4) -> Kernel:
    return Kernel("constant", np.log([value]), np.log([lower]), np.log([upper]))


def named_kernel(
    name: str, variance: float, lengthscale: Array, shortest: Array, period: Array
) -> Kernel:
    """One of `NAMED_KERNELS` on standardised inputs, with a free variance."""
    start = np.log(np.r_[np.ones_like(period), period] if name == "periodic" else lengthscale)
    upper = np.full(len(start), np.log(1e4))
    lower = -upper if name == "periodic" else np.log(shortest.clip(1e-4))
    return constant(variance) * Kernel(name, np.maximum(start, lower), lower, upper)


def _stationary(kind: str, values: Array, differences: Array) -> Array:
    if kind == "periodic":
        inputs = differences.shape[-1]
        sines = anp.sin(np.pi * differences / values[inputs:]) / values[:inputs]
        return anp.exp(-2 * anp.sum(sines**2, axis=-1))
    if kind == "exp_sine_squared":
        return _exp_sine_squared(anp.sum(differences**2, axis=-1), values[0], values[1])
    if kind == "rational_quadratic":
        alpha, squared = values[0], anp.sum(differences**2, axis=-1) / values[1] ** 2
        return anp.exp(-alpha * anp.log1p(squared / (2 * alpha)))
    return _radial(differences**2, values**-2, kind=kind)


def _exp_sine_squared(squared: Array, lengthscale: Array, period: Array) -> Array:
    # The offset keeps the gradient of the root finite at distance zero.
    angle = anp.sqrt(squared + 1e-200) * np.pi / period
    return anp.exp(-2 * (anp.sin(angle) / lengthscale) ** 2)


@with_gradient
def _radial(squares: Array, weights: Array, *, kind: str) -> tuple[Array, Callable]:
    """A function of r² = Σ weights · squares over the last axis."""
    inputs = squares.shape[-1]
    each = np.broadcast_to(weights, inputs)
    squared = squares[..., 0] * each[0] if inputs == 1 else squares @ each
    value, slope = _PROFILES[kind](squared)

    def backward(cotangent: Array) -> tuple[Array, Array]:
        of_squared = cotangent * slope
        of_weights = of_squared.ravel() @ squares.reshape(of_squared.size, inputs)
        if len(weights) != inputs:
            of_weights = of_weights.sum(keepdims=True)
        return of_squared[..., None] * each, of_weights

    return value, backward


def _rbf(squared: Array) -> tuple[Array, Array]:
    value = _decay(0.5 * squared)
    return value, -0.5 * value


def _matern12(squared: Array) -> tuple[Array, Array]:
    distance = np.sqrt(squared)
    value = _decay(distance)
    return value, -0.5 * value / np.where(distance > 0, distance, np.inf)


def matern32(squared: Array) -> tuple[Array, Array]:
    distance = np.sqrt(3 * squared).clip(max=_FAR)
    decay = np.exp(-distance)
    return (1 + distance) * decay, -1.5 * decay


def _matern52(squared: Array) -> tuple[Array, Array]:
    distance = np.sqrt(5 * squared).clip(max=_FAR)
    decay = np.exp(-distance)
    return (1 + distance + distance**2 / 3) * decay, -5 / 6 * (1 + distance) * decay


def _decay(exponent: Array) -> Array:
    return np.exp(-exponent.clip(max=_FAR))


# Covariances below exp(-_FAR) mean nothing, and their products are slow denormal numbers.
_FAR = 80.0
# Each gives the kernel and its derivative in r².
_PROFILES = {"rbf": _rbf, "matern12": _matern12, "matern32": matern32, "matern52": _matern52}
