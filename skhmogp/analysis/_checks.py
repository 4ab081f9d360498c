"""Refuse designs that cannot answer, and warn of those that can't answer honestly."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from .._numerics.types import Array
from .._table import Codebook
from .._table.cells import show
from .._table.notices import warn
from ._blocks import distinct, spread_over
from ._design import Design, lies_above

_NAME_THE_REPLICAS = (
    "If each row is another individual, set replica_col to a column that names the individuals."
)


class UnanswerableError(ValueError):
    """The design cannot answer the question."""


def check_columns(groups: Array, covariates: Array, codebook: Codebook, column: int | None) -> None:
    """What can be told from the group columns and covariates alone."""
    for coding, values in zip(codebook.covariates, covariates.T, strict=True):
        if not np.ptp(values):
            raise UnanswerableError(
                f"The covariate {coding.name!r} is constant, so it can have no effect. Take it "
                "out of covariate_col and of X."
            )
    if column is None:
        return
    level, tested = codebook.groups[column], groups[:, column]
    if not np.ptp(tested):
        raise UnanswerableError(
            f"Column {level.name!r} has a single group, {show(level.labels[tested[0]])}. Fit on "
            "two groups or more to compare them."
        )
    for other, name in enumerate(codebook.group_names):
        if other != column and lies_above(tested, groups[:, other]):
            same = lies_above(groups[:, other], tested)
            raise UnanswerableError(
                f"Columns {level.name!r} and {name!r} are the same grouping, so their effects "
                "can't be told apart. Keep one of them in group_col."
                if same
                else f"Each group of {name!r} lies in one group of {level.name!r}, so their "
                f"effects can't be told apart. Move {name!r} from group_col to replica_col."
            )


def check_group_design(design: Design, name: str) -> None:
    rows = design.rows
    samples = distinct(design.unit, rows.group, rows.x)[0]
    if design.n_units == 1:
        if len(distinct(rows.output, rows.group, rows.x)[0]) == len(rows):
            raise _one_replica_error(name)
        warn(
            f"The groups of {name!r} have no replicas to tell apart, so every row counts as "
            "independent evidence. P-values are too small, and bands too narrow, if rows come "
            "from the same individual: name the individuals in replica_col."
        )
    elif not design.crossed:
        first = np.unique(design.unit, return_index=True)[1]
        nuisance, tested = design.unit_columns(first)
        if design.n_units <= tested.shape[1] + 1:
            raise _one_replica_error(name)
        if np.linalg.matrix_rank(np.column_stack([nuisance, tested])) >= design.n_units:
            raise UnanswerableError(
                f"{name!r} and the other group columns and covariates use up all "
                f"{design.n_units} replicas, and leave none to measure chance by. Add replicas, "
                "or fit with fewer of those columns."
            )
    columns = design.columns(spread_over(samples, 5000))
    axes = linalg.orth(columns.nuisance, 1e-10)
    if np.abs(columns.tested - axes @ (axes.T @ columns.tested)).max() < 1e-6:
        raise UnanswerableError(
            f"The groups of {name!r} can't be told from the inputs, covariates or other group "
            "columns, which say what group a row is in. Measure the groups at like inputs, or "
            "fit without the column that stands for them."
        )


def check_trend_design(design: Design) -> None:
    if design.n_units == 1:
        warn(
            "There is one replica, so a trend can't be told from that replica's own wandering. "
            "The p-values take every row as independent, and are too small otherwise. "
            + _NAME_THE_REPLICAS
        )


def _one_replica_error(name: str) -> UnanswerableError:
    return UnanswerableError(
        f"Column {name!r} has one replica in each group, so a difference between the groups "
        "can't be told from one between replicas. A test needs more replicas. " + _NAME_THE_REPLICAS
    )
