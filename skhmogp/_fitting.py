"""From a coded table to a fitted model: scale the values, train, and keep the way back."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from ._fitted import Fitted
from ._parameters import make_settings
from ._rows import Data, Rows
from ._table import Table
from ._table.scaling import Scaling, common_scaling, output_scaling
from ._training.condition import condition
from ._training.fit import WarmStart, fit


def fit_table(table: Table, params: dict[str, Any], previous: Fitted | None) -> Fitted:
    """`params` are the estimator's, and `previous` is the fit to start from, if any."""
    normalized = bool(params["normalize_y"])
    scaling = output_scaling(table) if normalized else common_scaling(table)
    settings = make_settings(params, table.codebook, 1.0 if normalized else scaling.scale[0])
    settings = replace(settings, scaling_error=scaling.error)
    warm = None
    if previous and previous.codebook.inputs == table.codebook.inputs:
        warm = WarmStart(previous.posterior, table.codebook.output_codes_in(previous.codebook))
    outcome = fit(scaling.apply(table), settings, warm)
    return Fitted(
        codebook=table.codebook,
        scaling=scaling,
        posterior=outcome.posterior,
        kernels=deepcopy((params["kernel"], params["replica_kernel"])),
        normalized=normalized,
        n_iter=outcome.n_iter,
        converged=outcome.converged,
    )


def condition_on(fitted: Fitted, table: Table, n_jobs: int | None) -> Fitted:
    """`table` holds the new rows, with the codebook extended by their labels."""
    scaling = _extended_scaling(fitted, table)
    old, new = fitted.posterior.data, scaling.apply(table)
    data = Data(
        _stacked(old.rows, new.rows),
        np.r_[old.y, new.y],
        np.r_[old.known_variance, new.known_variance],
    )
    posterior = condition(fitted.posterior, data, n_jobs)
    return replace(fitted, codebook=table.codebook, scaling=scaling, posterior=posterior)


def _extended_scaling(fitted: Fitted, table: Table) -> Scaling:
    """Known outputs keep their scaling. New ones get what a fit on all rows would give them."""
    old, n_known = fitted.scaling, fitted.codebook.n_outputs
    if not fitted.normalized or table.codebook.n_outputs == n_known:
        return Scaling(*old.of(np.arange(table.codebook.n_outputs + 1)))
    rows, y = fitted.training_rows()
    known = np.r_[
        fitted.posterior.data.known_variance * old.of(rows.output)[1] ** 2,
        np.zeros(len(table.y)) if table.known_variance is None else table.known_variance,
    ]
    rows, y = _stacked(rows, table.rows), np.r_[y, table.y]
    new = output_scaling(Table(table.codebook, rows, y, known if known.any() else None))
    return Scaling(
        np.r_[old.centre[:n_known], new.centre[n_known:]],
        np.r_[old.scale[:n_known], new.scale[n_known:]],
    )


def _stacked(first: Rows, second: Rows) -> Rows:
    return Rows(
        np.r_[first.output, second.output],
        np.vstack([first.replica, second.replica]),
        np.vstack([first.x, second.x]),
    )
