"""Check that the parts of a stored solution fit together, and fit its rows."""

from __future__ import annotations

import numpy as np

from ..._model.kernels.state import check_kernel
from ..._numerics.checks import expect, expect_codes, expect_shape
from ..._table.rows import level_codes
from .inference.collapsed import couples_outputs
from .inference.parameters import declare
from .inference.solution import ArrowCovariance, Solution


def check_consistent(posterior: Solution) -> None:
    """Raise ValueError for an array of the wrong shape, a code out of range or a NaN."""
    model, data = posterior.model, posterior.data
    n_outputs, n_inputs = data.rows.output.max() + 1, data.rows.x.shape[1]
    units = level_codes(data.rows).max(axis=0) + 1
    expect(model.noise in ("output", "curve", "shared"), "the noise setting")
    expect(model.inference in ("collapsed", "kronecker"), "the inference setting")
    expect(0 <= model.layout.split < len(units) == model.layout.n_levels, "the levels")
    expect(len(model.own) in (0, len(units)) and 0 < len(model.shared) <= len(units), "kernels")
    expect(bool(np.isfinite(posterior.bound)), "the bound")
    expect_shape("the grid", (len(model.grid), n_inputs), model.grid)
    for unit_index, count in zip(model.layout.unit_index, units, strict=True):
        expect_shape("the units' indices", (count,), unit_index)
        expect_codes("the units' indices", unit_index, count)
    for basis in (model.head, model.block):
        expect_shape("the inducing inputs", (len(basis.x), n_inputs), basis.x)
        expect_shape("the inducing inputs", (len(basis), len(units)), basis.unit_index)
        expect_codes("the inducing inputs", basis.x_index, len(basis.x))
        expect(basis.unit_index.dtype.kind == "i", "the inducing inputs")
        expect_codes("the inducing inputs", np.array(basis.levels or [0]), len(model.shared))
    for kernel in (*model.shared, *model.own):
        check_kernel(kernel, n_inputs)
    _check_values(posterior, n_outputs)
    _check_weights(posterior, n_outputs)


def _check_values(posterior: Solution, n_outputs: int) -> None:
    declared, params = declare(posterior.model), posterior.params
    if missing := sorted(declared.keys() - params.keys()):
        raise ValueError(f"it lacks the values of {missing[0]}")
    for name, values in params.items():
        expect(name in declared, name)
        expect_shape(name, declared[name].full_shape(n_outputs), values)
    if posterior.short_range:
        expect_shape("the short-range term", (n_outputs,), *vars(posterior.short_range).values())


def _check_weights(posterior: Solution, n_outputs: int) -> None:
    model, weights, own = posterior.model, posterior.weights, posterior.own_heads
    order, count, covariance = model.latent.n_features, model.layout.n_blocks, weights.covariance
    n_head, n_block, n_own = len(model.head), len(model.block), model.own_head_size
    expect_shape("the weights", (order, n_head), weights.head_mean)
    expect_shape("the weights", (count, order, n_block), weights.block_mean)
    expect_shape("the own trends", (n_outputs, n_own), own.mean)
    expect_shape("the own trends", (n_outputs, n_own, n_own), own.covariance)
    expect_shape("the own trends", (n_outputs, n_own, n_head), own.regression)
    if isinstance(covariance, ArrowCovariance):
        n_head, n_block = (
            order * n_head + couples_outputs(model) * n_outputs * n_own,
            order * n_block,
        )
    else:
        expect_shape("the covariance", (order, order), covariance.latent_root)
        expect_shape("the covariance", (order, n_block), covariance.variances)
    expect_shape("the covariance", (n_head, n_head), covariance.head_root)
    expect_shape("the covariance", (count, n_block, n_block), covariance.block_root)
    expect_shape("the covariance", (count, n_block, n_head), covariance.coupling)
