"""A codebook as plain JSON data. Stored models hold this, so it must stay readable for good.

    {"output":   {"name": str, "column": int or null, "labels": [label, ...]},
     "replicas": [{"name": str, "column": int, "labels": [...], "parents": [int, ...]}, ...],
     "inputs":   [{"name": str, "column": int, "kind": "number" | "date" | "duration",
                   "zoned": bool, "origin": float, "origin_fine": float, "shift": float,
                   "scale": float, "zone": str, "wall_clock": bool}, ...],
     "groups":     [{"name": str, "column": int, "labels": [...], "order": [label, ...]}, ...],
     "covariates": [as for the inputs, ...],
     "exposure":   {"column": int},
     "censored":   {"column": int},
     "categories": [label, ...],
     "batches":    [as for the groups, ...]}

Each of the last six is there only if the table has such a column, so never in version 1.
A group has an "order" only if its column declared one. "zone" and "wall_clock" are there only
for dates in a named time zone.

Labels are listed by code, in the forms of `label_state`. `Level` explains the parents, and
`InputCoding` the four numbers.
"""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from typing import Any
from zoneinfo import ZoneInfo

from ..inputs import InputCoding
from ..levels import Level
from ..numeric import KINDS
from ..roles import Roles
from .label_state import label_from_state, label_to_state

Levels = tuple[Level, ...]
Codings = tuple[InputCoding, ...]
Parts = tuple[Roles, Levels, Codings, Levels, Codings, tuple[Any, ...], Levels]


def parts_to_state(
    roles: Roles,
    levels: Levels,
    inputs: Codings,
    groups: Levels,
    covariates: Codings,
    categories: tuple[Any, ...],
    batches: Levels,
) -> dict[str, Any]:
    optional = {
        "groups": list(map(_level_to_state, groups, roles.groups)),
        "covariates": list(map(_input_to_state, covariates, roles.covariates)),
        "exposure": None if roles.exposure is None else {"column": roles.exposure},
        "censored": None if roles.censored is None else {"column": roles.censored},
        "categories": list(map(label_to_state, categories)),
        "batches": list(map(_level_to_state, batches, roles.batches)),
    }
    return {
        "output": _level_to_state(levels[0], roles.output),
        "replicas": [
            _level_to_state(level, column) | {"parents": list(level.parents)}
            for level, column in zip(levels[1:], roles.replicas, strict=True)
        ],
        "inputs": list(map(_input_to_state, inputs, roles.inputs)),
    } | {key: entry for key, entry in optional.items() if entry}


def parts_from_state(state: Any) -> Parts:
    try:
        return _read_parts(state)
    except (ValueError, TypeError, ArithmeticError, RecursionError, KeyError) as error:
        raise ValueError(f"The stored description of the table is malformed: {error}") from error


def _level_to_state(level: Level, column: int | None) -> dict[str, Any]:
    labels, order = (list(map(label_to_state, each)) for each in (level.labels, level.order))
    entry = {"name": level.name, "column": column, "labels": labels}
    return entry | {"order": order} if order else entry


def _input_to_state(coding: InputCoding, column: int) -> dict[str, Any]:
    entry = {"column": column} | asdict(coding)
    if not coding.zone:
        del entry["zone"], entry["wall_clock"]
    return entry


def _read_parts(state: Any) -> Parts:
    output = _field(state, "output", dict)
    replicas, inputs = _field(state, "replicas", list), _field(state, "inputs", list)
    groups, covariates, categories, batches = (
        _field(state, key, list) if key in state else list[Any]()
        for key in ("groups", "covariates", "categories", "batches")
    )
    exposure, censored = (
        _field(state[key], "column", int) if key in state else None
        for key in ("exposure", "censored")
    )
    roles = Roles(
        _field(output, "column", int, type(None)),
        _columns(replicas),
        _columns(inputs),
        _columns(groups),
        _columns(covariates),
        exposure,
        censored,
        _columns(batches),
    )
    if not roles.positions or roles.positions != list(range(roles.n_columns)):
        raise ValueError("each column must have exactly one role")
    levels = [_read_flat_level(output)]
    for entry in replicas:
        n_parents = len(levels[-1]) if len(levels) > 1 else 1
        levels.append(_read_level(entry, _field(entry, "parents", list), n_parents))
    if roles.output is None and levels[0].labels != (0,):
        raise ValueError("without an output column, the only output must be 0")
    return (
        roles,
        tuple(levels),
        tuple(map(_read_input, inputs)),
        tuple(map(_read_flat_level, groups)),
        tuple(map(_read_input, covariates)),
        tuple(map(label_from_state, categories)),
        tuple(map(_read_flat_level, batches)),
    )


def _columns(entries: list[Any]) -> tuple[int, ...]:
    return tuple(_field(entry, "column", int) for entry in entries)


def _read_flat_level(entry: Any) -> Level:
    """Only replicas may be without labels, as those of a population are."""
    if not (count := len(_field(entry, "labels", list))):
        raise ValueError("outputs, groups and batches need at least one label")
    return _read_level(entry, [0] * count, 1)


def _read_level(entry: Any, parents: list[Any], n_parents: int) -> Level:
    name = _field(entry, "name", str)
    labels = tuple(map(label_from_state, _field(entry, "labels", list)))
    if len(labels) != len(parents):
        raise ValueError(f"{name!r} needs a parent for each label")
    if not all(type(parent) is int and 0 <= parent < n_parents for parent in parents):
        raise ValueError(f"{name!r} has a parent that is no code of the level above")
    order: list[Any] = _field(entry, "order", list) if "order" in entry else []
    level = Level(name, labels, tuple(parents), tuple(map(label_from_state, order)))
    if level.has_duplicates():
        raise ValueError(f"{name!r} has a label twice")
    return level


def _read_input(entry: Any) -> InputCoding:
    name, kind = _field(entry, "name", str), _field(entry, "kind", str)
    keys = ("origin", "origin_fine", "shift", "scale")
    origin, fine, shift, scale = (float(_field(entry, key, float, int)) for key in keys)
    if kind not in KINDS:
        raise ValueError(f"{name!r} has the unknown kind {kind!r}")
    if scale <= 0 or not all(math.isfinite(each / scale) for each in (origin, fine, shift, scale)):
        raise ValueError(f"{name!r} needs a finite centre and a positive scale")
    coding = InputCoding(name, kind, _field(entry, "zoned", bool), origin, fine, shift, scale)
    if "zone" not in entry:
        return coding
    zone, wall_clock = _field(entry, "zone", str), _field(entry, "wall_clock", bool)
    if wall_clock:
        ZoneInfo(zone)  # raises for a zone that is unknown here
    return replace(coding, zone=zone, wall_clock=wall_clock)


def _field(entry: Any, key: str, *types: type) -> Any:
    if not isinstance(entry, dict) or key not in entry or type(entry[key]) not in types:
        raise ValueError(f"{key!r} is absent or is not of type {types[0].__name__}")
    return entry[key]
