"""From a coded table to a fitted model: scale the values, train, and keep the way back."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from . import _solvers
from ._model.kernels.scikit_learn import limits_reached
from ._model.likelihoods import Likelihoods
from ._model.likelihoods.assignment import (
    assign_likelihoods,
    check_roles,
    check_values,
    extend_likelihoods,
)
from ._numerics.indexing import varies
from ._numerics.types import Array
from ._parameters import make_settings
from ._prediction.ceilings import highest_rates
from ._prediction.fitted import Fitted
from ._prediction.links import choose_scaling, scaled_data, user_values
from ._solvers.protocols import Outcome
from ._solvers.settings import Settings, WarmStart
from ._table import Table, warn_of_wild_values, without_copies
from ._table.cells import show
from ._table.checks.copies import held_already
from ._table.notices import warn
from ._table.reading.periods import read_periods
from ._table.rows import stack_data, stack_rows
from ._table.scaling import Scaling


def fit_table(table: Table, params: dict[str, Any], previous: Fitted | None) -> Fitted:
    """`params` are the estimator's, and `previous` is the fit to start from, if any."""
    normalized = bool(params["normalize_y"])
    likelihoods = assign_likelihoods(params["likelihood"], table.codebook)
    check_roles(likelihoods, table.codebook)
    check_values(table, likelihoods, first_new=0)
    table = without_copies(table, ~likelihoods.have("is_discrete"))
    warn_of_wild_values(table, _is_gaussian(likelihoods))
    periods = read_periods(params["period"], table.codebook, table.rows.x)
    scaling = choose_scaling(table, likelihoods, normalized)
    settings = make_settings(params, table.codebook, 1.0 if normalized else scaling.scale[0])
    settings = replace(settings, scaling_error=scaling.error, periods=periods)
    warm = None
    if previous and previous.codebook.inputs == table.codebook.inputs:
        warm = WarmStart(previous.posterior, table.codebook.output_codes_in(previous.codebook))
    data = scaled_data(table, scaling, likelihoods)
    if message := _solvers.ignored_options(data, settings):
        warn(message)
    outcome = _solvers.fit(data, settings, warm)
    fitted = Fitted(
        codebook=table.codebook,
        scaling=scaling,
        likelihoods=likelihoods,
        posterior=outcome.posterior,
        kernels=deepcopy((params["kernel"], params["replica_kernel"])),
        normalized=normalized,
        n_iter=outcome.n_iter,
        converged=outcome.converged,
        periods=periods,
        trace=outcome.trace,
        highest=highest_rates(data),
    )
    for message in (*_ending(outcome, settings), *_at_limits(fitted, settings)):
        warn(message, ConvergenceWarning)
    return fitted


def _is_gaussian(likelihoods: Likelihoods) -> Array:
    return likelihoods.have("is_linear") & likelihoods.have("is_conjugate")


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
    strangers = table.codebook.levels[0].labels[fitted.codebook.n_outputs :]
    if strangers and fitted.is_population:
        raise ValueError(
            f"A population can't learn the new output {show(strangers[0])}. Leave its rows out, "
            "or condition the model that it was made from."
        )
    likelihoods = extend_likelihoods(fitted.likelihoods, table.codebook.n_outputs)
    check_values(table, likelihoods, fitted.posterior.learned, fitted.codebook.n_outputs)
    table = without_copies(table, ~likelihoods.have("is_discrete"))
    whole = _with_held_rows(fitted, table)
    warn_of_wild_values(whole, _is_gaussian(likelihoods))
    scaling = _extended_scaling(fitted, whole, likelihoods)
    new = scaled_data(table, scaling, likelihoods)
    held = fitted.held
    ratio = fitted.scaling.of(held.rows.output)[1] / scaling.of(held.rows.output)[1]
    held = replace(held, y=held.y * ratio, known_variance=held.known_variance * ratio**2)
    again = held_already(held, new, ~likelihoods.have("is_discrete"))
    if again.any():
        warn(
            f"Left out {np.count_nonzero(again)} of {len(again)} rows, which the model holds "
            f"already. The first is {table.describe(table.first(again))}."
        )
    if again.all():
        return fitted
    data = stack_data([held, new.take(~again)])
    return replace(
        fitted,
        codebook=table.codebook,
        scaling=scaling,
        likelihoods=likelihoods,
        posterior=fitted.posterior.condition(data, n_jobs),
        highest=fitted.highest if fitted.is_population else highest_rates(data),
    )


def _with_held_rows(fitted: Fitted, table: Table) -> Table:
    """The model's rows, at a position of −1, and then the table's."""
    rows, y = fitted.held.rows, user_values(fitted.held, fitted.scaling, fitted.likelihoods)
    known = np.r_[
        fitted.held.known_variance * fitted.scaling.of(rows.output)[1] ** 2,
        np.zeros(len(table.y)) if table.known_variance is None else table.known_variance,
    ]
    rows, position = stack_rows([rows, table.rows]), np.r_[np.full(len(y), -1), table.position]
    return Table(table.codebook, rows, np.r_[y, table.y], known if known.any() else None, position)


def _extended_scaling(fitted: Fitted, whole: Table, likelihoods: Likelihoods) -> Scaling:
    """New outputs get what a fit on all rows would give them. So does the scale of one that only
    now varies. The others keep theirs."""
    old, n_known = fitted.scaling, fitted.codebook.n_outputs
    is_common = not fitted.normalized and not likelihoods.have("is_discrete")[-1]
    (rows, y), count = (fitted.held.rows, fitted.held.y), whole.codebook.n_outputs
    wakes = ~varies(rows.output, y, count) & varies(whole.rows.output, whole.y, count)
    wakes = wakes[:n_known] & (not fitted.is_population)
    if is_common or (count == n_known and not wakes.any()):
        return Scaling(*old.of(np.arange(count + 1)))
    new = choose_scaling(whole, likelihoods, normalized=True)
    scale = np.where(wakes, new.scale[:n_known], old.scale[:n_known])
    return Scaling(
        np.r_[old.centre[:n_known], new.centre[n_known:]], np.r_[scale, new.scale[n_known:]]
    )
