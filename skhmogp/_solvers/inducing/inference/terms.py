"""The parameters of the shared term and of the outputs' own terms."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ...._model.kernels.inputs import Kernel
from ...._numerics.types import Array, Parameters
from .. import tuning
from ..declaration import Parameter
from . import noise
from .model import Structure
from .priors import log_mean, student

_OWN_LEVEL = np.log(tuning.OWN_VARIANCE)


def declare_shared(model: Structure) -> dict[str, Parameter]:
    declared = {
        f"shared_{level}": _of_kernel(kernel, partial(_shared_curvature, model, level))
        for level, kernel in enumerate(model.shared)
    }
    if model.block.learned:
        declared["inducing_inputs"] = Parameter(model.block.x.shape, model.block.x)
    return declared


def declare_own(model: Structure) -> dict[str, Parameter]:
    """Each level's kernel, its common log variance, and each output's log variance."""
    if not model.own:
        return {}
    declared = {
        f"own_{level}": _of_kernel(kernel, partial(_own_curvature, model, level))
        for level, kernel in enumerate(model.own)
    }
    start, lower, upper = (
        np.full(len(model.own), each) for each in (_OWN_LEVEL, *tuning.LOG_LIMITS)
    )
    for level in range(len(model.shared), len(model.own)):
        # A level that shares nothing has the variance that a kernel object states.
        if model.own[level].lower[0] == model.own[level].upper[0]:
            start[level] = lower[level] = upper[level] = 0.0
    if error := model.scaling_error.centre:
        # The trend's constant stands for the error of each output's estimated centre. The bound
        # would set it too low, because the scaling has centred these very rows, so it has a
        # floor. The kernel has a free variance, so the level can stay and anchor that floor.
        lower[0] = upper[0] = _OWN_LEVEL
        trend = model.own[0]
        floors = np.append(trend.lower[:-1], min(2 * np.log(error) - _OWN_LEVEL, trend.upper[-1]))
        declared["own_0"] = declared["own_0"]._replace(limits=(floors, trend.upper))
    declared["own_level"] = Parameter(
        start.shape,
        start,
        limits=(lower, upper),
        curvature=lambda _, counts: tuning.LEVEL_STEP(len(counts)),
    )
    declared["log_own"] = Parameter(
        start.shape,
        start,
        local=True,
        limits=tuning.LOG_LIMITS,
        log_prior=_own_log_prior,
        curvature=lambda _, counts: tuning.OWN_VARIANCE_STEP(_own_degrees(model, counts)),
        typical=log_mean,
    )
    return declared


def _of_kernel(kernel: Kernel, curvature: Callable[[Parameters, Array], Array]) -> Parameter:
    return Parameter(
        kernel.start.shape,
        kernel.start,
        limits=(kernel.lower, kernel.upper),
        curvature=curvature,
        restarts=True,
        meaning=kernel.kinds(),
    )


def _own_log_prior(params: Parameters) -> float:
    expected = params["own_level"] + tuning.OWN_SLOPE * noise.log_excess(params)[:, None]
    return student((params["log_own"] - expected) / tuning.OWN_SPREAD)


def _shared_curvature(model: Structure, level: int, params: Parameters, counts: Array) -> Array:
    weights = min(model.n_weights, _level_weights(model)[level])
    weights *= model.latent.features_in_use(params)
    degrees = min(counts.sum(), max(weights, _seen_as_noise(model)))
    return _firmness(model.shared[level]) * tuning.SHARED_KERNEL_STEP(degrees)


def _own_curvature(model: Structure, level: int, params: Parameters, counts: Array) -> Array:
    kernel, degrees = model.own[level], _own_degrees(model, counts)[:, level].sum()
    if level:
        return _firmness(kernel) * tuning.OWN_KERNEL_STEP(degrees)
    # The trend's last parameter is a constant, of which each output sees one.
    degrees = max(degrees, min(counts.sum(), _seen_as_noise(model)))
    return tuning.OWN_KERNEL_STEP(np.r_[[degrees] * (len(kernel.start) - 1), len(counts)])


def _firmness(kernel: Kernel) -> Array:
    """A kernel's first parameter is its variance, and the rest are its shape."""
    return np.where(np.arange(len(kernel.start)), tuning.SHAPE_FIRMNESS, 1)


def _level_weights(model: Structure) -> Array:
    return np.array([len(units) * len(model.grid) for units in model.layout.unit_index])


def _seen_as_noise(model: Structure) -> float:
    return tuning.RESIDUAL_SHARE * _level_weights(model).sum()


def _own_degrees(model: Structure, counts: Array) -> Array:
    """(D, levels) the degrees of freedom that inform each own variance."""
    # A level that nothing shares has far to go from its small start, so its steps stay long.
    weights = np.cumsum(_level_weights(model)).clip(max=max(model.n_weights, len(model.grid)))
    return np.minimum(counts[:, None], weights)
