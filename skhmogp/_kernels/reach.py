"""Move the start of a user's kernel to where a gradient search can feel the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import _tuning as tuning
from .._rows import Array
from .inputs import Kernel


def within_reach(kernel: Kernel, x: Array, variance: float, lengthscale: Array) -> Kernel:
    """The kernel, with its free values near these if they were hopelessly far from the data.

    `x` holds distinct standardised inputs, and `lengthscale` is in their units.
    """
    if _is_white_or_flat(kernel, x):
        kernel = _with_lengthscale(kernel, lengthscale)
    change = np.log(variance / mean_variance(kernel, x))
    return (
        _rescaled(kernel, change, x) if abs(change) > np.log(tuning.UNREACHABLE_RATIO) else kernel
    )


def are_too_small(kernels: Sequence[Kernel], x: Array) -> bool:
    """Whether these kernels, though brought `within_reach`, have next to none of y's variance."""
    return sum(mean_variance(kernel, x) for kernel in kernels) < 1 / tuning.UNREACHABLE_RATIO**2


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
    return bool(min(nearest, 1 - correlation.min()) < tuning.UNREACHABLE_CORRELATION)


def _with_lengthscale(kernel: Kernel, lengthscale: Array) -> Kernel:
    if kernel.parts:
        return _of_parts(kernel, *(_with_lengthscale(part, lengthscale) for part in kernel.parts))
    start, logarithms = kernel.start.copy(), np.log(lengthscale * kernel.scale)
    if kernel.kind == "rational_quadratic":
        start[-1] = logarithms.mean()
    elif kernel.kind in ("rbf", "matern12", "matern32", "matern52"):
        start[:] = logarithms if len(start) > 1 else logarithms.mean()
    return replace(kernel, start=start.clip(kernel.lower, kernel.upper))


def _rescaled(kernel: Kernel, change: float, x: Array) -> Kernel:
    """The kernel times exp(change), as far as the bounds of its constants allow."""
    if kernel.kind == "constant":
        return replace(kernel, start=(kernel.start + change).clip(kernel.lower, kernel.upper))
    if not kernel.parts:
        return kernel
    first, second = kernel.parts
    moved = _rescaled(first, change, x)
    if kernel.kind == "product":
        change -= np.log(mean_variance(moved, x)) - np.log(mean_variance(first, x))
    return _of_parts(kernel, moved, _rescaled(second, change, x))


def _of_parts(kernel: Kernel, *parts: Kernel) -> Kernel:
    return replace(kernel, start=np.concatenate([part.start for part in parts]), parts=parts)
