"""The estimator's parameters as JSON: plain values, kernel objects and random states."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .._model.kernels.scikit_learn import LEAVES, SUPPORTED
from .._table.labels import plain_label
from .._table.reading.periods import is_duration
from .._table.stored.label_state import label_from_state, label_to_state

_KERNEL_CLASSES = {each.__name__: each for each in (*LEAVES, sk.Sum, sk.Product)}
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


def to_json(value: Any) -> Any:
    """Strings, booleans, finite numbers, lists and None stay; the rest become tagged objects."""
    if is_duration(value):
        return {"label": label_to_state(value)}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [to_json(each) for each in value]
    if isinstance(value, Mapping):
        return {"dict": [[_key_to_json(key), to_json(each)] for key, each in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": to_json(list(value))}
    if isinstance(value, np.ndarray):
        return {"array": to_json(value.tolist())}
    if isinstance(value, np.random.RandomState):
        state: Any = value.get_state(legacy=False)
        if state["bit_generator"] in _BIT_GENERATORS:
            return {"random_state": to_json(state)}
    if isinstance(value, sk.Kernel) and type(value) in _KERNEL_CLASSES.values():
        arguments = {name: to_json(each) for name, each in value.get_params(deep=False).items()}
        return {"kernel": [type(value).__name__, arguments]}
    raise ValueError(
        f"The parameter value {value!r} cannot be stored. A stored parameter is a string, a "
        f"number, a timedelta, a list of those, a RandomState, or a kernel made of {SUPPORTED}."
    )


def _key_to_json(key: Any) -> Any:
    """A dict's keys are outputs' labels or columns, of any type."""
    return key if type(key) is str else {"label": label_to_state(plain_label(key))}


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [from_json(each) for each in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "label":
        return label_from_state(content)
    if tag == "kernel":
        name, arguments = content
        return _KERNEL_CLASSES[name](**{key: from_json(each) for key, each in arguments.items()})
    readers: dict[str, Any] = {
        "float": float,
        "tuple": tuple,
        "dict": dict,
        "array": _array,
        "random_state": _random_state,
    }
    return readers[tag](from_json(content))


def _array(values: Any) -> np.ndarray:
    """Text stays in objects: NumPy would pad every string to the length of the longest."""
    cells = np.array(values, dtype=object)
    # Floats would round the 64-bit words of a random state.
    is_plain = (isinstance(each, int | float) and not 2**63 <= each < 2**64 for each in cells.flat)
    return np.array(values) if all(is_plain) else cells


def _random_state(state: Any) -> np.random.RandomState:
    if isinstance(state, tuple):  # before version 4
        name, key, position, has_gauss, gauss = state
        state = {"bit_generator": name, "state": {"key": key, "pos": position}}
        state |= {"has_gauss": has_gauss, "gauss": gauss}
    # NumPy does not check these positions, and reads memory there.
    is_inside = 0 <= state["state"].get("pos", 0) <= 624 and 0 <= state.get("buffer_pos", 0) <= 4
    if state["bit_generator"] not in _BIT_GENERATORS or not is_inside:
        raise ValueError("the random state is none of NumPy's")
    generator = np.random.RandomState(getattr(np.random, state["bit_generator"])(0))
    generator.set_state(state)
    return generator
