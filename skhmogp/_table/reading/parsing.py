"""Read the columns of X by their roles."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._numerics.types import Array
from ..codebook import Codebook
from ..columns import Column, Source
from ..inputs import InputCoding
from ..labels import Labels, read_labels
from ..levels import Level
from ..notices import warn
from ..numeric import Numbers, is_word, read_numbers
from ..roles import Roles
from .categories import ordered_categories
from .measurement import read_censoring, read_exposure

_TEXT_REMEDY = (
    "Replace it with a number or leave the row out. If the column holds labels, name it in "
    "output_col or replica_col, or in group_col if they are treatments or the like, or in "
    "batch_col if they are plates or runs, or drop it: every other column is an input."
)
_COVARIATE_REMEDY = (
    "Replace it with a number or leave the row out. If the column holds labels, name it in "
    "group_col instead of covariate_col."
)


@dataclass(frozen=True)
class Parsed:
    """X's columns. `labels` holds the outputs, then the replicas from the outermost level."""

    labels: list[Labels]
    inputs: list[Numbers]
    groups: list[Labels]
    covariates: list[Numbers]
    exposure: Array
    censored: Array
    batches: list[Labels]

    def __len__(self) -> int:
        return len(self.exposure)


def parse(source: Source, roles: Roles, kept: Array | None = None) -> Parsed:
    """Read the kept rows, or all. No cell of theirs may be missing."""

    def column(position: int) -> Column:
        return source.column(position).take(kept)

    n_rows = source.n_rows if kept is None else len(kept)
    if roles.output is None:
        outputs = Labels(np.zeros(n_rows, np.intp), [0])
    else:
        outputs = _complete_labels(column(roles.output))
    labels = {p: _complete_labels(column(p)) for p in dict.fromkeys(roles.replicas + roles.groups)}
    output_of = None if roles.output is None else lambda row: outputs.distinct[outputs.places[row]]
    exposure, censored = np.ones(n_rows), np.zeros(n_rows, dtype=np.intp)
    if roles.exposure is not None:
        exposure = read_exposure(replace(column(roles.exposure), output_of=output_of))
    if roles.censored is not None:
        censored = read_censoring(replace(column(roles.censored), output_of=output_of))
    return Parsed(
        [outputs, *(labels[p] for p in roles.replicas)],
        [_complete_numbers(column(p), "input", _TEXT_REMEDY) for p in roles.inputs],
        [labels[p] for p in roles.groups],
        [_complete_numbers(column(p), "covariate", _COVARIATE_REMEDY) for p in roles.covariates],
        exposure,
        censored,
        [_complete_labels(column(p)) for p in roles.batches],
    )


def holds_labels(column: Column) -> bool:
    """Whether the column holds names, and no number or date in any spelling."""
    return column.values.dtype.kind in "OSTU" and _are_names(read_labels(column).distinct)


def _are_names(cells: list[Any]) -> bool:
    # Groups such as "0", "low" and "high" may have a number among them, but times few words.
    return 2 * sum(map(is_word, cells)) > len(cells)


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


def empty_groups(source: Source, roles: Roles) -> tuple[Level, ...]:
    pairs = zip(_names(source, roles.groups, "group"), roles.groups, strict=True)
    return tuple(Level(name, order=ordered_categories(source.given, p)) for name, p in pairs)


def empty_batches(source: Source, roles: Roles) -> tuple[Level, ...]:
    return tuple(map(Level, _names(source, roles.batches, "batch")))


def fit_inputs(source: Source, roles: Roles, parsed: Parsed) -> tuple[InputCoding, ...]:
    return tuple(map(InputCoding.fit, _names(source, roles.inputs, "x"), parsed.inputs))


def fit_covariates(source: Source, roles: Roles, parsed: Parsed) -> tuple[InputCoding, ...]:
    names = _names(source, roles.covariates, "covariate")
    return tuple(map(InputCoding.fit, names, parsed.covariates))


def encode_columns(codings: tuple[InputCoding, ...], columns: list[Numbers], n_rows: int) -> Array:
    x = np.empty((n_rows, len(codings)))
    for index, (coding, numbers) in enumerate(zip(codings, columns, strict=True)):
        x[:, index] = coding.encode(numbers)
    return x


def check_kinds_match(source: Source, roles: Roles, codebook: Codebook, parsed: Parsed) -> None:
    for position, coding, numbers in zip(
        roles.inputs + roles.covariates,
        codebook.inputs + codebook.covariates,
        parsed.inputs + parsed.covariates,
        strict=True,
    ):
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


def _complete_numbers(column: Column, role: str, text_remedy: str) -> Numbers:
    numbers = read_numbers(column, text_remedy)
    if (missing := np.isnan(numbers.coarse)).any():
        problem = column.describe_first(missing, f"a missing {role}")
        remedy = "leave the row out"
        if missing.all() and len(missing) > 1:
            remedy = "drop the column, which is empty"
        raise ValueError(f"{problem} Fill it in or {remedy}.")
    return numbers
