"""Check that a stored model's rows and scaling fit its description of the table."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._numerics.checks import expect, expect_codes, expect_shape
from .._numerics.types import Array
from .._table import Codebook
from .._table.rows import Data
from .._table.scaling import Scaling


def check_scaling(scaling: Scaling, codebook: Codebook) -> None:
    expect_shape("the scaling", (codebook.n_outputs + 1,), scaling.centre, scaling.scale)
    expect(bool((scaling.scale > 0).all()), "the scaling")


def check_likelihoods(codes: Array, n_names: int, codebook: Codebook) -> None:
    expect_shape("the likelihoods", (codebook.n_outputs + 1,), codes)
    expect_codes("the likelihoods", codes, n_names)


def check_periods(periods: Any, codebook: Codebook) -> None:
    expect(isinstance(periods, list) and len(periods) == len(codebook.inputs), "the periods")
    for period in periods:
        expect(period is None or isinstance(period, float) and 0 < period < np.inf, "the periods")


def check_trace(trace: Any) -> None:
    expect(isinstance(trace, list), "the trace")
    for run in trace:
        kinds = isinstance(run, list) and list(map(type, run))
        expect(kinds == [str, bool, np.ndarray] and run[2].ndim == 1, "the trace")


def check_warnings(warnings: Any) -> None:
    is_texts = isinstance(warnings, list) and all(isinstance(each, str) for each in warnings)
    expect(warnings is None or is_texts, "the warnings")


def check_data(data: Data, codebook: Codebook, is_population: bool) -> None:
    """Afterwards a solver may read the numbers of outputs and replicas off the codes."""
    rows, count = data.rows, len(data.y)
    expect_shape("the rows", (count,), data.y, data.known_variance, rows.output)
    expect(bool((data.known_variance >= 0).all()), "the known variances")
    expect_shape("the replicas", (count, len(codebook.n_replicas)), rows.replica)
    expect_shape("the inputs", (count, len(codebook.inputs)), rows.x)
    expect_shape("the groups", (count, len(codebook.groups)), rows.group)
    expect_shape("the batches", (count, len(codebook.batches)), rows.batch)
    expect_shape("the covariates", (count, len(codebook.covariates)), rows.covariate)
    expect_shape("the exposure", (count,), rows.exposure)
    expect(bool((rows.exposure > 0).all()), "the exposure")
    expect_shape("the censoring", (count,), rows.censored)
    expect_codes("the censoring", rows.censored + 1, 3)
    sizes = (codebook.n_outputs, *codebook.n_replicas)
    for codes, size in zip((rows.output, *rows.replica.T), sizes, strict=True):
        expect_codes("the outputs and replicas", codes, size)
        is_whole = size > 0 and bool(np.bincount(codes, minlength=size).all())
        expect(is_whole or is_population, "the outputs and replicas")
    for codes, level in zip(rows.group.T, codebook.groups, strict=True):
        expect_codes("the groups", codes, len(level))
    for codes, level in zip(rows.batch.T, codebook.batches, strict=True):
        expect_codes("the batches", codes, len(level))
