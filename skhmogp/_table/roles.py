"""Decide what each column of X is for."""

from __future__ import annotations

import difflib
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .columns import Source

_PARAMETERS = (
    "output_col",
    "replica_col",
    "group_col",
    "covariate_col",
    "exposure_col",
    "censored_col",
    "batch_col",
)
# The parameters that may list several columns, and how a message says so.
_LISTS = {
    "replica_col": ", a list of those for nested levels",
    "group_col": ", a list of those",
    "covariate_col": ", a list of those",
    "batch_col": ", a list of those",
}


@dataclass(frozen=True)
class Roles:
    """Positions in X. Only a group's column may have a second role, as a level of replicas."""

    output: int | None
    replicas: tuple[int, ...]
    inputs: tuple[int, ...]
    groups: tuple[int, ...] = ()
    covariates: tuple[int, ...] = ()
    exposure: int | None = None
    censored: int | None = None
    batches: tuple[int, ...] = ()

    @property
    def positions(self) -> list[int]:
        """The columns that have a role. One that is a group and a replica is listed once."""
        single = (p for p in (self.output, self.exposure, self.censored) if p is not None)
        replicas = list(self.replicas)
        for position in set(self.groups) & set(replicas):
            replicas.remove(position)
        listed = self.groups + self.inputs + self.covariates + self.batches
        return sorted([*single, *replicas, *listed])

    @property
    def n_columns(self) -> int:
        return len(self.positions)

    def moved(self, places: Mapping[int, int]) -> Roles:
        """The same roles in a table that has column p at `places[p]`."""

        def move(role: Any) -> Any:
            if isinstance(role, tuple):
                return tuple(places[position] for position in role)
            return None if role is None else places[role]

        return Roles(*map(move, vars(self).values()))


def roles_of(estimator: Any, source: Source) -> Roles:
    return assign_roles(source, **{name: getattr(estimator, name, None) for name in _PARAMETERS})


def assign_roles(source: Source, **columns: Any) -> Roles:
    """Read parameters such as `output_col`. Every column that none of them names is an input."""
    taken = {name: _positions(source, name, columns.get(name)) for name in _PARAMETERS}
    for first, second in itertools.combinations(_PARAMETERS, 2):
        shared = set(taken[first]) & set(taken[second])
        if shared and (first, second) != ("replica_col", "group_col"):
            raise ValueError(
                f"{first}={columns[first]!r} and {second} both point to one column. "
                f"{source.title(min(shared))} can have one role only: set the other to its own "
                "column, or to None."
            )
    output, replicas, groups, covariates, exposure, censored, batches = taken.values()
    named = set().union(*taken.values())
    return Roles(
        next(iter(output), None),
        replicas,
        tuple(position for position in range(source.n_columns) if position not in named),
        groups,
        covariates,
        next(iter(exposure), None),
        next(iter(censored), None),
        batches,
    )


def _positions(source: Source, parameter: str, columns: Any) -> tuple[int, ...]:
    if parameter in _LISTS and hasattr(columns, "tolist"):
        columns = columns.tolist()
    if parameter not in _LISTS or not isinstance(columns, (list, tuple)):
        columns = [] if columns is None else [columns]
    positions = tuple(_position(source, parameter, column) for column in columns)
    if len(set(positions)) < len(positions):
        item = "level" if parameter == "replica_col" else "column"
        raise ValueError(f"{parameter}={columns!r} has a column twice. List each {item} once.")
    return positions


def _position(source: Source, parameter: str, column: Any) -> int:
    if isinstance(column, str):
        return _position_of_name(source, parameter, str(column))
    if isinstance(column, bool) or not isinstance(column, (int, np.integer)):
        lists = _LISTS.get(parameter, "")
        raise ValueError(
            f"The {parameter!r} parameter must be a column's position or name{lists}, or None. "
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
