"""The "auto" rules: a model's structure from the settings and the data's sizes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._model import placement
from ...._model.kernels.inputs import Kernel
from ...._numerics.indexing import distinct_rows, n_distinct
from ...._numerics.resources import require_memory
from ...._numerics.types import Array
from ...._table.rows import Data, Rows, max_curves, n_distinct_inputs, n_distinct_points
from ...settings import Settings
from .. import tuning
from ..inference.chunks import choose_path
from ..inference.model import InducingSet, Layout, Structure, make_layout
from ..inference.solution import Solution
from ..latent import LATENT_KERNELS, LatentKernel, Request
from ..prediction.short_range import white_noise
from . import cost
from .kernels import starting_kernels


def plan(data: Data, settings: Settings, n_inducing: int | None = None) -> Structure:
    """The model to fit first. `n_inducing` replaces the automatic count."""
    count = settings.n_inducing or n_inducing
    if count:
        return _plan_with(data, settings, count)
    n_distinct = n_distinct_inputs(data.rows)
    if n_distinct <= tuning.MAX_EXACT_INPUTS:
        exact = _plan_with(data, settings, n_distinct)
        budget = (
            tuning.QUICK_OPERATIONS
            if n_distinct <= tuning.NEARLY_FEW_INPUTS
            else tuning.CHEAP_OPERATIONS
        )
        if n_distinct <= placement.FEW_INPUTS or _costs_at_most(budget, exact, data):
            return exact
    *ample, count = placement.auto_counts(data.rows)
    periods = min(placement.n_periods(data.rows), tuning.MAX_PERIODS)
    for more in ample:
        model = _plan_with(data, settings, more * periods)
        if _costs_at_most(tuning.QUICK_OPERATIONS, model, data):
            return model
    while periods > 1:
        model = _plan_with(data, settings, count * periods)
        if _costs_at_most(tuning.MAX_OPERATIONS, model, data):
            return model
        periods //= 2
    return _plan_with(data, settings, count)


def refined(fitted: Solution, residual: float, settings: Settings) -> Structure | None:
    """A model with twice the inducing inputs, if their Nyström residual is worth a refit."""
    data, count = fitted.data, len(fitted.model.grid)
    noise = white_noise(fitted).mean() + data.known_variance.mean()
    if residual < min(tuning.LARGE_RESIDUAL, tuning.RESIDUAL_OVER_NOISE * noise):
        return None
    finer = plan(data, settings, 2 * count)
    budget = tuning.REFIT_OPERATIONS if residual < tuning.LARGE_RESIDUAL else tuning.MAX_OPERATIONS
    return finer if len(finer.grid) > count and _costs_at_most(budget, finer, data) else None


def _costs_at_most(operations: float, model: Structure, data: Data) -> bool:
    return estimate(model, data).operations <= operations


def _plan_with(data: Data, settings: Settings, count: int) -> Structure:
    rows = data.rows
    grid = placement.place(rows.x, count)
    shared, own = starting_kernels(data, settings, grid, _shared_levels(rows))
    name = "linear" if settings.latent_kernel == "auto" else settings.latent_kernel
    few_inputs = n_distinct_inputs(rows) <= placement.FEW_INPUTS
    layout = make_layout(rows, 0)
    empty = make_basis(rows, layout, range(0), grid)
    model = Structure(
        shared=shared,
        own=own,
        latent=latent_kernel(name, int(rows.output.max()) + 1, settings, few_inputs),
        layout=layout,
        head=empty,
        block=empty,
        grid=grid,
        noise="output" if settings.noise == "auto" else settings.noise,
        inference="collapsed",
        max_curves=max_curves(rows),
        scaling_error=settings.scaling_error,
    )
    if settings.inference == "kronecker" or settings.batch_size:
        return arrange(replace(model, inference="kronecker"), data)
    model = arrange(model, data)
    if settings.inference == "auto" and not collapses_cheaply(model, data):
        return arrange(replace(model, inference="kronecker"), data)
    return model


def latent_kernel(
    name: str, n_outputs: int, settings: Settings, few_inputs: bool = False
) -> LatentKernel:
    sizes = settings.latent_dim, settings.n_inducing_latent
    kernel = LATENT_KERNELS[name].sized(
        Request(n_outputs, *sizes, few_inputs, settings.output_effects)
    )
    # A kernel object states the variance itself, so the latent kernel may not scale it.
    stated = isinstance(settings.kernel, Kernel) or isinstance(settings.replica_kernel, Kernel)
    return replace(kernel, normalised=stated)


def arrange(model: Structure, data: Data) -> Structure:
    """The model with the split, and its bases, that makes a step cheapest."""
    options = [with_split(model, data.rows, split) for split in range(model.layout.n_levels)]
    if (
        not model.own
        and model.inference == "kronecker"
        and len(options[0].block) <= tuning.MAX_PAPER_BASIS
    ):
        return options[0]
    return min(options, key=lambda option: estimate(option, data).operations)


def with_split(model: Structure, rows: Rows, split: int) -> Structure:
    layout, n_shared = make_layout(rows, split), len(model.shared)
    head = make_basis(rows, layout, range(min(split, n_shared)), model.grid)
    block = make_basis(rows, layout, range(split, n_shared), model.grid)
    if _learns_inducing(model, rows, block, split):
        block = replace(
            block, x=block.x[block.x_index], x_index=np.arange(len(block)), learned=True
        )
    return replace(model, layout=layout, head=head, block=block)


def make_basis(rows: Rows, layout: Layout, levels: range, grid: Array) -> InducingSet:
    """Inducing variables for each unit of the innermost of these levels.

    A unit takes its own distinct inputs if the grid has no fewer, and the grid otherwise.
    Blocks share one basis, so a unit's inputs are those of its index in any block.
    """
    if not len(levels):
        empty = np.zeros(0, dtype=np.intp)
        return InducingSet((), np.zeros((0, layout.n_levels), dtype=np.intp), grid, empty)
    unit_index = layout.units_of(rows)
    unit_index[:, [level not in levels for level in range(layout.n_levels)]] = 0
    points = distinct_rows(np.column_stack([unit_index, rows.x]))[0]
    starts = distinct_rows(unit_index[points])[0]
    inputs = [x if len(x) <= len(grid) else grid for x in np.split(rows.x[points], starts[1:])]
    x = np.concatenate(inputs)
    first, x_index = distinct_rows(x)
    units = np.repeat(unit_index[points[starts]], [len(each) for each in inputs], axis=0)
    return InducingSet(tuple(levels), units, x[first], x_index)


def _learns_inducing(model: Structure, rows: Rows, block: InducingSet, split: int) -> bool:
    """The paper's model learns its inducing inputs, unless they already sit on all the data."""
    if model.own or split:
        return False
    return len(block) < n_distinct_points(rows)


def estimate(model: Structure, data: Data, n_workers: int = 1) -> cost.Cost:
    return cost.estimate(model, data.rows, choose_path(model, data), n_workers)


def collapses_cheaply(model: Structure, data: Data) -> bool:
    needs = estimate(model, data)
    return needs.order <= tuning.MAX_COLLAPSED_ORDER and needs.memory <= tuning.MAX_COLLAPSED_BYTES


def check_memory(model: Structure, data: Data, n_workers: int = 1) -> None:
    """Refuse a job that cannot fit, with its estimate and what to change."""
    sizes = f"n_inducing (now {len(model.grid)})"
    sizes += "".join(f", {name} (now {size})" for name, size in model.latent.costly_sizes().items())
    sizes += f", n_jobs (now {n_workers})" * (n_workers > 1)
    other = ", or set inference='kronecker'" * (model.inference == "collapsed")
    require_memory(
        estimate(model, data, n_workers).memory,
        f"A fit of {len(data.y):,} rows in {data.rows.output.max() + 1:,} output(s) and "
        f"{len(model.layout.unit_index[-1]):,} replica(s)",
        f"Lower {sizes}{other}.",
    )


def _shared_levels(rows: Rows) -> int:
    """The number of levels, from the trend down, at which outputs have units in common."""
    for level, codes in enumerate(rows.replica.T, start=1):
        if n_distinct(np.column_stack([codes, rows.output])) == codes.max() + 1:
            return level
    return rows.replica.shape[1] + 1
