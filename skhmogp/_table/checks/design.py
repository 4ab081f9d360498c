"""Refuse groups, batches and covariates whose effects the training rows cannot tell."""

from __future__ import annotations

import itertools

import numpy as np

from ..cells import show
from ..codebook import Codebook
from ..columns import Source
from ..rows import Rows


def check_design(source: Source, codebook: Codebook, rows: Rows) -> None:
    titles = list(map(source.title, codebook.roles.groups))
    for title, level in zip(titles, codebook.groups, strict=True):
        if len(level) == 1:
            raise ValueError(
                f"{title} has a single group, {show(level.labels[0])}, in the rows that have a y, "
                "so there is nothing to compare it with. Add rows of another group, or take the "
                "column out of group_col and of X."
            )
    for position, level in zip(codebook.roles.batches, codebook.batches, strict=True):
        if len(level) == 1:
            raise ValueError(
                f"{source.title(position)} has a single batch, {show(level.labels[0])}, in the "
                "rows that have a y, so they don't show how batches differ. Take the column out "
                "of batch_col and of X."
            )
    for first, second in itertools.combinations(range(len(titles)), 2):
        n_groups = len(codebook.groups[first])
        partner = np.zeros(n_groups, dtype=np.intp)
        partner[rows.group[:, first]] = rows.group[:, second]
        follows = np.array_equal(partner[rows.group[:, first]], rows.group[:, second])
        if follows and n_groups == len(codebook.groups[second]):
            raise ValueError(
                f"{titles[first]} and {titles[second].replace('Column', 'column', 1)} are the "
                "same grouping of the rows, so their effects cannot be told apart. Take one of "
                "them out of group_col and of X."
            )
    for position, coding, values in zip(
        codebook.roles.covariates, codebook.covariates, rows.covariate.T, strict=True
    ):
        if np.ptp(values) == 0:
            raise ValueError(
                f"{source.title(position)} is constant, {show(coding.decode(values[:1])[0])}, in "
                "the rows that have a y, so it can have no effect. Take the column out of "
                "covariate_col and of X."
            )
