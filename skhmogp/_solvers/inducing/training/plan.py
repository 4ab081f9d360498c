"""The "auto" rules: a model's structure from the settings and the data's sizes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._indexing import distinct_rows, n_distinct_inputs, n_distinct_points
from ...._kernels.inputs import Kernel
from ...._kernels.latent import LatentKernel
from ...._resources import require_memory
from ...._rows import Array, Data, Rows
from ... import placement
from ...settings import Settings
from ..inference.chunks import choose_path
from ..inference.detail import white_noise
from ..inference.model import Basis, Layout, Model, make_layout
from ..inference.solution import Solution
from . import cost
from .kernels import starting_kernels

# Past this order of B, or this memory, "auto" takes the Kronecker bound.
MAX_COLLAPSED_ORDER, MAX_COLLAPSED_BYTES = 4000, 3e9
# The operations of a step that "auto" spends on more inducing inputs: 3e10 take a second or so.
_CHEAP_OPERATIONS, _REFIT_OPERATIONS, _QUICK_OPERATIONS, _MAX_OPERATIONS = 5e8, 3e9, 6e9, 3e10
# Up to this many distinct inputs are all inducing inputs, if a step is then cheap.
_MAX_EXACT_INPUTS = 100
# Inducing inputs are too few if they miss this much of a scaled output's variance or its noise.
_MUCH_MISSED, _MISSED_OVER_NOISE = 0.1, 0.3
# Up to this many inducing inputs in all, the paper's model keeps the paper's single block.
_MAX_PAPER_BASIS = 600


def plan(data: Data, settings: Settings, n_inducing: int | None = None) -> Model:
    """The model to fit first. `n_inducing` replaces the automatic count."""
    count = settings.n_inducing or n_inducing
    if count:
        return _plan_with(data, settings, count)
    n_distinct = n_distinct_inputs(data.rows)
    if n_distinct <= _MAX_EXACT_INPUTS:
        exact = _plan_with(data, settings, n_distinct)
        # Stopping just short of all inputs saves little, and puts most between the inducing ones.
        budget = (
            _QUICK_OPERATIONS if n_distinct <= 1.5 * placement.FEW_INPUTS else _CHEAP_OPERATIONS
        )
        if n_distinct <= placement.FEW_INPUTS or _costs_at_most(budget, exact, data):
            return exact
    *ample, count = placement.auto_counts(data.rows)
    periods = min(placement.n_periods(data.rows), 32)  # replicas at different times each need it
    for more in ample:
        model = _plan_with(data, settings, more * periods)
        if _costs_at_most(_QUICK_OPERATIONS, model, data):
            return model
    while periods > 1:
        model = _plan_with(data, settings, count * periods)
        if _costs_at_most(_MAX_OPERATIONS, model, data):
            return model
        periods //= 2
    return _plan_with(data, settings, count)


def refined(fitted: Solution, missed: float, settings: Settings) -> Model | None:
    """A model with twice the inducing inputs, if the variance that these miss is worth a refit."""
    data, count = fitted.data, len(fitted.model.grid)
    noise = white_noise(fitted).mean() + data.known_variance.mean()
    if missed < min(_MUCH_MISSED, _MISSED_OVER_NOISE * noise):
        return None
    finer = plan(data, settings, 2 * count)
    budget = _REFIT_OPERATIONS if missed < _MUCH_MISSED else _MAX_OPERATIONS
    return finer if len(finer.grid) > count and _costs_at_most(budget, finer, data) else None


def _costs_at_most(operations: float, model: Model, data: Data) -> bool:
    return estimate(model, data).operations <= operations


def _plan_with(data: Data, settings: Settings, count: int) -> Model:
    rows = data.rows
    grid = placement.place(rows.x, count)
    shared, own = starting_kernels(data, settings, grid)
    if own:
        shared = shared[: _shared_levels(rows)]
    kind = "linear" if settings.latent_kernel == "auto" else settings.latent_kernel
    few_inputs = n_distinct_inputs(rows) <= placement.FEW_INPUTS
    layout = make_layout(rows, 0)
    empty = make_basis(rows, layout, range(0), grid)
    model = Model(
        shared=shared,
        own=own,
        latent=latent_kernel(kind, int(rows.output.max()) + 1, settings, few_inputs),
        layout=layout,
        head=empty,
        block=empty,
        grid=grid,
        noise=settings.noise,
        inference="collapsed",
        scaling_error=settings.scaling_error,
    )
    if settings.inference == "kronecker" or settings.batch_size:
        return arrange(replace(model, inference="kronecker"), data)
    model = arrange(model, data)
    if settings.inference == "auto" and not collapses_cheaply(model, data):
        return arrange(replace(model, inference="kronecker"), data)
    return model


def latent_kernel(
    kind: str, n_outputs: int, settings: Settings, few_inputs: bool = False
) -> LatentKernel:
    """A linear kernel starts with more dimensions than most data fill, and sheds the idle."""
    # A kernel object states the variance itself, so the latent kernel may not scale it.
    normalised = isinstance(settings.kernel, Kernel) or isinstance(settings.replica_kernel, Kernel)
    if kind == "linear":
        # More outputs can support more dimensions, which are cheap where inputs are few.
        most = int(np.clip(round(4 * np.log10(n_outputs)), 10, 16)) if few_inputs else 10
        return LatentKernel(kind, settings.latent_dim or min(most, n_outputs), 0, False, normalised)
    dimension = settings.latent_dim or (2 if kind == "rbf" else min(n_outputs, 5))
    count = settings.n_inducing_latent or 6 * min(dimension, 4)
    # More positions than outputs add nothing once q(H) is narrow, and a few more do before.
    limit = n_outputs + 8 if settings.n_inducing_latent else max(n_outputs, 2)
    return LatentKernel(
        kind, dimension, min(count, limit), kind == "rbf" and settings.output_effects, normalised
    )


def arrange(model: Model, data: Data) -> Model:
    """The model with the split, and its bases, that makes a step cheapest."""
    options = [with_split(model, data.rows, split) for split in range(model.layout.n_levels)]
    if (
        not model.own
        and model.inference == "kronecker"
        and len(options[0].block) <= _MAX_PAPER_BASIS
    ):
        return options[0]
    return min(options, key=lambda option: estimate(option, data).operations)


def with_split(model: Model, rows: Rows, split: int) -> Model:
    layout, n_shared = make_layout(rows, split), len(model.shared)
    head = make_basis(rows, layout, range(min(split, n_shared)), model.grid)
    block = make_basis(rows, layout, range(split, n_shared), model.grid)
    if _learns_inducing(model, rows, block, split):
        block = replace(
            block, x=block.x[block.x_index], x_index=np.arange(len(block)), learned=True
        )
    return replace(model, layout=layout, head=head, block=block)


def make_basis(rows: Rows, layout: Layout, levels: range, grid: Array) -> Basis:
    """Inducing variables for each unit of the innermost of these levels.

    A unit takes its own distinct inputs if the grid has no fewer, and the grid otherwise.
    Blocks share one basis, so a unit's inputs are those of its slot in any block.
    """
    if not len(levels):
        empty = np.zeros(0, dtype=np.intp)
        return Basis((), np.zeros((0, layout.n_levels), dtype=np.intp), grid, empty)
    slots = layout.slots_of(rows)
    slots[:, [level not in levels for level in range(layout.n_levels)]] = 0
    points = distinct_rows(np.column_stack([slots, rows.x]))[0]
    starts = distinct_rows(slots[points])[0]
    inputs = [x if len(x) <= len(grid) else grid for x in np.split(rows.x[points], starts[1:])]
    x = np.concatenate(inputs)
    first, x_index = distinct_rows(x)
    units = np.repeat(slots[points[starts]], [len(each) for each in inputs], axis=0)
    return Basis(tuple(levels), units, x[first], x_index)


def _learns_inducing(model: Model, rows: Rows, block: Basis, split: int) -> bool:
    """The paper's model learns its inducing inputs, unless they already sit on all the data."""
    if model.own or split:
        return False
    return len(block) < n_distinct_points(rows)


def estimate(model: Model, data: Data, n_workers: int = 1) -> cost.Cost:
    return cost.estimate(model, data.rows, choose_path(model, data), n_workers)


def collapses_cheaply(model: Model, data: Data) -> bool:
    needs = estimate(model, data)
    return needs.order <= MAX_COLLAPSED_ORDER and needs.memory <= MAX_COLLAPSED_BYTES


def check_memory(model: Model, data: Data, n_workers: int = 1) -> None:
    """Refuse a job that cannot fit, with its estimate and what to change."""
    sizes = f"n_inducing (now {len(model.grid)})"
    sizes += f", n_inducing_latent (now {model.latent.n_inducing})" * model.latent.has_rbf
    sizes += f", latent_dim (now {model.latent.dimension})" * model.latent.has_linear
    sizes += f", n_jobs (now {n_workers})" * (n_workers > 1)
    other = ", or set inference='kronecker'" * (model.inference == "collapsed")
    require_memory(
        estimate(model, data, n_workers).memory,
        f"A fit of {len(data.y):,} rows in {data.rows.output.max() + 1:,} output(s) and "
        f"{len(model.layout.slots[-1]):,} replica(s)",
        f"Lower {sizes}{other}.",
    )


def _shared_levels(rows: Rows) -> int:
    """The number of levels, from the trend down, at which outputs have units in common."""
    for level, codes in enumerate(rows.replica.T, start=1):
        if len(np.unique(codes * (rows.output.max() + 1) + rows.output)) == codes.max() + 1:
            return level
    return rows.replica.shape[1] + 1
