"""Check that the parts of a stored solution fit together, and fit its rows."""

from __future__ import annotations

import numpy as np

from ..._indexing import curve_columns, level_codes
from ..._kernels.latent import LATENT_KERNELS
from ..._kernels.state import check_kernel
from ..._state_checks import expect, expect_codes, expect_shape
from .inference.collapsed import couples_outputs
from .inference.model import LOCAL_PARAMETERS
from .inference.solution import ArrowCovariance, Solution


def check_consistent(posterior: Solution) -> None:
    """Raise ValueError for an array of the wrong shape, a code out of range or a NaN."""
    model, data = posterior.model, posterior.data
    n_outputs, n_inputs = data.rows.output.max() + 1, data.rows.x.shape[1]
    units = level_codes(data.rows).max(axis=0) + 1
    expect(model.latent.kind in LATENT_KERNELS, "the latent kernel")
    expect(model.noise in ("output", "curve", "shared"), "the noise setting")
    expect(model.inference in ("collapsed", "kronecker"), "the inference setting")
    expect(0 <= model.layout.split < len(units) == model.layout.n_levels, "the levels")
    expect(len(model.own) in (0, len(units)) and 0 < len(model.shared) <= len(units), "kernels")
    expect(bool(np.isfinite(posterior.bound)), "the bound")
    expect_shape("the grid", (len(model.grid), n_inputs), model.grid)
    for slots, count in zip(model.layout.slots, units, strict=True):
        expect_shape("the slots", (count,), slots)
        expect_codes("the slots", slots, count)
    for basis in (model.head, model.block):
        expect_shape("the inducing inputs", (len(basis.x), n_inputs), basis.x)
        expect_shape("the inducing inputs", (len(basis), len(units)), basis.slots)
        expect_codes("the inducing inputs", basis.x_index, len(basis.x))
        expect(basis.slots.dtype.kind == "i", "the inducing inputs")
        expect_codes("the inducing inputs", np.array(basis.levels or [0]), len(model.shared))
    for kernel in (*model.shared, *model.own):
        check_kernel(kernel, n_inputs)
    _check_values(posterior, n_outputs)
    _check_weights(posterior, n_outputs)


def _check_values(posterior: Solution, n_outputs: int) -> None:
    model, params, latent = posterior.model, posterior.params, posterior.model.latent
    dimension = latent.dimension
    expect(type(dimension) is type(latent.n_inducing) is int, "the latent kernel")
    shapes: dict[str, tuple[int, ...]] = {
        "latent_mean": (n_outputs, dimension),
        "noise_level": (1,),
    }
    for term, kernels in (("shared", model.shared), ("own", model.own)):
        shapes |= {f"{term}_{level}": kernel.start.shape for level, kernel in enumerate(kernels)}
    if model.own:
        shapes["log_own"] = (n_outputs, len(model.own))
        shapes["own_level"] = (len(model.own),)
    if model.noise == "curve":
        shapes["log_curve_noise"] = (n_outputs, curve_columns(posterior.data.rows)[1].max() + 1)
    expect(model.block.learned is ("inducing_inputs" in params), "the inducing inputs")
    if model.block.learned:
        shapes["inducing_inputs"] = model.block.x.shape
    if latent.has_gain:
        shapes |= dict.fromkeys(("latent_gain_mean", "latent_gain_log_variance"), (n_outputs,))
        shapes["latent_gain_log_spread"] = (1,)
    if model.noise != "shared":
        shapes["log_noise"] = (n_outputs,)
    if latent.has_linear:
        shapes |= {"latent_log_scale": (dimension,), "latent_log_bias": (1,)}
    if latent.has_rbf:
        shapes["latent_log_variance"] = (n_outputs, dimension)
        shapes["latent_log_lengthscale"] = (dimension,)
        shapes["latent_inducing"] = (latent.n_inducing, dimension)
    else:
        shapes["latent_covariance"] = (n_outputs, dimension, dimension)
    if missing := sorted(shapes.keys() - params.keys()):
        raise ValueError(f"it lacks the values of {missing[0]}")
    for name in params:
        rest = (n_outputs, *params[name].shape[1:]) if name in LOCAL_PARAMETERS else None
        expect_shape(name, shapes.get(name) or rest or params[name].shape, params[name])
    if posterior.detail:
        expect_shape("the detail", (n_outputs,), *vars(posterior.detail).values())


def _check_weights(posterior: Solution, n_outputs: int) -> None:
    model, weights, own = posterior.model, posterior.weights, posterior.own_heads
    order, count, covariance = model.latent.n_features, model.layout.n_blocks, weights.covariance
    n_head, n_block, n_own = len(model.head), len(model.block), model.own_head_size
    expect_shape("the weights", (order, n_head), weights.head_mean)
    expect_shape("the weights", (count, order, n_block), weights.block_mean)
    expect_shape("the own trends", (n_outputs, n_own), own.mean)
    expect_shape("the own trends", (n_outputs, n_own, n_own), own.covariance)
    expect_shape("the own trends", (n_outputs, n_own, n_head), own.transfer)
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
