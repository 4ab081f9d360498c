"""Check that the parts of a stored model fit together, before any size in it is believed."""

from __future__ import annotations

import numpy as np

from .._fitted import Fitted
from .._inference.chunks import curve_columns
from .._inference.collapsed import couples_outputs
from .._inference.model import LOCAL_PARAMETERS, level_codes
from .._inference.posterior import ArrowCovariance, Posterior
from .._kernels.inputs import Kernel
from .._kernels.latent import LATENT_KERNELS
from .._rows import Array


def check_consistent(fitted: Fitted) -> None:
    """Raise ValueError for an array of the wrong shape, a code out of range or a NaN."""
    posterior, codebook = fitted.posterior, fitted.codebook
    model, data = posterior.model, posterior.data
    n_outputs, n_rows, n_inputs = codebook.n_outputs, len(data.y), len(codebook.inputs)
    units = (1, *codebook.n_replicas)
    _expect(model.latent.kind in LATENT_KERNELS, "the latent kernel")
    _expect(model.noise in ("output", "curve", "shared"), "the noise setting")
    _expect(model.inference in ("collapsed", "kronecker"), "the inference setting")
    _expect(0 <= model.layout.split < len(units) == model.layout.n_levels, "the levels")
    _expect(len(model.own) in (0, len(units)) and 0 < len(model.shared) <= len(units), "kernels")
    _shaped("the scaling", (n_outputs + 1,), fitted.scaling.centre, fitted.scaling.scale)
    _expect(bool((fitted.scaling.scale > 0).all()), "the scaling")
    _expect(bool((data.known_variance >= 0).all()), "the known variances")
    _expect(bool(np.isfinite(posterior.bound)), "the bound")
    _shaped("the rows", (n_rows,), data.y, data.known_variance, data.rows.output)
    _shaped("the replicas", (n_rows, len(units) - 1), data.rows.replica)
    _shaped("the inputs", (n_rows, n_inputs), data.rows.x)
    _shaped("the grid", (len(model.grid), n_inputs), model.grid)
    _codes("the outputs", data.rows.output, n_outputs)
    for codes, slots, count in zip(
        level_codes(data.rows).T, model.layout.slots, units, strict=True
    ):
        _codes("the replicas", codes, count)
        _shaped("the slots", (count,), slots)
        _codes("the slots", slots, count)
    for basis in (model.head, model.block):
        _shaped("the inducing inputs", (len(basis.x), n_inputs), basis.x)
        _shaped("the inducing inputs", (len(basis), len(units)), basis.slots)
        _codes("the inducing inputs", basis.x_index, len(basis.x))
        _expect(basis.slots.dtype.kind == "i", "the inducing inputs")
        _codes("the inducing inputs", np.array(basis.levels or [0]), len(model.shared))
    for kernel in (*model.shared, *model.own):
        _check_kernel(kernel, n_inputs)
    _check_values(posterior, n_outputs)
    _check_weights(posterior, n_outputs)


def _check_kernel(kernel: Kernel, n_inputs: int) -> None:
    for part in kernel.parts:
        _check_kernel(part, n_inputs)
    if kernel.parts:
        _expect(kernel.kind in ("sum", "product") and len(kernel.parts) == 2, "a kernel")
        sizes = [sum(len(part.start) for part in kernel.parts)]
    else:
        sizes = {
            **dict.fromkeys(("rbf", "matern12", "matern32", "matern52"), [1, n_inputs]),
            **dict.fromkeys(("constant", "dot_product"), [1]),
            **dict.fromkeys(("exp_sine_squared", "rational_quadratic"), [2]),
            "periodic": [2 * n_inputs],
        }.get(kernel.kind, [])
    _expect(len(kernel.start) in sizes and len(kernel.scale) in (1, n_inputs), "a kernel")
    _shaped("a kernel", (len(kernel.start),), kernel.start, kernel.lower, kernel.upper)
    _shaped("a kernel", (len(kernel.scale),), kernel.scale, kernel.centre)


def _check_values(posterior: Posterior, n_outputs: int) -> None:
    model, params, latent = posterior.model, posterior.params, posterior.model.latent
    dimension = latent.dimension
    _expect(type(dimension) is type(latent.n_inducing) is int, "the latent kernel")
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
    _expect(model.block.learned is ("inducing_inputs" in params), "the inducing inputs")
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
        _shaped(name, shapes.get(name) or rest or params[name].shape, params[name])
    if posterior.detail:
        _shaped("the detail", (n_outputs,), *vars(posterior.detail).values())


def _check_weights(posterior: Posterior, n_outputs: int) -> None:
    model, weights, own = posterior.model, posterior.weights, posterior.own_heads
    order, count, covariance = model.latent.n_features, model.layout.n_blocks, weights.covariance
    n_head, n_block, n_own = len(model.head), len(model.block), model.own_head_size
    _shaped("the weights", (order, n_head), weights.head_mean)
    _shaped("the weights", (count, order, n_block), weights.block_mean)
    _shaped("the own trends", (n_outputs, n_own), own.mean)
    _shaped("the own trends", (n_outputs, n_own, n_own), own.covariance)
    _shaped("the own trends", (n_outputs, n_own, n_head), own.transfer)
    if isinstance(covariance, ArrowCovariance):
        n_head, n_block = (
            order * n_head + couples_outputs(model) * n_outputs * n_own,
            order * n_block,
        )
    else:
        _shaped("the covariance", (order, order), covariance.latent_root)
        _shaped("the covariance", (order, n_block), covariance.variances)
    _shaped("the covariance", (n_head, n_head), covariance.head_root)
    _shaped("the covariance", (count, n_block, n_block), covariance.block_root)
    _shaped("the covariance", (count, n_block, n_head), covariance.coupling)


def _shaped(name: str, shape: tuple[int, ...], *arrays: Array) -> None:
    _expect(all(each.shape == shape and np.isfinite(each).all() for each in arrays), name)


def _codes(name: str, codes: Array, count: int) -> None:
    _expect(codes.dtype.kind == "i" and bool(((codes >= 0) & (codes < count)).all()), name)


def _expect(holds: bool, name: str) -> None:
    if not holds:
        raise ValueError(f"the values of {name} do not fit the rest of the model")
