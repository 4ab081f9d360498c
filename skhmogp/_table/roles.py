"""Decide which columns of X are labels and which are inputs."""

from __future__ import annotations

import difflib
from dataclasses import dataclass
from typing import Any

import numpy as np

from .columns import Source


@dataclass(frozen=True)
class Roles:
    """Positions in X."""

    output: int | None
    replicas: tuple[int, ...]
    inputs: tuple[int, ...]


def assign_roles(source: Source, output_col: Any, replica_col: Any) -> Roles:
    output = None if output_col is None else _position(source, "output_col", output_col)
    if isinstance(replica_col, np.ndarray):
        replica_col = replica_col.tolist()
    if not isinstance(replica_col, (list, tuple)):
        replica_col = [] if replica_col is None else [replica_col]
    replicas = tuple(_position(source, "replica_col", level) for level in replica_col)
    if output in replicas:
        raise ValueError(
            f"output_col={output_col!r} and replica_col both point to one column. "
            f"{source.title(output)} can have one role only: set the other to its own column, "
            "or to None."
        )
    if len(set(replicas)) < len(replicas):
        raise ValueError(f"replica_col={replica_col!r} has a column twice. List each level once.")
    inputs = tuple(p for p in range(source.n_columns) if p != output and p not in replicas)
    return Roles(output, replicas, inputs)


def _position(source: Source, parameter: str, column: Any) -> int:
    if isinstance(column, str):
        return _position_of_name(source, parameter, str(column))
    if isinstance(column, bool) or not isinstance(column, (int, np.integer)):
        nested = ", a list of those for nested levels" if parameter == "replica_col" else ""
        raise ValueError(
            f"The {parameter!r} parameter must be a column's position or name{nested}, or None. "
            f"Got {column!r} instead."
        )
    count = source.n_columns
    if not -count <= column < count:
        raise ValueError(
            f"{parameter}={column} is out of range: X has {count} feature(s), so positions run "
            f"from 0 to {count - 1}. Set {parameter}=None if the table has no such column."
        )
    return int(column) % count


def _position_of_name(source: Source, parameter: str, name: str) -> int:
    if source.names is None:
        raise ValueError(
            f"{parameter}={name!r} is a name, but X has no column names. Pass a data frame, or "
            "give the column's position. In a Pipeline, set_output(transform='pandas') keeps "
            "the names."
        )
    if name in source.names:
        return source.names.index(name)
    listed = ", ".join(map(repr, source.names[:12])) + (", ..." if source.n_columns > 12 else "")
    raise ValueError(
        f"{parameter}={name!r} is not a column of X, which has {listed}. "
        + _suggestion(name, source.names)
    )


def _suggestion(name: str, names: list[str]) -> str:
    if renamed := [other for other in names if other.endswith(f"__{name}")]:
        return (
            f"Did you mean {renamed[0]!r}? ColumnTransformer renames columns unless it is given "
            "verbose_feature_names_out=False."
        )
    folded = {other.strip().casefold(): other for other in names}
    if close := difflib.get_close_matches(name.casefold(), folded, n=1):
        return f"Did you mean {folded[close[0]]!r}?"
    return "Use one of these, or None; a label in the index needs reset_index() first."
