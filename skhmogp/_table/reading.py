"""The ways in: a table to fit, to predict, to add to a fit, or to split."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import validate_data

from .._rows import Array, Rows
from .codebook import Codebook
from .columns import Source
from .inputs import reuse_if_alike
from .levels import Level, extend_levels, ranks_by_label, renumber_levels
from .misplaced import warn_if_misplaced
from .notices import (
    warn,
    warn_of_dropped_rows,
    warn_of_near_misses,
    warn_of_rounded_labels,
    warn_of_summary_row,
    warn_of_unseen_outputs,
)
from .ordering import canonical_row_order, codes_by_content
from .parsing import (
    Parsed,
    check_inputs_match,
    empty_levels,
    encode_inputs,
    find_empty_rows,
    fit_inputs,
    parse,
)
from .roles import Roles, assign_roles
from .target import read_known_variance, target_column, target_values


@dataclass(frozen=True)
class Table:
    """Measurements, sorted by output, replica, x and y.

    `y` and `known_variance` are (N,), in the user's units.
    """

    codebook: Codebook
    rows: Rows
    y: Array
    known_variance: Array | None


def read_training_table(
    estimator: Any, X: Any, y: Any, noise_variance: Any = None, inputs_like: Codebook | None = None
) -> Table:
    """Read the arguments of `fit`, and record X's features on the estimator.

    The inputs are scaled as in `inputs_like` if they have the same names, kinds and units.
    """
    values = _read_y(estimator, y)
    source = Source(X)
    validate_data(estimator, source.native, skip_check_array=True)
    roles = assign_roles(source, estimator.output_col, estimator.replica_col)
    parsed, values, variance = _read_measured_rows(source, roles, values, noise_variance)
    inputs = fit_inputs(source, roles, parsed)
    if inputs_like is not None:
        inputs = reuse_if_alike(inputs_like.inputs, inputs, parsed.inputs)
    codebook = Codebook(roles, empty_levels(source, roles), inputs)
    codebook, codes, x = _code_measurements(source, codebook, parsed, values, variance)
    warn_of_summary_row(codebook.levels[0], codes[:, 0])
    warn_if_misplaced(source, codebook, codes, parsed.inputs, values)
    return _sorted_table(codebook, codes, x, values, variance)


def read_more(
    estimator: Any, codebook: Codebook, X: Any, y: Any, noise_variance: Any = None
) -> Table:
    """Read further measurements. The table's codebook is `codebook` with new labels appended."""
    values = _read_y(estimator, y)
    source = Source(X)
    validate_data(estimator, source.native, reset=False, skip_check_array=True)
    parsed, values, variance = _read_measured_rows(source, codebook.roles, values, noise_variance)
    check_inputs_match(source, codebook.roles, codebook.inputs, parsed)
    codebook, codes, x = _code_measurements(source, codebook, parsed, values, variance)
    return _sorted_table(codebook, codes, x, values, variance)


def read_query(estimator: Any, codebook: Codebook, X: Any, ignore_replica: bool = False) -> Rows:
    """Read rows to predict, in their order. Unseen labels get codes after the known ones.

    With `ignore_replica` the replica columns are not read, and their codes are all -1.
    """
    source = Source(X)
    roles = _roles_without_replica_columns(estimator, codebook, source) if ignore_replica else None
    if roles is None:
        validate_data(estimator, source.native, reset=False, skip_check_array=True)
        roles = replace(codebook.roles, replicas=()) if ignore_replica else codebook.roles
    parsed = parse(source, roles)
    check_inputs_match(source, roles, codebook.inputs, parsed)
    known = codebook.levels[: len(parsed.labels)]
    levels, codes = extend_levels(known, parsed.labels)
    _warn_of_doubtful_labels(source, roles, known, levels, among_new=False)
    warn_of_unseen_outputs(levels[0], codebook.n_outputs, codes[:, 0])
    rows = _rows(codes, encode_inputs(codebook.inputs, parsed))
    if ignore_replica:
        return replace(rows, replica=np.full((len(rows), len(codebook.n_replicas)), -1, np.intp))
    return rows


def read_labels_and_inputs(X: Any, output_col: Any, replica_col: Any) -> Rows:
    """Read X alone, in its order and without warnings. Codes follow the sorted labels.

    Wholly empty rows have all codes -1, and inputs 0.
    """
    source = Source(X)
    roles = assign_roles(source, output_col, replica_col)
    kept = np.flatnonzero(~find_empty_rows(source, roles))
    all_codes = np.full((source.n_rows, 1 + len(roles.replicas)), -1, dtype=np.intp)
    x = np.zeros((source.n_rows, len(roles.inputs)))
    if len(kept):
        parsed = parse(source, roles, kept)
        levels, codes = extend_levels(empty_levels(source, roles), parsed.labels)
        all_codes[kept] = renumber_levels(levels, codes, ranks_by_label(levels))[1]
        x[kept] = encode_inputs(fit_inputs(source, roles, parsed), parsed)
    return _rows(all_codes, x)


def _read_y(estimator: Any, y: Any) -> Array:
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )
    column, was_2d = target_column(y)
    if was_2d:
        warn(
            "A column-vector y was passed when a 1d array was expected. It is read as one; "
            "pass y.ravel() or a single column to avoid this warning.",
            DataConversionWarning,
        )
    return target_values(column)


def _read_measured_rows(
    source: Source, roles: Roles, y: Array, noise_variance: Any
) -> tuple[Parsed, Array, Array | None]:
    """Read the rows that have a y. What the others hold doesn't matter."""
    if len(y) != source.n_rows:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: X has {source.n_rows} rows and y has "
            f"{len(y)}. Give one y for each row; skhmogp.datasets.wide_to_long converts a wide "
            "table."
        )
    missing = np.isnan(y)
    if missing.all():
        raise ValueError("y is missing (NaN) in every row. At least one row needs a value.")
    kept = np.flatnonzero(~missing) if missing.any() else None
    parsed = parse(source, roles, kept)
    variance = read_known_variance(noise_variance, source.n_rows, kept)
    if kept is not None:
        warn_of_dropped_rows(missing)
    return parsed, y[~missing], variance


def _code_measurements(
    source: Source, codebook: Codebook, parsed: Parsed, y: Array, variance: Array | None
) -> tuple[Codebook, Array, Array]:
    """Return the codebook with the new labels, the codes (N, levels) and x."""
    x = encode_inputs(codebook.inputs, parsed)
    levels, codes = extend_levels(codebook.levels, parsed.labels)
    _warn_of_doubtful_labels(source, codebook.roles, codebook.levels, levels, among_new=True)
    content = [y, *x.T] + ([] if variance is None else [variance])
    new_codes = codes_by_content(levels, list(map(len, codebook.levels)), codes, content)
    levels, codes = renumber_levels(levels, codes, new_codes)
    return replace(codebook, levels=levels), codes, x


def _sorted_table(
    codebook: Codebook, codes: Array, x: Array, y: Array, variance: Array | None
) -> Table:
    order = canonical_row_order(codes, x, [y] if variance is None else [y, variance])
    known_variance = None if variance is None else variance[order]
    return Table(codebook, _rows(codes[order], x[order]), y[order], known_variance)


def _rows(codes: Array, x: Array) -> Rows:
    return Rows(codes[:, 0].copy(), codes[:, 1:].copy(), x)


def _warn_of_doubtful_labels(
    source: Source,
    roles: Roles,
    known: tuple[Level, ...],
    extended: tuple[Level, ...],
    among_new: bool,
) -> None:
    for position, old, new in zip((roles.output, *roles.replicas), known, extended, strict=True):
        if position is not None:
            warn_of_near_misses(source.title(position), new, len(old), among_new)
            warn_of_rounded_labels(source.title(position), new, len(old))


def _roles_without_replica_columns(
    estimator: Any, codebook: Codebook, source: Source
) -> Roles | None:
    """Roles in a frame that is the training one less some replica columns; otherwise None."""
    fitted, names = list(getattr(estimator, "feature_names_in_", [])), source.names
    if not fitted or names is None:
        return None
    roles = codebook.roles
    if names != [name for p, name in enumerate(fitted) if name in names or p not in roles.replicas]:
        return None
    output = None if roles.output is None else names.index(fitted[roles.output])
    return Roles(output, (), tuple(names.index(fitted[p]) for p in roles.inputs))
