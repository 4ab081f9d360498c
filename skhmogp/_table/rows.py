"""Coded rows: what the table layer hands to the numerical core."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._numerics.indexing import distinct_rows, n_distinct, rank_within
from .._numerics.types import Array


def _absent() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class Rows:
    """Where measurements were, or will be, taken.

    Attributes
    ----------
    output : (N,) int
        The output's code. Codes of known outputs run from 0 without gaps.
    replica : (N, levels) int
        A code for each nested level, outermost first. A code stands for the whole path
        down to its level, so animal 1 of two batches has two codes.
    x : (N, inputs) float
        Standardised inputs. There may be none.
    group : (N, group columns) int
        Codes, as for outputs. There may be none.
    covariate : (N, covariates) float
        Centred and scaled by the training rows. There may be none.
    exposure : (N,) float
        What multiplies the mean of a count; one by default.
    censored : (N,) int
        −1 where the true value is at most y, 1 where it is at least y, and 0 by default.
    batch : (N, batch columns) int
        Codes, as for groups. Rows that have no such columns are predicted without batches.
    spread : (N,) float
        What a solver multiplies the replicas' deviations by; one by default. It is not stored.
    """

    output: Array
    replica: Array
    x: Array
    group: Array = field(default_factory=_absent)
    covariate: Array = field(default_factory=_absent)
    exposure: Array = field(default_factory=_absent)
    censored: Array = field(default_factory=_absent)
    batch: Array = field(default_factory=_absent)
    spread: Array = field(default_factory=_absent)

    def __post_init__(self) -> None:
        count = len(self.output)
        for name, shape, value in (
            ("group", (count, 0), 0),
            ("covariate", (count, 0), 0.0),
            ("exposure", count, 1.0),
            ("censored", count, 0),
            ("batch", (count, 0), 0),
            ("spread", count, 1.0),
        ):
            if getattr(self, name).shape == (0,):
                object.__setattr__(self, name, np.full(shape, value))

    def __len__(self) -> int:
        return len(self.output)

    def take(self, index: Array | slice) -> Rows:
        return Rows(*(column[index] for column in vars(self).values()))


def stack_rows(parts: Sequence[Rows]) -> Rows:
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return Rows(*map(np.concatenate, columns))


@dataclass(frozen=True)
class Data:
    """Training rows with their scaled values, and any known measurement variance.

    `likelihood` holds each row's position in `LIKELIHOODS`, and `offset` what is added to its
    curve before the link. By default the rows are Gaussian, with no offset.
    """

    rows: Rows
    y: Array
    known_variance: Array
    likelihood: Array = field(default_factory=_absent)
    offset: Array = field(default_factory=_absent)

    def __post_init__(self) -> None:
        for name, value in (("likelihood", 0), ("offset", 0.0)):
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.full(len(self.y), value))

    def take(self, index: Array | slice) -> Data:
        rows, *columns = vars(self).values()
        return Data(rows.take(index), *(column[index] for column in columns))


def stack_data(parts: Sequence[Data]) -> Data:
    rows, *columns = zip(*(vars(part).values() for part in parts), strict=True)
    return Data(stack_rows(rows), *map(np.concatenate, columns))


@dataclass(frozen=True)
class ScalingError:
    """The standard errors of a typical output's estimated centre and scale, in that scale."""

    centre: float = 0.0
    scale: float = 0.0


def level_codes(rows: Rows) -> Array:
    """(N, levels) codes of the rows' units, with the trend as a level of one unit."""
    return np.column_stack([np.zeros(len(rows), dtype=np.intp), rows.replica])


def sample_keys(rows: Rows) -> Array:
    """(N, k) columns that are equal for the rows of one sample, whatever their output."""
    return np.column_stack([rows.replica, rows.x, rows.group, rows.covariate])


def design_keys(rows: Rows) -> Array:
    """As `sample_keys`, but a sample that was measured in two batches has two keys."""
    return np.column_stack([sample_keys(rows), rows.batch])


def trend_only(rows: Rows) -> Rows:
    """The same rows in no replica and no batch."""
    return replace(rows, replica=np.full(rows.replica.shape, -1), batch=rows.batch[:, :0])


def distinct_curves(rows: Rows) -> tuple[Array, Array]:
    """Each curve's (output, replica) in sorted order, and each row's curve."""
    keys = np.column_stack([rows.output, level_codes(rows)[:, -1]])
    first, curve = distinct_rows(keys)
    return keys[first], curve


def curve_columns(rows: Rows) -> tuple[Array, Array]:
    """Each curve's (output, replica) in sorted order, and each row's curve among its output's."""
    keys, curve = distinct_curves(rows)
    return keys, rank_within(keys[:, 0])[curve]


def max_curves(rows: Rows) -> int:
    """The most curves that one output has."""
    return int(curve_columns(rows)[1].max()) + 1


def n_distinct_inputs(rows: Rows) -> int:
    return n_distinct(rows.x)


def n_distinct_points(rows: Rows) -> int:
    """The number of distinct (replica, x) pairs."""
    return n_distinct(np.column_stack([rows.replica, rows.x]))
