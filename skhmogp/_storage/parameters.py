"""The estimator's parameters as JSON: plain values, kernel objects and random states."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .._sklearn_kernels import LEAVES, SUPPORTED

_KERNEL_CLASSES = {each.__name__: each for each in (*LEAVES, sk.Sum, sk.Product)}


def to_json(value: Any) -> Any:
    """Strings, booleans, finite numbers, lists and None stay; the rest become tagged objects."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [to_json(each) for each in value]
    if isinstance(value, tuple):
        return {"tuple": to_json(list(value))}
    if isinstance(value, np.ndarray):
        return {"array": to_json(value.tolist())}
    if isinstance(value, np.random.RandomState):
        return {"random_state": to_json(value.get_state())}
    if isinstance(value, sk.Kernel) and type(value) in _KERNEL_CLASSES.values():
        arguments = {name: to_json(each) for name, each in value.get_params(deep=False).items()}
        return {"kernel": [type(value).__name__, arguments]}
    raise ValueError(
        f"The parameter value {value!r} cannot be stored. A stored parameter is a string, a "
        f"number, a list of those, a RandomState, or a kernel made of {SUPPORTED}."
    )


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [from_json(each) for each in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "kernel":
        name, arguments = content
        return _KERNEL_CLASSES[name](**{key: from_json(each) for key, each in arguments.items()})
    if tag == "random_state":
        generator = np.random.RandomState(0)
        generator.set_state(from_json(content))
        return generator
    readers: dict[str, Any] = {"float": float, "tuple": tuple, "array": np.array}
    return readers[tag](from_json(content))
