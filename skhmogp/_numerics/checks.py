"""Checks on stored values, made before any size or code in them is believed."""

from __future__ import annotations

import numpy as np

from .types import Array


def expect(holds: bool, name: str) -> None:
    if not holds:
        raise ValueError(f"the values of {name} do not fit the rest of the model")


def expect_shape(name: str, shape: tuple[int, ...], *arrays: Array) -> None:
    expect(all(each.shape == shape and np.isfinite(each).all() for each in arrays), name)


def expect_codes(name: str, codes: Array, count: int) -> None:
    expect(codes.dtype.kind == "i" and bool(((codes >= 0) & (codes < count)).all()), name)
