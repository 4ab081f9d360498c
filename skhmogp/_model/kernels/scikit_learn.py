"""Translate scikit-learn's kernel objects to the core's kernels, and fitted ones back."""

from __future__ import annotations

from copy import deepcopy
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as sk

from ..._numerics.types import Array
from .inputs import Kernel
from .periodic import ProductPeriodic

SUPPORTED = (
    "RBF, Matern (nu of 0.5, 1.5, 2.5 or inf), RationalQuadratic, ExpSineSquared, DotProduct, "
    "ConstantKernel, and their sums and products"
)
_MATERN_KINDS = {0.5: "matern12", 1.5: "matern32", 2.5: "matern52", np.inf: "rbf"}
# Each class's kind, and its hyperparameters in the core's order.
LEAVES: dict[type, tuple[str, tuple[str, ...]]] = {
    sk.ConstantKernel: ("constant", ("constant_value",)),
    sk.RBF: ("rbf", ("length_scale",)),
    sk.Matern: ("matern", ("length_scale",)),
    sk.RationalQuadratic: ("rational_quadratic", ("alpha", "length_scale")),
    sk.ExpSineSquared: ("exp_sine_squared", ("length_scale", "periodicity")),
    sk.DotProduct: ("dot_product", ("sigma_0",)),
    ProductPeriodic: ("periodic", ("length_scale", "periodicity")),
}


def to_core(
    kernel: sk.Kernel, name: str, centre: Array, scale: Array, searched: bool = True
) -> Kernel:
    """A kernel that sees standardised inputs in the user's units. `name` is for messages.

    Bounds are for a search. Without one, the values stay as they are given.
    """
    if type(kernel) in (sk.Sum, sk.Product):
        first, second = (
            to_core(part, name, centre, scale, searched) for part in (kernel.k1, kernel.k2)
        )
        return first + second if type(kernel) is sk.Sum else first * second
    kind, hyperparameters = LEAVES.get(type(kernel), ("", ()))
    if kind == "matern":
        kind = _MATERN_KINDS.get(kernel.nu, "")
    if not kind:
        raise ValueError(f"{name} holds {kernel!r}, which is not supported. Use {SUPPORTED}.")
    if kind == "exp_sine_squared" and len(scale) > 1:
        raise ValueError(
            f"{name} holds {kernel!r}, which is no valid covariance on {len(scale)} input "
            f"columns. Use {name}='periodic', which has a period for each."
        )
    columns = [_start_and_bounds(kernel, each, name, len(scale)) for each in hyperparameters]
    start, lower, upper = np.hstack(columns)
    if not searched:
        lower = upper = start
    return Kernel(kind, start.clip(lower, upper), lower, upper, scale, centre)


def _start_and_bounds(kernel: sk.Kernel, hyperparameter: str, name: str, n_inputs: int) -> Array:
    given, bounds = getattr(kernel, hyperparameter), getattr(kernel, f"{hyperparameter}_bounds")
    value = np.ravel(_numbers(given))
    if isinstance(kernel, ProductPeriodic) and len(value) == 1:
        value = np.repeat(value, n_inputs)
    each_input = isinstance(kernel, sk.RBF | ProductPeriodic)
    if len(value) != 1 and (len(value) != n_inputs or not each_input):
        raise ValueError(
            f"{name} holds {type(kernel).__name__} with {len(value)} values of {hyperparameter}, "
            f"but X has {n_inputs} input column(s). Give one value, or one for each input."
        )
    may_be_zero = hyperparameter in ("sigma_0", "constant_value")
    is_fixed = isinstance(bounds, str) and bounds == "fixed"
    box = np.c_[value, value] if is_fixed else _numbers(bounds)
    if box.shape not in ((2,), (1, 2), (len(value), 2)):
        box = np.array(np.nan)
    box = np.broadcast_to(box, (len(value), 2))
    positive = value >= 0 if may_be_zero else value > 0
    if not (positive & np.isfinite(value) & (box[:, 0] >= 0) & (box[:, 0] <= box[:, 1])).all():
        raise ValueError(
            f"{name} holds {type(kernel).__name__} with {hyperparameter}={given!r} and "
            f"bounds {bounds!r}. Give a positive value, and 'fixed' or (lower, upper) as bounds."
        )
    table = np.vstack([value, box.T])
    return np.log(table.clip(1e-100, 1e100))


def _numbers(value: object) -> Array:
    """NaN stands for whatever is no array of numbers, and fails every later check."""
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def with_fitted_values(template: sk.Kernel, kernel: Kernel, theta: Array) -> sk.Kernel:
    """A copy of the user's kernel object, holding the values fitted for its translation."""
    if kernel.parts:
        pairs = zip((template.k1, template.k2), kernel.split(theta), strict=True)
        return type(template)(*(with_fitted_values(each, *part) for each, part in pairs))
    arguments = deepcopy(template.get_params(deep=False))
    names = LEAVES[type(template)][1]
    for name, values in zip(names, np.split(np.exp(theta), len(names)), strict=True):
        bounds = arguments[f"{name}_bounds"]
        if not isinstance(bounds, str):
            # The way through logarithms can end a rounding error beyond a bound.
            inside = values.clip(*np.transpose(bounds))
            arguments[name] = _plain(np.where(np.isclose(inside, values, 1e-9, 0), inside, values))
    return type(template)(**arguments)


def with_gain(kernel: sk.Kernel, gain: float) -> sk.Kernel:
    return (
        kernel if np.isclose(gain, 1, 1e-9, 0) else _leaf(sk.ConstantKernel, np.r_[gain]) * kernel
    )


def limits_reached(kernel: sk.Kernel, name: str) -> list[str]:
    """A message for each free value of a fitted kernel that lies at one of its bounds."""
    messages, values = [], kernel.get_params()
    for hyperparameter in kernel.hyperparameters:
        if hyperparameter.fixed:
            continue
        value, (lower, upper) = values[hyperparameter.name], hyperparameter.bounds.T
        # Far from what the data call for, the evidence is flat, and a search can stop short.
        with np.errstate(divide="ignore"):
            slack = np.clip(np.log(upper / lower) / 200, 1e-3, 0.1)
        for side, bound in (("lower", lower), ("upper", upper)):
            reached = np.isclose(value, bound, slack, 0) & (lower < upper) & np.isfinite(bound)
            if reached.any():
                messages.append(
                    f"The fitted {hyperparameter.name} of {name} lies at its {side} bound "
                    f"{bound[reached][0]:g}, and the data may call for a value beyond it. Widen "
                    f"{hyperparameter.name}_bounds, which are in the units of X and y, or use a "
                    "named kernel."
                )
    return messages


def named_to_sklearn(kernel: Kernel, theta: Array, gain: float, scale: Array) -> sk.Kernel:
    """A fitted `named_kernel`, times `gain`, as an object on the inputs in the user's units."""
    kind, values = kernel.parts[1].kind, np.exp(theta[1:])
    variance = _leaf(sk.ConstantKernel, np.exp(theta[:1]) * gain)
    if not len(scale):
        return variance
    if kind == "periodic":
        lengthscale, period = values[: len(scale)], values[len(scale) :] * scale
        if len(scale) > 1:
            return variance * _leaf(ProductPeriodic, lengthscale, period)
        return variance * _leaf(sk.ExpSineSquared, lengthscale, period)
    if kind == "rbf":
        return variance * _leaf(sk.RBF, values * scale)
    nu = {name: nu for nu, name in _MATERN_KINDS.items()}[kind]
    return variance * _leaf(sk.Matern, values * scale, nu=nu)


def _leaf(shape: type, *values: Array, **arguments: Any) -> sk.Kernel:
    """Bounds lie around the values: the default ones would clip a kernel that is used again."""
    for name, value in zip(LEAVES[shape][1], values, strict=True):
        arguments[name] = _plain(value)
        arguments[f"{name}_bounds"] = (float(value.min()) / 1e5, float(value.max()) * 1e5)
    return shape(**arguments)


def _plain(values: Array) -> float | Array:
    return float(values[0]) if len(values) == 1 else values
