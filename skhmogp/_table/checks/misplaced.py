"""Notice a label column that looks like an input, as when time and replica are swapped."""

from __future__ import annotations

import re

import numpy as np
from scipy.stats import rankdata

from ..._numerics.sorting import numbered
from ..._numerics.types import Array
from ..cells import DATE_TYPES, DURATION_TYPES
from ..columns import Source
from ..labels import NUMBER_TYPES
from ..levels import Level
from ..notices import warn
from ..numeric import Numbers
from ..table import Table

_TIME_NAME = re.compile(r"t|x|age|date|(time|timepoint|second|minute|hour|day|week|month|year)s?")
_LABEL_NAME = re.compile(r"rep|replica|replicate|id|patient|subject|animal|gene|output")
_MANY_LABELS = 10
# Roughness is about 1 along an arbitrary numbering, and near 0 along a smooth curve.
_SMOOTH = 0.6
_FEWEST_STEPS = 30


def warn_if_misplaced(source: Source, table: Table, inputs: list[Numbers]) -> None:
    roles = table.codebook.roles
    positions = (roles.output, *roles.replicas)
    for depth, position in enumerate(positions):
        if position is not None and (reason := _reason(source, table, depth, inputs)):
            parameter = "replica_col" if depth else "output_col"
            warn(
                f"The columns look misplaced. {source.title(position)} is read as labels, by "
                f"{parameter}, but looks like an input: {reason}. Point output_col and "
                "replica_col to the label columns, or set one to None if there is no such column."
            )
            return


def _reason(source: Source, table: Table, depth: int, inputs: list[Numbers]) -> str | None:
    codebook, y, codes = table.codebook, table.y, np.c_[table.rows.output, table.rows.replica]
    level, n_rows = codebook.levels[depth], len(y)
    if not all(isinstance(v, NUMBER_TYPES + DATE_TYPES + DURATION_TYPES) for v in level.labels):
        return None
    is_innermost = depth == len(codebook.levels) - 1 and len(level) > 1
    if is_innermost and not inputs:
        return "no other column is left to be one"
    varies = _changes_within(0 * codes[:, 0], table.rows.x)
    if is_innermost and depth and varies and not _changes_within(codes[:, 0], table.rows.x):
        return "no input changes within an output"
    if _is_named(level.name, _TIME_NAME):
        curves = _combined(codes[:, 0], codes[:, -1])
        is_timed = any(_is_named(name, _TIME_NAME) for name in codebook.input_names)
        if len(level) > 1 and not is_timed and not _changes_within(curves, table.rows.x):
            return "its name suggests a time, and no input changes within a curve"
        for name in codebook.input_names:
            if _is_named(name, _LABEL_NAME):
                return f"its name suggests a time, and that of the input {name!r} a label"
    if len(level) >= _MANY_LABELS:
        # One row for each animal is a real design, but animals aren't numbered in fractions.
        suspect = depth == 0 or _has_fractions(level)
        groups = len(level) if depth == 0 else _combined(codes[:, 0], codes[:, depth]).max() + 1
        if suspect and groups > 0.9 * n_rows:
            return f"it has {len(level)} different values, and hardly a curve has two rows"
    if len(inputs) != 1 or depth > 1 or _are_surely_labels(source, table, level, codes[:, depth]):
        return None
    if _runs_along_labels(level, depth, codes, inputs[0], y):
        return f"y changes smoothly along it, and not along {codebook.input_names[0]!r}"
    return None


def _are_surely_labels(source: Source, table: Table, level: Level, codes: Array) -> bool:
    """Subjects that are numbered by their arm, age or severity make y smooth along them too.

    Names tell them from times, and so does a group or a covariate that each of them has one of.
    """
    is_time = _is_named(table.codebook.input_names[0], _TIME_NAME)
    if source.names and (is_time or _is_named(level.name, _LABEL_NAME)):
        return True
    columns = (numbered(each)[1] for each in (*table.rows.group.T, *table.rows.covariate.T))
    return any(each.any() and _combined(codes, each).max() < len(level) for each in columns)


def _changes_within(codes: Array, x: Array) -> bool:
    member = np.zeros(codes.max() + 1, dtype=np.intp)
    member[codes] = np.arange(len(codes))
    return bool((x != x[member[codes]]).any())


def _is_named(name: str, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, re.findall(r"[a-z]+", name.casefold())))


def _has_fractions(level: Level) -> bool:
    return any(isinstance(label, float) and not label.is_integer() for label in level.labels)


def _runs_along_labels(level: Level, depth: int, codes: Array, only: Numbers, y: Array) -> bool:
    values, x = numbered(only.coarse)
    whole = only.kind == "number" and bool(np.all(values == np.rint(values)))
    if not whole or len(values) < 2 or len(level) < 5:
        return False
    if len(values) == 2 and _counts_up(level):
        return False  # subjects numbered by severity, each seen before and after, look the same
    y = rankdata(y) / len(y)  # or the largest few of skewed values would decide
    others = codes[:, 1 - depth] if codes.shape[1] > 1 else np.zeros_like(x)
    along_labels = _roughness(_combined(others, x), level.label_ranks()[codes[:, depth]], y)
    if not along_labels < _SMOOTH:
        return False
    along_input = _roughness(_combined(others, codes[:, depth]), x, y)
    return along_input > max(_SMOOTH, 1.5 * along_labels)


def _counts_up(level: Level) -> bool:
    """Whether the labels are whole numbers without gaps, as IDs often are."""
    if not all(isinstance(label, NUMBER_TYPES) for label in level.labels) or _has_fractions(level):
        return False
    return bool(int(max(level.labels)) - int(min(level.labels)) == len(level) - 1)


def _combined(first: Array, second: Array) -> Array:
    return numbered(first * (second.max() + 1) + second)[1]


def _roughness(groups: Array, positions: Array, y: Array) -> float:
    """Von Neumann's ratio: squared steps between neighbours, over those between any two.

    Pooled over groups. NaN where there is too little to tell.
    """
    cells = _combined(groups, positions)
    means = np.bincount(cells, y) / np.bincount(cells)
    group_of_cell = np.zeros(len(means), dtype=np.intp)
    group_of_cell[cells] = groups
    steps = np.diff(means)[np.diff(group_of_cell) == 0]
    centres = np.bincount(group_of_cell, means) / np.bincount(group_of_cell)
    spread = np.sum((means - centres[group_of_cell]) ** 2)
    if len(steps) < _FEWEST_STEPS or spread < 1e-20:
        return np.nan
    return float(np.sum(steps**2) / (2 * spread))
