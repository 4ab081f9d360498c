"""The learned noise: a common level, a variance for each output, and a factor for each curve."""

from __future__ import annotations

from dataclasses import replace

import autograd.numpy as anp
import numpy as np

from ...._numerics.indexing import distinct_rows, rank_within
from ...._numerics.types import Array, Parameters
from ...._table.rows import Rows, curve_columns
from .. import tuning
from ..declaration import Parameter
from .model import Structure
from .priors import log_mean, student

_START = np.log(tuning.NOISE_VARIANCE)
_LIMITS = (np.log(tuning.MIN_NOISE), tuning.LOG_LIMITS[1])


def declare(model: Structure) -> dict[str, Parameter]:
    level = Parameter((1,), _START, limits=_LIMITS)
    if model.noise == "shared":
        return {
            "noise_level": level._replace(
                curvature=lambda _, counts: tuning.SHARED_NOISE_STEP(counts.sum())
            )
        }
    declared = {
        "noise_level": level._replace(curvature=lambda _, counts: tuning.LEVEL_STEP(len(counts))),
        "log_noise": Parameter(
            (),
            _START,
            local=True,
            limits=_LIMITS,
            log_prior=_log_prior if model.own else None,  # the paper's model has none
            curvature=lambda _, counts: tuning.NOISE_STEP(counts),
            typical=log_mean,
        ),
    }
    if model.noise == "curve":
        declared["log_curve_noise"] = Parameter(
            (model.max_curves,),
            local=True,
            limits=tuning.LOG_LIMITS,
            log_prior=lambda params: student(params["log_curve_noise"] / tuning.CURVE_SPREAD),
            curvature=lambda _, counts: tuning.CURVE_NOISE_STEP(counts[:, None] / model.max_curves),
        )
    return declared


def _log_prior(params: Parameters) -> float:
    return student(log_excess(params) / tuning.NOISE_SPREAD)


def log_excess(params: Parameters) -> Array:
    """(D,) the logarithm of each output's noise over the common level."""
    if "log_noise" in params:
        return params["log_noise"] - params["noise_level"]
    return np.zeros(len(params["latent_mean"]))


def output_noise(params: Parameters) -> Array:
    """(D,) each output's noise variance."""
    if "log_noise" in params:
        return anp.exp(params["log_noise"])
    return anp.exp(params["noise_level"]) * np.ones(len(params["latent_mean"]))


def muted(
    model: Structure, params: Parameters, outputs: Array, log_noise: float
) -> tuple[Structure, Parameters]:
    """The model with this noise for the outputs marked True, and so with a noise for each."""
    values = np.where(
        outputs, log_noise, params["noise_level" if model.noise == "shared" else "log_noise"]
    )
    noise = "output" if model.noise == "shared" else model.noise
    return replace(model, noise=noise), params | {"log_noise": values}


def with_new_curves(model: Structure, params: Parameters, earlier: Rows, rows: Rows) -> Parameters:
    """`params` for `rows`, which extend `earlier`. A new curve has its output's noise."""
    if model.noise != "curve":
        return params
    old, new = curve_columns(earlier)[0], curve_columns(rows)[0]
    place = distinct_rows(np.vstack([old, new]))[1][: len(old)]
    offsets = np.zeros((len(params["latent_mean"]), model.max_curves))
    learned = params["log_curve_noise"][old[:, 0], rank_within(old[:, 0])]
    offsets[old[:, 0], rank_within(new[:, 0])[place]] = learned
    return params | {"log_curve_noise": offsets}
