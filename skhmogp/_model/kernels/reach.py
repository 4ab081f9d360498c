"""Move the start of a user's kernel to where a gradient search can feel the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._numerics.types import Array
from .inputs import Kernel

# The inputs at which a kernel object is judged.
JUDGED_INPUTS = 200
# A kernel object's start is moved if its variance is off by this factor, or if it is white
# or flat over the inputs to within this correlation. No gradient leads away from there.
UNREACHABLE_RATIO, UNREACHABLE_CORRELATION = 100.0, 1e-3
TOO_SMALL = (
    "The kernel objects allow a variance far below that of y, so the outputs can share almost "
    "nothing. Multiply them by a ConstantKernel whose bounds reach y's variance, or use a named "
    "kernel."
)


def within_reach(kernel: Kernel, x: Array, variance: float, lengthscale: Array) -> Kernel:
    """The kernel, with its free values near these if they were hopelessly far from the data.

    `x` holds distinct standardised inputs, and `lengthscale` is in their units.
    """
    if _is_white_or_flat(kernel, x):
        kernel = _with_lengthscale(kernel, lengthscale)
    change = np.log(variance / mean_variance(kernel, x))
    if abs(change) <= np.log(UNREACHABLE_RATIO):
        return kernel
    return _with_start(kernel, rescaled(kernel, kernel.start, change, in_proportion=False)[0])


def rescaled(
    kernel: Kernel, theta: Array, change: float, in_proportion: bool = True
) -> tuple[Array, float]:
    """Multiply a kernel by exp(change) as far as its constants may, and say how far that is.

    With `in_proportion`, no part of a sum goes further than the other can.
    """
    if kernel.kind == "constant":
        moved = (theta + change).clip(kernel.lower, kernel.upper)
        return moved, float(moved[0] - theta[0])
    if not kernel.parts:
        return theta, 0.0
    first, second = kernel.split(theta)
    if kernel.kind == "product":
        left, of_left = rescaled(*first, change, in_proportion)
        right, of_right = rescaled(*second, change - of_left, in_proportion)
        return np.r_[left, right], of_left + of_right
    if in_proportion:
        change = min((rescaled(*part, change)[1] for part in (first, second)), key=abs)
    thetas, changes = zip(
        *(rescaled(*p, change, in_proportion) for p in (first, second)), strict=True
    )
    return np.concatenate(thetas), max(changes, key=abs)


def are_too_small(kernels: Sequence[Kernel], x: Array) -> bool:
    """Whether these kernels, though brought `within_reach`, have next to none of y's variance."""
    return sum(mean_variance(kernel, x) for kernel in kernels) < 1 / UNREACHABLE_RATIO**2


def mean_variance(kernel: Kernel, x: Array) -> float:
    """At its starting values. It is never zero or infinite."""
    with np.errstate(over="ignore"):
        return float(kernel.diagonal(kernel.start, x).mean().clip(1e-200, 1e200))


def _is_white_or_flat(kernel: Kernel, x: Array) -> bool:
    if len(x) < 2:
        return False
    with np.errstate(all="ignore"):
        values = kernel(kernel.start, x, x)
        deviation = np.sqrt(np.diag(values))
        correlation = values / np.outer(deviation, deviation)
    nearest = np.median((correlation - np.eye(len(x))).max(axis=1))
    return bool(min(nearest, 1 - correlation.min()) < UNREACHABLE_CORRELATION)


def _with_lengthscale(kernel: Kernel, lengthscale: Array) -> Kernel:
    if kernel.parts:
        return _of_parts(kernel, *(_with_lengthscale(part, lengthscale) for part in kernel.parts))
    start, logarithms = kernel.start.copy(), np.log(lengthscale * kernel.scale)
    if kernel.kind == "rational_quadratic":
        start[-1] = logarithms.mean()
    elif kernel.kind in ("rbf", "matern12", "matern32", "matern52"):
        start[:] = logarithms if len(start) > 1 else logarithms.mean()
    return replace(kernel, start=start.clip(kernel.lower, kernel.upper))


def _with_start(kernel: Kernel, start: Array) -> Kernel:
    parts = tuple(_with_start(*each) for each in kernel.split(start))
    return replace(kernel, start=start, parts=parts)


def _of_parts(kernel: Kernel, *parts: Kernel) -> Kernel:
    return replace(kernel, start=np.concatenate([part.start for part in parts]), parts=parts)
