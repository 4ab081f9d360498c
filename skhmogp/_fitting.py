"""From a coded table to a fitted model: scale the values, train, and keep the way back."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from . import _solvers
from ._fitted import Fitted
from ._parameters import make_settings
from ._rows import Data, stack_rows
from ._sklearn_kernels import limits_reached
from ._solvers.protocols import Outcome
from ._solvers.settings import Settings, WarmStart
from ._table import Table
from ._table.scaling import Scaling, common_scaling, output_scaling


def fit_table(table: Table, params: dict[str, Any], previous: Fitted | None) -> Fitted:
    """`params` are the estimator's, and `previous` is the fit to start from, if any."""
    normalized = bool(params["normalize_y"])
    scaling = output_scaling(table) if normalized else common_scaling(table)
    settings = make_settings(params, table.codebook, 1.0 if normalized else scaling.scale[0])
    settings = replace(settings, scaling_error=scaling.error)
    warm = None
    if previous and previous.codebook.inputs == table.codebook.inputs:
        warm = WarmStart(previous.posterior, table.codebook.output_codes_in(previous.codebook))
    outcome = _solvers.fit(scaling.apply(table), settings, warm)
    fitted = Fitted(
        codebook=table.codebook,
        scaling=scaling,
        posterior=outcome.posterior,
        kernels=deepcopy((params["kernel"], params["replica_kernel"])),
        normalized=normalized,
        n_iter=outcome.n_iter,
        converged=outcome.converged,
    )
    return replace(fitted, warnings=(*_ending(outcome, settings), *_at_limits(fitted, settings)))


def _ending(outcome: Outcome, settings: Settings) -> tuple[str, ...]:
    if outcome.converged or outcome.warnings:
        return outcome.warnings
    return (
        f"The fit used all of max_iter={settings.max_iter} steps while its bound was "
        "still rising, so predictions may be less accurate than they could be. Raise "
        "max_iter or tol, or fit again with warm_start=True to go on from here.",
    )


def _at_limits(fitted: Fitted, settings: Settings) -> list[str]:
    """A warning for each value of a kernel object that the search left at one of its bounds."""
    messages = []
    for level, kernel in enumerate(fitted.sklearn_kernels() if settings.optimizer else []):
        if not isinstance(fitted.kernels[min(level, 1)], str):
            messages += limits_reached(kernel, "replica_kernel" if level else "kernel")
    return list(dict.fromkeys(messages))


def condition_on(fitted: Fitted, table: Table, n_jobs: int | None) -> Fitted:
    """`table` holds the new rows, with the codebook extended by their labels."""
    scaling = _extended_scaling(fitted, table)
    old, new = fitted.posterior.data, scaling.apply(table)
    data = Data(
        stack_rows([old.rows, new.rows]),
        np.r_[old.y, new.y],
        np.r_[old.known_variance, new.known_variance],
    )
    posterior = fitted.posterior.condition(data, n_jobs)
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
    rows, y = stack_rows([rows, table.rows]), np.r_[y, table.y]
    new = output_scaling(Table(table.codebook, rows, y, known if known.any() else None))
    return Scaling(
        np.r_[old.centre[:n_known], new.centre[n_known:]],
        np.r_[old.scale[:n_known], new.scale[n_known:]],
    )
