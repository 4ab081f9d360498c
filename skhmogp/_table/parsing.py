"""Read the label and input columns of X by their roles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._rows import Array
from .columns import Column, Source
from .inputs import InputCoding
from .labels import Labels, read_labels
from .levels import Level
from .notices import warn
from .numeric import Numbers, read_numbers
from .roles import Roles

_TEXT_REMEDY = (
    "Replace it with a number or leave the row out. If the column holds labels, name it in "
    "output_col or replica_col, or drop it: every other column is an input."
)


@dataclass(frozen=True)
class Parsed:
    """X's columns. `labels` holds the outputs, then the replicas from the outermost level."""

    labels: list[Labels]
    inputs: list[Numbers]


def parse(source: Source, roles: Roles, kept: Array | None = None) -> Parsed:
    """Read the kept rows, or all. No cell of theirs may be missing."""
    if roles.output is None:
        outputs = Labels(np.zeros(source.n_rows if kept is None else len(kept), np.intp), [0])
    else:
        outputs = _complete_labels(source.column(roles.output).take(kept))
    replicas = [_complete_labels(source.column(p).take(kept)) for p in roles.replicas]
    inputs = [_complete_numbers(source.column(p).take(kept)) for p in roles.inputs]
    return Parsed([outputs, *replicas], inputs)


def find_empty_rows(source: Source, roles: Roles) -> Array:
    empty = np.ones(source.n_rows, dtype=bool)
    for position in range(source.n_columns):
        column = source.column(position)
        if position in roles.inputs:
            empty &= np.isnan(read_numbers(column, _TEXT_REMEDY).coarse)
        else:
            empty &= read_labels(column).places < 0
        if not empty.any():
            break
    return empty


def empty_levels(source: Source, roles: Roles) -> tuple[Level, ...]:
    named = source.names is not None and roles.output is not None
    output = _names(source, (roles.output or 0,), "output")[0] if named else "output"
    return tuple(map(Level, [output, *_names(source, roles.replicas, "replica")]))


def fit_inputs(source: Source, roles: Roles, parsed: Parsed) -> tuple[InputCoding, ...]:
    return tuple(map(InputCoding.fit, _names(source, roles.inputs, "x"), parsed.inputs))


def encode_inputs(codings: tuple[InputCoding, ...], parsed: Parsed) -> Array:
    x = np.empty((len(parsed.labels[0].places), len(codings)))
    for index, (coding, numbers) in enumerate(zip(codings, parsed.inputs, strict=True)):
        x[:, index] = coding.encode(numbers)
    return x


def check_inputs_match(
    source: Source, roles: Roles, codings: tuple[InputCoding, ...], parsed: Parsed
) -> None:
    for position, coding, numbers in zip(roles.inputs, codings, parsed.inputs, strict=True):
        if numbers.kind != coding.kind:
            raise ValueError(
                f"{source.title(position)} holds {numbers.kind}s, but held {coding.kind}s in "
                f"fit. Convert it to {coding.kind}s."
            )
        if numbers.zoned != coding.zoned:
            when = "here but had none in fit" if numbers.zoned else "in fit but has none here"
            warn(
                f"{source.title(position)} {'has' if numbers.zoned else 'had'} a time zone {when}. "
                "Dates without one are read as UTC. If they are local times, give them their "
                "zone, for example with .dt.tz_localize()."
            )


def _names(source: Source, positions: tuple[int, ...], fallback: str) -> list[str]:
    if source.names is not None:
        return [source.names[position] for position in positions]
    return [fallback] if len(positions) == 1 else [f"{fallback}{i}" for i in range(len(positions))]


def _complete_labels(column: Column) -> Labels:
    labels = read_labels(column)
    if (missing := labels.places < 0).any():
        raise ValueError(
            f"{column.describe_first(missing, 'a missing label')} Fill it in or leave the row "
            "out. Merged spreadsheet cells need .ffill(), and a label such as 'NA' needs "
            "keep_default_na=False in pandas.read_csv."
        )
    return labels


def _complete_numbers(column: Column) -> Numbers:
    numbers = read_numbers(column, _TEXT_REMEDY)
    if (missing := np.isnan(numbers.coarse)).any():
        raise ValueError(
            f"{column.describe_first(missing, 'a missing input')} Fill it in or leave the row out."
        )
    return numbers
