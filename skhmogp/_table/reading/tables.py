"""The ways in: a table to fit, to predict, to add to a fit, or to split."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning

from ..._numerics.sorting import stable_order
from ..._numerics.types import Array
from ..checks.design import check_design
from ..checks.misplaced import warn_if_misplaced
from ..codebook import Codebook
from ..columns import Source
from ..inputs import reuse_if_alike
from ..levels import Level, extend_groups, extend_levels, ranks_by_label, renumber_levels
from ..notices import (
    warn,
    warn_of_dropped_rows,
    warn_of_near_misses,
    warn_of_rounded_labels,
    warn_of_summary_row,
    warn_of_unseen_groups,
    warn_of_unseen_outputs,
)
from ..roles import Roles, assign_roles, roles_of
from ..rows import Rows
from ..table import Table
from .categories import Categories, check_numbers_rise, ordered_categories, word_categories
from .features import check_features, record_features
from .ordering import codes_by_content
from .parsing import (
    Parsed,
    check_kinds_match,
    empty_batches,
    empty_groups,
    empty_levels,
    encode_columns,
    find_empty_rows,
    fit_covariates,
    fit_inputs,
    holds_labels,
    parse,
)
from .periods import on_wall_clock
from .target import read_known_variance, target_column, target_values


@dataclass(frozen=True)
class _Measured:
    """What is known of the rows that have a y, besides their columns."""

    y: Array
    variance: Array | None
    position: Array


def read_training_table(
    estimator: Any,
    X: Any,
    y: Any,
    noise_variance: Any = None,
    inputs_like: Codebook | None = None,
    is_graded: bool = False,
) -> Table:
    """Read the arguments of `fit`, and record X's features on the estimator.

    The inputs are scaled as in `inputs_like` if they have the same names, kinds and units.
    With `is_graded`, y may be an ordered categorical.
    """
    categories = word_categories(y) if is_graded else ()
    values = _read_y(estimator, y, categories)
    check_numbers_rise(ordered_categories(y) if is_graded else ())
    source = Source(X)
    record_features(estimator, source)
    roles = roles_of(estimator, source)
    parsed, measured = _read_measured_rows(source, roles, values, noise_variance)
    inputs, covariates = fit_inputs(source, roles, parsed), fit_covariates(source, roles, parsed)
    if inputs_like is not None:
        inputs = reuse_if_alike(inputs_like.inputs, inputs, parsed.inputs)
        covariates = reuse_if_alike(inputs_like.covariates, covariates, parsed.covariates)
    levels, groups = empty_levels(source, roles), empty_groups(source, roles)
    batches = empty_batches(source, roles)
    codebook = Codebook(roles, levels, inputs, groups, covariates, categories, batches)
    codebook = on_wall_clock(getattr(estimator, "period", None), codebook, parsed.inputs)
    table = _code_measurements(source, codebook, parsed, measured)
    check_design(source, table.codebook, table.rows)
    warn_of_summary_row(table.codebook.levels[0], table.rows.output)
    warn_if_misplaced(source, table, parsed.inputs)
    return _sorted(table)


def read_more(
    estimator: Any, codebook: Codebook, X: Any, y: Any, noise_variance: Any = None
) -> Table:
    """Read further measurements. The table's codebook is `codebook` with new labels appended."""
    values = _read_y(estimator, y, codebook.categories)
    source = Source(X)
    check_features(estimator, source)
    parsed, measured = _read_measured_rows(source, codebook.roles, values, noise_variance)
    check_kinds_match(source, codebook.roles, codebook, parsed)
    return _sorted(_code_measurements(source, codebook, parsed, measured))


def read_query(
    estimator: Any,
    codebook: Codebook,
    X: Any,
    ignore_replica: bool = False,
    censoring: bool = False,
) -> Rows:
    """Read rows to predict, in their order. Unseen labels get codes after the known ones.

    With `ignore_replica` the replicas' codes are all -1, the exposure is 1, and there are no
    batches. Without `censoring` no row is censored. Columns that are not read may hold anything,
    and a frame with names may lack them.
    """
    source = Source(X)
    roles = codebook.roles if censoring else replace(codebook.roles, censored=None)
    if ignore_replica:
        roles = replace(roles, replicas=(), exposure=None, batches=())
        codebook = replace(codebook, batches=())
    roles = _roles_in_query(estimator, roles, source)
    parsed = parse(source, roles)
    check_kinds_match(source, roles, codebook, parsed)
    known = replace(codebook, roles=roles, levels=codebook.levels[: len(parsed.labels)])
    extended, rows = _code_rows(source, known, parsed, among_new=False)
    warn_of_unseen_outputs(extended.levels[0], codebook.n_outputs, rows.output)
    for position, old, new, codes in zip(
        roles.groups, codebook.groups, extended.groups, rows.group.T, strict=True
    ):
        warn_of_unseen_groups(source.title(position), new, len(old), codes)
    if ignore_replica:
        return replace(rows, replica=np.full((len(rows), len(codebook.n_replicas)), -1, np.intp))
    return rows


def read_outputs(estimator: Any, codebook: Codebook, X: Any) -> Array:
    """Each row's output code, for a table that `read_query` has taken."""
    source = Source(X)
    roles = _roles_in_query(estimator, replace(codebook.roles, censored=None), source)
    labels = parse(source, Roles(roles.output, (), ())).labels
    return extend_levels(codebook.levels[:1], labels)[1][:, 0]


def read_labels_and_inputs(
    X: Any, output_col: Any, replica_col: Any, y: Array | None = None
) -> Rows:
    """Read X in its order. Codes follow the sorted labels. With `y`, the roles are checked.

    Wholly empty rows have all codes -1, and inputs 0. Further columns of text are groups, and
    all others are inputs: a splitter is not told of covariates and the like.
    """
    source = Source(X)
    roles = assign_roles(source, output_col=output_col, replica_col=replica_col)
    groups = tuple(p for p in roles.inputs if holds_labels(source.column(p)))
    roles = replace(roles, groups=groups, inputs=tuple(p for p in roles.inputs if p not in groups))
    kept = np.flatnonzero(~find_empty_rows(source, roles))
    all_codes = np.full((source.n_rows, 1 + len(roles.replicas)), -1, dtype=np.intp)
    x = np.zeros((source.n_rows, len(roles.inputs)))
    group = np.full((source.n_rows, len(groups)), -1, dtype=np.intp)
    if len(kept):
        parsed = parse(source, roles, kept)
        levels, codes = extend_groups(empty_groups(source, roles), parsed.groups, len(kept))
        for index, level in enumerate(levels):
            group[kept, index] = level.label_ranks()[codes[:, index]]
        levels, codes = extend_levels(empty_levels(source, roles), parsed.labels)
        levels, codes = renumber_levels(levels, codes, ranks_by_label(levels))
        codebook = Codebook(roles, levels, fit_inputs(source, roles, parsed))
        all_codes[kept], x[kept] = codes, encode_columns(codebook.inputs, parsed.inputs, len(kept))
        if y is not None:
            rows = Rows(codes[:, 0], codes[:, 1:], x[kept], group[kept])
            warn_if_misplaced(source, Table(codebook, rows, y[kept], None), parsed.inputs)
    return Rows(all_codes[:, 0].copy(), all_codes[:, 1:].copy(), x, group)


def _read_y(estimator: Any, y: Any, categories: Categories) -> Array:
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
    return target_values(column, categories)


def _read_measured_rows(
    source: Source, roles: Roles, y: Array, noise_variance: Any
) -> tuple[Parsed, _Measured]:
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
    return parsed, _Measured(y[~missing], variance, np.flatnonzero(~missing))


def _code_rows(
    source: Source, known: Codebook, parsed: Parsed, among_new: bool
) -> tuple[Codebook, Rows]:
    """Return the codebook with the new labels appended, and the rows in their order."""
    levels, codes = extend_levels(known.levels, parsed.labels)
    groups, group = extend_groups(known.groups, parsed.groups, len(parsed))
    batches, batch = extend_groups(known.batches, parsed.batches, len(parsed))
    extended, roles = replace(known, levels=levels, groups=groups, batches=batches), known.roles
    positions = (roles.output, *roles.replicas, *roles.groups, *roles.batches)
    pairs = zip(_all_levels(known), _all_levels(extended), strict=True)
    for position, (old, new) in dict(zip(positions, pairs, strict=True)).items():
        if position is not None:
            warn_of_near_misses(source.title(position), new, len(old), among_new)
            warn_of_rounded_labels(source.title(position), new, len(old))
    rows = Rows(
        codes[:, 0].copy(),
        codes[:, 1:].copy(),
        encode_columns(known.inputs, parsed.inputs, len(parsed)),
        group,
        encode_columns(known.covariates, parsed.covariates, len(parsed)),
        parsed.exposure,
        parsed.censored,
        batch,
    )
    return extended, rows


def _code_measurements(
    source: Source, known: Codebook, parsed: Parsed, measured: _Measured
) -> Table:
    """The table in the user's order, with its new labels numbered by what their rows hold."""
    codebook, rows = _code_rows(source, known, parsed, among_new=True)
    content = [measured.y, *rows.x.T] + ([] if measured.variance is None else [measured.variance])
    content += list(rows.covariate.T)
    content += [] if known.roles.exposure is None else [rows.exposure]
    content += [] if known.roles.censored is None else [rows.censored]
    levels, codes = _all_levels(codebook), np.c_[rows.output, rows.replica, rows.group, rows.batch]
    n_fixed, n_flat = list(map(len, _all_levels(known))), len(known.groups + known.batches)
    new_codes = codes_by_content(levels, n_fixed, codes, content, n_flat)
    levels, codes = renumber_levels(levels, codes, new_codes, n_flat)
    first, last = len(known.levels), len(known.levels + known.groups)
    output, replica, group, batch = np.split(codes, [1, first, last], axis=1)
    return Table(
        replace(codebook, levels=levels[:first], groups=levels[first:last], batches=levels[last:]),
        replace(rows, output=output[:, 0], replica=replica, group=group, batch=batch),
        measured.y,
        measured.variance,
        measured.position,
    )


def _all_levels(codebook: Codebook) -> tuple[Level, ...]:
    return codebook.levels + codebook.groups + codebook.batches


def _sorted(table: Table) -> Table:
    rows = table.rows
    keys = [rows.output, *rows.replica.T, *rows.x.T, *rows.group.T, *rows.covariate.T]
    keys += [*rows.batch.T, rows.exposure, table.y, rows.censored]
    keys += [] if table.known_variance is None else [table.known_variance]
    return table.take(stable_order(keys))


def _roles_in_query(estimator: Any, roles: Roles, source: Source) -> Roles:
    """Find the columns in X, which is like the training table, or lacks some without a role."""
    fitted, names = list(getattr(estimator, "feature_names_in_", [])), source.names
    if fitted and names is not None:
        needed = roles.positions
        present = [p for p, name in enumerate(fitted) if p in needed or name in names]
        if names == [fitted[position] for position in present]:
            return roles.moved({position: place for place, position in enumerate(present)})
    check_features(estimator, source)
    return roles
