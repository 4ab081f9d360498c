"""Dataclasses as trees of plain values, read back only as their annotations allow."""

from __future__ import annotations

import math
from dataclasses import Field, fields
from functools import cache
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from ...._numerics.checks import expect
from ...._numerics.types import Array


def to_tree(node: Any, records: dict[str, type]) -> Any:
    """`records` gives each class the name that it is stored under."""
    if names := [name for name, kind in records.items() if type(node) is kind]:
        values = {each.name: getattr(node, each.name) for each in _stored(node)}
        return {"record": names[0]} | to_tree(values, records)
    if isinstance(node, dict):
        return {name: to_tree(each, records) for name, each in node.items()}
    if isinstance(node, tuple):
        return [to_tree(each, records) for each in node]
    if not isinstance(node, np.ndarray | np.generic | str | int | float | None):
        raise TypeError(
            f"{type(node).__name__} cannot be stored: make it a dataclass, and name it in RECORDS."
        )
    return node.item() if isinstance(node, np.generic) else node


def from_tree(node: Any, hint: Any, records: dict[str, type], name: str = "the posterior") -> Any:
    """The value of type `hint` that `node` holds. Raises ValueError, with `name`, if none."""
    origin, arguments = get_origin(hint), get_args(hint)
    if hint == Array:
        expect(isinstance(node, np.ndarray) and bool(np.isfinite(node).all()), name)
    elif origin is UnionType:  # something, or None
        return None if node is None else from_tree(node, arguments[0], records, name)
    elif origin is tuple:
        expect(isinstance(node, list), name)
        return tuple(from_tree(each, arguments[0], records, name) for each in node)
    elif origin is dict:
        expect(isinstance(node, dict), name)
        return {key: from_tree(each, arguments[1], records, name) for key, each in node.items()}
    elif hint is float:
        expect(isinstance(node, int | float) and math.isfinite(node), name)
    elif hint in (bool, int, str):
        expect(isinstance(node, hint), name)
    else:
        kind = records.get(str(node.get("record")), object) if isinstance(node, dict) else object
        expect(issubclass(kind, hint), name)
        hints = _field_hints(kind).items()
        return kind(**{key: from_tree(node.get(key), of, records, repr(key)) for key, of in hints})
    return node


def _stored(record: Any) -> list[Field]:
    """Fields that only a running fit needs come last, and have defaults."""
    return [each for each in fields(record) if each.metadata.get("is_stored", True)]


@cache
def _field_hints(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {each.name: hints[each.name] for each in _stored(kind)}
