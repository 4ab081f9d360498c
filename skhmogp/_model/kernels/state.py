"""An input kernel as it is stored."""

from __future__ import annotations

from typing import Any

from ..._numerics.checks import expect, expect_shape
from .inputs import Kernel

_FIELDS = ("kind", "start", "lower", "upper", "scale", "centre")


def kernel_to_state(kernel: Kernel) -> dict[str, Any]:
    parts = list(map(kernel_to_state, kernel.parts))
    return {name: getattr(kernel, name) for name in _FIELDS} | {"parts": parts}


def kernel_from_state(tree: dict[str, Any]) -> Kernel:
    parts = tuple(map(kernel_from_state, tree["parts"]))
    return Kernel(**{name: tree[name] for name in _FIELDS}, parts=parts)


def check_kernel(kernel: Kernel, n_inputs: int) -> None:
    for part in kernel.parts:
        check_kernel(part, n_inputs)
    if kernel.parts:
        expect(kernel.kind in ("sum", "product") and len(kernel.parts) == 2, "a kernel")
        sizes = [sum(len(part.start) for part in kernel.parts)]
    else:
        sizes = {
            **dict.fromkeys(("rbf", "matern12", "matern32", "matern52"), [1, n_inputs]),
            **dict.fromkeys(("constant", "dot_product"), [1]),
            **dict.fromkeys(("exp_sine_squared", "rational_quadratic"), [2]),
            "periodic": [2 * n_inputs],
        }.get(kernel.kind, [])
    expect(len(kernel.start) in sizes and len(kernel.scale) in (1, n_inputs), "a kernel")
    expect_shape("a kernel", (len(kernel.start),), kernel.start, kernel.lower, kernel.upper)
    expect_shape("a kernel", (len(kernel.scale),), kernel.scale, kernel.centre)
